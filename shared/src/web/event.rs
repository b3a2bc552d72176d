//! API Gateway's events: authorizer events of REST, HTTP and WebSocket APIs, and REST proxy events.
//!
//! One lenient type reads them all, so that a null or an odd header gets a decision, not a failure.

use std::fmt;
use std::marker::PhantomData;

use percent_encoding::percent_decode_str;
use postern_policy::urls::encode_component;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::Headers;
use crate::config::PublicUrl;
use crate::{Error, Result};

/// It has no `Debug`, so it cannot be logged.
pub struct Event {
    /// Present in an authorizer's event only.
    pub arn: Option<String>,
    pub method: String,
    /// Not decoded, and without the stage or a custom domain's base path.
    pub path: String,
    pub query: String,
    pub headers: Headers,
    pub request_id: String,
    pub is_websocket: bool,
    /// The prefix of the identity headers that this API overwrites, if it is one of ours.
    pub mapped_prefix: Option<String>,
    pub(super) source_ip: String,
    pub(super) caller: Option<String>,
    pub(super) body: String,
    pub(super) is_base64: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Raw {
    version: Option<String>,
    method_arn: Option<String>,
    route_arn: Option<String>,
    http_method: Option<String>,
    resource: Option<String>,
    path: Option<String>,
    raw_path: Option<String>,
    path_parameters: Option<Pairs<Option<String>>>,
    headers: Option<Pairs<Option<String>>>,
    multi_value_headers: Option<Pairs<Option<Vec<String>>>>,
    cookies: Option<Vec<String>>,
    raw_query_string: Option<String>,
    query_string_parameters: Option<Pairs<Option<String>>>,
    multi_value_query_string_parameters: Option<Pairs<Option<Vec<String>>>>,
    stage_variables: Option<StageVariables>,
    request_context: Option<Context>,
    body: Option<String>,
    is_base64_encoded: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Context {
    request_id: Option<String>,
    path: Option<String>,
    stage: Option<String>,
    http: Option<Peer>,
    identity: Option<Peer>,
    authorizer: Option<Value>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Peer {
    method: Option<String>,
    source_ip: Option<String>,
}

#[derive(Deserialize)]
struct StageVariables {
    postern_header_prefix: Option<String>,
}

/// A JSON object in its own order.
struct Pairs<V>(Vec<(String, V)>);

impl Event {
    pub fn parse(json: &str, public_url: &PublicUrl) -> Result<Self> {
        // The parser's message could quote a credential.
        let unreadable = |at: usize| {
            Error::unavailable(format!("the event is not one of API Gateway's (column {at})"))
        };
        let mut raw: Raw =
            serde_json::from_str(json).map_err(|error| unreadable(error.column()))?;
        let context = raw.request_context.take().unwrap_or_default();
        let arn = raw.method_arn.take().or(raw.route_arn.take());
        let is_websocket = raw.path.is_none()
            && raw.raw_path.is_none()
            && arn.as_ref().is_some_and(|arn| arn.ends_with("/$connect"));
        let (method, path) = if is_websocket {
            ("GET".to_owned(), "/$connect".to_owned())
        } else {
            let method = raw.http_method.take().or_else(|| context.http.as_ref()?.method.clone());
            method
                .zip(raw.routed_path(arn.as_deref(), &context, public_url))
                .ok_or_else(|| unreadable(0))?
        };
        let mut headers = merge(raw.multi_value_headers, raw.headers);
        if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("cookie")) {
            headers.extend(
                raw.cookies.into_iter().flatten().map(|cookie| ("cookie".to_owned(), cookie)),
            );
        }
        let query = raw.raw_query_string.unwrap_or_else(|| {
            let pairs = merge(raw.multi_value_query_string_parameters, raw.query_string_parameters);
            let encoded = pairs.iter().map(|(key, value)| {
                format!("{}={}", encode_component(key), encode_component(value))
            });
            encoded.collect::<Vec<_>>().join("&")
        });
        Ok(Self {
            arn,
            method,
            path,
            query,
            headers: Headers(headers),
            request_id: context.request_id.unwrap_or_default(),
            is_websocket,
            mapped_prefix: raw
                .stage_variables
                .and_then(|variables| variables.postern_header_prefix),
            source_ip: context
                .identity
                .or(context.http)
                .and_then(|peer| peer.source_ip)
                .unwrap_or_default(),
            caller: context
                .authorizer
                .and_then(|context| Some(context.get("caller")?.as_str()?.to_owned())),
            body: raw.body.unwrap_or_default(),
            is_base64: raw.is_base64_encoded.unwrap_or(false),
        })
    }
}

impl Raw {
    /// The path that the gateway routed on. An HTTP API puts its stage before it, and a custom
    /// domain its base path; judging the longer path would judge the wrong route.
    fn routed_path(
        &mut self,
        arn: Option<&str>,
        context: &Context,
        public_url: &PublicUrl,
    ) -> Option<String> {
        let path = self.raw_path.take().or(self.path.take())?;
        let is_behind_stage =
            self.version.is_none() && context.path.as_ref().is_none_or(|full| *full != path);
        if is_behind_stage {
            return Some(path);
        }
        let routed = match arn {
            Some(arn) => arn.splitn(4, '/').nth(3).unwrap_or_default().to_owned(),
            None => {
                let proxy = self
                    .path_parameters
                    .take()
                    .and_then(|pairs| pairs.0.into_iter().find_map(|(_, value)| value));
                self.resource
                    .as_deref()
                    .unwrap_or(&path)
                    .replace("{proxy+}", &proxy.unwrap_or_default())
            }
        };
        let plain = |text: &str| {
            percent_decode_str(text.trim_matches('/')).decode_utf8_lossy().into_owned()
        };
        let routed = plain(&routed);
        if routed.is_empty() {
            let stage = context.stage.as_deref().unwrap_or_default();
            let is_root =
                [stage, public_url.base_path()].iter().any(|prefix| plain(prefix) == plain(&path));
            return Some(if is_root && !path.contains("//") { "/".to_owned() } else { path });
        }
        // A base path has a few segments at most, which bounds the work for a long path.
        let tails = path.match_indices('/').take(16).filter_map(|(start, _)| path.get(start..));
        // The gateway may spell the later segments its own way, so only their number must agree.
        let shape =
            |path: &str| (path.split('/').next().map(str::to_owned), path.split('/').count());
        Some(
            tails
                .into_iter()
                .find(|tail| shape(&plain(tail)) == shape(&routed))
                .unwrap_or(&path)
                .to_owned(),
        )
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Pairs<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder<V>(PhantomData<V>);

        impl<'de, V: Deserialize<'de>> Visitor<'de> for InOrder<V> {
            type Value = Pairs<V>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Pairs<V>, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Pairs)
            }
        }

        deserializer.deserialize_map(InOrder(PhantomData))
    }
}

/// Every value of the multi-value map, and the single values that it lacks.
fn merge(
    multi: Option<Pairs<Option<Vec<String>>>>,
    single: Option<Pairs<Option<String>>>,
) -> Vec<(String, String)> {
    let mut pairs = Vec::new();
    for (name, values) in multi.into_iter().flat_map(|pairs| pairs.0) {
        pairs.extend(values.into_iter().flatten().map(|value| (name.clone(), value)));
    }
    let known: std::collections::BTreeSet<&String> = pairs.iter().map(|(name, _)| name).collect();
    let singles =
        single.into_iter().flat_map(|pairs| pairs.0).filter(|(name, _)| !known.contains(name));
    let singles: Vec<_> = singles.map(|(name, value)| (name, value.unwrap_or_default())).collect();
    pairs.extend(singles);
    pairs
}
