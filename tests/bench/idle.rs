//! What connections cost while they carry nothing, as with thousands of open tabs.

use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use sidegate_net::Body;
use sidegate_net::tls::ClientTls;
use sidegate_testkit::dashboard::{Dashboard, length};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_rustls::TlsConnector;

use crate::figure::Figure;
use crate::stage::{Sidegate, Stage, expect};
use crate::usage::{cpu_micros, memory_mb};

const COUNT: usize = 4000;
const QUIET: Duration = Duration::from_secs(10);
/// Long enough to take in any timer that a connection repeats.
const MINUTE: Duration = Duration::from_secs(60);
const WEBSOCKET: &str = "Connection: Upgrade\tUpgrade: websocket\tSec-WebSocket-Version: 13\tSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";

pub async fn measure(stage: &Stage) -> Vec<Figure> {
    let mut figures = vec![
        Figure::new("KB per idle connection", http1_kb(stage).await).at_most(12.0),
        Figure::new("KB per idle HTTP/2 connection over TLS", http2_kb(stage).await),
    ];
    figures.extend(websockets(stage).await);
    figures
}

/// Opens connections that have each had one answer. Gives them, and the KB that each adds once they
/// have been quiet for a while.
async fn open_many<T>(sidegate: &Sidegate<'_>, open: impl AsyncFn(&str) -> T) -> (Vec<T>, f64) {
    let cookie = sidegate.sessions(1, 10).await.remove(0);
    let before = memory_mb(sidegate.process.id());

    let mut connections = Vec::new();
    for _ in 0..COUNT {
        connections.push(open(&cookie).await);
    }

    sleep(QUIET).await;
    (connections, (memory_mb(sidegate.process.id()) - before) * 1024.0 / COUNT as f64)
}

async fn http1_kb(stage: &Stage) -> f64 {
    let sidegate = stage.sidegate(10);
    let open = async |cookie: &str| {
        let mut stream = sidegate.ask("/d/overview", cookie).await;
        expect(&mut stream, "200").await;
        stream
    };

    let (_streams, kb) = open_many(&sidegate, open).await;
    kb
}

async fn http2_kb(stage: &Stage) -> f64 {
    let sidegate = stage.sidegate_with_tls();
    let trusting = ClientTls { ca: Some(stage.authority.pem()), ..ClientTls::default() };
    let mut config = trusting.config().unwrap();
    config.alpn_protocols = vec![b"h2".into()];
    let connector = TlsConnector::from(Arc::new(config));

    let open = async |cookie: &str| {
        let stream = TcpStream::connect(("127.0.0.1", sidegate.launch.port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let stream = connector.connect("localhost".try_into().unwrap(), stream).await.unwrap();
        let (mut sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);

        let request = http::Request::get("https://localhost/d/overview")
            .header("cookie", cookie.trim_start_matches("Cookie: "));
        let reply = sender.send_request(request.body(Body::default()).unwrap()).await.unwrap();
        assert_eq!(length(reply.into_body().into()).await, 1024);
        sender
    };

    let (_senders, kb) = open_many(&sidegate, open).await;
    kb
}

async fn websockets(stage: &Stage) -> [Figure; 3] {
    let app = Dashboard::start(None);
    let sidegate = stage.sidegate_with(10, &format!("upstream.url = '{}'", app.url()));
    let pid = sidegate.process.id();
    let before = memory_mb(pid);

    let open = async |cookie: &str| {
        let mut stream = sidegate.ask("/d/live", &format!("{cookie}\t{WEBSOCKET}")).await;
        expect(&mut stream, "101").await;
        stream
    };
    let (sockets, kb) = open_many(&sidegate, open).await;

    let cpu_before = cpu_micros(pid);
    sleep(MINUTE).await;
    let percent = 100.0 * (cpu_micros(pid) - cpu_before) / MINUTE.as_micros() as f64;

    drop(sockets);
    sleep(Duration::from_secs(20)).await;
    [
        Figure::new("KB per idle WebSocket", kb).at_most(12.0),
        Figure::new("% of a core with 4,000 idle WebSockets", percent).at_most(0.5),
        Figure::new("MB still added 20 s after those close", memory_mb(pid) - before).at_most(15.0),
    ]
}
