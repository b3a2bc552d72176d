//! The decision on one request, and its line in the log.

use postern_shared::authn::{self, Credential, Identity};
use postern_shared::log::Metric;
use postern_shared::policy::{Access, CheckedPath};
use postern_shared::web::{Headers, encode_component};
use postern_shared::{Error, Kind, Result, Services, access, lambda, limits};
use serde::Serialize;

use crate::guard;

pub(crate) struct Request<'a> {
    pub(crate) id: &'a str,
    pub(crate) method: &'a str,
    pub(crate) path: &'a str,
    pub(crate) query: &'a str,
    pub(crate) headers: &'a Headers,
    pub(crate) is_websocket: bool,
    /// The API is ours, and replaces an identity header whenever we give a value for it.
    pub(crate) overwrites_headers: bool,
}

pub(crate) enum Outcome {
    Allow(Allowed),
    /// A signed-out browser, and where it can sign in.
    SignIn(String),
    Refuse(Error),
}

pub(crate) struct Allowed {
    /// None on a public route.
    pub(crate) identity: Option<Identity>,
    pub(crate) is_own_route: bool,
}

/// The log line. It is filled in as the request passes each step.
#[derive(Default, Serialize)]
struct Record<'a> {
    event: &'a str,
    outcome: &'a str,
    user: Option<&'a str>,
    roles: Vec<&'a str>,
    credential: Option<&'a str>,
    token: Option<&'a str>,
    method: &'a str,
    path: &'a str,
    action: Option<String>,
    resource: Option<String>,
    reason: String,
    request_id: &'a str,
}

/// How far a request got.
#[derive(Default)]
struct Progress {
    identity: Option<Identity>,
    is_jwt: bool,
    /// A person is going to a page, with no credential or only a cookie.
    could_sign_in: bool,
    /// Their session cannot be rechecked, though a new one could be begun.
    is_stuck: bool,
    target: Option<(String, Option<String>)>,
    reason: String,
}

pub(crate) async fn decide(services: &Services, request: &Request<'_>) -> Outcome {
    let mut progress = Progress::default();
    let result = lambda::within(lambda::QUICK, check(services, request, &mut progress)).await;
    let reason = result.as_ref().map_or_else(Error::in_full, |_| progress.reason);
    let (outcome, name, metric) = match result {
        Ok(is_own_route) => (
            Outcome::Allow(Allowed { identity: progress.identity.clone(), is_own_route }),
            "allow",
            Metric::Allowed,
        ),
        Err(error) => match error.kind {
            Kind::Unavailable if progress.is_stuck => {
                (Outcome::SignIn(sign_in_url(services, request)), "sign_in", Metric::Faults)
            }
            Kind::Unavailable => (Outcome::Refuse(error), "unavailable", Metric::Faults),
            Kind::Unauthenticated if progress.could_sign_in => {
                let url = sign_in_url(services, request);
                (Outcome::SignIn(url), "sign_in", Metric::Unauthenticated)
            }
            Kind::Unauthenticated => {
                (Outcome::Refuse(error), "unauthenticated", Metric::Unauthenticated)
            }
            _ => (Outcome::Refuse(Error::forbidden(error.message)), "deny", Metric::Denied),
        },
    };
    let identity = progress.identity.as_ref();
    let (action, resource) = progress.target.unzip();
    let record = Record {
        event: "decision",
        outcome: name,
        user: identity.map(|identity| &*identity.user),
        roles: identity.iter().flat_map(|identity| identity.rights.names()).collect(),
        credential: identity.map(|identity| identity.source.kind(progress.is_jwt)),
        token: identity.and_then(|identity| Some(&*identity.token.as_ref()?.name)),
        method: request.method,
        path: request
            .path
            .get(..request.path.floor_char_boundary(limits::PATH_BYTES))
            .unwrap_or_default(),
        action,
        resource: resource.flatten(),
        reason,
        request_id: request.id,
    };
    services.log.write(Some(metric), &record);
    outcome
}

/// Passes the request or refuses it. The result says whether one of our functions serves the route.
async fn check(
    services: &Services,
    request: &Request<'_>,
    progress: &mut Progress,
) -> Result<bool> {
    guard::check_form(request)?;
    let matched =
        services.config.route_map.find(request.method, &CheckedPath::new(request.path)?)?;
    let (is_own_route, is_preflight) =
        (matched.is_own, request.headers.is_preflight(services, request.method));
    if matched.access == Access::Public || is_preflight {
        guard::check_identity_headers(services, request, None)?;
        progress.reason = if is_preflight {
            "a preflight from a configured origin"
        } else {
            "the route is public"
        }
        .into();
        return Ok(is_own_route);
    }
    let credential = Credential::find(services, request.headers)?;
    progress.could_sign_in =
        matches!(credential, None | Some(Credential::Cookie(_))) && is_page_load(services, request);
    let credential =
        credential.ok_or_else(|| Error::unauthenticated("the request has no credential"))?;
    progress.is_jwt = matches!(credential, Credential::Jwt(_));
    let identity = authn::authenticate(services, &credential).await;
    if let (Err(Error { kind: Kind::Unavailable, .. }), Credential::Cookie(cookie)) =
        (&identity, &credential)
        && progress.could_sign_in
    {
        progress.is_stuck = Box::pin(authn::would_sign_in_help(services, cookie)).await;
    }
    let identity = progress.identity.insert(identity?);
    guard::check_identity_headers(services, request, Some(identity))?;
    if matches!(credential, Credential::Cookie(_)) {
        guard::check_origin(services, request)?;
    }
    let verdict = access::judge(services, &identity.user, &identity.rights, matched).await?;
    progress.target = verdict.target.as_ref().map(|target| (target.action(), target.resource()));
    verdict.require(&identity.user)?;
    progress.reason = verdict.reason();
    Ok(is_own_route)
}

/// Only a person going to a page is sent to sign in. A page's background requests get 401, so
/// they start no sign-ins.
fn is_page_load(services: &Services, request: &Request) -> bool {
    request.method == "GET"
        && !services.config.providers.is_empty()
        && request.headers.is_navigation()
}

fn sign_in_url(services: &Services, request: &Request) -> String {
    let separator = if request.query.is_empty() { "" } else { "?" };
    let address =
        [services.public_url.base_path(), request.path, separator, request.query].concat();
    let encoded = encode_component(&address).to_string();
    // An address too long to carry must not keep the person from signing in.
    let fits = address.len() <= limits::RETURN_ADDRESS_BYTES && encoded.len() <= 7000;
    services.public_url.join(&format!("/oauth2/start?rd={}", if fits { &encoded } else { "%2F" }))
}
