//! Work whose cost must not grow with what the server already holds, or with what a statement asks for.

use std::fs;
use std::io::{BufReader, Write};
use std::time::Instant;

use tempfile::TempDir;

use super::{client, serve};
use crate::builds;
use crate::report::Target::AtMost;
use crate::report::{Report, Table};
use crate::servers::{Database, Server};
use crate::support::{connect, get, read_response};

const ROUNDS: usize = 5;

/// Makes sessions as new visitors would, and returns the server's CPU time for each, in microseconds.
fn make_sessions(server: &Server, count: usize) -> f64 {
    const PIPELINED: usize = 100;
    let requests = client::get("/visit").repeat(PIPELINED);
    let mut stream = BufReader::new(connect(server.address).unwrap());
    let before = server.process().cpu_seconds();
    for _ in 0..count / PIPELINED {
        stream.get_mut().write_all(requests.as_bytes()).unwrap();
        for _ in 0..PIPELINED {
            let response = read_response(&mut stream).unwrap();
            assert!(response.header("set-cookie").starts_with("SESSION="), "{response:?}");
        }
    }
    (server.process().cpu_seconds() - before) / count as f64 * 1e6
}

pub fn sessions(report: &mut Report) {
    const CAP: usize = 10_000;
    let database = Database::sqlite();
    let round = |_| {
        let server = serve(&database, &[&format!("--server.session.max={CAP}")]);
        let below = make_sessions(&server, CAP);
        (make_sessions(&server, CAP), below)
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    let labels = ["10,000 sessions", "a new one at that cap, against one below it"];
    report.add_ratio(Table::Overload, labels, "µs of CPU", &rounds, AtMost(1.5));
}

/// A SQLite database whose first migration has made rows that refer to others.
struct Migrated {
    database: Database,
    folder: TempDir,
    version: usize,
}

impl Migrated {
    fn new(rows: usize) -> Self {
        let mut migrated = Self {
            database: Database::sqlite(),
            folder: tempfile::tempdir_in(builds::folder()).unwrap(),
            version: 0,
        };
        migrated.add(&format!(
            "create table owners (id integer primary key);
             create table pets (id integer primary key, owner integer not null references owners);
             with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < {rows})
             insert into owners select n from numbers;
             insert into pets select id, id from owners;"
        ));
        migrated.start();
        migrated
    }

    fn add(&mut self, sql: &str) {
        self.version += 1;
        fs::write(self.folder.path().join(format!("V{}__step.sql", self.version)), sql).unwrap();
    }

    fn start(&self) -> Server {
        let property = format!("--app.datasource.migrations={}", self.folder.path().display());
        serve(&self.database, &[&property])
    }

    /// Returns the milliseconds of a start that applies ten migrations, each of which makes an empty table.
    fn time_ten_migrations(&mut self) -> f64 {
        for _ in 0..10 {
            self.add(&format!("create table unrelated{} (id integer);", self.version + 1));
        }
        let time = self.start().start_time;
        let file = rusqlite::Connection::open(self.database.url().trim_start_matches("sqlite:")).unwrap();
        file.prepare(&format!("select id from unrelated{}", self.version))
            .expect("the last migration has been applied");
        time.as_secs_f64() * 1e3
    }
}

pub fn migrations(report: &mut Report) {
    let [mut large, mut small] = [1_000_000, 1].map(Migrated::new);
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| (large.time_ten_migrations(), small.time_ten_migrations())));
    let labels = [
        "2 million unrelated rows in SQLite",
        "a start with ten migrations, against that with two rows",
    ];
    report.add_ratio(Table::Overload, labels, "ms", &rounds, AtMost(1.5));
}

pub fn endless(report: &mut Report) {
    for (case, database) in [
        ("an endless result from SQLite", Database::sqlite()),
        ("an endless result from PostgreSQL", Database::postgres()),
    ] {
        let server = serve(&database, &[]);
        let before = server.process().peak_resident_mib();
        let began = Instant::now();
        let (status, answer) = get(server.address, "/endless");
        let seconds = began.elapsed().as_secs_f64();
        assert!(status == 200 && answer == "refused as Invalid", "{status} {answer}");
        report.add_figure([case, "the time to refuse it"], seconds, "s", AtMost(5.0));
        let growth = server.process().peak_resident_mib() - before;
        report.add_figure([case, "the memory that this adds"], growth, "MiB", AtMost(128.0));
    }
}
