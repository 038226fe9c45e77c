//! Opening a connection: TCP, a proxy's tunnel if one applies, TLS, then HTTP.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{Method, Request, header};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::client::proxy::matcher::Intercept;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::{Proxies, SendError};
use crate::body::{Body, BoxError};
use crate::tls::{ClientTls, TlsError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Bounds a reply's head, and what a transfer holds in memory per direction.
const BUFFER_BYTES: usize = 128 << 10;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

pub(super) struct Connector {
    settings: ClientTls,
    tls: OnceLock<TlsConnector>,
    proxies: Option<Arc<Proxies>>,
}

impl Connector {
    pub fn new(settings: &ClientTls, proxies: Option<Arc<Proxies>>) -> Result<Self, TlsError> {
        let connector = Self { settings: settings.clone(), tls: OnceLock::new(), proxies };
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

    pub async fn connect(&self, origin: &Url) -> Result<SendRequest<Body>, SendError> {
        match tokio::time::timeout(CONNECT_TIMEOUT, self.open(origin)).await {
            Ok(opened) => opened.map_err(|error| SendError::Connect(crate::describe(&*error))),
            Err(_) => Err(SendError::Connect(format!("no connection within {CONNECT_TIMEOUT:?}"))),
        }
    }

    async fn open(&self, origin: &Url) -> Result<SendRequest<Body>, BoxError> {
        let host = bare(origin.host_str().unwrap_or_default());
        let port = origin.port_or_known_default().unwrap_or_default();
        let stream = match self.proxy_for(origin) {
            Some(proxy) => {
                let target =
                    format!("{}:{port}", &origin[Position::BeforeHost..Position::AfterHost]);
                let tunnel = self.tunnel(&proxy, &target).await;
                tunnel.map_err(|error| format!("proxy: {}", crate::describe(&*error)))?
            }
            None => dial(host, port).await?,
        };
        handshake(self.secure(stream, origin.scheme(), host).await?).await
    }

    fn proxy_for(&self, origin: &Url) -> Option<Intercept> {
        let proxies = self.proxies.as_ref().filter(|_| !crate::hosts::is_loopback(origin))?;
        proxies.intercept(&origin.as_str().parse().ok()?)
    }

    async fn tunnel(&self, proxy: &Intercept, target: &str) -> Result<Box<dyn Stream>, BoxError> {
        let (scheme, default_port) = match proxy.uri().scheme_str() {
            Some("https") => ("https", 443),
            Some("http") => ("http", 80),
            _ => return Err("only http and https proxies are supported".into()),
        };
        let host = bare(proxy.uri().host().unwrap_or_default());
        let stream = dial(host, proxy.uri().port_u16().unwrap_or(default_port)).await?;
        let mut sender = handshake(self.secure(stream, scheme, host).await?).await?;
        let mut request =
            Request::builder().method(Method::CONNECT).uri(target).header(header::HOST, target);
        if let Some(credentials) = proxy.basic_auth() {
            request = request.header(header::PROXY_AUTHORIZATION, credentials);
        }
        let reply = sender.send_request(request.body(Body::default())?).await?;
        if !reply.status().is_success() {
            return Err(format!("it answered {}", reply.status()).into());
        }
        Ok(Box::new(TokioIo::new(hyper::upgrade::on(reply).await?)))
    }

    async fn secure(
        &self,
        stream: Box<dyn Stream>,
        scheme: &str,
        host: &str,
    ) -> Result<Box<dyn Stream>, BoxError> {
        if scheme != "https" {
            return Ok(stream);
        }
        let name = ServerName::try_from(host.to_owned())?;
        Ok(Box::new(self.tls()?.connect(name, stream).await?))
    }
}

fn bare(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

async fn dial(host: &str, port: u16) -> Result<Box<dyn Stream>, BoxError> {
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

async fn handshake(stream: Box<dyn Stream>) -> Result<SendRequest<Body>, BoxError> {
    let (sender, connection) =
        Builder::new().max_buf_size(BUFFER_BYTES).handshake(TokioIo::new(stream)).await?;
    // Its failure reaches whoever is using the connection.
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}
