//! Sign-in and refresh, against a server stricter than the gateway: a refresh token works once,
//! with no grace. `tests/interop` covers the same flows with a real provider.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::support::{Machine, Outcome, Request, Response, Server, assert_has};

#[derive(Default)]
struct Session {
    generation: u32,
    challenge: String,
    polls: u32,
    jwt_refused: bool,
    ended: bool,
    outage: bool,
}

impl Session {
    fn answer(&mut self, request: &Request) -> Response {
        let origin = request.origin();
        let refuse = |error: &str| Response::json(400, json!({"error": error}));
        let holds_refresh =
            |name| request.parameter(name) == format!("refresh-{}", self.generation);
        let holds_jwt =
            request.header("authorization") == format!("Bearer jwt-{}", self.generation);
        match (request.path.as_str(), request.parameter("grant_type").as_str()) {
            ("/api/auth/login", _) => {
                Response::json(200, json!({"token_endpoint": format!("{origin}/oauth2/token")}))
            }
            ("/api/auth/whoami", _) if holds_jwt && !self.jwt_refused => {
                Response::json(200, json!({"user": "ann"}))
            }
            ("/api/auth/whoami", _) => Response::json(401, json!({"message": "Unknown key."})),
            _ if request.parameter("client_id") != "osmo" => refuse("invalid_client"),
            _ if self.outage => Response::json(503, json!({"error": "temporarily_unavailable"}))
                .header("Retry-After", "0"),
            ("/oauth2/device", _) => Response::json(
                200,
                json!({
                    "device_code": "d", "user_code": "BCDF-GHJK", "expires_in": 60, "interval": 1,
                    "verification_uri": format!("{origin}/oauth2/approve"),
                }),
            ),
            ("/oauth2/authorize", _) => {
                self.challenge = request.parameter("code_challenge");
                let (uri, state) = (request.parameter("redirect_uri"), request.parameter("state"));
                Response::json(302, json!(null))
                    .header("Location", &format!("{uri}?code=c&state={state}&iss={origin}"))
            }
            ("/oauth2/revoke", _) => {
                self.ended |= holds_refresh("token");
                Response::json(200, json!({}))
            }
            (_, "authorization_code") => {
                let hash = digest(&SHA256, request.parameter("code_verifier").as_bytes());
                if URL_SAFE_NO_PAD.encode(hash) == self.challenge {
                    self.issue()
                } else {
                    refuse("invalid_grant")
                }
            }
            (_, "refresh_token") => {
                self.ended |= !holds_refresh("refresh_token");
                if self.ended { refuse("invalid_grant") } else { self.issue() }
            }
            _ => {
                self.polls += 1;
                match self.polls {
                    1 => refuse("authorization_pending"),
                    _ if self.ended => refuse("access_denied"),
                    _ => self.issue(),
                }
            }
        }
    }

    fn issue(&mut self) -> Response {
        self.generation += 1;
        self.jwt_refused = false;
        let (jwt, refresh) =
            (format!("jwt-{}", self.generation), format!("refresh-{}", self.generation));
        Response::json(
            200,
            json!({"access_token": jwt, "refresh_token": refresh, "expires_in": 300}),
        )
    }
}

fn start() -> (Server, Arc<Mutex<Session>>) {
    let session = Arc::new(Mutex::new(Session::default()));
    let shared = Arc::clone(&session);
    (Server::start(move |request| shared.lock().unwrap().answer(request)), session)
}

/// Signs in with PKCE, playing the browser.
fn sign_in(server: &Server) -> Machine {
    let machine = Machine::new();
    let mut child = machine
        .command(&format!("login {} --method pkce --no-browser", server.url))
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let link = lines.find(|line| line.contains("/oauth2/authorize")).unwrap();
    let browser =
        reqwest::blocking::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    assert_has(&browser.get(link.trim()).send().unwrap().text().unwrap(), &["You are signed in"]);
    assert_has(&Outcome::of(child).ok(), &["as ann"]);
    machine
}

