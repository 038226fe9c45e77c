//! Warm connections to one origin.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Request, Response};
use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

use super::SendError;
use super::connect::Connector;
use crate::Body;

const MAX_IDLE: usize = 256;
/// Under the minute after which load balancers and NAT commonly forget a connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(50);

pub struct Pool {
    origin: Url,
    host: HeaderValue,
    connector: Arc<Connector>,
    /// Oldest first.
    idle: Mutex<VecDeque<(SendRequest<Body>, Instant)>>,
}

/// A connection in use.
pub(crate) struct Lease {
    sender: Option<SendRequest<Body>>,
    pool: Arc<Pool>,
}

impl Pool {
    pub(super) fn new(url: &Url, connector: Arc<Connector>) -> Self {
        let host = HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort]);
        let host = host.unwrap_or(HeaderValue::from_static(""));
        let origin =
            Url::parse(&url.origin().ascii_serialization()).unwrap_or_else(|_| url.clone());
        Self { origin, host, connector, idle: Mutex::default() }
    }

    /// The `Host` header that names this origin.
    pub fn host(&self) -> &HeaderValue {
        &self.host
    }

    /// Opens a connection and keeps it for the next request.
    pub async fn probe(self: &Arc<Self>) -> Result<(), SendError> {
        let sender = self.connector.connect(&self.origin).await?;
        drop(Lease { sender: Some(sender), pool: self.clone() });
        Ok(())
    }

    /// Sends `request` as it is. `timeout` bounds the wait for the reply's head, and starts over
    /// whenever an upload moves, so that a long transfer is not a slow one.
    ///
    /// The request is taken from where it lies: passed by value, it would be copied into every
    /// future on its way here, twice over.
    pub async fn send(
        self: &Arc<Self>,
        request: &mut Request<Body>,
        timeout: Duration,
    ) -> Result<Response<Body>, SendError> {
        let progress = request.body().progress();
        let now = Instant::now();
        let mut deadline = now + timeout;
        let mut exchange = pin!(self.exchange(request, now));
        loop {
            if let Ok(outcome) = timeout_at(deadline, &mut exchange).await {
                return outcome;
            }
            match progress.as_ref().map(|progress| *progress.0.lock()) {
                Some((moved, _)) if moved + timeout > deadline => deadline = moved + timeout,
                Some((_, true)) => return Err(SendError::CallerStalled),
                _ => return Err(SendError::Timeout(timeout)),
            }
        }
    }

    async fn exchange(
        self: &Arc<Self>,
        request: &mut Request<Body>,
        now: Instant,
    ) -> Result<Response<Body>, SendError> {
        let mut warm = self.take_idle(now);
        loop {
            let reused = warm.is_some();
            let mut sender = match warm.take() {
                Some(sender) => sender,
                // Boxed, or a TLS handshake's state would be part of every request's future.
                None => Box::pin(self.connector.connect(&self.origin)).await?,
            };
            // The server may close a warm connection just as it is used. The request then goes
            // again on a new one, if it never left or is safe to repeat.
            let spare = if reused { repeatable(request) } else { None };
            match sender.try_send_request(std::mem::take(request)).await {
                Ok(reply) => {
                    let lease = Lease { sender: Some(sender), pool: self.clone() };
                    return Ok(reply.map(|body| Body::reply(body, lease)));
                }
                Err(mut failure) => match failure.take_message().or(spare) {
                    Some(again) if reused => *request = again,
                    _ => return Err(SendError::Broken(crate::describe(&failure.into_error()))),
                },
            }
        }
    }

    fn take_idle(&self, now: Instant) -> Option<SendRequest<Body>> {
        let mut idle = self.idle.lock();
        while idle.front().is_some_and(|(_, since)| now.duration_since(*since) > MAX_IDLE_TIME) {
            idle.pop_front();
        }
        // One that is neither ready nor closed is still finishing its last exchange.
        for at in (0..idle.len()).rev() {
            if idle[at].0.is_closed() {
                idle.remove(at);
            } else if idle[at].0.is_ready() {
                return idle.remove(at).map(|(sender, _)| sender);
            }
        }
        None
    }
}

fn repeatable(request: &Request<Body>) -> Option<Request<Body>> {
    let mut copy = Request::new(request.body().replay().filter(|_| request.method().is_safe())?);
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    Some(copy)
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(sender) = self.sender.take().filter(|sender| !sender.is_closed()) {
            let mut idle = self.pool.idle.lock();
            if idle.len() == MAX_IDLE {
                idle.pop_front();
            }
            idle.push_back((sender, Instant::now()));
        }
    }
}
