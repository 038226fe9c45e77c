//! What a session consists of, and its sealed forms in the cookie and the store.
//!
//! The cookie reads `<sealed envelope>.<session id>`. The id is in the clear to find the session
//! in the cache, and is authenticated as the envelope's context. These types are a stored format:
//! fields may be added with a default, and never renamed or removed. [`compact`] writes most of them.

mod compact;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidegate_core::mapping::Findings;
use sidegate_core::{Denial, Identity, Purpose, Secret, Timestamp};
use sidegate_store::{Key, Table, Transaction};

use super::{OtherCookie, Session, Sessions, signed_out};
use crate::cookies::MAX_COOKIE_BYTES;
use crate::provider::jwt::Jwt;
use crate::provider::{MappedUser, ProviderSettings, TokenReply, VerifiedToken};

const ID_CHARS: usize = 22;
/// Sealed again with another time, the same state may deflate a few bytes worse.
const SLACK: usize = 50;
/// Tokens are renewed this long before they expire, or a fifth of their life if that is less.
const MAX_LEAD: Duration = Duration::from_secs(60);
/// An ID token with a shorter life was made to be checked once. GitLab's lasts two minutes, and its
/// access token two hours.
const MIN_TELLING_ID_LIFE: Duration = Duration::from_secs(300);
/// For a refresh that states no lifetime, when earlier tokens had one.
const UNSTATED_LIFE: Duration = Duration::from_secs(300);

/// The part of a session that is fixed at login.
#[derive(Clone, Deserialize)]
pub(super) struct Head {
    pub id: String,
    pub provider: String,
    /// See [`ProviderSettings::binding`](crate::provider::ProviderSettings::binding).
    pub binding: String,
    pub user: String,
    /// A digest of the ID token's `sid`, for back-channel logout.
    pub provider_session: Option<String>,
    /// The id of the store that knows of this session's sign-out.
    pub store: Option<String>,
    /// Sessions whose cookie this one took the place of. Signing out ends them too.
    pub replaces: Vec<String>,
    pub created: Timestamp,
    pub expires: Timestamp,
}

/// The part of a session that each refresh replaces.
#[derive(Clone, Deserialize)]
pub(super) struct State {
    /// Counts refreshes, so that the newer of two states can be told.
    pub generation: u32,
    pub identity: Arc<Identity>,
    /// When the claims behind `identity` were mapped.
    pub mapped_at: Timestamp,
    /// What the mapping read from the newest ID token, for a refresh that brings none.
    pub id_findings: Option<Findings>,
    pub tokens: Tokens,
    /// Why the provider ended the session. It holds for this generation only, so a replica that
    /// lost a race without a shared store doesn't end the winner's.
    pub ended: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tokens {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_expires: Option<Timestamp>,
    /// Recorded only if the ID token is passed on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id_expires: Option<Timestamp>,
    /// Read it through [`State::renewal_under`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewal: Option<Renewal>,
}

/// When a session's tokens should be refreshed, and when they expire.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(super) struct Renewal {
    pub due: Timestamp,
    pub expires: Timestamp,
}

/// What the cookie holds.
#[derive(Deserialize)]
pub(super) struct Envelope {
    pub head: Arc<Head>,
    /// The last activity, as of when the cookie was made.
    pub seen: Timestamp,
    /// `None` if it is too large, and in the store.
    pub state: Option<Arc<State>>,
}

/// Which tokens the config has a use for. The rest are dropped, to keep the cookie small.
#[derive(Clone, Copy)]
pub(super) struct TokensToKeep {
    /// The refresh token, or an access token that never expires.
    pub for_refresh: bool,
    /// The access token and the ID token.
    pub for_forwarding: bool,
    /// The app gets them, and will hold their own `exp` against its clock.
    pub for_app: bool,
    /// An ID token of up to this many bytes, as `id_token_hint`.
    pub logout_hint_bytes: usize,
}

impl Renewal {
    /// For tokens that are of no use from `expires` on, with no time set aside to renew them.
    pub fn at(expires: Timestamp) -> Self {
        Self { due: expires, expires }
    }

    fn after(life: Duration, now: Timestamp) -> Self {
        let life = life.max(Duration::from_secs(1));
        Self { due: now + life - (life / 5).min(MAX_LEAD), expires: now + life }
    }
}

