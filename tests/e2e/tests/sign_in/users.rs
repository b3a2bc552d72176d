//! From a person at a provider to a user and their roles.

use futures_util::future::join_all;
use postern_shared::clock::DAY;
use serde_json::{Value, json};

use crate::browser::assert_page;
use crate::world::{World, decide, seen};

#[tokio::test]
async fn groups_reach_roles_only_through_mappings_and_as_the_sync_mode_says() {
    let world = World::start("{corp}").await;
    world.map_role("kept", "import", &["a", "b"]).await;
    world.map_role("forced", "force", &["b"]).await;
    world.map_role("manual", "ignore", &["b"]).await;
    let groups = |groups: &[&str]| json!({"groups": groups});
    let named_after = groups(&["osmo-admin", "osmo-backend", "osmo-ctrl", "forced", "B"]);
    assert_eq!(world.present("alice", named_after).await, "alice");
    assert_eq!(world.present("bob", groups(&["a"])).await, "bob kept");
    assert_eq!(world.present("alice", json!({"roles": ["b"]})).await, "alice forced kept");
    let token = world.token("alice", "main", &[]).await.bearer.unwrap();
    assert_eq!(world.present("alice", json!({"roles": []})).await, "alice kept");
    for role in ["forced", "manual"] {
        world.admin.post("/api/auth/user/alice/roles").json(json!({"role_name": role})).await.ok();
    }
    assert_eq!(world.present("alice", groups(&[])).await, "alice kept manual");
    assert_eq!(world.present("alice", groups(&["b"])).await, "alice forced kept manual");
    assert_eq!(world.bearer(&token).await, "alice kept", "granting again restores no token");
    assert_eq!(world.audited("user.sync").await, 4);
}

#[tokio::test]
async fn default_roles_are_given_once_and_no_sync_takes_them() {
    let world = World::start("{corp}\ndefault_roles = ['osmo-user', 'forced', 'missing']").await;
    world.map_role("forced", "force", &["a"]).await;
    assert_eq!(world.present("alice", json!({})).await, "alice forced osmo-user");
    world.admin.delete("/api/auth/user/alice/roles/osmo-user").await.ok();
    assert_eq!(world.present("alice", json!({})).await, "alice forced");
}

#[tokio::test]
async fn group_claims_may_be_nested_or_urls_and_a_string_is_split_only_on_request() {
    let claims = "group_claims = ['a.b.teams', 'https://acme.example/v1.0.groups', 'list']";
    let world = World::start(&format!("{{corp}}\n{claims}\n{{other}}\nsplit_groups = true")).await;
    world.map_role("ops", "force", &["ops", "other:ops"]).await;
    for claims in [
        json!({"a": {"b": {"teams": ["ops"]}}}),
        json!({"https://acme.example/v1.0.groups": ["ops"]}),
        json!({"https://acme.example/v1.0": {"groups": "ops"}}),
    ] {
        assert_eq!(world.present("alice", claims).await, "alice ops");
    }
    assert_eq!(world.present("alice", json!({"list": "[dev, ops]"})).await, "alice");
    assert!(json!(world.logs.events("warning")).to_string().contains("split_groups"));
    let jwt = world.other.jwt("bob", json!({"groups": "[dev, ops]"}));
    assert_eq!(world.bearer(&jwt).await, "other:bob ops");
}

#[tokio::test]
async fn an_older_token_never_undoes_a_newer_ones_sync() {
    let world = World::start("{corp}").await;
    world.map_role("ops", "force", &["ops"]).await;
    for (name, ahead) in [("alice", 0), ("bob", 45)] {
        let iat = || world.instance().now().unix() + ahead;
        let old = world.corp.jwt(name, json!({"groups": ["ops"], "iat": iat()}));
        assert_eq!(world.bearer(&old).await, format!("{name} ops"));
        world.outwait_cache();
        assert_eq!(world.present(name, json!({"iat": iat()})).await, name);
        world.outwait_cache();
        assert_eq!([world.bearer(&old).await, world.grants(name).await], [name, ""]);
    }
    // A date far ahead holds later tokens back for a minute at most.
    let far = json!({"groups": ["ops"], "iat": i64::MAX});
    assert_eq!(world.present("carol", far).await, "carol ops");
    world.clock.advance(60);
    assert_eq!(world.present("carol", json!({})).await, "carol");
}

