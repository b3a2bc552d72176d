//! A proven caller.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::crypto::{self, Id};
use crate::policy::Rights;
use crate::store::{ForcedRoles, GroupMapping, History, Key, Session, Token, User, header_value};
use crate::{Error, Result, quote};

/// Only authentication makes one. Clones share the facts.
#[derive(Clone, Debug)]
pub struct Identity {
    facts: Arc<Facts>,
    /// When the reads behind it are too old to decide on.
    pub(super) fresh_until: Time,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Facts {
    pub user: String,
    pub source: Source,
    pub rights: Rights,
    /// The values of the user and roles headers.
    pub user_header: String,
    pub roles_header: String,
    pub token: Option<TokenFacts>,
    pub provider: Option<String>,
    pub groups: Vec<GroupMapping>,
    /// What the caller should know about how their roles came to be.
    pub notes: Vec<String>,
    /// When the token or session ends at the latest.
    pub ends_at: Time,
    /// For a provider's JWT: what any other that would share this identity is checked against.
    pub(super) history: Option<Box<History>>,
}

#[derive(Clone, Debug)]
pub struct TokenFacts {
    pub name: String,
    /// The end of the secret that was presented, which a rotation can bring forward.
    pub expires_at: Time,
}

/// The record, or the verified claims, behind a credential.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Token {
        owner: Id,
        slot: Id,
        secret: Id,
    },
    Session {
        owner: Id,
        id: Id,
    },
    /// An identity provider's JWT.
    Provider {
        owner: Id,
        subject: String,
        #[serde(flatten)]
        forced: ForcedRoles,
        /// The client that it was issued to, if the config does not list that one.
        unlisted_client: Option<String>,
    },
    /// A job with no user record.
    Workload {
        name: String,
        roles: Vec<String>,
    },
    /// A workload issuer speaking for a user.
    Delegate {
        owner: Id,
        roles: Vec<String>,
        workflow_id: Option<String>,
    },
}

impl Identity {
    pub(super) fn new(facts: Facts, fresh_until: Time) -> Self {
        Self { fresh_until: fresh_until.min(facts.ends_at), facts: Arc::new(facts) }
    }

    /// The same identity, to be trusted no later than `end`.
    pub(super) fn until(&self, end: Time) -> Self {
        Self { facts: self.facts.clone(), fresh_until: self.fresh_until.min(end) }
    }
}

impl std::ops::Deref for Identity {
    type Target = Facts;

    fn deref(&self) -> &Facts {
        &self.facts
    }
}

impl Facts {
    pub(super) fn new(user: &str, source: Source, rights: Rights) -> Self {
        Self {
            user: user.to_owned(),
            user_header: header_value(user),
            roles_header: rights.names().map(header_value).collect::<Vec<_>>().join(","),
            source,
            rights,
            token: None,
            provider: None,
            groups: Vec::new(),
            notes: Vec::new(),
            ends_at: Time::NEVER,
            history: None,
        }
    }
}

impl Source {
    pub fn owner(&self) -> Option<Id> {
        match self {
            Self::Token { owner, .. }
            | Self::Session { owner, .. }
            | Self::Provider { owner, .. }
            | Self::Delegate { owner, .. } => Some(*owner),
            Self::Workload { .. } => None,
        }
    }

    /// Refuses a credential that was meant for the backend alone. Every route that can mint a
    /// token or administer Postern asks this.
    pub fn check_meant_for_us(&self) -> Result<()> {
        let Self::Provider { unlisted_client: Some(client), .. } = self else { return Ok(()) };
        Err(Error::forbidden(format!(
            "the JWT was issued to the client {}, so it cannot use Postern's own API; to allow that, add the client to the provider's clients",
            quote(client)
        )))
    }

    /// The kind of credential, as the log and `whoami` name it.
    pub fn kind(&self, is_jwt: bool) -> &'static str {
        match self {
            Self::Token { .. } | Self::Session { .. } if is_jwt => "jwt",
            Self::Token { .. } => "access_token",
            Self::Session { .. } => "session",
            Self::Provider { .. } => "idp_jwt",
            Self::Workload { .. } | Self::Delegate { .. } => "workload",
        }
    }

    /// The items that decide whether it still stands.
    pub(super) fn keys(&self) -> Vec<Key> {
        let record = match self {
            Self::Token { owner, slot, .. } => Some(Token::item_key(*owner, *slot)),
            Self::Session { owner, id } => Some(Session::item_key(*owner, *id)),
            _ => None,
        };
        self.owner().map(User::item_key).into_iter().chain(record).collect()
    }

    pub(super) fn cache_key(&self) -> [u8; 32] {
        crypto::fingerprint(&["source", &serde_json::to_string(self).unwrap_or_default()])
    }
}
