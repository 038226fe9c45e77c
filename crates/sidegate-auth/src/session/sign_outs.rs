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

use super::record::Head;
use super::{MAX_LIFETIME, Sessions};
use crate::provider::jwt::Jwt;

/// Longer than a logout token is accepted.
const REPLAY_MEMORY: Duration = Duration::from_secs(15 * 60);

const MAX_REPLACED: usize = 4;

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

fn session_key(id: &str) -> Key {
    Table::SignOuts.key(format!("session:{id}"))
}

/// For a user's sessions whose ID token named no provider session, and so could be any of them.
fn unnamed_sessions_key(user_id: &str) -> Key {
    provider_session_key(&format!("none:{user_id}"))
}

/// The notes that could end a session: its own, its user's, and its provider session's.
pub(super) fn keys(head: &Head) -> [Key; 3] {
    let by_provider = head
        .provider_session
        .as_deref()
        .map_or_else(|| unnamed_sessions_key(&head.user), provider_session_key);
    [session_key(&head.id), user_key(&head.user), by_provider]
}

/// A note that can't be read ends everything that it names.
pub(crate) fn covers(note: Option<&str>, began: Timestamp) -> bool {
    note.is_some_and(|note| note.parse().map_or(true, |millis: u64| began.millis() <= millis))
}

fn note(changes: Transaction, key: &Key) -> Transaction {
    let now = Timestamp::now();
    changes.put(key, &now.millis().to_string(), Some(now + MAX_LIFETIME))
}

/// Ends every session that a user has now.
pub fn of_user(user_id: &str) -> Transaction {
    note(Transaction::new(), &user_key(user_id))
}

impl Sessions {
    /// The ids of the newest sessions that a browser has held without signing out.
    pub(crate) fn held_by(&self, request: &HeaderMap) -> Vec<String> {
        let held = self
            .cookies()
            .session_values(request)
            .filter_map(|cookie| self.open_cookie(cookie).ok());
        held.flat_map(|envelope| {
            [envelope.head.id.clone()].into_iter().chain(envelope.head.replaces.clone())
        })
        .take(MAX_REPLACED)
        .collect()
    }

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
            let forever = Timestamp::MAX.millis().to_string();
            let end = |changes: Transaction, id: &String| {
                changes
                    .put(&session_key(id), &forever, Some(head.expires))
                    .delete(&Table::Sessions.key(id))
            };
            self.realm
                .store
                .commit(&head.replaces.iter().chain([&head.id]).fold(changes, end))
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
        let jwt = Jwt::parse_uncompressed(token).map_err(|_| refusal.clone())?;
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
            let by_sub = provider.settings.mapping.subject_attribute_path.is_none()
                && provider.settings.entra.is_none();
            let user = token.text("sub").filter(|_| by_sub).map(|sub| user_id(&token.issuer, &sub));
            let keys = match (token.text("sid"), user) {
                (Some(sid), user) => {
                    let named = provider_session_key(&provider_session(&token.issuer, &sid));
                    user.as_deref().map(unnamed_sessions_key).into_iter().chain([named]).collect()
                }
                (None, Some(user)) => vec![user_key(&user)],
                (None, None) => {
                    return Err(Reason::BadToken
                        .because("The logout token needs a sid: users are not known by sub here"));
                }
            };
            let seen = digest(&[&token.issuer, &token.text("jti").unwrap_or_default()]);
            let seen = Table::Scratch.key(format!("logout:{seen}"));
            let changes = keys.iter().fold(Transaction::new(), note).expect(&seen, None).put(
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
