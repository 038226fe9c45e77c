//! What callers send in the training run. Code that it never reaches is optimised for size.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use sidegate_net::Body;
use sidegate_net::tls::ClientTls;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::dashboard::length;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

pub const PASSWORD: &str = "correct horse";
pub const GATEWAY_SECRET: &str = "shared-with-the-gateway";
const TABS: usize = 32;
const REFRESHES: usize = 60;
const PANEL: &str = "/api/dashboards/uid/overview?from=now-6h&to=now";

const FETCH_HEADERS: [(&str, &str); 8] = [
    ("accept", "application/json, text/plain, */*"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.5"),
    ("priority", "u=4"),
    ("sec-fetch-dest", "empty"),
    ("sec-fetch-mode", "cors"),
    ("sec-fetch-site", "same-origin"),
    ("user-agent", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"),
];

/// People with a dashboard open, and scripts beside them.
pub async fn over_http1(blank: &Browser, key: &str) {
    let tab = async |_| {
        let browser = sign_in(blank).await;
        for _ in 0..REFRESHES {
            refresh_dashboard(&browser).await;
            ask_as_a_gateway(&browser).await;
            blank.call("GET", PANEL).bearer(key).send().await.expect(200);
        }

        watch_live(&browser).await;
        let download = browser.call("GET", "/api/megabytes?n=4").stream().await.unwrap();
        assert_eq!(length(download.into_body()).await, 4 << 20);
        browser.get("/admin").await.expect(403);
        blank.get(PANEL).await.expect(401);
    };
    join_all((0..TABS).map(tab)).await;

    for login in ["argon2", "bcrypt"] {
        for _ in 0..REFRESHES {
            blank.call("GET", PANEL).basic(login, PASSWORD).send().await.expect(200);
        }
    }
}

pub async fn over_http2(blank: &Browser, authority_pem: String) {
    let mut tls = ClientTls { ca: Some(authority_pem), ..ClientTls::default() }.config().unwrap();
    tls.alpn_protocols = vec![b"h2".into()];
    let connector = TlsConnector::from(Arc::new(tls));

    let tab = async |_| {
        let browser = sign_in(blank).await;
        let stream = connect(&browser).await;
        let stream = connector.connect("localhost".try_into().unwrap(), stream).await.unwrap();
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);

        let fetch = async |method: &str| {
            let mut request = http::Request::builder()
                .method(method)
                .uri(format!("{}{PANEL}", browser.origin))
                .header("cookie", browser.cookie_header());
            for (name, value) in FETCH_HEADERS {
                request = request.header(name, value);
            }

            let body = if method == "POST" { query().into() } else { Body::default() };
            let reply = sender.clone().send_request(request.body(body).unwrap()).await.unwrap();
            assert_eq!(reply.status(), 200);
            length(reply.into_body().into()).await;
        };
        for _ in 0..REFRESHES {
            join_all(["GET", "GET", "GET", "POST"].map(fetch)).await;
        }
    };
    join_all((0..TABS).map(tab)).await;
}

async fn sign_in(blank: &Browser) -> Browser {
    let browser = blank.copy();
    browser.visit("/login/generic_oauth").await.expect(200);
    browser
}

async fn connect(browser: &Browser) -> TcpStream {
    let (_, address) = browser.origin.split_once("://").unwrap();
    let stream = TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

fn query() -> String {
    serde_json::json!({"queries": vec!["rate(http_requests_total[5m])"; 30]}).to_string()
}

/// Some requests come straight from the browser, and some through an ingress.
async fn refresh_dashboard(browser: &Browser) {
    let direct = [("connection", "keep-alive"), ("origin", &browser.origin)];
    let forwarded = [("x-forwarded-for", "192.0.2.7"), ("x-forwarded-proto", "http")];

    for hop in [direct, forwarded] {
        let call = |method, path| browser.call(method, path).headers(&FETCH_HEADERS).headers(&hop);
        call("GET", PANEL).send().await.expect(200);
        call("POST", "/api/ds/query").body(query()).send().await.expect(200);
    }

    browser.get("/api/search").await.expect(200);
    browser.get("/public/build/app.js").await.expect(200);
    browser.get("/api/datasources/proxy/uid/weather/api/temperatures").await.expect(200);
}

async fn ask_as_a_gateway(browser: &Browser) {
    let (scheme, host) = browser.origin.split_once("://").unwrap();
    let original = [
        ("x-forwarded-method", "GET"),
        ("x-forwarded-proto", scheme),
        ("x-forwarded-host", host),
        ("x-forwarded-uri", PANEL),
        ("x-sidegate-secret", GATEWAY_SECRET),
    ];
    browser.call("GET", "/oauth2/auth").headers(&original).send().await.expect(200);
}

async fn watch_live(browser: &Browser) {
    let url = format!("{}/api/live/ws", browser.origin.replace("http", "ws"));
    let mut request = url.into_client_request().unwrap();
    request.headers_mut().insert("cookie", browser.cookie_header().parse().unwrap());
    request.headers_mut().insert("origin", browser.origin.parse().unwrap());

    let stream = connect(browser).await;
    let (mut socket, _) = tokio_tungstenite::client_async(request, stream).await.unwrap();
    for _ in 0..REFRESHES {
        socket.send(query().into()).await.unwrap();
        socket.next().await.unwrap().unwrap();
    }
}
