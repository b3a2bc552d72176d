//! The table for code that must not change it.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Items, Key, Store, Stored, StoredRole, User};
use crate::Result;

pub(crate) struct Reader(Arc<Store>);

impl Reader {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self(store)
    }

    /// Reads `keys` in one round trip.
    pub(crate) async fn read(&self, keys: Vec<Key>) -> Result<Items> {
        self.0.table.get_many(keys).await
    }

    /// Reads `keys` as they are once any transaction on them has finished. What is cached or
    /// rewritten under the roles' version must not be older than that version.
    pub(crate) async fn read_settled(&self, keys: Vec<Key>) -> Result<Items> {
        self.0.table.get_settled(keys).await
    }

    pub(crate) async fn roles(&self, names: &[&str]) -> Result<HashMap<String, StoredRole>> {
        self.0.roles_named(names.iter().copied()).await
    }

    pub(crate) async fn find_user(&self, id: &str) -> Result<Option<Stored<User>>> {
        self.0.find_user(id).await
    }
}
