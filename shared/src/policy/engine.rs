//! The decision: any matching Deny refuses, else any matching Allow permits, else no.

use std::fmt;
use std::sync::Arc;

use postern_formats::role::{self as format, Effect};

use crate::crypto::Id;

/// What a request asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    /// No route covers it, so only `*:*` does.
    Unmapped,
    Action(Action<'a>, Resource),
}

/// `kind:verb`, or a pattern for it where either half is `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action<'a> {
    pub kind: &'a str,
    pub verb: &'a str,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resource {
    Unscoped,
    One(String),
    /// All that start with this, or an unknown one of them. Only a grant on all allows, and a Deny
    /// on any refuses.
    Every(Arc<str>),
    /// Something common to all that start with this. A policy that names one of them matches.
    Any(Arc<str>),
}

/// A role, ready for deciding.
#[derive(Debug)]
pub struct Role {
    pub id: Id,
    pub definition: format::Role,
    rules: Vec<Rule>,
}

/// The roles that judge a caller.
#[derive(Clone, Debug, Default)]
pub struct Rights {
    /// The roles that the credential carries, sorted by name.
    pub effective: Vec<Arc<Role>>,
    /// The owner's other roles. Their Deny policies bind, so a narrower token cannot shed one.
    pub withheld: Vec<Arc<Role>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Decision<'a> {
    pub allowed: bool,
    /// The role and the index of the policy that decided. None: nothing allows the request.
    pub by: Option<(&'a Role, usize)>,
}

#[derive(Debug)]
pub(super) struct Rule {
    effect: Effect,
    actions: Vec<(Box<str>, Box<str>)>,
    resources: Vec<Pattern>,
}

#[derive(Debug)]
pub(super) struct Pattern {
    text: Box<str>,
    is_prefix: bool,
}

impl Rights {
    pub fn decide(&self, target: &Target) -> Decision<'_> {
        if let by @ Some(_) = self.first(Effect::Deny, |rule| rule.denies(target)) {
            return Decision { allowed: false, by };
        }
        let by = self.first(Effect::Allow, |rule| rule.allows(target));
        Decision { allowed: by.is_some(), by }
    }

    /// Whether `action` might be allowed on some resource that starts with `prefix`. If not,
    /// finding out which one is meant cannot change a refusal.
    pub fn might_allow(&self, action: Action, prefix: &str) -> bool {
        let denies_all = |rule: &Rule| {
            rule.names(action)
                && (rule.resources.is_empty() || rule.any(|pattern| pattern.covers(prefix)))
        };
        let allows_some =
            |rule: &Rule| rule.names(action) && rule.any(|pattern| pattern.overlaps(prefix));
        self.first(Effect::Deny, denies_all).is_none()
            && self.first(Effect::Allow, allows_some).is_some()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.effective.iter().map(|role| role.name())
    }

    fn first(&self, effect: Effect, matches: impl Fn(&Rule) -> bool) -> Option<(&Role, usize)> {
        let withheld = if effect == Effect::Deny { self.withheld.as_slice() } else { &[] };
        self.effective.iter().chain(withheld).find_map(|role| {
            let index =
                role.rules.iter().position(|rule| rule.effect == effect && matches(rule))?;
            Some((&**role, index))
        })
    }
}

impl Role {
    pub fn new(id: Id, definition: format::Role) -> Self {
        Self { id, rules: definition.policies.iter().map(Rule::new).collect(), definition }
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    pub fn has_deny(&self) -> bool {
        self.rules.iter().any(|rule| rule.effect == Effect::Deny)
    }

    /// Whether one of its Allow policies matches, whatever any Deny says.
    pub fn allows(&self, target: &Target) -> bool {
        self.rules.iter().any(|rule| rule.effect == Effect::Allow && rule.allows(target))
    }

    /// The indexes of its Deny policies that match.
    pub fn denials(&self, target: &Target) -> impl Iterator<Item = usize> {
        let denying = self
            .rules
            .iter()
            .enumerate()
            .filter(|(_, rule)| rule.effect == Effect::Deny && rule.denies(target));
        denying.map(|(index, _)| index)
    }
}

impl Rule {
    fn new(policy: &format::Policy) -> Self {
        let halves = |action: &String| {
            let action = Action::parse(action);
            (action.kind.into(), action.verb.into())
        };
        Self {
            effect: policy.effect,
            actions: policy.actions.iter().map(halves).collect(),
            resources: policy.resources.iter().map(|resource| Pattern::new(resource)).collect(),
        }
    }

