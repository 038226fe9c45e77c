//! `sidegate serve`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sidegate_config::{Config, Sources};
use sidegate_net::listener::{self, Drain, Limits};
use sidegate_store::Store;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::{Failure, Outcome, runtime};
use crate::ops::Ops;
use crate::state::ServerState;
use crate::{background, logging};

/// For the health listener's connections, the store, and calls to providers.
const SPARE_FILES: u64 = 512;

/// Serves until SIGTERM or SIGINT, and then drains.
pub fn run(sources: Sources) -> Outcome {
    let config = Config::read(&sources, &Default::default())?;
    logging::start(config.log);
    raise_file_limit(config.server.sockets.limits.max_connections);

    let runtime = runtime(config.server.sockets.workers)?;
    let outcome = runtime.block_on(serve(sources, config));
    // A stuck name lookup must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Containers and shells often start a process with 1,024 open files, and leave it to ask for more.
fn raise_file_limit(max_connections: usize) {
    // A busy connection has a second one, to the app.
    let needed = (max_connections as u64).saturating_mul(2).saturating_add(SPARE_FILES);
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => tracing::warn!(
            "the limit on open files is {limit}, and [server] max_connections can need {needed}; raise the one (ulimit -Hn) or lower the other"
        ),
        Err(error) => tracing::warn!(%error, "the limit on open files could not be raised"),
    }
}

/// Also gives the address that was bound, which differs from `address` for port 0.
fn bind(setting: &str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), Failure> {
    let bound = listener::bind(address)
        .and_then(|listener| listener.local_addr().map(|address| (listener, address)));
    bound.map_err(|error| {
        Failure::Failed(format!("[server] {setting}: can't listen on {address}: {error}"))
    })
}

async fn serve(sources: Sources, config: Config) -> Outcome {
    let listen_for = |kind| {
        signal(kind).map_err(|error| Failure::Failed(format!("can't handle signals: {error}")))
    };
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    let hangups = listen_for(SignalKind::hangup())?;

    let sockets = config.server.sockets.clone();
    let store = Store::open(&config.store.location)?;
    let state = ServerState::start(sources, config, store).await?;
    for warning in state.app.load().warnings() {
        tracing::warn!("{warning}");
    }

    let (main, address) = bind("listen", sockets.listen)?;
    let ops = match bind("ops_listen", sockets.ops_address()) {
        Err(_) if sockets.ops_listen.is_none() => {
            tracing::warn!(
                "{} is taken, so health and metrics are not served; set [server] ops_listen",
                sockets.ops_address()
            );
            None
        }
        bound => Some(bound?),
    };
    let ops_address = ops.map(|(listener, address)| {
        serve_ops(&state, listener);
        address.to_string()
    });

    let serving = listener::serve(main, state.clone(), sockets.limits, state.drain.clone());
    state.drain.tasks.spawn(serving);
    background::start(&state, hangups);

    let version = env!("CARGO_PKG_VERSION");
    let root_url = state.app.load().url("");
    tracing::info!(version, listen = %address, ops_listen = ops_address, root_url, "listening");

    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    stop().await;
    tokio::select! {
        () = drain(&state) => {}
        () = stop() => tracing::warn!("stopping at once, at a second signal"),
    }
    Ok(())
}

/// It answers until the process ends, so that probes see "not ready" during the drain.
fn serve_ops(state: &Arc<ServerState>, listener: TcpListener) {
    let handler = Arc::new(Ops(state.clone()));
    let limits = Limits { max_connections: 256, ..Limits::default() };
    tokio::spawn(listener::serve(listener, handler, limits, Drain::default()));
}

async fn drain(state: &ServerState) {
    let server = &state.app.load_full().config.server;
    tracing::info!("draining");

    // Still serving, but not ready, so that load balancers have time to turn away.
    state.stopping.store(true, Relaxed);
    tokio::time::sleep(server.shutdown_delay).await;

    state.drain.signal.cancel();
    state.drain.tasks.close();
    match tokio::time::timeout(server.shutdown_timeout, state.drain.tasks.wait()).await {
        Ok(()) => tracing::info!("stopped"),
        Err(_) => {
            tracing::warn!(unfinished = state.drain.tasks.len(), "stopped at shutdown_timeout")
        }
    }
}
