//! Role definitions.

use std::collections::HashMap;

use postern_policy::role::Role;
use serde::{Deserialize, Serialize};

use super::item::Item;
use super::table::Range;
use super::{CatalogVersion, Key, Store};
use crate::crypto::Id;
use crate::{Error, Result, limits, quote};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredRole {
    pub id: Id,
    pub role: Role,
    pub(super) changed: Stamp,
}

/// The roles' version after a change, who made it, and from which version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub(super) version: u64,
    pub(super) by: String,
    pub(super) based_on: Option<u64>,
}

impl StoredRole {
    pub(crate) fn key(name: &str) -> Key {
        Key::new("roles", name)
    }
}

impl Store {
    pub async fn roles_version(&self) -> Result<u64> {
        let catalog = self.table.get::<CatalogVersion>(CatalogVersion::key(0)).await?;
        Ok(catalog.map_or(0, |catalog| catalog.version))
    }

    /// Up to `count` roles by name, from after `after`.
    pub async fn roles(&self, after: Option<String>, count: usize) -> Result<Vec<StoredRole>> {
        after
            .iter()
            .try_for_each(|name| limits::check_length("the role name", name, limits::NAME_BYTES))?;
        let range =
            Range { after: after.filter(|name| !name.is_empty()), ..Range::of("roles", "") };
        self.table.query(range, count).await?.iter().map(|item| Ok(item.parse()?.value)).collect()
    }

    pub async fn roles_named<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<HashMap<String, StoredRole>> {
        let storable = |name: &&str| (1..=limits::NAME_BYTES).contains(&name.len());
        let keys = names.into_iter().filter(storable).map(StoredRole::key).collect();
        let named = |item: &Item| Ok((item.key.sort.clone(), item.parse()?.value));
        self.table.get_settled(keys).await?.0.values().map(named).collect()
    }

    pub async fn require_role(&self, name: &str) -> Result<StoredRole> {
        limits::check_length("the role name", name, limits::NAME_BYTES)?;
        self.roles_named([name]).await?.remove(name).ok_or_else(|| no_such_role(name))
    }
}

pub(super) fn no_such_role(name: &str) -> Error {
    Error::not_found(format!("there is no role {}", quote(name)))
}
