//! Access tokens. The table holds a hash of each, never the token.

use serde::{Deserialize, Serialize};

use super::item::{Expect, Write};
use super::table::{Outcome, Range};
use super::{Event, Key, Link, Store, Stored, System, TokenId, User, users};
use crate::clock::Time;
use crate::crypto::Id;
use crate::{Error, Result, limits, quote};

/// The token that the default admin's password stands for.
pub const ADMIN_TOKEN: &str = "default-admin-token";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub owner: Id,
    pub name: String,
    pub description: String,
    /// The owner's grants that the token carries.
    pub grants: Vec<Id>,
    pub expires_at: Time,
    pub created_at: Time,
    pub created_by: String,
    /// None for a token from a release that did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maker: Option<Maker>,
    pub last_used_at: Option<Time>,
    /// The current secret first, then those that a rotation is phasing out.
    pub secrets: Vec<TokenSecret>,
}

/// The credential that a token was created with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Maker {
    /// For people, such as "the token ci".
    pub description: String,
    pub token: Option<TokenId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenSecret {
    /// JWTs made from the token point here.
    pub id: Id,
    /// None for the default admin's password, whose hash is in the system item.
    pub hash: Option<String>,
    pub ends_at: Option<Time>,
}

impl Token {
    /// Where a token of this name lies among its owner's. The token itself carries this, so one
    /// item both finds it and keeps its name unique.
    pub fn slot(name: &str) -> Id {
        Id::derived(&["token", name])
    }

    pub fn is_admin_password(&self) -> bool {
        self.secrets.iter().any(|secret| secret.hash.is_none())
    }

    pub(crate) fn item_key(owner: Id, slot: Id) -> Key {
        Key::new(users::partition(owner), format!("token#{slot}"))
    }

    pub(super) fn count_key(owner: Id) -> Key {
        Key::new(users::partition(owner), "tokens")
    }

    fn key(&self) -> Key {
        Self::item_key(self.owner, Self::slot(&self.name))
    }
}

impl Store {
    pub async fn token(&self, owner: Id, name: &str) -> Result<Option<Stored<Token>>> {
        self.token_at(owner, Token::slot(name)).await
    }

    pub async fn token_at(&self, owner: Id, slot: Id) -> Result<Option<Stored<Token>>> {
        self.table.get(Token::item_key(owner, slot)).await
    }

    pub async fn require_token(&self, owner: &User, name: &str) -> Result<Stored<Token>> {
        let missing =
            || Error::not_found(format!("{} has no token {}", quote(&owner.id), quote(name)));
        self.token(owner.key, name).await?.ok_or_else(missing)
    }

    /// All of a user's tokens, by name.
    pub async fn tokens(&self, owner: Id) -> Result<Vec<Token>> {
        let tokens = self.table.all::<Token>(Range::of(users::partition(owner), "token#")).await?;
        let mut tokens: Vec<Token> = tokens.into_iter().map(|token| token.value).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tokens)
    }

    pub(crate) async fn has_tokens(&self, owner: Id) -> Result<bool> {
        Ok(self.table.count(Token::count_key(owner)).await? > 0)
    }

    /// Creates or replaces a token. False if it or its owner has changed since they were read.
    pub async fn save_token(
        &self,
        owner: &Stored<User>,
        read: Option<&Stored<Token>>,
        token: &Token,
        event: &Event,
    ) -> Result<bool> {
        self.write_token(owner, read, token, event, Vec::new()).await
    }

    /// Like [`Self::save_token`], for a secret that goes to the holder of `maker`. It is also false
    /// if `maker` has changed, so a token that is being deleted leaves no heir that nothing leads to.
    pub async fn save_token_made_by(
        &self,
        maker: &Stored<Token>,
        owner: &Stored<User>,
        read: Option<&Stored<Token>>,
        token: &Token,
        event: &Event,
    ) -> Result<bool> {
        if maker.key() == token.key() {
            let is_same_read = read.is_some_and(|read| read.revision == maker.revision);
            return Ok(is_same_read && self.save_token(owner, read, token, event).await?);
        }
        let link = Link { maker: maker.id(), made: token.id() };
        let also = vec![Write::Check(maker.key(), Expect::unchanged(Some(maker))), link.put()?];
        self.write_token(owner, read, token, event, also).await
    }

    /// Replaces the default admin's token and the password's hash together.
    pub async fn save_admin_token(
        &self,
        owner: &Stored<User>,
        token: &Token,
        (read, system): (&Stored<System>, &System),
        event: &Event,
    ) -> Result<bool> {
        let system = Write::put(System::key(), system, Expect::unchanged(Some(read)))?;
        let old = self.token(owner.key, &token.name).await?;
        self.write_token(owner, old.as_ref(), token, event, vec![system]).await
    }

    /// False if the token was gone already.
    pub async fn delete_token(&self, token: &Token, event: &Event) -> Result<bool> {
        let count = Write::add(Token::count_key(token.owner), -1, Expect::Anything);
        self.table
            .commit(&[Write::Delete(token.key(), Expect::Present), count, self.audit(event)?])
            .await
    }

    /// Records a use. Losing to a parallel write is fine: it is a use, a rotation or a deletion.
    pub(crate) async fn touch_token(&self, read: &Stored<Token>, now: Time) -> Result<()> {
        let token = Token { last_used_at: Some(now), ..read.value.clone() };
        self.table
            .commit(&[Write::put(token.key(), &token, Expect::unchanged(Some(read)))?])
            .await
            .map(drop)
    }

    async fn write_token(
        &self,
        owner: &Stored<User>,
        read: Option<&Stored<Token>>,
        token: &Token,
        event: &Event,
        also: Vec<Write>,
    ) -> Result<bool> {
        if owner.deleting {
            return Err(Error::not_found(format!("{} is being deleted", quote(&owner.id))));
        }
        let limit = limits::TOKENS_PER_USER;
        // The limit must not keep the default admin out.
        let room =
            if token.is_admin_password() { Expect::Anything } else { Expect::CountBelow(limit) };
        let mut writes = vec![
            Write::put(token.key(), token, Expect::unchanged(read))?,
            Write::Check(User::item_key(owner.key), Expect::unchanged(Some(owner))),
        ];
        writes.extend(read.is_none().then(|| Write::add(Token::count_key(owner.key), 1, room)));
        writes.extend(also.into_iter().chain([self.audit(event)?]));
        match self.table.transact(&writes).await? {
            Outcome::Rejected(2) if read.is_none() && !token.is_admin_password() => {
                Err(Error::invalid(format!(
                    "{} has reached the limit of {limit} tokens a user; delete some, expired ones included",
                    quote(&owner.id)
                )))
            }
            outcome => Ok(outcome == Outcome::Written),
        }
    }
}

pub fn check_token_name(name: &str) -> Result<()> {
    limits::check_length("the token name", name, limits::NAME_BYTES)?;
    if name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.ends_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-')
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "the token name {} must start with a letter, end with a letter or digit, and hold only those, _ and -",
        quote(name)
    )))
}
