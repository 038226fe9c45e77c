//! What a request costs, case by case.

use crate::figure::{Figure, median};
use crate::load::{Case, Sample, memory_mb};
use crate::peers;
use crate::stage::Stage;

const ROUNDS: usize = 15;

const NGINX: &str = "nginx, no authentication";
const SESSION: &str = "sidegate, session";
const NGINX_LARGE: &str = "nginx, a browser's GET of 30 KB";
const HAPROXY_LARGE: &str = "HAProxy, a browser's GET of 30 KB";
const LARGE: &str = "sidegate, a browser's GET of 30 KB";
const NGINX_POST: &str = "nginx, a browser's POST of 1.5 KB";
const HAPROXY_POST: &str = "HAProxy, a browser's POST of 1.5 KB";
const POST: &str = "sidegate, a browser's POST of 1.5 KB";
const NGINX_HTTP2: &str = "nginx, HTTP/2 over TLS";
const HTTP2: &str = "sidegate, HTTP/2 over TLS";
const ASSERTION: &str = "sidegate, session with an assertion";
const KEY: &str = "sidegate, API key";
const ROUTE: &str = "sidegate, data source route";
const VERDICT: &str = "sidegate, forward-auth verdict";
const SESSIONS: &str = "sidegate, 10,000 sessions";
const RULES: &str = "sidegate, 100 rules";
const KEYS: &str = "sidegate, 100 keys";
const ROUTES: &str = "sidegate, 100 routes";
const GROUPS: &str = "sidegate, 100 groups";

/// A case, what it is compared with, and the most that its CPU per request may be against that.
const TARGETS: [(&str, &str, f64); 10] = [
    (SESSION, NGINX, 1.0),
    (KEY, SESSION, 1.05),
    (ROUTE, SESSION, 1.05),
    (ASSERTION, SESSION, 1.05),
    (VERDICT, NGINX, 0.5),
    (SESSIONS, SESSION, 1.25),
    (RULES, SESSION, 1.25),
    (KEYS, KEY, 1.25),
    (ROUTES, ROUTE, 1.25),
    (GROUPS, SESSION, 1.25),
];

