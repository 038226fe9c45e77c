//! What each store bears: a rush of logins, and a restart with everyone's tabs still open.

use std::time::Instant;

use sidegate_testkit::redis;
use sidegate_testkit::server::free_port;

use crate::figure::Figure;
use crate::stage::{Sidegate, Stage, expect};
use crate::usage::cpu_micros;

const LOGINS: usize = 3000;
const RETURNING: usize = 1000;

pub async fn measure(stage: &Stage) -> Vec<Figure> {
    let port = free_port();
    let _redis = redis::start(&stage.files.dir, port, "");
    let mut on_redis = stage.launch(10);
    on_redis.config.remove("store");
    let on_redis = on_redis.with(&format!("store.redis_url = '{}'", redis::url(port)));

    let mut figures = Vec::new();
    for (store, launch) in [("SQLite", stage.launch(10)), ("Redis", on_redis)] {
        let sidegate = stage.start(launch.clone(), 10);
        launch.until_ready().await;

        let cpu_before = cpu_micros(sidegate.process.id());
        let started = Instant::now();
        let cookies = sidegate.sessions(LOGINS, 10).await;
        let rate = LOGINS as f64 / started.elapsed().as_secs_f64();
        let cpu = (cpu_micros(sidegate.process.id()) - cpu_before) / LOGINS as f64;
        drop(sidegate);

        let started = Instant::now();
        let restarted = stage.start(launch, 10);
        answer_all_at_once(&restarted, &cookies[..RETURNING]).await;
        let cold = started.elapsed().as_secs_f64();

        let started = Instant::now();
        answer_all_at_once(&restarted, &cookies[..RETURNING]).await;
        let warm = started.elapsed().as_secs_f64();

        figures.extend([
            Figure::new(format!("Logins per second, {store}"), rate),
            Figure::new(format!("CPU ms per login, {store}"), cpu / 1000.0),
            Figure::new(
                format!("ms from start to serving 1,000 returning sessions, {store}"),
                cold * 1000.0,
            ),
            Figure::new(format!("That ÷ the same with a warm cache, {store}"), cold / warm),
        ]);
    }
    figures
}

async fn answer_all_at_once(sidegate: &Sidegate<'_>, cookies: &[String]) {
    let mut streams = Vec::new();
    for cookie in cookies {
        streams.push(sidegate.ask("/d/overview", cookie).await);
    }
    for stream in &mut streams {
        expect(stream, "200").await;
    }
}
