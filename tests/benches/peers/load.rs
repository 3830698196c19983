//! One kind of request, sent to a server by `wrk` for a bounded time.

use std::process::Command;

use super::builds;
use super::servers::Server;
use crate::support::send;

const CONNECTIONS: usize = 64;

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub path: &'static str,
    /// JSON to post.
    pub body: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub rate: f64,
    /// The 99th percentile.
    pub p99_ms: f64,
    /// The server's CPU time, without the database's.
    pub cpu_us: f64,
    pub resident_mib: f64,
}

/// Prints the requests, the microseconds, the 99th percentile and the failures.
const SUMMARY: &str = r#"
done = function(summary, latency)
  local e = summary.errors
  print(string.format("%d %d %d %d", summary.requests, summary.duration, latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end
"#;

impl Workload {
    pub const fn get(name: &'static str, path: &'static str) -> Self {
        Self { name, path, body: None }
    }

    /// Returns the status, the media type and the body.
    pub fn answer(&self, server: &Server) -> (u16, String, String) {
        let response = match self.body {
            None => send(server.address, &format!("GET {}", self.path), &[], b""),
            Some(body) => {
                let target = format!("POST {}", self.path);
                send(
                    server.address,
                    &target,
                    &["content-type: application/json"],
                    body.as_bytes(),
                )
            }
        };
        let response = response.unwrap();
        let media = response.header("content-type");
        let media = media.split(';').next().unwrap_or_default().to_owned();
        (response.status, media, response.text().trim_end().to_owned())
    }

    /// Any request that fails ends the benchmark.
    pub fn load(&self, server: &Server, seconds: u32) -> Sample {
        let post = self.body.map(|body| {
            format!("wrk.method = 'POST'\nwrk.headers['content-type'] = 'application/json'\nwrk.body = [[{body}]]")
        });
        let script = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&script, post.unwrap_or_default() + SUMMARY).unwrap();
        let mut wrk = Command::new("wrk");
        wrk.args(
            format!("--threads 1 --connections {CONNECTIONS} --duration {seconds}s --timeout 20s --script").split(' '),
        )
        .arg(script.path())
        .arg(format!("http://{}{}", server.address, self.path));

        let before = server.cpu_seconds();
        let text = builds::run(&mut wrk);
        let cpu = server.cpu_seconds() - before;
        let numbers = text
            .lines()
            .last()
            .unwrap()
            .split(' ')
            .map(|number| number.parse::<f64>().unwrap());
        let [requests, micros, p99, failures] = Vec::from_iter(numbers).try_into().unwrap();
        assert!(
            failures == 0.0 && requests > 0.0,
            "{} failed at {}:\n{text}",
            server.name,
            self.name
        );
        Sample {
            rate: requests / micros * 1e6,
            p99_ms: p99 / 1e3,
            cpu_us: cpu / requests * 1e6,
            resident_mib: server.resident_mib(),
        }
    }

    /// Warms the server up, until three samples in a row are less than 3% faster than the best before them.
    pub fn warm(&self, server: &Server) {
        let mut best = 0.0_f64;
        let mut steady = 0;
        for _ in 0..40 {
            let rate = self.load(server, if server.is_jvm { 3 } else { 1 }).rate;
            steady = if rate > best * 1.03 { 0 } else { steady + 1 };
            best = best.max(rate);
            if steady == 3 || !server.is_jvm {
                return;
            }
        }
        panic!("{} does not become steady at {}", server.name, self.name);
    }
}
