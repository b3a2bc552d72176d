//! May this caller do that? The policy's verdict, plus the lookup of a resource that is not in the
//! path. The authorizer and `explain` both decide here.

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use crate::cache::Cache;
use crate::claims::Claims;
use crate::clock::Clock;
use crate::config::Config;
use crate::policy::{DEFAULT_ROLE, Lookup, Matched, Rights, Verdict};
use crate::secrets::{ExposeSecret, Secrets};
use crate::{Error, Result, limits, net};

/// Who the backend sees asking. No provider or workload can be named `postern`.
const LOOKUP_USER: &str = "postern:gateway";
const LOOKUP_BYTES: usize = 8 * 1024 * 1024;

pub struct Judge {
    pub(crate) config: Arc<Config>,
    pub(crate) backend_url: Option<Url>,
    pub(crate) http: net::Client,
    pub(crate) secrets: Arc<Secrets>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) lookups: Cache<String, Option<String>>,
}

impl Judge {
    pub async fn verdict<'a>(
        &self,
        user: &str,
        rights: &'a Rights,
        matched: Matched<'a>,
    ) -> Result<Verdict<'a>> {
        let verdict = Verdict::on_route(user, rights, &matched);
        if let Some(lookup) = &matched.lookup
            && verdict.awaits_lookup(rights)
            && let Some(name) = self.look_up(lookup).await?
        {
            return Ok(verdict.after_lookup(rights, &name));
        }
        Ok(verdict)
    }

    /// None if the backend does not know the thing, or no backend is configured.
    async fn look_up(&self, lookup: &Lookup<'_>) -> Result<Option<String>> {
        let (key, now) = (format!("{} {}", lookup.path, lookup.field), self.clock.now());
        if let Some(known) = self.lookups.get(&key, now) {
            return Ok(known);
        }
        let found = Box::pin(self.ask_backend(lookup)).await?;
        // What is unknown may be about to be created.
        let Config { lookup_cache_seconds, cache_seconds, .. } = *self.config;
        let seconds = if found.is_some() { lookup_cache_seconds } else { cache_seconds };
        self.lookups.insert(key, found.clone(), now, now.plus(seconds));
        Ok(found)
    }

    async fn ask_backend(&self, lookup: &Lookup<'_>) -> Result<Option<String>> {
        let Some(backend) = &self.backend_url else { return Ok(None) };
        let prefix = &self.config.header_prefix;
        let url = [backend.as_str().trim_end_matches('/'), &lookup.path].concat();
        let mut request = self.http.get(url).header(format!("{prefix}user"), LOOKUP_USER);
        request = request.header(format!("{prefix}roles"), DEFAULT_ROLE);
        if let Some(name) = &self.secrets.names.gateway {
            let secret = self.secrets.current(name).await?;
            request = request.header("x-postern-gateway-secret", secret.expose_secret());
        }
        let (status, body) = net::fetch(request, "the backend", LOOKUP_BYTES).await?;
        // OSMO answers 400 for a workflow that does not exist.
        if matches!(status.as_u16(), 400 | 404 | 410 | 422) {
            return Ok(None);
        }
        let answer = serde_json::from_slice::<Claims>(&body).ok().filter(|_| status.is_success());
        let answer = answer.ok_or_else(|| {
            Error::unavailable(format!(
                "the backend answered a resource lookup with {status} and no JSON object"
            ))
        })?;
        let is_a_name =
            answer.get(lookup.field).is_some_and(|value| !matches!(value, Value::Bool(_)));
        Ok(answer.scalar(lookup.field).filter(|name| is_a_name && name.len() <= limits::NAME_BYTES))
    }
}
