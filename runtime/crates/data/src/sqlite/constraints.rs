//! Makes `check` and `unique` constraints hold for times and UUIDs, which SQLite compares as text, and holds each column
//! to the values of its declared type.
//!
//! The stored schema stays as it is, so that other programs can use the file. The writing connection gets temporary
//! triggers instead, which see each value however it reaches its table. They refuse a write for which SQLite's verdict
//! would differ from the true one. Rows that are already stored are checked only when a constrained value changes.

use std::collections::HashSet;

use rusqlite::{Connection, Result};

use super::columns::{self, Spelled, TableColumn};
use super::domains::Domain;
use super::errors::UNIQUE_PREFIX;
use super::rewriting::Edits;
use super::uuid_spellings::{self, Spellings};
use super::{Author, CallbackState, heap, quote_name, triggers, uuids};
use crate::connection::Dialect;
use crate::statement::tokens::{Token, tokens};
use crate::statement::tree::{self, Node};
use crate::value::SqlError;

/// The SQL for an index grows with the square of its times and UUIDs, and a schema may be hostile.
const MAX_SPELLED_KEYS: usize = 16;

/// The state of one connection's triggers.
#[derive(Default)]
pub(super) struct Guards {
    /// The schema's version for which they were made.
    schema_version: Option<i64>,
    /// The schema's version at which the stored triggers were last rewritten.
    triggers_version: Option<i64>,
    /// Counts the sets of triggers. `temp.user_version` holds the current number, so a rollback of the set shows there.
    generation: i64,
    is_any_installed: bool,
}

impl Guards {
    /// Call this before a statement that writes rows.
    pub fn install(&mut self, connection: &Connection, state: &CallbackState) -> Result<(), SqlError> {
        let is_current = self.schema_version == Some(schema_version(connection)?)
            && (!self.is_any_installed || read_number(connection, "pragma temp.user_version")? == self.generation);
        if is_current {
            return Ok(());
        }
        self.remove(connection, state)?;
        self.rewrite_stored_triggers(connection, state)?;
        index_uuids(connection)?;
        let version = schema_version(connection)?;
        self.is_any_installed = state.with_author(Author::Host, || self.create_triggers(connection))?;
        self.schema_version = Some(version);
        Ok(())
    }

    /// Call this before a statement that may change the schema: SQLite does not drop a column that a trigger names.
    pub fn remove(&mut self, connection: &Connection, state: &CallbackState) -> Result<(), SqlError> {
        self.schema_version = None;
        if self.generation == 0 {
            return Ok(());
        }
        let search = "select name, '' from sqlite_temp_schema where type = 'trigger' and name glob 'wasmboot_guard_*'";
        for (name, _) in read_pairs(connection, search, [])? {
            let drop = format!("drop trigger if exists temp.{}", quote_name(&name));
            state.with_author(Author::Host, || connection.execute_batch(&drop))?;
        }
        Ok(())
    }

    pub fn rewrite_stored_triggers(&mut self, connection: &Connection, state: &CallbackState) -> Result<(), SqlError> {
        if self.triggers_version != Some(schema_version(connection)?) {
            triggers::rewrite_stored(connection, state)?;
            self.triggers_version = Some(schema_version(connection)?);
        }
        Ok(())
    }

    /// Returns whether the schema needs any.
    fn create_triggers(&mut self, connection: &Connection) -> Result<bool> {
        let search = "select name, sql from sqlite_schema where type = 'table' and sql not like 'create virtual %'";
        let mut count = 0;
        for (name, sql) in read_pairs(connection, search, [])? {
            let columns = columns::of_table(connection, &name)?;
            let table = Table { name, sql, columns };
            let mut guards = Vec::from_iter(table.type_guards());
            if table.columns.iter().any(|column| column.spelled().is_some()) {
                guards.extend(table.check_guards(connection));
                guards.extend(table.unique_guards(connection)?);
            }
            for definition in guards.iter().flat_map(|guard| guard.definitions(&table.name)) {
                self.generation += i64::from(count == 0);
                count += 1;
                let name = format!("wasmboot_guard_{}_{count}", self.generation);
                connection.execute(&format!("create temp trigger {name} {definition}"), [])?;
            }
        }
        if count > 0 {
            connection.execute_batch(&format!("pragma temp.user_version = {}", self.generation))?;
        }
        Ok(count > 0)
    }
}

