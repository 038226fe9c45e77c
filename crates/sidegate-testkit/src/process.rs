//! Child processes that end with their owner, and sidegate as one of them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use crate::browser::Browser;
use crate::server::{free_port, origin};

/// A child that is ended on drop. If the test is failing, its last log lines are printed then.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Both of its outputs are added to `log`.
    #[track_caller]
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child =
            command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: child
                .unwrap_or_else(|error| panic!("can't run {:?}: {error}", command.get_program())),
            log: log.into(),
        }
    }

    /// Blocks until `port` accepts connections, and panics with the log if it doesn't in time.
    #[track_caller]
    pub fn listening_on(mut self, port: u16, limit: Duration) -> Self {
        let deadline = Instant::now() + limit;
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
            assert!(
                self.child.try_wait().unwrap().is_none() && Instant::now() < deadline,
                "it did not come up:\n{}",
                self.log()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has written so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into()
    }

    /// `name` is as `kill` takes it, such as `HUP`.
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Sends SIGHUP, and waits until the config has been read again.
    pub async fn reload(&self) {
        let reloads = || self.log().matches("config reloaded").count();
        let before = reloads();
        self.signal("HUP");
        crate::eventually("it reloads", Duration::from_secs(15), async || reloads() > before).await;
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// `None` if it is still running after `limit`.
    pub fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        let deadline = Instant::now() + limit;
        loop {
            match self.child.try_wait().unwrap() {
                None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
                status => return status,
            }
        }
    }
}

/// A figure in kB from a process's status on Linux, such as `VmRSS`.
pub fn memory_kb(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
        // Gently first, so that a server takes its workers with it.
        if self.child.try_wait().unwrap().is_none() {
            self.signal("TERM");
            self.wait(Duration::from_millis(1500));
        }
        self.kill();
    }
}

/// How to run one sidegate.
#[derive(Clone)]
pub struct Launch {
    pub binary: PathBuf,
    pub dir: PathBuf,
    pub port: u16,
    pub ops_port: u16,
    pub config: toml::Table,
    pub env: BTreeMap<String, String>,
}

/// How a command ended, and what it printed.
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

fn merge(base: &mut toml::Table, more: toml::Table) {
    for (key, value) in more {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(base)), toml::Value::Table(more)) => merge(base, more),
            (_, value) => _ = base.insert(key, value),
        }
    }
}

impl Launch {
    pub fn new(binary: impl Into<PathBuf>, dir: &Path) -> Self {
        let launch = Self {
            binary: binary.into(),
            dir: dir.into(),
            port: 0,
            ops_port: 0,
            config: toml::Table::new(),
            env: BTreeMap::new(),
        }
        .replica();
        let secret = sidegate_core::KeyRing::generate_secret();
        launch.with(&format!(
            "server.root_url = '{}/'\nserver.workers = 1\nsession.secret = '{}'",
            launch.url(),
            secret.expose()
        ))
    }

    /// The same config and store on other ports.
    pub fn replica(&self) -> Self {
        let port = free_port();
        let ops_port = free_port();
        Self { port, ops_port, ..self.clone() }.with(&format!(
            "server.listen = '127.0.0.1:{port}'\nserver.ops_listen = '127.0.0.1:{ops_port}'"
        ))
    }

    /// With more TOML merged in, table by table.
    #[track_caller]
    pub fn with(&self, more: &str) -> Self {
        let mut launch = self.clone();
        merge(&mut launch.config, more.parse().unwrap_or_else(|error| panic!("{error}")));
        launch
    }

    pub fn with_env(&self, name: &str, value: &str) -> Self {
        let mut launch = self.clone();
        launch.env.insert(name.into(), value.into());
        launch
    }

    pub fn url(&self) -> String {
        origin(self.port, false)
    }

    pub fn browser(&self) -> Browser {
        Browser::new(&self.url())
    }

    pub fn ops(&self) -> Browser {
        Browser::new(&origin(self.ops_port, false))
    }

    /// Writes a file beside the config, all at once.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir.join(name);
        let draft = self.dir.join(sidegate_core::secret::random_id());
        std::fs::write(&draft, content).and_then(|()| std::fs::rename(draft, &path)).unwrap();
        path
    }

    pub fn write_config(&self) -> PathBuf {
        self.write(&format!("{}.toml", self.port), self.config.to_string())
    }

    /// The binary, with no environment but `env`, and no config.
    pub fn bare_command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(&self.dir).env_clear().envs(&self.env);
        command
    }

    pub fn command(&self) -> Command {
        let mut command = self.bare_command();
        command.env("SIDEGATE_CONFIG", self.write_config());
        command
    }

    /// Runs a command with this config to its end. It gets a file of its own, so that a running
    /// server with another config doesn't reload.
    pub fn run(&self, arguments: &[&str]) -> Output {
        let config = self.write(&format!("{}-command.toml", self.port), self.config.to_string());
        Output::of(self.bare_command().env("SIDEGATE_CONFIG", config).args(arguments), "")
    }

    /// Returns once it listens, which may be before it has reached its store.
    #[track_caller]
    pub fn serve(&self) -> Process {
        self.serve_with(self.command().arg("serve"))
    }

    /// As `serve`, once it has reached its store.
    pub async fn serve_ready(&self) -> Process {
        let process = self.serve();
        self.until_ready().await;
        process
    }

    pub async fn until_ready(&self) {
        let ops = self.ops();
        let is_ready = async || {
            ops.get("/readyz").await.status == 200
                && ops.get("/metrics").await.text.contains("sidegate_store_up 1")
        };
        crate::eventually("it is ready", Duration::from_secs(30), is_ready).await;
    }

    #[track_caller]
    pub fn serve_with(&self, command: &mut Command) -> Process {
        Process::spawn(command, &self.dir.join(format!("{}.log", self.port)))
            .listening_on(self.ops_port, Duration::from_secs(20))
    }
}

impl Output {
    #[track_caller]
    pub fn of(command: &mut Command, input: &str) -> Self {
        let child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            child.unwrap_or_else(|error| panic!("can't run {:?}: {error}", command.get_program()));
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Checks the exit code, and that either output has `text`.
    #[track_caller]
    pub fn saying(self, code: i32, text: &str) -> Self {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(
            self.code == code && all.contains(text),
            "wanted {code} {text:?}, got {}:\n{all}",
            self.code
        );
        self
    }

    /// Checks for success, and gives the trimmed standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.saying(0, "").stdout.trim().to_owned()
    }
}
