//! Ending sessions. A cookie can't be taken back, so the store notes which are dead.
//!
//! Each note holds a time, and ends the sessions that it names which began by then.

use std::time::Duration;

use http::HeaderMap;
use sidegate_core::identity::user_id;
use sidegate_core::secret::digest;
use sidegate_core::{Denial, Reason, Timestamp};
use sidegate_store::{Key, Table, Transaction};
use url::Url;

use super::record::{Head, state_key};
use super::{MAX_LIFETIME, Sessions};
use crate::provider::jwt::Jwt;

/// Longer than a logout token is accepted.
const REPLAY_MEMORY: Duration = Duration::from_secs(15 * 60);

pub struct SignedOut {
    pub login: String,
    /// Where the provider wants the browser next.
    pub provider_url: Option<Url>,
}

pub(crate) fn user_key(user_id: &str) -> Key {
    Table::SignOuts.key(format!("user:{user_id}"))
}

fn provider_session_key(name: &str) -> Key {
    Table::SignOuts.key(format!("sid:{name}"))
}

/// A short name for the provider's own session, which back-channel logout refers to.
pub(super) fn provider_session(issuer: &str, sid: &str) -> String {
    digest(&[issuer, sid])[..32].to_owned()
}

/// The notes that could end a session: its own, its user's, and its provider session's.
pub(super) fn keys(head: &Head) -> [Key; 3] {
    [
        Table::SignOuts.key(format!("session:{}", head.id)),
        user_key(&head.user),
        provider_session_key(head.provider_session.as_deref().unwrap_or("none")),
    ]
}

/// A note that can't be read ends everything that it names.
pub(crate) fn covers(note: Option<&str>, began: Timestamp) -> bool {
    note.is_some_and(|note| note.parse().map_or(true, |millis: u64| began.millis() <= millis))
}

fn note(key: &Key) -> Transaction {
    let now = Timestamp::now();
    Transaction::new().put(key, &now.millis().to_string(), Some(now + MAX_LIFETIME))
}

/// Ends every session that a user has now.
pub fn of_user(user_id: &str) -> Transaction {
    note(&user_key(user_id))
}

impl Sessions {
    /// Ends the sessions whose cookies a request shows, and with `everywhere` all of that user's.
    /// It needs no call to the provider or to Grafana to succeed.
    pub async fn sign_out(
        &self,
        request: &HeaderMap,
        everywhere: bool,
    ) -> Result<Option<SignedOut>, Denial> {
        let mut signed_out = None;
        for envelope in self
            .cookies()
            .session_values(request)
            .filter_map(|cookie| self.open_cookie(cookie).ok())
        {
            let head = &envelope.head;
            let state = match self.newest_state(head, envelope.state).await {
                Ok((state, _)) => Some(state),
                Err(denial) if denial.is_outage() => return Err(denial),
                Err(_) => None,
            };
            // A dead cookie must not be good for ending its owner's newer sessions.
            let live = state.is_some()
                && self.check_lifetimes(head, Timestamp::now(), Timestamp::now()).is_ok();
            let changes = if everywhere && live { of_user(&head.user) } else { Transaction::new() };
            let ([own, ..], forever) = (keys(head), Timestamp::MAX.millis().to_string());
            self.realm
                .store
                .commit(&changes.put(&own, &forever, Some(head.expires)).delete(&state_key(head)))
                .await?;
            self.cache.invalidate(head.id.as_bytes());

            let (Some(state), Some(provider)) = (state, self.providers.get(&head.provider)) else {
                continue;
            };
            if let Some(token) = &state.tokens.refresh_token
                && let Err(error) = provider.revoke(token).await
            {
                tracing::warn!(login = state.identity.login, %error, "the refresh token was not revoked");
            }
            let provider_url = provider.sign_out_url(state.tokens.id_token.as_ref()).await;
            signed_out = Some(SignedOut { login: state.identity.login.clone(), provider_url });
        }
        Ok(signed_out)
    }

    /// Acts on an OpenID back-channel logout token, and gives the provider's id.
    pub async fn sign_out_by_token(&self, token: &str) -> Result<&str, Denial> {
        let mut refusal = Reason::BadToken.because("The logout token is for no provider here");
        let jwt = Jwt::parse(token).map_err(|_| refusal.clone())?;
        let audiences = jwt.audiences();
        for provider in
            self.providers.0.iter().filter(|p| audiences.contains(&p.settings.client_id.as_str()))
        {
            let token = match provider.check_logout_token(token).await {
                Ok(token) => token,
                Err(denial) => {
                    refusal = denial;
                    continue;
                }
            };
            let key = match token.text("sid") {
                Some(sid) => provider_session_key(&provider_session(&token.issuer, &sid)),
                None if provider.settings.mapping.subject_attribute_path.is_some()
                    || provider.settings.entra.is_some() =>
                {
                    return Err(Reason::BadToken
                        .because("The logout token needs a sid: users are not known by sub here"));
                }
                None => user_key(&user_id(&token.issuer, &token.text("sub").unwrap_or_default())),
            };
            let seen = digest(&[&token.issuer, &token.text("jti").unwrap_or_default()]);
            let seen = Table::Scratch.key(format!("logout:{seen}"));
            let changes = note(&key).expect(&seen, None).put(
                &seen,
                "",
                Some(Timestamp::now() + REPLAY_MEMORY),
            );
            return match self.realm.store.commit(&changes).await? {
                true => Ok(&provider.settings.id),
                false => Err(Reason::BadToken.because("The logout token was used before")),
            };
        }
        Err(refusal)
    }
}
