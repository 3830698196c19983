//! What statements and transactions cost on PostgreSQL, in round trips and in subtransactions.

use libtest_mimic::Trial;

use super::relay::Relay;
use super::{also_behind_pgbouncer, app_with, on_postgres};
use crate::support::{Postgres, assert_contains, behind_pgbouncer, block_on, clerk};

pub fn all() -> Vec<Trial> {
    let others = [
        on_postgres("round_trips_are_counted", count),
        on_postgres(
            "round_trips_include_no_wait_for_an_endless_result",
            refuse_an_endless_result,
        ),
        behind_pgbouncer("sql::an_endless_result_ends_its_transaction", abandon_an_endless_result),
        on_postgres("a_long_transaction_keeps_its_locks_after_an_error", keep_the_locks),
    ];
    let long = also_behind_pgbouncer("a_long_transaction_has_subtransactions_only_for_writes", write_a_lot);
    others.into_iter().chain(long).collect()
}

const SCHEMA: &str = "create table notes (id bigint generated always as identity, body text); \
    create table prices (amount numeric(12, 2)); create table keys (n bigint primary key); create table signals (n int)";

fn count(postgres: Postgres) {
    const RUNS: usize = 10;
    let app = app_with(&postgres, SCHEMA, "");
    let relay = Relay::new(&postgres);
    let read = "rows select body from notes where id = ? <- 1";
    let write = "sql insert into notes (body) values (?) <- a";
    let returning = "rows insert into notes (body) values (?) returning id <- a";
    let checked = "sql insert into prices values (?) <- 1.5";
    // Each script has its round trips with the server itself, and with a pooler.
    let scripts = [
        (read.to_owned(), [1, 1]),
        (write.to_owned(), [1, 2]),
        (returning.to_owned(), [2, 2]),
        (checked.to_owned(), [2, 2]),
        ("begin [say nothing]".to_owned(), [0, 0]),
        (format!("begin [{returning} | {write} | {checked}]"), [4, 4]),
    ];
    for (at, mode) in ["session", "transaction"].into_iter().enumerate() {
        block_on(async {
            let url = format!("{}&pool_mode={mode}", relay.url());
            let application = app.builder().property("app.datasource.url", url).start().await.unwrap();
            for (script, expected) in &scripts {
                clerk(&application, "clerk", script).await.unwrap();
                let before = relay.round_trips();
                let repeated = [script.as_str(); RUNS].join(" | ");
                clerk(&application, "clerk", &repeated).await.unwrap();
                // The division drops the checks of a connection that has been idle.
                assert_eq!((relay.round_trips() - before) / RUNS, expected[at], "{mode}: {script}");
            }
            application.close().await;
        });
    }
}

fn refuse_an_endless_result(postgres: Postgres) {
    let app = app_with(&postgres, SCHEMA, "limits.memory = '8MiB'");
    let endless = "try [rows select generate_series(1, 1000000000000)]";
    let one_large_value = "try [rows select repeat('x', 30000000)]";
    block_on(async {
        let application = app.builder().start().await.unwrap();
        for refused in [endless, one_large_value] {
            let insert = "sql insert into signals values (1)";
            let script = format!("{refused} | begin [{insert} | {refused} | {insert}]");
            let seen = clerk(&application, "clerk", &script).await.unwrap();
            assert_eq!(seen.matches("the bean's `limits.memory`").count(), 2, "{seen}");
        }
        application.close().await;
    });
    assert_eq!(postgres.psql("select count(*) from signals"), "4");
}

fn abandon_an_endless_result(postgres: Postgres) {
    let app = app_with(&postgres, SCHEMA, "limits.memory = '8MiB'");
    let script = "try [begin [sql insert into signals values (1) | rows select generate_series(1, 1000000000000)]] \
        | rows select count(*) as n from signals";
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let seen = clerk(&application, "clerk", script).await.unwrap();
        assert_contains(&seen, "the bean's `limits.memory`");
        assert_contains(&seen, "(n=0)");
        application.close().await;
    });
}

fn insert_keys(keys: impl Iterator<Item = u32>) -> String {
    Vec::from_iter(keys.map(|n| format!("sql insert into keys values (?) <- {n}"))).join(" | ")
}

fn write_a_lot(postgres: Postgres) {
    let app = app_with(&postgres, SCHEMA, "");
    let duplicate = "kind insert into keys values (?) <- 1";
    let reads = ["sql select count(*) from keys"; 100].join(" | ");
    let note = "sql insert into notes (body) values ('a')";
    let script = format!(
        "begin [{} | {note} | {duplicate} | {} | {reads} | {} | {duplicate}] | rows select max(id) as n from notes",
        insert_keys(1..=100),
        insert_keys(101..=101),
        insert_keys(102..=102),
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        // The note has the first id, so no error has made it be written again.
        let seen = clerk(&application, "clerk", &script).await.unwrap();
        assert_eq!(seen, "Unique; Unique; (n=1)");
        application.close().await;
    });
    assert_eq!(postgres.psql("select count(*) from keys"), "102");
    // The margin is for the IDs that the server's own background work may take.
    let ids = "select max(xmin::text::bigint) - min(xmin::text::bigint) < 20 from keys where n > 100";
    assert_eq!(postgres.psql(ids), "t");
}

fn keep_the_locks(postgres: Postgres) {
    let app = app_with(&postgres, &format!("{SCHEMA}; insert into signals values (0)"), "");
    let rival = "begin requires-new [kind select n from signals for update nowait]";
    let duplicate = "kind insert into keys values (?) <- 1";
    let nested = format!("try [begin nested [sql delete from keys where n > 1 | {duplicate} | fail undone]]");
    let script = format!(
        "begin [{} | sql update signals set n = 1 | {duplicate} | {rival} | {nested} | {rival}]",
        insert_keys(1..=100)
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let seen = clerk(&application, "clerk", &script).await.unwrap();
        assert_eq!(seen, "Unique; Contention; caught undone; Contention");
        application.close().await;
    });
    assert_eq!(
        postgres.psql("select count(*), min(signals.n) from keys, signals"),
        "100|1"
    );
}