    fn allows(&self, target: &Target) -> bool {
        match target {
            Target::Unmapped => self.names(Action::EVERY) && self.any(|pattern| pattern.covers("")),
            Target::Action(action, resource) => {
                self.names(*action)
                    && match resource {
                        Resource::Unscoped => true,
                        Resource::One(name) => self.any(|pattern| pattern.matches(name)),
                        Resource::Every(prefix) => self.any(|pattern| pattern.covers(prefix)),
                        Resource::Any(prefix) => self.any(|pattern| pattern.names_one_of(prefix)),
                    }
            }
        }
    }

    fn denies(&self, target: &Target) -> bool {
        match target {
            Target::Unmapped => self.names(Action::EVERY),
            Target::Action(action, _) if self.resources.is_empty() => self.names(*action),
            Target::Action(action, Resource::Every(prefix)) => {
                self.names(*action) && self.any(|pattern| pattern.overlaps(prefix))
            }
            Target::Action(..) => self.allows(target),
        }
    }

    fn names(&self, action: Action) -> bool {
        self.actions.iter().any(|(kind, verb)| Action { kind, verb }.covers(action))
    }

    fn any(&self, test: impl Fn(&Pattern) -> bool) -> bool {
        self.resources.iter().any(test)
    }
}

impl Pattern {
    pub(super) fn new(resource: &str) -> Self {
        let text = resource.strip_suffix('*').unwrap_or(resource);
        Self { text: fold_case(text.to_owned()).into(), is_prefix: resource.ends_with('*') }
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        if self.is_prefix { name.starts_with(&*self.text) } else { name == &*self.text }
    }

    fn covers(&self, prefix: &str) -> bool {
        self.is_prefix && prefix.starts_with(&*self.text)
    }

    pub(super) fn overlaps(&self, prefix: &str) -> bool {
        self.covers(prefix) || self.text.starts_with(prefix)
    }

    fn names_one_of(&self, prefix: &str) -> bool {
        self.covers(prefix) || (!self.is_prefix && self.text.starts_with(prefix))
    }
}

impl<'a> Action<'a> {
    pub const EVERY: Self = Self { kind: "*", verb: "*" };

    pub fn parse(text: &'a str) -> Self {
        let (kind, verb) = text.split_once(':').unwrap_or_default();
        Self { kind, verb }
    }

    pub(super) fn covers(self, action: Action) -> bool {
        (self.kind == "*" || self.kind == action.kind)
            && (self.verb == "*" || self.verb == action.verb)
    }
}

impl Resource {
    pub fn one(name: String) -> Self {
        Self::One(fold_case(name))
    }

    pub fn user(id: &str) -> Self {
        Self::one(format!("user/{id}"))
    }
}

impl Target<'_> {
    /// The action and resource as a policy would spell them.
    pub fn spelled(&self) -> (String, Option<String>) {
        match self {
            Self::Unmapped => ("*:*".into(), Some("*".into())),
            Self::Action(Action { kind, verb }, resource) => {
                let resource = match resource {
                    Resource::Unscoped => None,
                    Resource::One(name) => Some(name.clone()),
                    Resource::Every(prefix) | Resource::Any(prefix) => Some(format!("{prefix}*")),
                };
                ([kind, ":", verb].concat(), resource)
            }
        }
    }
}

impl fmt::Display for Target<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.spelled() {
            (action, None) => write!(formatter, "{action}"),
            (action, Some(resource)) => write!(formatter, "{action} on {resource}"),
        }
    }
}

/// User ids, and so `user/<id>`, ignore ASCII case. So does `config/role`, which is also written
/// `config/ROLE`.
fn fold_case(mut name: String) -> String {
    let is_user = name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("user/"));
    if is_user || name.eq_ignore_ascii_case("config/role") {
        name.make_ascii_lowercase();
    }
    name
}
