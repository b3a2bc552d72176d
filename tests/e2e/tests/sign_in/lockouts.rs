//! What real browsers and providers do that must not keep a person out. `tests/interop` has the
//! same in Chromium.

use postern_e2e::{Fault, Request};
use serde_json::json;

use crate::browser::{assert_page, found, next};
use crate::world::{RECHECK, World, seen};

fn with(request: Request, headers: &[(&str, &str)]) -> Request {
    headers.iter().fold(request, |request, (name, value)| request.header(name, value))
}

#[tokio::test]
async fn a_dead_refresh_token_ends_the_session_whatever_the_provider_calls_it() {
    let world = World::start("{corp}").await;
    for error in ["invalid_request", "invalid_token", "expired_token"] {
        let browser = world.sign_in("alice", json!({})).await;
        world.corp.state().refusal = Some((400, error));
        world.clock.advance(RECHECK);
        assert_eq!(browser.seen().await, "401");
        assert_page(&browser.go("/page").await, 503, error);
        world.corp.state().refusal = None;
        assert_eq!(seen(&browser.go("/page").await), "alice");
    }
}

#[tokio::test]
async fn a_page_whose_recheck_keeps_failing_leads_to_sign_in_if_the_provider_answers() {
    let world = World::start("{corp}").await;
    for fault in [Fault::ServerError, Fault::Throttle, Fault::Cut] {
        let browser = world.sign_in("alice", json!({})).await;
        world.corp.proxy.break_with(move |call| (call.operation == "/token").then_some(fault));
        world.clock.advance(RECHECK);
        assert_eq!(seen(&browser.step("/page").await), "alice");
        world.clock.advance(3600);
        assert_eq!(browser.seen().await, "503", "a script is not told that it is signed out");
        let sign_in = next(&browser.step("/page?a=1").await);
        world.corp.proxy.mend();
        assert_eq!(browser.go(&sign_in).await.ok()["query"], "a=1");
    }
    assert_eq!(world.sessions_of("alice").await.len(), 3);
}

#[tokio::test]
async fn a_page_with_no_referrer_can_post_its_own_form() {
    let world = World::start("{corp}").await;
    let cookie = world.sign_in("alice", json!({})).await.cookies();
    for (headers, status) in [
        (&[("origin", "null"), ("sec-fetch-site", "same-site")][..], 403),
        (&[("origin", "null")], 403),
        (&[("origin", "https://a.example"), ("sec-fetch-site", "same-origin")], 403),
        (&[("origin", "null"), ("sec-fetch-site", "same-origin")], 200),
    ] {
        let post = |path| with(world.anonymous.post(path).header("cookie", &cookie), headers);
        assert_eq!(post("/api/profile/settings").await.status, status, "{headers:?}");
        assert_eq!(post("/signout").await.status == 302, status == 200, "{headers:?}");
    }
}

/// What a browser sends when nobody has gone to an address.
const NO_VISITS: [&[(&str, &str)]; 6] = [
    &[("sec-fetch-mode", "cors"), ("sec-fetch-site", "same-origin"), ("accept", "text/html")],
    &[("sec-fetch-mode", "no-cors"), ("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "image")],
    &[
        ("sec-fetch-mode", "navigate"),
        ("sec-fetch-site", "same-origin"),
        ("sec-fetch-dest", "iframe"),
    ],
    &[
        ("sec-fetch-mode", "navigate"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-dest", "document"),
    ],
    &[("sec-fetch-mode", "navigate"), ("purpose", "prefetch")],
    &[("accept", "image/webp,*/*")],
];

#[tokio::test]
async fn a_get_that_is_no_visit_signs_nobody_out() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let browser = world.sign_in("alice", json!({})).await;
    for headers in NO_VISITS {
        let request = world.anonymous.get("/oauth2/sign_out").header("cookie", &browser.cookies());
        let page = with(request, headers).await;
        assert_page(&page, 200, "Sign out?");
        assert_eq!((page.header("set-cookie"), &*browser.seen().await), ("", "alice"));
    }
    world.anonymous.call("HEAD", "/oauth2/sign_out").header("cookie", &browser.cookies()).await;
    assert_eq!(browser.seen().await, "alice");
}

#[tokio::test]
async fn a_get_that_is_no_visit_spends_no_guess_and_learns_nothing() {
    let world = World::start("{corp}").await;
    let device = world.oauth("device", json!({})).await.ok();
    let link = device["verification_uri_complete"].as_str().unwrap();
    for headers in NO_VISITS {
        for _ in 0..10 {
            let wrong = world.anonymous.get("/oauth2/device?user_code=BBBB-BBBB");
            assert_eq!(with(wrong, headers).await.status, 200);
        }
        let form = with(world.anonymous.get(link), headers).await;
        assert_eq!(
            json!(found(&form, "name=\"user_code\" value=\"", '"')),
            json!([device["user_code"]])
        );
    }
    let clicked = with(world.anonymous.get(link), NO_VISITS[3]).header("sec-fetch-user", "?1");
    assert!(next(&clicked.await).contains("/oauth2/start"));
}

#[tokio::test]
async fn a_reload_through_a_service_worker_leads_to_sign_in() {
    let world = World::start("{corp}").await;
    let fetch = || {
        with(
            world.anonymous.get("/page"),
            &[("sec-fetch-mode", "same-origin"), ("accept", "text/html")],
        )
    };
    assert_eq!(fetch().await.status, 401);
    let reload = fetch().header("upgrade-insecure-requests", "1").await;
    assert_eq!(next(&reload), format!("{}/oauth2/start?rd=%2Fpage", world.stack.url));
}

#[tokio::test]
async fn going_back_after_a_sign_in_leads_on_while_the_session_is_good() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let browser = world.browser();
    let (callback, left_open) =
        (browser.callback_url("/a?b=c").await, browser.callback_url("/d").await);
    for _ in 0..2 {
        assert_eq!(browser.go(&callback).await.ok()["query"], "b=c");
    }
    world.clock.advance(RECHECK);
    assert_eq!(browser.go(&left_open).await.ok()["path"], "/d");
    let forgotten = "/oauth2/callback?code=1&state=no-longer-in-the-table";
    assert_eq!(browser.go(forgotten).await.ok()["path"], "/");
    assert_eq!(world.audited("session.sign_in").await, 1);

    world.admin.delete("/api/auth/user/alice/session").await.ok();
    let page = browser.go(&callback).await;
    assert_page(&page, 400, "used already");
    assert_eq!(browser.go(&found(&page, "href=\"", '"')[0]).await.ok()["query"], "b=c");
}
