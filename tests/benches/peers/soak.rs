//! Ten minutes of every kind of request in turn. Memory and descriptors must stay flat.

use std::time::{Duration, Instant};

use super::load::Work;
use super::report::{Report, Target, median};
use super::requests::{JSON, PAGE, SQLITE_ROW, TEXT, TRANSACTION};
use super::servers::{Database, Server};

const LENGTH: Duration = Duration::from_secs(600);
const ROUTED: [Work; 6] = [
    TEXT,
    JSON,
    SQLITE_ROW,
    PAGE,
    TRANSACTION,
    Work::get("entries", "/entries/1000"),
];
const STOCK: [Work; 1] = [Work::get("stock", "/")];

/// Each on a connection of its own.
fn fail(server: &Server) {
    for (path, status) in [("/items/0", 404), ("/items/one", 400), ("/nowhere", 404)].repeat(100) {
        assert_eq!(Work::get("a failure", path).answer(server).0, status);
    }
}

pub fn run(report: &mut Report) {
    let (sqlite, postgres) = (Database::sqlite(), Database::postgres());
    let servers: [(_, _, &[Work]); 3] = [
        ("SQLite", Server::wasmboot(&sqlite), &ROUTED),
        ("PostgreSQL", Server::wasmboot(&postgres), &ROUTED),
        ("fresh instances", Server::wasmboot_stock(false), &STOCK),
    ];
    let (began, mut requests, mut readings) = (Instant::now(), 0.0, Vec::new());
    while began.elapsed() < LENGTH {
        for (_, server, works) in &servers {
            requests += works.iter().map(|work| work.load(server, 1).rate).sum::<f64>();
        }
        servers[..2].iter().for_each(|(_, server, _)| fail(server));
        // For the last connections to close.
        std::thread::sleep(Duration::from_millis(500));
        readings.push(
            servers
                .each_ref()
                .map(|(_, server, _)| [server.resident_mib(), server.descriptors()]),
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
        for (kind, unit) in ["MiB", "descriptors"].into_iter().enumerate() {
            let from = |start: usize| {
                median(
                    readings[start..start + quarter]
                        .iter()
                        .map(|reading| reading[server][kind]),
                )
            };
            let pair = (from(readings.len() - quarter), from(quarter));
            report.compare(
                &format!("the soak's last quarter, {name}"),
                "its second",
                unit,
                &[pair],
                Target::AtMost(1.05),
            );
        }
    }
}
