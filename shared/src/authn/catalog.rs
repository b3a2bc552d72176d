//! The roles and group mappings of one version, loaded as they are needed.
//!
//! A catalog is filled only by settled reads that begin after its version was seen, so it never holds
//! anything older than that version.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::Result;
use crate::cache::Cache;
use crate::clock::Time;
use crate::limits;
use crate::policy::{DEFAULT_ROLE, Role};
use crate::store::{Bucket, CatalogVersion, Items, Key, Reader, Stored, StoredRole, User};

/// Entries last as long as the catalog does.
const NOW: Time = Time(0);

pub(crate) struct Catalog {
    pub(super) version: String,
    roles: Cache<String, Option<Arc<Role>>>,
    buckets: Cache<u8, Arc<Bucket>>,
}

/// Roles by name. One that does not exist is left out.
pub(crate) type Roles = BTreeMap<String, Arc<Role>>;

impl Catalog {
    /// A catalog that has nothing yet, and so reads all from the table as it is now.
    pub(crate) fn empty() -> Self {
        let roles = Cache::new(limits::ROLES + 1000);
        Self { version: String::new(), roles, buckets: Cache::new(256) }
    }

    /// A catalog that starts with the roles that came in the version's own item.
    pub(super) fn seeded(read: Stored<CatalogVersion>) -> Self {
        let catalog = Self { version: read.revision, ..Self::empty() };
        for stored in read.value.builtin {
            catalog.roles.insert(stored.role.name.clone(), Some(compile(stored)), NOW, Time::NEVER);
        }
        catalog
    }

    /// The roles that `user` was granted, the default role, and those that are `also` named.
    pub(crate) async fn roles_of(
        &self,
        table: &Reader,
        user: &User,
        also: &[String],
    ) -> Result<Roles> {
        let granted = user.grants.iter().map(|grant| &grant.role);
        self.roles(table, granted.chain(also).collect()).await
    }

    /// The named roles, and the default role.
    pub(super) async fn roles(&self, table: &Reader, names: Vec<&String>) -> Result<Roles> {
        let (mut found, mut missing) = (Roles::new(), Vec::new());
        for name in names.into_iter().map(String::as_str).chain([DEFAULT_ROLE]) {
            match self.roles.get(name, NOW) {
                Some(role) => found.extend(role.map(|role| (name.to_owned(), role))),
                None => missing.push(name),
            }
        }
        if missing.is_empty() {
            return Ok(found);
        }
        let stored = table.roles(&missing).await?;
        found.extend(stored.into_iter().map(|(name, role)| (name, compile(role))));
        for name in missing {
            self.roles.insert(name.to_owned(), found.get(name).cloned(), NOW, Time::NEVER);
        }
        Ok(found)
    }

    /// The buckets with these numbers, and `also` from the same round trip.
    pub(crate) async fn buckets(
        &self,
        table: &Reader,
        mut numbers: BTreeSet<u8>,
        mut also: Vec<Key>,
    ) -> Result<(HashMap<u8, Arc<Bucket>>, Items)> {
        let cached = |number: &u8| Some((*number, self.buckets.get(number, NOW)?));
        let mut found: HashMap<_, _> = numbers.iter().filter_map(cached).collect();
        numbers.retain(|number| !found.contains_key(number));
        if numbers.is_empty() {
            return Ok((found, table.read(also).await?));
        }
        also.extend(numbers.iter().copied().map(Bucket::key));
        let items = table.read_settled(also).await?;
        for number in numbers {
            let stored = items.get::<Bucket>(&Bucket::key(number))?;
            let bucket = Arc::new(stored.map(|stored| stored.value).unwrap_or_default());
            self.buckets.insert(number, bucket.clone(), NOW, Time::NEVER);
            found.insert(number, bucket);
        }
        Ok((found, items))
    }
}

fn compile(stored: StoredRole) -> Arc<Role> {
    Arc::new(Role::new(stored.id, stored.role))
}
