//! More clients than the server has memory, instances or processors for.

use std::net::TcpStream;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use super::{client, serve};
use crate::load::Workload;
use crate::report::Target::{self, AtLeast, AtMost};
use crate::report::{Report, Table, median};
use crate::requests::SQLITE_ROW;
use crate::servers::{Database, Server};

const CLIENTS: usize = 1000;
const MEMORY_LIMIT_MIB: f64 = 512.0;
/// The limit is on the instances. This leaves room for the rest of the process, and for its connections.
const MAX_RESIDENT_MIB: f64 = MEMORY_LIMIT_MIB * 1.25;
/// Kubernetes gives a probe this long by default.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

fn crowd(server: &Server, path: &str) -> Vec<TcpStream> {
    let ask = |_| client::ask(server.address, path, Duration::from_secs(10)).unwrap();
    (0..CLIENTS).map(ask).collect()
}

/// Without a limit, each load would take about 4 GB.
pub fn memory(report: &mut Report) {
    let database = Database::sqlite();
    let limit = format!("--app.limits.memory={MEMORY_LIMIT_MIB}MiB");
    for (case, scope, connections, path) in [
        ("64 pooled calls of 60 MiB", "pooled", 64, "/hold/60/500"),
        ("1,000 fresh instances of 4 MiB", "request", CLIENTS, "/hold/4/500"),
    ] {
        let server = serve(&database, &[&limit, &format!("--beans.burden.scope={scope}")]);
        let totals = Workload::get(case, path).send_for(&server, connections, 8);
        let peak = server.process().peak_resident_mib();
        report.add_figure([case, "peak resident memory"], peak, "MiB", AtMost(MAX_RESIDENT_MIB));
        let rate = totals.good_answers() / totals.seconds;
        report.add_figure([case, "good answers"], rate, "a second", AtLeast(1.0));
    }
}

/// Returns the median and the longest time of requests that are spread over more than the second between two events.
fn latencies(server: &Server) -> [f64; 2] {
    let mut times = Vec::new();
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(2) {
        times.push(client::probe(server.address, "/text", PROBE_TIMEOUT).unwrap_or(f64::INFINITY));
        sleep(Duration::from_millis(10));
    }
    [median(times.clone()), times.into_iter().fold(0.0, f64::max)]
}

pub fn streams(report: &mut Report) {
    const CASE: &str = "1,000 event streams";
    let database = Database::sqlite();
    let server = serve(&database, &["--beans.burden.limits.timeout=0"]);
    let [alone, _] = latencies(&server);
    let subscribers = crowd(&server, "/events");
    let count_served = || {
        let deadline = Instant::now() + Duration::from_secs(10);
        let served = subscribers.iter().filter(|stream| client::gets_event(stream, deadline));
        served.count() as f64
    };
    count_served();
    let [beside, longest] = latencies(&server);
    subscribers.iter().for_each(client::discard_received);
    report.add_figure(
        [CASE, "those that keep getting events"],
        count_served(),
        "",
        AtLeast(CLIENTS as f64),
    );
    let labels = [CASE, "another route of the bean, against that alone"];
    report.add_ratio(Table::Overload, labels, "ms", &[(beside, alone)], Target::None);
    report.add_figure([CASE, "its slowest answer"], longest, "ms", AtMost(100.0));
    report.add_figure(
        [CASE, "resident memory"],
        server.process().resident_mib(),
        "MiB",
        Target::None,
    );
}

/// The pool has a size, so that most calls must wait. Each takes two seconds, and all clients hang up during the first ones.
pub fn hang_ups(report: &mut Report) {
    const POOL: usize = 64;
    const CALL_TIME: Duration = Duration::from_secs(2);
    let database = Database::sqlite();
    let server = serve(&database, &[&format!("--beans.burden.pool.max={POOL}")]);
    let count_begun = || server.log().matches("A slow call has begun").count();
    let clients = crowd(&server, &format!("/slow/{}", CALL_TIME.as_millis()));
    crate::support::eventually("the first calls have begun", || count_begun() >= POOL);
    // This lets the server read the other requests, and queue their calls.
    sleep(CALL_TIME / 4);
    drop(clients);
    let before = count_begun();
    assert!(before < CLIENTS, "no call has had to wait");
    let mut after = before;
    loop {
        sleep(CALL_TIME * 5 / 4);
        if std::mem::replace(&mut after, count_begun()) == after {
            break;
        }
    }
    let labels = ["1,000 clients of slow calls hang up", "calls that begin after that"];
    report.add_figure(labels, (after - before) as f64, "", AtMost(0.0));
}

pub fn connections(report: &mut Report) {
    const CASE: &str = "5,000 connections";
    const SECONDS: u32 = 5;
    let database = Database::sqlite();
    let server = Server::wasmboot(&database);
    SQLITE_ROW.warm(&server);
    // Returns the rate of good answers, and the probes that were made meanwhile.
    let run = |connections| {
        let mut probes = Vec::new();
        let totals = thread::scope(|scope| {
            let load = scope.spawn(|| SQLITE_ROW.send_for(&server, connections, SECONDS));
            while !load.is_finished() {
                probes.push(client::probe(
                    server.address,
                    "/actuator/health/liveness",
                    PROBE_TIMEOUT,
                ));
                sleep(Duration::from_millis(100));
            }
            load.join().unwrap()
        });
        (totals.good_answers() / totals.seconds, probes)
    };
    let mut rounds = Vec::new();
    let mut probes = Vec::new();
    for _ in 0..3 {
        let (fewer, _) = run(1000);
        let (more, probes_beside_more) = run(5000);
        rounds.push((more, fewer));
        probes.extend(probes_beside_more);
    }
    let labels = [CASE, "good answers, against 1,000 connections"];
    report.add_ratio(Table::Overload, labels, "a second", &rounds, AtLeast(0.8));
    let failed = probes.iter().filter(|probe| probe.is_none()).count();
    let what = format!("liveness probes that fail, of {}", probes.len());
    report.add_figure([CASE, &what], failed as f64, "", AtMost(0.0));
    let times = probes.iter().map(|probe| probe.unwrap_or(f64::INFINITY));
    report.add_figure([CASE, "a probe's median time"], median(times), "ms", Target::None);
}
