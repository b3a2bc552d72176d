//! Which provider may give which user names, so that no two can name one person.
//!
//! The first provider's names stand as they are. A later one's do only in the domains that are
//! listed for it alone; any other gets its name and a colon in front, which nobody else can sign.

use super::{Config, Provider};
use crate::{Result, limits, quote, store};

impl Config {
    pub(crate) fn is_first(&self, provider: &Provider) -> bool {
        self.providers.first().is_some_and(|first| first.trust.name == provider.trust.name)
    }

    /// The provider whose group an entry of `external_roles` names.
    pub(crate) fn mapper(&self, entry: &str) -> Option<&Provider> {
        let named = entry.split_once(':').and_then(|(name, _)| self.provider(name));
        named.or(self.providers.first())
    }

    /// The id of a new user whom `provider` calls `name`.
    pub(crate) fn user_id_for(&self, provider: &Provider, name: &str) -> String {
        let owns_domain = name
            .split_once('@')
            .is_some_and(|(_, domain)| self.listing(domain).eq([provider.trust.name.as_str()]));
        if owns_domain || self.is_first_directory(provider) {
            return name.to_owned();
        }
        format!("{}:{name}", provider.trust.name)
    }

    /// Refuses an id that no sign-in could have. It may start with a provider's name and a colon.
    pub fn check_user_id(&self, id: &str) -> Result<()> {
        limits::check_length("the user id", id, limits::NAME_BYTES)?;
        let marked = id.split_once(':').filter(|(mark, _)| {
            self.provider(mark).is_some_and(|provider| !self.is_first_directory(provider))
        });
        store::check_user_id(marked.map_or(id, |(_, name)| name))
    }

    pub(super) fn check_user_domains(&self) -> Result<(), String> {
        for domain in self.providers.iter().flat_map(|provider| &provider.user_domains) {
            if let [one, other, ..] = self.listing(domain).collect::<Vec<_>>().as_slice() {
                return Err(format!("{one} and {other} both list the domain {}", quote(domain)));
            }
        }
        Ok(())
    }

    fn is_first_directory(&self, provider: &Provider) -> bool {
        self.providers.first().is_some_and(|first| first.shares_directory(provider))
    }

    /// The names of the providers that list `domain`.
    fn listing(&self, domain: &str) -> impl Iterator<Item = &str> {
        let providers = self.providers.iter().filter(move |provider| provider.lists_domain(domain));
        providers.map(|provider| provider.trust.name.as_str())
    }
}
