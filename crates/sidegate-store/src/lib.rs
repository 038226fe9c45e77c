//! The state that must outlive a process or be shared between replicas, in SQLite or Redis: small
//! text rows in a few tables, changed in transactions.
//!
//! Start with [`Store`], which reads rows by [`Key`] and commits a [`Transaction`]. [`Table`] lists
//! what is kept, and [`Lease`] is a lock across replicas.
//!
//! Every change to a [watched](Table::is_watched) table is logged, and each process follows that
//! log, so that what it has cached can be checked without a call. See [`Watch`].

mod backend;
mod clock_steps;
mod follow_up;
mod lease;
mod redis;
mod sqlite;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use sidegate_core::Timestamp;
use sidegate_core::secret::random_id;
use tokio::sync::Semaphore;

use self::backend::Backend;
pub use self::backend::{Batch, Key, StoreError, Table, Transaction};
use self::clock_steps::ClockSteps;
pub use self::follow_up::IfUnanswered;
pub use self::lease::Lease;
pub use self::redis::RedisSettings;
use self::watch::Versions;
pub use self::watch::Watch;

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Attempts at a transaction that keeps losing to other writers.
const MAX_ATTEMPTS: u32 = 50;

/// Where the rows are kept. It has no `Debug`, because Redis URLs hold passwords.
#[derive(Clone, PartialEq)]
pub enum Location {
    /// A SQLite file, which is created with mode 0600 if it is missing.
    File(PathBuf),
    /// SQLite in memory: private to this process, and lost when it ends.
    Memory,
    /// A Redis or Valkey server.
    Redis(RedisSettings),
}

impl Location {
    /// Whether rows survive a restart.
    pub fn is_durable(&self) -> bool {
        *self != Self::Memory
    }
}

/// An open store. Reads by key, commits and sweeps fail after three seconds without an answer, and
/// an expired row reads as absent.
pub struct Store {
    backend: Box<dyn Backend>,
    durable: bool,
    /// Marks the entries in the change log that this process has counted already. It is replaced
    /// whenever a commit's outcome is unknown, so that the entry is counted when it arrives.
    writer: Mutex<String>,
    versions: Versions,
    /// Limits how many commits may have their outcome still being found out.
    unanswered: Semaphore,
}

impl Store {
    /// Opens and migrates a file at once. Redis is reached at first use, since it may not be up
    /// yet. A process that caches rows must then call [`follow`](Self::follow).
    pub fn open(location: &Location) -> Result<Arc<Self>, StoreError> {
        let backend: Box<dyn Backend> = match location {
            Location::File(path) => Box::new(sqlite::Sqlite::open(Some(path))?),
            Location::Memory => Box::new(sqlite::Sqlite::open(None)?),
            Location::Redis(settings) => Box::new(redis::Redis::new(settings)?),
        };

        Ok(Arc::new(Self {
            backend,
            durable: location.is_durable(),
            writer: Mutex::new(random_id()),
            versions: Versions::new(),
            unanswered: Semaphore::new(follow_up::MAX_UNANSWERED),
        }))
    }

    /// Whether rows survive a restart, which they do everywhere but in `:memory:`.
    pub fn is_durable(&self) -> bool {
        self.durable
    }

    /// The rows as they all stood at one moment, in the order of `keys`. An absent row is `None`.
    pub async fn read<const N: usize>(
        &self,
        keys: [&Key; N],
    ) -> Result<[Option<String>; N], StoreError> {
        let rows = self.read_all(&keys).await?;
        rows.try_into().map_err(|_| StoreError::Failed("it returned too few rows".into()))
    }

    /// As [`read`](Self::read), for a number of keys that is known only at run time.
    pub async fn read_all(&self, keys: &[&Key]) -> Result<Vec<Option<String>>, StoreError> {
        self.call(self.backend.read(keys)).await
    }

    /// One row, or `None` if it is absent or has expired.
    pub async fn get(&self, key: &Key) -> Result<Option<String>, StoreError> {
        self.read([key]).await.map(|[row]| row)
    }

