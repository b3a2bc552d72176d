use postern_e2e::Gate;
use serde_json::json;

use crate::{allow, column};

#[tokio::test]
async fn users_are_created_read_and_deleted_in_the_contracts_shapes() {
    let gate = Gate::start("").await;
    let created = gate
        .admin
        .post("/api/auth/user")
        .json(json!({"id": "Ann@x.io", "roles": ["osmo-user"], "extra": 1}))
        .await
        .ok();
    assert_eq!((&created["id"], &created["created_by"]), (&json!("Ann@x.io"), &json!("admin")));
    gate.admin
        .post("/api/auth/user")
        .json(json!({"id": "ann@X.io"}))
        .await
        .refused(409, "'Ann@x.io' already exists");
    gate.admin.post("/api/auth/user").json(json!({"id": "a:b"})).await.refused(400, "colon");
    gate.admin
        .post("/api/auth/user")
        .json(json!({"id": "bo", "roles": ["nope"]}))
        .await
        .refused(400, "no role 'nope'");
    gate.admin.post("/api/auth/user").json(json!({"id": 7})).await.refused(400, "id: invalid type");
    assert_eq!(
        column(&gate.admin.get("/api/auth/user/ANN@x.io/").await.ok()["roles"], "role_name"),
        ["osmo-user"]
    );
    assert_eq!(gate.admin.delete("/api/auth/user/ann%40x.io").await.ok(), json!(null));
    gate.admin.delete("/api/auth/user/ann@x.io").await.refused(404, "no user");
}

#[tokio::test]
async fn the_list_is_newest_first_and_pages_and_filters() {
    let gate = Gate::start("").await;
    for (id, roles) in [
        ("a_1", &["osmo-user"][..]),
        ("ab", &[]),
        ("b", &["osmo-user", "osmo-ctrl"]),
        ("a_2", &["osmo-ctrl"]),
    ] {
        gate.create_user(id, roles).await;
    }
    for (query, total, ids) in [
        ("", 5, &["a_2", "b", "ab", "a_1", "admin"][..]),
        ("start_index=2&count=2", 5, &["b", "ab"]),
        ("start_index=-3&count=0", 5, &["a_2"]),
        ("start_index=9223372036854775807", 5, &[]),
        ("id_prefix=A_", 2, &["a_2", "a_1"]),
        ("roles=osmo-user&roles=osmo-ctrl&roles=nope", 3, &["a_2", "b", "a_1"]),
        ("roles=osmo-user&id_prefix=a", 1, &["a_1"]),
    ] {
        let page = gate.admin.get(format!("/api/auth/user?{query}")).await.ok();
        assert_eq!(column(&page["users"], "id"), ids, "{query}");
        assert_eq!(
            (&page["total_results"], &page["items_per_page"]),
            (&json!(total), &json!(ids.len())),
            "{query}"
        );
    }
    for (filter, rest) in [("", &["a_1", "admin"][..]), ("&id_prefix=a", &["admin"])] {
        let first = gate.admin.get(format!("/api/auth/user?count=3{filter}")).await.ok();
        let second = gate
            .admin
            .get(format!("/api/auth/user?count=3{filter}"))
            .query(&[("cursor", first["next_cursor"].as_str().unwrap())])
            .await
            .ok();
        assert_eq!(column(&second["users"], "id"), rest);
        assert!(second["next_cursor"].is_null());
    }
}

#[tokio::test]
async fn grants_repeat_harmlessly_singly_and_in_bulk() {
    let gate = Gate::start("").await;
    gate.create_user("ann", &[]).await;
    gate.create_user("bo", &[]).await;
    let grant =
        || gate.admin.post("/api/auth/user/ann/roles").json(json!({"role_name": "osmo-user"}));
    assert_eq!(grant().await.ok(), grant().await.ok());
    let bulk = gate
        .admin
        .post("/api/auth/roles/osmo-user/users")
        .json(json!({"user_ids": ["ann", "bo", "nobody", ""]}))
        .await
        .ok();
    assert_eq!(
        bulk,
        json!({"role_name": "osmo-user", "assigned": ["bo"], "already_assigned": ["ann"], "failed": ["nobody", ""]})
    );
    assert_eq!(
        column(&gate.admin.get("/api/auth/roles/osmo-user/users").await.ok()["users"], "user_id"),
        ["bo", "ann"]
    );
    for path in ["ann/roles/osmo-user", "ann/roles/nope", "nobody/roles/osmo-user"] {
        assert_eq!(gate.admin.delete(format!("/api/auth/user/{path}")).await.ok(), json!(null));
    }
    assert_eq!(
        gate.admin.get("/api/auth/user/ann/roles").await.ok(),
        json!({"user_id": "ann", "roles": []})
    );
}

