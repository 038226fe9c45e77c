//! The other proxies, each with one worker, kept-alive upstream connections and no access log.

use std::os::unix::fs::MetadataExt;

use serde_json::json;
use sidegate_core::secret::random_id;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::process::Process;
use sidegate_testkit::provider::{CLIENT_ID, CLIENT_SECRET};
use sidegate_testkit::server::{free_port, origin};

use crate::load::Case;
use crate::stage::{SERVER_CORE, Stage, nginx, pinned, serve};

type Start = fn(&Stage, u16) -> Process;

pub async fn start(stage: &Stage, baseline: &'static str) -> Vec<(Process, Case)> {
    let peers: [(&str, Start); 5] = [
        (baseline, plain_nginx),
        ("HAProxy, no authentication", plain_haproxy),
        ("Envoy, OAuth filter", envoy),
        ("Apache, mod_auth_openidc", apache),
        ("oauth2-proxy", oauth2_proxy),
    ];
    let mut started = Vec::new();
    for (name, start) in peers {
        let port = free_port();
        let process = start(stage, port);
        let browser = Browser::new(&origin(port, false));
        let url = browser.visit("/d/overview").await.saying(200, "xxxx").url;
        let cookies = browser.cookie_header();
        assert_eq!(
            cookies.is_empty(),
            name.ends_with("no authentication"),
            "{name} signs people in"
        );
        let requests =
            vec![if cookies.is_empty() { cookies } else { format!("Cookie: {cookies}") }];
        let case = Case { name, pid: process.id(), url, requests, body_bytes: 0, proxied: true };
        started.push((process, case));
    }
    started
}

/// The case has no headers.
pub fn nginx_with_tls(stage: &Stage, name: &'static str) -> (Process, Case) {
    let port = free_port();
    let tls =
        "ssl http2; ssl_protocols TLSv1.3; ssl_certificate cert.pem; ssl_certificate_key key.pem";
    let process = proxying_nginx(stage, port, tls);

    let url = format!("{}/d/overview", origin(port, true));
    let requests = vec![String::new()];
    let case = Case { name, pid: process.id(), url, requests, body_bytes: 0, proxied: true };
    (process, case)
}

fn plain_nginx(stage: &Stage, port: u16) -> Process {
    proxying_nginx(stage, port, "")
}

fn proxying_nginx(stage: &Stage, port: u16, after_address: &str) -> Process {
    let site = format!(
        "upstream app {{ server 127.0.0.1:{}; keepalive 128; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{port} {after_address}; location / {{ proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ''; }} }}",
        stage.upstream_port
    );
    nginx(&stage.files, SERVER_CORE, port, &site)
}

fn plain_haproxy(stage: &Stage, port: u16) -> Process {
    let config = format!(
        "global\n nbthread 1\n maxconn 1000\nlisten front\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s
        http-reuse always\n bind 127.0.0.1:{port}\n server app 127.0.0.1:{}\n",
        stage.upstream_port
    );
    let config = stage.files.write("haproxy.cfg", config);
    serve(&stage.files, port, pinned(SERVER_CORE, "haproxy").args(["-db", "-f"]).arg(config))
}

fn envoy(stage: &Stage, port: u16) -> Process {
    let address =
        |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let cluster = |name: &str, port| json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]}});
    let secret = |name: &str, value: &str| json!({"name": name, "generic_secret": {"secret": {"inline_string": value}}});
    let kind = |name: &str| format!("type.googleapis.com/envoy.extensions.filters.{name}");
    let provider = stage.provider.url();
    let own = origin(port, false);
    let oauth = json!({
        "token_endpoint": {"cluster": "provider", "uri": format!("{provider}/token"), "timeout": "5s"},
        "authorization_endpoint": format!("{provider}/authorize"),
        "redirect_uri": format!("{own}/callback"),
        "redirect_path_matcher": {"path": {"exact": "/callback"}},
        "signout_path": {"path": {"exact": "/logout"}},
        "credentials": {"client_id": CLIENT_ID, "token_secret": {"name": "client"}, "hmac_secret": {"name": "hmac"}},
    });
    let manager = json!({
        "@type": kind("network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "bench",
        "route_config": {"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "app"}}]}]},
        "http_filters": [
            {"name": "oauth", "typed_config": {"@type": kind("http.oauth2.v3.OAuth2"), "config": oauth}},
            {"name": "router", "typed_config": {"@type": kind("http.router.v3.Router")}},
        ],
    });
    let config = json!({"static_resources": {
        "listeners": [{"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}],
        "clusters": [cluster("app", stage.upstream_port), cluster("provider", stage.provider.server.port)],
        "secrets": [secret("client", CLIENT_SECRET), secret("hmac", &random_id())],
    }});
    let config = stage.files.write("envoy.json", config.to_string());
    let flags = ["--concurrency", "1", "--disable-hot-restart", "-l", "warn", "-c"];
    serve(&stage.files, port, pinned(SERVER_CORE, "envoy").args(flags).arg(config))
}

fn apache(stage: &Stage, port: u16) -> Process {
    let modules =
        "mpm_event authn_core authz_core authz_user proxy proxy_http auth_openidc".split(' ');
    let modules: String = modules
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
        .collect();
    let is_root = stage.files.dir.metadata().unwrap().uid() == 0;
    let user = if is_root { "User www-data\nGroup www-data" } else { "" };
    let provider = stage.provider.url();
    let upstream = stage.upstream();
    let passphrase = random_id();
    let config = format!(
        "{modules}{user}\nServerName 127.0.0.1\nListen 127.0.0.1:{port}\nPidFile apache.pid\nErrorLog apache.log
        ServerLimit 1\nStartServers 1\nThreadLimit 128\nThreadsPerChild 128\nMaxRequestWorkers 128\nMaxKeepAliveRequests 0
        OIDCProviderMetadataURL {provider}/.well-known/openid-configuration
        OIDCClientID {CLIENT_ID}\nOIDCClientSecret {CLIENT_SECRET}\nOIDCCryptoPassphrase {passphrase}
        OIDCRedirectURI http://127.0.0.1:{port}/callback\nOIDCSessionInactivityTimeout 3600
        <Location />\nAuthType openid-connect\nRequire valid-user\n</Location>\nProxyPass / {upstream}/"
    );
    let config = stage.files.write("apache.conf", config);
    serve(
        &stage.files,
        port,
        pinned(SERVER_CORE, "apache2")
            .args(["-DFOREGROUND", "-d"])
            .arg(&stage.files.dir)
            .arg("-f")
            .arg(config),
    )
}

fn oauth2_proxy(stage: &Stage, port: u16) -> Process {
    let flags = format!(
        "--provider=oidc --oidc-issuer-url={} --client-id={CLIENT_ID} --client-secret={CLIENT_SECRET} --upstream={} \
        --http-address=127.0.0.1:{port} --redirect-url=http://127.0.0.1:{port}/oauth2/callback --email-domain=* \
        --cookie-secret={} --cookie-secure=false --skip-provider-button --request-logging=false",
        stage.provider.url(),
        stage.upstream(),
        &random_id().repeat(2)[..32],
    );
    serve(&stage.files, port, pinned(SERVER_CORE, "oauth2-proxy").args(flags.split(' ')))
}
