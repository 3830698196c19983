//! What statements and transactions cost on PostgreSQL, in round trips and in subtransactions.

use libtest_mimic::Trial;

use super::relay::Relay;
use super::{also_behind_pgbouncer, app_with, on_postgres};
use crate::support::{Postgres, assert_contains, block_on, clerk, eventually_async};

pub fn all() -> Vec<Trial> {
    let others = [
        on_postgres("round_trips_are_counted", count),
        on_postgres(
            "round_trips_include_no_wait_for_an_endless_result",
            refuse_an_endless_result,
        ),
        on_postgres(
            "a_long_transaction_ends_if_its_rows_are_taken_after_an_error",
            lose_a_row,
        ),
    ];
    let long = also_behind_pgbouncer("a_long_transaction_has_few_subtransactions", write_a_lot);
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

fn insert_keys(keys: impl Iterator<Item = u32>) -> String {
    Vec::from_iter(keys.map(|n| format!("sql insert into keys values (?) <- {n}"))).join(" | ")
}

fn write_a_lot(postgres: Postgres) {
    let app = app_with(&postgres, SCHEMA, "");
    let duplicate = "kind insert into keys values (?) <- 1";
    let read = "rows select count(*) as n from keys";
    let note = "sql insert into notes (body) values ('a')";
    let script = format!(
        "begin [{} | {read} | {duplicate} | {} | {note} | rows select max(id) as n from notes | {duplicate} | {} | {duplicate}] \
         | rows select max(id) as n from notes",
        insert_keys(1..=100),
        insert_keys(101..=200),
        insert_keys(201..=300),
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        // An id that the bean has seen stays, although later errors roll back what could be written again.
        assert_eq!(
            clerk(&application, "clerk", &script).await.unwrap(),
            "(n=100); Unique; (n=1); Unique; Unique; (n=1)"
        );
        application.close().await;
    });
    // Each subtransaction has its own ID.
    let written = postgres.psql("select count(*), count(distinct xmin::text) < 64 from keys");
    assert_eq!(written, "300|t");
}

fn lose_a_row(postgres: Postgres) {
    let app = app_with(&postgres, SCHEMA, "");
    let wait = "begin requires-new [until [rows select 1 / count(*) from signals]]";
    let script = format!(
        "try [begin [{} | kind insert into keys values (?) <- 1 | {wait} | sql insert into keys values (0)]]",
        insert_keys(1..=50)
    );
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let rival = async {
            let rolled_back =
                "rows select count(*) as n from pg_stat_activity where query like 'rollback to%statement'";
            eventually_async("the error has been undone", async || {
                clerk(&application, "clerk", rolled_back).await.unwrap() != "(n=0)"
            })
            .await;
            let take = "sql insert into keys values (50) | sql insert into signals values (1)";
            clerk(&application, "clerk", take).await.unwrap();
        };
        let (outcome, ()) = tokio::join!(clerk(&application, "clerk", &script), rival);
        assert_contains(&outcome.unwrap(), "another has changed rows");
        application.close().await;
    });
    assert_eq!(postgres.psql("select string_agg(n::text, ' ') from keys"), "50");
}