    /// A table's names and values, sorted by name. It has no overall time limit, and is not a
    /// snapshot.
    pub async fn scan(&self, table: Table) -> Result<Vec<(String, String)>, StoreError> {
        let mut rows = BTreeMap::new();
        let mut from = None;
        loop {
            let batch = self.scan_batch(table, from.as_deref()).await?;
            rows.extend(batch.rows);
            from = batch.next;
            if from.is_none() {
                return Ok(rows.into_iter().collect());
            }
        }
    }

    /// One step through a table that may be too large to hold, starting with `None`. Rows come in no
    /// order, and one may come twice.
    pub async fn scan_batch(&self, table: Table, from: Option<&str>) -> Result<Batch, StoreError> {
        self.call(self.backend.scan(table, from)).await
    }

    /// Applies all of `transaction` and returns true, or none of it and returns false if an
    /// expectation fails.
    ///
    /// After an error, or if this future is dropped, the write may still be applied; watches on its
    /// rows then report a change. For a write that something must follow, use
    /// [`commit_then`](Self::commit_then).
    pub async fn commit(&self, transaction: &Transaction) -> Result<bool, StoreError> {
        let writer = self.writer.lock().clone();
        let mut pending = PendingCommit { store: self, transaction, applied: None };

        let outcome = self.call(self.backend.commit(transaction, &writer)).await;
        pending.applied = outcome.as_ref().ok().copied();
        outcome
    }

    /// Runs `attempt`, which reads and then commits, until it doesn't lose to another writer. It
    /// says that it lost by returning `None`. Fails at its first error, or after 50 attempts.
    pub async fn retry<T, E: From<StoreError>, F: Future<Output = Result<Option<T>, E>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, E> {
        for round in 0..MAX_ATTEMPTS {
            if let Some(done) = attempt().await? {
                return Ok(done);
            }

            // A random pause, so that the writers don't collide again.
            let [jitter] = sidegate_core::secret::random_bytes();
            let pause_millis = u64::from(jitter) % u64::from(round + 2);
            tokio::time::sleep(Duration::from_millis(pause_millis)).await;
        }
        Err(StoreError::Failed("too many writers are changing the same rows".into()).into())
    }

    /// The row that holds the store's own random id. A wiped store gets a new one.
    pub fn id_key() -> Key {
        Table::Meta.key("id")
    }

    /// The store's id, made now if it has none. `None` for a `:memory:` store.
    pub async fn id(&self) -> Result<Option<String>, StoreError> {
        if !self.durable {
            return Ok(None);
        }

        let key = &Self::id_key();
        self.retry(|| async move {
            if let Some(id) = self.get(key).await? {
                return Ok(Some(Some(id)));
            }

            let id = random_id();
            let create = Transaction::new().expect(key, None).put(key, &id, None);
            Ok(self.commit(&create).await?.then_some(Some(id)))
        })
        .await
    }

    /// Starts watching one to five `keys`. Call it before reading them, or a change in between is
    /// missed.
    pub fn watch<const N: usize>(&self, keys: [&Key; N]) -> Watch {
        self.versions.watch(keys)
    }

    /// Makes this process's watches on a row report a change now, without waiting for the log.
    pub fn touch(&self, key: &Key) {
        self.versions.bump(&key.to_string());
    }

    /// Whether the watched rows are as they were. While the store is down that is assumed, for no
    /// longer than `grace`.
    pub fn is_unchanged(&self, watch: &Watch, now: Timestamp, grace: Duration) -> bool {
        self.versions.is_unchanged(watch, now, grace + 2 * POLL_INTERVAL)
    }

    /// Waits until the watched rows may have changed. While the store is down it returns at once.
    pub async fn changed(&self, watch: &Watch) {
        self.versions.changed(watch).await;
    }

    /// Whether the last poll of the change log succeeded. False until [`follow`](Self::follow) has
    /// made one.
    pub fn is_up(&self) -> bool {
        self.versions.is_up()
    }