#[tokio::test]
async fn a_user_is_bound_to_a_subject_and_not_to_a_name() {
    let world = World::start("{corp}").await;
    world.create_user("Alice@corp.example", &["osmo-user"]).await;
    let (name, user) = ("alice@corp.example", "/api/auth/user/alice@corp.example");
    let browser = world.sign_in(name, json!({})).await;
    assert_eq!(browser.seen().await, "Alice@corp.example osmo-user");
    let renamed = json!({"preferred_username": "a.smith@corp.example"});
    assert_eq!(world.present(name, renamed).await, "Alice@corp.example osmo-user");
    let successor = world.corp.jwt(name, json!({"sub": "a-new-hire"}));
    world.whoami(&successor).await.refused(401, "bound to another identity");

    world.admin.post(format!("{user}/unbind")).await.ok();
    world.outwait_cache();
    assert_eq!(browser.seen().await, "401");
    assert_eq!(world.bearer(&successor).await, "Alice@corp.example osmo-user");
    assert_eq!(world.present(name, json!({})).await, "401");

    let browser = world.sign_in(name, json!({"sub": "a-new-hire"})).await;
    world.admin.post(format!("{user}/disable")).await.ok();
    world.outwait_cache();
    assert_eq!([world.bearer(&successor).await, browser.seen().await], ["401", "401"]);
    assert_page(&world.browser().go("/").await, 403, "is disabled");
    world.admin.post(format!("{user}/enable")).await.ok();
    assert_eq!(browser.fetch("/api/auth/whoami").await.status, 401, "enabling revives no session");

    let browser = world.sign_in(name, json!({"sub": "a-new-hire"})).await;
    world.admin.delete(user).await.ok();
    world.outwait_cache();
    assert_eq!([world.bearer(&successor).await, browser.seen().await], ["401", "401"]);
    assert_eq!(world.present(name, json!({"sub": "a-new-hire"})).await, name);
}

#[tokio::test]
async fn some_names_are_never_claimed() {
    let world = World::start("{corp}\n{other}").await;
    let service = json!({"id": "robot@corp.example", "service_account": true});
    world.admin.post("/api/auth/user").json(service).await.ok();
    world.user("ci", &["osmo-user"]).await;
    world.user("carol@corp.example", &["osmo-user"]).await;
    let unverified = |value: Value| json!({"email": "Carol@corp.example", "email_verified": value});
    for (name, claims, reason) in [
        ("ADMIN", json!({}), "default admin"),
        ("robot@corp.example", json!({}), "service account"),
        ("CI", json!({}), "service account"),
        ("carol@corp.example", unverified(json!(false)), "unverified"),
        ("carol@corp.example", unverified(json!("false")), "unverified"),
        ("carol@corp.example", json!({"xms_edov": false}), "unverified"),
        ("ci:deploy", json!({}), "colon"),
        ("admin ", json!({}), "outer space"),
        ("a\r\nb", json!({}), "control character"),
        (&"a".repeat(257), json!({}), "256 bytes"),
    ] {
        world.whoami(&world.corp.jwt(name, claims)).await.refused(401, reason);
    }
    let second = world.other.jwt("carol@corp.example", json!({}));
    assert_eq!(world.bearer(&second).await, "other:carol@corp.example");
    let verified = unverified(json!(true));
    assert_eq!(world.present("carol@corp.example", verified).await, "carol@corp.example osmo-user");
    assert_eq!(world.present("dave", unverified(json!(false))).await, "dave");
}

