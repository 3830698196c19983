//! Finds out how the UUIDs in a column are spelled, which decides how much of a statement must be rewritten.
//!
//! Migrations and other programs may store any spelling at any time. So each `uuid` column has a partial index of the
//! values that are not canonical, which is usually empty. It is in plain SQL, and so every program keeps it up to date.
//! No result depends on it: without it, the same questions read the whole table.

use std::collections::HashSet;

use rusqlite::{Connection, Result};

use super::columns::{self, TableColumn};
use super::constraints::read_pairs;
use super::quote_name;
use crate::connection::Dialect;
use crate::statement::tokens::{Token, tokens};

const HYPHENATED: &str = "'????????-????-????-????-????????????'";
/// This also marks a trigger that has been rewritten.
pub(super) const NOT_HEXADECIMAL: &str = "'*[^0-9a-f]*'";

/// The spellings that a statement must expect in its columns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spellings {
    /// Lower case with hyphens, in which text has the order of UUIDs.
    Canonical,
    /// One case throughout, with all hyphens or none.
    Usual,
    Any,
    /// As `Any`, for a trigger that other programs should be able to run.
    AnyInPlainSql,
}

impl Spellings {
    /// Reads the result of `probe`.
    pub fn from_rank(rank: i64) -> Self {
        match rank {
            0 => Self::Any,
            1 => Self::Usual,
            _ => Self::Canonical,
        }
    }
}

/// Returns the condition of a column's index. A query must repeat it word for word to use that index.
fn is_not_canonical(column: &str) -> String {
    format!(
        "typeof({column}) = 'text' and length({column}) >= 32 \
         and not ({column} = lower({column}) collate binary and {column} glob {HYPHENATED})"
    )
}

/// Returns the key of a column's index.
fn is_usual(column: &str) -> String {
    format!(
        "(({column} = lower({column}) collate binary or {column} = upper({column}) collate binary) \
         and (length({column}) = 32 or {column} glob {HYPHENATED}))"
    )
}

/// Returns a condition for the values that a list of the usual spellings would miss.
pub(super) fn is_unusual(column: &str) -> String {
    format!("{} and {} = 0", is_not_canonical(column), is_usual(column))
}

/// Returns SQL for the 32 digits of a UUID, in lower case.
pub(super) fn digits(value: &str) -> String {
    format!("lower(replace(replace(replace({value}, '-', ''), '{{', ''), '}}', ''))")
}

pub(super) fn is_uuid(value: &str) -> String {
    let digits = digits(value);
    format!("typeof({value}) = 'text' and length({digits}) = 32 and {digits} not glob {NOT_HEXADECIMAL}")
}

/// Returns a query for how the values of these columns are spelled.
pub(super) fn probe(columns: &[TableColumn]) -> String {
    let rank = |column: &TableColumn| {
        let table = quote_name(&column.table);
        let name = quote_name(&column.name);
        let condition = is_not_canonical(&name);
        let key = is_usual(&name);
        format!(", coalesce((select {key} from main.{table} where {condition} order by {key} limit 1), 2)")
    };
    format!("select min(2, 2{})", String::from_iter(columns.iter().map(rank)))
}

/// Returns the tables' `uuid` columns that a statement may compare or sort, also through views.
pub(super) fn columns_used_by(connection: &Connection, statement: &[Token<'_>]) -> Result<Vec<TableColumn>> {
    let mut columns = columns::of_tables_in(connection, statement)?;
    let mut used = names_in(statement);
    // A `*` passes a column on, and a number in `order by` or a list of new names may then stand for it.
    let has = |word| statement.iter().any(|token| token.is(&[word]));
    let may_rename = has("*") && (has("by") || has("with"));
    columns.retain(|column| may_rename || used.contains(&column.name.to_ascii_lowercase()));

    let search = "select lower(name), sql from sqlite_schema where type = 'view'";
    let mut views = read_pairs(connection, search, [])?;
    while let Some(at) = views.iter().position(|(name, _)| used.contains(name)) {
        let (_, sql) = views.swap_remove(at);
        let tokens = tokens(&sql, Dialect::Sqlite);
        used.extend(names_in(&tokens));
        columns.extend(columns::of_tables_in(connection, &tokens)?);
    }
    let mut seen = HashSet::new();
    columns.retain(|column| column.is_stored_uuid() && seen.insert((column.table.clone(), column.name.clone())));
    Ok(columns)
}

pub(super) fn names_in(tokens: &[Token<'_>]) -> HashSet<String> {
    let names = tokens.iter().filter_map(Token::name);
    names.map(str::to_ascii_lowercase).collect()
}

/// Creates the indexes that are missing, and drops those whose column has been renamed.
pub(super) fn update_indexes(connection: &Connection) -> Result<()> {
    let tables = "select lower(name), '' from sqlite_schema \
        where type = 'table' and sql like '%uuid%' and sql not like 'create virtual %'";
    let mut missing = Vec::new();
    for (table, _) in read_pairs(connection, tables, [])? {
        let columns = columns::of_table(connection, &table)?;
        missing.extend(columns.iter().filter(|column| column.is_stored_uuid()).map(definition));
    }
    let existing = "select name, sql from sqlite_schema where type = 'index' and name glob 'wasmboot_uuids:*'";
    for (name, sql) in read_pairs(connection, existing, [])? {
        match missing.iter().position(|wanted| *wanted == sql) {
            Some(at) => _ = missing.swap_remove(at),
            None => drop_index(connection, &name)?,
        }
    }
    missing.iter().try_for_each(|sql| connection.execute_batch(sql))
}

/// SQLite stores the first two words in upper case, and the rest as it is.
fn definition(column: &TableColumn) -> String {
    let index = quote_name(&format!("wasmboot_uuids:{}.{}", column.table, column.name));
    let table = quote_name(&column.table);
    let name = quote_name(&column.name);
    format!(
        "CREATE INDEX {index} on {table} ({}) where {}",
        is_usual(&name),
        is_not_canonical(&name)
    )
}

/// Call this before a statement that may change the schema: SQLite does not drop a column that an index names.
pub(super) fn make_way_for(connection: &Connection, statement: &[Token<'_>]) -> Result<()> {
    let table = match statement {
        [alter, _, _, dot, table, action, ..] if alter.is(&["alter"]) && dot.is(&["."]) && action.is(&["drop"]) => {
            table
        }
        [alter, _, table, action, ..] if alter.is(&["alter"]) && action.is(&["drop"]) => table,
        _ => return Ok(()),
    };
    let search = "select name, '' from sqlite_schema \
        where type = 'index' and name glob 'wasmboot_uuids:*' and tbl_name = ? collate nocase";
    let table = table.name().unwrap_or(table.text.trim_matches('\''));
    for (name, _) in read_pairs(connection, search, [table])? {
        drop_index(connection, &name)?;
    }
    Ok(())
}

fn drop_index(connection: &Connection, name: &str) -> Result<()> {
    connection.execute_batch(&format!("drop index if exists main.{}", quote_name(name)))
}
