//! Random changes, with several authorizer instances checked against a simple model. An instance may
//! give any answer that was right within the last `cache_seconds`, and no other. Every secret
//! ever made is kept, and old ones come back.

use std::collections::{BTreeMap, BTreeSet};

use postern_e2e::{Client, Gate};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use serde_json::json;

use crate::{allow, authorize, bearer_event, deny, seeded};

const CACHE_SECONDS: i64 = 5;

#[derive(Clone, Copy, Debug)]
enum Step {
    CreateUser(u8),
    DeleteUser(u8),
    SetDisabled(u8, bool),
    /// Whether the role allows, or denies.
    PutRole(u8, bool),
    DeleteRole(u8),
    Grant(u8, u8),
    Remove(u8, u8),
    CreateToken(u8),
    /// These count back from the newest token.
    CopyToken(usize),
    RotateToken(usize),
    DeleteToken(usize),
    Cascade(usize),
}

/// One secret, from a creation or a rotation.
struct Secret {
    /// The number in its token's name.
    token: usize,
    owner: u8,
    /// None once it has ended.
    roles: Option<BTreeSet<u8>>,
    /// Every token that it came from, at any depth.
    makers: BTreeSet<usize>,
}

#[derive(Default)]
struct Model {
    roles: BTreeMap<u8, bool>,
    /// Whether each user is disabled, and their roles.
    users: BTreeMap<u8, (bool, BTreeSet<u8>)>,
    secrets: Vec<Secret>,
}

impl Model {
    fn status(&self, secret: usize) -> u16 {
        let Secret { owner, roles: Some(carried), .. } = &self.secrets[secret] else { return 401 };
        match &self.users[owner] {
            (true, _) => 401,
            (_, held) if held.iter().all(|role| self.roles[role]) && !carried.is_empty() => 200,
            _ => 403,
        }
    }

    fn take_role(&mut self, from: Option<u8>, role: u8) {
        let users = self.users.iter_mut().map(|(user, (_, roles))| (*user, roles));
        let tokens =
            self.secrets.iter_mut().filter_map(|own| Some((own.owner, own.roles.as_mut()?)));
        for (_, roles) in
            users.chain(tokens).filter(|(user, _)| from.is_none_or(|from| from == *user))
        {
            roles.remove(&role);
        }
    }

    fn end(&mut self, is_ended: impl Fn(&Secret) -> bool) {
        self.secrets.iter_mut().filter(|own| is_ended(own)).for_each(|own| own.roles = None);
    }

    /// The working secret that is `back` from the newest, if its owner is enabled.
    fn working(&self, back: usize) -> Option<usize> {
        (0..self.secrets.len()).rev().filter(|secret| self.status(*secret) != 401).nth(back)
    }

    /// Applies the step to the model and to the stack. A new secret comes back with a JWT of it.
    async fn apply(
        &mut self,
        gate: &Gate,
        clients: &[[Client; 2]],
        step: Step,
    ) -> Option<[Client; 2]> {
        let path = |user: u8, rest: &str| format!("/api/auth/user/u{user}{rest}");
        match step {
            Step::CreateUser(user) if !self.users.contains_key(&user) => {
                self.users.insert(user, Default::default());
                gate.create_user(&format!("u{user}"), &[]).await;
            }
            Step::DeleteUser(user) if self.users.remove(&user).is_some() => {
                self.end(|secret| secret.owner == user);
                gate.admin.delete(path(user, "")).await.ok();
            }
            Step::SetDisabled(user, disabled) => {
                self.users.get_mut(&user)?.0 = disabled;
                gate.admin
                    .post(path(user, if disabled { "/disable" } else { "/enable" }))
                    .await
                    .ok();
            }
            Step::PutRole(role, allows) => {
                self.roles.insert(role, allows);
                let policies = if allows {
                    allow(&["app:Read", "auth:Token"], &[])
                } else {
                    deny(&["app:Read"], &[])
                };
                gate.put_role(&format!("r{role}"), policies).await;
            }
            Step::DeleteRole(role) if self.roles.remove(&role).is_some() => {
                self.take_role(None, role);
                gate.admin.delete(format!("/api/configs/role/r{role}")).await.ok();
            }
            Step::Grant(user, role) if self.roles.contains_key(&role) => {
                self.users.get_mut(&user)?.1.insert(role);
                gate.admin
                    .post(path(user, "/roles"))
                    .json(json!({"role_name": format!("r{role}")}))
                    .await
                    .ok();
            }
            Step::Remove(user, role) => {
                self.take_role(Some(user), role);
                gate.admin.delete(path(user, &format!("/roles/r{role}"))).await.ok();
            }
            Step::CreateToken(user) => {
                let (_, roles) = self
                    .users
                    .get(&user)
                    .filter(|(disabled, roles)| !disabled && !roles.is_empty())?;
                let (token, roles) = (self.secrets.len(), Some(roles.clone()));
                let client = gate.token(&format!("u{user}"), &format!("t{token}"), &[]).await;
                self.secrets.push(Secret { token, owner: user, roles, makers: BTreeSet::new() });
                return Some([gate.jwt(&client).await, client]);
            }
            Step::CopyToken(back) => {
                let index = self.working(back).filter(|index| self.status(*index) == 200)?;
                let (maker, token) = (&self.secrets[index], self.secrets.len());
                let makers = maker.makers.iter().copied().chain([maker.token]).collect();
                let copy = Secret { token, owner: maker.owner, roles: maker.roles.clone(), makers };
                let path =
                    format!("/api/auth/access_token/t{token}?expires_at={}", gate.date_in(2));
                // A cache may still hold an older refusal, which only waiting clears.
                let reply = clients[index][token % 2].post(path).await;
                let client = gate.anonymous.with_bearer(reply.json().as_str()?);
                self.secrets.push(copy);
                return Some([gate.jwt(&client).await, client]);
            }
            Step::RotateToken(back) => {
                let index = self.working(back)?;
                let old = &mut self.secrets[index];
                let new = Secret { roles: old.roles.take(), makers: old.makers.clone(), ..*old };
                let rest = format!("/access_token/t{}/rotate?overlap_seconds=0", new.token);
                let secret = gate.admin.post(path(new.owner, &rest)).await.ok();
                let client = gate.anonymous.with_bearer(secret.as_str().unwrap());
                self.secrets.push(new);
                return Some([gate.jwt(&client).await, client]);
            }
            Step::DeleteToken(back) | Step::Cascade(back) => {
                let Secret { token, owner, .. } = self.secrets[self.working(back)?];
                let cascade = matches!(step, Step::Cascade(_));
                self.end(|own| own.token == token || (cascade && own.makers.contains(&token)));
                let rest = format!("/access_token/t{token}?cascade={cascade}");
                gate.admin.delete(path(owner, &rest)).await.ok();
            }
            _ => {}
        }
        None
    }
}

