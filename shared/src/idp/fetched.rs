//! A document from an issuer: kept for a maximum age, and for a bounded time beyond in an outage.

use std::sync::{Arc, Mutex};

use super::Issuers;
use crate::cache::lock;
use crate::clock::Time;
use crate::{Error, Result};

/// The least time between two fetches that a caller can provoke, or that follow a failure.
const PAUSE_SECONDS: i64 = 10;
/// The same with nothing to fall back on, when each pause is downtime.
const EMPTY_PAUSE_SECONDS: i64 = 1;

/// Who handed us the token that a fetch is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via {
    Caller,
    /// Nobody else chooses these tokens, and refusing one ends a session, so callers' fetches
    /// never hold theirs back.
    TokenEndpoint,
}

pub(super) struct Fetched<T> {
    state: Mutex<State<T>>,
    /// Parallel callers share one fetch.
    fetching: tokio::sync::Mutex<()>,
}

struct State<T> {
    value: Option<(Time, Arc<T>)>,
    failure: Option<(Time, Error)>,
    provoked_at: Option<Time>,
}

impl<T> Default for Fetched<T> {
    fn default() -> Self {
        let state = State { value: None, failure: None, provoked_at: None };
        Self { state: Mutex::new(state), fetching: tokio::sync::Mutex::default() }
    }
}

impl<T> Fetched<T> {
    pub(super) async fn get(
        &self,
        issuers: &Issuers,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        let settings = &issuers.config.provider_keys;
        let younger_than = |seconds: i64| {
            let value = lock(&self.state).value.clone();
            value.filter(|(at, _)| issuers.clock.now() < at.plus(seconds)).map(|(_, value)| value)
        };
        let max_age = i64::from(settings.max_age_seconds);
        if let Some(value) = younger_than(max_age) {
            return Ok(value);
        }
        let _turn = self.fetching.lock().await;
        if let Some(value) = younger_than(max_age) {
            return Ok(value);
        }
        let stale = younger_than(max_age + i64::from(settings.outage_seconds));
        let pause = if stale.is_some() { PAUSE_SECONDS } else { EMPTY_PAUSE_SECONDS };
        let failure = lock(&self.state)
            .failure
            .clone()
            .filter(|(at, _)| issuers.clock.now() < at.plus(pause));
        if let Some((_, error)) = failure {
            return stale.ok_or(error);
        }
        self.fetch(issuers, fetch).await.or_else(|error| {
            let stale = stale.ok_or_else(|| error.clone())?;
            issuers
                .log
                .fault("refreshing an issuer's documents; the cached ones still serve", &error);
            Ok(stale)
        })
    }

    /// A newer copy than `seen` where the rate limit allows. If the issuer cannot be asked, that is
    /// an outage: what `seen` lacks may well be there.
    pub(super) async fn again(
        &self,
        issuers: &Issuers,
        seen: Arc<T>,
        via: Via,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        let _turn = self.fetching.lock().await;
        {
            let (mut state, now) = (lock(&self.state), issuers.clock.now());
            if let Some((_, newer)) =
                state.value.as_ref().filter(|(_, value)| !Arc::ptr_eq(value, &seen))
            {
                return Ok(newer.clone());
            }
            let provoked_at = state.provoked_at.filter(|_| via == Via::Caller);
            let attempts = [provoked_at, state.failure.as_ref().map(|(at, _)| *at)];
            if attempts.into_iter().flatten().any(|at| now < at.plus(PAUSE_SECONDS)) {
                return state.failure.clone().map_or(Ok(seen), |(_, error)| Err(error));
            }
            state.provoked_at = Some(now);
        }
        self.fetch(issuers, fetch).await
    }

    async fn fetch(
        &self,
        issuers: &Issuers,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        let outcome = Box::pin(fetch).await.map(Arc::new);
        let (mut state, now) = (lock(&self.state), issuers.clock.now());
        match &outcome {
            Ok(value) => (state.value, state.failure) = (Some((now, value.clone())), None),
            Err(error) => state.failure = Some((now, error.clone())),
        }
        outcome
    }
}
