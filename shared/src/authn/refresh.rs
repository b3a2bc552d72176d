//! A CLI's refresh token. Half of its secret is fixed and proves that the holder once had a token
//! of this session; the other half rotates on every use.
//!
//! Each new half is derived from the last with a salt. For a short grace the salts let a token
//! that was just replaced be brought up to date, so parallel commands all end with the same one.
//! Any other old token means a copy is in use, and ends the session.

use super::catalog::Catalog;
use super::identity::Facts;
use super::{Identity, Opaque, OpaqueKind, Source, recheck, resolve};
use crate::crypto::{self, Id};
use crate::store::{Attempts, Rotation, Session, Stored};
use crate::{Error, Result, Services};

const GRACE_SECONDS: i64 = 30;
const FIXED_BYTES: usize = 16;
const REMEMBERED_ROTATIONS: usize = 32;

/// Gives `session` its first refresh token, and its identity. This comes before the session is
/// stored, so that an outage here spends no code.
pub async fn start(services: &Services, session: &mut Session) -> Result<(Identity, Opaque)> {
    let user = services.store.user(session.owner).await?;
    let user =
        user.filter(|user| user.session_epoch == session.epoch).ok_or_else(recheck::ended)?;
    resolve::check_enabled(&user)?;
    services.config.provider(&session.provider).ok_or_else(recheck::ended)?;
    let roles = resolve::granted_roles(services, &Catalog::new(""), &user, &[]).await?;
    let source = Source::Session { owner: session.owner, id: session.id };
    let facts = Facts {
        ends_at: session.last_moment(&services.config.sessions),
        ..resolve::of_person(&user, &roles, source, &session.forced)
    };
    let token = Opaque::generate(OpaqueKind::RefreshToken, session.owner, session.id)?;
    session.secret_hash = fixed_hash(&token);
    session.rotation = Some(Rotation { hash: token.hash(), recent: Vec::new() });
    Ok((Identity::new(facts, services.now()), token))
}

/// The session that `token` is or once was a refresh token of.
pub async fn session_of(services: &Services, token: &Opaque) -> Result<Option<Stored<Session>>> {
    let session = services.store.session(token.owner, token.record).await?;
    Ok(session.filter(|session| {
        session.rotation.is_some() && crypto::same(&session.secret_hash, &fixed_hash(token))
    }))
}

/// Spends `token`, and gives the session's identity and the token to use next.
pub async fn rotate(services: &Services, token: &Opaque) -> Result<(Identity, Opaque)> {
    session_of(services, token).await?.ok_or_else(recheck::ended)?;
    // Everything that can fail comes before the rotation, or a retry would look like reuse.
    let identity =
        resolve(services, &Source::Session { owner: token.owner, id: token.record }).await?;
    let mut attempts = Attempts::default();
    loop {
        let read = session_of(services, token).await?.ok_or_else(recheck::ended)?;
        let Rotation { hash, mut recent } = read.rotation.clone().ok_or_else(recheck::ended)?;
        let now = services.now();
        recent.retain(|(_, at)| now < at.plus(GRACE_SECONDS));
        if !crypto::same(&hash, &token.hash()) {
            let caught_up = |skip| {
                recent
                    .iter()
                    .skip(skip)
                    .fold(token.clone(), |token, (salt, _)| successor(&token, *salt))
            };
            if let Some(current) =
                (0..recent.len()).map(caught_up).find(|token| crypto::same(&hash, &token.hash()))
            {
                return Ok((identity, current));
            }
            services
                .store
                .end_session(&read, Some("System"), "a refresh token was used twice")
                .await?;
            return Err(Error::unauthenticated(
                "the refresh token was used before, so the session has ended; sign in again",
            ));
        }
        let salt = Id::random()?;
        let next = successor(token, salt);
        recent.push((salt, now));
        recent.drain(..recent.len().saturating_sub(REMEMBERED_ROTATIONS));
        let rotation = Some(Rotation { hash: next.hash(), recent });
        if services
            .store
            .save_session(&read, Session { rotation, used_at: now, ..read.value.clone() })
            .await?
            .is_some()
        {
            return Ok((identity, next));
        }
        attempts.wait().await?;
    }
}

fn successor(token: &Opaque, salt: Id) -> Opaque {
    let mut next = token.clone();
    let derived = crypto::hmac(&token.secret, &salt.0);
    next.secret.iter_mut().skip(FIXED_BYTES).zip(derived).for_each(|(byte, new)| *byte = new);
    next
}

fn fixed_hash(token: &Opaque) -> String {
    crypto::hash(token.secret.split_at(FIXED_BYTES).0)
}
