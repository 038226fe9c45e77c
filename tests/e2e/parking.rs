//! A connection that is quiet for a second is parked. Its caller must not be able to tell.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper_util::rt::{TokioExecutor, TokioIo};
use sidegate_net::Body;
use sidegate_net::listener::{self, Drain, Handler, Limits, Peer};
use sidegate_net::tls::ClientTls;
use sidegate_testkit::certs::Authority;
use sidegate_testkit::dashboard::length;
use sidegate_testkit::server::reply;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::world::*;

const PUBLIC: &str = "[[rules]]\npath = '/'\npublic = true";
const UNTIL_PARKED: u64 = 1400;
const HTTP2_PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

struct Caller<S>(BufReader<S>);

async fn connect(port: u16) -> Caller<TcpStream> {
    Caller(BufReader::new(TcpStream::connect(("127.0.0.1", port)).await.unwrap()))
}

async fn parked_after_a_request(port: u16) -> Caller<TcpStream> {
    let mut caller = connect(port).await;
    caller.send(&get("/x")).await;
    caller.body().await;
    pause(UNTIL_PARKED).await;
    caller
}

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")
}

impl<S: AsyncRead + AsyncWrite + Unpin> Caller<S> {
    async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let read = timeout(SOON, self.0.read_line(&mut head)).await.unwrap().unwrap();
            assert!(read > 0, "closed after {head:?}");
        }
        head
    }

    /// The body of a 200 that leaves the connection open.
    async fn body(&mut self) -> String {
        let head = self.head().await;
        assert!(head.starts_with("HTTP/1.1 200") && !head.contains("close"), "{head}");

        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.0.read_exact(&mut body).await.unwrap();
        String::from_utf8(body).unwrap()
    }

    async fn assert_closes_unanswered(&mut self) {
        let mut rest = Vec::new();
        _ = timeout(SOON, self.0.read_to_end(&mut rest)).await.expect("the server closes");
        assert_eq!(String::from_utf8_lossy(&rest), "");
    }

    async fn trickle_until_cut_off(&mut self, millis: u64) {
        let started = Instant::now();
        while self.0.write_all(b"a").await.is_ok() {
            assert!(started.elapsed() < SOON, "it is never cut off");
            pause(millis).await;
        }
    }

    async fn assert_served_across_pauses(&mut self) {
        self.send(&get("/first")).await;
        assert!(self.body().await.contains("/first"));
        pause(UNTIL_PARKED).await;

        // A head that is larger than any one read, and stops halfway.
        let large = "a".repeat(20_000);
        self.send(&format!("GET /second HTTP/1.1\r\nhost: a\r\nx-large: {large}")).await;
        pause(UNTIL_PARKED).await;
        self.send(&format!("b{large}\r\n\r\n{}", get("/third"))).await;
        assert!(self.body().await.contains(&format!("\"{large}b{large}\"")));
        assert!(self.body().await.contains("/third"));
    }
}

/// Answers before it has read the upload, with more than the sockets can hold.
struct EarlyReply;

impl Handler for EarlyReply {
    async fn handle(&self, request: http::Request<Body>, _: &Peer) -> http::Response<Body> {
        tokio::spawn(length(request.into_body()));
        reply(200, "text/plain", "x".repeat(Self::BYTES))
    }
}

impl EarlyReply {
    const BYTES: usize = 32 << 20;

    /// A caller that has ended its upload, and has yet to read the reply.
    async fn left_unread(limits: Limits) -> Caller<TcpStream> {
        let listener = listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(listener::serve(listener, Arc::new(Self), limits, Drain::default()));

        let mut caller = connect(port).await;
        caller.send("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 4\r\n\r\n").await;
        caller.0.fill_buf().await.unwrap();
        caller.send("late").await;
        caller
    }
}

#[tokio::test]
async fn no_byte_is_lost_across_a_pause() {
    let world = World::new(PUBLIC);
    let _sidegate = world.launch.serve();
    connect(world.launch.port).await.assert_served_across_pauses().await;
}

#[tokio::test]
async fn no_byte_is_lost_across_a_pause_under_tls() {
    let authority = Authority::generate();
    let pair = authority.issue();
    let world = World::new(&format!(
        "server = {{ cert_file = 'cert.pem', cert_key = 'key.pem' }}\n{PUBLIC}"
    ));
    world.launch.write("cert.pem", pair.cert);
    world.launch.write("key.pem", pair.key);
    let _sidegate = world.launch.serve();

    let tls = ClientTls { ca: Some(authority.pem()), ..ClientTls::default() }.config().unwrap();
    let stream = TcpStream::connect(("127.0.0.1", world.launch.port)).await.unwrap();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(tls));
    let stream = connector.connect("localhost".try_into().unwrap(), stream).await.unwrap();
    Caller(BufReader::new(stream)).assert_served_across_pauses().await;
}

#[tokio::test]
async fn a_late_body_is_not_taken_for_a_request_and_a_late_reply_arrives() {
    let world = World::new(PUBLIC);
    let _sidegate = world.launch.serve();
    let mut caller = connect(world.launch.port).await;

    let body = get("/inner");
    let length = body.len();
    caller
        .send(&format!("POST /held HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\n"))
        .await;
    pause(UNTIL_PARKED).await;
    caller.send(&body).await;
    pause(UNTIL_PARKED).await;

    world.app.shared.release.notify_one();
    assert_eq!(caller.body().await, "released");
    assert_eq!(world.app.only().body, body);
}

