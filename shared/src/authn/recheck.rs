//! Keeping a session true to the identity provider.
//!
//! When a recheck is due, one caller takes a lease and spends the provider's refresh token; the
//! others wait for its result. Only the provider's refusal ends the session. Through an outage the
//! session goes on for `sessions.outage_seconds`, and then gets 503 until a recheck succeeds or
//! the person signs in again.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Opaque, OpaqueKind, sync};
use crate::clock::Time;
use crate::config::Provider;
use crate::crypto::{self, DataKey, Id};
use crate::idp::{self, Answer};
use crate::store::{Attempts, Author, Session, SessionKind, Stored, User};
use crate::web::Client;
use crate::{Error, Kind, Result, Services, lambda};

/// Longer than a function lives, so that a lease never has two holders.
const LEASE_SECONDS: i64 = 15;
const RETRY_SECONDS: u32 = 30;
/// Leaves time to answer, within the function's limit, after a provider that hangs.
const PROVIDER_TIME: Duration = Duration::from_secs(6);
const PROBE_TIME: Duration = Duration::from_secs(2);

const SILENT: &str = "the provider renewed the session and said nothing of groups, so these are \
    the last known ones; if its userinfo leaves an empty list out, set userinfo_has_groups";

/// What is sealed in a session.
#[derive(Default, Serialize, Deserialize)]
struct Grant {
    refresh_token: Option<String>,
    id_token: Option<String>,
}

/// The user for a completed sign-in, and a session for them that has no secret yet.
pub async fn new_session(
    services: &Services,
    provider: &Provider,
    mut answer: Answer,
    kind: SessionKind,
    client: Client,
) -> Result<(String, Session)> {
    let mut admitted = sync::admit_answer(services, provider, &mut answer).await?;
    let (person, authenticated_at) = (answer.person(provider)?, answer.authenticated_at());
    let (refresh_token, id_token) = (answer.tokens.refresh_token, answer.tokens.id_token);
    if refresh_token.is_none() {
        let note = "the provider gave no refresh token, so this session is never rechecked";
        services.log.warn(&format!("signing in at {}", provider.trust.name), note);
        admitted.notes.push(note.into());
    }
    let (id, now) = (Id::random()?, services.now());
    // Sign-out is the only use for the ID token.
    let grant = Grant { refresh_token, id_token: id_token.filter(|_| provider.send_id_token_hint) };
    let is_worth_keeping = grant.refresh_token.is_some() || grant.id_token.is_some();
    let session = Session {
        id,
        owner: admitted.user.key,
        epoch: admitted.user.session_epoch,
        kind,
        secret_hash: String::new(),
        rotation: None,
        provider: provider.trust.name.clone(),
        sub: person.sub,
        sid: person.sid,
        can_recheck: grant.refresh_token.is_some(),
        grant: if is_worth_keeping {
            Some(grant.seal(&services.secrets.data_key().await?, id)?)
        } else {
            None
        },
        groups: admitted.groups,
        forced: admitted.forced,
        id_token_id: answer.id_token_id,
        userinfo_claims: answer.userinfo_claims,
        browsers: Vec::new(),
        authenticated_at,
        notes: admitted.notes,
        created_at: now,
        expires_at: now.plus(services.config.sessions.lifetime_seconds),
        used_at: now,
        checked_at: now,
        lease_until: Time::default(),
        retry_at: Time::default(),
        address: client.address,
        user_agent: client.user_agent,
    };
    Ok((admitted.user.id, session))
}

/// Whether a cookie's 503 is for a recheck that keeps failing while a new sign-in could work: the
/// table, our secrets and the provider all answer.
pub async fn would_sign_in_help(services: &Services, cookie: &str) -> bool {
    let probe = async {
        let cookie = Opaque::parse(OpaqueKind::Cookie, cookie)?;
        let session = services.store.session(cookie.owner, cookie.record).await?;
        let is_stuck = |session: &Stored<Session>| {
            crypto::same(&session.secret_hash, &cookie.hash())
                && session.can_recheck
                && allowance_ends_at(services, session) <= services.now()
        };
        let session = session.filter(is_stuck).ok_or_else(ended)?;
        let provider = services.config.provider(&session.provider).ok_or_else(ended)?;
        services.secrets.data_key().await?;
        if let Some(secret) = &provider.client_secret {
            services.secrets.resolve(secret).await?;
        }
        Ok(idp::is_reachable(services, &provider.trust).await)
    };
    lambda::within(PROBE_TIME, probe).await.unwrap_or(false)
}

impl Session {
    /// The ID token, where the provider needs it back at sign-out. It will be in a URL, so it is
    /// given out only once it is known as ours.
    pub async fn id_token_hint(&self, services: &Services, provider: &Provider) -> Option<String> {
        self.grant.as_ref()?;
        let id_token = Grant::open(&services.secrets.data_key().await.ok()?, self)?.id_token?;
        let Some((id, expiry)) = idp::unmarked_id_token(provider, &id_token) else {
            return Some(id_token);
        };
        let read = services.store.user(self.owner).await.ok()??;
        let mut user = read.value.clone();
        user.history.note_own_id_token(id, expiry, services.now());
        let is_known = services.store.save_user(Some(&read), &user, None, Author::Provider).await;
        is_known.ok()?.then_some(id_token)
    }
}

impl Grant {
    fn seal(&self, key: &DataKey, session: Id) -> Result<String> {
        key.seal(session, serde_json::json!(self).to_string().as_bytes())
    }

