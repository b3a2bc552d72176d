//! The account page, as a browser uses it.

use serde_json::json;

use crate::browser::{assert_page, found, next};
use crate::world::World;

const PAGE: &str = "/api/auth/account";

#[tokio::test]
async fn a_person_manages_their_tokens_and_sessions() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let (name, date) = ("<script>alice", world.date_in(30));
    let phone = world.sign_in(name, json!({"groups": ["osmo-user"]})).await;
    let browser = world.browser();
    let page = browser.go(PAGE).await;
    assert_page(&page, 200, "This browser");
    assert!(page.header("content-security-policy").contains("form-action 'self'"));
    let form = |name, date, role| {
        [("name", name), ("expires_at", date), ("description", "<script>"), ("roles", role)]
    };
    let forged = browser.request_from("https://a.example", "POST", PAGE);
    forged.form(&form("laptop", &date, "osmo-user")).await.refused(403, "origin");
    let created = browser.submit(PAGE, &form("laptop", &date, "osmo-user")).await;
    assert_page(&created, 200, "not shown again");
    let token = found(&created, "class=\"secret\">", '<').remove(0);
    assert_eq!(world.bearer(&token).await, format!("{name} osmo-user"));
    assert!(!browser.go(PAGE).await.text.contains(&token));

    let too_late = world.date_in(400);
    for (fields, status) in [
        (&form("laptop", &date, "osmo-user")[..], 409),
        (&form("kept", &too_late, "osmo-user"), 400),
        (&form("kept", &date, "osmo-admin"), 400),
        (&form("kept", &date, "")[..3], 400),
    ] {
        let refused = browser.submit(PAGE, fields).await;
        assert_page(&refused, status, "Nothing was changed");
        assert_eq!(found(&refused, "name=\"name\" value=\"", '"'), [fields[0].1]);
        assert_eq!(found(&refused, "name=\"revoke\" value=\"", '"'), ["laptop"]);
    }
    let other_session = found(&page, "name=\"end\" value=\"", '"').remove(0);
    let bob = world.sign_in("bob", json!({})).await;
    assert_page(&bob.go(PAGE).await, 200, "do not allow access tokens");
    assert_page(&bob.submit(PAGE, &[("end", &other_session)]).await, 404, "Nothing was changed");
    assert_page(&bob.submit(PAGE, &[("revoke", "laptop")]).await, 403, "Nothing was changed");
    for field in [("revoke", "laptop"), ("end", &other_session)] {
        let done = browser.submit(PAGE, &[field]).await;
        assert_eq!((done.status, next(&done)), (303, format!("{}{PAGE}", world.stack.url)));
    }
    assert_eq!([world.bearer(&token).await, phone.seen().await], ["401", "401"]);
    assert_eq!(world.anonymous.get(PAGE).await.status, 401);
}

#[tokio::test]
async fn revoking_a_token_offers_to_revoke_what_it_made() {
    let world = World::start("cache_seconds = 0\n{corp}").await;
    let browser = world.sign_in("alice", json!({"groups": ["osmo-user"]})).await;
    let path =
        |name: &str| format!("/api/auth/access_token/{name}?expires_at={}", world.date_in(2));
    let laptop = browser.request("POST", &path("laptop")).await.ok();
    let copy = world.anonymous.with_bearer(laptop.as_str().unwrap()).post(path("copy")).await.ok();
    assert_page(&browser.go(PAGE).await, 200, "with the token laptop");
    let page = browser.submit(PAGE, &[("revoke", "laptop")]).await;
    assert_page(&page, 200, "still work: copy.");
    let name = found(&page, "name=\"cascade\" value=\"", '"').remove(0);
    assert_page(&browser.submit(PAGE, &[("cascade", &name)]).await, 200, "Revoked copy");
    assert_eq!(world.bearer(copy.as_str().unwrap()).await, "401");
}
