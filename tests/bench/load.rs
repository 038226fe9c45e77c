//! Load from wrk, or for https from h2load, and what it costs a server.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use sidegate_core::secret::random_id;
use sidegate_testkit::process::Process;

use crate::stage::{LOAD_CORE, Stage, pinned};
use crate::usage::{cpu_micros, memory_mb};

/// How long each case is under load in one measurement.
const SECONDS: usize = 2;
/// Short enough that a virtual machine's changes of speed fall on all cases alike.
const TURN: Duration = Duration::from_millis(50);
const CONNECTIONS: u32 = 64;
/// As many requests in flight as over HTTP/1.1, on fewer connections.
const HTTP2_STREAMS: u32 = 8;

/// With `Host` and `Cookie`, fifteen.
const BROWSER_HEADERS: [&str; 13] = [
    "Accept: application/json, text/plain, */*",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
    "Connection: keep-alive",
    "Origin: ORIGIN",
    "Referer: ORIGIN/d/overview?from=now-6h&to=now",
    "Sec-Ch-Ua: \"Chromium\";v=\"140\", \"Not=A?Brand\";v=\"24\"",
    "Sec-Ch-Ua-Mobile: ?0",
    "Sec-Ch-Ua-Platform: \"Linux\"",
    "Sec-Fetch-Dest: empty",
    "Sec-Fetch-Mode: cors",
    "Sec-Fetch-Site: same-origin",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
];

