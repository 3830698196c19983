//! Foreign keys in a migration on SQLite.
//!
//! SQLite changes a table by copying it and dropping the old one, which would cascade to the rows that refer to it. So
//! they are off, and the tables that a script can have changed are checked afterwards.

use std::collections::HashSet;

use super::history::text_of;
use super::statements::Statement;
use crate::connection::Dialect;
use crate::pool::Lease;
use crate::statement::host_request;
use crate::statement::tokens::{Token, tokens};
use crate::value::{ErrorKind, SqlError, Value};

/// Lists each table with each table that it refers to.
const REFERENCES: &str = "select distinct child.name, lower(reference.\"table\") \
    from sqlite_schema as child, pragma_foreign_key_list(child.name) as reference \
    where child.type = 'table' and child.sql like '%references%'";
const TRIGGERS: &str = "select lower(tbl_name), sql from sqlite_schema where type = 'trigger'";
/// Lists the tables in which a plain insert may remove a row.
const REPLACING_TABLES: &str =
    "select lower(name), '' from sqlite_schema where type = 'table' and sql like '%replace%'";

/// The tables that a script has written to, by their names in lower case.
#[derive(Default)]
struct Changes {
    /// These may have rows with new values, which may lack their parents.
    with_new_values: HashSet<String>,
    /// These may have lost rows or keys that their children refer to.
    with_lost_keys: HashSet<String>,
    /// These have had rows written, so their triggers may have run.
    written: HashSet<String>,
}

/// Fails if the statements have left a row without its parent. It reads all rows of the tables where they can have.
pub(super) async fn check(lease: &mut Lease, statements: &[Statement]) -> Result<(), SqlError> {
    let changes = find_changes(lease, statements).await?;
    let mut checked = HashSet::new();
    for (child, parent) in pairs(lease, REFERENCES).await? {
        let is_concerned =
            changes.with_lost_keys.contains(&parent) || changes.with_new_values.contains(&child.to_ascii_lowercase());
        if !is_concerned || !checked.insert(child.clone()) {
            continue;
        }
        let text = "select 1 from pragma_foreign_key_check(?) limit 1";
        let orphans = lease.run(host_request(text, Dialect::Sqlite, vec![Value::Text(child.clone())]));
        if orphans.await?.count > 0 {
            return Err(ErrorKind::ForeignKey.because(format!("it leaves rows in `{child}` that refer to none; deletes do not cascade in a migration on SQLite, so delete those rows too")));
        }
    }
    Ok(())
}

async fn find_changes(lease: &mut Lease, statements: &[Statement]) -> Result<Changes, SqlError> {
    let mut changes = Changes::default();
    let mut new_triggers = Vec::new();
    let mut may_replace = false;
    for statement in statements {
        let tokens = tokens(&statement.text, Dialect::Sqlite);
        if tokens.first().is_some_and(|first| first.is(&["create"])) && has(&tokens[..tokens.len().min(3)], "trigger") {
            new_triggers.push(tokens);
        } else {
            may_replace |= has(&tokens, "replace");
            changes.add(&tokens);
        }
    }
    // The script may have fired such a trigger and dropped it again.
    if !changes.written.is_empty() {
        for tokens in &new_triggers {
            changes.add(tokens);
        }
    }
    let mut triggers = pairs(lease, TRIGGERS).await?;
    while let Some(at) = triggers.iter().position(|(table, _)| changes.written.contains(table)) {
        let (_, sql) = triggers.swap_remove(at);
        let tokens = tokens(&sql, Dialect::Sqlite);
        may_replace |= has(&tokens, "replace");
        changes.add(&tokens);
    }
    // The `or replace` of a statement also applies to the inserts of its triggers.
    let replacing = pairs(lease, REPLACING_TABLES).await?;
    for table in &changes.written {
        if may_replace || replacing.iter().any(|(name, _)| name == table) {
            changes.with_lost_keys.insert(table.clone());
        }
    }
    Ok(changes)
}

impl Changes {
    /// Adds what a statement, or the body of a trigger, does.
    fn add(&mut self, tokens: &[Token<'_>]) {
        let is_upsert = tokens
            .windows(2)
            .any(|pair| pair[0].is(&["do"]) && pair[1].is(&["update"]));
        for (at, token) in tokens.iter().enumerate() {
            let follows = |word| at > 0 && tokens[at - 1].is(&[word]);
            let rest = &tokens[at + 1..];
            let (has_new_values, has_lost_keys, is_written) = if token.is(&["into"]) {
                (true, is_upsert, true)
            } else if token.is(&["update"]) && !follows("on") {
                (true, true, true)
            } else if token.is(&["from"]) && follows("delete") {
                (false, true, true)
            } else if token.is(&["to"]) && follows("rename") {
                (true, true, false)
            } else if token.is(&["table"]) && follows("alter") {
                let is_renamed = rest
                    .windows(2)
                    .any(|pair| pair[0].is(&["rename"]) && pair[1].is(&["to"]));
                (has(rest, "references"), is_renamed, false)
            } else if token.is(&["table"]) && follows("drop") {
                (false, true, false)
            } else {
                continue;
            };
            let name = table_at(rest);
            self.with_new_values.extend(has_new_values.then(|| name.clone()));
            self.with_lost_keys.extend(has_lost_keys.then(|| name.clone()));
            self.written.extend(is_written.then_some(name));
        }
    }
}

fn has(tokens: &[Token<'_>], word: &str) -> bool {
    tokens.iter().any(|token| token.is(&[word]))
}

/// Returns the name that the tokens begin with, after any `or ignore`, `if exists` or schema.
fn table_at(tokens: &[Token<'_>]) -> String {
    match tokens {
        [word, _, rest @ ..] if word.is(&["or", "if"]) => table_at(&rest[..rest.len().min(3)]),
        [_, dot, name, ..] if dot.is(&["."]) => name_of(name),
        _ => tokens.first().map(name_of).unwrap_or_default(),
    }
}

fn name_of(token: &Token<'_>) -> String {
    token.text.trim_matches(['"', '\'', '`', '[', ']']).to_ascii_lowercase()
}

async fn pairs(lease: &mut Lease, text: &str) -> Result<Vec<(String, String)>, SqlError> {
    let table = lease.run(host_request(text, Dialect::Sqlite, Vec::new())).await?;
    Ok(table
        .to_rows()
        .iter()
        .map(|row| (text_of(&row[0]), text_of(&row[1])))
        .collect())
}
