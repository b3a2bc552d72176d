//! The only code through which a provider changes a user's roles. It does so on evidence that is
//! fresh, which `store::History` judges, and complete, which `idp::Groups` judges.

use std::collections::{BTreeMap, BTreeSet};

use postern_formats::role::SyncMode;

use super::catalog::Roles;
use crate::Result;
use crate::clock::Time;
use crate::config::Provider;
use crate::idp::{Holder, Person};
use crate::policy::DEFAULT_ROLE;
use crate::store::{ForcedRoles, Grant, User};

pub(super) const ACTOR: &str = "idp-sync";

/// What one word of a provider says about a person's roles.
pub(super) struct Evidence<'a> {
    pub(super) provider: &'a Provider,
    pub(super) person: &'a Person,
    /// The roles that the person's groups map to, each with the claims that name those groups.
    pub(super) due: BTreeMap<String, BTreeSet<String>>,
    pub(super) roles: &'a Roles,
}

impl Evidence<'_> {
    /// Whether this is still the last word on the user. `newest_seen` is the date of a token that
    /// this instance has met, and that may not be in the table.
    pub(super) fn is_fresh(&self, user: &User, newest_seen: Time) -> bool {
        let word = &self.person.word;
        !matches!(self.person.holder, Holder::Bystander(_))
            && newest_seen <= word.issued_at
            && user.is_last_word(word)
    }

    /// Grants what is due and removes what is shown not to be, except where an admin spoke later.
    pub(super) fn apply(&self, user: &mut User, now: Time) -> Result<()> {
        let history = user.history.clone();
        let is_overruled = |role: &str| history.is_overruled(role, &self.person.word);
        user.grants.retain(|grant| {
            let is_disproved = self.is_in_doubt(grant) && self.can_rule_out(grant);
            self.is_live(grant) && (!is_disproved || is_overruled(&grant.role))
        });
        for name in self.due.keys().filter(|name| *name != DEFAULT_ROLE && !is_overruled(name)) {
            if let Some(role) = self.roles.get(name) {
                user.grant(name, role.id, ACTOR, now)?;
            }
        }
        user.grants.iter_mut().for_each(|grant| self.note_claims(grant));
        Ok(())
    }

    /// Which of the user's `force` roles this word's own request or session carries.
    pub(super) fn forced_roles(&self, user: &User) -> ForcedRoles {
        let is_settled =
            self.person.groups.can_rule_out(&[]) && self.unconfirmed(user).next().is_none();
        if is_settled {
            return ForcedRoles::default();
        }
        let confirmed =
            user.grants.iter().filter(|grant| self.is_forced(grant) && !self.is_in_doubt(grant));
        ForcedRoles {
            groups_omitted: true,
            confirmed_roles: confirmed.map(|grant| grant.role.clone()).collect(),
        }
    }

    /// The `force` roles that this word neither confirms nor can rule out. A token with no date
    /// may be the newest for all we know, so it does not get what it leaves in doubt.
    pub(super) fn unconfirmed<'u>(&self, user: &'u User) -> impl Iterator<Item = &'u Grant> {
        let is_decided = |grant: &Grant| self.can_rule_out(grant) && self.person.is_dated();
        user.grants.iter().filter(move |grant| self.is_in_doubt(grant) && !is_decided(grant))
    }

    fn is_live(&self, grant: &Grant) -> bool {
        self.roles.get(&grant.role).is_some_and(|role| role.id == grant.role_id)
    }

    fn is_forced(&self, grant: &Grant) -> bool {
        let mode = self.roles.get(&grant.role).map(|role| role.definition.sync_mode);
        self.is_live(grant) && mode == Some(SyncMode::Force)
    }

    /// Whether the role needs a group, and this word names none for it.
    fn is_in_doubt(&self, grant: &Grant) -> bool {
        self.is_forced(grant)
            && !self.due.contains_key(&grant.role)
            && !self.provider.default_roles.contains(&grant.role)
    }

    fn can_rule_out(&self, grant: &Grant) -> bool {
        self.person.groups.can_rule_out(&grant.claims)
    }

    /// A claim that this word did not read may still give the role, and so stays on the list.
    fn note_claims(&self, grant: &mut Grant) {
        let Some(claims) = self.due.get(&grant.role) else { return };
        let unread = grant.claims.iter().filter(|claim| !self.person.groups.has_read(claim));
        let all: BTreeSet<&String> = unread.chain(claims).collect();
        grant.claims = all.into_iter().cloned().collect();
    }
}
