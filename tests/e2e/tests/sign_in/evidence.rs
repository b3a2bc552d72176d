//! Only fresh, complete evidence changes rights.

use postern_e2e::Client;
use serde_json::{Value, json};

use crate::key::patched;
use crate::world::{RECHECK, World, decide, seen};

const EXACT: &str = "cache_seconds = 0\n{corp}";

impl World {
    fn seconds(&self) -> i64 {
        self.instance().now().unix()
    }

    /// A JWT of alice's, a second after whatever came before.
    fn next_jwt(&self, claims: Value) -> String {
        self.clock.advance(1);
        self.corp.jwt("alice", claims)
    }

    /// The forced roles `ops`, and `careful`, which denies listing workflows.
    async fn force_roles(&self) {
        self.map_role("ops", "force", &["ops"]).await;
        let deny = json!([{"effect": "Deny", "actions": ["workflow:List"]}]);
        let role = json!({"policies": deny, "sync_mode": "force", "external_roles": ["interns"]});
        self.admin.put("/api/configs/role/careful").json(json!({"configs": role})).await.ok();
    }

    async fn remove(&self, role: &str) {
        self.admin.delete(format!("/api/auth/user/alice/roles/{role}")).await.ok();
    }
}

fn all_groups() -> Value {
    json!({"groups": ["ops", "interns", "osmo-user"]})
}

async fn is_denied(client: &Client) -> bool {
    client.get("/api/workflow").await.text.contains("'careful' denies")
}

#[tokio::test]
async fn an_old_jwt_does_not_undo_an_admins_removal_however_it_is_dated() {
    let world = World::start(EXACT).await;
    for mode in ["import", "force"] {
        world.map_role("ops", mode, &["ops"]).await;
        for ahead in [Some(-30), Some(0), Some(45), Some(i64::from(i32::MAX)), None] {
            world.admin.delete("/api/auth/user/alice").await;
            world.clock.advance(100);
            let sub = format!("{mode} {ahead:?}");
            let iat = ahead.map(|seconds| world.seconds() + seconds);
            let old = world.corp.jwt("alice", json!({"sub": sub, "groups": ["ops"], "iat": iat}));
            assert_eq!(world.bearer(&old).await, "alice ops");
            world.remove("ops").await;
            for _ in 0..2 {
                assert_eq!([world.bearer(&old).await, world.grants("alice").await], ["alice", ""]);
                world.clock.advance(50);
            }
            let new = world.next_jwt(json!({"sub": sub, "groups": ["ops"]}));
            assert_eq!(world.bearer(&new).await, "alice ops", "{sub}");
        }
    }
}

#[tokio::test]
async fn an_admins_word_holds_for_its_role_alone_and_yields_to_a_sign_in() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.create_user("alice", &[]).await;
    let old = world.next_jwt(json!({"groups": ["ops"]}));
    world.grant("alice", "careful").await;
    assert_eq!(world.bearer(&old).await, "alice careful ops");
    world.remove("ops").await;
    let browser = world.sign_in("alice", json!({"groups": ["ops"]})).await;
    assert_eq!(browser.seen().await, "alice ops", "in the second of the removal");

    // More rulings than are kept one by one.
    let roles = Vec::from_iter((0..40).map(|n| json!({"name": format!("r{n}"), "policies": []})));
    world.admin.put("/api/configs/role").json(json!({"configs": roles})).await.ok();
    let old = world.next_jwt(json!({"groups": ["ops"]}));
    world.remove("ops").await;
    for number in 0..40 {
        world.grant("alice", &format!("r{number}")).await;
    }
    assert!(!world.bearer(&old).await.contains("ops"));
}

#[tokio::test]
async fn a_refresh_that_repeats_the_old_id_token_is_no_later_word() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.corp.state().id_token = json!({"iat": world.seconds()});
    let browser = world.sign_in("alice", json!({"groups": ["ops"]})).await;
    world.remove("ops").await;
    world.clock.advance(RECHECK);
    assert_eq!(browser.seen().await, "alice");
}

