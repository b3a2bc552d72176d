//! What should happen. Times are whole seconds, and no two acts share one.

use std::collections::{BTreeMap, BTreeSet};

/// The third has the first one's name, at the second provider.
pub const USERS: [&str; 3] = ["alice", "bob", "other:alice"];
pub const ROLES: [&str; 3] = ["r0", "r1", "r2"];
pub const GROUPS: [&str; 3] = ["g0", "g1", "g2"];

/// A set of groups or roles. As an answer it is a user and their roles, or empty for a 401.
pub type Names = BTreeSet<&'static str>;

#[derive(Default)]
pub struct Model {
    pub now: i64,
    pub people: [Person; 3],
    pub roles: BTreeMap<&'static str, Role>,
    pub sessions: Vec<Session>,
    pub tokens: Vec<Token>,
}

pub struct Role {
    pub mode: &'static str,
    pub groups: Names,
}

#[derive(Default)]
pub struct Person {
    /// As the provider has them.
    pub groups: Names,
    pub has_left: bool,
    pub user: Option<User>,
    pub unbound_at: i64,
}

#[derive(Default)]
pub struct User {
    pub is_bound: bool,
    pub is_disabled: bool,
    pub grants: Names,
    last_word: i64,
    /// When an admin last granted or removed each role.
    rulings: BTreeMap<&'static str, i64>,
    /// Roles that were deleted under the user. An admin's next edit counts as removing them.
    lapsed: Names,
}

pub struct Session {
    pub person: usize,
    pub state: State,
    /// What it last read of the person's groups. None if it could not.
    pub groups: Option<Names>,
    /// When the right answer became what.
    pub answers: Vec<(i64, Names)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// Approved for a device, which can collect it until then.
    Waiting(i64),
    Live,
    Ended,
}

pub struct Token {
    pub person: usize,
    /// None once its owner is deleted.
    pub roles: Option<Names>,
}

impl Model {
    /// A provider's word from `issued_at`. False if it is refused.
    pub fn hear(&mut self, who: usize, issued_at: i64, groups: Option<&Names>) -> bool {
        let person = &mut self.people[who];
        if issued_at <= person.unbound_at || person.user.as_ref().is_some_and(|u| u.is_disabled) {
            return false;
        }
        let user = person.user.get_or_insert_default();
        user.is_bound = true;
        if issued_at < user.last_word {
            return true;
        }
        user.lapsed.clear();
        let Some(groups) = groups else { return true };
        user.last_word = issued_at;
        // Only `g0` is mapped for the second provider.
        let counts = |group: &&str| groups.contains(group) && (who < 2 || *group == GROUPS[0]);
        for (name, role) in &self.roles {
            match (role.mode, role.groups.iter().any(counts)) {
                _ if user.rulings.get(name).is_some_and(|at| issued_at < *at) => false,
                ("import" | "force", true) => user.grants.insert(name),
                ("force", false) => user.grants.remove(name),
                _ => false,
            };
        }
        true
    }

    /// The user, for an admin to change.
    pub fn edit(&mut self, who: usize) -> &mut User {
        let user = self.people[who].user.as_mut().unwrap();
        user.rulings.extend(std::mem::take(&mut user.lapsed).iter().map(|role| (*role, self.now)));
        user
    }

    /// An admin grants the role if the user lacks it, and else removes it.
    pub fn toggle(&mut self, who: usize, role: &'static str) {
        let now = self.now;
        let user = self.edit(who);
        user.rulings.insert(role, now);
        if !user.grants.remove(role) {
            user.grants.insert(role);
        }
    }

    pub fn delete_role(&mut self, role: &'static str) {
        self.roles.remove(role);
        for user in self.people.iter_mut().filter_map(|person| person.user.as_mut()) {
            user.lapsed.extend(user.grants.take(role));
        }
    }

    pub fn unbind(&mut self, who: usize) {
        self.edit(who).is_bound = false;
        self.people[who].unbound_at = self.now;
        self.end_sessions(who);
    }

    pub fn delete_user(&mut self, who: usize) {
        if self.user(who).is_some_and(|user| user.is_bound) {
            self.unbind(who);
        }
        self.people[who].user = None;
        let theirs = self.tokens.iter_mut().filter(|token| token.person == who);
        theirs.for_each(|token| token.roles = None);
    }

    pub fn end_sessions(&mut self, who: usize) {
        let theirs = self.sessions.iter_mut().filter(|session| session.person == who);
        theirs.for_each(|session| session.state = State::Ended);
    }

    pub fn user(&self, who: usize) -> Option<&User> {
        self.people[who].user.as_ref()
    }

    /// The person's live sessions, oldest first.
    pub fn live(&self, who: usize) -> Vec<usize> {
        let is_theirs = |session: &Session| session.state == State::Live && session.person == who;
        (0..self.sessions.len()).filter(|index| is_theirs(&self.sessions[*index])).collect()
    }

    /// Without the groups, nothing says that a forced role is due.
    pub fn answer(&self, who: usize, knows_groups: bool) -> Names {
        let Some(user) = self.user(who).filter(|user| !user.is_disabled) else {
            return Names::new();
        };
        let is_carried = |role: &&str| knows_groups || self.roles[role].mode != "force";
        user.grants.iter().copied().filter(is_carried).chain([USERS[who]]).collect()
    }

    pub fn session_answer(&self, index: usize) -> Names {
        let session = &self.sessions[index];
        match session.state {
            State::Live => self.answer(session.person, session.groups.is_some()),
            _ => Names::new(),
        }
    }

    pub fn token_answer(&self, index: usize) -> Names {
        let Token { person, roles: Some(roles) } = &self.tokens[index] else { return Names::new() };
        let is_carried = |name: &&str| roles.contains(name) || USERS.contains(name);
        self.answer(*person, true).into_iter().filter(is_carried).collect()
    }

    /// Takes lost roles from tokens for good, and notes each session's answer.
    pub fn settle(&mut self) {
        for token in &mut self.tokens {
            if let Some((roles, user)) =
                token.roles.as_mut().zip(self.people[token.person].user.as_ref())
            {
                roles.retain(|role| user.grants.contains(role));
            }
        }
        for index in 0..self.sessions.len() {
            let answer = (self.now, self.session_answer(index));
            self.sessions[index].answers.push(answer);
        }
    }
}
