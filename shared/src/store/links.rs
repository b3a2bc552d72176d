//! Which token made which. A link outlasts the tokens at its ends, so deleting a token in the middle
//! of a chain does not hide those after it.

use serde::{Deserialize, Serialize};

use super::item::{Expect, Write};
use super::table::Range;
use super::{Key, Store, Stored, Token};
use crate::clock::Time;
use crate::crypto::Id;
use crate::{Error, Result};

const PARTITION: &str = "links";

/// One token, as against a namesake before or after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TokenId {
    pub owner: Id,
    slot: Id,
    created_at: Time,
}

/// The holder of `maker` was given a secret of `made`, by creating or rotating it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Link {
    pub maker: TokenId,
    pub made: TokenId,
}

/// Whose links to read.
#[derive(Clone, Copy)]
pub enum Makers {
    One(TokenId),
    /// Every token that the owner has had under one name.
    Namesakes {
        owner: Id,
        slot: Id,
    },
}

impl Token {
    pub fn id(&self) -> TokenId {
        TokenId { owner: self.owner, slot: Self::slot(&self.name), created_at: self.created_at }
    }
}

impl Link {
    /// The cursor that continues a list after this link.
    pub fn cursor(&self) -> String {
        [prefix(Makers::One(self.maker)), prefix(Makers::One(self.made))].concat()
    }

    pub(super) fn put(&self) -> Result<Write> {
        Write::put(self.key(), self, Expect::Anything)
    }

    fn delete(&self) -> Write {
        Write::Delete(self.key(), Expect::Anything)
    }

    fn key(&self) -> Key {
        Key::new(PARTITION, self.cursor())
    }
}

impl Store {
    /// None if it is gone, even if a namesake has its place.
    pub async fn token_with_id(&self, id: TokenId) -> Result<Option<Stored<Token>>> {
        let token = self.token_at(id.owner, id.slot).await?;
        Ok(token.filter(|token| token.id() == id))
    }

    pub async fn links_from(&self, makers: Makers, count: usize) -> Result<Vec<Link>> {
        self.links_in(Range::of(PARTITION, prefix(makers)), count).await
    }

    /// Up to `count` of all links, from after the cursor.
    pub async fn links(&self, after: Option<String>, count: usize) -> Result<Vec<Link>> {
        self.links_in(Range { after, ..Range::of(PARTITION, "") }, count).await
    }

    /// False if it was there already.
    pub async fn restore_link(&self, link: &Link) -> Result<bool> {
        if link.maker == link.made {
            return Err(Error::invalid("a link from a token to itself is not valid"));
        }
        self.table.commit(&[Write::put(link.key(), link, Expect::Absent)?]).await
    }

    /// Replaces the link to a deleted token with links to what that one made. The old link goes
    /// last, so work that is cut short loses nothing.
    pub async fn bypass(&self, link: &Link) -> Result<()> {
        let onward = self.links_from(Makers::One(link.made), usize::MAX).await?;
        let direct = onward.iter().map(|next| Link { maker: link.maker, made: next.made });
        let direct = direct.filter(|link| link.maker != link.made).map(|link| link.put());
        let mut writes = direct.collect::<Result<Vec<_>>>()?;
        writes.extend(onward.iter().chain([link]).map(Link::delete));
        self.table.write_all(&writes).await
    }

    /// Drops the link to a deleted token, unless it leads on to others.
    pub async fn forget_if_childless(&self, token: &Token) -> Result<()> {
        let Some(maker) = token.maker.as_ref().and_then(|maker| maker.token) else { return Ok(()) };
        if !self.links_from(Makers::One(token.id()), 1).await?.is_empty() {
            return Ok(());
        }
        self.table.write_all(&[Link { maker, made: token.id() }.delete()]).await
    }

    async fn links_in(&self, range: Range, count: usize) -> Result<Vec<Link>> {
        self.table.query(range, count).await?.iter().map(|item| Ok(item.parse()?.value)).collect()
    }
}

fn prefix(makers: Makers) -> String {
    match makers {
        Makers::One(TokenId { owner, slot, created_at }) => {
            format!("{owner}#{slot}#{}#", created_at.0)
        }
        Makers::Namesakes { owner, slot } => format!("{owner}#{slot}#"),
    }
}