#[tokio::test]
async fn a_newer_token_outranks_an_older_one_though_it_changed_nothing() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    let elsewhere = async |jwt: &str| decide(&world.instance(), "x-osmo-auth", jwt).await;
    assert_eq!(world.bearer(&world.next_jwt(json!({}))).await, "alice");
    let held_back = world.next_jwt(json!({"groups": ["ops"]}));
    assert_eq!(world.bearer(&world.next_jwt(json!({}))).await, "alice");
    assert_eq!(elsewhere(&held_back).await, "alice");

    // The next is not written so soon, and the instance that saw it remembers.
    let held_back = world.next_jwt(json!({"groups": ["ops"]}));
    assert_eq!(world.bearer(&world.next_jwt(json!({}))).await, "alice");
    assert_eq!(world.bearer(&held_back).await, "alice");
    world.sign_in("alice", json!({})).await;
    assert_eq!(elsewhere(&held_back).await, "alice");

    // A newer token with no groups is no word on them.
    let with_deny = world.next_jwt(json!({"groups": ["interns"]}));
    world.clock.advance(600);
    assert_eq!(world.bearer(&world.next_jwt(json!({"groups": null}))).await, "alice");
    assert_eq!(world.bearer(&with_deny).await, "alice careful");
}

#[tokio::test]
async fn tokens_of_one_second_count_in_the_order_of_their_first_arrival() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    let jwt = |groups: &[&str], number: u8| {
        world.corp.jwt("alice", json!({"groups": groups, "jti": number}))
    };
    for (jwt, expected) in [
        (jwt(&["ops"], 1), "alice ops"),
        (jwt(&[], 2), "alice"),
        // Signed anew, so only the signature differs from the first.
        (jwt(&["ops"], 1), "alice"),
        (jwt(&["ops"], 3), "alice ops"),
    ] {
        assert_eq!(world.bearer(&jwt).await, expected);
    }
    world.map_role("later", "import", &["ops"]).await;
    assert_eq!(
        world.bearer(&jwt(&["ops"], 3)).await,
        "alice later ops",
        "it is still the last word"
    );
}

#[tokio::test]
async fn a_stream_of_jwts_with_unchanged_groups_costs_one_write_in_five_minutes() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    assert_eq!(world.bearer(&world.next_jwt(json!({"groups": ["ops"]}))).await, "alice ops");
    let instances = [world.instance(), world.instance()];
    world.table.take_calls();
    for number in 0..60 {
        world.clock.advance(9);
        let jwt = world.next_jwt(json!({"groups": ["ops"]}));
        assert_eq!(decide(&instances[number % 2], "x-osmo-auth", &jwt).await, "alice ops");
    }
    assert_eq!(
        world
            .table
            .take_calls()
            .iter()
            .filter(|call| call.operation == "TransactWriteItems")
            .count(),
        2
    );
    assert_eq!(world.bearer(&world.next_jwt(json!({}))).await, "alice");
    assert_eq!(world.grants("alice").await, "");
}

#[tokio::test]
async fn no_token_from_before_an_unbinding_or_a_deletion_works_again() {
    for (method, path) in
        [("POST", "/api/auth/user/alice/unbind"), ("DELETE", "/api/auth/user/alice")]
    {
        let world = World::start("{corp}").await;
        let predecessors = world.next_jwt(json!({"sub": "another"}));
        let old = world.next_jwt(json!({"groups": ["osmo-user"], "iat": world.seconds() + 30}));
        assert_eq!(world.bearer(&old).await, "alice osmo-user");
        world.admin.call(method, path).await.ok();
        world.outwait_cache();
        world.whoami(&old).await.refused(401, "unbound or deleted");
        if method == "POST" {
            world.whoami(&predecessors).await.refused(401, "unbound or deleted");
        }
        world.sign_in("alice", json!({})).await;
        world.clock.advance(30);
        // The new one's identity is cached, and the old one has the same groups.
        let new = world.next_jwt(json!({"groups": ["osmo-user"]}));
        assert_eq!(
            [world.bearer(&new).await, world.bearer(&old).await],
            ["alice osmo-user", "401"]
        );
    }
}

