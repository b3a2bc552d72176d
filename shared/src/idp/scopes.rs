//! Whether a provider granted the scopes that its group claims may hang on. The sign-in request
//! passes through the person's browser, where they can take one out.

use crate::config::Provider;

/// No provider puts groups behind these.
const UNRELATED: [&str; 3] = ["openid", "email", "offline_access"];

pub(super) struct Scopes<'a> {
    asked: Vec<&'a str>,
    /// None if the provider does not say.
    granted: Option<&'a str>,
}

impl<'a> Scopes<'a> {
    pub(super) fn new(provider: &'a Provider, granted: Option<&'a str>) -> Self {
        let mut asked = match &provider.scopes {
            Some(scopes) => scopes.iter().flat_map(|scope| scope.split_whitespace()).collect(),
            None => vec!["profile"],
        };
        asked.retain(|scope| !UNRELATED.contains(scope));
        Self { asked, granted }
    }

    /// Whether the provider says that it did not grant this scope, which we asked for.
    pub(super) fn was_refused(&self, scope: &str) -> bool {
        let lacks_it = |granted: &str| granted.split([' ', ',']).all(|other| other != scope);
        self.asked.contains(&scope) && self.granted.is_some_and(lacks_it)
    }

    /// Where the provider does not say, only a scope beyond the standard ones is suspect.
    pub(super) fn may_be_narrowed(&self) -> bool {
        self.asked.iter().any(|scope| match self.granted {
            Some(_) => self.was_refused(scope),
            None => *scope != "profile",
        })
    }
}
