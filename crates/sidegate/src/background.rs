//! The server's background work: reloading the config, following the saved settings, removing
//! expired keys, taking deleted keys' access away in Grafana where that failed at first, and
//! returning freed memory.

use std::sync::Arc;
use std::time::Duration;

use sidegate_config::{Config, FileContent, Sources};
use tokio::signal::unix::Signal;
use tokio::time::sleep;

use crate::state::ServerState;

const FILE_INTERVAL: Duration = Duration::from_secs(1);
/// A change must stand this long, so that a file is not read half written.
const SETTLE_TIME: Duration = Duration::from_millis(200);
const SAVED_INTERVAL: Duration = Duration::from_millis(200);
const WITHDRAWAL_INTERVAL: Duration = Duration::from_secs(5);
const EXPIRED_KEYS_INTERVAL: Duration = Duration::from_secs(3600);
const EXPIRED_KEYS_RETRY: Duration = Duration::from_secs(60);
const MEMORY_INTERVAL: Duration = Duration::from_secs(2);

/// Spawns the loops, which run until the process ends. `hangups` is SIGHUP, which forces a reload.
pub fn start(state: &Arc<ServerState>, hangups: Signal) {
    tokio::spawn(reload_on_change(state.clone(), hangups));
    tokio::spawn(follow_saved(state.clone()));
    tokio::spawn(remove_expired_keys(state.clone()));
    tokio::spawn(finish_withdrawals(state.clone()));
    tokio::spawn(return_freed_memory());
}

/// mimalloc hands free pages back to the system only when it frees another, so a quiet process
/// would keep its last burst's memory. A block this large is a page by itself, and is never touched.
async fn return_freed_memory() {
    loop {
        sleep(MEMORY_INTERVAL).await;
        drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    }
}

/// The new contents of the config files, if any has changed.
async fn changes(sources: &Arc<Sources>) -> Option<Vec<FileContent>> {
    let sources = sources.clone();
    tokio::task::spawn_blocking(move || sources.changes()).await.ok().flatten()
}

async fn reload_on_change(state: Arc<ServerState>, mut hangups: Signal) {
    // The last files tried, good or bad: a bad edit is reported once, not every second.
    let mut tried = state.sources().await;
    loop {
        if state.app.load().saved.is_some()
            && let Err(error) = state.reseal_saved().await
        {
            tracing::warn!(%error, "the saved settings are still sealed under an older key");
        }

        tokio::select! {
            _ = hangups.recv() => {}
            () = settled_change(&tried) => {}
        }
        tried = Arc::new(tried.reopened());

        // Cached sessions outlast a store outage, but a new app starts with empty caches.
        if keeps_unavailable_store(&state, &tried) {
            tracing::warn!("the reload waits until the store is back");
        }
        while keeps_unavailable_store(&state, &tried) {
            sleep(FILE_INTERVAL).await;
            tried = Arc::new(tried.reopened());
        }

        let outcome = state.reload(tried.clone()).await;
        state.metrics.reloaded(outcome.is_ok());
        match outcome {
            Ok(()) => tracing::info!("config reloaded"),
            Err(error) => tracing::error!(%error, "reload failed; the old config goes on"),
        }
    }
}

/// Whether the store is down, and the new config names the same one.
fn keeps_unavailable_store(state: &ServerState, sources: &Sources) -> bool {
    let app = state.app.load();
    !app.store.is_up()
        && Config::read(sources, &Default::default())
            .is_ok_and(|new| new.store.location == app.config.store.location)
}

/// Waits until the files have changed, and have then stayed the same for `SETTLE_TIME`.
async fn settled_change(sources: &Arc<Sources>) {
    loop {
        sleep(FILE_INTERVAL).await;
        if let Some(seen) = changes(sources).await {
            sleep(SETTLE_TIME).await;
            if changes(sources).await == Some(seen) {
                return;
            }
        }
    }
}

async fn follow_saved(state: Arc<ServerState>) {
    loop {
        sleep(SAVED_INTERVAL).await;
        if state.app.load().store.is_up()
            && let Err(error) = state.follow_saved().await
        {
            tracing::warn!(%error, "could not read the saved settings");
            sleep(FILE_INTERVAL).await;
        }
    }
}

async fn remove_expired_keys(state: Arc<ServerState>) {
    loop {
        let api_keys = state.app.load().api_keys.clone();
        match api_keys.remove_expired().await {
            Ok(()) => sleep(EXPIRED_KEYS_INTERVAL).await,
            Err(error) => {
                tracing::debug!(%error, "could not remove expired keys");
                sleep(EXPIRED_KEYS_RETRY).await;
            }
        }
    }
}

async fn finish_withdrawals(state: Arc<ServerState>) {
    loop {
        sleep(WITHDRAWAL_INTERVAL).await;

        let grafana = state.app.load().grafana.clone();
        if let Some(grafana) = grafana
            && let Err(error) = grafana.finish_withdrawals().await
        {
            tracing::warn!(%error, "a deleted key's account keeps its access in Grafana for now");
            sleep(3 * WITHDRAWAL_INTERVAL).await;
        }
    }
}