#[tokio::test]
async fn a_token_that_lacks_the_groups_sheds_no_deny_and_strips_no_role() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.corp.state().id_token = json!({"groups": null});
    world.sign_in("alice", all_groups()).await;
    let token = world.token("alice", "main", &[]).await;
    for claims in [
        json!({"groups": null}),
        json!({"groups": null, "roles": []}),
        json!({"groups": "[ops, interns]"}),
        json!({"groups": [{"name": "interns"}]}),
        json!({"_claim_names": {"groups": "source"}}),
    ] {
        let jwt = world.next_jwt(claims.clone());
        assert_eq!(world.bearer(&jwt).await, "alice osmo-user", "{claims}");
        assert!(is_denied(&token.with_bearer(&jwt)).await && is_denied(&token).await, "{claims}");
        assert!(world.whoami(&jwt).await.text.contains("withheld"), "{claims}");
        assert_eq!(seen(&token.get("/page").await), "alice careful ops osmo-user");
    }
    let partial = world.next_jwt(json!({"groups": null, "roles": ["ops"]}));
    assert_eq!(world.bearer(&partial).await, "alice ops osmo-user", "it carries what it confirms");
}

#[tokio::test]
async fn a_recheck_asks_userinfo_for_a_claim_that_gave_a_role_and_then_takes_its_silence() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.corp.state().id_token = json!({"groups": null});
    let browser = world.sign_in("alice", all_groups()).await;
    world.corp.state().id_token = json!({"groups": null, "roles": ["unrelated"]});
    world.clock.advance(RECHECK);
    assert_eq!(browser.seen().await, "alice careful ops osmo-user");
    world.corp.account("alice", json!({"groups": null}));
    world.clock.advance(RECHECK);
    assert_eq!(
        [browser.seen().await, world.grants("alice").await],
        ["alice osmo-user", "osmo-user"]
    );
}

#[tokio::test]
async fn userinfo_that_fails_is_an_outage_at_a_recheck_and_strips_nothing_at_a_sign_in() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.corp.state().id_token = json!({"groups": null});
    let everything = "alice careful ops osmo-user";
    for (status, response) in [
        (Some(403), json!({})),
        (Some(401), json!({"id_token": null})),
        (Some(404), json!({})),
        (None, json!({"access_token": null})),
    ] {
        let browser = world.sign_in("alice", all_groups()).await;
        world.corp.state().userinfo_status = status;
        world.corp.state().token_response = response;
        world.clock.advance(RECHECK);
        assert_eq!(browser.seen().await, everything, "{status:?}");
        world.clock.advance(3600);
        assert_eq!(browser.seen().await, "503", "{status:?}");
        world.corp.state().token_response = Value::Null;
        world.corp.state().userinfo_status = Some(403);

        let unread = world.sign_in("alice", all_groups()).await;
        world.clock.advance(RECHECK + 3600);
        assert_eq!(unread.seen().await, "alice osmo-user");
        unread.fetch("/api/workflow").await.refused(403, "'careful' denies");
        assert_eq!(world.grants("alice").await, "careful ops osmo-user");
        world.corp.state().userinfo_status = None;
        world.clock.advance(RECHECK);
        assert_eq!([browser.seen().await, unread.seen().await], [everything; 2]);
    }
    assert_eq!(world.audited("user.sync").await, 0);
}

#[tokio::test]
async fn a_last_group_goes_where_userinfo_is_known_to_carry_groups() {
    for (setting, id_token, rechecks_before, expected) in [
        ("", json!({}), 0, "alice ops"),
        ("", json!({}), 1, "alice"),
        ("", json!({"groups": null}), 0, "alice"),
        ("userinfo_has_groups = true", json!({}), 0, "alice"),
    ] {
        let world = World::start(&format!("{{corp}}\n{setting}")).await;
        world.map_role("ops", "force", &["ops"]).await;
        world.corp.state().id_token = id_token;
        let browser = world.sign_in("alice", json!({"groups": ["ops"]})).await;
        world.corp.state().token_response = json!({"id_token": null});
        for _ in 0..rechecks_before {
            world.clock.advance(RECHECK);
            assert_eq!(browser.seen().await, "alice ops");
        }
        world.corp.state().userinfo = json!({"groups": null});
        world.clock.advance(RECHECK);
        assert_eq!(browser.seen().await, expected, "{setting} {rechecks_before}");
        let notes = browser.fetch("/api/auth/whoami").await.ok()["notes"].to_string();
        assert_eq!(notes.contains("userinfo_has_groups"), expected == "alice ops", "{notes}");
    }
}

