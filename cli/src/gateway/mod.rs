//! HTTP to one gateway.
//!
//! A request can be addressed only below an [`Address`], which is https or loopback, and no
//! redirect is followed. So a credential cannot travel in the clear or to another host.

mod address;
mod reply;
mod transport;

use std::cell::RefCell;
use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

pub use address::{Address, segment};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
pub use reply::{MAX_BODY_BYTES, Reply};
use reqwest::Method;
use reqwest::blocking::RequestBuilder;
use rustls::pki_types::CertificateDer;
use serde_json::Value;
pub use transport::{TIMEOUT, USER_AGENT, http_client};

use crate::error::{Error, Kind};
use crate::terminal;

/// A connection to a gateway, without a credential.
pub struct Gateway {
    pub address: Address,
    pub private_roots: Vec<CertificateDer<'static>>,
    http: reqwest::blocking::Client,
    shown_warnings: RefCell<HashSet<String>>,
}

impl Gateway {
    pub fn new(address: Address, ca_file: Option<&Path>) -> Result<Self, Error> {
        let private_roots = ca_file.map(transport::read_roots).transpose()?.unwrap_or_default();
        let http = http_client(address.url(), &private_roots)?;
        Ok(Self { address, private_roots, http, shown_warnings: RefCell::default() })
    }

    /// `path` starts with a slash, and each variable part of it has been through [`segment`].
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.address))
    }

    /// Reads a public route.
    pub fn get(&self, path: &str) -> Result<Value, Error> {
        self.send(Repeat::Safe, || self.request(Method::GET, path))?.json()
    }

    /// The sign-in endpoints, whose presence also shows that the address is a gateway's.
    pub fn login_endpoints(&self) -> Result<Value, Error> {
        let reply = self.send(Repeat::Safe, || self.request(Method::GET, "/api/auth/login"))?;
        let endpoints = reply.any_json();
        match reply.status {
            200 if endpoints.get("token_endpoint").is_some() => Ok(endpoints),
            300..400 | 429 | 500.. => Err(reply.refusal()),
            status => Err(Kind::BadInput
                .error(format!(
                    "{} does not answer like a Postern gateway (HTTP {status}).",
                    self.address
                ))
                .hint("Check the URL. It ends with the stage, such as /prod, if there is one.")),
        }
    }

    /// Sends a request, and again after a passing failure where that can do no harm.
    pub fn send(&self, repeat: Repeat, build: impl Fn() -> RequestBuilder) -> Result<Reply, Error> {
        let mut pauses = [1, 2].into_iter();
        loop {
            let outcome = Reply::fetch(build());
            let again = match &outcome {
                Ok(reply) if reply.status == 429 => true,
                Ok(reply) => repeat == Repeat::Safe && matches!(reply.status, 502..=504),
                Err(error) => repeat == Repeat::Safe && error.kind == Kind::Unavailable,
            };
            let Some(pause) = pauses.next().filter(|_| again) else {
                return outcome.inspect(|reply| self.show_warning(reply));
            };
            let asked = outcome.ok().and_then(|reply| reply.header("retry-after")?.parse().ok());
            std::thread::sleep(Duration::from_secs(asked.unwrap_or(pause).min(10)));
        }
    }

    fn show_warning(&self, reply: &Reply) {
        let encoded = reply.header("x-osmo-warning");
        if let Some(bytes) = encoded.and_then(|encoded| STANDARD.decode(encoded).ok()) {
            let warning = String::from_utf8_lossy(&bytes).trim().to_owned();
            if self.shown_warnings.borrow_mut().insert(warning.clone()) {
                terminal::warn(warning.trim_start_matches("WARNING: "));
            }
        }
    }
}

/// Whether a request may be sent again when it is not known to have failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    Safe,
    Unsafe,
}
