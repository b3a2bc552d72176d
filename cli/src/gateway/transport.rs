//! The HTTP client and its TLS roots. It follows no redirect.

use std::path::Path;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use url::Url;

use super::address::is_loopback;
use crate::error::{Error, Kind};
use crate::files::Input;

pub const USER_AGENT: &str = concat!("postern/", env!("CARGO_PKG_VERSION"));
/// Just over API Gateway's own limit, so that its answer arrives first.
pub const TIMEOUT: Duration = Duration::from_secs(35);

/// A client for requests to the origin of `url`.
pub fn http_client(
    url: &Url,
    private_roots: &[CertificateDer<'static>],
) -> Result<reqwest::blocking::Client, Error> {
    let mut builder = reqwest::blocking::Client::builder()
        .user_agent(USER_AGENT)
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10))
        .timeout(TIMEOUT);
    if is_loopback(url) {
        // A proxy would carry plain http, credential and all, off this machine.
        builder = builder.no_proxy();
    }
    let roots = private_roots.iter().filter_map(|root| reqwest::Certificate::from_der(root).ok());
    builder = match url.scheme() {
        "https" => builder.tls_certs_merge(roots),
        // Plain http must work on a machine that has no system roots to load.
        _ => builder.tls_certs_only([]),
    };
    builder
        .build()
        .map_err(|error| Kind::Failed.error(format!("Cannot set up TLS: {}", root_cause(&error))))
}

pub(super) fn read_roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let input = Input::read(path, 8)?;
    let roots =
        CertificateDer::pem_slice_iter(input.text.as_bytes()).collect::<Result<Vec<_>, _>>();
    roots.ok().filter(|roots| !roots.is_empty()).ok_or_else(|| {
        input.error("no PEM certificate (-----BEGIN CERTIFICATE-----) could be read")
    })
}

pub(super) fn unreachable(error: reqwest::Error) -> Error {
    let origin = error.url().map(|url| url.origin().ascii_serialization()).unwrap_or_default();
    let cause = root_cause(&error);
    let message = format!("No answer from {origin}: {cause}");
    if cause.contains("certificate") {
        Kind::Failed.error(message).hint("If it has a private CA, give that with --ca-file.")
    } else if cause.contains("corrupt message") {
        Kind::Failed
            .error(message)
            .hint("It does not speak TLS. A local stack's URL starts with http://.")
    } else if error.is_builder() {
        Kind::BadInput.error(format!("The request cannot be sent: {cause}"))
    } else {
        Kind::Unavailable.error(message)
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
