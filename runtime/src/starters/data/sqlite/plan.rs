//! What a connection has found out about each statement, for as long as the schema stays the same.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rusqlite::Connection;

use super::columns::{self, TableColumn};
use super::times::{self, TimeColumns};

use crate::starters::data::connection::{Dialect, Request};
use crate::starters::data::destination::{Affinity, ColumnType, Destination, admit_row_count};
use crate::starters::data::statement::tokens::{Token, tokens};
use crate::starters::data::statement::usage::{self, Role, Usage};
use crate::starters::data::statement::writes::{self, Flow, Source, Write};
use crate::starters::data::value::{Class, ErrorKind, SqlError, Value};

const MAX_PLANS: usize = 256;
/// A longer statement takes more memory than planning it again takes time.
const MAX_KEPT_LENGTH: usize = 4096;

pub(super) struct Plan {
    /// What SQLite is given.
    pub text: String,
    pub destinations: Vec<Destination>,
    pub row_counts: Vec<usize>,
    /// SQLite counts no changes for a write to a view, so it was made to return a row for each.
    pub hides_its_rows: bool,
    /// SQLite may leave it half done: if it stops while it returns rows, or under FAIL. That is written in the statement
    /// (`or fail`), or in the schema (`on conflict fail`, `raise(fail, …)`).
    pub may_be_partial: bool,
}

/// One connection's.
#[derive(Default)]
pub(super) struct Plans {
    schema_version: Option<i64>,
    known: HashMap<Arc<str>, Arc<Plan>>,
}

impl Plans {
    /// A read stores nothing, so it does not wait to hear whether the schema has changed.
    pub fn get(&mut self, connection: &Connection, request: &Request) -> Result<Arc<Plan>, SqlError> {
        if request.may_write {
            let version = (connection.prepare_cached("pragma schema_version")?).query_row([], |row| row.get(0))?;
            if self.schema_version.replace(version) != Some(version) {
                self.known.clear();
            }
        }
        if let Some(plan) = self.known.get(&request.text) {
            return Ok(plan.clone());
        }
        let plan = Arc::new(Plan::new(connection, request)?);
        if self.known.len() >= MAX_PLANS {
            self.known.clear();
        }
        if request.text.len() <= MAX_KEPT_LENGTH {
            self.known.insert(request.text.clone(), plan.clone());
        }
        Ok(plan)
    }

    /// For a statement that has failed, perhaps for want of a table that is made later.
    pub fn forget(&mut self, text: &str) {
        self.known.remove(text);
    }
}

impl Plan {
    fn new(connection: &Connection, request: &Request) -> Result<Self, SqlError> {
        let tokens = tokens(&request.text, Dialect::Sqlite);
        let has = |word| tokens.iter().any(|token| token.is(&[word]));
        let usages = usage::find(&tokens, request.values.len());
        let mut plan = Self {
            text: request.text.to_string(),
            destinations: Vec::new(),
            row_counts: (0..usages.len())
                .filter(|at| usages[*at].role == Role::RowCount)
                .collect(),
            hides_its_rows: false,
            may_be_partial: false,
        };
        if times::is_worth_a_look(&tokens) {
            let columns = columns::of_tables_in(connection, &tokens)?;
            plan.text = times::compare_as_times(&request.text, &tokens, &TimeColumns::among(&columns));
            plan.destinations = compared_columns(&tokens, &usages, &columns);
        }
        // SQLite has one write in a statement.
        if let Some(write) = writes::find(&tokens).into_iter().next() {
            let is_view = plan.find_columns(connection, write)?;
            plan.hides_its_rows = is_view && !has("returning");
            // An assignment looks like a comparison.
            let is_stored = |destination: &&Destination| destination.column.is_some();
            let stored: HashSet<_> = plan
                .destinations
                .iter()
                .filter(is_stored)
                .map(|found| found.placeholder)
                .collect();
            plan.destinations.retain(|found| {
                found.placeholder < usages.len() && (found.column.is_some() || !stored.contains(&found.placeholder))
            });
        }
        if plan.hides_its_rows {
            plan.text.push_str(" returning 1");
        }
        if request.may_write {
            let search = "select exists (select 1 from sqlite_schema where sql like '%fail%')";
            plan.may_be_partial = plan.hides_its_rows
                || has("returning")
                || has("fail")
                || connection.prepare_cached(search)?.query_row([], |row| row.get(0))?;
        }
        Ok(plan)
    }

    /// Gives whether it writes to a view.
    fn find_columns(&mut self, connection: &Connection, write: Write) -> Result<bool, SqlError> {
        let kind = columns::kind_of_table(connection, &write.name)?;
        let columns = columns::of_table(connection, &write.name)?;
        for store in write.stores {
            let Some(at) = store.column.find(columns.iter().map(|column| &*column.name)) else {
                continue;
            };
            let column = &columns[at];
            let destination = |placeholder| Destination {
                placeholder,
                column: Some((column.name.clone(), store.flow)),
                is_ordered: false,
                ty: columns::type_of(&column.declared),
                type_name: column.declared.clone(),
                affinity: columns::affinity_of(&column.declared, &kind),
            };
            match store.source {
                Source::Placeholder(placeholder) => self.destinations.push(destination(placeholder)),
                Source::String(text) if store.flow <= Flow::Passed => {
                    let destination = destination(0);
                    destination.is_kept_by_affinity(&Value::Text(text)).map_err(|reason| {
                        let message = format!("a string in it does not fit {}: {reason}", destination.describe());
                        ErrorKind::InvalidValue.because(message)
                    })?;
                }
                Source::String(_) => {}
            }
        }
        Ok(kind.is_view)
    }

    pub fn admit(&self, values: &[Value]) -> Result<(), SqlError> {
        if values
            .iter()
            .any(|value| matches!(value, Value::Real(number) if number.is_nan()))
        {
            return Err(ErrorKind::InvalidValue.because("an argument is NaN, which SQLite would take for null"));
        }
        for destination in &self.destinations {
            destination.admit(&values[destination.placeholder])?;
        }
        (self.row_counts.iter()).try_for_each(|at| admit_row_count(&values[*at]))
    }
}

/// The types of the columns that placeholders are compared with. SQLite compares any two values without complaint:
/// a blob never equals text, and a column of text makes text of a number.
fn compared_columns(tokens: &[Token<'_>], usages: &[Usage], columns: &[TableColumn]) -> Vec<Destination> {
    // Several tables may have a column of one name.
    let mut by_name: HashMap<String, Option<&TableColumn>> = HashMap::new();
    for column in columns {
        let known = by_name.entry(column.name.to_ascii_lowercase()).or_insert(Some(column));
        known.take_if(|known| known.declared != column.declared);
    }
    let destination = |(at, token): (usize, &Token<'_>)| {
        let placeholder = token.placeholder()?;
        let role = usages.get(placeholder)?.role;
        let comparison = usage::comparison(&tokens[..at], &tokens[at + 1..])?;
        let declared = &(*by_name.get(&comparison.name.to_ascii_lowercase())?)?.declared;
        let ty = match columns::class_of(declared) {
            Class::Text => ColumnType::Text(None),
            Class::Blob => ColumnType::Blob,
            _ => columns::type_of(declared),
        };
        Some(Destination {
            placeholder,
            column: None,
            is_ordered: comparison.is_ordered,
            ty: match role {
                Role::Items => ColumnType::Array(ty.into()),
                Role::Compared | Role::Ordered => ty,
                _ => return None,
            },
            type_name: declared.clone(),
            affinity: Affinity::Keeps,
        })
    };
    tokens.iter().enumerate().filter_map(destination).collect()
}
