//! Ten minutes of every kind of request in turn. Memory and descriptors must stay flat.

use std::time::{Duration, Instant};

use super::load::Workload;
use super::report::{Report, Table, Target, median};
use super::requests::{JSON, PAGE, SQLITE_ROW, TEXT, TRANSACTION};
use super::servers::{Database, Server};

const LENGTH: Duration = Duration::from_secs(600);
const ROUTED: [Workload; 6] = [
    TEXT,
    JSON,
    SQLITE_ROW,
    PAGE,
    TRANSACTION,
    Workload::get("entries", "/entries/1000"),
];
const STOCK: [Workload; 1] = [Workload::get("stock", "/")];

/// Sends failing requests, each on a new connection.
fn fail(server: &Server) {
    for (path, status) in [("/items/0", 404), ("/items/one", 400), ("/nowhere", 404)].repeat(100) {
        assert_eq!(Workload::get("a failure", path).answer(server).0, status);
    }
}

pub fn run(report: &mut Report) {
    let sqlite = Database::sqlite();
    let postgres = Database::postgres();
    let servers: [(_, _, &[Workload]); 3] = [
        ("on SQLite", Server::wasmboot(&sqlite), &ROUTED),
        ("on PostgreSQL", Server::wasmboot(&postgres), &ROUTED),
        (
            "a stock handler with fresh instances",
            Server::wasmboot_stock(false),
            &STOCK,
        ),
    ];
    let began = Instant::now();
    let mut requests = 0.0;
    let mut readings = Vec::new();
    while began.elapsed() < LENGTH {
        for (_, server, works) in &servers {
            requests += works.iter().map(|work| work.load(server, 1).rate).sum::<f64>();
        }
        for (_, server, _) in servers[..2].iter() {
            fail(server);
        }
        // The pause lets the last connections close before descriptors are counted.
        std::thread::sleep(Duration::from_millis(500));
        readings.push(
            servers
                .each_ref()
                .map(|(_, server, _)| [server.process().resident_mib(), server.process().descriptors()]),
        );
    }
    eprintln!(
        "About {:.0} million requests, and {} readings",
        requests / 1e6,
        readings.len()
    );

    // The first quarter fills the pools.
    let quarter = readings.len() / 4;
    for (server, (name, ..)) in servers.iter().enumerate() {
        for (kind, (what, unit)) in [("resident memory", "MiB"), ("descriptors", "open")]
            .into_iter()
            .enumerate()
        {
            let from = |start: usize| {
                median(
                    readings[start..start + quarter]
                        .iter()
                        .map(|reading| reading[server][kind]),
                )
            };
            let pair = (from(readings.len() - quarter), from(quarter));
            report.add_ratio(Table::Soak, [name, what], unit, &[pair], Target::AtMost(1.05));
        }
    }
}
