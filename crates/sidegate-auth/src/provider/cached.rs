//! A document that is fetched from the provider now and then.

use std::sync::Arc;
use std::time::Duration;

use sidegate_core::Denial;
use tokio::sync::Mutex;
use tokio::time::Instant;

/// How long the last good copy serves while the provider fails.
const MAX_STALE: Duration = Duration::from_secs(24 * 3600);
const RETRY_WITH_COPY: Duration = Duration::from_secs(30);
const RETRY_WITHOUT_COPY: Duration = Duration::from_millis(500);

pub(super) struct Cached<T>(Mutex<State<T>>);

struct State<T> {
    copy: Option<(Arc<T>, Instant)>,
    error: Option<Denial>,
    attempted: Instant,
    due: Instant,
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        let now = Instant::now();
        Self(Mutex::new(State { copy: None, error: None, attempted: now, due: now }))
    }
}

impl<T> Cached<T> {
    /// The document, fetched if it is due. `fetch` also says how long its result is good.
    pub async fn get(
        &self,
        fetch: impl Future<Output = Result<(T, Duration), Denial>>,
    ) -> Result<Arc<T>, Denial> {
        let mut state = self.0.lock().await;
        if Instant::now() >= state.due {
            state.update(fetch.await);
        }
        let copy = state.copy.as_ref().filter(|(_, fetched)| fetched.elapsed() < MAX_STALE);
        copy.map(|(copy, _)| copy.clone())
            .ok_or_else(|| state.error.clone().unwrap_or_else(Denial::interrupted))
    }

    /// The document, fetched again unless that was tried after `since`. No stale copy will do.
    pub async fn get_newer(
        &self,
        since: Instant,
        fetch: impl Future<Output = Result<(T, Duration), Denial>>,
    ) -> Result<Arc<T>, Denial> {
        let mut state = self.0.lock().await;
        if state.attempted <= since || state.copy.is_none() && Instant::now() >= state.due {
            state.update(fetch.await);
        }
        match (&state.error, &state.copy) {
            (None, Some((copy, _))) => Ok(copy.clone()),
            (error, _) => Err(error.clone().unwrap_or_else(Denial::interrupted)),
        }
    }
}

impl<T> State<T> {
    fn update(&mut self, fetched: Result<(T, Duration), Denial>) {
        let now = Instant::now();
        self.attempted = now;
        self.error = fetched.as_ref().err().cloned();
        self.due = now
            + match fetched {
                Ok((document, lifetime)) => {
                    self.copy = Some((Arc::new(document), now));
                    lifetime
                }
                Err(error) if self.copy.is_some() => {
                    tracing::warn!(%error, "going on with the last good copy");
                    RETRY_WITH_COPY
                }
                Err(_) => RETRY_WITHOUT_COPY,
            };
    }
}
