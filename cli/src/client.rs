//! Calls the gateway's API with a credential, refreshing a session's JWT as needed.

use std::cell::RefCell;

use jiff::Timestamp;
use reqwest::Method;
use serde_json::Value;

use crate::answer::{Answer, typed};
use crate::error::{Error, Kind};
use crate::gateway::{Gateway, Repeat, Reply, segment};
use crate::oauth::Grant;
use crate::profiles::{Credential, Profiles};
use crate::terminal::Spinner;

pub struct Client {
    pub gateway: Gateway,
    /// Where the credential is saved, if it is.
    pub profile: Option<String>,
    credential: RefCell<Credential>,
}

impl Client {
    pub fn new(gateway: Gateway, credential: Credential, profile: Option<String>) -> Self {
        Self { gateway, profile, credential: RefCell::new(credential) }
    }

    pub fn get(&self, path: &str, query: &[(&str, String)]) -> Result<Value, Error> {
        self.send(Method::GET, path, query, None, Repeat::Safe)?.json()
    }

    pub fn post(
        &self,
        path: &str,
        query: &[(&str, String)],
        body: Option<&Value>,
    ) -> Result<Value, Error> {
        self.send(Method::POST, path, query, body, Repeat::Unsafe)?.json()
    }

    pub fn delete(&self, path: &str, body: Option<&Value>) -> Result<Value, Error> {
        self.send(Method::DELETE, path, &[], body, Repeat::Unsafe)?.json()
    }

    pub fn whoami(&self) -> Result<Value, Error> {
        self.get(WHOAMI, &[])
    }

    /// Collects the member `key` of every page, up to `limit` entries.
    pub fn list(
        &self,
        path: &str,
        mut query: Vec<(&str, String)>,
        key: &str,
        limit: Option<usize>,
    ) -> Result<Vec<Value>, Error> {
        let limit = limit.unwrap_or(usize::MAX);
        query.push(("count", limit.clamp(1, 1000).to_string()));
        let mut entries = Vec::new();
        let mut spinner = Spinner::default();
        self.pages(path, &query, |page| {
            entries.extend(typed::<Vec<Value>>(page.member(key))?);
            spinner.turn(&format!("Read {} {key}", entries.len()));
            Ok(entries.len() < limit)
        })?;
        entries.truncate(limit);
        Ok(entries)
    }

    /// Gives `take` each page of a list that has a `next_cursor`, for as long as it wants more.
    pub fn pages(
        &self,
        path: &str,
        query: &[(&str, String)],
        mut take: impl FnMut(&Value) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let mut cursor: Option<String> = None;
        loop {
            let mut query = query.to_vec();
            query.extend(cursor.clone().map(|cursor| ("cursor", cursor)));
            let page = self.get(path, &query)?;
            let next = page.get("next_cursor").and_then(Value::as_str).map(String::from);
            if !take(&page)? || next.is_none() {
                return Ok(());
            }
            if next == cursor {
                return Err(Kind::Failed.error("The gateway keeps sending the same page."));
            }
            cursor = next;
        }
    }

    pub fn send(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, String)],
        body: Option<&Value>,
        repeat: Repeat,
    ) -> Result<Reply, Error> {
        let target = routable(path);
        let attempt = |bearer: &str| {
            self.gateway.send(repeat, || {
                let request = self.gateway.request(method.clone(), &target);
                let request = request.query(query).bearer_auth(bearer);
                match body {
                    Some(body) => request.json(body),
                    None => request,
                }
            })
        };
        let mut bearer = self.bearer()?;
        let mut reply = attempt(&bearer)?;
        // A JWT can fail before its time, as after an emergency key rotation.
        if reply.status == 401 && matches!(*self.credential.borrow(), Credential::Session(_)) {
            bearer = self.renew(&bearer)?;
            reply = attempt(&bearer)?;
        }
        if reply.status != 401 {
            return Ok(reply);
        }
        // Only whoami can say why a credential fails.
        let ask = || self.gateway.request(Method::GET, WHOAMI).bearer_auth(&bearer);
        let reason = (path != WHOAMI).then(|| Reply::fetch(ask()).ok()).flatten();
        let error = reason.filter(|reason| reason.status == 401).unwrap_or(reply).refusal();
        Err(if self.profile.is_some() { error.hint(SIGN_IN_AGAIN) } else { error })
    }

    /// What to send as `Authorization: Bearer` now.
    pub fn bearer(&self) -> Result<String, Error> {
        let credential = self.credential.borrow().clone();
        let grant = match credential {
            Credential::Token(token) => return Ok(token),
            // `login` has just been given this one, and has not saved it for a refresh to find.
            Credential::Session(grant) if self.profile.is_none() => return Ok(grant.jwt),
            Credential::Session(grant) if grant.is_fresh(Timestamp::now()) => return Ok(grant.jwt),
            Credential::Session(grant) => grant,
        };
        match self.renew(&grant.jwt) {
            // The gateway is down or the profile cannot be saved, and this JWT still works.
            Err(error) if error.kind != Kind::SignedOut && Timestamp::now() < grant.expires_at => {
                Ok(grant.jwt)
            }
            outcome => outcome,
        }
    }

    /// Replaces the JWT `stale`, unless a parallel command has done so already.
    fn renew(&self, stale: &str) -> Result<String, Error> {
        let grant: Grant = Profiles::update(|saved| {
            let profile = self.profile.as_ref().and_then(|name| saved.profiles.get_mut(name));
            let profile = profile.filter(|profile| profile.url == self.gateway.address);
            let Some(Credential::Session(grant)) =
                profile.and_then(|profile| profile.credential.as_mut())
            else {
                return Err(Kind::SignedOut.error("The session has ended."));
            };
            if grant.jwt == stale || !grant.is_fresh(Timestamp::now()) {
                *grant = grant.refresh(&self.gateway)?;
            }
            Ok(grant.clone())
        })
        .map_err(|error| match error.kind {
            Kind::SignedOut => error.hint(SIGN_IN_AGAIN),
            _ => error,
        })?;
        self.credential.replace(Credential::Session(grant.clone()));
        Ok(grant.jwt)
    }
}

/// A user's path. An id of dots alone is escaped too, for [`routable`] to move it to the query.
pub fn user_path(id: &str) -> Result<String, Error> {
    let is_dots = !id.is_empty() && id.chars().all(|character| character == '.');
    let id = if is_dots { "%2E".repeat(id.len()) } else { segment(id)? };
    Ok(format!("/api/auth/user/{id}"))
}

/// The path of a user's tokens or sessions; the caller's own without a user.
pub fn owned_path(user: Option<&str>, collection: &str) -> Result<String, Error> {
    Ok(match user {
        Some(user) => format!("{}/{collection}", user_path(user)?),
        None => format!("/api/auth/{collection}"),
    })
}

/// The gateway refuses some escapes in a path, and a provider's user names can need them. Such an
/// id goes in the query, with `-` in its place.
fn routable(path: &str) -> String {
    let Some(rest) = path.strip_prefix("/api/auth/user/") else { return path.to_owned() };
    let (id, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let is_refused =
        ["%23", "%25", "%2E", "%2F", "%3B", "%3F", "%5C"].iter().any(|escape| id.contains(escape));
    let reads_as_empty = id.replace("%20", "").chars().all(|character| character == '.');
    if is_refused || reads_as_empty || id == "-" {
        format!("/api/auth/user/-{rest}?user_id={id}")
    } else {
        path.to_owned()
    }
}

const WHOAMI: &str = "/api/auth/whoami";
const SIGN_IN_AGAIN: &str = "Run `postern login` to sign in again.";