/// Each case's name, and its sample from each round.
struct Results(Vec<(&'static str, Vec<Sample>)>);

pub async fn measure(stage: &Stage) -> Vec<Figure> {
    let usual = stage.sidegate(10);
    let many = stage.sidegate(100);
    let crowded = stage.sidegate(10);
    let asserting = stage.sidegate_with(10, "upstream.headers.assertion = 'X-Assertion'");
    let secure = stage.sidegate_with_tls();
    let idle_mb = memory_mb(usual.process.id());

    let route = |count: usize| format!("/api/datasources/proxy/uid/api/route{count}/x");
    let dashboard = "/d/overview";
    let session = usual.sessions(1, 10).await;
    let larger = many.sessions(1, 10).await;
    let forwarded =
        "X-Forwarded-Method: GET\tX-Forwarded-Uri: /d/overview\tX-Forwarded-Proto: http";
    let asked =
        format!("{}\t{forwarded}\tX-Forwarded-Host: 127.0.0.1:{}", session[0], usual.launch.port);
    let cookie_bytes = session[0].split_once('=').unwrap().1.len() as f64;

    let (_peers, others): (Vec<_>, Vec<_>) = peers::start(stage, NGINX).await.into_iter().unzip();
    let [nginx, haproxy, signing_in @ ..] = &others[..] else { panic!("peers are missing") };
    let (_secure_nginx, nginx_http2) = peers::nginx_with_tls(stage, NGINX_HTTP2);
    let own = usual.case(SESSION, dashboard, session.clone());

    // Those that are compared come close together.
    let mut cases = vec![
        haproxy.clone(),
        nginx.clone(),
        own.clone(),
        usual.case(ROUTE, &route(10), session),
        usual.case(KEY, dashboard, usual.keys()),
        asserting.case(ASSERTION, dashboard, asserting.sessions(1, 10).await),
        Case { proxied: false, ..usual.case(VERDICT, "/oauth2/auth", vec![asked]) },
        crowded.case(SESSIONS, dashboard, crowded.sessions(10_000, 10).await),
        many.case(RULES, dashboard, larger.clone()),
        many.case(KEYS, dashboard, many.keys()),
        many.case(ROUTES, &route(100), larger),
        usual.case(GROUPS, dashboard, usual.sessions(1, 100).await),
        haproxy.as_browser(HAPROXY_LARGE, "/large", 0),
        nginx.as_browser(NGINX_LARGE, "/large", 0),
        own.as_browser(LARGE, "/large", 0),
        haproxy.as_browser(HAPROXY_POST, "", 1536),
        nginx.as_browser(NGINX_POST, "", 1536),
        own.as_browser(POST, "", 1536),
        nginx_http2.as_browser(NGINX_HTTP2, "", 0),
        secure.case(HTTP2, dashboard, secure.sessions(1, 10).await).as_browser(HTTP2, "", 0),
    ];
    cases.extend_from_slice(signing_in);

    let results = Results::of(stage, &cases).await;
    results.print();

    let mut figures = results.figures();
    figures.extend([
        Figure::new("Bytes in a session's cookie", cookie_bytes).at_most(700.0),
        Figure::new("MB when idle", idle_mb).at_most(15.0),
    ]);
    figures
}

impl Results {
    async fn of(stage: &Stage, cases: &[Case]) -> Self {
        let mut results: Vec<_> = cases.iter().map(|case| (case.name, Vec::new())).collect();
        for round in 0..=ROUNDS {
            eprintln!("round {round} of {ROUNDS}; round 0 only warms up");
            for (case, (_, samples)) in cases.iter().zip(&mut results) {
                let sample = case.measure(stage).await;
                samples.extend((round > 0).then_some(sample));
            }
        }
        Self(results)
    }

    fn samples(&self, name: &str) -> impl Iterator<Item = &Sample> {
        self.0.iter().filter(move |(case, _)| *case == name).flat_map(|(_, samples)| samples)
    }

    /// Round by round, so that a slow minute weighs on both sides.
    fn ratio(&self, name: &str, base: &str, figure: fn(&Sample) -> f64) -> f64 {
        let pairs = self.samples(name).zip(self.samples(base));
        median(pairs.map(|(own, other)| figure(own) / figure(other)))
    }

    fn cpu_ratio(&self, name: &str, base: &str) -> f64 {
        self.ratio(name, base, |sample| sample.cpu_micros)
    }

    fn print(&self) {
        println!(
            "| Case | CPU µs per request | Against nginx | Requests per second | p99 ms | Memory MB |"
        );
        println!("|---|--:|--:|--:|--:|--:|");
        for (name, samples) in &self.0 {
            let typical = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
            let nginx = match *name {
                LARGE | HAPROXY_LARGE | NGINX_LARGE => NGINX_LARGE,
                POST | HAPROXY_POST | NGINX_POST => NGINX_POST,
                HTTP2 | NGINX_HTTP2 => NGINX_HTTP2,
                _ => NGINX,
            };
            println!(
                "| {name} | {:.1} | {:.2} | {:.0} | {:.1} | {:.0} |",
                typical(|sample| sample.cpu_micros),
                self.cpu_ratio(name, nginx),
                typical(|sample| sample.rate),
                typical(|sample| sample.p99_millis),
                typical(|sample| sample.memory_mb),
            );
        }
    }

    fn figures(&self) -> Vec<Figure> {
        let mut figures = Vec::from(TARGETS.map(|(name, base, most)| {
            Figure::new(format!("CPU of {name} ÷ {base}"), self.cpu_ratio(name, base)).at_most(most)
        }));

        let kinds = [(SESSION, NGINX), (LARGE, NGINX_LARGE), (POST, NGINX_POST)];
        let product: f64 = kinds.iter().map(|(name, base)| self.cpu_ratio(name, base)).product();
        let p99 = self.ratio(SESSION, NGINX, |sample| sample.p99_millis);
        let loaded_mb = median(self.samples(SESSION).map(|sample| sample.memory_mb));
        figures.extend([
            Figure::new(
                "CPU ÷ nginx, geometric mean of the three kinds of request",
                product.cbrt(),
            )
            .at_most(0.95),
            Figure::new(format!("p99 of {SESSION} ÷ {NGINX}"), p99).at_most(1.25),
            Figure::new("MB under load", loaded_mb).at_most(25.0),
        ]);
        figures
    }
}
