//! Sessions: made at login, resumed from a cookie, kept warm in a cache.
//!
//! The cookie alone is enough to resume a session. The store adds what a cookie can't know:
//! that it was signed out, or that its tokens have been refreshed since.

mod activity;
mod freshness;
mod load;
mod record;
mod refresh;
pub mod sign_outs;
mod ticket;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use constant_time_eq::constant_time_eq;
use http::{HeaderMap, HeaderValue};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use sidegate_core::secret::random_id;
use sidegate_core::{Denial, Identity, Reason, Secret, Timestamp};
use sidegate_net::flight::SingleFlight;
use sidegate_store::Transaction;

use self::record::{Head, State, TokensToKeep};
use self::refresh::RefreshAttempts;
use crate::cookies::{Cookies, MAX_COOKIE_BYTES};
use crate::provider::{MappedUser, Provider, Providers, TokenReply};
use crate::realm::Verified;
pub use crate::retention::MAX_LIFETIME;
use crate::{Caller, Credential, Realm, retention, users};

/// The longest ID token that is kept for signing out at the provider.
const MAX_HINT_BYTES: usize = 64 << 10;

/// How long sessions last, and what is kept of them.
#[derive(Clone)]
pub struct SessionSettings {
    pub cookies: Cookies,
    /// A session ends after this long without a request.
    pub idle_timeout: Duration,
    /// A session ends this long after its login, however active. At most [`MAX_LIFETIME`].
    pub max_lifetime: Duration,
    /// How long after its tokens expire a session goes on while the provider fails.
    pub refresh_grace: Duration,
    /// The cache's limit, by an estimate of each session's size. Eviction ends no session.
    pub cache_bytes: u64,
    /// The app or some route gets the user's tokens, so they are kept.
    pub keep_tokens: bool,
}

/// Creates, resumes, refreshes and ends browser sessions.
pub struct Sessions {
    realm: Arc<Realm>,
    settings: SessionSettings,
    providers: Providers,
    cache: Cache<Box<[u8]>, Arc<Session>>,
    refreshes: Arc<SingleFlight<String, Result<(), Denial>>>,
    /// Counts reloads. A cached session from an earlier one keeps only its activity.
    config_generation: u64,
}

/// A decrypted and checked session. It never changes: a new one takes its place in the cache.
#[derive(Clone)]
pub struct Session {
    head: Arc<Head>,
    state: Arc<State>,
    /// Whether the store holds `state` too.
    in_store: bool,
    provider: Arc<Provider>,
    verified: Verified,
    /// The cookie that the browser should hold, and the time of activity that it records.
    cookie: Arc<str>,
    cookie_seen: Timestamp,
    other_cookie: Option<OtherCookie>,
    activity: Arc<Activity>,
    config_generation: u64,
}

/// One more cookie of a session that is known to be valid, so that it needn't be decrypted again.
#[derive(Clone)]
struct OtherCookie {
    value: Arc<str>,
    /// False if a browser that sends it should be given the session's main cookie.
    is_up_to_date: bool,
}

/// What this process knows of a session beyond its record.
#[derive(Default)]
struct Activity {
    /// In Unix milliseconds.
    last_seen: AtomicU64,
    /// When this process last wrote that to the store, in Unix milliseconds.
    last_stored: AtomicU64,
    refresh: parking_lot::Mutex<Option<Arc<RefreshAttempts>>>,
    /// The newest ticket, and when it was made.
    ticket: parking_lot::Mutex<Option<(Arc<str>, Timestamp)>>,
}

/// The result of a finished login.
pub struct SignedIn {
    pub identity: Arc<Identity>,
    /// The `Set-Cookie` value that gives the browser its session.
    pub set_cookie: HeaderValue,
}

/// A request's session, with any cookie that the reply should set.
pub struct Resumed {
    pub session: Arc<Session>,
    /// A `Set-Cookie` value, for as long as the browser sends an outdated cookie.
    pub set_cookie: Option<HeaderValue>,
}

/// The user's own tokens, for a route that passes them on.
pub struct UserTokens<'a> {
    pub access_token: &'a Secret,
    pub id_token: Option<&'a Secret>,
}

