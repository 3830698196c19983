//! Concurrent reads share connections to PostgreSQL, and each still behaves as if it had its own.

use std::cell::Cell;
use std::io::Write;
use std::net::TcpStream;

use futures_util::future::join_all;
use libtest_mimic::Trial;
use wasmboot::Application;

use super::relay::Relay;
use super::{CLERK, app_with, on_postgres};
use crate::support::{Database, Postgres, assert_contains, block_on, clerk, eventually_async, get, on_both};

pub fn all() -> Vec<Trial> {
    let on_postgres = [
        on_postgres("pipelined_reads_get_their_own_rows_and_errors", read_together),
        on_postgres("pipelined_reads_wait_for_no_blocked_one", block_a_read),
        on_postgres(
            "pipelined_reads_see_a_write_once_the_primary_is_back",
            return_to_the_primary,
        ),
        on_postgres("pipelined_reads_follow_the_schema", change_the_schema),
        on_postgres(
            "pipelined_reads_share_one_connection_with_transactions",
            share_one_connection,
        ),
    ];
    let health = on_both("sql::a_busy_pool_is_healthy", check_health);
    on_postgres.into_iter().chain(health).collect()
}

const SCHEMA: &str = "create table items as select n, 'item ' || n as name from generate_series(1, 40) as n; \
    create table others as select 1 as n; create table signals (n int)";
const CALLERS: usize = 32;

fn find(n: usize) -> String {
    format!("rows select name from items where n = ? <- {n}")
}

async fn run(application: &Application, script: &str) -> String {
    clerk(application, "clerk", script).await.unwrap()
}

/// Performs a script for each of many callers at once.
async fn together(application: &Application, script: impl Fn(usize) -> String) -> Vec<String> {
    let scripts = Vec::from_iter((1..=CALLERS).map(script));
    join_all(scripts.iter().map(|script| run(application, script))).await
}

/// Repeats a read until it has been quick often enough, and most of its runs share their round trips.
async fn until_pipelined(application: &Application, relay: &Relay, script: impl Fn(usize) -> String) {
    const RUNS: usize = 4;
    eventually_async("the reads share round trips", async || {
        run(application, &vec![script(1); 20].join(" | ")).await;
        let before = relay.round_trips();
        together(application, |n| vec![script(n); RUNS].join(" | ")).await;
        relay.round_trips() - before < CALLERS * RUNS / 3
    })
    .await;
}

fn with_application(postgres: &Postgres, settings: &str, test: impl AsyncFnOnce(&Application, &Relay)) {
    let app = app_with(postgres, SCHEMA, settings);
    let relay = Relay::new(postgres);
    block_on(async {
        let builder = app.builder().property("app.datasource.url", relay.url());
        let application = builder.start().await.unwrap();
        test(&application, &relay).await;
        application.close().await;
    });
}

fn read_together(postgres: Postgres) {
    with_application(&postgres, "", async |application, relay| {
        let read = |n: usize, divisor: usize, length: usize| {
            format!(
                "try [rows select name, n / ? as part, repeat('x', ?) as pad from items where n = ? <- {divisor}, {length}, {n}]"
            )
        };
        until_pipelined(application, relay, |n| read(n, 1, 0)).await;
        let divisor = |n: usize| usize::from(!n.is_multiple_of(5));
        for length in [0, 400_000] {
            let length = |n: usize| if n == 7 { length } else { 0 };
            let seen = together(application, |n| read(n, divisor(n), length(n))).await;
            for (n, seen) in (1..).zip(seen) {
                let expected = match divisor(n) {
                    0 => "caught division by zero".to_owned(),
                    _ => format!("(name='item {n}' pad='{}' part={n})", "x".repeat(length(n))),
                };
                assert!(seen == expected, "{n}: {seen:.100}");
            }
        }

        until_pipelined(application, relay, find).await;
        let write_and_read = |n| format!("sql update items set name = 'new' where n = ? <- {n} | {}", find(n));
        assert_eq!(together(application, write_and_read).await, ["(name='new')"; CALLERS]);

        // Only a batch commits. Its reads run again if its connection is lost.
        relay.cut_at("COMMIT");
        assert_eq!(together(application, find).await, ["(name='new')"; CALLERS]);
    });
}

