//! Serving one connection: TLS if there is any, then HTTP/1.1 or HTTP/2.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::parking::{PARK_AFTER, ParkableStream};
use super::timeout_stream::TimeoutStream;
use super::{Handler, MAX_HEAD_BYTES, Peer, Server};
use crate::Body;
use crate::body::BoxError;

const BUFFER_BYTES: usize = 128 << 10;
/// Concurrent HTTP/2 streams on one connection.
const MAX_STREAMS: u32 = 200;
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// In a drain, how long an idle connection stays open for a request that is already on its way.
const DRAIN_GRACE: Duration = Duration::from_millis(250);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

struct Connection<H> {
    server: Arc<Server<H>>,
    peer: Peer,
    /// Whether a request has arrived since the last check for idleness.
    used: AtomicBool,
    /// Set when a drain is first noticed, so that parking doesn't start the grace over.
    grace_ends: OnceLock<Instant>,
}

/// The request head that a connection is waiting for.
struct NextHead {
    deadline: Instant,
    is_first: bool,
}

/// Returns when the connection has ended, or has become a WebSocket.
pub(super) async fn serve(server: Arc<Server<impl Handler>>, stream: TimeoutStream, ip: IpAddr) {
    let tls = server.handler.tls();
    let Ok(ip_header) = ip.to_string().try_into() else { return };
    let peer = Peer { ip, ip_header, tls: tls.is_some() };
    let connection = Arc::new(Connection {
        server,
        peer,
        used: AtomicBool::new(false),
        grace_ends: OnceLock::new(),
    });

    let ended = match tls {
        None => connection.serve_http(ParkableStream::new(stream)).await,
        Some(config) => {
            // Boxed, so that plain connections don't pay for a TLS session's size.
            let handshake = Box::pin(TlsAcceptor::from(config).accept(stream));
            match timeout(HANDSHAKE_TIMEOUT, handshake).await.map(|done| done.map(Box::new)) {
                Ok(Ok(stream)) => connection.serve_http(ParkableStream::new(stream)).await,
                Ok(Err(error)) => return tracing::debug!(%ip, %error, "TLS handshake failed"),
                Err(_) => return tracing::debug!(%ip, "TLS handshake timed out"),
            }
        }
    };

    if let Err(error) = ended {
        log_ending(ip, &*error);
    }
}