pub(crate) fn signed_out(why: impl ToString) -> Denial {
    Reason::SignedOut.because("Sign in to continue").with_detail(why)
}

impl Session {
    /// The user and their roles, as of the last login, refresh or recheck.
    pub fn caller(&self) -> &Arc<Caller> {
        &self.verified.caller
    }

    /// The provider that the user signed in with.
    pub fn provider(&self) -> &Arc<Provider> {
        &self.provider
    }

    /// The time of the login, which a refresh doesn't change.
    pub fn started(&self) -> Timestamp {
        self.head.created
    }

    /// The tokens to pass on. Fails if the access token has expired, or if it was issued while
    /// [`SessionSettings::keep_tokens`] was off.
    pub fn tokens(&self, now: Timestamp) -> Result<UserTokens<'_>, Denial> {
        let tokens = &self.state.tokens;
        let access_token = tokens.access_token.as_ref().ok_or_else(|| {
            Reason::Forbidden
                .because("This session began before tokens were passed on; sign out and in again")
        })?;

        if tokens.access_expires.is_some_and(|expiry| expiry <= now) {
            return Err(match tokens.refresh_token {
                Some(_) => Reason::RefreshOverdue.because("Your access token has expired, and the provider has not renewed it yet"),
                None => Reason::Forbidden.because("Your access token has expired and use_refresh_token is off; sign out and in again"),
            });
        }

        Ok(UserTokens { access_token, id_token: tokens.id_token.as_ref() })
    }

    fn last_seen(&self) -> Timestamp {
        Timestamp::from_millis(self.activity.last_seen.load(Relaxed))
    }

    /// Whether the cookie is known to be this session's.
    fn recognises(&self, cookie: &[u8]) -> bool {
        let is_cookie = |known: &str| constant_time_eq(cookie, known.as_bytes());
        is_cookie(&self.cookie)
            || self.other_cookie.as_ref().is_some_and(|other| is_cookie(&other.value))
    }

    /// Whether a cookie that has been verified needs no replacing. The comparison's timing tells its
    /// holder nothing but the cookie that they would be given anyway.
    fn is_up_to_date(&self, cookie: &[u8]) -> bool {
        let current_other = self.other_cookie.as_ref().filter(|other| other.is_up_to_date);
        cookie == self.cookie.as_bytes()
            || current_other.is_some_and(|other| cookie == other.value.as_bytes())
    }

    /// An estimate of the bytes that it holds.
    fn weight(&self) -> u32 {
        let groups =
            self.state.identity.groups.iter().map(|group| 3 * group.len() + 64).sum::<usize>();
        let cookies =
            self.cookie.len() + self.other_cookie.as_ref().map_or(0, |other| other.value.len());
        u32::try_from(2500 + groups + cookies + self.state.tokens.bytes()).unwrap_or(u32::MAX)
    }
}

impl Sessions {
    /// Starts with an empty cache. Sessions of a provider that is not in `providers` are refused.
    pub fn new(realm: Arc<Realm>, settings: SessionSettings, providers: Providers) -> Self {
        let cache = Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(settings.cache_bytes)
            .weigher(|_, session: &Arc<Session>| session.weight())
            .build();
        Self {
            refreshes: Arc::new(SingleFlight::new(realm.tasks.clone())),
            config_generation: 0,
            realm,
            settings,
            providers,
            cache,
        }
    }

    /// Takes over what was learnt under an earlier config: when each session was last active, and
    /// how its refresh is going. Every session is still checked again under this config.
    pub fn inherit(&mut self, earlier: &Self) {
        self.config_generation = earlier.config_generation + 1;
        self.refreshes = earlier.refreshes.clone();

        if self.settings.cache_bytes == earlier.settings.cache_bytes {
            self.cache = earlier.cache.clone();
        } else {
            for (id, session) in &earlier.cache {
                self.cache.insert(Box::clone(&id), session);
            }
        }
    }

    /// The names and attributes that session and login cookies have under this config.
    pub fn cookies(&self) -> &Cookies {
        &self.settings.cookies
    }

