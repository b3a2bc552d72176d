//! From a source to an identity: does the record still stand, and which roles does it carry?

use std::sync::Arc;
use std::time::Duration;

use postern_policy::role::SyncMode;

use super::catalog::{Catalog, Roles};
use super::identity::Facts;
use super::snapshot::{self, Read};
use super::{Identity, Source, TokenFacts, recheck};
use crate::clock::{DAY, HOUR, Time};
use crate::crypto::{self, Id};
use crate::policy::{DEFAULT_ROLE, Rights, Role};
use crate::store::{ForcedRoles, Grant, Session, SessionKind, Token, TokenSecret, User};
use crate::{Error, Result, Services, lambda, quote};

/// Why the caller may use a record.
pub(super) enum Proof {
    /// They presented the secret with this hash.
    Hash(String),
    /// Something we trust vouches for the secret, or the session, with this id.
    Secret(Id),
}

/// The identity of `source` as the table has it now. The source must come from the authorizer or
/// from a record of ours, never from a caller.
pub async fn resolve(services: &Services, source: &Source) -> Result<Identity> {
    let read = snapshot::read(services, source.keys(), true).await?;
    from_read(services, source, Read { is_use: false, ..read }).await
}

/// The rights that `user` has, or that `token` would give them, whether or not they may sign in.
pub async fn rights_of(services: &Services, user: &User, token: Option<&Token>) -> Result<Rights> {
    let roles = granted_roles(services, &Catalog::new(""), user, &[]).await?;
    Ok(rights(user, &roles, |grant, _| token.is_none_or(|token| token.grants.contains(&grant.id))))
}

pub(super) async fn source(services: &Services, source: &Source) -> Result<Identity> {
    from_read(services, source, snapshot::read(services, source.keys(), false).await?).await
}

pub(super) async fn token(
    services: &Services,
    owner: Id,
    slot: Id,
    proof: Proof,
) -> Result<Identity> {
    let keys = vec![User::item_key(owner), Token::item_key(owner, slot)];
    of_token(services, owner, slot, proof, snapshot::read(services, keys, false).await?).await
}

pub(super) async fn session(
    services: &Services,
    owner: Id,
    id: Id,
    proof: Proof,
) -> Result<Identity> {
    let read = snapshot::read(services, Source::Session { owner, id }.keys(), false).await?;
    of_session(services, owner, id, proof, read).await
}

pub(super) async fn from_read(
    services: &Services,
    source: &Source,
    read: Read,
) -> Result<Identity> {
    let catalog = &read.snapshot.catalog;
    let facts = match source {
        Source::Token { owner, slot, secret } => {
            return of_token(services, *owner, *slot, Proof::Secret(*secret), read).await;
        }
        Source::Session { owner, id } => {
            return of_session(services, *owner, *id, Proof::Secret(*id), read).await;
        }
        Source::Provider { owner, subject, forced, .. } => {
            let user = active_user(&read, *owner)?;
            if !user.is_bound_to(subject) {
                return Err(Error::unauthenticated("the user is no longer bound to this identity"));
            }
            let roles = granted_roles(services, catalog, &user, &forced.denying_roles).await?;
            of_person(&user, &roles, source.clone(), forced)
        }
        Source::Workload { name, roles } => {
            let names = roles.iter().map(String::as_str).chain([DEFAULT_ROLE]).collect();
            let effective = catalog.roles(&services.store, names).await?.into_values().collect();
            Facts::new(name, source.clone(), Rights { effective, withheld: Vec::new() })
        }
        Source::Delegate { owner, roles: claimed, .. } => {
            let user = active_user(&read, *owner)?;
            let roles = granted_roles(services, catalog, &user, claimed).await?;
            let is_carried = |role: &Arc<Role>| {
                role.name() == DEFAULT_ROLE || claimed.contains(&role.definition.name)
            };
            let mut withheld = rights(&user, &roles, |_, _| false).withheld;
            withheld.retain(|role| !is_carried(role));
            let effective = roles.into_values().filter(is_carried).collect();
            Facts::new(&user.id, source.clone(), Rights { effective, withheld })
        }
    };
    Ok(Identity::new(facts, read.fresh_until(services)))
}

/// Someone whom an identity provider has signed in.
pub(super) fn of_person(user: &User, roles: &Roles, source: Source, forced: &ForcedRoles) -> Facts {
    let mut rights = rights(user, roles, |grant, role| {
        role.definition.sync_mode != SyncMode::Force || forced.includes(&grant.role)
    });
    rights.withheld.extend(forced.denying_roles.iter().filter_map(|name| roles.get(name).cloned()));
    Facts {
        provider: user.binding.as_ref().map(|binding| binding.provider.clone()),
        ..Facts::new(&user.id, source, rights)
    }
}

pub(super) async fn granted_roles(
    services: &Services,
    catalog: &Catalog,
    user: &User,
    also: &[String],
) -> Result<Roles> {
    let granted = user.grants.iter().map(|grant| &grant.role);
    let names = granted.chain(also).map(String::as_str).chain([DEFAULT_ROLE]).collect();
    catalog.roles(&services.store, names).await
}

pub(super) fn check_enabled(user: &User) -> Result<()> {
    if !user.disabled {
        return Ok(());
    }
    Err(Error::unauthenticated(format!("the user {} is disabled", quote(&user.id))))
}

