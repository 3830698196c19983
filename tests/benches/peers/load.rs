//! One kind of request, sent to a server by `wrk` for a bounded time.

use std::process::Command;

use super::builds;
use super::process::Process;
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

/// What `wrk` has counted in one run.
pub struct Totals {
    pub answers: f64,
    /// The answers with a status of 400 or more.
    pub bad_answers: f64,
    /// The connections that have failed, and the answers that came too late.
    pub errors: f64,
    pub seconds: f64,
    pub p99_ms: f64,
}

impl Totals {
    pub fn good_answers(&self) -> f64 {
        self.answers - self.bad_answers
    }
}

/// Prints the fields of [`Totals`], with times in microseconds.
const SUMMARY: &str = r#"
done = function(summary, latency)
  local e = summary.errors
  print(string.format("%d %d %d %d %d", summary.requests, e.status, e.connect + e.read + e.write + e.timeout,
    summary.duration, latency:percentile(99)))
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

    pub fn send_for(&self, server: &Server, connections: usize, seconds: u32) -> Totals {
        let post = self.body.map(|body| {
            format!("wrk.method = 'POST'\nwrk.headers['content-type'] = 'application/json'\nwrk.body = [[{body}]]")
        });
        let script = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&script, post.unwrap_or_default() + SUMMARY).unwrap();
        let mut wrk = Command::new("wrk");
        wrk.args(
            format!("--threads 1 --connections {connections} --duration {seconds}s --timeout 20s --script").split(' '),
        )
        .arg(script.path())
        .arg(format!("http://{}{}", server.address, self.path));

        let text = builds::run(&mut wrk);
        let numbers = text.lines().last().unwrap().split(' ');
        let numbers = Vec::from_iter(numbers.map(|number| number.parse::<f64>().unwrap()));
        let [answers, bad_answers, errors, micros, p99] = numbers.try_into().unwrap();
        Totals {
            answers,
            bad_answers,
            errors,
            seconds: micros / 1e6,
            p99_ms: p99 / 1e3,
        }
    }

    /// Any request that fails ends the case.
    pub fn load(&self, server: &Server, seconds: u32) -> Sample {
        let before = server.total(Process::cpu_seconds);
        let totals = self.send_for(server, CONNECTIONS, seconds);
        let cpu = server.total(Process::cpu_seconds) - before;
        let failures = totals.bad_answers + totals.errors;
        assert!(
            failures == 0.0 && totals.answers > 0.0,
            "{} has {} answers and {failures} failures at {}:\n{}",
            server.name,
            totals.answers,
            self.name,
            server.log()
        );
        Sample {
            rate: totals.answers / totals.seconds,
            p99_ms: totals.p99_ms,
            cpu_us: cpu / totals.answers * 1e6,
            resident_mib: server.total(Process::resident_mib),
        }
    }

    /// A server with a JIT compiler is warmed until three samples in a row are less than 3% faster than the best before them.
    pub fn warm(&self, server: &Server) {
        let Some(seconds) = server.jit_seconds else {
            self.load(server, 1);
            return;
        };
        let mut best = 0.0_f64;
        let mut steady = 0;
        for _ in 0..40 {
            let rate = self.load(server, seconds).rate;
            steady = if rate > best * 1.03 { 0 } else { steady + 1 };
            best = best.max(rate);
            if steady == 3 {
                return;
            }
        }
        panic!("{} does not become steady at {}", server.name, self.name);
    }

    /// Checks that the servers give the same answer and warms them. Returns each round's samples, in the servers' order.
    pub fn rounds(&self, servers: &[Server], count: usize) -> Vec<Vec<Sample>> {
        let expected = self.answer(&servers[0]);
        assert!(expected.0 < 300 && !expected.2.is_empty(), "{expected:?}");
        for server in servers {
            assert_eq!(
                self.answer(server),
                expected,
                "{} differs at {}",
                server.name,
                self.name
            );
            self.warm(server);
        }
        let round = |number: usize| {
            // The server that goes first rotates.
            let order = (0..servers.len()).map(|at| (at + number) % servers.len());
            let mut samples = Vec::from_iter(order.map(|at| self.load(&servers[at], 1)));
            samples.rotate_right(number % servers.len());
            samples
        };
        (0..count).map(round).collect()
    }
}