/// The indexes only save time, so a database that has no room for them is still used.
pub(super) fn index_uuids(connection: &Connection) -> Result<()> {
    let was_autocommit = connection.is_autocommit();
    match uuid_spellings::update_indexes(connection) {
        // The error has rolled back the transaction.
        Err(error) if connection.is_autocommit() != was_autocommit => Err(error),
        _ => Ok(()),
    }
}

pub(super) fn schema_version(connection: &Connection) -> Result<i64> {
    read_number(connection, "pragma schema_version")
}

fn read_number(connection: &Connection, sql: &str) -> Result<i64> {
    connection.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

pub(super) fn read_pairs(
    connection: &Connection,
    sql: &str,
    arguments: impl rusqlite::Params,
) -> Result<Vec<(String, String)>> {
    let read = |row: &rusqlite::Row<'_>| heap::without_refusals(|| Ok((row.get(0)?, row.get(1)?)));
    connection.prepare_cached(sql)?.query_map(arguments, read)?.collect()
}

/// Statements that run for each row that is inserted, and for each in which one of `columns` changes.
struct Guard {
    timing: &'static str,
    /// The names are quoted.
    columns: Vec<String>,
    statements: String,
}

impl Guard {
    fn definitions(&self, table: &str) -> [String; 2] {
        let Self { timing, statements, .. } = self;
        let table = quote_name(table);
        let changed = |column| format!("new.{column} is not old.{column} collate binary");
        let changes = Vec::from_iter(self.columns.iter().map(changed)).join(" or ");
        [
            format!("{timing} insert on main.{table} begin {statements} end"),
            format!("{timing} update on main.{table} when {changes} begin {statements} end"),
        ]
    }
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn raise(message: &str) -> String {
    format!("select raise(abort, {})", quote(message))
}

fn text_of<'a>(sql: &'a str, nodes: &[Node<'_>]) -> &'a str {
    let ends = nodes.first().zip(nodes.last());
    ends.map_or("null", |(first, last)| &sql[first.token.offset..last.end])
}

struct Table {
    name: String,
    sql: String,
    columns: Vec<TableColumn>,
}

/// A column or an expression of a unique index.
struct Key {
    /// SQL for its value in a stored row.
    stored: String,
    /// SQL for its value in the row that is being written.
    new: String,
    collation: String,
    spelled: Option<Spelled>,
}

impl Table {
    /// Returns the columns that `sql` names, in quotes.
    fn columns_in(&self, sql: &str) -> Vec<String> {
        let tokens = tokens(sql, Dialect::Sqlite);
        let names: HashSet<_> = (tokens.iter().filter_map(Token::name).map(str::to_ascii_lowercase)).collect();
        let is_named = |column: &&TableColumn| names.contains(&column.name.to_ascii_lowercase());
        (self
            .columns
            .iter()
            .filter(is_named)
            .map(|column| quote_name(&column.name)))
        .collect()
    }

    /// Returns a subquery that stands in for the table, and holds only the row that is being written.
    fn new_row(&self, expression: &str) -> String {
        let columns = self.columns_in(expression);
        let items = String::from_iter(columns.iter().map(|column| format!(", new.{column} as {column}")));
        format!("(select 1{items}) as {}", quote_name(&self.name))
    }

    /// These run before SQLite's own check, so that they can also explain its refusal of a row that is right.
    fn check_guards(&self, connection: &Connection) -> Vec<Guard> {
        let nodes = tree::parse(&tokens(&self.sql, Dialect::Sqlite));
        let Some(definitions) = nodes.iter().find(|node| node.is_parenthesized()) else {
            return Vec::new();
        };
        let mut guards = Vec::new();
        for (at, pair) in definitions.children.windows(2).enumerate() {
            if !pair[0].is(&["check"]) || !pair[1].is_parenthesized() {
                continue;
            }
            let by_text = text_of(&self.sql, &pair[1].children);
            let name = match &definitions.children[..at] {
                [.., word, name] if word.is(&["constraint"]) => name.token.name().unwrap_or(by_text),
                _ => by_text,
            };
            guards.extend(self.check_guard(connection, name, by_text));
        }
        guards
    }

    fn check_guard(&self, connection: &Connection, name: &str, by_text: &str) -> Option<Guard> {
        let edits = Edits::new(
            by_text,
            &tokens(by_text, Dialect::Sqlite),
            &self.columns,
            Spellings::Usual,
        );
        let columns = self.columns_in(by_text);
        if !(edits.compares_times || edits.compares_uuids) || columns.is_empty() {
            return None;
        }
        let by_value = edits.apply(by_text, false);
        // A constraint may be written in a way that no query may, and a trigger that does not compile stops all writes.
        let table = quote_name(&self.name);
        let probe = format!(
            "select {by_value} from (select {} from {table}) as {table}",
            columns.join(", ")
        );
        connection.prepare(&probe).ok()?;

        let row = self.new_row(by_text);
        let failed = format!("CHECK constraint failed: {name}");
        let violated = raise(&failed);
        let misjudged = raise(&format!(
            "{failed}; SQLite compares its values as text there, so write them in one format and with one offset"
        ));
        Some(Guard {
            timing: "before",
            columns,
            statements: format!(
                "{violated} from {row} where ({by_text}) and not ({by_value}); \
                 {misjudged} from {row} where ({by_value}) and not ({by_text});"
            ),
        })
    }

    /// A foreign key is left to its parent row, which may hold any value that was stored earlier.
    fn type_guards(&self) -> impl Iterator<Item = Guard> {
        let is_checked = |column: &&TableColumn| {
            !column.is_foreign_key && Domain::parse(&column.declared).is_some_and(Domain::restricts_columns)
        };
        self.columns.iter().filter(is_checked).map(|column| {
            let name = quote_name(&column.name);
            Guard {
                timing: "after",
                statements: format!(
                    "select wasmboot_check(new.{name}, {}, {});",
                    quote(&column.declared),
                    quote(&column.name)
                ),
                columns: vec![name],
            }
        })
    }

    fn unique_guards(&self, connection: &Connection) -> Result<Vec<Guard>> {
        let search = "select list.name, coalesce(schema.sql, '') from pragma_index_list(?) as list \
            left join sqlite_schema as schema on schema.name = list.name and schema.type = 'index' where list.\"unique\"";
        let mut guards = Vec::new();
        for (index, sql) in read_pairs(connection, search, [&self.name])? {
            guards.extend(self.unique_guard(connection, &index, &sql)?);
        }
        Ok(guards)
    }

    /// The guard runs after the write, when `on conflict` has already handled a row with the same spelling.
    /// `sql` is empty for an index that a constraint has made.
    fn unique_guard(&self, connection: &Connection, index: &str, sql: &str) -> Result<Option<Guard>> {
        let nodes = tree::parse(&tokens(sql, Dialect::Sqlite));
        let keys = self.keys(connection, index, sql, &nodes)?;
        let table = quote_name(&self.name);
        let filter = match nodes.iter().position(|node| node.is(&["where"])) {
            Some(at) => text_of(sql, &nodes[at + 1..]),
            None => "1",
        };
        let all = Vec::from_iter(keys.iter().map(|key| &*key.stored)).join(", ");
        let columns = self.columns_in(&format!("{all}, {filter}"));
        let probe = format!(
            "select {all}, {filter} from (select {} from {table}) as {table}",
            columns.join(", ")
        );
        if keys.iter().all(|key| key.spelled.is_none()) || connection.prepare(&probe).is_err() {
            return Ok(None);
        }

        let names = keys
            .iter()
            .map(|key| format!("{}.{}", self.name, key.stored.trim_matches('"')));
        let refusal = raise(&format!(
            "{UNIQUE_PREFIX}{}; a stored row has the same value in another spelling",
            Vec::from_iter(names).join(", ")
        ));
        let is_indexed = format!("(select {filter} from {})", self.new_row(filter));
        let mut statements = String::new();
        // There is a search for each key that could be the first to be spelled differently.
        let spelled_keys = keys.iter().enumerate().filter(|(_, key)| key.spelled.is_some());
        let searches = (spelled_keys.take(MAX_SPELLED_KEYS))
            .flat_map(|(at, key)| key.searches().into_iter().map(move |search| (at, key, search)));
        for (differing, key, search) in searches {
            let condition = |(at, key): (usize, &Key)| match at.cmp(&differing) {
                std::cmp::Ordering::Less => key.has_the_same_text(),
                std::cmp::Ordering::Equal => format!("{search} and {}", key.has_the_same_value()),
                std::cmp::Ordering::Greater => key.has_the_same_value(),
            };
            let conditions = Vec::from_iter(keys.iter().enumerate().map(condition)).join(" and ");
            let ranges = match key.spelled {
                Some(Spelled::Time | Spelled::TimeOfDay) => {
                    format!("from json_each(wasmboot_time_ranges({})) as wasmboot_range", key.new)
                }
                _ => String::new(),
            };
            // The aggregate keeps SQLite from merging the two queries and then scanning the table in the outer loop.
            statements += &format!(
                "{refusal} {ranges} where {is_indexed} and (select count(*) from {table} where {conditions} and ({filter}));"
            );
        }
        Ok(Some(Guard {
            timing: "after",
            columns,
            statements,
        }))
    }

    fn keys(&self, connection: &Connection, index: &str, sql: &str, nodes: &[Node<'_>]) -> Result<Vec<Key>> {
        let list = nodes.iter().find(|node| node.is_parenthesized());
        let items = Vec::from_iter(list.into_iter().flat_map(|list| tree::split_at_commas(&list.children)));
        let search = "select coalesce(name, ''), coll from pragma_index_xinfo(?) where key order by seqno";
        let mut keys = Vec::new();
        for (at, (name, collation)) in read_pairs(connection, search, [index])?.into_iter().enumerate() {
            let stored = match items.get(at) {
                Some(item) if name.is_empty() => format!("({})", text_of(sql, tree::until(item, &["asc", "desc"]))),
                _ => quote_name(&name),
            };
            let column = self.columns.iter().find(|column| *column.name == name);
            keys.push(Key {
                new: if name.is_empty() {
                    format!("(select {stored} from {})", self.new_row(&stored))
                } else {
                    format!("new.{stored}")
                },
                stored,
                collation: quote_name(&collation),
                spelled: column.and_then(TableColumn::spelled),
            });
        }
        Ok(keys)
    }
}

impl Key {
    fn has_the_same_text(&self) -> String {
        format!("{} collate {} = {}", self.stored, self.collation, self.new)
    }

    fn has_the_same_value(&self) -> String {
        match self.spelled {
            Some(spelled) => format!("{}{} = {}", self.stored, spelled.collate(), self.new),
            None => self.has_the_same_text(),
        }
    }

    /// Returns conditions that indexes serve, and that together find all other spellings of the new value.
    fn searches(&self) -> Vec<String> {
        let stored = format!("{} collate {}", self.stored, self.collation);
        let searches = match self.spelled {
            Some(Spelled::Time | Spelled::TimeOfDay) => vec![format!(
                "{stored} >= wasmboot_range.key and {stored} < wasmboot_range.value"
            )],
            _ => vec![
                format!("{stored} in ({})", uuids::usual_spellings(&self.new)),
                uuid_spellings::is_unusual(&self.stored),
            ],
        };
        let differs = |search| format!("{search} and {stored} <> {}", self.new);
        searches.into_iter().map(differs).collect()
    }
}
