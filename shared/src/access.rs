//! May this caller do that? The policy engine, plus the lookup of a resource that is not in the
//! path. The authorizer and `explain` both decide here.

use http::StatusCode;
use serde_json::Value;

use crate::claims::Claims;
use crate::policy::{DEFAULT_ROLE, Lookup, Matched, Rights, Verdict};
use crate::secrets::ExposeSecret;
use crate::{Error, Result, Services, limits, net};

/// Who the backend sees asking. No provider or workload can be named `postern`.
const LOOKUP_USER: &str = "postern:gateway";
const LOOKUP_BYTES: usize = 8 * 1024 * 1024;

pub async fn judge<'a>(
    services: &Services,
    user: &str,
    rights: &'a Rights,
    matched: Matched<'a>,
) -> Result<Verdict<'a>> {
    let verdict = Verdict::on_route(user, rights, &matched);
    if let Some(lookup) = &matched.lookup
        && verdict.awaits_lookup(rights)
        && let Some(name) = look_up(services, lookup).await?
    {
        return Ok(verdict.after_lookup(rights, &name));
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
