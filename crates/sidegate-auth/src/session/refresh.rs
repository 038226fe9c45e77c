//! Renewing a session's tokens, spending each refresh token once.
//!
//! Within a process, requests share one task. Between processes, that task takes a lease in the
//! store, reads the session again under it, and stores the result before anyone uses it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sidegate_core::{Denial, Reason, Secret, Timestamp};
use sidegate_store::{Lease, Table, Transaction};
use tokio::time::{Instant, sleep, timeout};

use super::record::{Renewal, State, state_key};
use super::{Session, Sessions, sign_outs, signed_out};
use crate::provider::{Grant, TokenReply};
use crate::users;

/// How long a request waits for a refresh: when it could go on without, and when it shouldn't.
const SHORT_WAIT: Duration = Duration::from_secs(1);
const LONG_WAIT: Duration = Duration::from_secs(15);
/// How long new tokens are offered to a store that went down during the refresh.
const SAVE_PATIENCE: Duration = Duration::from_secs(600);

impl Sessions {
    pub(super) async fn renew(
        self: &Arc<Self>,
        session: Arc<Session>,
        renewal: Renewal,
    ) -> Result<Arc<Session>, Denial> {
        let now = Timestamp::now();
        if !session.provider.settings.use_refresh_token {
            return Ok(session);
        }
        if session.state.tokens.refresh_token.is_none() {
            return match now < renewal.expires {
                true => Ok(session),
                false => Err(signed_out(
                    "the access token expired, and the provider gave no refresh token",
                )),
            };
        }
        let last_moment = renewal.expires + self.settings.refresh_grace;
        let failing = session.activity.refresh.is_failing() || session.provider.outage.is_failing();
        let wait = if now < renewal.expires || failing && now < last_moment {
            SHORT_WAIT
        } else {
            LONG_WAIT
        };
        let refresh =
            self.refreshes.run(session.head.id.clone(), self.clone().refresh(session.clone()));
        let outcome = timeout(wait, refresh).await;

        let now = Timestamp::now();
        let session = self.open(session.cookie.as_bytes(), now).await?;
        match session.state.tokens.renewal {
            Some(renewal) if now >= renewal.expires + self.settings.refresh_grace => {
                let cause = outcome.ok().flatten().and_then(Result::err);
                Err(Reason::RefreshOverdue
                    .because(
                        "Your session could not be renewed with the provider; try again shortly",
                    )
                    .with_detail(
                        cause.map_or("no answer yet".to_owned(), |cause| cause.to_string()),
                    ))
            }
            _ => Ok(session),
        }
    }

    async fn refresh(self: Arc<Self>, session: Arc<Session>) -> Result<(), Denial> {
        let (own, shared, now) =
            (&session.activity.refresh, &session.provider.outage, Timestamp::now());
        if !(own.admit(now) && shared.admit(now)) {
            return Err(Reason::RefreshOverdue.because("waiting after an earlier failure"));
        }
        let key = Table::Leases.key(format!("refresh:{}", session.head.id));
        let outcome =
            Lease::hold(&self.realm.store, &key, self.refresh_under_lease(&session)).await;
        own.record(outcome.is_ok(), Timestamp::now());
        if let Some(error) = outcome.as_ref().err().filter(|error| error.is_outage()) {
            self.realm.stats.refreshes_failed.fetch_add(1, Relaxed);
            let (login, provider) = (&session.state.identity.login, &session.head.provider);
            tracing::warn!(login, provider, %error, "refresh failed; it will be tried again");
        }
        outcome
    }

