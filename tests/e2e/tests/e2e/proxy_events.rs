//! A function reads its event as the authorizer did, where `lambda_http` alone would not.

use postern_e2e::{ADMIN_PASSWORD, Gate, rest_event};
use serde_json::{Value, json};

async fn call(gate: &Gate, event: Value) -> (i64, String) {
    let answer = json!(postern_token_issuer::function(gate.instance()).handle(event).await);
    (answer["statusCode"].as_i64().unwrap(), answer["body"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_repeated_header_stays_repeated() {
    let gate = Gate::start("").await;
    let good = format!("Bearer {ADMIN_PASSWORD}");
    let headers = [("Authorization", "Bearer other"), ("Authorization", &good)];
    let mut event = rest_event("GET", "/api/auth/whoami", &headers);
    let (status, body) = call(&gate, event.clone()).await;
    assert!(status == 401 && body.contains("more than one Authorization"), "{body}");
    event["multiValueHeaders"] = Value::Null;
    assert_eq!(
        call(&gate, event).await.0,
        200,
        "the single values count where there are no others"
    );
}

#[tokio::test]
async fn the_raw_path_is_routed_whatever_the_host_and_stage() {
    let gate = Gate::start("").await;
    let odd = [("Host", "an odd\\host"), ("X-Forwarded-Proto", "://")];
    for (path, status) in [
        ("/api/auth/keys", 200),
        ("/api/auth/keys/", 200),
        ("/api/auth/x/../keys", 404),
        ("/api/auth/x/%2e%2e/keys", 404),
        ("/api\\auth/keys", 404),
        ("/api/auth/keys?x", 400),
        ("/api/auth/keys#x", 400),
        ("http://a/api/auth/keys", 400),
    ] {
        assert_eq!(call(&gate, rest_event("GET", path, &odd)).await.0, status, "{path}");
    }
    let mut event = rest_event("GET", "/v1/api/auth/keys", &[]);
    event["requestContext"]["path"] = event["path"].clone();
    event["pathParameters"] = json!({"proxy": "api/auth/keys"});
    assert_eq!(call(&gate, event).await.0, 200, "behind a custom domain's base path");
}

#[tokio::test]
async fn what_cannot_be_read_faithfully_is_refused() {
    let gate = Gate::start("").await;
    let mut bad_body = rest_event("POST", "/oauth2/token", &[]);
    (bad_body["body"], bad_body["isBase64Encoded"]) = (json!("*"), json!(true));
    for (event, part) in [
        (bad_body, "body"),
        (rest_event("GET", "/api/auth/keys", &[("a b", "c")]), "a header"),
        (rest_event("GET", "/api/auth/keys", &[("a", ADMIN_PASSWORD), ("b", "\n")]), "a header"),
        (rest_event("GET", &"/a".repeat(40_000), &[]), "path"),
        (json!([1]), "its event"),
    ] {
        let (status, body) = call(&gate, event).await;
        assert!(status == 400 && body.contains(part) && !body.contains(ADMIN_PASSWORD), "{body}");
    }
}

#[tokio::test]
async fn an_event_may_have_gaps() {
    let gate = Gate::start("").await;
    for gaps in [
        json!({}),
        json!({"multiValueQueryStringParameters": {"a": []}, "queryStringParameters": {"a": null}}),
        json!({"headers": {"a": null}, "requestContext": {"identity": null}}),
    ] {
        let mut event = gaps.clone();
        (event["httpMethod"], event["path"]) = (json!("GET"), json!("/api/auth/keys"));
        assert_eq!(call(&gate, event).await.0, 200, "{gaps}");
    }
}
