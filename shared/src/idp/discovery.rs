//! A provider's endpoints: those given by hand, and discovery for the rest.

use std::sync::Arc;

use postern_policy::urls;
use serde_json::Value;
use url::Url;

use super::{DOCUMENT_BYTES, Issuers};
use crate::config::{ClientAuth, Provider, Trust};
use crate::{Error, Result, net, quote};

#[derive(Default)]
pub(super) struct Document {
    json: Value,
    /// None where discovery is off.
    source: Option<Url>,
}

pub struct Endpoints {
    pub authorization: Url,
    pub(super) token: Url,
    /// An error if the provider has one that we must not call.
    pub(super) userinfo: Option<Result<Url>>,
    pub end_session: Option<Url>,
    pub scope: String,
    /// OpenID Connect Core, section 11: without `prompt=consent`, a provider may ignore the
    /// `offline_access` that we chose to ask for, and the session could never be rechecked.
    pub needs_consent: bool,
    /// The provider promises to name itself in every response (RFC 9207).
    pub sends_iss: bool,
    pub(super) client_auth: ClientAuth,
}

pub async fn endpoints(issuers: &Issuers, provider: &Provider) -> Result<Endpoints> {
    let document = document(issuers, &provider.trust).await?;
    let optional = |given: &Option<Url>, name: &str| given.clone().or_else(|| document.url(name));
    let required = |given: &Option<Url>, name: &str| {
        optional(given, name).ok_or_else(|| missing(&provider.trust, name))
    };
    let methods = "token_endpoint_auth_methods_supported";
    let takes_only_post = document.lists(methods, "client_secret_post")
        && !document.lists(methods, "client_secret_basic");
    let offline =
        if document.lists("scopes_supported", "offline_access") { " offline_access" } else { "" };
    let scope = match provider.scopes.as_ref().map(|scopes| scopes.join(" ")) {
        None => format!("openid email profile{offline}"),
        Some(scope) if scope.split(' ').any(|one| one == "openid") => scope,
        Some(scope) => format!("openid {scope}"),
    };
    let usual_auth = if takes_only_post { ClientAuth::Post } else { ClientAuth::Basic };
    let has_userinfo = provider.use_userinfo
        && (provider.userinfo_endpoint.is_some() || document.text("userinfo_endpoint").is_some());
    Ok(Endpoints {
        authorization: required(&provider.authorization_endpoint, "authorization_endpoint")?,
        token: required(&provider.token_endpoint, "token_endpoint")?,
        userinfo: has_userinfo.then(|| required(&provider.userinfo_endpoint, "userinfo_endpoint")),
        end_session: optional(&provider.end_session_endpoint, "end_session_endpoint"),
        scope,
        needs_consent: provider.scopes.is_none()
            && !offline.is_empty()
            && !provider.authorize_params.contains_key("prompt"),
        sends_iss: document.json.get("authorization_response_iss_parameter_supported")
            == Some(&Value::Bool(true)),
        client_auth: provider.client_auth.unwrap_or(usual_auth),
    })
}

/// Whether the provider answers just now. It asks for a public document, past the cache.
pub(crate) async fn is_reachable(issuers: &Issuers, trust: &Trust) -> bool {
    match trust.discovery_url.as_ref().or(trust.jwks_uri.as_ref()) {
        Some(url) => fetch_json(issuers, url, &trust.name).await.is_ok(),
        None => false,
    }
}

pub(super) async fn jwks_uri(issuers: &Issuers, trust: &Trust) -> Result<Url> {
    if let Some(given) = &trust.jwks_uri {
        return Ok(given.clone());
    }
    document(issuers, trust).await?.url("jwks_uri").ok_or_else(|| missing(trust, "jwks_uri"))
}

/// Fetches one of the issuer's public documents.
pub(super) async fn fetch_json(issuers: &Issuers, url: &Url, what: &str) -> Result<Value> {
    let (status, body) = net::fetch(issuers.http.get(url.clone()), what, DOCUMENT_BYTES).await?;
    if !status.is_success() {
        return Err(Error::unavailable(format!("{what} answered {status}")));
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    serde_json::from_slice(body)
        .map_err(|error| Error::outage(format!("{what} is not JSON"), &error))
}

async fn document(issuers: &Issuers, trust: &Trust) -> Result<Arc<Document>> {
    let Some(url) = &trust.discovery_url else { return Ok(Arc::default()) };
    let fetch = async {
        let what = format!("the discovery document of {}", trust.name);
        let document = fetch_json(issuers, url, &what).await?;
        let issuer = document.get("issuer").and_then(Value::as_str).unwrap_or_default();
        if !trust.issuers.iter().any(|known| known == issuer) {
            return Err(Error::unavailable(format!(
                "{what} gives the issuer {}, which is not the configured one",
                quote(issuer)
            )));
        }
        Ok(Document { json: document, source: Some(url.clone()) })
    };
    issuers.of(trust)?.discovery.get(issuers, fetch).await
}

impl Document {
    /// Loopback is the function itself, so only a document from there may point there.
    fn url(&self, name: &str) -> Option<Url> {
        let (url, source) = (urls::secure_url(self.text(name)?).ok()?, self.source.as_ref()?);
        let is_downgrade = url.scheme() == "http" && source.scheme() == "https";
        let points_inward = urls::is_this_machine(&url) && !urls::is_loopback(source);
        (!is_downgrade && !points_inward).then_some(url)
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.json.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    fn lists(&self, name: &str, value: &str) -> bool {
        let list = self.json.get(name).and_then(Value::as_array);
        list.is_some_and(|list| list.iter().any(|entry| entry == value))
    }
}

fn missing(trust: &Trust, name: &str) -> Error {
    Error::unavailable(format!(
        "{} has no https {name} outside loopback; give it in the config file",
        trust.name
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_document_from_loopback_may_point_there() {
        for (source, endpoint, is_used) in [
            ("https://idp.example", "https://keys.example", true),
            ("http://localhost:1", "http://127.0.0.1:2", true),
            ("https://localhost:1", "https://localhost:1", true),
            ("https://localhost:1", "http://localhost:2", false),
            ("https://idp.example", "http://127.0.0.1:9001", false),
            ("https://idp.example", "https://a.localhost.", false),
            ("https://idp.example", "https://[::ffff:127.0.0.1]", false),
            ("https://idp.example", "https://0.0.0.0", false),
            ("http://localhost:1", "http://idp.example", false),
        ] {
            let json = serde_json::json!({"jwks_uri": endpoint});
            let document = Document { json, source: source.parse().ok() };
            assert_eq!(document.url("jwks_uri").is_some(), is_used, "{source} {endpoint}");
        }
    }
}
