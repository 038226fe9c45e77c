//! Passwords: local users, and credentials that only the upstream can check.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::PasswordVerifier;
use argon2::password_hash::phc::PasswordHash as Phc;
use http::HeaderValue;
use moka::sync::Cache;
use sidegate_core::identity::fold_name;
use sidegate_core::secret::{digest, random_id};
use sidegate_core::text::excerpt;
use sidegate_core::{Denial, Identity, Reason, Secret, Timestamp};
use sidegate_net::flight::SingleFlight;
use tokio::sync::Semaphore;

use crate::throttle::{Throttle, network};
use crate::upstream_check::UpstreamCheck;
use crate::{Caller, Credential, Realm};

/// How long a checked credential is trusted. It bounds how late a change in Grafana applies.
const CACHE_TIME: Duration = Duration::from_secs(30);
const MAX_CACHED: u64 = 2_000;
/// Failures a minute from one address: for one login, and for all.
const MAX_FAILURES_PER_LOGIN: u32 = 5;
const MAX_FAILURES: u32 = 50;
/// One hash runs at a time, which leaves CPU and memory to the proxy. This many may wait.
const MAX_WAITING: usize = 32;

#[derive(Clone)]
pub enum PasswordHash {
    Argon2(Box<Phc>),
    Bcrypt(Secret),
}

impl PasswordHash {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let argon2 = Phc::new(text)
            .ok()
            .filter(|phc| phc.hash.is_some() && argon2::Params::try_from(phc).is_ok());
        match argon2 {
            Some(phc) if text.starts_with("$argon2") => Ok(Self::Argon2(phc.into())),
            _ if text.parse::<bcrypt::HashParts>().is_ok() => Ok(Self::Bcrypt(Secret::new(text))),
            _ => Err("it is neither an argon2 nor a bcrypt hash; `htpasswd -nB LOGIN` makes one"),
        }
    }

    fn matches(&self, password: &Secret) -> bool {
        let password = password.expose().as_bytes();
        match self {
            Self::Argon2(phc) => {
                argon2::Argon2::default().verify_password(password, &**phc).is_ok()
            }
            Self::Bcrypt(hash) => bcrypt::verify(password, hash.expose()).unwrap_or(false),
        }
    }
}

#[derive(Clone)]
pub struct LocalUser {
    pub identity: Arc<Identity>,
    pub hash: PasswordHash,
}

/// What `Authorization` held.
pub struct Presented {
    pub header: HeaderValue,
    /// `None` for a token that only the upstream knows.
    pub login: Option<String>,
    pub password: Secret,
}

pub struct Passwords {
    realm: Arc<Realm>,
    /// By folded login.
    users: HashMap<String, LocalUser>,
    upstream: Option<UpstreamCheck>,
    /// Keyed by a salted digest, so that memory holds nothing to look up in a table.
    accepted: Cache<String, Arc<Caller>>,
    salt: String,
    checks: SingleFlight<String, Result<Arc<Caller>, Denial>>,
    by_login: Throttle<(IpAddr, String)>,
    by_address: Throttle<IpAddr>,
    waiting: Semaphore,
    hashing: Semaphore,
}

fn wrong_password(login: Option<&str>) -> Denial {
    match login {
        Some(login) => Reason::BadCredential
            .because("Invalid username or password")
            .with_detail(format!("login {:?}", excerpt(login, 100))),
        None => Reason::BadCredential.because("Invalid API key"),
    }
}

impl Passwords {
    pub fn new(realm: Arc<Realm>, users: &[LocalUser], upstream: Option<UpstreamCheck>) -> Self {
        Self {
            users: users
                .iter()
                .map(|user| (fold_name(&user.identity.login), user.clone()))
                .collect(),
            upstream,
            accepted: Cache::builder().max_capacity(MAX_CACHED).time_to_live(CACHE_TIME).build(),
            salt: random_id(),
            checks: SingleFlight::new(realm.tasks.clone()),
            by_login: Throttle::per_minute(MAX_FAILURES_PER_LOGIN),
            by_address: Throttle::per_minute(MAX_FAILURES),
            waiting: Semaphore::new(MAX_WAITING),
            hashing: Semaphore::new(1),
            realm,
        }
    }

    pub fn has_local_users(&self) -> bool {
        !self.users.is_empty()
    }

    pub fn asks_upstream(&self) -> bool {
        self.upstream.is_some()
    }

    pub async fn authenticate(
        self: &Arc<Self>,
        presented: Presented,
        client: IpAddr,
    ) -> Result<Arc<Caller>, Denial> {
        let login = presented.login.as_deref().map(fold_name);
        let id = digest(&[
            &self.salt,
            login.as_deref().unwrap_or_default(),
            presented.password.expose(),
        ]);
        // A token is counted on its own, so that one dead token doesn't lock out the others.
        let attempt = (network(client), login.map_or(id.clone(), |login| digest(&[&login])));
        // Before the cache, which would otherwise answer guesses at full speed.
        self.by_login.check(&attempt)?;
        if let Some(caller) = self.accepted.get(&id) {
            return Ok(caller);
        }
        let (this, key) = (self.clone(), id.clone());
        let check = async move {
            // Counted first and forgiven later, or a burst would slip past the limit.
            this.by_login.attempt(attempt.clone())?;
            this.by_address.attempt(attempt.0)?;
            let outcome = this.check(presented).await;
            if outcome.as_ref().err().is_none_or(Denial::is_outage) {
                this.by_login.forgive(&attempt);
                this.by_address.forgive(&attempt.0);
            }
            outcome.inspect(|caller| this.accepted.insert(id, caller.clone()))
        };
        self.checks.run(key, check).await.unwrap_or_else(|| Err(Denial::interrupted()))
    }

    async fn check(&self, presented: Presented) -> Result<Arc<Caller>, Denial> {
        let login = presented.login.as_deref();
        match (login.and_then(|login| self.users.get(&fold_name(login))), &self.upstream) {
            (Some(user), _) if self.matches(&user.hash, presented.password.clone()).await? => {
                let identity = user.identity.clone();
                let standing = self.realm.directory.standing(&identity, Timestamp::now()).await?;
                return Ok(Arc::new(Caller::new(
                    identity,
                    standing,
                    Credential::LocalUser,
                    &self.realm.headers,
                )));
            }
            (Some(_), _) => {}
            (None, Some(upstream)) => {
                if let Some((identity, standing)) = upstream.verify(&presented).await? {
                    return Ok(Arc::new(Caller::new(
                        identity.into(),
                        standing,
                        Credential::Upstream,
                        &self.realm.headers,
                    )));
                }
            }
            // An unknown login takes as long as a known one.
            (None, None) => {
                if let Some(decoy) = self.users.values().next() {
                    self.matches(&decoy.hash, presented.password.clone()).await?;
                }
            }
        }
        Err(wrong_password(login))
    }

    async fn matches(&self, hash: &PasswordHash, password: Secret) -> Result<bool, Denial> {
        let busy = |_| {
            Reason::TooManyAttempts
                .because("Too many passwords are being checked; try again shortly")
        };
        let _place = self.waiting.try_acquire().map_err(busy)?;
        let _turn = self.hashing.acquire().await.map_err(|_| Denial::interrupted())?;
        let hash = hash.clone();
        tokio::task::spawn_blocking(move || hash.matches(&password))
            .await
            .map_err(|_| Denial::interrupted())
    }
}
