//! A credential works only where it was meant to.

use serde_json::{Value, json};

use crate::browser::assert_page;
use crate::key::patched;
use crate::presets::vendor;
use crate::world::{RECHECK, World};

const REALM: &str = "https://sso.acme.example/realms/acme";

#[tokio::test]
async fn no_id_token_of_our_own_sign_ins_and_rechecks_is_a_bearer() {
    let world = World::start("{corp}").await;
    let groups = || json!({"groups": ["osmo-user"]});
    let browser = world.sign_in("alice", groups()).await;
    let command = world.log_in().await;
    world.clock.advance(RECHECK);
    assert_eq!(browser.seen().await, "alice osmo-user");
    world.refresh(&command.refresh).await.ok();
    // It fills the cache that tokens with these groups share.
    let callers_own = json!({"groups": ["osmo-user"], "nonce": "theirs"});
    assert_eq!(world.present("alice", callers_own).await, "alice osmo-user");
    let id_tokens = world.corp.state().id_tokens.clone();
    assert_eq!(id_tokens.len(), 4);
    for id_token in id_tokens {
        assert_eq!(world.bearer(&id_token).await, "401");
        assert_eq!(world.mint(&id_token, "t").await, 401);
        world.whoami(&id_token).await.refused(401, "own sign-in");
    }
}

#[tokio::test]
async fn a_token_of_another_purpose_is_no_bearer_and_no_id_token() {
    let workload = "[[workloads]]\nname = 'ci'\nissuer = '{corp_url}'\naudiences = 'jobs'\n\
        rules = [{ roles = 'osmo-user', claims = { sub = 'id-of-alice' } }]";
    let world = World::start(&format!("{{corp}}\n{workload}")).await;
    let key = world.corp.state().key.clone();
    for (typ, claims, reason) in [
        ("secevent+jwt", json!({}), "another purpose"),
        ("application/Logout+JWT", json!({}), "another purpose"),
        ("dpop+jwt", json!({}), "another purpose"),
        ("JWT", json!({"typ": "Refresh"}), "another purpose"),
        ("JWT", json!({"events": {"urn:example:changed": {}}}), "security event"),
        ("at+jwt", json!({"cnf": {"jkt": "a"}}), "cnf"),
        ("at+jwt", json!({"cnf": {"x5t#S256": "a"}}), "cnf"),
    ] {
        world.corp.state().key = key.with_header(json!({"typ": typ}));
        for audience in ["gateway", "jobs"] {
            let jwt = world.corp.jwt("alice", patched(&claims, &json!({"aud": audience})));
            world.whoami(&jwt).await.refused(401, reason);
        }
        world.corp.state().id_token = claims;
        assert_eq!(world.browser().go("/").await.status, 403, "{typ}");
    }
    for typ in ["JWT", "JOSE", "at+jwt", "application/at+JWT"] {
        world.corp.state().key = key.with_header(json!({"typ": typ}));
        assert_eq!(world.present("alice", json!({})).await, "alice", "{typ}");
    }
}

#[tokio::test]
async fn an_id_token_with_a_second_audience_must_name_our_client() {
    let world = World::start("{corp}").await;
    let shared = json!({"aud": ["gateway", "wiki"]});
    world.corp.state().id_token = shared.clone();
    assert_page(&world.browser().go("/").await, 403, "untrusted audience 'wiki'");
    let bearer = |claims: Value| world.corp.jwt("alice", patched(&shared, &claims));
    for claims in [json!({"nonce": "n"}), json!({"auth_time": 1})] {
        world.whoami(&bearer(claims)).await.refused(401, "untrusted audience 'wiki'");
    }
    world.whoami(&bearer(json!({"azp": ["a", "b"]}))).await.refused(401, "not one name");
    for claims in [json!({}), json!({"azp": ["wiki"]})] {
        let jwt = bearer(patched(&claims, &json!({"groups": ["osmo-user"]})));
        assert_eq!(world.bearer(&jwt).await, "alice osmo-user");
        assert_eq!(world.mint(&jwt, "t").await, 403, "{claims}");
    }
    world.corp.state().id_token = patched(&shared, &json!({"azp": "gateway"}));
    assert_eq!(world.sign_in("bob", json!({})).await.seen().await, "bob");
}

