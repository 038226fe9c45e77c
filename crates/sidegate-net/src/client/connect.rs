//! Opening a connection: TCP, a proxy's tunnel if one applies, TLS, then HTTP.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Intercept;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;
use url::Url;

use super::{Proxies, SendError};
use crate::body::{Body, BoxError};
use crate::joined_writes::JoinedWrites;
use crate::tls::{ClientTls, TlsError};

/// For all the steps together. A host's addresses share this time, so that one which never answers
/// leaves some for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Bounds a reply's head, and what a transfer holds in memory per direction.
const BUFFER_BYTES: usize = 128 << 10;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

pub(super) struct Connector {
    settings: ClientTls,
    tls: OnceLock<TlsConnector>,
    proxies: Option<Arc<Proxies>>,
    /// Takes the place of every origin's address.
    pub socket: Option<PathBuf>,
}

impl Connector {
    pub fn new(settings: &ClientTls, proxies: Option<Arc<Proxies>>) -> Result<Self, TlsError> {
        let connector =
            Self { settings: settings.clone(), tls: OnceLock::new(), proxies, socket: None };
        // Report a bad certificate or key now. The system's roots are left until they are needed.
        if !settings.is_default() {
            connector.tls()?;
        }
        Ok(connector)
    }

    fn tls(&self) -> Result<&TlsConnector, TlsError> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls);
        }
        let config = self.settings.config()?;
        Ok(self.tls.get_or_init(|| Arc::new(config).into()))
    }

    pub async fn connect(self: &Arc<Self>, origin: &Url) -> Result<SendRequest<Body>, SendError> {
        match tokio::time::timeout(CONNECT_TIMEOUT, self.open(origin)).await {
            Ok(opened) => opened.map_err(|error| SendError::Connect(crate::describe(&*error))),
            Err(_) => Err(SendError::Connect(format!("no connection within {CONNECT_TIMEOUT:?}"))),
        }
    }

    async fn open(self: &Arc<Self>, origin: &Url) -> Result<SendRequest<Body>, BoxError> {
        let stream: Box<dyn Stream> = match &self.socket {
            Some(path) => {
                let connected = UnixStream::connect(path).await;
                Box::new(connected.map_err(|error| format!("{}: {error}", path.display()))?)
            }
            None => self.reach(origin).await?,
        };

        let (sender, connection) =
            Builder::new().max_buf_size(BUFFER_BYTES).handshake(TokioIo::new(stream)).await?;
        // Its failure reaches whoever is using the connection.
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    async fn reach(self: &Arc<Self>, origin: &Url) -> Result<Box<dyn Stream>, BoxError> {
        let target: Uri = origin.as_str().parse()?;
        let proxies = self.proxies.as_ref().filter(|_| !crate::hosts::is_loopback(origin));

        let stream = match proxies.and_then(|proxies| proxies.intercept(&target)) {
            Some(proxy) => {
                let tunnel = self.tunnel(&proxy, &target).await;
                tunnel.map_err(|error| format!("proxy: {}", crate::describe(&*error)))?
            }
            None => dial(&target).await?,
        };
        self.wrap_in_tls(stream, &target).await
    }

    async fn tunnel(
        self: &Arc<Self>,
        proxy: &Intercept,
        target: &Uri,
    ) -> Result<Box<dyn Stream>, BoxError> {
        if !matches!(proxy.uri().scheme_str(), Some("http" | "https")) {
            return Err("only http and https proxies are supported".into());
        }

        let mut tunnel = Tunnel::new(proxy.uri().clone(), ProxyConnector(self.clone()));
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }

        match tunnel.call(target.clone()).await {
            Ok(stream) => Ok(stream.into_inner()),
            // The crate keeps the proxy's status to itself, and its error type too.
            Err(error) if error.to_string().ends_with("unsuccessful") => {
                Err("it refused the tunnel; its own log has the status and the reason".into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Adds TLS if `target` is https.
    async fn wrap_in_tls(
        &self,
        stream: Box<dyn Stream>,
        target: &Uri,
    ) -> Result<Box<dyn Stream>, BoxError> {
        if target.scheme_str() != Some("https") {
            return Ok(stream);
        }

        let host = target.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned())?;
        Ok(Box::new(self.tls()?.connect(name, stream).await?))
    }
}

/// How a [`Tunnel`] reaches its proxy, which may itself speak TLS.
struct ProxyConnector(Arc<Connector>);

impl Service<Uri> for ProxyConnector {
    type Response = TokioIo<Box<dyn Stream>>;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, proxy: Uri) -> Self::Future {
        let connector = self.0.clone();
        Box::pin(async move {
            let stream = dial(&proxy).await?;
            connector.wrap_in_tls(stream, &proxy).await.map(TokioIo::new)
        })
    }
}

async fn dial(target: &Uri) -> Result<Box<dyn Stream>, BoxError> {
    let stream = with_tcp_options(HttpConnector::new()).call(target.clone()).await?;
    Ok(Box::new(JoinedWrites(stream.into_inner())))
}

fn with_tcp_options<Resolver>(mut tcp: HttpConnector<Resolver>) -> HttpConnector<Resolver> {
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp
}

#[cfg(test)]
mod tests {
    use std::future::{Ready, ready};
    use std::net::SocketAddr;

    use hyper_util::client::legacy::connect::dns::Name;
    use tokio::net::{TcpListener, TcpSocket, TcpStream};
    use tokio::time::timeout;

    use super::*;

    #[derive(Clone)]
    struct Resolved(Vec<SocketAddr>);

    impl Service<Name> for Resolved {
        type Response = std::vec::IntoIter<SocketAddr>;
        type Error = BoxError;
        type Future = Ready<Result<Self::Response, BoxError>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
            Poll::Ready(Ok(()))
        }

        fn call(&mut self, _: Name) -> Self::Future {
            ready(Ok(self.0.clone().into_iter()))
        }
    }

    #[tokio::test]
    async fn a_silent_address_leaves_time_for_the_next() {
        // A listener whose queue is full answers no further connection.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let silent = socket.listen(1).unwrap();
        let silent_address = silent.local_addr().unwrap();
        let mut queued = Vec::new();
        while let Ok(stream) =
            timeout(Duration::from_millis(200), TcpStream::connect(silent_address)).await
        {
            queued.push(stream.unwrap());
        }

        let answering = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let answering_address = answering.local_addr().unwrap();

        let resolver = Resolved(vec![silent_address, answering_address]);
        let mut tcp = with_tcp_options(HttpConnector::new_with_resolver(resolver));
        let stream = timeout(CONNECT_TIMEOUT, tcp.call(Uri::from_static("http://two.test/"))).await;
        assert_eq!(stream.unwrap().unwrap().inner().peer_addr().unwrap(), answering_address);
    }
}
