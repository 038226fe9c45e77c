//! What every case shares: an nginx upstream, a provider, and sidegates set up in front of them.

use std::ffi::OsStr;
use std::process::Command;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sidegate_testkit::api::{API_CLIENT, API_SECRET, Api};
use sidegate_testkit::browser::Browser;
use sidegate_testkit::certs::Authority;
use sidegate_testkit::nginx_config;
use sidegate_testkit::process::{Launch, Process};
use sidegate_testkit::provider::{CLIENT_ID, CLIENT_SECRET, Provider, account};
use sidegate_testkit::server::{free_port, origin};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::load::Case;

pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";
const PEOPLE: usize = 10_000;

pub struct Stage {
    pub provider: Provider,
    pub upstream_port: u16,
    /// For its folder.
    pub files: Launch,
    /// It has issued `cert.pem` in that folder.
    pub authority: Authority,
    tokens: Api,
    _upstream: Process,
    _dir: TempDir,
}

pub struct Sidegate<'a> {
    pub launch: Launch,
    pub process: Process,
    scale: usize,
    stage: &'a Stage,
}

pub fn pinned(core: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

pub fn serve(files: &Launch, port: u16, command: &mut Command) -> Process {
    let log = files.dir.join(format!("{port}.log"));
    Process::spawn(command.current_dir(&files.dir), &log)
        .listening_on(port, Duration::from_secs(60))
}

pub fn nginx(files: &Launch, core: &str, port: u16, http: &str) -> Process {
    let config = files.write(
        &format!("{port}.conf"),
        nginx_config(&format!("keepalive_requests 100000000; {http}")),
    );
    serve(files, port, pinned(core, "nginx").args(["-e", "stderr", "-p", ".", "-c"]).arg(config))
}

impl Stage {
    pub fn new(binary: String) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let port = free_port();
        let files = Launch::new(std::fs::canonicalize(binary).unwrap(), dir.path());
        let site = format!(
            "server {{ listen 127.0.0.1:{port}; location = /served {{ stub_status; }} set $kb '{}';
            location = /d/overview/large {{ return 200 '{}'; }} location / {{ return 200 '{}'; }} }}",
            "x".repeat(1024),
            "$kb".repeat(30),
            "x".repeat(1024)
        );
        let upstream = nginx(&files, LOAD_CORE, port, &site);

        let authority = Authority::generate();
        let pair = authority.issue();
        files.write("cert.pem", pair.cert);
        files.write("key.pem", pair.key);

        let provider = Provider::start(None);
        // As most providers have, so that sessions keep an ID token for signing out.
        let end_session = format!("{}/logout", provider.url());
        provider.state().discovery_patch = serde_json::json!({"end_session_endpoint": end_session});
        Self {
            provider,
            upstream_port: port,
            files,
            authority,
            tokens: Api::start(),
            _upstream: upstream,
            _dir: dir,
        }
    }

    pub fn upstream(&self) -> String {
        origin(self.upstream_port, false)
    }

    /// How many requests the upstream has answered.
    pub async fn served(&self) -> f64 {
        let status = Browser::new(&self.upstream()).get("/served").await.text;
        status.lines().nth(2).unwrap().split_whitespace().nth(2).unwrap().parse().unwrap()
    }

    /// With `scale` rules and routes, of which a request matches the last.
    pub fn launch(&self, scale: usize) -> Launch {
        let upstream = self.upstream();
        let tokens = self.tokens.url();
        let rules =
            (1..scale).map(|n| format!("[[rules]]\npath = '/d/team{n}'\nrole = 'Editor'\n"));
        let routes = (1..=scale).map(|n| {
            format!(
                "[[datasources.routes]]\npath = 'route{n}'\nurl = '{upstream}/v1'\ntokenAuth.url = '{tokens}/token'
                tokenAuth.params = {{ grant_type = 'client_credentials', client_id = '{API_CLIENT}', client_secret = '{{{{ .SecureJsonData.secret }}}}' }}\n"
            )
        });
        let launch = Launch::new(&self.files.binary, &self.files.dir);
        launch.with(&format!(
            "server.trusted_proxies = '127.0.0.1'
            upstream.url = '{upstream}'
            store.path = '{}.db'
            [auth]
            max_sign_ins_per_minute = 1000000
            generic_oauth = {{ enabled = true, issuer_url = '{}', client_id = '{CLIENT_ID}', client_secret = '{CLIENT_SECRET}', use_refresh_token = true, groups_attribute_path = 'groups' }}
            {}[[rules]]\npath = '/d'\nrole = 'Viewer'
            [[datasources]]\nuid = 'api'\nsecureJsonData.secret = '{API_SECRET}'\n{}",
            launch.port,
            self.provider.url(),
            rules.collect::<String>(),
            routes.collect::<String>(),
        ))
    }

    pub fn sidegate(&self, scale: usize) -> Sidegate<'_> {
        self.sidegate_with(scale, "")
    }

    pub fn sidegate_with(&self, scale: usize, more: &str) -> Sidegate<'_> {
        self.start(self.launch(scale).with(more), scale)
    }

    pub fn sidegate_with_tls(&self) -> Sidegate<'_> {
        let launch = self.launch(10);
        let root = origin(launch.port, true);
        let tls = format!(
            "server = {{ root_url = '{root}/', cert_file = 'cert.pem', cert_key = 'key.pem' }}"
        );
        self.start(launch.with(&tls), 10)
    }

    pub fn start(&self, launch: Launch, scale: usize) -> Sidegate<'_> {
        let mut command = pinned(SERVER_CORE, &launch.binary);
        let process =
            launch.serve_with(command.env("SIDEGATE_CONFIG", launch.write_config()).arg("serve"));
        Sidegate { launch, process, scale, stage: self }
    }
}

