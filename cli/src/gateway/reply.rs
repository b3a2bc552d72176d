//! A gateway's answer, and its reason for a refusal.

use std::io::Read;

use reqwest::blocking::RequestBuilder;
use reqwest::header::HeaderMap;
use serde_json::Value;

use super::transport::unreachable;
use crate::answer::Answer;
use crate::error::{Error, Kind};
use crate::terminal;

pub const MAX_BODY_BYTES: u64 = 16 << 20;

/// A complete response.
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn fetch(request: RequestBuilder) -> Result<Self, Error> {
        let response = request.send().map_err(unreachable)?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let mut body = Vec::new();
        let mut source = response.take(MAX_BODY_BYTES);
        source
            .read_to_end(&mut body)
            .map_err(|error| Kind::Unavailable.error(format!("The answer broke off: {error}")))?;
        if source.limit() == 0 {
            return Err(Kind::Failed.error("The answer is over the limit of 16 MB."));
        }
        Ok(Self { status, headers, body })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body whatever the status; null if it is not JSON.
    pub fn any_json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// The body of a success, or else the gateway's reason.
    pub fn json(&self) -> Result<Value, Error> {
        if self.status != 200 {
            return Err(self.refusal());
        }
        serde_json::from_slice(&self.body)
            .map_err(|_| Kind::Failed.error("The answer is not JSON. Is this a Postern gateway?"))
    }

    pub fn refusal(&self) -> Error {
        let body = self.any_json();
        let reasons = ["message", "error_description", "error"].map(|key| body.text(key));
        let reason = reasons.into_iter().find(|reason| !reason.is_empty());
        let message = match (self.header("location"), reason) {
            (Some(target), _) if (300..400).contains(&self.status) => {
                format!("The URL redirects to {target}, and redirects are not followed.")
            }
            (_, Some(reason)) => reason,
            (_, None) => format!("The answer was HTTP {}, with no reason given.", self.status),
        };
        Kind::of_status(self.status).error(terminal::clean(&message))
    }
}
