//! Warnings about policies that can never match.

use crate::role::{Effect, Policy, Role};
use crate::text::nearest;

use crate::engine::Pattern;
use crate::quote;
use crate::route::{Piece, Scope};
use crate::{Action, Route, RouteMap};

/// What in `role` has no effect under `map`, or is likely to give more than was meant.
pub fn warnings(role: &Role, map: &RouteMap) -> Vec<String> {
    let of_policy = |(index, policy)| {
        let place = format!("role {}, policy {}", quote(&role.name), index + 1_usize);
        faults(policy, map).into_iter().map(move |fault| format!("{place}: {fault}"))
    };
    let is_namesake = role.external_roles.iter().flatten().any(|group| *group == role.name);
    let is_privileged = ["osmo-admin", "osmo-backend", "osmo-ctrl"].contains(&role.name.as_str());
    let namesake = (is_namesake && is_privileged).then(|| {
        format!(
            "role {}: whoever can name a group after it at the provider gets it",
            quote(&role.name)
        )
    });
    role.policies.iter().enumerate().flat_map(of_policy).chain(namesake).collect()
}

fn faults(policy: &Policy, map: &RouteMap) -> Vec<String> {
    let mut faults = Vec::new();
    if policy.actions.is_empty() {
        faults.push("it has no actions".to_owned());
    }
    let mut scopes = Vec::new();
    // OSMO's map names these, for routes that need no credential here.
    let is_moot = |action: &&String| ["auth:Login", "auth:Refresh"].contains(&action.as_str());
    for action in policy.actions.iter().filter(|action| !is_moot(action)) {
        let named = |route: &&Route| {
            route
                .action
                .as_ref()
                .is_some_and(|(kind, verb)| Action::parse(action).covers(Action { kind, verb }))
        };
        let own: Vec<&Scope> =
            map.routes().iter().filter(named).map(|route| &route.scope).collect();
        let is_scoped = !own.iter().any(|scope| matches!(scope, Scope::Unscoped));
        if own.is_empty() {
            faults.push(format!("no route has the action {action}{}", suggestion(action, map)));
        } else if is_scoped && policy.resources.is_empty() && policy.effect == Effect::Allow {
            faults.push(format!("{action} needs a resource, and the policy lists none"));
        }
        scopes.extend(own);
    }
    for resource in policy.resources.iter().filter(|_| !scopes.is_empty()) {
        if resource.trim_end_matches('*').contains('*') {
            faults.push(format!("in {}, only a final * is a wildcard", quote(resource)));
        } else if !scopes.iter().any(|scope| can_match(&Pattern::new(resource), scope)) {
            faults.push(format!("none of its actions applies to the resource {}", quote(resource)));
        }
    }
    faults
}

fn can_match(pattern: &Pattern, scope: &Scope) -> bool {
    match scope {
        Scope::Unscoped => true,
        Scope::Every(prefix) | Scope::Any(prefix) | Scope::LookedUp { prefix, .. } => {
            pattern.overlaps(prefix)
        }
        Scope::One(template) => match template.0.as_slice() {
            [Piece::Text(name)] => pattern.matches(name),
            [Piece::Text(prefix), ..] => pattern.overlaps(prefix),
            _ => true,
        },
    }
}

fn suggestion(action: &str, map: &RouteMap) -> String {
    let actions = map.routes().iter().filter_map(|route| route.action.as_ref());
    let known: Vec<String> = actions.map(|(kind, verb)| format!("{kind}:{verb}")).collect();
    nearest(action, known.iter().map(String::as_str))
        .map_or_else(String::new, |known| format!("; did you mean {known}?"))
}
