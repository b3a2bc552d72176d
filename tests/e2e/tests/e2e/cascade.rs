//! The remedy for a leaked token: it goes with all that it made.

use base64::Engine;
use futures_util::future::join_all;
use postern_e2e::{Client, Fault, Gate, Reply};
use serde_json::json;

use crate::backup::{backup, restore};
use crate::column;

const EXACT: &str = "cache_seconds = 0";
const ANNS: &str = "/api/auth/user/ann/access_token";

/// A client for the token that `maker` creates at `path`.
async fn make(gate: &Gate, maker: &Client, path: &str) -> Client {
    let secret = maker.post(format!("{path}?expires_at={}", gate.date_in(20))).await.ok();
    maker.with_bearer(secret.as_str().unwrap())
}

/// `t0` is made by `first`, `t1` by a JWT of `t0`, `t2` by `t1`, and so on.
async fn chain(gate: &Gate, first: &Client, length: usize) -> Vec<Client> {
    let mut tokens: Vec<Client> = Vec::new();
    for number in 0..length {
        let maker = tokens.last().unwrap_or(first);
        let maker = if number % 2 == 1 { &gate.jwt(maker).await } else { maker };
        tokens.push(make(gate, maker, &format!("{ANNS}/t{number}")).await);
    }
    tokens
}

async fn works(client: &Client) -> bool {
    client.get("/api/auth/whoami").await.status == 200
}

async fn names(gate: &Gate) -> Vec<String> {
    column(&gate.admin.get(ANNS).await.ok(), "token_name")
}

fn warning(reply: &Reply) -> String {
    let bytes = base64::engine::general_purpose::STANDARD.decode(reply.header("x-osmo-warning"));
    String::from_utf8(bytes.unwrap()).unwrap()
}

#[tokio::test]
async fn a_cascade_reaches_any_depth_past_deleted_tokens_and_nothing_else() {
    let gate = Gate::start(EXACT).await;
    let main = gate.user("ann", &["osmo-user"]).await;
    make(&gate, &main, &format!("{ANNS}/sibling")).await;
    let tokens = chain(&gate, &main, 30).await;
    let jwt = gate.jwt(&tokens[29]).await;
    for name in ["t1", "t2", "t17"] {
        tokens[29].delete(format!("{ANNS}/{name}")).await.ok();
    }
    gate.token("ann", "t2", &[]).await;
    let cascade = tokens[0].delete("/api/auth/access_token/t0?cascade=true").await.ok();
    assert_eq!(
        (cascade["deleted"].as_array().unwrap().len(), &cascade["warnings"]),
        (27, &json!([]))
    );
    assert_eq!(names(&gate).await, ["main", "sibling", "t2"]);
    assert_eq!(join_all(tokens.iter().chain([&jwt]).map(works)).await, [false; 31]);
    assert_eq!(gate.scan().await.iter().filter(|item| item["pk"]["S"] == "links").count(), 1);
    main.delete(format!("{ANNS}/t0?cascade=true")).await.refused(404, "no token");
    main.delete(format!("{ANNS}/t2?cascade=maybe")).await.refused(400, "cascade");
    let password = "/api/auth/access_token/default-admin-token?cascade=true";
    gate.admin.delete(password).await.refused(409, "change the secret");
    assert_eq!(names(&gate).await.len(), 3);
}

#[tokio::test]
async fn without_it_the_copies_stay_and_are_named_and_it_still_works_afterwards() {
    let gate = Gate::start(EXACT).await;
    let main = gate.user("ann", &["osmo-user"]).await;
    let copies = chain(&gate, &main, 2).await;
    let made_with = column(&gate.admin.get(ANNS).await.ok(), "made_with");
    assert_eq!(made_with, ["the admin password", "the token main", "the token t0"]);
    let rotated = gate.admin.post(format!("{ANNS}/main/rotate?overlap_seconds=0")).await;
    let deleted = gate.admin.delete(format!("{ANNS}/main")).await;
    assert!(rotated.ok().is_string() && deleted.ok().is_null());
    for reply in [rotated, deleted] {
        assert!(warning(&reply).contains("still work: t0, t1."), "{}", warning(&reply));
    }
    assert!(works(&copies[1]).await);

    gate.token("ann", "main", &[]).await;
    let namesake = gate.admin.delete(format!("{ANNS}/main?cascade=true")).await.ok();
    assert!(
        namesake["warnings"][0].as_str().unwrap().contains("earlier token named main made t0, t1")
    );
    assert_eq!(names(&gate).await, ["t0", "t1"], "a namesake has made nothing");
    gate.admin.delete(format!("{ANNS}/main?cascade=true")).await.ok();
    assert!(names(&gate).await.is_empty());
}