    fn open(key: &DataKey, session: &Session) -> Option<Self> {
        serde_json::from_slice(&key.open(session.id, session.grant.as_ref()?)?).ok()
    }
}

/// When the session next needs [`run`].
pub(super) fn due_at(services: &Services, session: &Session) -> Time {
    if !session.can_recheck {
        return Time::NEVER;
    }
    let due = session.checked_at.plus(services.config.sessions.recheck_seconds);
    due.max(session.retry_at.min(allowance_ends_at(services, session)))
}

/// Until when the session may go on if its recheck keeps failing.
fn allowance_ends_at(services: &Services, session: &Session) -> Time {
    let settings = &services.config.sessions;
    session.checked_at.plus(settings.recheck_seconds).plus(settings.outage_seconds)
}

/// Returns once the session has been rechecked, here or by another caller, or may go on without.
pub(super) async fn run(
    services: &Services,
    user: &User,
    mut session: Stored<Session>,
) -> Result<()> {
    let (settings, checked_at) = (&services.config.sessions, session.checked_at);
    let allowance_end = allowance_ends_at(services, &session);
    let tolerate =
        |outage: Error| if services.now() < allowance_end { Ok(()) } else { Err(outage) };
    let overdue = || {
        Error::unavailable(
            "the session cannot be rechecked at the identity provider; if that goes on, sign in again",
        )
    };
    let mut attempts = Attempts::default();
    let leased = loop {
        let now = services.now();
        if session.checked_at != checked_at {
            return Ok(());
        }
        if now < session.retry_at {
            return tolerate(overdue());
        }
        if session.lease_until <= now {
            let leased = Session { lease_until: now.plus(LEASE_SECONDS), ..session.value.clone() };
            if let Some(leased) = services.store.save_session(&session, leased).await? {
                break leased;
            }
        }
        if attempts.wait().await.is_err() {
            return tolerate(overdue());
        }
        session = services.store.session(session.owner, session.id).await?.ok_or_else(ended)?;
    };
    let mut grant = leased.grant.clone();
    let asking = ask_provider(services, user, leased.clone(), &mut grant);
    match lambda::within(PROVIDER_TIME, asking).await {
        Ok(()) => Ok(()),
        Err(outage) if outage.kind == Kind::Unavailable => {
            services.log.fault("rechecking a session", &outage);
            let retry_at = services.now().plus(RETRY_SECONDS.min(settings.recheck_seconds));
            let release = |session: &mut Session| {
                (session.lease_until, session.retry_at) = (Time::default(), retry_at);
                session.grant.clone_from(&grant);
            };
            services.store.edit_session(leased, release).await?.ok_or_else(ended)?;
            tolerate(outage)
        }
        Err(refusal) => {
            services.store.end_session(&leased, Some("idp-sync"), &refusal.message).await?;
            Err(Error::unauthenticated(format!("the session has ended: {refusal}")))
        }
    }
}

/// `sealed` follows the grant as it rotates, so that one which could not be saved here is not lost.
async fn ask_provider(
    services: &Services,
    user: &User,
    mut session: Stored<Session>,
    sealed: &mut Option<String>,
) -> Result<()> {
    let provider = services.config.provider(&session.provider).ok_or_else(ended)?;
    let key = services.secrets.data_key().await?;
    let grant = Grant::open(&key, &session).unwrap_or_default();
    let old = grant
        .refresh_token
        .as_ref()
        .ok_or_else(|| Error::unauthenticated("the data key has changed"))?;
    let tokens = idp::refresh(services, provider, old).await?;
    // The old refresh token may be spent, so the new one is saved before anything else can fail.
    if tokens.refresh_token.as_ref().is_some_and(|new| new != old) {
        let rotated = Grant { refresh_token: tokens.refresh_token.clone(), ..grant };
        *sealed = Some(rotated.seal(&key, session.id)?);
        let keep = |session: &mut Session| session.grant.clone_from(sealed);
        session = services.store.edit_session(session, keep).await?.ok_or_else(ended)?;
    }
    let mut answer = Answer::to_refresh(services, provider, tokens, &session).await?;
    let mut admitted = None;
    if !answer.is_silent(provider) {
        if !user.is_bound_to(&answer.person(provider)?.subject) {
            return Err(Error::unauthenticated("the identity provider now names another subject"));
        }
        admitted = Some(sync::admit_answer(services, provider, &mut answer).await?);
    }
    // Groups that were known and now cannot be read are an outage, whatever the status was.
    let had_groups = !session.forced.groups_omitted && !session.groups.is_empty();
    let has_groups = admitted.as_ref().is_some_and(|admitted| !admitted.forced.groups_omitted);
    if let Some(failure) = answer.userinfo_failure().filter(|_| had_groups && !has_groups) {
        return Err(Error::unavailable(format!(
            "{}; if it never answers, set use_userinfo = false",
            failure.message
        )));
    }
    let now = services.now();
    let finish = |session: &mut Session| {
        (session.checked_at, session.used_at, session.lease_until) = (now, now, Time::default());
        session.id_token_id = answer.id_token_id;
        if let Some(admitted) = &admitted {
            (session.groups, session.notes) = (admitted.groups.clone(), admitted.notes.clone());
            session.forced = admitted.forced.clone();
            session.userinfo_claims.clone_from(&answer.userinfo_claims);
        } else if had_groups && !session.notes.iter().any(|note| note == SILENT) {
            session.notes.push(SILENT.into());
        }
    };
    services.store.edit_session(session, finish).await?.map(drop).ok_or_else(ended)
}

pub(super) fn ended() -> Error {
    Error::unauthenticated("the session has ended; sign in again")
}
