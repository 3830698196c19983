//! Stored triggers need the same rewriting as statements. SQLite runs a trigger from its stored text, so that text is
//! replaced.
//!
//! Other programs can read the file either way. They cannot run a trigger that calls `now()` or compares times,
//! because they lack the function and the collation. Comparisons of UUIDs are rewritten in plain SQL.

use rusqlite::Connection;

use super::execution::atomically;
use super::rewriting::Edits;
use super::uuid_spellings::{NOT_HEXADECIMAL, Spellings};
use super::{CallbackState, columns, heap, quote_name, times, uuids};
use crate::connection::Dialect;
use crate::statement::tokens::{Token, tokens};
use crate::value::SqlError;

struct Trigger {
    name: String,
    table: String,
    sql: String,
    is_rewritten: bool,
}

/// Returns the text to store in place of a `create trigger` statement, if it needs another.
pub(super) fn rewrite(connection: &Connection, sql: &str, tokens: &[Token<'_>]) -> rusqlite::Result<Option<String>> {
    let creates_a_trigger = tokens.first().is_some_and(|first| first.is(&["create"]))
        && tokens.iter().take(3).any(|token| token.is(&["trigger"]));
    let marks = [times::COLLATE, uuids::COLLATE, NOT_HEXADECIMAL, "wasmboot_cast"];
    if !creates_a_trigger || marks.iter().any(|mark| sql.contains(mark)) {
        return Ok(None);
    }
    let columns = columns::of_tables_in(connection, tokens)?;
    let calls_now = tokens.windows(2).any(|pair| pair[0].is(&["now"]) && pair[1].is(&["("]));
    let mut edits = Edits::new(sql, tokens, &columns, Spellings::AnyInPlainSql);
    if !calls_now && !edits.compares_times && !edits.has_casts && !edits.collates_uuids {
        edits = Edits::in_plain_sql(sql, tokens, &columns);
    }
    Ok((!edits.is_empty()).then(|| edits.apply(sql, false)))
}

/// Rewrites the triggers that an earlier release, a bean or another program has stored.
pub(super) fn rewrite_stored(connection: &Connection, state: &CallbackState) -> Result<(), SqlError> {
    if outdated(connection)?.is_empty() {
        return Ok(());
    }
    atomically(connection, state, || {
        // Another process may have changed them before this one got the write lock.
        for Trigger { name, sql, .. } in outdated(connection)? {
            connection.execute_batch(&format!("drop trigger main.{}", quote_name(&name)))?;
            connection.execute(&sql, [])?;
        }
        Ok(())
    })
}

/// Returns all triggers of each table that has one to rewrite, oldest first, because their age decides their order.
fn outdated(connection: &Connection) -> rusqlite::Result<Vec<Trigger>> {
    let mut search = connection
        .prepare_cached("select name, lower(tbl_name), sql from sqlite_schema where type = 'trigger' order by rowid")?;
    let read = |row: &rusqlite::Row<'_>| {
        Ok(Trigger {
            name: row.get(0)?,
            table: row.get(1)?,
            sql: row.get(2)?,
            is_rewritten: false,
        })
    };
    let rows = search.query_map([], |row| heap::without_refusals(|| read(row)))?;
    let mut triggers = rows.collect::<rusqlite::Result<Vec<_>>>()?;
    for trigger in &mut triggers {
        if let Some(sql) = rewrite(connection, &trigger.sql, &tokens(&trigger.sql, Dialect::Sqlite))? {
            trigger.sql = sql;
            trigger.is_rewritten = true;
        }
    }
    let rewritten = triggers.iter().filter(|trigger| trigger.is_rewritten);
    let tables: std::collections::HashSet<_> = rewritten.map(|trigger| trigger.table.clone()).collect();
    triggers.retain(|trigger| tables.contains(&trigger.table));
    Ok(triggers)
}
