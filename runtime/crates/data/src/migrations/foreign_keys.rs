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

/// Fails if the statements have left a row without its parent. It reads all rows of the tables that they concern.
pub(super) async fn check(lease: &mut Lease, statements: &[Statement]) -> Result<(), SqlError> {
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

fn name_of(token: &Token<'_>) -> String {
    token.text.trim_matches(['"', '\'', '`', '[', ']']).to_ascii_lowercase()
}

/// Returns every token that could be a table's name.
fn names_in(text: &str) -> Vec<String> {
    tokens(text, Dialect::Sqlite).iter().map(name_of).collect()
}

async fn pairs(lease: &mut Lease, text: &str) -> Result<Vec<(String, String)>, SqlError> {
    let table = lease.run(host_request(text, Dialect::Sqlite, Vec::new())).await?;
    Ok(table
        .rows
        .iter()
        .map(|row| (text_of(&row[0]), text_of(&row[1])))
        .collect())
}
