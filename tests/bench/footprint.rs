//! Start-up time, and memory where it could grow.

use std::time::{Duration, Instant};

use sidegate_net::listener::Limits;
use sidegate_testkit::dashboard::{Dashboard, length, megabytes};
use sidegate_testkit::process::memory_kb;
use sidegate_testkit::{eventually, pause};

use crate::figure::{Figure, median};
use crate::load::with_browser_headers;
use crate::stage::{Sidegate, Stage, expect};
use crate::usage::memory_mb;

/// The default `cache_mb`, and as much again for all else.
const CROWDED_MB: f64 = 128.0;
/// Of the connections at the limit, those whose request the app holds. Each takes two files, and
/// many machines allow a process no more than 20,000.
const WAITING: usize = 9500;
/// A container is charged for its sockets too: 20,000 at about 4 KB, and a half more for their queues.
const SOCKETS_MB: f64 = 120.0;
const STALLED: usize = 200;
const DEPLOYMENT: &str = include_str!("../../deploy/kubernetes/base/deployment.yaml");

pub async fn measure(stage: &Stage) -> Vec<Figure> {
    let crowded = stage.sidegate(10);
    let cookies = crowded.sessions(100_000, 10).await;
    let crowded_mb = memory_mb(crowded.process.id());
    let peak_mb = peak_at_the_limit(&crowded, &cookies).await;

    vec![
        Figure::new("MB after 100,000 sessions", crowded_mb).at_most(CROWDED_MB),
        Figure::new("Peak MB with those and `max_connections`, nearly all busy", peak_mb)
            .at_most(shipped_limit_mb() - SOCKETS_MB),
        Figure::new("KB per large download whose reader has stalled", stalled_kb(stage).await),
        Figure::new("MB added by 1 GB each way", transfer(stage).await).at_most(10.0),
        Figure::new("ms from start to ready", start_up(stage).await).at_most(100.0),
    ]
}

fn shipped_limit_mb() -> f64 {
    let limits = DEPLOYMENT.lines().find(|line| line.contains("limits:")).unwrap();
    limits.split_once("memory: ").unwrap().1.split_once("Mi").unwrap().0.parse().unwrap()
}

/// Fills every connection, each with a session of its own, and checks that one more is turned away
/// and that the rest are then served.
async fn peak_at_the_limit(crowded: &Sidegate<'_>, cookies: &[String]) -> f64 {
    let app = Dashboard::start(None);
    crowded.launch.with(&format!("upstream.url = '{}'", app.url())).write_config();
    crowded.process.reload().await;

    let mut cookies = cookies.iter();
    let mut idle = Vec::new();
    for cookie in cookies.by_ref().take(Limits::default().max_connections - WAITING) {
        let mut stream = crowded.ask("/d/overview", cookie).await;
        expect(&mut stream, "200").await;
        idle.push(stream);
    }

    let mut waiting = Vec::new();
    app.take();
    for batch in cookies.as_slice()[..WAITING].chunks(500) {
        for cookie in batch {
            waiting.push(
                crowded.ask("/d/held", &with_browser_headers(cookie, &crowded.launch.url())).await,
            );
        }
        let mut arrived = 0;
        let all_arrive = async || {
            arrived += app.take().len();
            arrived == batch.len()
        };
        eventually("the app holds them", Duration::from_secs(20), all_arrive).await;
    }

    expect(&mut crowded.ask("/d/overview", "Accept: */*").await, "503").await;
    app.shared.release.notify_waiters();
    for stream in &mut waiting {
        expect(stream, "200").await;
    }
    memory_kb(crowded.process.id(), "VmHWM") as f64 / 1024.0
}

async fn stalled_kb(stage: &Stage) -> f64 {
    let app = Dashboard::start(None);
    let sidegate = stage.sidegate_with(10, &format!("upstream.url = '{}'", app.url()));
    let cookie = sidegate.sessions(1, 10).await.remove(0);
    let before = memory_mb(sidegate.process.id());

    let mut streams = Vec::new();
    for _ in 0..STALLED {
        let mut stream = sidegate.ask("/d/megabytes?n=64", &cookie).await;
        expect(&mut stream, "200").await;
        streams.push(stream);
    }

    pause(5000).await;
    (memory_mb(sidegate.process.id()) - before) * 1024.0 / STALLED as f64
}

async fn transfer(stage: &Stage) -> f64 {
    let app = Dashboard::start(None);
    let launch = stage.launch(10).with(&format!("upstream.url = '{}'", app.url()));
    let sidegate = launch.serve();
    let browser = launch.browser();
    browser.visit("/login/generic_oauth").await.expect(200);
    let before = memory_kb(sidegate.id(), "VmRSS");
    let download = browser.call("GET", "/megabytes?n=1024").stream().await.unwrap();
    assert_eq!(length(download.into_body()).await, 1 << 30);
    let upload = browser.call("POST", "/count").body(megabytes(1024)).send().await;
    assert_eq!(upload.text, (1 << 30).to_string());
    (memory_kb(sidegate.id(), "VmHWM") - before) as f64 / 1024.0
}

async fn start_up(stage: &Stage) -> f64 {
    let mut times = Vec::new();
    for _ in 0..5 {
        let launch = stage.launch(10);
        let ops = launch.ops();
        let started = Instant::now();
        let _sidegate = launch.serve();
        while ops.get("/readyz").await.status != 200 {
            assert!(started.elapsed() < Duration::from_secs(10), "it never gets ready");
        }
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    median(times.into_iter())
}
