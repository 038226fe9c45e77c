//! The traffic by which `make release` learns which code is hot. It runs a build with counters
//! between stand-ins, in the set-ups that people have.
#![allow(clippy::unwrap_used)]

mod traffic;

use std::process::ExitCode;
use std::time::Duration;

use argon2::password_hash::PasswordHasher;
use sidegate_testkit::api::Api;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::certs::Authority;
use sidegate_testkit::dashboard::Dashboard;
use sidegate_testkit::process::Launch;
use sidegate_testkit::provider::{CLIENT_ID, CLIENT_SECRET, Provider, account};
use sidegate_testkit::server::origin;

use traffic::{GATEWAY_SECRET, PASSWORD};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [binary, counts] = &arguments[..] else {
        eprintln!("usage: training PATH-TO-SIDEGATE FOLDER-FOR-COUNTS");
        return ExitCode::from(2);
    };

    let provider = Provider::start(None);
    provider.be(account("kit", &["staff", "operations", "on-call"]));
    let app = Dashboard::start(None);
    let api = Api::start();
    let dir = tempfile::tempdir().unwrap();

    let counts = std::path::absolute(counts).unwrap().join("%p.profraw");
    let sidecar = Launch::new(std::fs::canonicalize(binary).unwrap(), dir.path())
        .with_env("LLVM_PROFILE_FILE", counts.to_str().unwrap())
        .with(&config(&provider, &app))
        .with(&api.datasource());
    let key = sidecar.run(&["keys", "create", "--name", "script", "--role", "Viewer"]).ok();
    serve(&sidecar, traffic::over_http1(&sidecar.browser(), &key)).await;

    let larger = sidecar
        .with("server.workers = 2\nlog.access = true\nupstream.headers.assertion = 'X-Assertion'");
    serve(&larger, traffic::over_http1(&larger.browser(), &key)).await;

    let authority = Authority::generate();
    let pair = authority.issue();
    sidecar.write("cert.pem", pair.cert);
    sidecar.write("key.pem", pair.key);
    let root = origin(sidecar.port, true);
    let secure = sidecar.with(&format!(
        "server = {{ root_url = '{root}/', cert_file = 'cert.pem', cert_key = 'key.pem' }}"
    ));
    let browser = Browser::trusting(&root, Some(authority.pem()));
    serve(&secure, traffic::over_http2(&browser, authority.pem())).await;
    ExitCode::SUCCESS
}

fn config(provider: &Provider, app: &Dashboard) -> String {
    let issuer = provider.url();
    let upstream = app.url();
    let argon2 = argon2::Argon2::default().hash_password(PASSWORD.as_bytes()).unwrap();
    let bcrypt = bcrypt::hash(PASSWORD, 5).unwrap();
    format!(
        "server.trusted_proxies = '127.0.0.1'
        forward_auth.secret = '{GATEWAY_SECRET}'
        upstream.url = '{upstream}'
        rules = [
            {{ path = '/public', public = true }},
            {{ path = '/admin', role = 'Admin' }},
            {{ path = '/api', role = 'Viewer' }},
        ]
        [auth]
        max_sign_ins_per_minute = 1000000
        basic.users = [
            {{ login = 'argon2', password_hash = '{argon2}' }},
            {{ login = 'bcrypt', password_hash = '{bcrypt}' }},
        ]
        [auth.generic_oauth]
        enabled = true
        issuer_url = '{issuer}'
        client_id = '{CLIENT_ID}'
        client_secret = '{CLIENT_SECRET}'
        use_refresh_token = true
        groups_attribute_path = 'groups'"
    )
}

async fn serve(launch: &Launch, traffic: impl Future<Output = ()>) {
    let mut sidegate = launch.serve_ready().await;
    traffic.await;

    // The counts are written at a clean exit.
    sidegate.signal("TERM");
    assert!(sidegate.wait(Duration::from_secs(60)).is_some_and(|status| status.success()));
}