    /// Whether the store is up, or has been within `grace`.
    pub fn was_up_within(&self, grace: Duration) -> bool {
        self.is_up() || Timestamp::now().since(self.versions.followed_to()) < grace
    }

    /// How many calls have failed since the store was opened.
    pub fn errors(&self) -> u64 {
        self.versions.errors()
    }

    /// Warnings about Redis settings under which it may lose writes. Empty for SQLite, or if the
    /// server does not say.
    pub async fn risks(&self) -> Vec<&'static str> {
        self.backend.risks().await
    }

    /// Removes expired rows and old log entries.
    pub async fn sweep(&self) -> Result<(), StoreError> {
        self.call(self.backend.sweep()).await
    }

    /// Overwrites what deleted rows have left behind in a SQLite file. It rewrites the whole file,
    /// and other writers wait meanwhile.
    pub async fn purge(&self) -> Result<(), StoreError> {
        self.backend.purge().await
    }

    /// Spawns a task that polls the change log and removes expired rows until the store is dropped.
    /// Call it once, inside a Tokio runtime.
    pub fn follow(self: &Arc<Self>) {
        tokio::spawn(follow(Arc::downgrade(self)));
    }

    /// Puts the time limit on a call to the backend, and counts its failure.
    async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let outcome = tokio::time::timeout(CALL_TIMEOUT, call).await;
        outcome
            .unwrap_or(Err(StoreError::Timeout(CALL_TIMEOUT)))
            .inspect_err(|_| self.versions.count_error())
    }
}

/// Invalidates the watches on a commit's rows, even if the wait for that commit is cancelled.
struct PendingCommit<'a> {
    store: &'a Store,
    transaction: &'a Transaction,
    /// `None` while the store has not said.
    applied: Option<bool>,
}

impl Drop for PendingCommit<'_> {
    fn drop(&mut self) {
        if self.applied.is_none() {
            *self.store.writer.lock() = random_id();
        }
        if self.applied != Some(false) {
            for key in self.transaction.watched_keys() {
                self.store.touch(key);
            }
        }
    }
}

async fn follow(store: Weak<Store>) {
    let mut cursor = None;
    let mut outage_logged = false;
    let mut clock_steps = ClockSteps::since(Instant::now(), Timestamp::now());
    let mut sweep_at = Timestamp::now();

    while let Some(store) = store.upgrade() {
        let now = Timestamp::now();
        match store.call(store.backend.changes(cursor.as_ref())).await {
            Ok(changes) => {
                if outage_logged {
                    outage_logged = false;
                    tracing::info!("the store is back");
                }

                let own_writer = store.writer.lock().clone();
                // A step of the clock counts as a gap, so that whoever waits for a deadline looks again.
                let has_stepped = clock_steps.has_stepped(Instant::now(), Timestamp::now());
                let entries = changes.entries.as_deref().filter(|_| !has_stepped);
                store.versions.apply(entries, &own_writer, now);

                let is_first_contact = cursor.is_none();
                cursor = Some(changes.cursor);
                if is_first_contact {
                    for risk in store.risks().await {
                        tracing::warn!("{risk}");
                    }
                }
            }
            Err(error) => {
                if !outage_logged {
                    outage_logged = true;
                    tracing::error!(%error, "the store is unavailable");
                }

                store.versions.mark_down();
                // It may come back from an older copy, so everything is checked again then.
                cursor = None;
            }
        }

        if store.is_up() && now >= sweep_at {
            sweep_at = now + SWEEP_INTERVAL;
            if let Err(error) = store.sweep().await {
                tracing::warn!(%error, "could not remove expired rows");
            }
        }

        // Not held while sleeping, so that the store can close.
        drop(store);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Reads a row that holds JSON. The error gives only the kind of fault, never the row's content.
pub fn decode<T: DeserializeOwned>(row: &str) -> Result<T, StoreError> {
    serde_json::from_str(row)
        .map_err(|error| StoreError::Damaged(format!("{:?}", error.classify())))
}

/// Writes a row as JSON. Panics if `value` can't be, as with a map whose keys are structs.
pub fn encode(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("rows have only text and number keys")
}
