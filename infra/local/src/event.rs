//! The events that a REST API builds from a request.

use std::collections::BTreeMap;

use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

pub(crate) struct Request<'a> {
    pub(crate) id: String,
    pub(crate) method: &'a str,
    pub(crate) stage: &'a str,
    /// With the stage, and without.
    pub(crate) full_path: &'a str,
    pub(crate) path: &'a str,
    pub(crate) resource: &'a str,
    pub(crate) proxy: Option<&'a str>,
    pub(crate) query: String,
    pub(crate) headers: HeaderMap,
    pub(crate) source_ip: String,
    pub(crate) stage_variables: &'a BTreeMap<&'static str, String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Event<'a> {
    #[serde(flatten)]
    particular: Value,
    resource: &'a str,
    path: &'a str,
    http_method: &'a str,
    #[serde(serialize_with = "last_values")]
    headers: &'a Grouped,
    #[serde(serialize_with = "all_values")]
    multi_value_headers: &'a Grouped,
    #[serde(serialize_with = "last_values")]
    query_string_parameters: &'a Grouped,
    #[serde(serialize_with = "all_values")]
    multi_value_query_string_parameters: &'a Grouped,
    path_parameters: Option<Value>,
    stage_variables: &'a BTreeMap<&'static str, String>,
    request_context: Value,
}

/// Values by name, in the order in which the names first came.
struct Grouped(Vec<(String, Vec<String>)>);

impl Request<'_> {
    pub(crate) fn method_arn(&self) -> String {
        format!(
            "arn:aws:execute-api:us-east-1:000000000000:local/{}/{}{}",
            self.stage, self.method, self.path
        )
    }

    pub(crate) fn for_authorizer(&self) -> String {
        self.event(json!({"type": "REQUEST", "methodArn": self.method_arn()}), &Value::Null)
    }

    /// Every media type counts as binary, so a body always comes in base64.
    pub(crate) fn for_function(&self, body: &[u8], authorizer: &Value) -> String {
        let body = (!body.is_empty()).then(|| STANDARD.encode(body));
        self.event(json!({"isBase64Encoded": body.is_some(), "body": body}), authorizer)
    }

    fn event(&self, particular: Value, authorizer: &Value) -> String {
        let headers = self.headers.iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        let (headers, query) = (
            Grouped::new(headers),
            Grouped::new(url::form_urlencoded::parse(self.query.as_bytes()).into_owned()),
        );
        let event = Event {
            particular,
            resource: self.resource,
            path: self.path,
            http_method: self.method,
            headers: &headers,
            multi_value_headers: &headers,
            query_string_parameters: &query,
            multi_value_query_string_parameters: &query,
            path_parameters: self.proxy.map(|proxy| json!({"proxy": proxy})),
            stage_variables: self.stage_variables,
            request_context: json!({
                "accountId": "000000000000",
                "apiId": "local",
                "requestId": self.id,
                "stage": self.stage,
                "path": self.full_path,
                "resourcePath": self.resource,
                "httpMethod": self.method,
                "identity": {"sourceIp": self.source_ip},
                "authorizer": authorizer,
            }),
        };
        serde_json::to_string(&event).unwrap_or_default()
    }
}

impl Grouped {
    fn new(pairs: impl Iterator<Item = (String, String)>) -> Self {
        let mut groups: Vec<(String, Vec<String>)> = Vec::new();
        for (name, value) in pairs {
            match groups.iter_mut().find(|(own, _)| *own == name) {
                Some((_, values)) => values.push(value),
                None => groups.push((name, vec![value])),
            }
        }
        Self(groups)
    }
}

fn last_values<S: Serializer>(grouped: &Grouped, serializer: S) -> Result<S::Ok, S::Error> {
    match grouped.0.is_empty() {
        true => serializer.serialize_none(),
        false => {
            serializer.collect_map(grouped.0.iter().map(|(name, values)| (name, values.last())))
        }
    }
}

fn all_values<S: Serializer>(grouped: &Grouped, serializer: S) -> Result<S::Ok, S::Error> {
    match grouped.0.is_empty() {
        true => serializer.serialize_none(),
        false => serializer.collect_map(grouped.0.iter().map(|(name, values)| (name, values))),
    }
}
