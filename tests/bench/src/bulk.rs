//! Filling the table in minutes, where one transaction at a time would take most of an hour.

use postern_local::TABLE;
use postern_shared::crypto::Id;
use serde_json::{Value, json};

use crate::world::World;

/// Writes `copies` of every item of the user `id`, each under a new key and name.
pub async fn copy_user(world: &World, id: &str, copies: usize) {
    let key = world.services.store.require_user(id).await.unwrap().key.to_string();
    let (mut pattern, mut request) = (Vec::new(), json!({"TableName": TABLE}));
    loop {
        let page = call(world, "Scan", &request).await;
        let puts = page["Items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| json!({"PutRequest": {"Item": item}}).to_string());
        pattern.extend(puts.filter(|put| put.contains(&key)));
        let Some(last) = page.get("LastEvaluatedKey") else { break };
        request["ExclusiveStartKey"] = last.clone();
    }
    let mut batch: Vec<Value> = Vec::new();
    for copy in 1..=copies {
        let (new_key, new_id) = (Id::random().unwrap().to_string(), format!("copy-{copy}"));
        batch.extend(
            pattern.iter().map(|put| {
                put.replace(&key, &new_key).replace(id, &new_id).parse::<Value>().unwrap()
            }),
        );
        if copy == copies || batch.len() + pattern.len() > 25 {
            call(
                world,
                "BatchWriteItem",
                &json!({"RequestItems": {TABLE: std::mem::take(&mut batch)}}),
            )
            .await;
        }
    }
    assert!(
        copies == 0
            || world.services.store.find_user(&format!("copy-{copies}")).await.unwrap().is_some()
    );
}

async fn call(world: &World, operation: &str, request: &Value) -> Value {
    let signature = "AWS4-HMAC-SHA256 Credential=local/20260101/us-east-1/dynamodb/aws4_request, SignedHeaders=host, Signature=0";
    let response =
        (postern_shared::net::client().unwrap().post(&world.table).body(request.to_string()))
            .header("content-type", "application/x-amz-json-1.0")
            .header("x-amz-target", format!("DynamoDB_20120810.{operation}"))
            .header("x-amz-date", "20260101T000000Z")
            .header("authorization", signature);
    response.send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
}