fn block_a_read(postgres: Postgres) {
    const BLOCKED: usize = 3;
    let hasty = "[beans.hasty]\nsource = 'clerk.wasm'\nscope = 'pooled'\nallow.datasources = ['default']\nlimits.timeout = '1s'";
    with_application(&postgres, hasty, async |application, relay| {
        let wait_for_locks = async |condition: &str, count: usize| {
            let locks =
                format!("rows select count(*) as n from pg_locks where relation = 'others'::regclass and {condition}");
            eventually_async(&locks, async || {
                run(application, &locks).await == format!("(n={count})")
            })
            .await;
        };
        for bean in ["hasty", "clerk"] {
            // A statement that has been slow stays out of pipelines, so each round has its own.
            let other = format!("rows select n from others as {bean}");
            until_pipelined(application, relay, find).await;
            until_pipelined(application, relay, |_| other.clone()).await;
            let locking = "begin [sql lock table others | until [rows select 1 / count(*) from signals] | sql delete from signals]";
            let reading = async {
                wait_for_locks("granted", 1).await;
                let script = format!("{} | {other}", vec![find(1); 5].join(" | "));
                let blocked = join_all([(); BLOCKED].map(|()| clerk(application, bean, &script)));
                let others = async {
                    let seen = together(application, |n| vec![find(n); 20].join(" | ")).await;
                    assert_eq!(seen[8], ["(name='item 9')"; 20].join("; "));
                };
                let unlock = || run(application, "sql insert into signals values (1)");
                if bean == "hasty" {
                    for outcome in tokio::join!(blocked, others).0 {
                        assert_contains(&outcome.unwrap_err(), "timed out");
                    }
                    wait_for_locks("not granted", 0).await;
                    unlock().await;
                    return;
                }
                let unlocking = async {
                    others.await;
                    wait_for_locks("not granted", BLOCKED).await;
                    unlock().await;
                };
                for outcome in tokio::join!(blocked, unlocking).0 {
                    assert_contains(&outcome.unwrap(), "(n=1)");
                }
            };
            tokio::join!(run(application, locking), reading);
        }
    });
}

fn change_the_schema(postgres: Postgres) {
    with_application(&postgres, "", async |application, relay| {
        let read = |_| "rows select * from others".to_owned();
        until_pipelined(application, relay, read).await;
        postgres.psql("alter table others add word text default 'a'");
        assert_eq!(together(application, read).await, ["(n=1 word='a')"; CALLERS]);

        until_pipelined(application, relay, read).await;
        postgres.psql(
            "drop table others; \
             create function signal() returns int language sql as 'insert into signals values (1) returning n'; \
             create view others as select signal() as n, text 'a' as word",
        );
        assert_eq!(together(application, read).await, ["(n=1 word='a')"; CALLERS]);
        assert_eq!(postgres.psql("select count(*) from signals"), CALLERS.to_string());
    });
}

fn share_one_connection(postgres: Postgres) {
    with_application(
        &postgres,
        "[app.datasource]\npool.max = 1",
        async |application, relay| {
            until_pipelined(application, relay, find).await;
            // The readers go on until the transaction has had its turn.
            let script = |n| match n {
                CALLERS => format!(
                    "{} | begin [sql insert into signals values (1)]",
                    vec![find(n); 5].join(" | ")
                ),
                _ => format!(
                    "until [{} | rows select 1 / count(*) from signals]",
                    vec![find(n); 20].join(" | ")
                ),
            };
            together(application, script).await;
            assert_eq!(postgres.psql("select count(*) from signals"), "1");
            let connections = "rows select count(*) as n from pg_stat_activity where application_name = 'wasmboot'";
            assert_eq!(run(application, connections).await, "(n=1)");
        },
    );
}

fn return_to_the_primary(mut primary: Postgres) {
    const READERS: usize = 6;
    let app = app_with(&primary, SCHEMA, "");
    let standby = primary.standby();
    standby.psql("select pg_wal_replay_pause()");
    let url = format!(
        "postgres://shop@127.0.0.1:{},127.0.0.1:{}/postgres",
        primary.port, standby.port
    );
    block_on(async {
        let application = app.builder().property("app.datasource.url", url).start().await.unwrap();
        primary.stop();
        run(&application, "kind select 1").await;
        let reads = vec![find(1); 20].join(" | ");
        let rounds = Cell::new(0);
        let is_done = Cell::new(false);
        let readers = [(); READERS].map(async |()| {
            while !is_done.get() {
                run(&application, &reads).await;
                rounds.set(rounds.get() + 1);
            }
        });
        let writer = async {
            eventually_async("the standby is busy", async || rounds.get() > 5 * READERS).await;
            // The readers must go on while the server starts.
            let starting = std::thread::spawn(move || {
                primary.start(&[]);
                primary
            });
            eventually_async("the primary is back", async || starting.is_finished()).await;
            let primary = starting.join().unwrap();
            let script = format!("sql update items set name = 'new' where n = 1 | {reads}");
            let seen = run(&application, &script).await;
            is_done.set(true);
            (seen, primary)
        };
        let (_, (seen, _primary)) = tokio::join!(join_all(readers), writer);
        assert_eq!(seen, ["(name='new')"; 20].join("; "));
        application.close().await;
    });
}

fn check_health(database: &Database) {
    let app = database.app(&format!("{CLERK}\nfunctions.perform.route = 'GET /do'"));
    let mut server = app.serve_with(&["--app.datasource.pool.max=1", "--app.datasource.pool.timeout=100ms"]);
    let script = "begin+read-only+%5Blog+%5Bsay+holding%5D+%7C+sleep+600000%5D";
    let mut holder = TcpStream::connect(server.address).unwrap();
    write!(holder, "GET /do?script={script} HTTP/1.1\r\nhost: localhost\r\n\r\n").unwrap();
    server.wait_for("holding");
    assert_contains(&get(server.address, "/do?script=kind+select+1").1, "Unavailable");
    assert_eq!(get(server.address, "/actuator/health").0, 200);
}
