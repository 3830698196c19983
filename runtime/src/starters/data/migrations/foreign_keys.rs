//! Foreign keys in a migration on SQLite.
//!
//! They are on, and checked at the commit. But SQLite changes a table by copying it and dropping the old one, which would
//! cascade to the rows that refer to it. So they are off for such a script, and the tables that it can have changed are
//! checked afterwards.

use std::collections::HashSet;

use super::history::text_of;
use super::statements::Statement;
use crate::files::format_1;
use crate::starters::data::connection::Dialect;
use crate::starters::data::pool::Lease;
use crate::starters::data::statement::own;
use crate::starters::data::statement::tokens::{Token, tokens};
use crate::starters::data::value::{ErrorKind, SqlError, Value};

/// Each table, with each one that it refers to.
const REFERENCES: &str = "select distinct child.name, lower(reference.\"table\") \
    from sqlite_schema as child, pragma_foreign_key_list(child.name) as reference \
    where child.type = 'table' and child.sql like '%references%'";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ForeignKeys {
    On,
    Off,
}

impl ForeignKeys {
    /// Sets the connection as the statements need it, which works only outside a transaction.
    pub async fn set(lease: &mut Lease, statements: &[Statement]) -> Result<Self, SqlError> {
        let parents = pairs(lease, REFERENCES).await?.into_iter().map(|(_, parent)| parent);
        // The migrations of format 1 were written for deletes that do not cascade.
        let is_of_format_1 = statements
            .first()
            .is_some_and(|first| format_1::holds(first.place.folder()));
        if is_of_format_1 || must_be_off(statements, parents.collect()) {
            lease.control("pragma foreign_keys = off").await?;
            return Ok(Self::Off);
        }
        lease.control("pragma foreign_keys = on").await?;
        Ok(Self::On)
    }

    /// Fails if the statements have left a row that refers to none. It reads all rows of the tables that they concern.
    pub async fn check(self, lease: &mut Lease, statements: &[Statement]) -> Result<(), SqlError> {
        let mut named: HashSet<String> = statements
            .iter()
            .flat_map(|statement| names_in(&statement.text))
            .collect();
        let mut triggers = pairs(
            lease,
            "select lower(tbl_name), sql from sqlite_schema where type = 'trigger'",
        )
        .await?;
        while let Some(at) = triggers.iter().position(|(table, _)| named.contains(table)) {
            named.extend(names_in(&triggers.swap_remove(at).1));
        }
        let mut checked = HashSet::new();
        for (child, parent) in pairs(lease, REFERENCES).await? {
            let is_concerned = named.contains(&parent) || named.contains(&child.to_ascii_lowercase());
            // While they are on, this only follows a refused commit, and a cascade may have reached any table.
            if (self == Self::Off && !is_concerned) || !checked.insert(child.clone()) {
                continue;
            }
            let text = "select 1 from pragma_foreign_key_check(?) limit 1";
            let orphans = lease.run(own(text, Dialect::Sqlite, vec![Value::Text(child.clone())]));
            if orphans.await?.count > 0 {
                let cause = match self {
                    Self::On => "",
                    Self::Off => "; foreign keys are off in this migration, so delete rows in one of its own",
                };
                return Err(
                    ErrorKind::ForeignKey.because(format!("it leaves rows in `{child}` that refer to none{cause}"))
                );
            }
        }
        Ok(())
    }
}

/// `parents` are the tables that others refer to before the statements run.
fn must_be_off(statements: &[Statement], mut parents: HashSet<String>) -> bool {
    for statement in statements {
        let tokens = tokens(&statement.text, Dialect::Sqlite);
        let has = |words: &[&str]| tokens.iter().any(|token| token.is(words));
        let begins_with = |word: &str| tokens.first().is_some_and(|first| first.is(&[word]));
        for pair in tokens.windows(2) {
            // References follow a table that is renamed.
            if pair[0].is(&["references"]) || (begins_with("alter") && pair[0].is(&["to"])) {
                parents.insert(name_of(&pair[1]));
            }
        }
        let drops_a_parent = match &tokens[..] {
            [drop, table, .., last] if drop.is(&["drop"]) && table.is(&["table"]) => {
                // A name with a quote in it is several tokens.
                let is_one_token = tokens[tokens.len() - 2].is(&["table", "exists", "."]);
                !is_one_token || parents.contains(&name_of(last))
            }
            _ => false,
        };
        let turns_them_off = has(&["foreign_keys"]) && has(&["=", "("]) && !has(&["on", "1", "true", "yes"]);
        let is_asked_for = begins_with("pragma") && (turns_them_off || has(&["legacy_alter_table"]));
        // SQLite adds no such column while they are on.
        let adds_a_reference = begins_with("alter") && has(&["references"]) && has(&["default"]);
        if drops_a_parent || is_asked_for || adds_a_reference {
            return true;
        }
    }
    false
}

fn name_of(token: &Token<'_>) -> String {
    token.text.trim_matches(['"', '\'', '`', '[', ']']).to_ascii_lowercase()
}

/// All that may be a table's name.
fn names_in(text: &str) -> Vec<String> {
    tokens(text, Dialect::Sqlite).iter().map(name_of).collect()
}

async fn pairs(lease: &mut Lease, text: &str) -> Result<Vec<(String, String)>, SqlError> {
    let table = lease.run(own(text, Dialect::Sqlite, Vec::new())).await?;
    Ok(table
        .rows
        .iter()
        .map(|row| (text_of(&row[0]), text_of(&row[1])))
        .collect())
}
