//! A provider's word that a person has signed out. It ends the sessions that it names, and is kept
//! for a while to stop those that wait in a command line's request and are in no index yet.

use super::item::{Expect, Write};
use super::sessions::index;
use super::{Attempts, Key, Session, Store};
use crate::clock::{HOUR, Time};
use crate::{Error, Result};

/// Longer than a session can wait to be collected.
const KEPT_SECONDS: i64 = HOUR;

/// One of `sub` and `sid` is present.
pub struct Logout {
    pub provider: String,
    pub sub: Option<String>,
    pub sid: Option<String>,
    /// Sessions begun later are not meant.
    pub until: Time,
}

impl Logout {
    fn names(&self, session: &Session) -> bool {
        self.sub.as_ref().is_none_or(|sub| *sub == session.sub) && session.created_at <= self.until
    }
}

impl Store {
    /// The record comes first, so a session that is collected meanwhile meets it or is in the index.
    pub async fn log_out(&self, logout: &Logout) -> Result<()> {
        let Logout { provider, sub, sid, .. } = logout;
        self.record_logout(logout).await?;
        let index = match (sid, sub) {
            (Some(sid), _) => index(&[provider, "sid", sid]),
            (None, sub) => index(&[provider, "sub", sub.as_deref().unwrap_or_default()]),
        };
        for session in self.indexed_sessions(index).await? {
            if logout.names(&session) {
                let reason = "signed out at the identity provider";
                self.end_session(&session, Some("idp-sync"), reason).await?;
            }
        }
        Ok(())
    }

    /// Refuses a waiting session that a logout has named. The writes fail if one comes meanwhile.
    pub(super) async fn check_logouts(&self, session: &Session) -> Result<Vec<Write>> {
        let (provider, sub) = (&session.provider, Some(session.sub.as_str()));
        let mut keys = vec![key(provider, sub, None)];
        if let Some(sid) = session.sid.as_deref() {
            keys.extend([key(provider, None, Some(sid)), key(provider, sub, Some(sid))]);
        }
        let (items, mut checks) = (self.table.get_many(keys.clone()).await?, Vec::new());
        for key in keys {
            let until = items.get::<Time>(&key)?;
            if until.as_ref().is_some_and(|until| session.created_at <= until.value) {
                return Err(Error::unauthenticated(
                    "the person has signed out at the identity provider; sign in again",
                ));
            }
            checks.push(Write::Check(key, Expect::unchanged(until.as_ref())));
        }
        Ok(checks)
    }

    async fn record_logout(&self, logout: &Logout) -> Result<()> {
        let key = key(&logout.provider, logout.sub.as_deref(), logout.sid.as_deref());
        let mut attempts = Attempts::default();
        loop {
            let read = self.table.get::<Time>(key.clone()).await?;
            // An old token that is sent again must not take back a later one.
            let until = read.as_ref().map_or(logout.until, |read| read.value.max(logout.until));
            let put = Write::put(key.clone(), &until, Expect::unchanged(read.as_ref()))?;
            if self.table.commit(&[put.until(until.plus(KEPT_SECONDS))]).await? {
                return Ok(());
            }
            attempts.wait().await?;
        }
    }
}

fn key(provider: &str, sub: Option<&str>, sid: Option<&str>) -> Key {
    let parts = [provider, "logout", sub.unwrap_or_default(), sid.unwrap_or_default()];
    Key::new(index(&parts), "logout")
}
