//! Which provider may give which user names, so that no two can name one person.
//!
//! The first provider's names stand as they are. A later one's do only in the domains that are
//! listed for it alone; any other gets its name and a colon in front, which nobody else can sign.

use super::{Config, Provider};
use crate::{Error, Result, limits, quote};

impl Config {
    pub fn is_first(&self, provider: &Provider) -> bool {
        self.providers.first().is_some_and(|first| first.trust.name == provider.trust.name)
    }

    /// The entries of `external_roles` that mean this group. A plain entry belongs to the first
    /// provider, whose groups must not pass for another's by being named `other:group`.
    pub fn entries_for(&self, provider: &Provider, group: &str) -> Vec<String> {
        let is_qualified =
            group.split_once(':').is_some_and(|(name, _)| self.provider(name).is_some());
        let plain = (self.is_first(provider) && !is_qualified).then(|| group.to_owned());
        plain.into_iter().chain([format!("{}:{group}", provider.trust.name)]).collect()
    }

    /// The provider whose group an entry of `external_roles` names.
    pub fn mapper(&self, entry: &str) -> Option<&Provider> {
        let named = entry.split_once(':').and_then(|(name, _)| self.provider(name));
        named.or(self.providers.first())
    }

    /// The id of a new user whom `provider` calls `name`.
    pub fn user_id_for(&self, provider: &Provider, name: &str) -> String {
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
        check_user_id(marked.map_or(id, |(_, name)| name))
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

/// The one rule for a user's name, whether an admin or a provider gives it.
pub fn check_user_id(id: &str) -> Result<()> {
    limits::check_length("the user id", id, limits::NAME_BYTES)?;
    // A colon follows a workload's or provider's name, and a header loses its outer spaces.
    if id.is_empty() || id.contains(|c: char| c.is_control() || c == ':') || id.trim() != id {
        return Err(Error::invalid(format!(
            "the user id {} must not be empty, nor hold a control character, a colon or an outer space",
            quote(id)
        )));
    }
    Ok(())
}
