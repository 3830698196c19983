//! Runs one statement: binds its values, and collects its rows.

use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;

use super::plan::Plan;
use super::uuid_spellings::Spellings;
use super::{Author, CallbackState, heap};
use crate::connection::Request;
use crate::table::{Cell, Table};
use crate::value::{SqlError, Value};

/// Runs a statement so that nothing that it has written stays if it fails.
pub(super) fn run_atomically(
    connection: &rusqlite::Connection,
    plan: &Plan,
    request: &Request,
    max_length: usize,
    state: &CallbackState,
) -> Result<Table, SqlError> {
    if !plan.may_be_partial {
        return run(connection, plan, request, max_length, state);
    }
    atomically(connection, state, || run(connection, plan, request, max_length, state))
}

/// Runs `work` in a transaction, or in a savepoint if one is open, and undoes it if it fails.
pub(super) fn atomically<T>(
    connection: &rusqlite::Connection,
    state: &CallbackState,
    work: impl FnOnce() -> Result<T, SqlError>,
) -> Result<T, SqlError> {
    let control = |text| state.with_author(Author::Host, || connection.execute_batch(text));
    let (begin, keep, undo) = if connection.is_autocommit() {
        ("begin immediate", "commit", "rollback")
    } else {
        ("savepoint whole", "release whole", "rollback to whole; release whole")
    };
    control(begin)?;
    let outcome = work().and_then(|value| Ok(control(keep).map(|()| value)?));
    outcome.inspect_err(|_| _ = control(undo))
}

pub(super) fn run(
    connection: &rusqlite::Connection,
    plan: &Plan,
    request: &Request,
    max_length: usize,
    state: &CallbackState,
) -> Result<Table, SqlError> {
    plan.validate(&request.values)?;
    let mut probe = plan.probe().map(|text| connection.prepare_cached(text)).transpose()?;
    let mut probed = probe.as_mut().map(|probe| probe.raw_query());
    let spellings = match probed.as_mut().map(|rows| rows.next()).transpose()?.flatten() {
        Some(row) => Spellings::from_rank(row.get(0)?),
        None => Spellings::Canonical,
    };
    // While the probe is unfinished, a read sees the same rows as it has. A write could not commit then.
    let _snapshot = probed.filter(|_| !request.may_write);
    let mut statement = connection.prepare_cached(plan.text_for(&request.values, spellings))?;
    let max_length = request
        .max_bytes
        .filter(|_| statement.readonly())
        .map_or(max_length, |max| max.min(max_length));
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, max_length.try_into().unwrap_or(i32::MAX))?;
    for (at, value) in request.values.iter().enumerate() {
        let value = match value {
            // SQLite spells no limit and no offset as -1.
            Value::Null if plan.row_counts.contains(&at) => ValueRef::Integer(-1),
            Value::Null => ValueRef::Null,
            Value::Boolean(flag) => ValueRef::Integer((*flag).into()),
            Value::Integer(number) => ValueRef::Integer(*number),
            Value::Real(number) => ValueRef::Real(*number),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::Blob(bytes) => ValueRef::Blob(bytes),
        };
        statement.raw_bind_parameter(at + 1, value)?;
    }

    let mut table = Table::new(request.max_bytes, &state.policy);
    let mut layout = None;
    let changes = connection.total_changes();
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        table.count += 1;
        if request.max_bytes.is_some() && !plan.hides_rows {
            heap::without_refusals(|| {
                let layout = layout.get_or_insert_with(|| plan.layout.get(row.as_ref(), plan));
                keep(row, &layout.is_boolean, &mut table)
            })?;
        }
    }
    drop(rows);
    if !plan.hides_rows {
        let layout = layout.unwrap_or_else(|| heap::without_refusals(|| plan.layout.get(&statement, plan)));
        table.set_heading(layout.heading.clone());
    }
    // A write that returns rows has one for each change.
    if table.count == 0 && !plan.hides_rows && connection.total_changes() != changes {
        table.count = connection.changes();
    }

    Ok(table)
}

/// Each value is counted before the next is read, since one row may repeat a large value a thousand times.
fn keep(row: &rusqlite::Row<'_>, is_boolean: &[bool], table: &mut Table) -> Result<(), SqlError> {
    table.begin_row()?;
    for (at, is_boolean) in is_boolean.iter().enumerate() {
        table.push(match row.get_ref(at)? {
            ValueRef::Null => Cell::Null,
            ValueRef::Integer(flag @ (0 | 1)) if *is_boolean => Cell::Boolean(flag == 1),
            ValueRef::Integer(number) => Cell::Integer(number),
            ValueRef::Real(number) => Cell::Real(number),
            ValueRef::Text(bytes) => std::str::from_utf8(bytes).map_or(Cell::Blob(bytes), Cell::Text),
            ValueRef::Blob(bytes) => Cell::Blob(bytes),
        })?;
    }
    Ok(())
}