async fn of_token(
    services: &Services,
    owner: Id,
    slot: Id,
    proof: Proof,
    read: Read,
) -> Result<Identity> {
    let now = services.now();
    let unknown = || {
        Error::unauthenticated(
            "the access token is unknown: it was deleted or replaced, or belongs to another gateway",
        )
    };
    let token = read.items.get::<Token>(&Token::item_key(owner, slot))?.ok_or_else(unknown)?;
    let admin = read.snapshot.keys.system.admin.as_ref();
    let is_presented = |secret: &&TokenSecret| match (&proof, &secret.hash) {
        (Proof::Hash(presented), hash) => {
            hash.as_ref().is_some_and(|hash| crypto::same(hash, presented))
        }
        (Proof::Secret(id), Some(_)) => secret.id == *id,
        (Proof::Secret(id), None) => {
            secret.id == *id && admin.is_some_and(|admin| admin.secret == *id)
        }
    };
    let secret = token.secrets.iter().find(is_presented).ok_or_else(unknown)?;
    let user = active_user(&read, owner)?;
    let (name, expires_at) =
        (quote(&token.name), token.expires_at.min(secret.ends_at.unwrap_or(Time::NEVER)));
    if expires_at <= now {
        let how = if expires_at < token.expires_at {
            "was rotated, and this secret ended"
        } else {
            "expired"
        };
        return Err(Error::unauthenticated(format!(
            "the access token {name} {how} at {expires_at}"
        )));
    }
    let days = services.config.tokens.suspend_after_days;
    let vouched_at = user.vouched_at.filter(|_| days > 0);
    let suspended_at = vouched_at.map_or(Time::NEVER, |at| at.plus(i64::from(days) * DAY));
    if suspended_at <= now {
        return Err(Error::unauthenticated(format!(
            "the access token {name} is suspended: its owner has not signed in for {days} days; signing in restores it"
        )));
    }
    let roles = granted_roles(services, &read.snapshot.catalog, &user, &[]).await?;
    if read.is_use && token.last_used_at.is_none_or(|used| used.plus(HOUR) <= now) {
        note_use(services, services.store.touch_token(&token, now)).await;
    }
    let rights = rights(&user, &roles, |grant, _| token.grants.contains(&grant.id));
    let facts = Facts {
        token: Some(TokenFacts { name: token.name.clone(), expires_at }),
        ends_at: expires_at,
        ..Facts::new(&user.id, Source::Token { owner, slot, secret: secret.id }, rights)
    };
    Ok(Identity::new(facts, read.fresh_until(services).min(suspended_at)))
}

async fn of_session(
    services: &Services,
    owner: Id,
    id: Id,
    proof: Proof,
    mut read: Read,
) -> Result<Identity> {
    let (settings, source) = (&services.config.sessions, Source::Session { owner, id });
    let standing = |read: &Read| {
        let is_presented = |session: &Session| match &proof {
            Proof::Hash(hash) => {
                session.kind == SessionKind::Browser && crypto::same(&session.secret_hash, hash)
            }
            Proof::Secret(_) => true,
        };
        let session = read.items.get::<Session>(&Session::item_key(owner, id))?;
        let session = session.filter(|session| is_presented(session)).ok_or_else(recheck::ended)?;
        let user = active_user(read, owner)?;
        if user.session_epoch != session.epoch
            || services.config.provider(&session.provider).is_none()
        {
            return Err(recheck::ended());
        }
        match session.ends_at(settings) {
            end if end <= services.now() => Err(Error::unauthenticated(format!(
                "the session timed out at {end}; sign in again"
            ))),
            _ => Ok((user, session)),
        }
    };
    let (mut user, mut session) = standing(&read)?;
    if recheck::due_at(services, &session) <= services.now() {
        Box::pin(recheck::run(services, &user, session)).await?;
        read = snapshot::read(services, source.keys(), true).await?;
        (user, session) = standing(&read)?;
    }
    let now = services.now();
    if read.is_use
        && session.used_at.plus_millis(i64::from(settings.idle_seconds.min(3000)) * 100) <= now
    {
        let touched = Session { used_at: now, ..session.value.clone() };
        note_use(services, async {
            services.store.save_session(&session, touched).await.map(drop)
        })
        .await;
    }
    let denying = &session.forced.denying_roles;
    let roles = granted_roles(services, &read.snapshot.catalog, &user, denying).await?;
    let facts = Facts {
        groups: session.groups.clone(),
        notes: session.notes.clone(),
        ends_at: session.last_moment(settings),
        ..of_person(&user, &roles, source, &session.forced)
    };
    let next_check = recheck::due_at(services, &session).min(session.ends_at(settings));
    Ok(Identity::new(facts, read.fresh_until(services).min(next_check)))
}

fn active_user(read: &Read, key: Id) -> Result<User> {
    let user = read.items.get::<User>(&User::item_key(key))?;
    let user =
        user.ok_or_else(|| Error::unauthenticated("the credential's user has been deleted"))?.value;
    check_enabled(&user).map(|()| user)
}

/// Splits the user's roles into those that the credential carries and the rest.
fn rights(user: &User, roles: &Roles, is_carried: impl Fn(&Grant, &Role) -> bool) -> Rights {
    let mut rights = Rights::default();
    for grant in user.grants.iter().filter(|grant| grant.role != DEFAULT_ROLE) {
        if let Some(role) = roles.get(&grant.role).filter(|role| grant.is_of(role)) {
            let list =
                if is_carried(grant, role) { &mut rights.effective } else { &mut rights.withheld };
            list.push(role.clone());
        }
    }
    rights.effective.extend(roles.get(DEFAULT_ROLE).cloned());
    rights.effective.sort_by(|a, b| a.name().cmp(b.name()));
    rights
}

/// A use that cannot be recorded is no reason to refuse the request.
pub(super) async fn note_use(services: &Services, write: impl Future<Output = Result<()>>) {
    if let Err(error) = Box::pin(lambda::within(Duration::from_secs(1), write)).await {
        services.log.warn("recording a use", &error.in_full());
    }
}
