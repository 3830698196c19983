//! Money moves between accounts while beans trap and the process is killed. None is lost or made.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::support::{App, Database, eventually, get, on_both, request};

const CLIENTS: u64 = 64;
const KILLS: usize = 50;
const ACCOUNTS: u32 = 20;

const MANIFEST: &str = r#"
[logging.level]
teller = "off"

[beans.teller]
source = "teller.wasm"
allow.datasources = ["default"]

[beans.accounts]
factory = "sql"
provides = "test:bank/accounts"
functions.balance.query = "select balance from accounts where id = :id"
functions.set-balance.query = "update accounts set balance = :balance where id = :id"
"#;

pub fn all() -> Vec<Trial> {
    let crashes = on_both(
        "transfers::the_total_and_every_acknowledged_transfer_survive_traps_and_kills",
        survive_crashes,
    );
    crate::trials![transactions_that_read_and_then_write_queue_on_sqlite];
    crashes.into_iter().chain(trials()).collect()
}

fn bank(database: &Database) -> App {
    let app = database.app(MANIFEST);
    let rows = Vec::from_iter((0..ACCOUNTS).map(|id| format!("({id}, 1000)"))).join(", ");
    app.write(
        "migrations/V1__bank.sql",
        format!(
            "create table accounts (id integer primary key, balance bigint not null); insert into accounts values {rows};
             create table transfers (id bigint primary key, source integer, target integer, cents integer);"
        ),
    );
    app
}

/// Returns the status, or `None` if the connection broke.
fn transfer(address: SocketAddr, id: u64, random: &mut fastrand::Rng) -> Option<u16> {
    let path = format!(
        "/transfers/{id}/{}/{}/{}",
        random.u32(..ACCOUNTS),
        random.u32(..ACCOUNTS),
        random.u32(1..300)
    );
    request(address, "POST", &path, "").ok().map(|(status, _)| status)
}

/// Checks the books, and returns the ids of the transfers in them.
fn audit(address: SocketAddr) -> HashSet<u64> {
    let books: Value = get(address, "/books").1.parse().unwrap();
    assert_eq!(
        (&books["total"], &books["unexplained"]),
        (&(ACCOUNTS * 1000).into(), &0.into()),
        "{books}"
    );
    serde_json::from_value(books["transfers"].clone()).unwrap()
}

fn survive_crashes(database: &Database) {
    let app = bank(database);
    let ids = AtomicU64::new(0);
    let outcomes = Mutex::new(Vec::new());
    let mut pauses = fastrand::Rng::with_seed(9);
    let acknowledged = || {
        outcomes
            .lock()
            .unwrap()
            .iter()
            .filter(|(_, status)| *status == Some(204))
            .count()
    };
    for round in 0..KILLS as u64 {
        let server = app.serve_with(&["--teller.traps=10"]);
        let is_killed = AtomicBool::new(false);
        let address = server.address;
        let before = acknowledged();
        audit(address);
        std::thread::scope(|scope| {
            for client in 0..CLIENTS {
                let ids = &ids;
                let outcomes = &outcomes;
                let is_killed = &is_killed;
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(round * CLIENTS + client);
                    while !is_killed.load(Ordering::Relaxed) {
                        let id = ids.fetch_add(1, Ordering::Relaxed);
                        let status = transfer(address, id, &mut random);
                        outcomes.lock().unwrap().push((id, status));
                        // The port may soon be another test's.
                        if status.is_none() {
                            break;
                        }
                    }
                });
            }
            eventually("more transfers are acknowledged", || acknowledged() >= before + 10);
            // A random delay makes the kill interrupt different steps of the transfers.
            std::thread::sleep(Duration::from_millis(pauses.u64(..100)));
            is_killed.store(true, Ordering::Relaxed);
            drop(server);
        });
    }

    let stored = audit(app.serve().address);
    let outcomes = outcomes.into_inner().unwrap();
    for (id, status) in &outcomes {
        assert!(
            status.is_none_or(|status| stored.contains(id) == (status == 204)),
            "transfer {id} was answered with {status:?}"
        );
    }
    let count = |wanted| outcomes.iter().filter(|(_, status)| *status == wanted).count();
    let counts = [Some(204), Some(500), None].map(count);
    assert!(
        counts[0] >= 10 * KILLS && counts[1] > 0 && counts[2] >= KILLS,
        "acknowledged, failed and cut off: {counts:?}"
    );
}

/// Two processes share the file, so the queue is both wasmboot's and SQLite's own.
fn transactions_that_read_and_then_write_queue_on_sqlite() {
    let app = bank(&Database::Sqlite);
    let servers = [(); 2].map(|()| app.serve_with(&["--beans.teller.functions.transfer.retry=false"]));
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let clients = (0..CLIENTS).map(|client| {
            let address = servers[client as usize % 2].address;
            let mut random = fastrand::Rng::with_seed(client);
            scope.spawn(move || Vec::from_iter((0..5).map(|at| transfer(address, client * 5 + at, &mut random))))
        });
        Vec::from_iter(clients)
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    assert!(
        statuses.iter().all(|status| [Some(204), Some(409)].contains(status)),
        "{statuses:?}"
    );
    assert_eq!(
        audit(servers[0].address).len(),
        statuses.iter().filter(|status| **status == Some(204)).count()
    );
}