fn steps() -> impl Strategy<Value = Vec<(Step, i64)>> {
    let (user, role) = (|| 0..2_u8, || 0..2_u8);
    let step = prop_oneof![
        3 => user().prop_map(Step::CreateUser),
        1 => user().prop_map(Step::DeleteUser),
        2 => (user(), prop::bool::weighted(0.3)).prop_map(|(user, disabled)| Step::SetDisabled(user, disabled)),
        4 => (role(), prop::bool::weighted(0.8)).prop_map(|(role, allows)| Step::PutRole(role, allows)),
        1 => role().prop_map(Step::DeleteRole),
        5 => (user(), role()).prop_map(|(user, role)| Step::Grant(user, role)),
        1 => (user(), role()).prop_map(|(user, role)| Step::Remove(user, role)),
        4 => user().prop_map(Step::CreateToken),
        6 => (0..2_usize).prop_map(Step::CopyToken),
        1 => (0..3_usize).prop_map(Step::RotateToken),
        1 => (0..3_usize).prop_map(Step::DeleteToken),
        2 => (0..5_usize).prop_map(Step::Cascade),
    ];
    prop::collection::vec((step, 0..4_i64), 300)
}

#[tokio::test]
async fn no_answer_is_older_than_the_cache_time() {
    let gate = Gate::start("[tokens]\njwt_seconds = 3600").await;
    let instances = [gate.instance(), gate.instance(), gate.instance()];
    let (mut model, mut clients, mut now) = (Model::default(), Vec::new(), 0);
    // For each token, until when each status was last the right one.
    let mut right_until: Vec<BTreeMap<u16, i64>> = Vec::new();
    let (mut seen, mut stale) = (BTreeMap::<u16, usize>::new(), 0);
    for (number, (step, wait)) in
        steps().new_tree(&mut seeded(1)).unwrap().current().into_iter().enumerate()
    {
        for (token, statuses) in right_until.iter_mut().enumerate() {
            statuses.insert(model.status(token), now);
        }
        let made = model.apply(&gate, &clients, step).await;
        clients.extend(made);
        right_until.resize_with(clients.len(), BTreeMap::new);
        gate.clock.advance(wait);
        now += wait;
        let from_the_past = (number * 7919).checked_rem(clients.len());
        for token in (clients.len().saturating_sub(4)..clients.len()).chain(from_the_past) {
            let event = bearer_event("GET", "/api/app", &clients[token][number / 3 % 2]);
            let status = authorize(&instances[(number / 2 + token) % 3], &event).await.0;
            let was_right =
                right_until[token].get(&status).is_some_and(|until| now < until + CACHE_SECONDS);
            assert!(
                status == model.status(token) || was_right,
                "step {number}, {step:?}: token {token} got {status}"
            );
            stale += usize::from(status != model.status(token));
            *seen.entry(status).or_default() += 1;
        }
    }
    let depth = model.secrets.iter().map(|secret| secret.makers.len()).max();
    assert!(
        stale > 0 && depth > Some(2) && [200, 401, 403].iter().all(|status| seen[status] > 50),
        "too tame a run: {seen:?}, {stale} from a cache"
    );
}