/// Reads a short reply, and checks its status.
pub async fn expect(stream: &mut TcpStream, status: &str) {
    let mut reply = vec![0; 4096];
    let length = stream.read(&mut reply).await.unwrap();
    assert!(reply[9..12] == *status.as_bytes(), "{}", String::from_utf8_lossy(&reply[..length]));
}

impl Sidegate<'_> {
    fn url(&self) -> String {
        origin(self.launch.port, self.launch.config["server"].get("cert_file").is_some())
    }

    /// A new connection on which a GET has been sent. `headers` has tabs between them.
    pub async fn ask(&self, path: &str, headers: &str) -> TcpStream {
        let port = self.launch.port;
        let headers = headers.replace('\t', "\r\n");
        let request = format!("GET {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n{headers}\r\n\r\n");

        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }

    pub fn case(&self, name: &'static str, path: &str, requests: Vec<String>) -> Case {
        Case {
            name,
            pid: self.process.id(),
            url: format!("{}{path}", self.url()),
            requests,
            body_bytes: 0,
            proxied: true,
        }
    }

    /// As many keys as it has rules, as headers.
    pub fn keys(&self) -> Vec<String> {
        let create = |n: usize| {
            self.launch
                .run(&["keys", "create", "--name", &format!("key{n}"), "--role", "Viewer"])
                .ok()
        };
        (0..self.scale).map(|n| format!("Authorization: Bearer {}", create(n))).collect()
    }

    /// Real logins, of a different person each up to [`PEOPLE`], as headers. Each is used once.
    pub async fn sessions(&self, count: usize, groups: usize) -> Vec<String> {
        let names: Vec<_> = (0..groups).map(|n| format!("department-{n}")).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let first = {
            let mut provider = self.stage.provider.state();
            let first = provider.accounts.len();
            provider.accounts.extend(
                (0..count.min(PEOPLE)).map(|n| account(&format!("person{}", first + n), &names)),
            );
            first
        };
        let blank = &Browser::trusting(&self.url(), Some(self.stage.authority.pem()));
        let sign_in = async |n: usize| {
            let browser = blank.copy();
            let provider = browser.step("/login/generic_oauth").await.location();
            browser.visit(&format!("{provider}&account={}", first + n % PEOPLE)).await.expect(200);
            format!("Cookie: {}", browser.cookie_header())
        };
        stream::iter(0..count).map(sign_in).buffered(8).collect().await
    }
}
