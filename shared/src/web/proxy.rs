//! An axum router behind a REST API's Lambda proxy integration.
//!
//! `lambda_http` is not used: it rebuilds the URL from the `Host` header, resolves dot segments and
//! merges repeated headers, so a handler would see another request than the authorizer judged.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use serde::Serialize;
use serde_json::value::RawValue;
use tower::ServiceExt;

use super::{Event, Headers};
use crate::authn::{Credential, Identity};
use crate::clock::DAY;
use crate::{Error, Kind, Result, Services, lambda, limits};

/// Lambda's limit on a response is 6 MB, and the body is escaped once more inside it.
const RESPONSE_BYTES: usize = 4_500_000;

pub struct Function {
    services: Arc<Services>,
    router: Router,
    time_limit: Duration,
}

/// A Lambda proxy's response.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    status_code: u16,
    headers: BTreeMap<String, String>,
    body: String,
    is_base64_encoded: bool,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ErrorBody {
    message: String,
    error_code: &'static str,
}

/// What the event says beyond the request itself.
pub(super) struct Delivery {
    pub(super) headers: Headers,
    pub(super) source_ip: String,
    pub(super) caller: Option<String>,
}

impl Function {
    pub fn new(
        services: Arc<Services>,
        router: Router<Arc<Services>>,
        time_limit: Duration,
    ) -> Self {
        let router = router
            .method_not_allowed_fallback(async || {
                Error::new(Kind::MethodNotAllowed, "this route does not take that method")
            })
            .fallback(async || Error::not_found("there is no such route"));
        Self { router: router.with_state(services.clone()), services, time_limit }
    }

    /// A function's whole `main`.
    pub fn run(build: fn(Arc<Services>) -> Self) -> ExitCode {
        lambda::run(|services| {
            let function = build(services?);
            Ok(async move |event: Box<RawValue>| function.handle(event.get()).await)
        })
    }

    pub async fn handle(&self, event: &str) -> Result<Answer, String> {
        let services = &self.services;
        let event = Event::parse(event, &services.public_url)
            .inspect_err(|error| services.log.fault("reading an event", error));
        let event = event.map_err(|error| error.message)?;
        let (headers, during) = (event.headers.clone(), format!("{} {}", event.method, event.path));
        let response = match headers.is_preflight(services, &event.method) {
            true => preflight(&headers),
            false => lambda::within(self.time_limit, self.route(event)).await.into_response(),
        };
        match response.extensions().get::<Error>() {
            Some(error) if error.kind == Kind::Unavailable => services.log.fault(&during, error),
            Some(error) => services.log.write(
                None,
                &serde_json::json!({"event": "refusal", "during": during, "reason": error.message}),
            ),
            None => {}
        }
        Ok(Answer::new(services, &headers, response).await)
    }

    async fn route(&self, event: Event) -> Result<Response> {
        let malformed = |part: &str| Error::invalid(format!("the request's {part} is malformed"));
        let body = match event.is_base64 {
            true => STANDARD.decode(&event.body).map_err(|_| malformed("body"))?,
            false => event.body.into_bytes(),
        };
        if body.len() > limits::BODY_BYTES {
            return Err(Error::new(Kind::TooLarge, "the request body is over the limit of 1 MB"));
        }
        let path =
            event.path.strip_suffix('/').filter(|path| !path.is_empty()).unwrap_or(&event.path);
        let request = Request::builder()
            .method(event.method.as_str())
            .uri(format!("{path}?{}", event.query))
            .extension(Arc::new(Delivery {
                headers: event.headers,
                source_ip: event.source_ip,
                caller: event.caller,
            }))
            .body(axum::body::Body::from(body));
        let Ok(response) =
            self.router.clone().oneshot(request.map_err(|_| malformed("path"))?).await;
        Ok(response)
    }
}

