//! Keep-alive connections to one origin.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

use super::SendError;
use super::connect::Connector;
use super::retry::RetryCopy;
use crate::Body;
use crate::headers::{has, members};
use crate::idle::IdleConnections;

/// The connections to one scheme, host and port, from [`Client::pool`](super::Client::pool). It
/// opens as many as are needed, and keeps up to 256 idle ones for 50 seconds each, or for as long as
/// the server's `Keep-Alive` header allows.
pub struct Pool {
    origin: Url,
    host: HeaderValue,
    connector: Arc<Connector>,
    idle: Arc<IdleConnections<Body>>,
}

impl Pool {
    pub(super) fn new(url: &Url, connector: Arc<Connector>) -> Self {
        let host = HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort]);
        let host = host.unwrap_or(HeaderValue::from_static(""));
        let origin =
            Url::parse(&url.origin().ascii_serialization()).unwrap_or_else(|_| url.clone());
        Self { origin, host, connector, idle: Arc::new(IdleConnections::new()) }
    }

    /// The `Host` header that names this origin.
    pub fn host(&self) -> &HeaderValue {
        &self.host
    }

    /// Checks that the origin can be reached by opening a connection, which is kept for the next
    /// request. Nothing is sent on it.
    pub async fn probe(self: &Arc<Self>) -> Result<(), SendError> {
        let sender = self.connector.connect(&self.origin).await?;
        drop(self.idle.check_out(sender, None));
        Ok(())
    }

    /// Sends `request` as it is, so it must have its `Host` header. `timeout` bounds the wait for
    /// the reply's head, and starts over whenever an upload makes progress, so that a long transfer
    /// does not time out.
    ///
    /// The request is moved out of the reference, so don't use it afterwards. Passed by value, it
    /// would add its size twice to every future on its way here.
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

            match progress.as_ref().map(|progress| *progress.lock()) {
                Some(upload) if upload.last_frame_at + timeout > deadline => {
                    deadline = upload.last_frame_at + timeout;
                }
                Some(upload) if upload.waiting_for_caller => return Err(SendError::CallerStalled),
                _ => return Err(SendError::Timeout(timeout)),
            }
        }
    }

    async fn exchange(
        self: &Arc<Self>,
        request: &mut Request<Body>,
        now: Instant,
    ) -> Result<Response<Body>, SendError> {
        let mut idle_sender = self.idle.take(now);
        loop {
            let reused = idle_sender.is_some();
            let mut sender = match idle_sender.take() {
                Some(sender) => sender,
                // Boxed, or a TLS handshake's state would be part of every request's future.
                None => Box::pin(self.connector.connect(&self.origin)).await?,
            };

            // The server may close an idle connection just as it is used. The request then goes
            // again on a new one, if it never left or is safe to repeat.
            let retry_copy = if reused { RetryCopy::of(request) } else { None };
            match sender.try_send_request(std::mem::take(request)).await {
                Ok(reply) => {
                    let reuse_until = keep_alive(reply.headers()).map(|time| Instant::now() + time);
                    let connection = self.idle.check_out(sender, reuse_until);
                    return Ok(reply.map(|body| Body::reply(body, connection)));
                }
                Err(mut failure) => {
                    match failure.take_message().or_else(|| retry_copy?.into_request()) {
                        Some(again) if reused => *request = again,
                        _ => return Err(SendError::Broken(crate::describe(&failure.into_error()))),
                    }
                }
            }
        }
    }
}

/// How long after a reply its connection can safely take another request, if the server says when
/// it closes idle ones. The margin is for the request's way there.
fn keep_alive(reply: &HeaderMap) -> Option<Duration> {
    const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
    if !has(reply, &KEEP_ALIVE) {
        return None;
    }

    let seconds = members(reply, KEEP_ALIVE).find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        let seconds = value.trim().trim_matches('"').parse::<u32>().ok();
        seconds.filter(|_| name.trim().eq_ignore_ascii_case("timeout"))
    })?;

    let timeout = Duration::from_secs(seconds.into());
    Some(timeout - (timeout / 2).min(Duration::from_secs(1)))
}
