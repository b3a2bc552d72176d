//! May this caller do that? The policy engine, plus the lookup of a resource that is not in the
//! path. The authorizer and `explain` both decide here.

use http::StatusCode;
use serde_json::Value;

use crate::claims::Claims;
use crate::policy::{Access, DEFAULT_ROLE, Decision, Lookup, Matched, Resource, Rights, Target};
use crate::secrets::ExposeSecret;
use crate::{Error, Result, Services, limits, net, quote};

/// Who the backend sees asking. No provider or workload can be named `postern`.
const LOOKUP_USER: &str = "postern:gateway";
const LOOKUP_BYTES: usize = 8 * 1024 * 1024;

#[derive(Debug)]
#[non_exhaustive]
pub struct Verdict<'a> {
    /// None where the route asks for no action.
    pub target: Option<Target<'a>>,
    pub decision: Decision<'a>,
}

impl<'a> Verdict<'a> {
    pub fn on(rights: &'a Rights, target: Target<'a>) -> Self {
        Self { decision: rights.decide(&target), target: Some(target) }
    }

    /// One sentence that names the action, the resource and the policy that decided.
    pub fn reason(&self) -> String {
        let what = match &self.target {
            None => return "the route needs no role".into(),
            Some(Target::Unmapped) => {
                "*:* on *, which a request outside the route map needs".into()
            }
            Some(target) => target.to_string(),
        };
        match self.decision {
            Decision { by: None, .. } => format!("no role allows {what}"),
            Decision { allowed, by: Some((role, index)) } => {
                let verb = if allowed { "allows" } else { "denies" };
                format!("policy {} of the role {} {verb} {what}", index + 1, quote(role.name()))
            }
        }
    }

    /// The refusal for `user`, unless the request is allowed.
    pub fn require(&self, user: &str) -> Result<()> {
        if self.decision.allowed {
            return Ok(());
        }
        Err(Error::forbidden(format!("access denied for {}: {}", quote(user), self.reason())))
    }
}

pub async fn judge<'a>(
    services: &Services,
    user: &str,
    rights: &'a Rights,
    matched: Matched<'a>,
) -> Result<Verdict<'a>> {
    if matches!(matched.access, Access::Public | Access::SignedIn) {
        return Ok(Verdict { target: None, decision: Decision { allowed: true, by: None } });
    }
    let mut target = matched.target;
    // Naming yourself in the path is the same as the route for your own tokens.
    if let Target::Action(action, resource) = &mut target
        && matched.is_own
        && action.kind == "auth"
        && *resource == Resource::user(user)
    {
        *resource = Resource::Unscoped;
    }
    let verdict = Verdict::on(rights, target);
    if let (Some(lookup), Some(Target::Action(action, Resource::Every(prefix)))) =
        (&matched.lookup, &verdict.target)
        && !verdict.decision.allowed
        && rights.might_allow(*action, prefix)
        && let Some(name) = look_up(services, lookup).await?
    {
        return Ok(Verdict::on(
            rights,
            Target::Action(*action, Resource::one(format!("{prefix}{name}"))),
        ));
    }
    Ok(verdict)
}

/// None if the backend does not know the thing, or no backend is configured.
async fn look_up(services: &Services, lookup: &Lookup<'_>) -> Result<Option<String>> {
    let (key, now) = (format!("{} {}", lookup.path, lookup.field), services.now());
    if let Some(known) = services.lookups.get(&key, now) {
        return Ok(known);
    }
    let found = Box::pin(ask_backend(services, lookup)).await?;
    // What is unknown may be about to be created.
    let seconds = if found.is_some() {
        services.config.lookup_cache_seconds
    } else {
        services.config.cache_seconds
    };
    services.lookups.insert(key, found.clone(), now, now.plus(seconds));
    Ok(found)
}

async fn ask_backend(services: &Services, lookup: &Lookup<'_>) -> Result<Option<String>> {
    let Some(backend) = &services.backend_url else { return Ok(None) };
    let prefix = &services.config.header_prefix;
    let mut request = services
        .http
        .get(format!("{}{}", backend.as_str().trim_end_matches('/'), lookup.path))
        .header(format!("{prefix}user"), LOOKUP_USER)
        .header(format!("{prefix}roles"), DEFAULT_ROLE);
    if let Some(name) = &services.secrets.names.gateway {
        request = request.header(
            "x-postern-gateway-secret",
            services.secrets.current(name).await?.expose_secret(),
        );
    }
    let (status, body) = net::fetch(request, "the backend", LOOKUP_BYTES).await?;
    // OSMO answers 400 for a workflow that does not exist.
    if matches!(
        status,
        StatusCode::BAD_REQUEST
            | StatusCode::NOT_FOUND
            | StatusCode::GONE
            | StatusCode::UNPROCESSABLE_ENTITY
    ) {
        return Ok(None);
    }
    let answer = serde_json::from_slice::<Claims>(&body).ok().filter(|_| status.is_success());
    let answer = answer.ok_or_else(|| {
        Error::unavailable(format!(
            "the backend answered a resource lookup with {status} and no JSON object"
        ))
    })?;
    let is_a_name = answer.get(lookup.field).is_some_and(|value| !matches!(value, Value::Bool(_)));
    Ok(answer.scalar(lookup.field).filter(|name| is_a_name && name.len() <= limits::NAME_BYTES))
}
