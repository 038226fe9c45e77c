//! The HTTP/1.1 client behind every outgoing call. It never follows a redirect.

mod connect;
mod pool;
mod retry;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, header};
pub use hyper_util::client::proxy::matcher::Matcher as Proxies;
use parking_lot::Mutex;
pub use pool::Pool;
use sidegate_core::{Denial, Reason};
use url::{Origin, Position, Url};

use self::connect::Connector;
use crate::body::ReadError;
use crate::tls::{ClientTls, TlsError};

/// The largest response body that [`Client::fetch`] reads.
pub const MAX_FETCH_BYTES: usize = 1 << 20;
/// The default for [`Fetch::timeout`].
pub const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// What [`Client::fetch`] sends, unless the request has a `User-Agent` of its own.
pub const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("sidegate/", env!("CARGO_PKG_VERSION")));
const MAX_POOLS: usize = 64;

/// Why an outgoing request got no usable response. None of these quotes a URL or a header, since
/// either may hold a secret.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    /// DNS, TCP, the proxy or TLS failed, or together they took more than five seconds.
    #[error("could not connect: {0}")]
    Connect(String),
    /// The server did not answer within this limit.
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    /// The time ran out while waiting for more of the caller's request body.
    #[error("the caller stopped sending its request")]
    CallerStalled,
    /// The request could not be sent or the response read. The server may have acted on it.
    #[error("the exchange failed: {0}")]
    Broken(String),
    /// Only from [`Client::fetch`].
    #[error("the reply is larger than {MAX_FETCH_BYTES} bytes")]
    TooLarge,
}

impl SendError {
    /// Whether one side refused the other's certificate, or the server speaks no TLS. No retry changes
    /// that.
    pub fn is_certificate_problem(&self) -> bool {
        let Self::Connect(cause) = self else { return false };
        cause.to_lowercase().contains("certificate") || cause.contains("InvalidContentType")
    }

    /// The denial for a relayed request. `server` names the other end at the start of a sentence,
    /// like "The app". `failed` is the reason for any failure but a timeout.
    pub fn denial(&self, server: &str, failed: Reason) -> Denial {
        let denial = match self {
            Self::Timeout(_) => Reason::Timeout.because(format!("{server} did not answer in time")),
            Self::CallerStalled => Reason::SlowCaller.because("The request's body stopped coming"),
            _ => failed.because(format!("{server} could not be reached")),
        };
        denial.with_detail(self)
    }
}

/// Outgoing connections under one TLS configuration, pooled by origin. Keep it for reuse.
pub struct Client {
    connector: Arc<Connector>,
    pools: Mutex<HashMap<Origin, Arc<Pool>>>,
    /// Set by [`Self::learning_host`]. It holds the `Host` that the server has asked for, if any.
    learnt_host: Option<Mutex<Option<HeaderValue>>>,
}

/// A request whose reply is small enough to read whole.
#[derive(Clone)]
pub struct Fetch {
    pub method: Method,
    pub url: Url,
    pub headers: http::HeaderMap,
    pub body: Bytes,
    /// For the whole exchange, from connecting to the last byte of the response.
    pub timeout: Duration,
}

impl Fetch {
    /// A request with no headers or body, and a timeout of [`FETCH_TIMEOUT`].
    pub fn new(method: Method, url: Url) -> Self {
        let headers = http::HeaderMap::new();
        Self { method, url, headers, body: Bytes::new(), timeout: FETCH_TIMEOUT }
    }

    /// As [`new`](Self::new), with the method `GET`.
    pub fn get(url: Url) -> Self {
        Self::new(Method::GET, url)
    }

    /// Sets a header, replacing any earlier value.
    pub fn header(mut self, name: impl header::IntoHeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    /// Sets the body and its `Content-Type`. Panics if `content_type` is not fit for a header.
    pub fn body(mut self, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.header(header::CONTENT_TYPE, HeaderValue::from_static(content_type))
    }

    /// Sets the body to `pairs` as a URL-encoded form. The method stays as it is.
    pub fn form<'a>(self, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        self.body("application/x-www-form-urlencoded", crate::query::encode(pairs))
    }
}

