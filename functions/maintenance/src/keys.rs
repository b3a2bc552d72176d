//! Signing keys. A key is published before it signs, and stays until its last JWT has expired.

use postern_shared::clock::DAY;
use postern_shared::crypto::Id;
use postern_shared::secrets::{Secrets, Stage, Version};
use postern_shared::signing::{KEY_CACHE_SECONDS, SigningKey};
use postern_shared::store::{Attempts, Event, FORMAT, PublishedKey, System};
use postern_shared::{Error, Result, Services, quote};
use serde_json::json;

use crate::{ACTOR, secret};

/// How long a revoked key is remembered, so that a stale read of the secret cannot bring it back.
const REVOKED_SECONDS: i64 = 30 * DAY;

pub(crate) async fn ensure_and_publish(services: &Services) -> Result<()> {
    let (secrets, is_key) = (&services.secrets, |value: &_| SigningKey::parse(value).is_some());
    secret::ensure(secrets, &secrets.names.signing_key, is_key, SigningKey::generate).await?;
    publish(services, None).await.map(drop)
}

/// One of Secrets Manager's four steps. Each can be repeated.
pub(crate) async fn rotation_step(services: &Services, step: &str, version: &str) -> Result<()> {
    let (secrets, name) = (&services.secrets.store, &services.secrets.names.signing_key);
    let is_ours = |found: &Version| found.id == version;
    if secrets.read(name, Stage::Current).await?.as_ref().is_some_and(is_ours) {
        secrets.promote(name, version).await?;
        return publish(services, None).await.map(drop);
    }
    let pending = secrets.read(name, Stage::Pending).await?.filter(is_ours);
    let pending = match (step, pending.and_then(|found| SigningKey::parse(&found.value))) {
        ("createSecret", Some(_)) => return Ok(()),
        ("createSecret", None) => {
            let new = Version { id: version.into(), value: SigningKey::generate()? };
            return secrets.add(name, Stage::Pending, new).await;
        }
        ("setSecret" | "testSecret" | "finishSecret", Some(pending)) => pending,
        _ => {
            let cause = "is unknown, or its version is not the pending key";
            return Err(Error::invalid(format!("the step {} {cause}", quote(step))));
        }
    };
    let mut published = publish(services, None).await?.into_iter();
    let key = published.find(|key| key.kid == pending.public.kid && key.is_live(services.now()));
    let key = key.ok_or(Error::conflict("the pending key was revoked; start another rotation"))?;
    pending.check_against(&key)?;
    if step == "finishSecret" {
        secrets.promote(name, version).await?;
        publish(services, None).await?;
    }
    Ok(())
}

/// Replaces the key and drops every other at once. JWTs that they signed stop working.
pub(crate) async fn rotate_now(services: &Services) -> Result<()> {
    let (secrets, value) = (&services.secrets, SigningKey::generate()?);
    let key = SigningKey::parse(&value).ok_or(Error::unavailable("the new key is unusable"))?;
    let version = Version { id: format!("postern-emergency-{}", Id::random()?), value };
    secrets.store.add(&secrets.names.signing_key, Stage::Current, version).await?;
    publish(services, Some(key.public)).await.map(drop)
}

/// Publishes the secret's pending and current keys and starts the retirement of any other. With
/// `only`, publishes that key and revokes the rest.
async fn publish(services: &Services, only: Option<PublishedKey>) -> Result<Vec<PublishedKey>> {
    let mut attempts = Attempts::default();
    loop {
        // In this order, a rotation that finishes meanwhile cannot hide its key from both reads.
        let read = services.store.system().await?;
        let found = keys_in_secret(&services.secrets).await?;
        let signing = only.as_ref().map_or(found.as_slice(), std::slice::from_ref);
        let signing: Vec<String> = signing.iter().map(|key| key.kid.clone()).collect();
        let empty = System { format: FORMAT, keys: Vec::new(), admin: None };
        let mut system = read.as_ref().map_or(empty, |read| read.value.clone());
        for key in found.into_iter().chain(only.clone()) {
            if system.keys.iter().all(|known| known.kid != key.kid) {
                system.keys.push(key);
            }
        }
        let now = services.now();
        let last_expiry = now.plus(2 * KEY_CACHE_SECONDS).plus(services.config.tokens.jwt_seconds);
        for key in system.keys.iter_mut().filter(|key| !key.revoked) {
            if signing.contains(&key.kid) {
                key.retires_at = None;
            } else if only.is_some() {
                (key.revoked, key.retires_at) = (true, Some(now.plus(REVOKED_SECONDS)));
            } else {
                key.retires_at.get_or_insert(last_expiry);
            }
        }
        let has_retired = |key: &PublishedKey| key.retires_at.is_some_and(|end| end <= now);
        system.keys.retain(|key| !has_retired(key) || signing.contains(&key.kid));
        let action = if only.is_some() { "keys.revoke" } else { "keys.publish" };
        let event = Event::new(ACTOR, action, "keys", json!({"signing": signing}));
        let is_unchanged = read.as_ref().is_some_and(|read| read.value == system);
        if is_unchanged || services.store.save_system(read.as_ref(), &system, &event).await? {
            return Ok(system.keys);
        }
        attempts.wait().await?;
    }
}

async fn keys_in_secret(secrets: &Secrets) -> Result<Vec<PublishedKey>> {
    let mut keys = Vec::new();
    for stage in [Stage::Pending, Stage::Current] {
        let version = secrets.store.read(&secrets.names.signing_key, stage).await?;
        keys.extend(version.and_then(|version| Some(SigningKey::parse(&version.value)?.public)));
    }
    Ok(keys)
}
