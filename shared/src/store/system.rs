//! The one item that only `maintenance` writes: the format version, the public keys and the
//! default admin's password hash.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::item::{Expect, Write};
use super::{Event, Key, Store, Stored};
use crate::clock::Time;
use crate::crypto::{self, Id};
use crate::{Error, Result};

/// The version of the table's format, and of backups.
pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct System {
    pub format: u32,
    pub keys: Vec<PublishedKey>,
    pub admin: Option<AdminPassword>,
}

/// The public half of an RS256 signing key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublishedKey {
    pub kid: String,
    pub n: String,
    pub e: String,
    /// Set once the key no longer signs.
    pub retires_at: Option<Time>,
    /// Dropped in an emergency, and never to be published again.
    pub revoked: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdminPassword {
    pub username: String,
    pub owner: Id,
    /// The id of the token secret that the password stands for, and its salt.
    pub secret: Id,
    hash: String,
}

impl System {
    pub(crate) fn key() -> Key {
        Key::new("system", "state")
    }

    /// Refuses a table that a later release has written.
    pub(crate) fn check_format(&self) -> Result<()> {
        if self.format == FORMAT {
            return Ok(());
        }
        Err(Error::unavailable(format!(
            "the table has format {}, and this release reads format {FORMAT}",
            self.format
        )))
    }
}

impl PublishedKey {
    pub fn to_jwk(&self) -> Value {
        json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.kid, "n": self.n, "e": self.e})
    }

    pub fn is_live(&self, now: Time) -> bool {
        !self.revoked && self.retires_at.is_none_or(|end| now < end)
    }
}

impl AdminPassword {
    pub fn new(username: &str, owner: Id, password: &str) -> Result<Self> {
        let secret = Id::random()?;
        Ok(Self { username: username.into(), owner, secret, hash: salted(secret, password) })
    }

    pub fn matches(&self, password: &str) -> bool {
        crypto::same(&self.hash, &salted(self.secret, password))
    }
}

impl Store {
    pub async fn system(&self) -> Result<Option<Stored<System>>> {
        let system = self.table.get::<System>(System::key()).await?;
        system.iter().try_for_each(|system| system.check_format())?;
        Ok(system)
    }

    /// False if another writer changed the item after `read`.
    pub async fn save_system(
        &self,
        read: Option<&Stored<System>>,
        system: &System,
        event: &Event,
    ) -> Result<bool> {
        let put = Write::put(System::key(), system, Expect::unchanged(read))?;
        self.table.commit(&[put, self.audit(event)?]).await
    }
}

fn salted(salt: Id, password: &str) -> String {
    crypto::encode(crypto::hmac(&salt.0, password.as_bytes()))
}
