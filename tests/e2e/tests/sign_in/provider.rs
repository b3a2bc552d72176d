//! A strict OpenID provider that misbehaves when told to. Its refresh tokens work once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use base64::Engine;
use postern_e2e::{Proxy, TestClock};
use postern_shared::clock::Clock;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use url::{Url, form_urlencoded};

use crate::key::{Key, patched, s256};

/// Everything secret that the provider hands out starts so, for finding it in logs and the table.
pub const SECRET: &str = "idp-secret";
pub const CLIENT_SECRET: &str = "idp-secret +/:%&=";

pub struct Provider {
    pub url: String,
    pub proxy: Proxy,
    state: Arc<Mutex<State>>,
    _tasks: JoinSet<()>,
}

/// The fields named for a message are changes to it, as [`patched`] takes them.
pub struct State {
    pub issuer: String,
    pub client_id: String,
    pub key: Key,
    pub published: Vec<Value>,
    pub key_delay: Duration,
    pub discovery: Value,
    pub redirect: Value,
    pub token_response: Value,
    pub id_token: Value,
    pub userinfo: Value,
    /// What userinfo answers with in place of the claims.
    pub userinfo_status: Option<u16>,
    /// Every ID token that the token endpoint has given out.
    pub id_tokens: Vec<String>,
    /// The token endpoint's status and error.
    pub refusal: Option<(u16, &'static str)>,
    /// The last requests to the authorization and token endpoints.
    pub authorization: Value,
    pub token_request: Value,
    /// Claims by account. Without one, its refresh tokens fail.
    pub accounts: HashMap<String, Value>,
    pub at_keyboard: String,
    /// The account and the authorization request behind each code and token.
    grants: HashMap<String, (String, Value)>,
    issued: usize,
    url: String,
    clock: Arc<TestClock>,
}

impl Provider {
    pub async fn start(clock: Arc<TestClock>) -> Self {
        let (key, mut tasks) = (Key::new("ES256", "first"), JoinSet::new());
        let state = Arc::new(Mutex::new(State {
            issuer: String::new(),
            client_id: "gateway".into(),
            published: vec![key.jwk.clone()],
            key,
            key_delay: Duration::ZERO,
            discovery: Value::Null,
            redirect: Value::Null,
            token_response: Value::Null,
            id_token: Value::Null,
            userinfo: Value::Null,
            userinfo_status: None,
            id_tokens: Vec::new(),
            refusal: None,
            authorization: Value::Null,
            token_request: Value::Null,
            accounts: HashMap::new(),
            at_keyboard: String::new(),
            grants: HashMap::new(),
            issued: 0,
            url: String::new(),
            clock,
        }));
        let shared = state.clone();
        let handler = async move |uri: Uri, headers: HeaderMap, body: String| {
            if uri.path() == "/keys" {
                let delay = shared.lock().unwrap().key_delay;
                tokio::time::sleep(delay).await;
            }
            shared.lock().unwrap().answer(&uri, &headers, &body)
        };
        let direct = postern_e2e::serve(axum::Router::new().fallback(handler), &mut tasks).await;
        let proxy = Proxy::start(&direct, &mut tasks).await;
        let provider = Self { url: proxy.url.clone(), proxy, state, _tasks: tasks };
        provider.state().url.clone_from(&provider.url);
        provider.state().issuer.clone_from(&provider.url);
        provider
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Creates or changes the account, and has it sign in next.
    pub fn account(&self, name: &str, changes: Value) {
        let mut state = self.state();
        state.accounts.insert(name.into(), patched(&person(name), &changes));
        state.at_keyboard = name.into();
    }

    pub fn jwt(&self, name: &str, changes: Value) -> String {
        self.state().sign(&person(name), &changes)
    }

    /// How often `path` was called since any count was last taken.
    pub fn calls(&self, path: &str) -> usize {
        self.proxy.take_calls().iter().filter(|call| call.operation == path).count()
    }
}

impl State {
    /// Signs with `key` from now on, and publishes it.
    pub fn rotate(&mut self, key: Key) {
        self.published.push(key.jwk.clone());
        self.key = key;
    }

    /// Honours a refresh token that it did not issue itself.
    pub fn honour(&mut self, refresh_token: &str, account: &str) {
        self.grants.insert(refresh_token.into(), (account.into(), Value::Null));
    }

    pub fn sign(&self, claims: &Value, changes: &Value) -> String {
        let now = self.clock.now().unix();
        let base =
            json!({"iss": self.issuer, "aud": self.client_id, "iat": now, "exp": now + 3600});
        self.key.sign(&patched(&patched(&base, claims), changes))
    }