/// hyper answers a request that it can't parse by itself, with no body, so only the log can say why.
fn log_ending(ip: IpAddr, error: &(dyn std::error::Error + 'static)) {
    let cause = crate::describe(error);
    if !error.downcast_ref().is_some_and(hyper::Error::is_parse) {
        return tracing::debug!(%ip, error = cause, "connection ended");
    }

    let advice = cause
        .contains("URI")
        .then_some("the client must percent-encode any double quote, <, > or space in its URL");
    tracing::warn!(target: "audit", client = %ip, reason = "bad_request", why = cause, advice, "refused");
}

impl<H: Handler> Connection<H> {
    /// hyper's futures are boxed, so that a parked connection's task stays small.
    async fn serve_http(
        self: &Arc<Self>,
        mut stream: ParkableStream<impl Stream>,
    ) -> Result<(), BoxError> {
        let client_timeout = self.server.limits.client_timeout;
        let mut next = NextHead { deadline: Instant::now() + client_timeout, is_first: true };

        while is_short_of_http2_preface(stream.unread()) {
            if !self.park(&mut stream, &next).await? {
                return Ok(stream.shutdown().await?);
            }
        }
        if stream.unread().starts_with(HTTP2_PREFACE) {
            return Ok(Box::pin(self.serve_http2(stream)).await?);
        }

        loop {
            let head_wait = PARK_AFTER.min(next.deadline.duration_since(Instant::now()));
            let Some(quiet) = Box::pin(self.serve_http1(stream, head_wait)).await? else {
                return Ok(());
            };
            stream = quiet;

            if self.used.swap(false, Relaxed) {
                let deadline = Instant::now() + (client_timeout - head_wait);
                next = NextHead { deadline, is_first: false };
            }
            if !self.park(&mut stream, &next).await? {
                return Ok(stream.shutdown().await?);
            }
        }
    }

    /// Whether the caller has sent more, in time.
    async fn park(
        &self,
        stream: &mut ParkableStream<impl Stream>,
        next: &NextHead,
    ) -> std::io::Result<bool> {
        // A client repeats a request that a reused connection dropped, but not its first.
        let outlasts_drain = next.is_first && !stream.unread().is_empty();

        tokio::select! {
            biased;
            has_more = stream.wait_for_more() => Ok(has_more? && Instant::now() < next.deadline),
            () = sleep_until(next.deadline) => Ok(false),
            () = self.drained(), if !outlasts_drain => Ok(false),
        }
    }

    /// Gives the stream back once no head has come for `head_wait`. `None` if the connection is
    /// closed, or has become a WebSocket.
    async fn serve_http1<S: Stream>(
        self: &Arc<Self>,
        stream: ParkableStream<S>,
        head_wait: Duration,
    ) -> hyper::Result<Option<ParkableStream<S>>> {
        let mut connection = http1::Builder::new()
            .timer(stream.head_timer(self.server.limits.client_timeout - head_wait))
            .header_read_timeout(head_wait)
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(
                TokioIo::new(stream),
                service_fn(|request| self.clone().answer(request)),
            )
            .with_upgrades();

        let shut_down = http1::UpgradeableConnection::graceful_shutdown;
        let timed_out = match run_until(Pin::new(&mut connection), self.drained(), shut_down).await
        {
            Err(error) if error.is_timeout() => error,
            ended => return ended.map(|()| None),
        };

        let Some(parts) = connection.into_parts() else { return Ok(None) };
        let mut stream = parts.io.into_inner();
        if stream.is_writing() {
            // The rest of the reply has gone with hyper's buffer.
            return Err(timed_out);
        }

        stream.put_back(&parts.read_buf);
        Ok(Some(stream))
    }

    async fn serve_http2(self: &Arc<Self>, stream: impl Stream) -> hyper::Result<()> {
        let connection = pin!(
            http2::Builder::new(TokioExecutor::new())
                .max_concurrent_streams(MAX_STREAMS)
                .max_header_list_size(2 * MAX_HEAD_BYTES as u32)
                .serve_connection(
                    TokioIo::new(stream),
                    service_fn(|request| self.clone().answer(request))
                )
        );

        let should_close = async {
            tokio::select! {
                () = self.unused() => {}
                () = self.drained() => {}
            }
        };
        run_until(connection, should_close, http2::Connection::graceful_shutdown).await
    }

    /// Waits until a whole `client_timeout` has brought no request.
    async fn unused(&self) {
        loop {
            sleep(self.server.limits.client_timeout).await;
            if !self.used.swap(false, Relaxed) {
                return;
            }
        }
    }

    /// Waits for a drain, and then for its grace.
    async fn drained(&self) {
        self.server.drain.signal.cancelled().await;
        sleep_until(*self.grace_ends.get_or_init(|| Instant::now() + DRAIN_GRACE)).await;
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        self.used.store(true, Relaxed);

        let http1 = request.version() < Version::HTTP_2;
        let mut reply = self.server.handler.handle(request.map(Body::from), &self.peer).await;

        // During a drain, tell an HTTP/1 caller not to reuse the connection.
        let is_upgrade = reply.status() == StatusCode::SWITCHING_PROTOCOLS;
        if http1 && self.server.closing.load(Relaxed) && !is_upgrade {
            reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(reply)
    }
}

fn is_short_of_http2_preface(bytes: &[u8]) -> bool {
    bytes.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(bytes)
}

/// Runs `connection` to its end. After `should_close` it takes no new request, and whatever is
/// under way still finishes.
async fn run_until<C: Future>(
    mut connection: Pin<&mut C>,
    should_close: impl Future,
    shut_down: fn(Pin<&mut C>),
) -> C::Output {
    tokio::select! {
        biased;
        ended = connection.as_mut() => ended,
        _ = should_close => {
            shut_down(connection.as_mut());
            connection.await
        }
    }
}
