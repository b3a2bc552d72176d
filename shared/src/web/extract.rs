//! Handlers' arguments. Each refuses bad input in our error form and names the field.

use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use http::request::Parts;
use postern_policy::text;
use serde::de::DeserializeOwned;

use super::Headers;
use super::proxy::Delivery;
use crate::access;
use crate::authn::{self, Identity};
use crate::policy::{Action, CheckedPath, Resource, Target, Verdict};
use crate::{Error, Result, Services, limits};

pub struct Query<T>(pub T);

/// A form-encoded body.
pub struct Form<T>(pub T);

/// A JSON body. An empty one counts as `{}`.
pub struct Body<T>(pub T);

/// The path's named segments, decoded.
pub struct Params(Vec<(String, String)>);

/// Where a request came from, for showing to people.
pub struct Client {
    pub address: String,
    pub user_agent: String,
}

/// Whom the authorizer let through, as the table has them now, and judged again on this route.
/// So a credential that was revoked seconds ago cannot make a change that outlasts it.
#[derive(Clone)]
pub struct Caller(pub Identity);

impl Params {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn require(&self, name: &str) -> Result<&str> {
        self.get(name).ok_or_else(|| Error::invalid(format!("the path has no {name}")))
    }
}

impl Caller {
    pub fn require(&self, action: &str, resource: Resource) -> Result<()> {
        let target = Target::Action(Action::parse(action), resource);
        Ok(Verdict::on(&self.rights, target).require(&self.user)?)
    }
}

impl std::ops::Deref for Caller {
    type Target = Identity;

    fn deref(&self) -> &Identity {
        &self.0
    }
}

impl FromRequestParts<Arc<Services>> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, services: &Arc<Services>) -> Result<Self> {
        if let Some(caller) = parts.extensions.get::<Self>() {
            return Ok(caller.clone());
        }
        let source =
            delivery(parts)?.caller.as_deref().and_then(|caller| serde_json::from_str(caller).ok());
        let source = source
            .ok_or_else(|| Error::unauthenticated("the request did not pass the authorizer"))?;
        let identity = authn::resolve(services, &source).await?;
        identity.source.check_meant_for_us()?;
        let mut matched = services
            .config
            .route_map
            .find(parts.method.as_str(), &CheckedPath::new(parts.uri.path())?)?;
        if !matched.is_own {
            return Err(Error::not_found("there is no such route"));
        }
        // The real id is in the query, so the request could concern anyone.
        if let Target::Action(_, resource) = &mut matched.target
            && *resource == Resource::user(ID_IN_QUERY)
        {
            *resource = Resource::Every("user/".into());
        }
        access::judge(services, &identity.user, &identity.rights, matched)
            .await?
            .require(&identity.user)?;
        parts.extensions.insert(Self(identity.clone()));
        Ok(Self(identity))
    }
}

impl<S: Sync> FromRequestParts<S> for Headers {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(delivery(parts)?.headers.clone())
    }
}

impl<S: Sync> FromRequestParts<S> for Client {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let delivery = delivery(parts)?;
        let user_agent = delivery.headers.first("user-agent").unwrap_or_default();
        let user_agent =
            user_agent.chars().filter(|c| c.is_ascii_graphic() || *c == ' ').take(200).collect();
        Ok(Self { address: delivery.source_ip.clone(), user_agent })
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Params {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let params = RawPathParams::from_request_parts(parts, state)
            .await
            .map_err(|error| Error::invalid(error.body_text()))?;
        let in_query = |name: &str| {
            let mut pairs =
                url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        let value = |name: &str, value: &str| match (name, value) {
            ("user_id", ID_IN_QUERY) => in_query(name).unwrap_or_default(),
            _ => value.to_owned(),
        };
        Ok(Self(params.iter().map(|(name, given)| (name.to_owned(), value(name, given))).collect()))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        form("query", parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Form<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        form("form", &bytes(request).await?).map(Self)
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let json = text::decode(&bytes(request).await?)
            .map_err(|error| Error::invalid(format!("the body: {error}")))?;
        let mut reader =
            serde_json::Deserializer::from_str(if json.trim().is_empty() { "{}" } else { &json });
        let value = serde_path_to_error::deserialize(&mut reader)
            .map_err(|error| malformed("body", &error))?;
        reader.end().map_err(|error| malformed("body", &error))?;
        Ok(Self(value))
    }
}

/// Stands in the path for a user id that a path cannot hold, such as one with a slash. The id is
/// then the query's `user_id`.
const ID_IN_QUERY: &str = "-";

fn delivery(parts: &Parts) -> Result<&Arc<Delivery>> {
    parts
        .extensions
        .get()
        .ok_or_else(|| Error::unavailable("the request did not come through the gateway"))
}

async fn bytes(request: Request) -> Result<axum::body::Bytes> {
    axum::body::to_bytes(request.into_body(), limits::BODY_BYTES)
        .await
        .map_err(|error| malformed("body", &error))
}

fn form<T: DeserializeOwned>(what: &str, encoded: &[u8]) -> Result<T> {
    serde_path_to_error::deserialize(serde_html_form::Deserializer::from_bytes(encoded))
        .map_err(|error| malformed(what, &error))
}

fn malformed(what: &str, error: &dyn std::fmt::Display) -> Error {
    let mut cause = error.to_string();
    // A secret sent in the wrong place would be quoted here, and from here logged.
    if let Some((before, after)) = cause
        .split_once("string \"")
        .zip(cause.rsplit_once('"'))
        .map(|((before, _), (_, after))| (before, after))
    {
        cause = format!("{before}string{after}");
    }
    let cause: String = text::with_suggestion(&cause.chars().take(500).collect::<String>());
    Error::invalid(format!("the {what} is not valid: {cause}"))
}