    /// The number of cached sessions, and their estimated bytes.
    pub fn cache_size(&self) -> (u64, u64) {
        self.cache.run_pending_tasks();
        (self.cache.entry_count(), self.cache.weighted_size())
    }

    /// When the session ends if it is left alone from now, and when it ends at the latest.
    pub fn deadlines(&self, session: &Session) -> (Timestamp, Timestamp) {
        let mut latest = self.expiry(&session.head);
        // Without a refresh token, the session ends with its tokens.
        if !session.state.tokens.can_be_renewed()
            && let Some(renewal) = self.renewal_of(session)
        {
            latest = latest.min(renewal.expires);
        }

        let if_idle = (session.last_seen() + self.settings.idle_timeout).min(latest);
        (if_idle, latest)
    }

    fn expiry(&self, head: &Head) -> Timestamp {
        head.expires.min(head.created + self.settings.max_lifetime)
    }

    pub(crate) async fn create(
        &self,
        provider: &Arc<Provider>,
        reply: TokenReply,
        mut user: MappedUser,
        replaces: Vec<String>,
    ) -> Result<SignedIn, Denial> {
        let realm = &self.realm;
        let now = Timestamp::now();

        if user.lacks_user_info {
            users::keep_known_names(&realm.store, &mut user.identity).await?;
        }
        users::admit(realm, &provider.settings, &user.identity, Credential::Session).await?;

        // A sign-out must also outlast bearer tokens, whose lifetime the provider chooses.
        let accepts_bearer_tokens = !provider.settings.bearer_audience.is_empty();
        let lifetime =
            if accepts_bearer_tokens { MAX_LIFETIME } else { self.settings.max_lifetime };
        retention::record_lifetime(&realm.store, lifetime).await?;

        let sid = user.id_token.as_ref().and_then(|token| token.text("sid"));
        let head = Arc::new(Head {
            id: random_id(),
            provider: provider.settings.id.clone(),
            binding: provider.settings.binding(),
            user: user.identity.user_id(),
            provider_session: sid
                .map(|sid| sign_outs::provider_session(&user.identity.issuer, &sid)),
            store: realm.store.id().await?,
            replaces,
            created: now,
            expires: now + self.settings.max_lifetime,
        });

        let keep = self.tokens_to_keep(provider).await;
        let state = Arc::new(State::first(reply, user, keep, now));
        self.check_first_tokens(&state, now)?;
        realm.directory.welcome(&state.identity, state.mapped_at).await?;

        let (cookie, fits) = self.cookie_within_limit(&head, &state, now);
        if !fits || self.has_hint_for_store(&state) {
            realm.store.commit(&self.put_state(Transaction::new(), &head, &state)).await?;
            if !realm.store.is_durable() {
                let login = &state.identity.login;
                tracing::warn!(
                    login,
                    "this session is too large for a cookie, and a :memory: store loses it at a restart"
                );
            }
        }

        let set_cookie = self.cookies().set_session(&cookie, self.settings.max_lifetime);
        Ok(SignedIn { identity: state.identity.clone(), set_cookie })
    }

    async fn tokens_to_keep(&self, provider: &Provider) -> TokensToKeep {
        let logout_hint_bytes = match provider.wants_id_token_hint().await {
            false => 0,
            // A session that outgrows its cookie goes into the store, which must then be shared.
            true if self.realm.store.is_durable() => MAX_HINT_BYTES,
            true => MAX_COOKIE_BYTES,
        };

        TokensToKeep {
            for_refresh: provider.settings.use_refresh_token,
            for_forwarding: self.settings.keep_tokens,
            for_app: self.realm.headers.names.has_tokens(),
            logout_hint_bytes,
        }
    }

    /// Resumes the session of a request, refreshing its tokens if they are due. It counts as
    /// activity.
    ///
    /// Fails with `SignedOut` if the request has no valid session, so that a login would help.
    /// Other reasons, such as an outage of the store or the provider, are passed on.
    pub async fn resume(
        self: &Arc<Self>,
        request: &HeaderMap,
        now: Timestamp,
    ) -> Result<Resumed, Denial> {
        let mut refusal = None;
        for cookie in self.cookies().session_values(request) {
            match self.resume_cookie(cookie, now).await {
                Err(denial) if denial.reason == Reason::SignedOut => refusal = Some(denial),
                outcome => return outcome,
            }
        }
        Err(refusal.unwrap_or_else(|| signed_out("no credentials")))
    }

