//! What a request costs, case by case.

use crate::figure::{Figure, median};
use crate::load::{Case, Speed, cpu_by_turns};
use crate::peers;
use crate::stage::Stage;
use crate::usage::memory_mb;

const ROUNDS: usize = 5;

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

/// Cases whose CPU is measured together. The first is nginx's.
struct Heat<'a> {
    cases: Vec<&'a Case>,
    /// For each round, each case's CPU µs per request.
    rounds: Vec<Vec<f64>>,
}

struct Results<'a> {
    heats: Vec<Heat<'a>>,
    /// Each case once, with its speed in each round.
    speeds: Vec<(&'a Case, Vec<Speed>)>,
}

pub async fn measure(stage: &Stage) -> Vec<Figure> {
    let [usual, keyed, routing, judging, crowded, grouped] =
        [10; 6].map(|scale| stage.sidegate(scale));
    let [many_rules, many_keys, many_routes] = [100; 3].map(|scale| stage.sidegate(scale));
    let asserting = stage.sidegate_with(10, "upstream.headers.assertion = 'X-Assertion'");
    let secure = stage.sidegate_with_tls();
    let idle_mb = memory_mb(usual.process.id());

    let (_peers, others): (Vec<_>, Vec<_>) = peers::start(stage, NGINX).await.into_iter().unzip();
    let [nginx, haproxy, signing_in @ ..] = &others[..] else { panic!("peers are missing") };
    let (_secure_nginx, nginx_http2) = peers::nginx_with_tls(stage, NGINX_HTTP2);

    let dashboard = "/d/overview";
    let route = |count: usize| format!("/api/datasources/proxy/uid/api/route{count}/x");
    let session = usual.case(SESSION, dashboard, usual.sessions(1, 10).await);
    let cookie_bytes = session.requests[0].split_once('=').unwrap().1.len() as f64;

    let check = format!(
        "{}\tX-Forwarded-Method: GET\tX-Forwarded-Uri: {dashboard}\tX-Forwarded-Proto: http\tX-Forwarded-Host: 127.0.0.1:{}",
        judging.sessions(1, 10).await[0],
        judging.launch.port
    );
    let verdict = Case { proxied: false, ..judging.case(VERDICT, "/oauth2/auth", vec![check]) };

    let large = [(nginx, NGINX_LARGE), (haproxy, HAPROXY_LARGE), (&session, LARGE)]
        .map(|(case, name)| case.as_browser(name, "/large", 0));
    let post = [(nginx, NGINX_POST), (haproxy, HAPROXY_POST), (&session, POST)]
        .map(|(case, name)| case.as_browser(name, "", 1536));
    let http2 = [nginx_http2, secure.case(HTTP2, dashboard, secure.sessions(1, 10).await)]
        .map(|case| case.as_browser(case.name, "", 0));
    let other_kinds = [
        asserting.case(ASSERTION, dashboard, asserting.sessions(1, 10).await),
        keyed.case(KEY, dashboard, keyed.keys()),
        routing.case(ROUTE, &route(10), routing.sessions(1, 10).await),
        many_keys.case(KEYS, dashboard, many_keys.keys()),
        many_routes.case(ROUTES, &route(100), many_routes.sessions(1, 10).await),
    ];
    let scaled_up = [
        crowded.case(SESSIONS, dashboard, crowded.sessions(10_000, 10).await),
        many_rules.case(RULES, dashboard, many_rules.sessions(1, 10).await),
        grouped.case(GROUPS, dashboard, grouped.sessions(1, 100).await),
    ];

    let heats = vec![
        vec![nginx, haproxy, &session, &verdict],
        large.iter().collect(),
        post.iter().collect(),
        http2.iter().collect(),
        [nginx, &session].into_iter().chain(&other_kinds).collect(),
        [nginx, &session].into_iter().chain(&scaled_up).collect(),
        [nginx].into_iter().chain(signing_in).collect(),
    ];
    let results = Results::of(stage, heats).await;
    results.print();

    let mut figures = results.figures();
    figures.extend([
        Figure::new("Bytes in a session's cookie", cookie_bytes).at_most(700.0),
        Figure::new("MB when idle", idle_mb).at_most(15.0),
    ]);
    figures
}

