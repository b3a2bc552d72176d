//! What a request brings, other than its path.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use postern_shared::authn::{Credential, Opaque, OpaqueKind};
use postern_shared::claims::Claims;
use postern_shared::config::PublicUrl;
use postern_shared::crypto;
use postern_shared::jws::Unverified;
use postern_shared::web::{Cookies, Event, proxy_event, return_path};
use serde_json::{Value, json};
use url::Url;

use crate::APP;

static URL: LazyLock<PublicUrl> =
    LazyLock::new(|| PublicUrl::parse("https://gw.example/prod").unwrap());

/// Two lines are a JWT's header and claims, since a fuzzer cannot see through base64.
pub(crate) fn credential(input: &str) -> bool {
    let Some((header, claims)) = input.split_once('\n') else {
        let secret = Credential::basic_secret(&format!("Basic {}", STANDARD.encode(input)));
        assert_eq!(secret.is_none(), input.is_empty());
        assert!(secret.is_none_or(|secret| input.contains(&secret)));
        Credential::basic_secret(input).inspect(|secret| _ = is_credential(secret));
        Credential::words(input).for_each(|word| _ = Unverified::parse(word));
        return is_credential(input);
    };
    if let Ok(claims) = serde_json::from_str::<Claims>(claims) {
        claims.list("realm.roles");
        claims.time("exp").ok();
    }
    is_credential(&format!("{}.{}.AAAA", crypto::encode(header), crypto::encode(claims)))
}

fn is_credential(input: &str) -> bool {
    match Credential::from_text(Credential::bearer_token(input).unwrap_or(input)) {
        Ok(Credential::AccessToken(text)) => is_opaque(OpaqueKind::AccessToken, text),
        Ok(Credential::Jwt(text)) => {
            Unverified::parse(text).inspect(|_| assert!(text.is_ascii())).is_ok()
        }
        _ => false,
    }
}

/// It has one spelling, or a revoked one could pass a cache under another.
fn is_opaque(kind: OpaqueKind, text: &str) -> bool {
    Opaque::parse(kind, text).inspect(|opaque| assert_eq!(opaque.reveal(), text)).is_ok()
}

pub(crate) fn cookie(input: &str) -> bool {
    let event = json!({"httpMethod": "GET", "path": "/", "headers": {"Cookie": input}});
    let headers = Event::parse(&event.to_string(), &URL).unwrap().headers;
    let cookies = Cookies::new(&URL);
    let site = APP.apps.at("wiki.example.com").unwrap();
    let mut has_session = false;
    for (kind, host) in
        [(OpaqueKind::Cookie, &cookies), (OpaqueKind::AppCookie, &Cookies::of_app(site))]
    {
        for value in host.sessions(&headers) {
            has_session = true;
            is_opaque(kind, value);
        }
    }
    assert!(cookies.is_set_by(input) || !input.starts_with("__Host-postern_"));
    match cookies.without_ours(&headers) {
        Some(rest) => {
            assert!(rest.split(';').all(|pair| !pair.trim_ascii().starts_with("__Host-postern_")));
        }
        None => assert!(!has_session),
    }
    // These repeat what the client sent.
    for set_cookie in
        cookies.sign_out(&headers).into_iter().chain([cookies.browser_secret(&headers).unwrap().1])
    {
        assert!(set_cookie.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
        assert_eq!(set_cookie.matches(';').count(), 5);
    }
    has_session
}

pub(crate) fn return_address(input: &str) -> bool {
    if return_path::is_usable(input) {
        let at_app =
            APP.apps.at("wiki.example.com").unwrap().url.join(&return_path::spelled(input));
        assert_eq!(Url::parse(&at_app).unwrap().host_str(), Some("wiki.example.com"));
        assert!(at_app.bytes().all(|byte| byte.is_ascii_graphic()));
    }
    let Ok(address) = URL.return_address(input) else { return false };
    let url = Url::parse(&address).unwrap();
    assert_eq!(url.origin().ascii_serialization(), "https://gw.example");
    assert_eq!(url.path().split('/').nth(1), Some("prod"));
    assert!(address.bytes().all(|byte| byte.is_ascii_graphic()));
    true
}

/// The judged path is never invented: it is the end of the one that came.
pub(crate) fn event(input: &str) -> bool {
    let Ok(event) = Event::parse(input, &URL) else { return false };
    let Ok(sent @ Value::Object(_)) = serde_json::from_str(input) else { return true };
    // An HTTP API's is encoded again, and marked if it was cut.
    let plain = |path: &str| Vec::from_iter(percent_decode_str(path));
    let judged = [&event.path, event.path.strip_suffix("%3F").unwrap_or(&event.path)].map(plain);
    let is_its_end = |given: &str| {
        let ends = |given: Vec<u8>| judged.iter().any(|judged| given.ends_with(judged));
        let is_encoded_again =
            sent["version"].is_string() && (ends(plain(given)) || ends(given.into()));
        given.ends_with(&event.path) || is_encoded_again
    };
    let mut given = ["rawPath", "path"].into_iter().filter_map(|key| sent[key].as_str());
    assert!(event.is_websocket || event.path == "/" || given.any(is_its_end));
    true
}

/// So is the path that a function is routed by, but for a last slash.
pub(crate) fn function_event(input: &str) -> bool {
    let Ok(sent @ Value::Object(_)) = serde_json::from_str(input) else { return false };
    let Ok(request) = proxy_event::read(sent.clone(), &URL) else { return false };
    let (given, routed) = (sent["path"].as_str().unwrap(), request.uri().path());
    assert!(routed == "/" || given.strip_suffix('/').unwrap_or(given).ends_with(routed));
    true
}
