//! What a column's declared type means to SQLite, and what its author meant by it.

use std::collections::HashSet;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Result};

use super::{heap, times, uuids};
use crate::destination::{Affinity, ColumnType};
use crate::statement::tokens::Token;
use crate::value::TypeClass;

const INTEGERS: [&str; 12] = [
    "int",
    "integer",
    "tinyint",
    "smallint",
    "mediumint",
    "bigint",
    "int2",
    "int4",
    "int8",
    "serial",
    "bigserial",
    "smallserial",
];

pub(super) struct TableColumn {
    pub table: Arc<str>,
    pub is_in_a_view: bool,
    pub name: Arc<str>,
    /// The declared type. It and the default are in lower case.
    pub declared: Arc<str>,
    pub default: String,
    pub is_generated: bool,
    pub is_foreign_key: bool,
}

/// The types whose values SQLite stores as text, and that have several spellings for one value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Spelled {
    Time,
    TimeOfDay,
    Uuid,
}

impl Spelled {
    /// Returns the clause that makes SQLite compare such values by their meaning.
    pub fn collate(self) -> &'static str {
        match self {
            Self::Time | Self::TimeOfDay => times::COLLATE,
            Self::Uuid => uuids::COLLATE,
        }
    }
}

impl TableColumn {
    pub fn is_stored_uuid(&self) -> bool {
        !self.is_in_a_view && self.spelled() == Some(Spelled::Uuid)
    }

    pub fn spelled(&self) -> Option<Spelled> {
        let has_a_time_type = self.declared.contains("timestamp") || self.declared.contains("datetime");
        let clocks = ["current_timestamp", "datetime(", "now("];
        if has_a_time_type || clocks.iter().any(|clock| self.default.starts_with(clock)) {
            Some(Spelled::Time)
        } else if self.declared.split(['(', ' ']).next() == Some("time") {
            Some(Spelled::TimeOfDay)
        } else {
            (&*self.declared == "uuid").then_some(Spelled::Uuid)
        }
    }
}

#[derive(Default)]
pub(super) struct TableKind {
    pub is_view: bool,
    pub is_strict: bool,
}

/// Returns the columns in the order of their declaration.
pub(super) fn of_table(connection: &Connection, table: &str) -> Result<Vec<TableColumn>> {
    let mut statement = connection.prepare_cached(
        "select name, lower(type), lower(coalesce(dflt_value, '')), hidden > 1, \
         name in (select \"from\" from pragma_foreign_key_list(?1)) from pragma_table_xinfo(?1) where hidden <> 1",
    )?;
    let shared_name: Arc<str> = table.into();
    let read = |row: &rusqlite::Row<'_>| {
        Ok(TableColumn {
            table: shared_name.clone(),
            is_in_a_view: false,
            name: row.get(0)?,
            declared: row.get(1)?,
            default: row.get(2)?,
            is_generated: row.get(3)?,
            is_foreign_key: row.get(4)?,
        })
    };
    statement
        .query_map([table], |row| heap::without_refusals(|| read(row)))?
        .collect()
}

/// Returns the columns of all tables and views that a statement names.
pub(super) fn of_tables_in(connection: &Connection, tokens: &[Token<'_>]) -> Result<Vec<TableColumn>> {
    let names: HashSet<String> = tokens
        .iter()
        .filter_map(Token::name)
        .map(str::to_ascii_lowercase)
        .collect();
    let mut tables = connection
        .prepare_cached("select lower(name), type = 'view' from sqlite_schema where type in ('table', 'view')")?;
    let mut columns = Vec::new();
    let read = |row: &rusqlite::Row<'_>| heap::without_refusals(|| Ok((row.get::<_, String>(0)?, row.get(1)?)));
    for table in tables.query_map([], read)? {
        let (table, is_view): (_, bool) = table?;
        if !names.contains(&table) {
            continue;
        }
        // A broken view is skipped. If the statement uses it, the statement's own error reports it.
        for mut column in of_table(connection, &table).unwrap_or_default() {
            // SQLite reports `blob` for a view's column whose values are of several types.
            if is_view && &*column.declared == "blob" {
                column.declared = "".into();
            }
            column.is_in_a_view = is_view;
            columns.push(column);
        }
    }
    Ok(columns)
}

pub(super) fn kind_of_table(connection: &Connection, table: &str) -> Result<TableKind> {
    let mut statement = connection.prepare_cached("select type = 'view', strict from pragma_table_list(?)")?;
    let kind = statement.query_row([table], |row| {
        Ok(TableKind {
            is_view: row.get(0)?,
            is_strict: row.get(1)?,
        })
    });
    Ok(kind.optional()?.unwrap_or_default())
}

/// Follows SQLite's rules of affinity, in their order. Under the last, NUMERIC, text stays text unless it looks like a
/// number.
pub(super) fn class_of(declared: &str) -> TypeClass {
    let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
    let rules: [(&[&str], TypeClass); 5] = [
        (&["int"], TypeClass::Number),
        (&["char", "clob", "text"], TypeClass::Text),
        (&["blob"], TypeClass::Blob),
        (&["real", "floa", "doub"], TypeClass::Float),
        (&["bool"], TypeClass::Number),
    ];
    let rule = rules.into_iter().find(|(parts, _)| has(parts));
    rule.map_or(TypeClass::Any, |(_, class)| class)
}

pub(super) fn affinity_of(declared: &str, table: &TableKind) -> Affinity {
    let has_none = declared.is_empty() || (table.is_strict && declared == "any");
    match class_of(declared) {
        TypeClass::Text | TypeClass::Blob => Affinity::Keeps,
        _ if has_none => Affinity::Keeps,
        _ => Affinity::Converts,
    }
}

/// SQLite would store anything in any column. Here a numeric column takes only numbers, as on PostgreSQL.
pub(super) fn type_of(declared: &str) -> ColumnType {
    match declared.split(['(', ' ']).next().unwrap_or_default() {
        _ if class_of(declared) == TypeClass::Float => ColumnType::Float64,
        name if INTEGERS.contains(&name) => ColumnType::Integer,
        "numeric" | "decimal" | "number" => ColumnType::Decimal(scale_of(declared).map(i64::from)),
        "json" | "jsonb" => ColumnType::Json,
        _ => ColumnType::Other,
    }
}

/// Returns the `s` of `decimal(p, s)` and `numeric(p, s)`.
pub(super) fn scale_of(declared: &str) -> Option<u8> {
    let (name, numbers) = declared.strip_suffix(')')?.split_once('(')?;
    let is_decimal = ["numeric", "decimal"]
        .iter()
        .any(|known| name.trim().eq_ignore_ascii_case(known));
    let scale = numbers.split_once(',').map_or("0", |(_, scale)| scale);
    scale.trim().parse().ok().filter(|_| is_decimal)
}