#[tokio::test]
async fn a_token_that_may_not_grant_a_deny_is_still_bound_by_it() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.sign_in("alice", json!({"groups": ["osmo-user"]})).await;
    let outranked = world.next_jwt(all_groups());
    world.bearer(&world.next_jwt(json!({"groups": null, "roles": ["x"]}))).await;
    let another_clients = world.next_jwt(patched(&all_groups(), &json!({"azp": "wiki"})));
    let undated = world.next_jwt(json!({"groups": ["interns"], "iat": null}));
    for jwt in [outranked, another_clients, undated] {
        assert!(is_denied(&world.anonymous.with_bearer(&jwt)).await);
        assert_eq!(world.grants("alice").await, "osmo-user");
    }
}

#[tokio::test]
async fn a_postdated_token_does_not_become_news_when_its_date_comes() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    let jwt = world.next_jwt(json!({"groups": ["ops"], "iat": world.seconds() + 100}));
    assert_eq!(world.bearer(&jwt).await, "alice ops");
    world.remove("ops").await;
    world.clock.advance(100);
    assert_eq!(world.bearer(&jwt).await, "alice");
}

#[tokio::test]
async fn userinfo_does_not_make_an_old_id_tokens_groups_new() {
    for (is_a_repeat, seconds) in [(true, 10), (false, 100)] {
        let world =
            World::start("cache_seconds = 0\n[sessions]\nrecheck_seconds = 5\n{corp}").await;
        world.force_roles().await;
        let old = json!({"iat": world.seconds(), "groups": ["ops"], "preferred_username": null});
        world.corp.state().id_token = old;
        let browser = world.sign_in("alice", json!({"groups": []})).await;
        assert_eq!(browser.seen().await, "alice ops");
        if is_a_repeat {
            let first = world.corp.state().id_tokens[0].clone();
            world.corp.state().token_response = json!({"id_token": first});
        }
        world.remove("ops").await;
        world.clock.advance(seconds);
        assert_eq!(browser.seen().await, "alice", "{is_a_repeat}");
    }
}

#[tokio::test]
async fn a_sign_in_with_a_scope_taken_out_sheds_no_deny() {
    for (scopes, granted, left) in [
        ("openid groups", json!("openid"), "careful ops osmo-user"),
        ("openid teams", json!("openid"), "careful osmo-user"),
        ("openid profile", json!("openid"), "careful osmo-user"),
        ("openid groups", json!(null), "careful osmo-user"),
        ("openid groups", json!(["openid"]), "careful osmo-user"),
        ("openid email groups", json!("groups openid"), "osmo-user"),
    ] {
        let world = World::start(&format!("{EXACT}\nscopes = '{scopes}'")).await;
        world.force_roles().await;
        world.sign_in("alice", all_groups()).await;
        world.corp.state().token_response = json!({"scope": granted});
        let browser = world.sign_in("alice", json!({"groups": null})).await;
        assert_eq!(world.grants("alice").await, left, "{scopes} {granted}");
        assert_eq!(browser.seen().await, "alice osmo-user");
        let is_bound = browser.fetch("/api/workflow").await.text.contains("'careful' denies");
        assert_eq!(is_bound, left.contains("careful"));
    }
}

#[tokio::test]
async fn a_deny_of_unknown_source_goes_only_once_every_claim_is_read() {
    let world = World::start(EXACT).await;
    world.force_roles().await;
    world.create_user("alice", &["careful"]).await;
    for (claims, left) in [
        (json!({"groups": null, "roles": ["x"]}), "careful"),
        (json!({"groups": false, "roles": []}), "careful"),
        (json!({"groups": [], "roles": []}), ""),
    ] {
        assert_eq!(world.bearer(&world.next_jwt(claims.clone())).await, "alice");
        assert_eq!(world.grants("alice").await, left, "{claims}");
    }
}

#[tokio::test]
async fn a_second_entry_for_one_issuer_removes_no_role_that_only_the_first_maps() {
    let second = "[[providers]]\nname = 'cli'\nissuer = '{corp_url}'\nclient_id = 'cli'";
    let world = World::start(&format!("{EXACT}\n{second}")).await;
    world.force_roles().await;
    world.bearer(&world.next_jwt(all_groups())).await;
    let jwt = world.next_jwt(patched(&all_groups(), &json!({"aud": "cli"})));
    assert!(is_denied(&world.anonymous.with_bearer(&jwt)).await);
    assert_eq!(world.grants("alice").await, "careful ops osmo-user");
}
