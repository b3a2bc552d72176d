//! Signing out here, at the provider, and at the provider's word.

use futures_util::future::join_all;
use postern_e2e::Fault;
use serde_json::{Value, json};

use crate::browser::{assert_page, next};
use crate::command_line::error;
use crate::key::{Key, patched};
use crate::provider::fields;
use crate::world::World;

#[tokio::test]
async fn signing_out_ends_the_session_on_the_server_and_needs_the_persons_wish() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let with =
        async |cookie: &str| world.anonymous.get("/page").header("cookie", cookie).await.status;
    for path in ["/oauth2/sign_out", "/signout?rd=https://a.example"] {
        let browser = world.sign_in("alice", json!({})).await;
        let cookie = browser.cookies();
        assert_page(
            &browser.request_from("https://a.example", "GET", path).await,
            200,
            "Sign out?",
        );
        assert_page(&browser.request_from("https://a.example", "POST", path).await, 403, "site");
        assert_eq!(with(&cookie).await, 200);
        assert_page(&browser.go(path).await, 200, "You have signed out");
        assert!(!browser.cookies().contains("session"));
        assert_eq!(with(&cookie).await, 401);
    }
    let browser = world.sign_in("alice", json!({})).await;
    let alices = browser.cookies();
    world.corp.account("bob", json!({}));
    browser.go("/oauth2/start").await.ok();
    assert_eq!(with(&alices).await, 401, "another person has signed in to that browser");
    let reply = browser.submit("/signout?rd=/bye", &[]).await;
    assert_eq!(next(&reply), format!("{}/bye", world.stack.url));
}

#[tokio::test]
async fn signing_out_goes_on_to_the_provider_where_it_can() {
    let world = World::start("{corp}\nsend_id_token_hint = true").await;
    let logout = format!("{}/logout", world.corp.url);
    world.corp.state().discovery = json!({"end_session_endpoint": logout});
    let location = next(&world.sign_in("alice", json!({})).await.step("/signout").await);
    let asked = fields(location.strip_prefix(&format!("{logout}?")).unwrap());
    assert_eq!(asked["client_id"], "gateway");
    assert_eq!(asked["post_logout_redirect_uri"], format!("{}/oauth2/signed_out", world.stack.url));
    world.whoami(asked["id_token_hint"].as_str().unwrap()).await.refused(401, "own sign-in");

    let browser = world.sign_in("alice", json!({})).await;
    world.corp.proxy.break_with(|_| Some(Fault::Cut));
    world.clock.advance(7200);
    assert_page(&browser.go("/signout").await, 200, "You have signed out");
    assert!(world.sessions_of("alice").await.is_empty());
}

#[tokio::test]
async fn back_channel_logout_ends_exactly_the_sessions_that_it_names() {
    let world = World::start("cache_seconds = 0\n{corp}\n{other}").await;
    let event = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    let token = |claims: Value| world.corp.state().sign(&event, &claims);
    let send = async |token: &str| {
        world.anonymous.post("/oauth2/backchannel_logout").form(&[("logout_token", token)]).await
    };
    let laptop = world.sign_in("alice", json!({"sid": "laptop"})).await;
    let phone = world.sign_in("alice", json!({"sid": "phone"})).await;
    let command = world.log_in().await;
    let bob = world.sign_in("bob", json!({"sid": "bobs"})).await;
    let (alice, now) = (json!({"sub": "id-of-alice"}), world.instance().now().unix());
    let mut bad = Vec::from(
        [
            json!({"events": null}),
            json!({"nonce": "n"}),
            json!({"sub": null}),
            json!({"aud": "another"}),
            json!({"iss": world.other.url}),
            json!({"iat": now - 600}),
            json!({"exp": now}),
        ]
        .map(|changes| world.corp.state().sign(&patched(&event, &alice), &changes)),
    );
    let claims = json!({"iss": world.corp.url, "aud": "gateway", "iat": now, "sid": "laptop"});
    bad.push(Key::new("ES256", "first").sign(&patched(&claims, &event)));
    for token in bad {
        let reply = send(&token).await;
        assert_eq!((reply.status, &reply.json()["error"]), (400, &json!("invalid_request")));
    }
    let elsewhere = world.other.state().sign(&event, &alice);
    for token in [elsewhere, token(json!({"sub": "id-of-bob", "sid": "laptop"}))] {
        assert_eq!(send(&token).await.status, 200);
    }
    assert_eq!(world.sessions_of("alice").await.len(), 3);

    // From a provider whose clock is behind ours.
    assert_eq!(send(&token(json!({"sid": "laptop", "iat": now - 30}))).await.status, 200);
    assert_eq!([laptop.seen().await, phone.seen().await], ["401", "alice"]);
    let everywhere = token(alice);
    assert_eq!(send(&everywhere).await.header("cache-control"), "no-store");
    assert_eq!([phone.seen().await, world.bearer(&command.jwt).await], ["401", "401"]);
    world.clock.advance(10);
    let later = world.sign_in("alice", json!({})).await;
    assert_eq!(send(&everywhere).await.status, 200);
    assert_eq!([later.seen().await, bob.seen().await], ["alice", "bob"]);
}