    fn answer(&mut self, uri: &Uri, headers: &HeaderMap, body: &str) -> Response {
        let authorization = headers.get("authorization").map_or("", |text| text.to_str().unwrap());
        match uri.path() {
            "/.well-known/openid-configuration" => {
                let url = |path| format!("{}{path}", self.url);
                let document = json!({
                    "issuer": self.issuer,
                    "authorization_endpoint": url("/authorize"),
                    "token_endpoint": url("/token"),
                    "userinfo_endpoint": url("/userinfo"),
                    "jwks_uri": url("/keys"),
                    "scopes_supported": ["openid", "offline_access"],
                    "authorization_response_iss_parameter_supported": true,
                });
                Json(patched(&document, &self.discovery)).into_response()
            }
            "/keys" => Json(json!({"keys": self.published})).into_response(),
            "/authorize" => self.authorize(fields(uri.query().unwrap())),
            "/token" => match self.token(authorization, fields(body)) {
                Ok(tokens) => Json(tokens).into_response(),
                Err((status, error)) => {
                    let status = StatusCode::from_u16(status).unwrap();
                    (status, Json(json!({"error": error}))).into_response()
                }
            },
            "/userinfo" if let Some(status) = self.userinfo_status => {
                StatusCode::from_u16(status).unwrap().into_response()
            }
            "/userinfo" => match self.grants.get(authorization.trim_start_matches("Bearer ")) {
                Some((account, _)) => {
                    Json(patched(&self.accounts[account], &self.userinfo)).into_response()
                }
                None => StatusCode::UNAUTHORIZED.into_response(),
            },
            "/logout" => "signed out at the provider".into_response(),
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    }

    fn authorize(&mut self, asked: Value) -> Response {
        assert_eq!(asked["client_id"], self.client_id);
        assert_eq!(asked["response_type"], "code");
        assert_eq!(asked["code_challenge_method"], "S256");
        let code = self.issue("code", &(self.at_keyboard.clone(), asked.clone()));
        let answer = json!({"code": code, "state": asked["state"], "iss": self.issuer});
        let mut url = Url::parse(asked["redirect_uri"].as_str().unwrap()).unwrap();
        for (name, value) in patched(&answer, &self.redirect).as_object().unwrap() {
            url.query_pairs_mut().append_pair(name, value.as_str().unwrap());
        }
        self.authorization = asked;
        Redirect::to(url.as_str()).into_response()
    }

    fn token(&mut self, authorization: &str, form: Value) -> Result<Value, (u16, &'static str)> {
        self.token_request = form.clone();
        self.refusal.map_or(Ok(()), Err)?;
        let client = match authorization.strip_prefix("Basic ") {
            Some(basic) => {
                let basic = base64::engine::general_purpose::STANDARD.decode(basic).unwrap();
                let (id, secret) = str::from_utf8(&basic).unwrap().split_once(':').unwrap();
                fields(&format!("client_id={id}&client_secret={secret}"))
            }
            None => form.clone(),
        };
        if client["client_id"] != self.client_id || client["client_secret"] != CLIENT_SECRET {
            return Err((401, "invalid_client"));
        }
        let (invalid, is_code) =
            ((400, "invalid_grant"), form["grant_type"] == "authorization_code");
        let spent = form[if is_code { "code" } else { "refresh_token" }].as_str().unwrap();
        let grant = self.grants.remove(spent).ok_or(invalid)?;
        let (mut claims, asked) = (self.accounts.get(&grant.0).ok_or(invalid)?.clone(), &grant.1);
        if is_code {
            if asked["code_challenge"] != s256(form["code_verifier"].as_str().unwrap())
                || asked["redirect_uri"] != form["redirect_uri"]
            {
                return Err(invalid);
            }
            claims["nonce"] = asked["nonce"].clone();
        }
        let tokens = json!({
            "token_type": "Bearer",
            "id_token": self.sign(&claims, &self.id_token),
            "access_token": self.issue("access", &grant),
            "refresh_token": self.issue("refresh", &grant),
        });
        let tokens = patched(&tokens, &self.token_response);
        self.id_tokens.extend(tokens["id_token"].as_str().map(String::from));
        // A provider that sends no new refresh token leaves the old one good.
        if !is_code && tokens["refresh_token"].is_null() {
            self.grants.insert(spent.into(), grant);
        }
        Ok(tokens)
    }

    fn issue(&mut self, kind: &str, grant: &(String, Value)) -> String {
        self.issued += 1;
        let token = format!("{SECRET}-{kind}-{}", self.issued);
        self.grants.insert(token.clone(), grant.clone());
        token
    }
}

/// A query or a form, as a JSON object.
pub fn fields(encoded: &str) -> Value {
    form_urlencoded::parse(encoded.as_bytes()).collect()
}

fn person(name: &str) -> Value {
    json!({"sub": format!("id-of-{name}"), "preferred_username": name, "groups": []})
}