#[tokio::test]
async fn one_providers_groups_do_not_pass_for_anothers() {
    let world = World::start("{corp}\n{other}\nclaim_existing_users = true").await;
    world.map_role("staff", "force", &["ops"]).await;
    world.map_role("partner", "force", &["other:ops"]).await;
    world.create_user("bob", &["osmo-user"]).await;
    let groups = json!({"groups": ["ops", "other:ops", "corp:ops"]});
    assert_eq!(world.present("alice", groups.clone()).await, "alice staff");
    assert_eq!(world.bearer(&world.other.jwt("bob", groups)).await, "bob osmo-user partner");
}

#[tokio::test]
async fn any_name_is_distinct_at_the_backend_and_can_be_addressed() {
    let world = World::start("{corp}").await;
    assert_eq!(world.present("zoë", json!({})).await, "zo%C3%AB");
    assert_eq!(world.present("zo%C3%AB", json!({})).await, "zo%25C3%25AB");
    for name in ["team/alice", "CORP\\bob", "..", "-", "50%41"] {
        assert_eq!(world.whoami(&world.corp.jwt(name, json!({}))).await.ok()["user"], name);
        let disable = world.admin.post("/api/auth/user/-/disable").query(&[("user_id", name)]);
        assert_eq!(disable.await.ok()["id"], name);
        assert_eq!(world.present(name, json!({})).await, "401");
    }
    // A right to the user named `-` is no right to everyone.
    world.put_role("dash", json!([{"actions": ["identity:*"], "resources": ["user/-"]}])).await;
    let enable = world.user("helper", &["dash"]).await.post("/api/auth/user/-/enable?user_id=..");
    assert_eq!(enable.await.status, 403);
}

#[tokio::test]
async fn tokens_are_suspended_until_the_provider_vouches_again() {
    let world = World::start("{corp}").await;
    let browser = world.sign_in("alice", json!({"groups": ["osmo-user"]})).await;
    let path = format!("/api/auth/access_token/main?expires_at={}", world.date_in(365));
    let token = browser.request("POST", &path).await.ok();
    let token = token.as_str().unwrap();
    world.clock.advance(80 * DAY);
    assert_eq!(world.present("alice", json!({})).await, "alice osmo-user");
    world.clock.advance(89 * DAY);
    assert_eq!(world.bearer(token).await, "alice osmo-user");
    world.clock.advance(DAY);
    world.whoami(token).await.refused(401, "suspended");
    world.sign_in("alice", json!({})).await;
    assert_eq!(world.bearer(token).await, "alice osmo-user");
}

#[tokio::test]
async fn parallel_first_sign_ins_make_one_user() {
    let world = World::start("{corp}").await;
    let race = async |jwts: Vec<String>| {
        let present = async |jwt: &String| decide(&world.instance(), "x-osmo-auth", jwt).await;
        join_all(jwts.iter().map(present)).await
    };
    let jwt = |name: &str, sub: &str| world.corp.jwt(name, json!({"sub": sub}));
    let browsers = Vec::from_iter((0..4).map(|_| world.browser()));
    let (pages, bearers) = tokio::join!(
        join_all(browsers.iter().map(|browser| browser.go("/"))),
        race(vec![jwt("alice", "id-of-alice"); 4]),
    );
    assert_eq!([Vec::from_iter(pages.iter().map(seen)), bearers], [["alice"; 4]; 2]);
    let one_name = race((0..4).map(|sub| jwt("bob", &sub.to_string())).collect()).await;
    assert_eq!(one_name.iter().filter(|outcome| *outcome == "bob").count(), 1, "{one_name:?}");
    let one_subject = race(["c", "d", "e"].map(|name| jwt(name, "same")).into()).await;
    assert!(one_subject.iter().all(|name| name.len() == 1 && *name == one_subject[0]));
    assert_eq!(world.admin.get("/api/auth/user").await.ok()["total_results"], 4);
}
