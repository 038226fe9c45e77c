//! Relaying one request and its reply, streaming both, WebSockets included.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, Response, StatusCode, Version};
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::chunk::read_chunk;
use crate::headers::{self, members, remove_hop_by_hop};
use crate::{Body, Pool, SendError};

/// A caller's request that has been made ready to forward.
pub struct Outbound<'a> {
    /// Set its URI, `Host` and any headers of ours here, before [`send`](Self::send).
    pub request: &'a mut Request<Body>,
    upgrade: Option<OnUpgrade>,
}

/// Both ends of a WebSocket, once the reply has reached the caller.
pub struct Tunnel {
    caller: OnUpgrade,
    server: OnUpgrade,
}

/// Whether `Upgrade` lists `websocket`, in a request or a response.
pub fn wants_websocket(headers: &HeaderMap) -> bool {
    headers::has(headers, &header::UPGRADE)
        && members(headers, header::UPGRADE)
            .any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

impl<'a> Outbound<'a> {
    /// Removes the hop-by-hop headers, `Expect` and `Trailer`. Call it before adding any header, so
    /// that a caller can't have ours removed by naming it in `Connection`.
    pub fn new(request: &'a mut Request<Body>) -> Self {
        // Only WebSockets: after an upgrade to h2c, further requests would pass unchecked.
        let upgrade = request.extensions_mut().remove::<OnUpgrade>();
        let upgrade = upgrade
            .filter(|_| request.method() == Method::GET && wants_websocket(request.headers()));

        let headers = request.headers_mut();
        remove_hop_by_hop(headers);
        headers::remove(headers, &header::EXPECT);
        // hyper relays only the trailers that this declares, so none can carry an identity header.
        headers::remove(headers, &header::TRAILER);
        *request.version_mut() = Version::HTTP_11;
        Self { request, upgrade }
    }

    /// Forwards the request and returns the reply, with its body still to stream and without
    /// hop-by-hop headers. `timeout` is as for [`Pool::send`].
    ///
    /// If the server accepts a WebSocket there is a [`Tunnel`] too, which must be run while the
    /// reply goes to the caller. Any other switch of protocols is an error.
    pub async fn send(
        self,
        pool: &Arc<Pool>,
        timeout: Duration,
    ) -> Result<(Response<Body>, Option<Tunnel>), SendError> {
        if self.upgrade.is_some() {
            mark_upgrade(self.request.headers_mut());
        }
        // Left to itself, hyper drops a GET's body of unknown length.
        if self.request.body().size_hint().exact().is_none() {
            let chunked = HeaderValue::from_static("chunked");
            self.request.headers_mut().insert(header::TRANSFER_ENCODING, chunked);
        }

        let mut reply = pool.send(self.request, timeout).await?;
        let switched = reply.status() == StatusCode::SWITCHING_PROTOCOLS;
        let upgrade = self.upgrade.filter(|_| switched && wants_websocket(reply.headers()));

        remove_hop_by_hop(reply.headers_mut());
        *reply.version_mut() = Version::HTTP_11;

        match upgrade {
            Some(caller) => {
                mark_upgrade(reply.headers_mut());
                let server = hyper::upgrade::on(&mut reply);
                Ok((reply, Some(Tunnel { caller, server })))
            }
            None if switched => Err(SendError::Broken("it switched protocols unasked".into())),
            None => Ok((reply, None)),
        }
    }
}

fn mark_upgrade(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

impl Tunnel {
    /// Copies bytes until the peers are done. Dropping the future closes both connections.
    pub async fn run(self) {
        let Ok((caller, server)) = tokio::try_join!(self.caller, self.server) else { return };
        let (from_caller, to_caller) = tokio::io::split(TokioIo::new(caller));
        let (from_server, to_server) = tokio::io::split(TokioIo::new(server));

        if let Err(error) =
            tokio::try_join!(pipe(from_caller, to_server), pipe(from_server, to_caller))
        {
            tracing::debug!(%error, "a WebSocket broke off");
        }
    }
}

/// Copies until `from` ends. Unlike Tokio's own, it holds no buffer while it waits, which is nearly
/// all of a WebSocket's life.
async fn pipe(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    loop {
        let chunk = read_chunk(&mut from).await?;
        if chunk.is_empty() {
            return to.shutdown().await;
        }
        to.write_all(&chunk).await?;
        to.flush().await?;
    }
}