/// Keycloak, with a user who holds a forced role and may make tokens.
async fn keycloak(extra: &str) -> World {
    let entry = format!("preset = 'keycloak'\nissuer = '{REALM}'\n{extra}");
    let world = vendor(&entry, REALM, "ops", json!({})).await;
    world.map_role("extra", "import", &["extra"]).await;
    let own = json!({"azp": "gateway", "groups": ["ops", "osmo-user"]});
    assert_eq!(world.present("alice", own).await, "alice ops osmo-user");
    world.outwait_cache();
    world
}

fn issued_to(client: &str, groups: &[&str]) -> Value {
    json!({"typ": "Bearer", "azp": client, "aud": ["gateway", "account"], "groups": groups})
}

#[tokio::test]
async fn another_clients_token_neither_changes_rights_nor_reaches_our_api() {
    let world = keycloak("").await;
    world.grant("alice", "osmo-admin").await;
    world.outwait_cache();
    let by_other_claim = json!({"azp": null, "client_id": "wiki", "aud": "gateway"});
    for claims in [issued_to("wiki", &["extra"]), patched(&issued_to("", &[]), &by_other_claim)] {
        let jwt = world.corp.jwt("alice", claims.clone());
        assert_eq!(world.bearer(&jwt).await, "alice osmo-admin osmo-user");
        assert_eq!(world.mint(&jwt, "t").await, 403);
        for path in ["/api/auth/user", "/api/auth/backup", "/api/auth/session"] {
            world.anonymous.with_bearer(&jwt).get(path).await.refused(403, "client 'wiki'");
        }
        assert_eq!(world.grants("alice").await, "ops osmo-admin osmo-user");
        world.whoami(&world.corp.jwt("bob", claims)).await.refused(401, "add it to the clients");
    }
    let program = world.corp.jwt("service-account-ci", issued_to("ci", &["osmo-user"]));
    assert_eq!(world.mint(&program, "t").await, 200, "it speaks for itself");
}

#[tokio::test]
async fn a_list_of_clients_trusts_those_and_refuses_all_others() {
    let world = keycloak("clients = ['wiki']").await;
    let jwt = world.corp.jwt("alice", issued_to("wiki", &["extra"]));
    assert_eq!(
        (world.mint(&jwt, "t").await, world.grants("alice").await),
        (200, "extra osmo-user".into())
    );
    for (name, claims, reason) in [
        ("alice", issued_to("chat", &[]), "client 'chat'"),
        ("service-account-ci", issued_to("ci", &[]), "client 'ci'"),
        ("alice", json!({"aud": ["gateway", "account"]}), "names no client"),
    ] {
        world.whoami(&world.corp.jwt(name, claims)).await.refused(401, reason);
    }
    assert_eq!(world.present("alice", json!({})).await, "alice extra osmo-user");
}

#[tokio::test]
async fn a_client_that_asked_for_our_api_brings_users_and_roles_and_no_more() {
    let world = World::start("{corp}\naudiences = ['gateway', 'api']").await;
    world.map_role("ops", "force", &["ops"]).await;
    let guest = |groups: &[&str]| json!({"aud": "api", "azp": "cli", "groups": groups});
    assert_eq!(world.present("alice", guest(&["ops", "osmo-user"])).await, "alice ops osmo-user");
    assert_eq!(world.present("alice", guest(&[])).await, "alice osmo-user");
    assert_eq!(world.grants("alice").await, "ops osmo-user");
    assert_eq!(world.mint(&world.corp.jwt("alice", guest(&[])), "t").await, 403);
}

#[tokio::test]
async fn a_401_says_invalid_token_only_of_a_token_that_was_sent() {
    let world = World::start("{corp}").await;
    let challenge = async |client: &postern_e2e::Client| {
        client.get("/api/auth/whoami").await.header("www-authenticate").to_owned()
    };
    assert_eq!(challenge(&world.anonymous).await, "Bearer realm=\"postern\"");
    for token in ["x".to_owned(), world.corp.jwt("alice", json!({"exp": 1}))] {
        let expected = "Bearer realm=\"postern\", error=\"invalid_token\"";
        assert_eq!(challenge(&world.anonymous.with_bearer(&token)).await, expected);
    }
}