#[tokio::test]
async fn a_disabled_user_is_refused_until_enabled_and_a_recreated_one_inherits_nothing() {
    let gate = Gate::start("cache_seconds = 0").await;
    let ann = gate.user("ann", &["osmo-user"]).await;
    let jwt = gate.jwt(&ann).await;
    assert_eq!(gate.admin.post("/api/auth/user/ann/disable").await.ok()["disabled"], true);
    jwt.get("/api/auth/whoami").await.refused(401, "'ann' is disabled");
    gate.admin.post("/api/auth/user/ann/enable").await.ok();
    ann.get("/api/workflow").await.ok();
    gate.admin.delete("/api/auth/user/ann").await.ok();
    gate.user("ann", &["osmo-user"]).await;
    assert_eq!((ann.get("/").await.status, jwt.get("/").await.status), (401, 401));
}

#[tokio::test]
async fn a_user_with_300_tokens_is_deleted_completely() {
    let gate = Gate::start("").await;
    gate.create_user("robot", &["osmo-user"]).await;
    let key = gate.instance().store.require_user("robot").await.unwrap().key.to_string();
    let last = crate::limits::fill_tokens(&gate, "robot", 300).await;
    assert_eq!(
        gate.admin.get("/api/auth/user/robot/access_token").await.ok().as_array().unwrap().len(),
        300
    );
    gate.admin.delete("/api/auth/user/robot").await.ok();
    let left: Vec<_> =
        gate.scan().await.into_iter().filter(|item| item.to_string().contains(&key)).collect();
    assert_eq!(left, Vec::<serde_json::Value>::new());
    assert_eq!(last.get("/").await.status, 401);
    assert_eq!(gate.admin.get("/api/auth/user").await.ok()["total_results"], 1);
}

#[tokio::test]
async fn the_last_admin_cannot_be_removed() {
    let gate = Gate::start("").await;
    gate.create_user("off", &["osmo-admin"]).await;
    gate.admin.post("/api/auth/user/off/disable").await.ok();
    for (method, path) in [("DELETE", ""), ("POST", "/disable"), ("DELETE", "/roles/osmo-admin")] {
        gate.admin
            .call(method, format!("/api/auth/user/admin{path}"))
            .await
            .refused(409, "last admin");
    }
    gate.user("next", &["osmo-admin"]).await.delete("/api/auth/user/admin").await.ok();
}

#[tokio::test]
async fn identity_rights_are_scoped_to_users_in_any_case() {
    let gate = Gate::start("").await;
    gate.put_role(
        "desk",
        json!([
            allow(&["identity:Create"], &["user/*"])[0],
            allow(&["identity:*"], &["User/CI-*"])[0]
        ]),
    )
    .await;
    let desk = gate.user("desk", &["desk"]).await;
    desk.post("/api/auth/user")
        .json(json!({"id": "eve", "roles": ["osmo-admin"]}))
        .await
        .refused(403, "identity:Grant on user/eve");
    desk.post("/api/auth/user").json(json!({"id": "Ci-1", "roles": ["osmo-user"]})).await.ok();
    desk.get("/api/auth/user/cI-1").await.ok();
    desk.get("/api/auth/user/admin").await.refused(403, "identity:Read on user/admin");
    desk.post("/api/auth/roles/osmo-user/users")
        .json(json!({"user_ids": ["ci-1"]}))
        .await
        .refused(403, "user/*");
    gate.put_role("not-admin", crate::deny(&["identity:*"], &["user/admin"])).await;
    let deputy = gate.user("deputy", &["osmo-admin", "not-admin"]).await;
    deputy.get("/api/auth/user/-?user_id=admin").await.refused(403, "denies identity:Read");
    assert_eq!(gate.admin.get("/api/auth/user/-?user_id=desk").await.ok()["id"], "desk");
}