#[tokio::test]
async fn signing_out_ends_every_session_that_the_browser_was_given() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let (elsewhere, browser) = (world.sign_in("alice", json!({})).await, world.browser());
    let status =
        async |cookie: &str| world.anonymous.get("/page").header("cookie", cookie).await.status;
    browser.go("/oauth2/start").await.ok();
    let first = browser.cookies();
    world.clock.advance(1);
    let mut tabs = Vec::new();
    for _ in 0..3 {
        tabs.push(browser.callback_url("/oauth2/start").await);
    }
    // Two come back at once, so that neither sees the other's cookie, and then a third.
    let mut replies = join_all(tabs[..2].iter().map(|tab| browser.step(tab))).await;
    replies.push(browser.step(&tabs[2]).await);
    let cookies = Vec::from_iter(replies.iter().map(|reply| reply.header("set-cookie")));
    assert_eq!(status(&first).await, 401);
    assert_eq!(join_all(cookies.iter().map(|cookie| status(cookie))).await, [200; 3]);
    browser.go("/signout").await;
    assert_eq!(join_all(cookies.iter().map(|cookie| status(cookie))).await, [401; 3]);
    assert_eq!(elsewhere.seen().await, "alice");
}

#[tokio::test]
async fn whatever_ends_sessions_ends_those_that_wait_to_be_collected() {
    let world = World::start("{corp}").await;
    let event = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    let log_out = async |named: Value| {
        let token = world.corp.state().sign(&event, &named);
        let request = world.anonymous.post("/oauth2/backchannel_logout");
        assert_eq!(request.form(&[("logout_token", &token)]).await.status, 200);
    };
    for way in ["admin", "own", "unbind", "sub", "sid", "both"] {
        let browser = world.sign_in("alice", json!({"sid": "s1"})).await;
        let (device, code) =
            (world.decided_device("approve").await, world.authorize(json!({})).await);
        match way {
            "admin" => drop(world.admin.delete("/api/auth/user/alice/session").await.ok()),
            "own" => drop(browser.request("DELETE", "/api/auth/session").await.ok()),
            "unbind" => drop(world.admin.post("/api/auth/user/alice/unbind").await.ok()),
            "sub" => log_out(json!({"sub": "id-of-alice"})).await,
            "sid" => log_out(json!({"sid": "s1"})).await,
            _ => log_out(json!({"sub": "id-of-alice", "sid": "s1"})).await,
        }
        assert_eq!(error(&world.poll(&device).await), "invalid_grant", "{way}");
        assert_eq!(error(&world.redeem(&code, json!({})).await), "invalid_grant", "{way}");
    }
    let device = world.decided_device("approve").await;
    log_out(json!({"sid": "another"})).await;
    log_out(json!({"sub": "id-of-bob", "sid": "s1"})).await;
    world.poll(&device).await.ok();
}