    async fn refresh_under_lease(&self, session: &Session) -> Result<(), Denial> {
        let (provider, stats) = (&session.provider, &self.realm.stats);
        let row = self.realm.store.get(&state_key(&session.head)).await?;
        let (state, _) = self
            .newest_state(&session.head, Some(session.state.clone()))
            .await
            .inspect_err(|denial| {
                if !denial.is_outage() {
                    self.cache.invalidate(session.head.id.as_bytes());
                }
            })?;
        if state.generation != session.state.generation {
            // Another replica was first, and its log entry may not have arrived yet.
            self.realm.store.touch(&state_key(&session.head));
            return Ok(());
        }
        let Some(token) = &state.tokens.refresh_token else { return Ok(()) };
        let started = Timestamp::now();
        let redeemed = provider.redeem(Grant::Refresh(token)).await;
        let answered = redeemed.as_ref().err().is_none_or(|error| error.ends_session());
        provider.outage.record(answered, Timestamp::now());
        let (renewed, newest_token) = match redeemed {
            Ok(reply) => {
                let newest_token = reply.refresh_token.clone().unwrap_or_else(|| token.clone());
                (self.remap(session, &state, reply, started).await, newest_token)
            }
            Err(error) if error.ends_session() => (Err(signed_out(error)), token.clone()),
            Err(error) => return Err(provider.token_failure(&error)),
        };
        let login = &state.identity.login;
        let (next, outcome) = match renewed {
            Ok(next) => {
                stats.refreshes_done.fetch_add(1, Relaxed);
                tracing::debug!(login, "refreshed");
                (next, Ok(()))
            }
            // The old token is spent, so the new one is kept. The claims stay due.
            Err(error) if error.is_outage() => {
                let mut next = State {
                    generation: state.generation.saturating_add(1),
                    ..State::clone(&state)
                };
                next.tokens.refresh_token = Some(newest_token.clone());
                (next, Err(error))
            }
            Err(refusal) => {
                stats.refreshes_refused.fetch_add(1, Relaxed);
                let why = match &refusal.detail {
                    Some(detail) if refusal.reason == Reason::SignedOut => {
                        format!("the provider ended the session: {detail}")
                    }
                    _ => format!("the refresh was refused: {refusal}"),
                };
                tracing::warn!(target: "audit", login, why, "session ended");
                let ended =
                    State { ended: Some(why), tokens: Default::default(), ..State::clone(&state) };
                // A replica that stalled past its lease may have spent the token, and stored its successor.
                let unless_renewed =
                    Transaction::new().expect(&state_key(&session.head), row.as_deref());
                self.realm.store.touch(&state_key(&session.head));
                self.realm
                    .store
                    .commit(&self.put_state(unless_renewed, &session.head, &ended))
                    .await?;
                return Ok(());
            }
        };
        self.save(session, &next, &newest_token).await?;
        outcome
    }

    async fn remap(
        &self,
        session: &Session,
        state: &State,
        reply: TokenReply,
        now: Timestamp,
    ) -> Result<State, Denial> {
        let provider = &session.provider;
        let mut person =
            provider.person_at_refresh(&reply, &state.identity, state.id_findings.as_ref()).await?;
        if person.lacks_user_info {
            users::keep_known_names(&self.realm.store, &mut person.identity).await?;
        }
        let (before, after) = (&state.identity, &person.identity);
        if (&before.login, &before.email) != (&after.login, &after.email) {
            users::admit(&self.realm, &provider.settings, after).await?;
        }
        if (&before.orgs, before.grafana_admin) != (&after.orgs, after.grafana_admin) {
            tracing::info!(target: "audit", login = after.login, why = after.role_reason, "roles changed at refresh");
        }
        Ok(state.next(reply, person, self.keep(provider).await, now))
    }

    async fn save(
        &self,
        session: &Session,
        next: &State,
        newest_token: &Secret,
    ) -> Result<(), Denial> {
        let [own_sign_out, ..] = sign_outs::keys(&session.head);
        let changes =
            self.put_state(Transaction::new().expect(&own_sign_out, None), &session.head, next);
        let deadline = Instant::now() + SAVE_PATIENCE;
        loop {
            match self.realm.store.commit(&changes).await {
                Ok(true) => return Ok(()),
                // Signed out meanwhile, which revoked only the old token.
                Ok(false) => {
                    self.realm.store.touch(&own_sign_out);
                    return session.provider.revoke(newest_token).await;
                }
                Err(error) if Instant::now() >= deadline => return Err(error.into()),
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}
