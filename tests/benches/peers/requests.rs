//! Requests a second, the time to start, and resident memory, beside the peers.

use super::load::{Sample, Workload};
use super::native;
use super::report::{Report, Served, Target, median};
use super::servers::{Database, NATIVE, SPRING, Server};

const ROUNDS: usize = 5;
const SECONDS: u32 = 2;

pub const TEXT: Workload = Workload::get("hello, text", "/text");
pub const JSON: Workload = Workload::get("hello, JSON", "/json");
pub const SQLITE_ROW: Workload = Workload::get("one row, SQLite", "/items/4711");
pub const POSTGRES_ROW: Workload = Workload::get("one row, PostgreSQL", "/items/4711");
pub const PAGE: Workload = Workload::get("a page of 12 rows", "/sayings");
pub const TRANSACTION: Workload = Workload {
    name: "a transaction of three writes",
    path: "/orders",
    body: Some(r#"{"item":7,"cents":1200}"#),
};

/// The first server is wasmboot, and each of the others has a target. Returns each round's samples, in the servers'
/// order.
fn compare_servers(report: &mut Report, work: Workload, servers: &[Server], targets: &[Target]) -> Vec<Vec<Sample>> {
    let expected = work.answer(&servers[0]);
    assert!(expected.0 < 300 && !expected.2.is_empty(), "{expected:?}");
    for server in servers {
        assert_eq!(
            work.answer(server),
            expected,
            "{} differs at {}",
            server.name,
            work.name
        );
        work.warm(server);
    }
    let round = |number: usize| {
        // The server that goes first rotates.
        let order = (0..servers.len()).map(|at| (at + number) % servers.len());
        let mut samples = Vec::from_iter(order.map(|at| work.load(&servers[at], SECONDS)));
        samples.rotate_right(number % servers.len());
        samples
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    for (at, server) in servers.iter().enumerate() {
        let middle = |of: fn(&Sample) -> f64| median(rounds.iter().map(|round| of(&round[at])));
        let sample = Sample {
            rate: middle(|sample| sample.rate),
            p99_ms: middle(|sample| sample.p99_ms),
            cpu_us: middle(|sample| sample.cpu_us),
            resident_mib: middle(|sample| sample.resident_mib),
        };
        report.served.push(Served {
            work: work.name,
            peer: server.name,
            sample,
        });
        if at > 0 {
            let rates = Vec::from_iter(rounds.iter().map(|round| (round[0].rate, round[at].rate)));
            report.compare(work.name, server.name, "a second", &rates, targets[at - 1]);
        }
    }
    rounds
}

pub fn routed(report: &mut Report) {
    let all = |database: &Database| [Server::wasmboot, Server::native, Server::spring].map(|start| start(database));
    let hello = [Target::AtLeast(0.85), Target::AtLeast(2.0)];
    let row = [Target::AtLeast(0.65), Target::AtLeast(1.5)];
    let mut compare_servers = |work: Workload, servers: &[Server; 3], targets: [Target; 2]| {
        assert_eq!([servers[1].name, servers[2].name], [NATIVE, SPRING]);
        let rounds = compare_servers(report, work, servers, &targets);
        if work.path == SQLITE_ROW.path {
            let sizes = Vec::from_iter(
                rounds
                    .iter()
                    .map(|round| (round[0].resident_mib, round[2].resident_mib)),
            );
            report.compare(
                &format!("memory, {}", work.name),
                SPRING,
                "MiB",
                &sizes,
                Target::AtMost(1.0 / 6.0),
            );
        }
    };

    let database = Database::sqlite();
    let servers = all(&database);
    compare_servers(TEXT, &servers, hello);
    compare_servers(JSON, &servers, hello);
    compare_servers(SQLITE_ROW, &servers, row);
    drop(servers);

    let database = Database::postgres();
    let servers = all(&database);
    compare_servers(POSTGRES_ROW, &servers, row);
    compare_servers(PAGE, &servers, [Target::None, Target::AtLeast(1.5)]);
    for server in &servers {
        let before = native::count_writes(&database.url());
        TRANSACTION.answer(server);
        assert_eq!(
            native::count_writes(&database.url()),
            before + 3,
            "the writes of {}",
            server.name
        );
    }
    compare_servers(TRANSACTION, &servers, [Target::None, Target::AtLeast(1.2)]);
}

/// wash keeps instances only of WASI 0.3 components, so it has no part in the second.
pub fn stock(report: &mut Report) {
    let level = [Target::AtLeast(1.0); 2];
    let servers = [Server::wasmboot_stock(false), Server::wasmtime(false), Server::wash()];
    compare_servers(report, Workload::get("stock, fresh instances", "/"), &servers, &level);
    drop(servers);
    let servers = [Server::wasmboot_stock(true), Server::wasmtime(true)];
    compare_servers(report, Workload::get("stock, reused instances", "/"), &servers, &level);
}

pub fn start(report: &mut Report) {
    let database = Database::sqlite();
    let time = |start: fn(&Database) -> Server| start(&database).start_time.as_secs_f64() * 1e3;
    let rounds = Vec::from_iter((0..=ROUNDS).map(|_| (time(Server::wasmboot), time(Server::spring))));
    // The first round fills the database and the caches.
    report.compare(
        "launch to first answer",
        SPRING,
        "ms",
        &rounds[1..],
        Target::AtMost(1.0 / 50.0),
    );
}
