//! Requests a second, the time to start, and resident memory, beside the peers.

use std::cell::LazyCell;

use super::load::{Sample, Workload};
use super::native::{self, Mode};
use super::report::Target::{self, AtLeast, AtMost};
use super::report::{Report, Served, Table, median};
use super::servers::{Database, SPRING, Server};

const ROUNDS: usize = 7;

pub const ROUTED_CASES: &[&str] = &[
    "hello-text",
    "hello-json",
    "sqlite-row",
    "postgres-row",
    "page",
    "transaction",
];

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
    assert_eq!(servers.len(), targets.len() + 1);
    let rounds = work.rounds(servers, ROUNDS);
    for (at, server) in servers.iter().enumerate() {
        let middle = |of: fn(&Sample) -> f64| median(rounds.iter().map(|round| of(&round[at])));
        let sample = Sample {
            rate: middle(|sample| sample.rate),
            p99_ms: middle(|sample| sample.p99_ms),
            cpu_us: middle(|sample| sample.cpu_us),
            resident_mib: middle(|sample| sample.resident_mib),
        };
        report.add_served(Served {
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

/// wasmboot is the first server, and Spring Boot the last.
fn compare_memory(report: &mut Report, work: Workload, rounds: &[Vec<Sample>]) {
    let sizes = |round: &Vec<Sample>| (round[0].resident_mib, round[round.len() - 1].resident_mib);
    let sizes = Vec::from_iter(rounds.iter().map(sizes));
    report.compare(
        &format!("memory, {}", work.name),
        SPRING,
        "MiB",
        &sizes,
        AtMost(1.0 / 6.0),
    );
}

/// The servers of one database, which its cases share so that the JVM stays warm.
struct Peers {
    servers: Vec<Server>,
    database: Database,
}

impl Peers {
    fn start(database: Database, modes: &[Mode]) -> Self {
        let mut servers = vec![Server::wasmboot(&database)];
        servers.extend(modes.iter().map(|mode| Server::native(*mode, &database)));
        servers.push(Server::spring(&database));
        Self { servers, database }
    }
}

pub fn routed(report: &mut Report) {
    on_sqlite(report);
    on_postgres(report);
}

fn on_sqlite(report: &mut Report) {
    let peers = LazyCell::new(|| Peers::start(Database::sqlite(), &[Mode::Pooled]));
    for (case, work) in [("hello-text", TEXT), ("hello-json", JSON)] {
        report.case(case, |report| {
            compare_servers(report, work, &peers.servers, &[AtLeast(0.85), AtLeast(1.9)]);
        });
    }
    report.case("sqlite-row", |report| {
        let rounds = compare_servers(report, SQLITE_ROW, &peers.servers, &[AtLeast(0.8), AtLeast(1.5)]);
        compare_memory(report, SQLITE_ROW, &rounds);
    });
}

fn on_postgres(report: &mut Report) {
    let peers = LazyCell::new(|| Peers::start(Database::postgres(), &[Mode::Pooled, Mode::Pipelined]));
    report.case("postgres-row", |report| {
        let targets = [AtLeast(0.9), Target::None, AtLeast(1.5)];
        let rounds = compare_servers(report, POSTGRES_ROW, &peers.servers, &targets);
        compare_memory(report, POSTGRES_ROW, &rounds);
    });
    report.case("page", |report| {
        compare_servers(
            report,
            PAGE,
            &peers.servers,
            &[Target::None, Target::None, AtLeast(1.8)],
        );
    });
    report.case("transaction", |report| {
        let count_writes = || native::count_writes(&peers.database.url());
        for server in &peers.servers {
            let before = count_writes();
            TRANSACTION.answer(server);
            assert_eq!(count_writes(), before + 3, "the writes of {}", server.name);
        }
        compare_servers(
            report,
            TRANSACTION,
            &peers.servers,
            &[Target::None, Target::None, AtLeast(1.2)],
        );
    });
}

/// Splits the distance to native Rust into what the sandbox costs in any host, and what wasmboot adds.
pub fn floor(report: &mut Report) {
    let database = Database::sqlite();
    let servers = [
        Server::wasmboot(&database),
        Server::native(Mode::Sandboxed, &database),
        Server::native(Mode::Pooled, &database),
    ];
    for work in [TEXT, SQLITE_ROW] {
        let rounds = work.rounds(&servers, ROUNDS);
        let pairs = |at: usize, of: fn(&Sample) -> f64| {
            Vec::from_iter(rounds.iter().map(|round| (of(&round[at]), of(&round[at + 1]))))
        };
        for at in 0..2 {
            let against = format!("{} against {}", servers[at].name, servers[at + 1].name);
            let rates = pairs(at, |sample| sample.rate);
            report.add_ratio(Table::Floor, [work.name, &against], "a second", &rates, Target::None);
            let times = pairs(at, |sample| sample.cpu_us);
            report.add_ratio(
                Table::Floor,
                [work.name, "the same, by CPU"],
                "µs",
                &times,
                Target::None,
            );
        }
    }
}

pub fn stock(report: &mut Report) {
    report.case("fresh", |report| {
        let servers = [Server::wasmboot_stock(false), Server::wasmtime(false), Server::wash()];
        compare_servers(
            report,
            Workload::get("stock, fresh instances", "/"),
            &servers,
            &[AtLeast(1.0); 2],
        );
    });
    // wash reuses only instances of WASI 0.3 components.
    report.case("reused", |report| {
        let servers = [Server::wasmboot_stock(true), Server::wasmtime(true)];
        compare_servers(
            report,
            Workload::get("stock, reused instances", "/"),
            &servers,
            &[AtLeast(1.05)],
        );
    });
}

pub fn scripts(report: &mut Report) {
    let mut compare = |language, peer: fn() -> Server, names: [&'static str; 2]| {
        report.case(language, |report| {
            let servers = [Server::wasmboot_script(language), peer()];
            for (name, path) in names.into_iter().zip(["/json", "/users/100"]) {
                compare_servers(report, Workload::get(name, path), &servers, &[Target::None]);
            }
        });
    };
    compare(
        "typescript",
        Server::node,
        ["TypeScript, hello", "TypeScript, 100 records"],
    );
    compare("python", Server::fastapi, ["Python, hello", "Python, 100 records"]);
}

pub fn start(report: &mut Report) {
    let database = Database::sqlite();
    let time = |start: fn(&Database) -> Server| start(&database).start_time.as_secs_f64() * 1e3;
    let rounds = Vec::from_iter((0..=5).map(|_| (time(Server::wasmboot), time(Server::spring))));
    // The first round fills the database and the caches.
    report.compare("launch to first answer", SPRING, "ms", &rounds[1..], AtMost(1.0 / 50.0));
}
