//! Prometheus metrics. Every label's values come from the code or the config, never from a caller.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use sidegate_auth::Stats;
use sidegate_core::Reason;

use crate::app::App;
use crate::datasources::DataSources;

const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
const BUCKETS: [f64; 11] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

/// How a request was answered.
#[derive(Clone, Copy, Default)]
pub enum RouteLabel {
    #[default]
    Own,
    Upstream,
    DataSource,
    Verdict,
}

/// In the order of [`RouteLabel`]'s variants.
const ROUTES: [&str; 4] = ["own", "upstream", "datasource", "verdict"];

type Labels<T, const N: usize> = [(&'static str, T); N];

/// The server's metrics, which go on counting across reloads.
pub struct Metrics {
    registry: Registry,
    /// Looked up once, by route and status class.
    requests: [[Counter; STATUS_CLASSES.len()]; ROUTES.len()],
    latency: [Histogram; ROUTES.len()],
    refusals: Family<Labels<&'static str, 1>, Counter>,
    sign_ins: Family<Labels<String, 2>, Counter>,
    datasources: Family<Labels<String, 2>, Counter>,
    config_ok: Gauge,
}

fn class_index(status: StatusCode) -> usize {
    usize::from(status.as_u16() / 100).clamp(1, STATUS_CLASSES.len()) - 1
}

impl Metrics {
    /// Registers every metric. `app` and `stats` are read at each scrape.
    pub fn new(app: Arc<ArcSwap<App>>, stats: Arc<Stats>) -> Self {
        let requests = Family::<Labels<&str, 2>, Counter>::default();
        let latency =
            Family::<Labels<&str, 1>, Histogram, fn() -> Histogram>::new_with_constructor(|| {
                Histogram::new(BUCKETS)
            });

        let mut metrics = Self {
            registry: Registry::default(),
            requests: ROUTES.map(|route| {
                STATUS_CLASSES.map(|class| {
                    requests.get_or_create_owned(&[("route", route), ("status", class)])
                })
            }),
            latency: ROUTES.map(|route| latency.get_or_create_owned(&[("route", route)])),
            refusals: Family::default(),
            sign_ins: Family::default(),
            datasources: Family::default(),
            config_ok: Gauge::default(),
        };

        // Present from the start, so that the first refusal of a kind shows as an increase.
        for reason in Reason::ALL {
            _ = metrics.refusals.get_or_create(&[("reason", reason.label())]);
        }
        metrics.config_ok.set(1);

        let registry = &mut metrics.registry;
        registry.register("sidegate_requests", "Requests, by how they were answered", requests);
        registry.register(
            "sidegate_request_duration_seconds",
            "Time until a reply's head was ready",
            latency,
        );
        registry.register(
            "sidegate_refusals",
            "Requests that were not served, by reason",
            metrics.refusals.clone(),
        );
        registry.register(
            "sidegate_sign_ins",
            "Finished logins, by provider and result",
            metrics.sign_ins.clone(),
        );
        registry.register(
            "sidegate_datasource_requests",
            "Calls on data source routes",
            metrics.datasources.clone(),
        );
        registry.register(
            "sidegate_config_last_reload_successful",
            "0 while a bad edit is not in force",
            metrics.config_ok.clone(),
        );
        registry.register_collector(Box::new(StateCollector { app, stats }));
        metrics
    }

    /// Counts a request. `elapsed` is the time until its reply's head was ready.
    pub fn answered(&self, route: RouteLabel, status: StatusCode, elapsed: Duration) {
        self.requests[route as usize][class_index(status)].inc();
        self.latency[route as usize].observe(elapsed.as_secs_f64());
    }

    /// Counts a denial, including one that ends in a redirect to sign in.
    pub fn refused(&self, reason: Reason) {
        self.refusals.get_or_create(&[("reason", reason.label())]).inc();
    }

    /// Counts a finished login. `refusal` is `None` if it succeeded.
    pub fn signed_in(&self, provider: &str, refusal: Option<Reason>) {
        let result = refusal.map_or("ok", Reason::label);
        self.sign_ins
            .get_or_create(&[("provider", provider.into()), ("result", result.into())])
            .inc();
    }

    /// Counts a call by its status, which is sidegate's own if the call failed.
    pub fn called_datasource(&self, sources: &DataSources, index: usize, status: StatusCode) {
        let class = class_index(status);
        let look_up = || {
            let uid = sources.all[index].spec.uid.clone();
            self.datasources
                .get_or_create_owned(&[("uid", uid), ("status", STATUS_CLASSES[class].into())])
        };
        sources.call_counters[index][class].get_or_init(look_up).inc();
    }

    /// Records whether the latest reload succeeded.
    pub fn reloaded(&self, ok: bool) {
        self.config_ok.set(ok.into());
    }

    /// In Prometheus's classic text format, which every scraper reads. It differs from the
    /// library's OpenMetrics in naming a counter with its `_total`, and in having no end mark.
    pub fn render(&self) -> String {
        let mut open_metrics = String::new();
        text::encode_registry(&mut open_metrics, &self.registry)
            .expect("writing to a string succeeds");

        let counters = open_metrics
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
        let mut classic = open_metrics.clone();
        for name in counters {
            classic = classic.replace(&format!(" {name} "), &format!(" {name}_total "));
        }
        classic
    }
}

/// The figures that other parts keep for themselves.
struct StateCollector {
    app: Arc<ArcSwap<App>>,
    stats: Arc<Stats>,
}

impl std::fmt::Debug for StateCollector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Sampled")
    }
}

impl Collector for StateCollector {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        use prometheus_client::encoding::NoLabelSet;

        let app = self.app.load();
        let stats = &self.stats;

        let (sessions, bytes) = app.sessions.cache_size();
        for (name, help, value) in [
            ("sidegate_session_cache_entries", "Sessions in the cache.", sessions),
            ("sidegate_session_cache_bytes", "Estimated size of the session cache.", bytes),
            ("sidegate_store_up", "Whether the store answers.", app.store.is_up().into()),
        ] {
            encoder
                .encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))?;
        }

        encoder
            .encode_descriptor(
                "sidegate_store_errors",
                "Store calls that failed.",
                None,
                MetricType::Counter,
            )?
            .encode_counter::<NoLabelSet, _, u64>(&app.store.errors(), None)?;

        let lookups = [("hit", &stats.cache_hits), ("miss", &stats.cache_misses)];
        let refreshes = [
            ("ok", &stats.refreshes_done),
            ("refused", &stats.refreshes_refused),
            ("failed", &stats.refreshes_failed),
        ];
        for (name, help, results) in [
            ("sidegate_session_cache_lookups", "Session look-ups, by result.", &lookups[..]),
            ("sidegate_refreshes", "Token refreshes, by result.", &refreshes),
        ] {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (result, count) in results {
                family
                    .encode_family(&[("result", *result)])?
                    .encode_counter::<NoLabelSet, _, u64>(&count.load(Relaxed), None)?;
            }
        }
        Ok(())
    }
}