impl State {
    /// When the session is due for renewal, or `None` if it doesn't depend on the provider any more.
    pub fn renewal_under(&self, settings: &ProviderSettings) -> Option<Renewal> {
        let tokens = &self.tokens;
        if !settings.use_refresh_token {
            return None;
        }
        // Worked out and not stored, since the first release would end the session at that time.
        if tokens.lasting_token().is_some() {
            return Some(Renewal::after(settings.recheck_interval, self.mapped_at));
        }

        // The session may have begun while the setting was off.
        tokens.renewal.or(tokens.access_expires.map(Renewal::at))
    }

    pub fn first(reply: TokenReply, user: MappedUser, keep: TokensToKeep, now: Timestamp) -> Self {
        Self::new(0, &Tokens::default(), reply, user, keep, now)
    }

    pub fn next(
        &self,
        reply: TokenReply,
        user: MappedUser,
        keep: TokensToKeep,
        now: Timestamp,
    ) -> Self {
        Self::new(self.generation.saturating_add(1), &self.tokens, reply, user, keep, now)
    }

    fn new(
        generation: u32,
        before: &Tokens,
        reply: TokenReply,
        user: MappedUser,
        keep: TokensToKeep,
        now: Timestamp,
    ) -> Self {
        let tokens = before.updated(reply, user.id_token.as_ref(), keep, now);
        Self {
            generation,
            identity: Arc::new(user.identity),
            mapped_at: now,
            id_findings: user.id_findings.filter(|_| tokens.refresh_token.is_some()),
            tokens,
            ended: None,
        }
    }
}

impl Tokens {
    /// The tokens after `reply`. A refresh token or ID token that it leaves out carries over.
    fn updated(
        &self,
        mut reply: TokenReply,
        verified_id_token: Option<&VerifiedToken>,
        keep: TokensToKeep,
        now: Timestamp,
    ) -> Self {
        if keep.for_app
            && let Some(left) = time_left(&reply.access_token, now)
        {
            reply.expires_in = Some(reply.expires_in.map_or(left, |stated| stated.min(left)));
        }

        let refresh_token =
            reply.refresh_token.or(self.refresh_token.clone()).filter(|_| keep.for_refresh);
        let is_wanted =
            |token: &Secret| keep.for_forwarding || token.expose().len() <= keep.logout_hint_bytes;
        let id_token = reply.id_token.or(self.id_token.clone()).filter(is_wanted);

        // By the provider's own clock where it can be, which needn't agree with ours.
        let id_life = verified_id_token.and_then(|token| {
            let issued = token.time("iat").unwrap_or(now);
            Some(token.time("exp")?.since(if keep.for_app { issued.max(now) } else { issued }))
        });
        let life = if refresh_token.is_some() {
            let matters = |life: &Duration| {
                keep.for_forwarding || reply.expires_in.is_none() || *life >= MIN_TELLING_ID_LIFE
            };
            let shortest = reply.expires_in.into_iter().chain(id_life.filter(matters)).min();
            shortest.or(self.renewal.map(|_| UNSTATED_LIFE))
        } else {
            reply.expires_in.or(id_life)
        };
        // With refreshing off, `renewal_under` can fall back on `access_expires` if there is one.
        let records_renewal = keep.for_refresh || reply.expires_in.is_none();
        let is_lasting = keep.for_refresh && refresh_token.is_none() && life.is_none();

        Self {
            refresh_token,
            access_token: (keep.for_forwarding || is_lasting).then_some(reply.access_token),
            id_token,
            access_expires: reply.expires_in.map(|life| now + life),
            id_expires: id_life
                .map(|life| now + life)
                .or(self.id_expires)
                .filter(|_| keep.for_forwarding),
            renewal: life.filter(|_| records_renewal).map(|life| Renewal::after(life, now)),
        }
    }

    /// The access token, if it never expires and there is no refresh token, as at GitHub. The
    /// provider can then be asked about the person with it.
    pub fn lasting_token(&self) -> Option<&Secret> {
        let is_lasting =
            self.refresh_token.is_none() && self.renewal.is_none() && self.access_expires.is_none();
        self.access_token.as_ref().filter(|_| is_lasting)
    }