#[tokio::test]
async fn a_token_that_the_leaked_one_rotated_goes_too() {
    let gate = Gate::start(EXACT).await;
    let main = gate.user("ann", &["osmo-user"]).await;
    gate.token("ann", "other", &[]).await;
    gate.token("ann", "untouched", &[]).await;
    let stolen = main.post(format!("{ANNS}/other/rotate")).await.ok();
    let stolen = main.with_bearer(stolen.as_str().unwrap());
    make(&gate, &stolen, &format!("{ANNS}/copy")).await;
    stolen.post(format!("{ANNS}/main/rotate")).await.ok();
    gate.admin.delete(format!("{ANNS}/main?cascade=true")).await.ok();
    assert_eq!(names(&gate).await, ["untouched"]);
}

#[tokio::test]
async fn it_crosses_users_as_far_as_the_caller_may() {
    let gate = Gate::start(EXACT).await;
    let main = gate.user("ann", &["osmo-admin", "osmo-user"]).await;
    gate.create_user("gone", &["osmo-admin"]).await;
    gate.create_user("bo", &["osmo-user"]).await;
    let between = make(&gate, &main, "/api/auth/user/gone/access_token/a").await;
    let bos = make(&gate, &between, "/api/auth/user/bo/access_token/b").await;
    let own = make(&gate, &main, &format!("{ANNS}/own")).await;
    gate.admin.delete("/api/auth/user/gone").await.ok();
    let narrow = gate.token("ann", "narrow", &["osmo-user"]).await;
    narrow.delete(format!("{ANNS}/main?cascade=true")).await.refused(403, "b of 'bo'");
    assert_eq!([works(&main).await, works(&own).await, works(&bos).await], [false, false, true]);
    let rest = gate.admin.delete(format!("{ANNS}/main?cascade=true")).await.ok();
    assert_eq!(rest["deleted"], json!([{"user_name": "bo", "token_name": "b"}]));
    assert!(!works(&bos).await);
}

#[tokio::test]
async fn an_interrupted_cascade_is_finished_by_asking_again() {
    let gate = Gate::start(EXACT).await;
    gate.create_user("ann", &["osmo-user"]).await;
    for writes in 0.. {
        chain(&gate, &gate.token("ann", "main", &[]).await, 3).await;
        let mut written = 0..;
        gate.table.break_with(move |call| {
            let is_write = call.operation == "TransactWriteItems";
            (is_write && written.next().unwrap() >= writes).then_some(Fault::ServerError)
        });
        let first = gate.admin.delete(format!("{ANNS}/main?cascade=true")).await;
        gate.table.mend();
        if first.status != 200 {
            assert_eq!(first.status, 503);
            gate.admin.delete(format!("{ANNS}/main?cascade=true")).await.ok();
        }
        assert!(names(&gate).await.is_empty(), "{writes}");
        if first.status == 200 {
            return assert!(writes > 5);
        }
    }
}

#[tokio::test]
async fn tokens_made_during_a_cascade_do_not_escape_it() {
    let gate = Gate::start(EXACT).await;
    let main = gate.user("ann", &["osmo-user"]).await;
    let copy = make(&gate, &main, &format!("{ANNS}/copy")).await;
    let keep_making = async |maker: &Client, prefix: usize| {
        for number in 0..30 {
            let path = format!("{ANNS}/m{prefix}-{number}?expires_at={}", gate.date_in(2));
            if maker.post(path).await.status != 200 {
                break;
            }
        }
    };
    let thieves = [&main, &copy, &main, &copy].into_iter().enumerate();
    let making = join_all(thieves.map(|(number, maker)| keep_making(maker, number)));
    let cascade = gate.admin.delete(format!("{ANNS}/main?cascade=true")).into_future();
    tokio::join!(making, cascade).1.ok();
    assert!(names(&gate).await.is_empty());
}

#[tokio::test]
async fn who_made_what_survives_a_backup() {
    let (old, new) = (Gate::start(EXACT).await, Gate::start(EXACT).await);
    chain(&old, &old.user("ann", &["osmo-user"]).await, 3).await;
    old.admin.delete(format!("{ANNS}/t1")).await.ok();
    let records = backup(&old.admin).await;
    assert_eq!(restore(&new.admin, &records).await["skipped"], json!([]));
    assert_eq!(restore(&new.admin, &records).await["restored"], 0);
    new.admin.delete(format!("{ANNS}/t0?cascade=true")).await.ok();
    assert_eq!(names(&new).await, ["main"]);
}
