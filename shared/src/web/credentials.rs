//! Which credential a request presents, and what comes of it.
//!
//! The first of `Authorization`, `x-osmo-auth` and the cookie counts, and a bad one never gives way
//! to the next. But `Authorization` can also be the backend's own. Where its form does not tell,
//! it is ours if it proves a caller.

use super::{Cookies, Headers};
use crate::authn::{Credential, Opaque, OpaqueKind, Proven};
use crate::jws::Unverified;
use crate::policy::app::Site;
use crate::policy::mcp::Server;
use crate::{Error, Kind, Result, Services, accounts};

/// The credentials of a request to Postern's host, or to an app's.
#[derive(Clone, Copy)]
pub struct Credentials<'a> {
    pub services: &'a Services,
    pub headers: &'a Headers,
    pub site: Option<Site<'a>>,
    /// The MCP server that the request is addressed to.
    pub server: Option<Server<'a>>,
}

/// Where the credential that counted was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Nothing,
    Bearer,
    Basic,
    AuthHeader,
    Cookie,
}

pub struct Attempt {
    pub carrier: Carrier,
    /// The caller, and the kind of credential as the log names it.
    pub outcome: Result<(Proven, &'static str)>,
}

/// What an `Authorization` header holds that is, or could be, ours. It has no `Debug`.
struct Candidate {
    carrier: Carrier,
    text: String,
    is_surely_ours: bool,
}

impl<'a> Credentials<'a> {
    pub fn on_own_route(services: &'a Services, headers: &'a Headers) -> Self {
        Self { services, headers, site: None, server: None }
    }

    pub async fn attempt(self) -> Attempt {
        let Ok(header) = self.headers.only("authorization") else {
            return Attempt {
                carrier: Carrier::Bearer,
                outcome: Err(repeated("Authorization header")),
            };
        };
        let mut refusal = None;
        if let Some(Candidate { carrier, text, is_surely_ours }) =
            header.and_then(|it| self.candidate(it))
        {
            match self.prove(Credential::from_text(&text)).await {
                Err(error) if error.kind == Kind::Unauthenticated && !is_surely_ours => {
                    refusal = Some(error)
                }
                outcome => return Attempt { carrier, outcome },
            }
        }
        if let Some(credential) = self.in_auth_header().transpose() {
            return Attempt { carrier: Carrier::AuthHeader, outcome: self.prove(credential).await };
        }
        if let Some(cookie) = self.in_cookie().transpose() {
            return Attempt { carrier: Carrier::Cookie, outcome: self.prove(cookie).await };
        }
        let lack = match header {
            Some(_) => {
                "the request has no credential: its Authorization header holds no token of this gateway's"
            }
            None => "the request has no credential",
        };
        Attempt {
            carrier: Carrier::Nothing,
            outcome: Err(refusal.unwrap_or_else(|| Error::unauthenticated(lack))),
        }
    }

    /// Whether `Authorization` must be kept from the backend, where no caller has to be proved.
    pub async fn has_our_authorization(self) -> bool {
        let mut candidates =
            self.headers.all("authorization").filter_map(|value| self.candidate(value));
        let Some(candidate) = candidates.next() else { return false };
        if candidate.is_surely_ours || candidates.next().is_some() {
            return true;
        }
        let outcome = Box::pin(self.prove(Credential::from_text(&candidate.text))).await;
        !outcome.is_err_and(|error| error.kind == Kind::Unauthenticated)
    }

    /// Whether `Authorization` shows a token of ours in any form, such as `Token token="…"`. There
    /// it proves nothing, but it is still a secret.
    pub fn has_stray_token(self) -> bool {
        let mut words = self.headers.all("authorization").flat_map(Credential::words);
        words.any(|word| {
            Opaque::parse(OpaqueKind::AccessToken, word).is_ok() || self.is_our_jwt(word)
        })
    }

    /// Whether a new sign-in would cure the refusal of a request's credential.
    pub async fn would_sign_in_help(self, carrier: Carrier, refusal: &Error) -> bool {
        match (carrier, refusal.kind, self.in_cookie()) {
            (Carrier::Nothing, Kind::Unauthenticated, _)
            | (Carrier::Cookie, Kind::Unauthenticated, Ok(_)) => true,
            (Carrier::Cookie, Kind::Unavailable, Ok(Some(cookie))) => {
                Box::pin(accounts::would_sign_in_help(&self.services.accounts, &cookie)).await
            }
            _ => false,
        }
    }

    fn cookies(self) -> Cookies {
        self.site.map_or_else(|| Cookies::new(&self.services.public_url), Cookies::of_app)
    }

    /// Whether the request has a bearer token, good or bad.
    pub(super) fn has_token(self) -> bool {
        self.headers.all("authorization").any(|value| Credential::bearer_token(value).is_some())
            || !matches!(self.in_auth_header(), Ok(None))
    }

    async fn prove(self, credential: Result<Credential<'_>>) -> Result<(Proven, &'static str)> {
        let credential = credential?;
        let proven = self.services.accounts.authenticate_any(&credential, self.server).await?;
        let kind = proven.kind(&credential);
        Ok((proven, kind))
    }

    fn candidate(self, header: &str) -> Option<Candidate> {
        if let Some(token) = Credential::bearer_token(header) {
            // Only an app can have bearers of its own.
            let is_surely_ours = self.site.is_none() || self.is_marked_as_ours(token);
            return Some(Candidate {
                carrier: Carrier::Bearer,
                text: token.into(),
                is_surely_ours,
            });
        }
        let text = Credential::basic_secret(header)?;
        let is_surely_ours = match Credential::from_text(&text).ok()? {
            Credential::Unmarked(_) => false,
            _ if self.is_marked_as_ours(&text) => true,
            _ => return None,
        };
        Some(Candidate { carrier: Carrier::Basic, text, is_surely_ours })
    }

    fn is_marked_as_ours(self, token: &str) -> bool {
        match Credential::from_text(token) {
            Ok(Credential::AccessToken(_)) => true,
            Ok(Credential::Jwt(jwt)) => self.is_our_jwt(jwt),
            _ => false,
        }
    }

    fn is_our_jwt(self, text: &str) -> bool {
        Unverified::parse(text).is_ok_and(|jwt| self.services.prover.claims_to_be_ours(&jwt))
    }

    fn in_auth_header(self) -> Result<Option<Credential<'a>>> {
        let name = [&self.services.config.header_prefix, "auth"].concat();
        let value = self.headers.only(&name).map_err(|_| repeated(&format!("{name} header")))?;
        value
            .map(|value| Credential::from_text(Credential::bearer_token(value).unwrap_or(value)))
            .transpose()
    }

    pub fn in_cookie(self) -> Result<Option<Credential<'a>>> {
        let mut values = self.cookies().sessions(self.headers);
        let (value, None) = (values.next(), values.next()) else {
            return Err(repeated("session cookie"));
        };
        Ok(value.map(|value| match self.site {
            Some(site) => Credential::AppCookie { origin: site.url.origin(), value },
            None => Credential::Cookie(value),
        }))
    }
}

fn repeated(what: &str) -> Error {
    Error::unauthenticated(format!("the request has more than one {what}"))
}