    /// If not, the session ends when its tokens expire.
    pub fn can_be_renewed(&self) -> bool {
        self.refresh_token.is_some() || self.lasting_token().is_some()
    }

    pub fn bytes(&self) -> usize {
        [&self.refresh_token, &self.access_token, &self.id_token]
            .into_iter()
            .flatten()
            .map(|token| token.expose().len())
            .sum()
    }
}

/// How long `token` says that it lasts from now, if it is a JWT.
fn time_left(token: &Secret, now: Timestamp) -> Option<Duration> {
    let expires = Jwt::parse(token.expose()).ok()?.claims["exp"].as_u64()?;
    Some(Timestamp::from_secs(expires).since(now))
}

/// The session id that a cookie claims, unverified.
pub(super) fn id_in(cookie: &[u8]) -> &[u8] {
    &cookie[cookie.len().saturating_sub(ID_CHARS)..]
}

pub(super) fn state_key(head: &Head) -> Key {
    Table::Sessions.key(&head.id)
}

impl Sessions {
    fn seal_cookie(&self, head: &Arc<Head>, state: Option<&Arc<State>>, seen: Timestamp) -> String {
        let envelope = Envelope { head: head.clone(), seen, state: state.cloned() };
        let sealed = self.realm.keys.seal_record(Purpose::Session, &head.id, &envelope);
        format!("{sealed}.{}", head.id)
    }

    /// A cookie's value, and whether `state` fitted into it. If not, or if it
    /// [has a hint for the store](Self::has_hint_for_store), it must be in the store.
    pub(super) fn cookie_within_limit(
        &self,
        head: &Arc<Head>,
        state: &Arc<State>,
        seen: Timestamp,
    ) -> (String, bool) {
        let mut for_cookie = state.clone();
        if self.has_hint_for_store(state) {
            Arc::make_mut(&mut for_cookie).tokens.id_token = None;
        }

        let whole = self.seal_cookie(head, Some(&for_cookie), seen);
        let header_bytes = self.cookies().set_session(&whole, super::MAX_LIFETIME).len();
        if header_bytes + SLACK <= MAX_COOKIE_BYTES {
            (whole, true)
        } else {
            (self.seal_cookie(head, None, seen), false)
        }
    }

    /// Whether the ID token serves only for signing out, and so needn't come with every request.
    pub(super) fn has_hint_for_store(&self, state: &State) -> bool {
        state.tokens.id_token.is_some()
            && !self.settings.keep_tokens
            && self.realm.store.is_durable()
    }

    pub(super) fn open_cookie(&self, cookie: &[u8]) -> Result<Envelope, Denial> {
        let text = str::from_utf8(cookie).ok().filter(|text| text.len() <= 2 * MAX_COOKIE_BYTES);
        let (sealed, id) = text
            .and_then(|text| text.rsplit_once('.'))
            .ok_or_else(|| signed_out("the cookie is malformed"))?;

        let opened = self.realm.keys.open_record(Purpose::Session, id, sealed);
        opened.map_err(|error| signed_out(format!("the cookie does not open: {error}")))
    }

    /// Gives `session` a cookie that records activity at `seen`.
    pub(super) fn with_new_cookie(&self, mut session: Session, seen: Timestamp) -> Session {
        let cookie = if session.in_store {
            let (cookie, _) = self.cookie_within_limit(&session.head, &session.state, seen);
            cookie
        } else {
            self.seal_cookie(&session.head, Some(&session.state), seen)
        };

        let previous = std::mem::replace(&mut session.cookie, cookie.into());
        session.other_cookie = Some(OtherCookie { value: previous, is_up_to_date: false });
        session.cookie_seen = seen;
        session
    }

    pub(super) fn put_state(
        &self,
        changes: Transaction,
        head: &Head,
        state: &State,
    ) -> Transaction {
        let row = self.realm.keys.seal_record(Purpose::Store, &head.id, state);
        changes.put(&state_key(head), &row, Some(head.expires))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewal_is_due_in_the_last_fifth_and_the_last_minute() {
        for (life, due) in [(5, 4), (100, 80), (3600, 3540)] {
            let renewal = Renewal::after(Duration::from_secs(life), Timestamp::default());
            assert_eq!((renewal.due.secs(), renewal.expires.secs()), (due, life));
        }
    }
}