/// Builds every request ahead of time, so that one case costs wrk no more than another.
const SCRIPT: &str = r#"
local requests, at = {}, 0
function init(arguments)
  local body = arguments[2] ~= "0" and string.rep("q", tonumber(arguments[2])) or nil
  for line in io.lines(arguments[1]) do
    local headers = { Host = wrk.headers.Host }
    for name, value in line:gmatch("([^\t:]+): ([^\t]*)") do headers[name] = value end
    requests[#requests + 1] = wrk.format(body and "POST", nil, headers, body)
  end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
function done(run, latency)
  local failed = 0
  for _, count in pairs(run.errors) do failed = failed + count end
  print("result", run.requests, latency:percentile(99), failed)
end"#;

#[derive(Clone)]
pub struct Case {
    pub name: &'static str,
    pub pid: u32,
    pub url: String,
    /// Each is one request's headers, with tabs between them. They are sent in rotation.
    pub requests: Vec<String>,
    /// If not 0, the requests are POSTs of this size.
    pub body_bytes: usize,
    /// Whether replies come from the upstream.
    pub proxied: bool,
}

/// How a case fares with the cores to itself.
pub struct Speed {
    pub rate: f64,
    pub p99_millis: f64,
    pub memory_mb: f64,
}

/// A load generator at work. It ends by itself.
struct Generator {
    process: Process,
    /// h2load's, with a line for each request.
    request_log: Option<PathBuf>,
}

/// What a generator saw.
struct Run {
    count: f64,
    p99_micros: f64,
}

/// Adds to one request's headers what a browser sends from a page at `origin`.
pub fn with_browser_headers(headers: &str, origin: &str) -> String {
    format!("{headers}\t{}", BROWSER_HEADERS.join("\t").replace("ORIGIN", origin))
}

impl Case {
    /// The same server and credential, asked as a browser asks for a dashboard's panel.
    pub fn as_browser(&self, name: &'static str, query: &str, body_bytes: usize) -> Self {
        let origin = self.url.split("/d/").next().unwrap();
        let requests = vec![with_browser_headers(&self.requests[0], origin)];
        Self { name, url: format!("{}{query}", self.url), requests, body_bytes, ..self.clone() }
    }

    pub async fn speed(&self, stage: &Stage) -> Speed {
        let served = stage.served().await;
        let Run { count, p99_micros } = self.start(stage, SECONDS).finish();

        // wrk counts a redirect to a login as a success; the upstream's own count doesn't.
        let reached = stage.served().await - served;
        assert!(
            !self.proxied || reached >= count,
            "{}: {reached} of {count} replies came from the upstream",
            self.name
        );
        Speed {
            rate: count / SECONDS as f64,
            p99_millis: p99_micros / 1000.0,
            memory_mb: memory_mb(self.pid),
        }
    }

    fn start(&self, stage: &Stage, seconds: usize) -> Generator {
        let request_log =
            self.url.starts_with("https").then(|| stage.files.write(&random_id(), ""));
        let mut command = match &request_log {
            Some(log) => self.h2load(log, seconds),
            None => self.wrk(stage, seconds),
        };
        let process = Process::spawn(&mut command, &stage.files.dir.join(random_id()));
        Generator { process, request_log }
    }

    fn wrk(&self, stage: &Stage, seconds: usize) -> Command {
        let script = stage.files.write("rotate.lua", SCRIPT);
        let requests = stage.files.write(&random_id(), self.requests.join("\n") + "\n");
        let mut wrk = pinned(LOAD_CORE, "wrk");
        wrk.args([
            "-t1",
            &format!("-c{CONNECTIONS}"),
            &format!("-d{seconds}"),
            "--timeout=10",
            "-s",
        ]);
        wrk.arg(script).args([&self.url, "--"]).arg(requests).arg(self.body_bytes.to_string());
        wrk
    }

    fn h2load(&self, request_log: &Path, seconds: usize) -> Command {
        let mut h2load = pinned(LOAD_CORE, "h2load");
        h2load.arg(format!("-c{}", CONNECTIONS / HTTP2_STREAMS)).arg(format!("-m{HTTP2_STREAMS}"));
        h2load.arg(format!("-D{seconds}")).arg("--log-file").arg(request_log).arg(&self.url);
        for header in self.requests[0].split('\t') {
            if !header.is_empty() && !header.starts_with("Connection") {
                h2load.args(["-H", header]);
            }
        }
        h2load
    }
}

impl Generator {
    fn finish(mut self) -> Run {
        let status = self.process.wait(Duration::from_secs(30));
        let output = self.process.log();
        assert!(status.is_some_and(|status| status.success()), "{output}");

        match &self.request_log {
            Some(log) => Run::of_h2load(&output, &std::fs::read_to_string(log).unwrap()),
            None => Run::of_wrk(&output),
        }
    }
}

impl Run {
    fn of_wrk(output: &str) -> Self {
        let result = output.split("result").nth(1).unwrap().split_whitespace();
        let [count, p99_micros, failed] =
            result.map(|figure| figure.parse().unwrap()).collect::<Vec<f64>>()[..]
        else {
            panic!("wrk said {output}")
        };
        assert!(count > 0.0 && failed == 0.0, "{output}");
        Self { count, p99_micros }
    }

    fn of_h2load(output: &str, request_log: &str) -> Self {
        let is_clean = output.contains("protocol: h2") && output.contains(" 0 failed, 0 errored");
        assert!(is_clean, "{output}");

        let micros_in = |line: &str| line.rsplit('\t').next().unwrap().parse().unwrap();
        let mut latencies: Vec<u32> = request_log.lines().map(micros_in).collect();
        latencies.sort_unstable();
        Self {
            count: latencies.len() as f64,
            p99_micros: latencies[latencies.len() * 99 / 100].into(),
        }
    }
}

/// Each case's CPU µs per request. The cases take turns: all generators but one are suspended. No
/// two cases may share a server.
pub async fn cpu_by_turns(stage: &Stage, cases: &[&Case]) -> Vec<f64> {
    let served = stage.served().await;
    let cpu_before: Vec<_> = cases.iter().map(|case| cpu_micros(case.pid)).collect();
    let start_suspended = |case: &&Case| {
        let generator = case.start(stage, SECONDS * cases.len());
        generator.process.signal("STOP");
        generator
    };
    let mut generators: Vec<_> = cases.iter().map(start_suspended).collect();

    let mut running: Vec<_> =
        generators.iter_mut().map(|generator| &mut generator.process).collect();
    while !running.is_empty() {
        running.retain_mut(|process| {
            process.signal("CONT");
            std::thread::sleep(TURN);
            process.signal("STOP");
            process.wait(Duration::ZERO).is_none()
        });
    }

    let mut costs = Vec::new();
    let mut proxied = 0.0;
    for ((case, generator), before) in cases.iter().zip(generators).zip(cpu_before) {
        let count = generator.finish().count;
        costs.push((cpu_micros(case.pid) - before) / count);
        proxied += if case.proxied { count } else { 0.0 };
    }
    assert!(stage.served().await - served >= proxied, "some replies were not the upstream's");
    costs
}
