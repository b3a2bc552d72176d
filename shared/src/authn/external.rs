//! JWTs from identity providers and workload issuers.

use super::identity::Facts;
use super::{Identity, Source, remember, resolve, sync};
use crate::claims::Claims;
use crate::config::{ActAsUsers, Provider, Workload};
use crate::idp::{self, Person, Sender, Verified};
use crate::jws::Unverified;
use crate::{Error, Result, Services, crypto, limits, quote};

pub(super) async fn authenticate(services: &Services, jwt: Unverified<'_>) -> Result<Identity> {
    let (sender, verified) = idp::verify_bearer(services, jwt).await?;
    let claims = &verified.claims;
    let identity = match sender {
        Sender::Provider(provider) => person(services, provider, &verified).await?,
        Sender::Workload(workload) => {
            let name = holder_name(workload, claims)?;
            match &workload.act_as_users {
                Some(allowed) => delegate(services, allowed, &name, claims).await?,
                None => job(services, workload, &name, claims).await?,
            }
        }
    };
    Ok(identity.until(verified.expires_at))
}

/// Tokens that say the same of one person share a cached identity. They do not share a refusal,
/// which may be for one token's age.
async fn person(services: &Services, provider: &Provider, token: &Verified) -> Result<Identity> {
    let (outcomes, now) = (&services.identities.outcomes, services.now());
    let person = Person::from_bearer(provider, token, now)?;
    let key = person.cache_key(provider);
    let identity = match outcomes.get(&key, now) {
        Some(cached) => cached?,
        None => {
            let identity = admit(services, provider, &person).await?;
            outcomes.insert(key, Ok(identity.clone()), now, identity.fresh_until);
            identity
        }
    };
    identity.history.iter().try_for_each(|history| history.check(&person.word))?;
    sync::remember_date(services, &person);
    Ok(identity)
}

async fn admit(services: &Services, provider: &Provider, person: &Person) -> Result<Identity> {
    let admitted = sync::admit(services, provider, person, None).await?;
    let source = Source::Provider {
        owner: admitted.user.key,
        subject: person.subject.clone(),
        forced: admitted.forced.clone(),
        unlisted_client: person.holder.unlisted_client().map(str::to_owned),
    };
    let facts = resolve::of_person(&admitted.user, &admitted.roles, source, &admitted.forced);
    let history = Some(Box::new(admitted.user.history));
    let facts = Facts { groups: admitted.groups, notes: admitted.notes, history, ..facts };
    Ok(Identity::new(facts, admitted.fresh_until))
}

fn holder_name(workload: &Workload, claims: &Claims) -> Result<String> {
    let claim = &workload.name_claim;
    let (_, name) = claims.one_name(std::slice::from_ref(claim))?.ok_or_else(|| {
        Error::unauthenticated(format!("the JWT has no {claim} claim to name its holder"))
    })?;
    if name.len() > limits::NAME_BYTES {
        return Err(Error::unauthenticated(format!(
            "the JWT's name is over the limit of {} bytes",
            limits::NAME_BYTES
        )));
    }
    Ok(name)
}

async fn job(
    services: &Services,
    workload: &Workload,
    name: &str,
    claims: &Claims,
) -> Result<Identity> {
    let met: Vec<_> = workload
        .rules
        .iter()
        .filter(|rule| rule.is_met_by(|claim| claims.names(claim).unwrap_or_default().found))
        .collect();
    if met.is_empty() {
        return Err(no_rule_met(workload, name, claims));
    }
    // No provider has a workload's name, so this can never be a user's id.
    let name = format!("{}:{name}", workload.trust.name);
    let source =
        Source::Workload { name, roles: met.iter().flat_map(|rule| rule.roles.clone()).collect() };
    remember(services, source.cache_key(), resolve::source(services, &source)).await
}

fn no_rule_met(workload: &Workload, name: &str, claims: &Claims) -> Error {
    let (issuer, name) = (&workload.trust.name, quote(name));
    let unread = workload.rules.iter().flat_map(|rule| rule.claims.keys()).find_map(|claim| {
        let shape = claims.names(claim)?.unread_shape?;
        Some(format!("the claim {claim} is {shape}, and was not read"))
    });
    let mut message = format!("the claims of {name} meet no rule of the workload issuer {issuer}");
    message.extend(unread.iter().chain(&workload.warning).flat_map(|cause| ["; ", cause]));
    Error::unauthenticated(message)
}

async fn delegate(
    services: &Services,
    allowed: &ActAsUsers,
    name: &str,
    claims: &Claims,
) -> Result<Identity> {
    let claimed = claims.names("roles").unwrap_or_default().found;
    let roles: Vec<String> =
        allowed.roles.iter().filter(|role| claimed.contains(role)).cloned().collect();
    let workflow_id = claims.scalar("osmo_workflow_id");
    if workflow_id.as_ref().is_some_and(|id| id.len() > limits::NAME_BYTES) {
        return Err(Error::unauthenticated(format!(
            "the JWT's workflow id is over the limit of {} bytes",
            limits::NAME_BYTES
        )));
    }
    let key = crypto::fingerprint(&[
        "delegate",
        name,
        &roles.join(","),
        workflow_id.as_deref().unwrap_or_default(),
    ]);
    let work = async {
        let user = services.store.find_user(name).await?;
        let user = user.ok_or_else(|| {
            Error::unauthenticated(format!("the JWT acts for {}, who is not a user", quote(name)))
        })?;
        resolve::source(services, &Source::Delegate { owner: user.key, roles, workflow_id }).await
    };
    remember(services, key, work).await
}