impl Client {
    /// With `proxies`, calls to anything but loopback go through the proxy that it names. Fails if
    /// a certificate or key in `tls` can't be used.
    pub fn new(tls: &ClientTls, proxies: Option<Arc<Proxies>>) -> Result<Self, TlsError> {
        Connector::new(tls, proxies).map(Self::using)
    }

    /// A client that reaches every origin at `socket`, a Unix socket, and without TLS. With `None`
    /// it is as [`new`](Self::new) without proxies.
    pub fn direct(tls: &ClientTls, socket: Option<&Path>) -> Result<Self, TlsError> {
        let mut connector = Connector::new(tls, None)?;
        connector.socket = socket.map(Path::to_owned);
        Ok(Self::using(connector))
    }

    fn using(connector: Connector) -> Self {
        Self { connector: Arc::new(connector), pools: Mutex::default(), learnt_host: None }
    }

    /// For a client of one server that may insist on its public name, as Grafana does under
    /// `enforce_domain`. When [`fetch`](Self::fetch) gets a 301, it asks the same address once more
    /// with the `Host` that the redirect names, and keeps using that if it works.
    pub fn learning_host(self) -> Self {
        Self { learnt_host: Some(Mutex::default()), ..self }
    }

    /// The connections to the scheme, host and port of `url`. Past 64 origins the client forgets
    /// all its pools; one that a caller holds goes on working.
    pub fn pool(&self, url: &Url) -> Arc<Pool> {
        let mut pools = self.pools.lock();
        if pools.len() >= MAX_POOLS {
            pools.clear();
        }

        let pool = pools.entry(url.origin());
        pool.or_insert_with(|| Arc::new(Pool::new(url, self.connector.clone()))).clone()
    }

    /// Sends the request and reads the whole response, up to [`MAX_FETCH_BYTES`]. Any status is
    /// `Ok`. `Host`, `User-Agent` and `Accept: application/json` are added unless they are set.
    pub async fn fetch(&self, mut fetch: Fetch) -> Result<Response<Bytes>, SendError> {
        let Some(learnt) = &self.learnt_host else { return self.exchange(fetch).await };
        fetch.headers.extend(learnt.lock().clone().map(|host| (header::HOST, host)));

        let reply = self.exchange(fetch.clone()).await?;
        let Some(host) = moved_to_host(&reply) else { return Ok(reply) };

        let reply = self.exchange(fetch.header(header::HOST, host.clone())).await?;
        *learnt.lock() = moved_to_host(&reply).is_none().then_some(host);
        Ok(reply)
    }

    async fn exchange(&self, fetch: Fetch) -> Result<Response<Bytes>, SendError> {
        let Fetch { method, url, mut headers, body, timeout } = fetch;
        let pool = self.pool(&url);

        headers.entry(header::HOST).or_insert_with(|| pool.host().clone());
        headers.entry(header::USER_AGENT).or_insert(USER_AGENT);
        headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("application/json"));

        let mut request = Request::new(body.into());
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        *request.uri_mut() = url[Position::BeforePath..Position::AfterQuery]
            .parse()
            .map_err(|_| SendError::Broken("the URL is not fit for a request".into()))?;

        let exchange = async {
            let (head, body) = pool.send(&mut request, timeout).await?.into_parts();
            match body.read(MAX_FETCH_BYTES).await {
                Ok(body) => Ok(Response::from_parts(head, body)),
                Err(ReadError::TooLarge(_)) => Err(SendError::TooLarge),
                Err(ReadError::Broken(cause)) => Err(SendError::Broken(cause)),
            }
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| SendError::Timeout(timeout))?
    }
}

/// The host and port in the `Location` of a 301.
fn moved_to_host(reply: &Response<Bytes>) -> Option<HeaderValue> {
    let location = reply.headers().get(header::LOCATION).filter(|_| reply.status() == 301)?;
    let url = Url::parse(location.to_str().ok()?).ok()?;
    url[Position::BeforeHost..Position::AfterPort].parse().ok()
}

/// A URL's origin and path, for messages. The userinfo, query and fragment may hold a secret.
pub fn public_part(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}
