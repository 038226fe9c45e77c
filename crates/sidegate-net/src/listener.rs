//! Accepting connections and serving HTTP/1.1 and HTTP/2 on them, within limits, until drained.

mod connection;
mod parking;
mod timeout_stream;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderValue, Request, Response};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::timeout_stream::TimeoutStream;
use crate::Body;
use crate::tls::ServerConfig;

/// The most that a request's URL and headers may take together. The handler must enforce it: the
/// listener allows about twice as much, so that the handler can give a proper error.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
const BACKLOG: u32 = 4096;
/// After a failed accept, as when file descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const TOO_BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: application/json\r\ncontent-length: 39\r\n\r\n{\"message\":\"Too many open connections\"}";

/// What [`serve`] passes each request to.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request. Errors are responses too. The future is dropped if the caller hangs up.
    fn handle(
        &self,
        request: Request<Body>,
        peer: &Peer,
    ) -> impl Future<Output = Response<Body>> + Send;

    /// The TLS configuration, or `None` for plain HTTP. It is asked for each connection, so that
    /// certificates can change.
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }
}

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    /// The socket's address, which may be a proxy's. An IPv4-mapped address is given as IPv4.
    pub ip: IpAddr,
    /// `ip`, ready for `X-Forwarded-For`.
    pub ip_header: HeaderValue,
    /// Whether this listener terminated TLS for the connection.
    pub tls: bool,
}

/// What one listener allows its callers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// Open connections, WebSockets included. One more gets a 503, or with TLS is just closed.
    pub max_connections: usize,
    /// How long a request's head may take to arrive, a connection may sit idle, and a caller may
    /// leave a response unread.
    pub client_timeout: Duration,
    /// How long a stream or WebSocket may carry nothing in either direction.
    pub stream_idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 10_000,
            client_timeout: Duration::from_secs(75),
            stream_idle_timeout: Duration::from_secs(3600),
        }
    }
}

/// A graceful shutdown: the signal to stop, and the tasks to wait for afterwards.
#[derive(Clone, Default)]
pub struct Drain {
    /// Cancel it to stop accepting, and to close each connection once its requests are answered.
    pub signal: CancellationToken,
    /// Every connection's task, and any other work that should finish before the process exits.
    pub tasks: TaskTracker,
}

/// Opens a listening socket with `SO_REUSEADDR`. Call it inside a Tokio runtime.
pub fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Accepts connections and serves each in a task of its own. Returns once `drain` is signalled and
/// the listener is closed; wait on [`Drain::tasks`] for the connections that are still open.
pub async fn serve(
    listener: TcpListener,
    handler: Arc<impl Handler>,
    limits: Limits,
    drain: Drain,
) {
    let server = Arc::new(Server { handler, limits, drain, closing: AtomicBool::new(false) });
    let slots = Arc::new(Semaphore::new(limits.max_connections));

    let mut quiet_until = Instant::now();
    let mut warn_throttled = |problem: &dyn std::fmt::Display| {
        if Instant::now() >= quiet_until {
            quiet_until = Instant::now() + Duration::from_secs(5);
            tracing::warn!(%problem, "turning connections away");
        }
    };

    loop {
        // Accepting comes first, so that a drain still serves the connections already queued.
        let draining = server.drain.signal.is_cancelled();
        let accepted = tokio::select! {
            biased;
            accepted = listener.accept() => accepted,
            () = server.drain.signal.cancelled() => break,
        };

        match (accepted, slots.clone().try_acquire_owned()) {
            (Ok((stream, address)), Ok(slot)) => {
                let stream = TimeoutStream::new(stream, limits, slot);
                let ip = address.ip().to_canonical();
                server.drain.tasks.spawn(connection::serve(server.clone(), stream, ip));
            }
            (Ok((stream, _)), Err(_)) => {
                warn_throttled(&"[server] max_connections is reached");
                reject_as_busy(stream, server.handler.tls().is_some());
            }
            (Err(_), _) if draining => break,
            (Err(error), _) => {
                warn_throttled(&error);
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }

    server.closing.store(true, Relaxed);
}

fn reject_as_busy(stream: TcpStream, tls: bool) {
    if !tls && let Ok(mut stream) = stream.into_std() {
        // Unread bytes would turn the close into a reset, which may overtake the answer.
        _ = std::io::Read::read(&mut stream, &mut [0; 8192]);
        _ = stream.write_all(TOO_BUSY);
    }
}

struct Server<H> {
    handler: Arc<H>,
    limits: Limits,
    drain: Drain,
    /// Set once the listener has stopped accepting.
    closing: AtomicBool,
}