impl Answer {
    /// `response`, with the headers that all of ours carry. None of ours sets a header twice.
    pub async fn new(services: &Services, request: &Headers, response: Response) -> Self {
        let (mut parts, body) = response.into_parts();
        let body = match axum::body::to_bytes(body, RESPONSE_BYTES).await {
            Ok(body) => body,
            Err(_) => {
                let refusal = Error::new(
                    Kind::TooLarge,
                    "the answer is over Lambda's limit; ask for it in pages",
                );
                let (refused, body) = refusal.into_response().into_parts();
                parts = refused;
                axum::body::to_bytes(body, RESPONSE_BYTES).await.unwrap_or_default()
            }
        };
        let mut headers =
            BTreeMap::from([("cache-control", "no-store"), ("x-content-type-options", "nosniff")]);
        if let Some(origin) = request.cors_origin(services) {
            headers.extend([
                ("access-control-allow-origin", origin),
                (
                    "access-control-expose-headers",
                    "x-osmo-warning, x-postern-roles-version, retry-after",
                ),
                ("vary", "Origin"),
            ]);
            headers.extend(
                services
                    .config
                    .cors
                    .allow_credentials
                    .then_some(("access-control-allow-credentials", "true")),
            );
        }
        let mut headers: BTreeMap<_, _> =
            headers.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        headers.extend(parts.headers.iter().filter(|(name, _)| *name != "content-length").map(
            |(name, value)| {
                (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
            },
        ));
        // RFC 6750, section 3.1: the error is for a token that was sent, not for none.
        if let Some(challenge) = headers.get_mut("www-authenticate")
            && !matches!(
                Credential::find(services, request),
                Ok(None | Some(Credential::Cookie(_)))
            )
        {
            challenge.push_str(", error=\"invalid_token\"");
        }
        Self {
            status_code: parts.status.as_u16(),
            headers,
            body: String::from_utf8_lossy(&body).into_owned(),
            is_base64_encoded: false,
        }
    }
}

impl Error {
    /// `body` with this error's status and headers. The error rides along for the log.
    pub(super) fn respond_with(self, body: impl IntoResponse) -> Response {
        let mut response = (self.kind.on_the_wire().0, body).into_response();
        let advice = match self.kind {
            Kind::Unavailable => Some(("retry-after", "2")),
            Kind::Throttled => Some(("retry-after", "600")),
            Kind::Unauthenticated => Some(("www-authenticate", "Bearer realm=\"postern\"")),
            _ => None,
        };
        if let Some((name, value)) = advice {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response.extensions_mut().insert(self);
        response
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let body =
            ErrorBody { message: self.message.clone(), error_code: self.kind.on_the_wire().1 };
        self.respond_with(Json(body))
    }
}

/// The header that both CLIs print: in the last week of the caller's token, and with `further`.
pub fn warning_header(
    services: &Services,
    identity: &Identity,
    further: Option<String>,
) -> HeaderMap {
    let ending =
        identity.token.as_ref().filter(|token| token.expires_at <= services.now().plus(7 * DAY));
    let ending = ending
        .map(|token| format!("the access token {} expires at {}.", token.name, token.expires_at));
    let sentences: Vec<String> = ending.into_iter().chain(further).collect();
    let text = (!sentences.is_empty()).then(|| format!("WARNING: {}", sentences.join(" ")));
    let value = text.and_then(|text| HeaderValue::try_from(STANDARD.encode(text)).ok());
    value
        .map(|value| (http::HeaderName::from_static("x-osmo-warning"), value))
        .into_iter()
        .collect()
}

fn preflight(request: &Headers) -> Response {
    let headers = [
        ("access-control-allow-methods", "GET, POST, PUT, DELETE"),
        (
            "access-control-allow-headers",
            request.first("access-control-request-headers").unwrap_or("authorization"),
        ),
        ("access-control-max-age", "600"),
    ];
    let valid = headers.into_iter().filter_map(|(name, value)| {
        Some((http::HeaderName::from_static(name), value.parse().ok()?))
    });
    (StatusCode::NO_CONTENT, valid.collect::<HeaderMap>()).into_response()
}
