//! Which route a request takes, and the URL that it becomes.

use http::Method;
use sidegate_core::{Denial, Reason, Role};
use sidegate_net::path::{Readings, beneath, is_beneath_ignoring_case};

use crate::destination::Destination;
use crate::template::Unfilled;
use crate::{DataSource, RouteSpec};

/// Their APIs take queries by POST too, at these paths. All other writes need a route.
const PROMETHEUS_KINDS: [&str; 4] = [
    "prometheus",
    "grafana-amazonprometheus-datasource",
    "grafana-azureprometheus-datasource",
    "loki",
];
const PROMETHEUS_QUERIES: [&str; 5] = [
    "/api/v1/query",
    "/api/v1/query_range",
    "/api/v1/series",
    "/api/v1/labels",
    "/api/v1/query_exemplars",
];

pub struct Route {
    /// With a slash before each segment; empty matches everything.
    prefix: String,
    methods: Vec<Method>,
    /// The least role that may use it.
    pub role: Role,
    /// How many segments of the caller's path the route's `url` stands for.
    replaces: usize,
    pub(crate) destination: Result<Destination, Unfilled>,
}

impl Route {
    pub(crate) fn new(spec: &RouteSpec, destination: Result<Destination, Unfilled>) -> Self {
        let segments = || spec.path.split('/').filter(|segment| !matches!(*segment, "" | "."));
        // As in Grafana, a path written with a leading slash matches but is not removed.
        let replaced =
            spec.url.as_ref().is_some_and(|url| !url.is_empty()) && !spec.path.starts_with('/');
        Self {
            prefix: segments().flat_map(|segment| ["/", segment]).collect(),
            methods: spec.methods.clone(),
            role: spec.role.unwrap_or(Role::None).max(Role::Viewer),
            replaces: if replaced { segments().count() } else { 0 },
            destination,
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.prefix.trim_start_matches('/')
    }

    fn matches(&self, method: &Method, path: &str, ignore_case: bool) -> bool {
        // Servers answer HEAD with their GET handler.
        let fits = |own| own == method || own == Method::GET && method == Method::HEAD;
        let method_fits = self.methods.is_empty() || self.methods.iter().any(fits);
        method_fits
            && if ignore_case {
                is_beneath_ignoring_case(path, &self.prefix)
            } else {
                beneath(path, &self.prefix).is_some()
            }
    }

    /// The path to send: the base, then what the route leaves of `rest`, in the caller's encoding.
    pub(crate) fn join(&self, base: &str, rest: &str) -> String {
        let rest = rest.trim_start_matches('/');
        match rest.splitn(self.replaces + 1, '/').nth(self.replaces) {
            None => base.to_owned(),
            Some(_) if rest.is_empty() => base.to_owned(),
            Some(left) => [base.trim_end_matches('/'), "/", left].concat(),
        }
    }
}

impl DataSource {
    /// `rest` is what follows the data source's id in the caller's path: empty, or from a slash on.
    pub fn route(&self, method: &Method, rest: &str) -> Result<&Route, Denial> {
        let start = rest.len() - rest.trim_start_matches('/').len();
        let rest = start.checked_sub(1).map_or("/", |slash| &rest[slash..]);
        let readings = Readings::of(rest).map_err(|error| Reason::BadRequest.because(error))?;
        let first = |path, ignore_case| {
            self.routes.iter().position(|route| route.matches(method, path, ignore_case))
        };
        let agreed = readings.agreed(|path| (first(path, false), first(path, true)));
        let Some((position, _)) =
            agreed.filter(|(exact, loose)| exact == loose && !readings.climbs())
        else {
            return Err(
                Reason::AmbiguousPath.because("The path could be read as leaving its route")
            );
        };

        let refuse = |message: &str| Err(Reason::Forbidden.because(message));
        let posts_to = |paths: &[&str]| {
            method == Method::POST && readings.iter().all(|path| paths.contains(&path))
        };
        let kind = self.spec.kind.as_str();
        if kind == "elasticsearch" && !method.is_safe() && !posts_to(&["/_msearch"]) {
            return refuse("An Elasticsearch data source takes only reads, and POST to _msearch");
        }
        match (position, &self.unrouted) {
            (Some(position), _) => Ok(&self.routes[position]),
            (None, None) => refuse("No route of this data source matches the method and path"),
            (None, Some(_))
                if PROMETHEUS_KINDS.contains(&kind)
                    && !method.is_safe()
                    && !posts_to(&PROMETHEUS_QUERIES) =>
            {
                refuse("This data source takes writes only on its routes")
            }
            (None, Some(unrouted)) => Ok(unrouted),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sidegate_core::Secret;
    use sidegate_net::client::Proxies;
    use sidegate_net::query::unescape;

    use super::*;
    use crate::{DataSourceSpec, Values};

    fn source() -> DataSource {
        let route = |path: &str, url: &str, role| RouteSpec {
            path: path.into(),
            url: url.parse().ok(),
            role,
            ..RouteSpec::default()
        };
        let spec = DataSourceSpec {
            uid: "test".into(),
            id: None,
            name: "test".into(),
            kind: String::new(),
            org: 1,
            basic_auth_user: None,
            values: Values { url: Some(Secret::new("https://api.test/own")), ..Values::default() },
            routes: vec![
                route("a/admin", "https://api.test/v1/admin", Some(Role::Admin)),
                route("a", "https://api.test/v1", None),
                route("slash", "https://api.test/dir/", None),
                route("/kept", "https://api.test/v2", None),
            ],
            allow_unrouted: true,
            allow_ticket: false,
            editable: true,
        };
        DataSource::build(spec, Proxies::builder().build().into(), &Default::default()).unwrap()
    }

    fn sent(source: &DataSource, rest: &str) -> Option<(String, String, Role)> {
        let route = source.route(&Method::GET, rest).ok()?;
        let base = &route.destination.as_ref().unwrap().base_path;
        Some((route.join(base, rest), base.clone(), route.role))
    }

    #[test]
    fn paths_join_on_segment_boundaries_and_keep_their_encoding() {
        let source = source();
        for (rest, path) in [
            ("/a", "/v1"),
            ("/a/", "/v1/"),
            ("//a/x%2Fy%20z", "/v1/x%2Fy%20z"),
            ("/ab", "/own/ab"),
            ("", "/own"),
            ("/slash", "/dir/"),
            ("/slash/x", "/dir/x"),
            ("/kept/x", "/v2/kept/x"),
        ] {
            assert_eq!(sent(&source, rest).unwrap().0, path, "{rest}");
        }
        for rest in [
            "/a/../x",
            "/a/%2e%2e/x",
            "/a/%61dmin",
            "/a//admin",
            "/a/ADMIN",
            "/a/admin;x",
            "/a%2Fadmin",
        ] {
            assert_eq!(sent(&source, rest), None, "{rest}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_path_escapes_its_route(rest in r"/(a/)?(/|/|\\|\.|\.\.|%2e|%2F|%5c|%25|2e|;|@|admin|%61dmin|x){0,7}") {
            if let Some((path, base, role)) = sent(&source(), &rest) {
                for text in [path.clone(), unescape(&path).into_owned(), unescape(&unescape(&path)).into_owned()] {
                    let url = url::Url::parse(&format!("https://api.test{text}")).unwrap();
                    prop_assert_eq!(url.host_str(), Some("api.test"));
                    prop_assert!(beneath(url.path(), &base).is_some(), "{path}");
                    prop_assert!(role == Role::Admin || beneath(url.path(), "/v1/admin").is_none(), "{path}");
                }
            }
        }
    }
}