fn expire_in(machine: &Machine, seconds: i64) {
    let mut saved: Value = serde_json::from_str(&machine.read("state/profiles.json")).unwrap();
    let time = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(seconds);
    saved["profiles"]["default"]["credential"]["session"]["expires_at"] = json!(time);
    machine.write("state/profiles.json", saved.to_string());
}

#[test]
fn ten_commands_at_once_share_one_refresh() {
    let (server, session) = start();
    let machine = sign_in(&server);
    for generation in 2..5 {
        expire_in(&machine, -1);
        let children: Vec<_> =
            (0..10).map(|_| machine.command("token print").spawn().unwrap()).collect();
        for child in children {
            assert_eq!(Outcome::of(child).ok(), format!("jwt-{generation}"));
        }
    }
    assert!(!session.lock().unwrap().ended);
    assert_eq!(server.requests("/oauth2/token").len(), 4);
}

#[test]
fn a_jwt_refused_before_its_time_is_replaced() {
    let (server, session) = start();
    let machine = sign_in(&server);
    session.lock().unwrap().jwt_refused = true;
    assert_eq!(machine.json("whoami")["user"], "ann");
    assert_eq!(machine.ok("token print"), "jwt-2");
    session.lock().unwrap().ended = true;
    expire_in(&machine, -1);
    machine.run("whoami").fails(3, "postern login");
}

#[test]
fn an_outage_signs_nobody_out() {
    let (server, session) = start();
    let machine = sign_in(&server);
    session.lock().unwrap().outage = true;
    expire_in(&machine, 59);
    assert_eq!(machine.ok("token print"), "jwt-1");
    expire_in(&machine, -1);
    machine.run("token print").fails(7, "temporarily_unavailable");
    session.lock().unwrap().outage = false;
    assert_eq!(machine.ok("token print"), "jwt-2");
}

#[cfg(unix)]
#[test]
fn no_refresh_token_is_spent_while_the_next_could_not_be_saved() {
    let (server, session) = start();
    let machine = sign_in(&server);
    // A limit on file size fails a write even for root, as a full disk would.
    let with_little_room = |blocks: u32| {
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" token print");
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_postern")]);
        command.env_clear().env("POSTERN_CONFIG_DIR", machine.path("state"));
        Outcome::of(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    };
    for blocks in [0, 1] {
        expire_in(&machine, 59);
        assert_eq!(with_little_room(blocks).ok(), "jwt-1");
        expire_in(&machine, -1);
        with_little_room(blocks).fails(1, "Cannot write");
    }
    assert_eq!(machine.ok("token print"), "jwt-2");
    assert!(!session.lock().unwrap().ended);
}

#[test]
fn logout_revokes_and_says_when_it_could_not() {
    for outage in [false, true] {
        let (server, session) = start();
        let machine = sign_in(&server);
        session.lock().unwrap().outage = outage;
        match machine.run("logout") {
            outcome if outage => outcome.fails(7, "still open"),
            outcome => assert_has(&outcome.ok(), &["Signed out"]),
        }
        assert_eq!(session.lock().unwrap().ended, !outage);
        assert!(!machine.read("state/profiles.json").contains("refresh-"));
    }
}

#[test]
fn with_no_browser_the_default_is_a_code() {
    let (server, _session) = start();
    let outcome = Machine::new().run(&format!("login {} --no-browser", server.url));
    assert_has(&outcome.stderr, &["BCDF-GHJK", "/oauth2/approve"]);
    assert_has(&outcome.ok(), &["as ann"]);
}

#[test]
fn a_denied_code_signs_nobody_in() {
    let (server, session) = start();
    session.lock().unwrap().ended = true;
    let machine = Machine::new();
    machine.run(&format!("login {} --method code", server.url)).fails(3, "access_denied");
    machine.run("whoami").fails(3, "not signed in");
}

#[test]
fn one_gateway_cannot_start_a_sign_in_at_another() {
    let (other, _session) = start();
    let endpoint = format!("{}/oauth2/token", other.url);
    let server = Server::start(move |_| Response::json(200, json!({"token_endpoint": endpoint})));
    Machine::new()
        .run(&format!("login {} --method device", server.url))
        .fails(2, "its public URL is");
    assert_eq!(other.requests("/").len(), 0);
}