impl Heat<'_> {
    fn costs(&self, name: &str) -> Option<impl Iterator<Item = f64>> {
        let index = self.cases.iter().position(|case| case.name == name)?;
        Some(self.rounds.iter().map(move |round| round[index]))
    }

    /// One for each round. `None` unless both cases are in this heat.
    fn ratios(&self, name: &str, base: &str) -> Option<Vec<f64>> {
        Some(self.costs(name)?.zip(self.costs(base)?).map(|(own, other)| own / other).collect())
    }
}

impl<'a> Results<'a> {
    async fn of(stage: &Stage, heats: Vec<Vec<&'a Case>>) -> Self {
        let mut speeds: Vec<(&Case, Vec<Speed>)> = Vec::new();
        for case in heats.iter().flatten() {
            if !speeds.iter().any(|(known, _)| known.name == case.name) {
                // Only to warm it up.
                case.speed(stage).await;
                speeds.push((case, Vec::new()));
            }
        }

        let mut heats: Vec<_> =
            heats.into_iter().map(|cases| Heat { cases, rounds: Vec::new() }).collect();
        for round in 1..=ROUNDS {
            eprintln!("round {round} of {ROUNDS}");
            for (case, rounds) in &mut speeds {
                rounds.push(case.speed(stage).await);
            }
            for heat in &mut heats {
                heat.rounds.push(cpu_by_turns(stage, &heat.cases).await);
            }
        }
        Self { heats, speeds }
    }

    fn speeds(&self, name: &str) -> &[Speed] {
        &self.speeds.iter().find(|(case, _)| case.name == name).unwrap().1
    }

    fn cpu_ratio(&self, name: &str, base: &str) -> f64 {
        median(self.heats.iter().find_map(|heat| heat.ratios(name, base)).unwrap().into_iter())
    }

    fn print(&self) {
        println!(
            "| Case | CPU µs per request | Against nginx | Its range | Requests per second | p99 ms | Memory MB |"
        );
        println!("|---|--:|--:|--:|--:|--:|--:|");
        for (Case { name, .. }, speeds) in &self.speeds {
            let heat = self.heats.iter().find(|heat| heat.costs(name).is_some()).unwrap();
            let mut ratios = heat.ratios(name, heat.cases[0].name).unwrap();
            ratios.sort_by(f64::total_cmp);

            let typical = |figure: fn(&Speed) -> f64| median(speeds.iter().map(figure));
            println!(
                "| {name} | {:.1} | {:.2} | {:.2}–{:.2} | {:.0} | {:.1} | {:.0} |",
                median(heat.costs(name).unwrap()),
                ratios[ROUNDS / 2],
                ratios[0],
                ratios[ROUNDS - 1],
                typical(|speed| speed.rate),
                typical(|speed| speed.p99_millis),
                typical(|speed| speed.memory_mb),
            );
        }
    }

    fn figures(&self) -> Vec<Figure> {
        let mut figures = Vec::from(TARGETS.map(|(name, base, most)| {
            Figure::new(format!("CPU of {name} ÷ {base}"), self.cpu_ratio(name, base)).at_most(most)
        }));

        let kinds = [(SESSION, NGINX), (LARGE, NGINX_LARGE), (POST, NGINX_POST)];
        let product: f64 = kinds.iter().map(|(name, base)| self.cpu_ratio(name, base)).product();
        let by_round = self.speeds(SESSION).iter().zip(self.speeds(NGINX));
        let p99 = median(by_round.map(|(own, other)| own.p99_millis / other.p99_millis));
        let loaded_mb = median(self.speeds(SESSION).iter().map(|speed| speed.memory_mb));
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