    async fn resume_cookie(
        self: &Arc<Self>,
        cookie: &[u8],
        now: Timestamp,
    ) -> Result<Resumed, Denial> {
        let mut session = self.current(cookie, now).await?;
        session.activity.last_seen.fetch_max(now.millis(), Relaxed);

        if self.is_stale(session.cookie_seen, now) {
            session = self.insert_in_cache(self.with_new_cookie(Session::clone(&session), now));
        }
        self.store_activity_if_due(&session, now);

        let is_outdated = !session.is_up_to_date(cookie);
        let set_cookie = is_outdated.then(|| {
            self.cookies().set_session(&session.cookie, self.expiry(&session.head).since(now))
        });
        Ok(Resumed { session, set_cookie })
    }

    /// The session as it is now, for a WebSocket that outlives its request. It doesn't count as
    /// activity.
    pub async fn follow(self: &Arc<Self>, session: &Session) -> Result<Arc<Session>, Denial> {
        self.current(session.cookie.as_bytes(), Timestamp::now()).await
    }

    /// Waits until [`follow`](Self::follow) could find something new: one of the session's rows has
    /// changed, one of its deadlines has come, or the store has seen the clock being set.
    pub async fn changed(&self, session: &Session) {
        let (if_idle, _) = self.deadlines(session);
        let renewal = self.renewal_of(session).map(|renewal| renewal.due);
        let id_expires =
            session.state.tokens.id_expires.filter(|_| self.realm.headers.names.id_token.is_some());
        let recheck = session.caller().standing.good_until;

        let next =
            [renewal, id_expires].into_iter().flatten().fold(if_idle.min(recheck), Timestamp::min);
        let wait = next.since(Timestamp::now());
        _ = tokio::time::timeout(wait, self.realm.store.changed(&session.verified.watch)).await;
    }

    /// As `open`, and refreshes the tokens if they are due.
    async fn current(
        self: &Arc<Self>,
        cookie: &[u8],
        now: Timestamp,
    ) -> Result<Arc<Session>, Denial> {
        let session = self.open(cookie, now).await?;
        let session = match self.renewal_of(&session) {
            Some(renewal) if now >= renewal.due => Box::pin(self.renew(session, renewal)).await?,
            _ => session,
        };

        self.check_id_token(&session, now)?;
        Ok(session)
    }

    /// The session behind a cookie, checked against sign-outs and lifetimes but not refreshed.
    async fn open(&self, cookie: &[u8], now: Timestamp) -> Result<Arc<Session>, Denial> {
        let stats = &self.realm.stats;
        let session = match self.cache.get(record::id_in(cookie)) {
            Some(warm) if self.is_cache_hit(&warm, cookie, now) => {
                stats.cache_hits.fetch_add(1, Relaxed);
                warm
            }
            cached => {
                stats.cache_misses.fetch_add(1, Relaxed);
                // Boxed, so that a warm request's future stays small.
                Box::pin(self.load(cookie, cached, now)).await?
            }
        };

        let seen_here = session.last_seen();
        let last_seen = self.check_lifetimes(&session.head, seen_here, now).await?;
        if last_seen > seen_here {
            session.activity.last_seen.fetch_max(last_seen.millis(), Relaxed);
        }
        Ok(session)
    }

    /// Whether a cached session answers for `cookie`, with no decryption and no read of the store.
    fn is_cache_hit(&self, cached: &Session, cookie: &[u8], now: Timestamp) -> bool {
        cached.config_generation == self.config_generation
            && cached.recognises(cookie)
            && self.realm.is_still_valid(&cached.verified, now)
    }

    fn insert_in_cache(&self, session: Session) -> Arc<Session> {
        let session = Arc::new(session);
        self.cache.insert(session.head.id.as_bytes().into(), session.clone());
        session
    }
}
