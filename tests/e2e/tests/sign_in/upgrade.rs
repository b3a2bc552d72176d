//! What the first release stored, opened by this one. `fixtures/README.md` says how it was recorded.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;
use postern_e2e::{Client, Reply, TestClock};
use postern_local::{FileSecrets, Options};
use postern_shared::clock::Time;
use postern_shared::secrets::{SecretStore, Stage, Version};
use serde_json::{Value, json};

use crate::command_line::Tokens;
use crate::provider::{CLIENT_SECRET, fields};
use crate::world::{RECHECK, World, seen};

const ALICE: &str = "alice careful ops osmo-user";

struct Upgraded {
    world: World,
    recording: Value,
}

impl Upgraded {
    /// A stack with the recorded config, at the time of the recording.
    async fn start(adjust: impl FnOnce(&mut Options)) -> Self {
        let recording: Value = serde_json::from_str(&recorded("recording.json")).unwrap();
        let time = Time::parse(recording["recorded_at"].as_str().unwrap()).unwrap();
        let clock = Arc::new(TestClock::starting_at(time));
        let config = recorded("postern.toml");
        let world = World::start_at(clock, &config, |options| {
            options.public_url = recording["public_url"].as_str().map(String::from);
            adjust(options);
        });
        let world = world.await;
        world.corp.account("alice", json!({"groups": ["ops", "interns", "osmo-user"]}));
        world.other.account("bob", json!({"groups": ["ops"]}));
        for (provider, name) in [(&world.corp, "corp"), (&world.other, "other")] {
            let mut state = provider.state();
            state.issuer = format!("https://{name}.example");
            state.published.push(recording["provider_key"].clone());
            for grant in recording["provider_refresh_tokens"].as_array().unwrap() {
                state.honour(grant["token"].as_str().unwrap(), grant["account"].as_str().unwrap());
            }
        }
        Self { world, recording }
    }

    async fn on_the_recorded_table() -> Self {
        Self::start(|options| {
            copy_folder(&fixture().join("data"), &options.data_dir);
            (options.table_endpoint, options.secrets_endpoint) = (None, None);
            let secret = Version { id: "1".into(), value: CLIENT_SECRET.into() };
            let secrets = FileSecrets::new(&options.data_dir);
            secrets.add("client", Stage::Current, secret).now_or_never().unwrap().unwrap();
        })
        .await
    }

    fn held(&self, name: &str) -> &str {
        self.recording[name].as_str().unwrap()
    }

    fn client(&self, name: &str) -> Client {
        self.world.anonymous.with_bearer(self.held(name))
    }

    async fn with_cookie(&self, name: &str, path: &str) -> Reply {
        self.world.anonymous.get(path).header("cookie", self.held(name)).await
    }

    async fn check_users_and_tokens(&self) {
        let world = &self.world;
        for (token, expected) in [
            ("alice_token", ALICE),
            ("robot_token", "robot osmo-user"),
            ("robot_old_secret", "robot osmo-user"),
            ("robot_copy", "robot osmo-user"),
            ("dave_token", "401"),
        ] {
            assert_eq!(world.bearer(self.held(token)).await, expected, "{token}");
        }
        self.client("alice_token").delete("/api/app/a").await.refused(403, "'careful' denies");
        let bob = world.other.jwt("bob", json!({"groups": ["ops"]}));
        assert_eq!(world.bearer(&bob).await, "bob ops", "a bound user keeps their name");
        let carol = world.corp.jwt("carol@corp.example", json!({}));
        assert_eq!(world.bearer(&carol).await, "carol@corp.example osmo-user");
    }
}

#[tokio::test]
async fn users_grants_tokens_and_sessions_go_on_working() {
    let upgraded = Upgraded::on_the_recorded_table().await;
    let world = &upgraded.world;
    upgraded.check_users_and_tokens().await;
    assert_eq!(world.bearer(upgraded.held("robot_jwt")).await, "robot osmo-user");
    let profiles: Value = serde_json::from_str(&recorded("profiles.json")).unwrap();
    let command = &profiles["profiles"]["default"]["credential"]["session"];
    assert_eq!(world.bearer(command["jwt"].as_str().unwrap()).await, ALICE);
    assert_eq!(seen(&upgraded.with_cookie("alice_cookie", "/page").await), ALICE);

    world.corp.account("alice", json!({"groups": ["interns"]}));
    world.clock.advance(RECHECK);
    let without_ops = "alice careful osmo-user";
    assert_eq!(seen(&upgraded.with_cookie("alice_cookie", "/page").await), without_ops);
    assert_eq!(seen(&upgraded.with_cookie("bob_cookie", "/page").await), "bob ops");
    let command = Tokens::from(world.refresh(command["refresh_token"].as_str().unwrap()).await);
    assert_eq!(world.bearer(&command.jwt).await, without_ops);
    assert_eq!(world.corp.calls("/token"), 2, "each session's sealed grant was used");
}

#[tokio::test]
async fn what_was_stored_falls_under_todays_rules() {
    let upgraded = Upgraded::on_the_recorded_table().await;
    let world = &upgraded.world;
    world.corp.state().discovery =
        json!({"end_session_endpoint": format!("{}/logout", world.corp.url)});
    let sign_out = upgraded.with_cookie("alice_cookie", "/signout").await;
    let hint =
        fields(sign_out.header("location").split_once('?').unwrap().1)["id_token_hint"].clone();
    world.whoami(hint.as_str().unwrap()).await.refused(401, "own sign-in");

    let job = |project: &str| {
        let claims =
            json!({"iss": "https://gitlab.com", "aud": "postern", "sub": "job", "ref": "main"});
        world.other.state().sign(&claims, &json!({"project_path": project}))
    };
    assert_eq!(world.bearer(&job("acme/site")).await, "ci:job osmo-user");
    assert_eq!(world.bearer(&job("stranger/site")).await, "401");

    let robot = upgraded.client("robot_token");
    robot.post(format!("/api/auth/access_token/new?expires_at={}", world.date_in(2))).await.ok();
    let cascade = robot.delete("/api/auth/access_token/ci?cascade=true").await.ok();
    assert_eq!(cascade["deleted"][1]["token_name"], "new");
    let warning = cascade["warnings"][0].as_str().unwrap();
    assert!(warning.contains("no recorded maker, and could be among them: copy."), "{warning}");
    assert_eq!(world.bearer(upgraded.held("robot_copy")).await, "robot osmo-user");
}

#[tokio::test]
async fn the_backup_restores() {
    let upgraded = Upgraded::start(|_| ()).await;
    let restore = upgraded.world.admin.post("/api/auth/restore").body(recorded("backup.json"));
    assert_eq!(restore.await.ok()["skipped"], json!([]));
    upgraded.check_users_and_tokens().await;
}

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/released-6c9921a")
}

fn recorded(file: &str) -> String {
    std::fs::read_to_string(fixture().join(file)).unwrap()
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}
