//! Rewritten statements still use their indexes.

use std::sync::Arc;

use rusqlite::Connection;

use super::*;
use crate::connection::Dialect;
use crate::sqlite::{columns, heap, times, uuid_spellings, uuids};
use crate::statement::tokens::tokens;

#[test]
fn an_index_still_serves_a_comparison_of_times() {
    heap::install();
    let sqlite = Connection::open_in_memory().unwrap();
    times::install(&sqlite, Arc::default()).unwrap();
    let schema = "create table t (ends timestamp, note text); create index by_end on t (ends)";
    sqlite.execute_batch(schema).unwrap();
    for condition in [
        "ends > now()",
        "now() >= t.ends and note is null",
        "ends < datetime('now', '-1 day')",
        "ends between ?1 and current_timestamp",
        "(ends = ?1)",
    ] {
        let text = format!("explain query plan select * from t where {condition}");
        let tokens = tokens(&text, Dialect::Sqlite);
        let rewritten = Edits::new(
            &text,
            &tokens,
            &columns::of_tables_in(&sqlite, &tokens).unwrap(),
            Spellings::Canonical,
        )
        .apply(&text, true);
        assert!(rewritten.contains(COLLATE), "{rewritten}");
        let mut statement = sqlite.prepare(&rewritten).unwrap();
        let plan: String = statement.raw_query().next().unwrap().unwrap().get(3).unwrap();
        assert!(plan.starts_with("SEARCH t USING INDEX by_end"), "{rewritten}: {plan}");
    }
}

fn database_with_uuids() -> Connection {
    heap::install();
    let sqlite = Connection::open_in_memory().unwrap();
    times::install(&sqlite, Arc::default()).unwrap();
    uuids::install(&sqlite).unwrap();
    let schema =
        "create table t (id uuid primary key, at timestamp unique); create table u (t_id uuid, made timestamp)";
    sqlite.execute_batch(schema).unwrap();
    uuid_spellings::update_indexes(&sqlite).unwrap();
    sqlite
}

/// Returns SQLite's plan for a rewritten query.
fn explain(sqlite: &Connection, query: &str, spellings: Spellings) -> String {
    let text = format!("explain query plan {query}");
    let tokens = tokens(&text, Dialect::Sqlite);
    let columns = columns::of_tables_in(sqlite, &tokens).unwrap();
    let rewritten = Edits::new(&text, &tokens, &columns, spellings).apply(&text, true);
    let mut statement = sqlite.prepare(&rewritten).unwrap();
    let steps = statement.raw_query().mapped(|row| row.get::<_, String>(3));
    Vec::from_iter(steps.map(Result::unwrap)).join("; ")
}

#[test]
fn an_index_still_serves_a_look_up_of_a_uuid_and_a_join() {
    let sqlite = database_with_uuids();
    for query in [
        "t where id = ?1",
        "t where ?1 = t.id",
        "t where id in (?1, ?2)",
        "t where id in (select +value from json_each(?1))",
        "t where id = (select t_id from u where rowid = 1)",
        "u join t on u.t_id = t.id where u.rowid = 1",
        "u join t on u.made = t.at where u.rowid = 1",
    ] {
        for spellings in [
            Spellings::Canonical,
            Spellings::Usual,
            Spellings::Any,
            Spellings::AnyInPlainSql,
        ] {
            let plan = explain(&sqlite, &format!("select * from {query}"), spellings);
            assert!(
                plan.contains("SEARCH t USING INDEX sqlite_autoindex"),
                "{query}: {plan}"
            );
            assert!(
                !plan.contains("SCAN t") && !plan.contains("SCAN main."),
                "{query}: {plan}"
            );
        }
    }
}

#[test]
fn an_index_has_the_order_of_canonical_uuids() {
    let sqlite = database_with_uuids();
    for query in [
        "where id > ?1 order by id",
        "where id between ?1 and ?2 order by 1 desc",
    ] {
        let plan = explain(
            &sqlite,
            &format!("select * from t {query} limit 10"),
            Spellings::Canonical,
        );
        assert!(
            plan.starts_with("SEARCH t USING INDEX") && !plan.contains("TEMP"),
            "{query}: {plan}"
        );
    }
}

#[test]
fn the_probe_reads_only_the_index_of_other_spellings() {
    let sqlite = database_with_uuids();
    let mut columns = columns::of_table(&sqlite, "t").unwrap();
    columns.truncate(1);
    let probe = uuid_spellings::probe(&columns);
    let plan = explain(&sqlite, &probe, Spellings::Canonical);
    assert!(
        plan.contains("INDEX wasmboot_uuids:t.id") && !plan.contains("TEMP"),
        "{plan}"
    );
    for (id, rank) in [
        ("nope", 2),
        ("0a1b2c3d-0000-4000-8000-00000000abcd", 2),
        ("0A1B2C3D-0000-4000-8000-00000000ABCD", 1),
        ("0a1b2c3d-0000-4000-8000-00000000ABCD", 0),
    ] {
        sqlite.execute("insert into t (id) values (?)", [id]).unwrap();
        assert_eq!(sqlite.query_row(&probe, [], |row| row.get(0)), Ok(rank), "{id}");
    }
}
