//! One person cannot pass for another, and any name or claim that has one meaning works.

use serde_json::{Value, json};

use crate::browser::assert_page;
use crate::key::patched;
use crate::presets::vendor;
use crate::world::World;

const CEO: &str = "ceo@corp.example";

#[tokio::test]
async fn a_later_provider_creates_only_names_that_are_its_own() {
    let world = World::start("{corp}\n{other}\nuser_domains = 'Partner.example'").await;
    for (name, expected) in [
        (CEO, "other:ceo@corp.example"),
        ("admin", "other:admin"),
        ("pat@partner.EXAMPLE", "pat@partner.EXAMPLE"),
        ("pat@eu.partner.example", "other:pat@eu.partner.example"),
        ("ceo@corp.example@partner.example", "other:ceo@corp.example@partner.example"),
        ("corp:ceo", "401"),
        (&"a".repeat(256), "401"),
    ] {
        assert_eq!(world.bearer(&world.other.jwt(name, json!({}))).await, expected);
    }
    assert_eq!(world.present(CEO, json!({})).await, CEO);
    assert_eq!(world.present("other:bob", json!({})).await, "401");
}

#[tokio::test]
async fn an_admin_can_prepare_a_later_providers_user_and_back_it_up() {
    let (world, restored) = (World::start("{corp}\n{other}").await, World::start("").await);
    world.create_user("other:bob", &["osmo-user"]).await;
    assert_eq!(world.bearer(&world.other.jwt("bob", json!({}))).await, "other:bob osmo-user");
    for id in ["corp:bob", "ci:bob", "other:", "other:a:b"] {
        world.admin.post("/api/auth/user").json(json!({"id": id})).await.refused(400, "colon");
    }
    let token = world.token("other:bob", "main", &[]).await.bearer.unwrap();
    let mut cursor = json!("");
    while let Some(next) = cursor.as_str() {
        let page = world.admin.get("/api/auth/backup").query(&[("cursor", next)]).await.ok();
        restored.admin.post("/api/auth/restore").json(page.clone()).await.ok();
        cursor = page["next_cursor"].clone();
    }
    assert_eq!(restored.bearer(&token).await, "other:bob osmo-user");
}

#[tokio::test]
async fn an_address_that_nobody_verified_names_no_user() {
    let issuer = "https://login.acme.example/";
    for preset in ["'auth0'", "'cognito'", "'google'\nallow_any_account = true"] {
        let entry = format!("preset = {preset}\nissuer = '{issuer}'");
        let world = vendor(&entry, issuer, "unused", json!({})).await;
        world.create_user(CEO, &["osmo-admin"]).await;
        let token = |email: &str, verified: Value| {
            world.outwait_cache();
            world
                .corp
                .jwt("a", json!({"token_use": "id", "email": email, "email_verified": verified}))
        };
        for verified in [Value::Null, json!("no"), json!([false]), json!({}), json!(0)] {
            for email in [CEO, "new@corp.example"] {
                world.whoami(&token(email, verified.clone())).await.refused(401, "unverified");
            }
        }
        world.corp.account("a", json!({"token_use": "id", "email": CEO}));
        assert_page(&world.browser().go("/").await, 403, "email_verified is missing");
        for verified in [json!("true"), Value::Null] {
            let seen = world.bearer(&token(CEO, verified)).await;
            assert_eq!(seen, "ceo@corp.example osmo-admin", "once bound, silence is no refusal");
        }
    }
}

#[tokio::test]
async fn an_address_in_another_claim_needs_verifying_too() {
    let (issuer, claim) = ("https://login.acme.example/", "https://acme.example/email");
    let entry = format!("preset = 'auth0'\nissuer = '{issuer}'\nuser_claim = '{claim}'");
    let world = vendor(&entry, issuer, "unused", json!({})).await;
    world.create_user(CEO, &["osmo-admin"]).await;
    world.whoami(&world.corp.jwt("a", json!({claim: CEO}))).await.refused(401, "unverified");
}

#[tokio::test]
async fn at_other_providers_such_an_address_claims_a_user_only_on_request() {
    for (setting, expected) in [("", "401"), ("claim_existing_users = true", CEO)] {
        let world = World::start(&format!("{{corp}}\nuser_claim = 'email'\n{setting}")).await;
        world.create_user(CEO, &[]).await;
        assert_eq!(world.present("a", json!({"email": CEO})).await, expected);
        assert_eq!(world.present("b", json!({"email": "b@corp.example"})).await, "b@corp.example");
    }
}

#[tokio::test]
async fn a_name_that_can_sign_in_can_be_created_and_no_other() {
    let world = World::start("{corp}").await;
    let create = |id: &str| world.admin.post("/api/auth/user").json(json!({"id": id}));
    for name in ["pat.o'neil@example.com", "a+b@example.com", "Zoë Smith", "CORP\\pat", "_x_"] {
        create(name).await.ok();
        assert_eq!(world.whoami(&world.corp.jwt(name, json!({}))).await.ok()["user"], name);
    }
    assert_eq!(world.audited("user.bind").await, 5);
    for name in ["", " a", "a\n", "a:b", &"a".repeat(257)] {
        assert_eq!(create(name).await.status, 400, "{name}");
        assert_eq!(world.bearer(&world.corp.jwt(name, json!({}))).await, "401");
    }
}

#[tokio::test]
async fn claims_work_in_any_shape_with_one_meaning_and_other_shapes_are_named() {
    let roles = "urn:zitadel:iam:org:project:roles";
    let config = format!(
        "{{corp}}\nuser_claim = 'emails'\ngroup_claims = '{roles}'\n\
        [[workloads]]\nname = 'ci'\nissuer = '{{other_url}}'\naudiences = 'gateway'\n\
        name_claim = 'emails'\nrules = [{{ roles = 'ops', claims = {{ '{roles}' = 'ops' }} }}]"
    );
    let world = World::start(&config).await;
    world.map_role("ops", "force", &["ops"]).await;
    let claims = json!({"emails": ["a@example.com"], roles: {"ops": {"77": "example.com"}}});
    let both = |changes: Value| {
        world.outwait_cache();
        [&world.corp, &world.other].map(|issuer| issuer.jwt("a", patched(&claims, &changes)))
    };
    let [person, job] = both(json!({}));
    assert_eq!(world.bearer(&person).await, "a@example.com ops");
    assert_eq!(world.bearer(&job).await, "ci:a@example.com ops");
    for jwt in both(json!({roles: {"ops": ["read"]}})) {
        assert!(world.whoami(&jwt).await.text.contains("is an object that holds"));
        assert!(!world.bearer(&jwt).await.contains("ops"));
    }
    for (emails, shape) in
        [(json!(["a@x", "b@x"]), "several"), (json!({"work": "a@x"}), "an object")]
    {
        for jwt in both(json!({"emails": emails})) {
            world.whoami(&jwt).await.refused(401, shape);
        }
    }
    let unverified = json!({"emails": ["b@x"], "email": ["b@x"], "email_verified": false});
    world.whoami(&world.corp.jwt("b", unverified)).await.refused(401, "unverified");
}