#[tokio::test]
async fn an_early_reply_to_an_upload_waits_for_a_slow_reader() {
    let mut caller = EarlyReply::left_unread(Limits::default()).await;
    pause(2 * UNTIL_PARKED).await;
    assert_eq!(caller.body().await.len(), EarlyReply::BYTES);
}

#[tokio::test]
async fn an_unread_reply_does_not_lift_the_limit_on_the_next_head() {
    let limits = Limits { client_timeout: Duration::from_secs(2), ..Limits::default() };
    let mut caller = EarlyReply::left_unread(limits).await;
    caller.send("GET / HTTP/1.1\r\nx-slow: ").await;
    caller.trickle_until_cut_off(100).await;
}

#[tokio::test]
async fn the_http2_preface_may_arrive_in_pieces() {
    const EMPTY_SETTINGS: &str = "\0\0\0\x04\0\0\0\0\0";
    let world = World::new(PUBLIC);
    let _sidegate = world.launch.serve();

    let splits = (1..HTTP2_PREFACE.len()).map(async |split| {
        let mut caller = connect(world.launch.port).await;
        caller.send(&HTTP2_PREFACE[..split]).await;
        pause(200).await;
        caller.send(&format!("{}{EMPTY_SETTINGS}", &HTTP2_PREFACE[split..])).await;

        let mut frame_head = [0; 9];
        caller.0.read_exact(&mut frame_head).await.unwrap();
        assert_eq!(frame_head[3..], EMPTY_SETTINGS.as_bytes()[3..], "split at {split}");
    });
    futures_util::future::join_all(splits).await;
}

#[tokio::test]
async fn a_parked_connection_can_become_a_websocket_or_http2() {
    let world = World::new(PUBLIC);
    let _sidegate = world.launch.serve();
    let port = world.launch.port;
    let [upgrading, switching] = [connect(port).await, connect(port).await];
    let mut too_late = parked_after_a_request(port).await;

    let (mut socket, _) =
        tokio_tungstenite::client_async("ws://a/live", upgrading.0.into_inner()).await.unwrap();
    assert_echoes(&mut socket).await;

    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(switching.0));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::get("http://a/x").body(Body::default()).unwrap();
    assert_eq!(sender.send_request(request).await.unwrap().status(), 200);

    world.app.take();
    too_late.send(HTTP2_PREFACE).await;
    too_late.assert_closes_unanswered().await;
    world.app.assert_untouched();
}

#[tokio::test]
async fn client_timeout_counts_from_the_last_reply_however_the_head_trickles() {
    let world = World::new(&format!("server.client_timeout = 4\n{PUBLIC}"));
    let _sidegate = world.launch.serve();
    let port = world.launch.port;

    let trickle = async |millis: u64| {
        let mut caller = connect(port).await;
        caller.send("GET /trickled HTTP/1.1\r\nhost: a\r\nx-slow: ").await;
        caller.trickle_until_cut_off(millis).await;
    };
    let steady = async {
        let mut caller = connect(port).await;
        for _ in 0..3 {
            pause(2000).await;
            caller.send(&get("/steady")).await;
            caller.body().await;
        }
        caller.assert_closes_unanswered().await;
    };
    tokio::join!(trickle(100), trickle(UNTIL_PARKED), steady);

    let targets: Vec<_> = world.app.take().into_iter().map(|seen| seen.target).collect();
    assert_eq!(targets, ["/steady"; 3]);
}

#[tokio::test]
async fn a_drain_does_not_wait_for_parked_connections() {
    let world = World::new(&format!("server.shutdown_timeout = 60\n{PUBLIC}"));
    let mut sidegate = world.launch.serve();
    let mut caller = parked_after_a_request(world.launch.port).await;

    sidegate.signal("TERM");
    caller.assert_closes_unanswered().await;
    assert!(sidegate.wait(SOON).unwrap().success());
}

#[tokio::test]
async fn a_drain_waits_for_a_first_request_that_has_begun() {
    let world = World::new(&format!("server.shutdown_timeout = 60\n{PUBLIC}"));
    let mut sidegate = world.launch.serve();
    let mut caller = connect(world.launch.port).await;
    caller.send("GET /begun HTTP/1.1\r\n").await;
    pause(UNTIL_PARKED).await;

    sidegate.signal("TERM");
    pause(UNTIL_PARKED).await;
    caller.send("host: a\r\n").await;
    pause(UNTIL_PARKED).await;
    caller.send("\r\n").await;
    assert!(caller.head().await.starts_with("HTTP/1.1 200"));
    assert!(sidegate.wait(SOON).unwrap().success());
}

#[tokio::test]
async fn a_later_head_that_trickles_does_not_hold_up_a_drain() {
    let world = World::new(&format!("server.shutdown_timeout = 60\n{PUBLIC}"));
    let mut sidegate = world.launch.serve();
    let mut caller = parked_after_a_request(world.launch.port).await;

    world.app.take();
    caller.send("GET /trickled HTTP/1.1\r\nx-slow: ").await;
    sidegate.signal("TERM");
    caller.trickle_until_cut_off(50).await;
    assert!(sidegate.wait(SOON).unwrap().success());
    world.app.assert_untouched();
}
