//! One run of wrk, or for https of h2load, against one server, and what it cost that server.

use sidegate_testkit::process::{Output, memory_kb};

use crate::stage::{LOAD_CORE, Stage, pinned};

const SECONDS: u32 = 1;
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
  print("result", run.requests, run.duration, latency:percentile(99), failed)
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

/// What the load generator saw.
struct Run {
    count: f64,
    seconds: f64,
    p99_micros: f64,
}

#[derive(Clone)]
pub struct Sample {
    pub cpu_micros: f64,
    pub rate: f64,
    pub p99_millis: f64,
    pub memory_mb: f64,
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

    pub async fn measure(&self, stage: &Stage) -> Sample {
        let served = stage.served().await;
        let cpu_before = cpu_micros(self.pid);
        let Run { count, seconds, p99_micros } = if self.url.starts_with("https") {
            self.run_h2load(stage)
        } else {
            self.run_wrk(stage)
        };
        let cpu = cpu_micros(self.pid) - cpu_before;

        // wrk counts a redirect to a login as a success; the upstream's own count doesn't.
        let reached = stage.served().await - served;
        assert!(
            !self.proxied || reached >= count,
            "{}: {reached} of {count} replies came from the upstream",
            self.name
        );
        Sample {
            cpu_micros: cpu / count,
            rate: count / seconds,
            p99_millis: p99_micros / 1000.0,
            memory_mb: memory_mb(self.pid),
        }
    }

    fn run_wrk(&self, stage: &Stage) -> Run {
        let script = stage.files.write("rotate.lua", SCRIPT);
        let requests = stage.files.write("requests", self.requests.join("\n") + "\n");
        let mut wrk = pinned(LOAD_CORE, "wrk");
        wrk.args(["-t1", &format!("-c{CONNECTIONS}"), &format!("-d{SECONDS}"), "-s"]);
        wrk.arg(script).args([&self.url, "--"]).arg(requests).arg(self.body_bytes.to_string());

        let output = Output::of(&mut wrk, "").ok();
        let result = output.split("result").nth(1).unwrap().split_whitespace();
        let [count, micros, p99_micros, failed] =
            result.map(|figure| figure.parse().unwrap()).collect::<Vec<f64>>()[..]
        else {
            panic!("wrk said {output}")
        };
        assert!(count > 0.0 && failed == 0.0, "{}: {output}", self.name);
        Run { count, seconds: micros / 1e6, p99_micros }
    }

    fn run_h2load(&self, stage: &Stage) -> Run {
        let log = stage.files.write("h2load.log", "");
        let mut h2load = pinned(LOAD_CORE, "h2load");
        h2load.arg(format!("-c{}", CONNECTIONS / HTTP2_STREAMS)).arg(format!("-m{HTTP2_STREAMS}"));
        h2load.arg(format!("-D{SECONDS}")).arg("--log-file").arg(&log).arg(&self.url);
        for header in self.requests[0].split('\t') {
            if !header.is_empty() && !header.starts_with("Connection") {
                h2load.args(["-H", header]);
            }
        }

        let output = Output::of(&mut h2load, "").ok();
        let is_clean = output.contains("protocol: h2") && output.contains(" 0 failed, 0 errored");
        assert!(is_clean, "{}: {output}", self.name);

        let log = std::fs::read_to_string(log).unwrap();
        let micros_in = |line: &str| line.rsplit('\t').next().unwrap().parse().unwrap();
        let mut latencies: Vec<u32> = log.lines().map(micros_in).collect();
        latencies.sort_unstable();
        Run {
            count: latencies.len() as f64,
            seconds: SECONDS.into(),
            p99_micros: latencies[latencies.len() * 99 / 100].into(),
        }
    }
}

fn parent_of(pid: u32) -> Option<u32> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit(')').next()?.split_whitespace().nth(1)?.parse().ok()
}

/// A process and its children.
fn family(pid: u32) -> impl Iterator<Item = u32> {
    let entries = std::fs::read_dir("/proc").unwrap();
    let all = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(move |id| *id == pid || parent_of(*id) == Some(pid))
}

/// User and system time, which Linux counts in hundredths of a second.
pub fn cpu_micros(pid: u32) -> f64 {
    let ticks = |id| {
        let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
        let times = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
        times.map(|time| time.parse::<f64>().unwrap()).sum::<f64>()
    };
    family(pid).map(ticks).sum::<f64>() * 10_000.0
}

pub fn memory_mb(pid: u32) -> f64 {
    family(pid).map(|id| memory_kb(id, "VmRSS") as f64 / 1024.0).sum()
}
