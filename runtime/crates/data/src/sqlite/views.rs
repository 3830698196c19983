//! A view needs the same rewriting as a statement does, but other programs must still be able to read it. So a
//! statement that uses such a view gets the rewritten one in a `with` of its own, which hides the stored one.

use std::collections::HashSet;

use rusqlite::{Connection, Result};

use super::rewriting::Edits;
use super::uuid_spellings::Spellings;
use super::{columns, heap, quote_name};
use crate::connection::Dialect;
use crate::statement::tokens::{Token, tokens};
use crate::statement::tree;
use crate::value::{ErrorKind, SqlError};

fn names(tokens: &[Token<'_>]) -> impl Iterator<Item = String> {
    tokens.iter().filter_map(Token::name).map(str::to_ascii_lowercase)
}

/// Returns the common table expressions for a statement, each as `name as (…)`. `written` is the table that it writes
/// to.
pub(super) fn replacements(
    connection: &Connection,
    statement: &[Token<'_>],
    written: &str,
    spellings: Spellings,
) -> Result<Vec<String>, SqlError> {
    let mut search = connection.prepare_cached("select lower(name), sql from sqlite_schema where type = 'view'")?;
    let read = |row: &rusqlite::Row<'_>| heap::without_refusals(|| Ok((row.get(0)?, row.get(1)?)));
    let mut unused: Vec<(String, String)> = search.query_map([], read)?.collect::<Result<_>>()?;
    unused.retain(|(name, _)| !name.eq_ignore_ascii_case(written));

    let own = own_tables(statement);
    let mut used: HashSet<String> = names(statement).collect();
    let mut replacements = Vec::new();
    let mut is_any_rewritten = false;
    while let Some(at) = unused.iter().position(|(name, _)| used.contains(name)) {
        let (name, sql) = unused.swap_remove(at);
        let tokens = tokens(&sql, Dialect::Sqlite);
        // A view is stored as `CREATE VIEW name (columns) AS query`.
        let body = tokens
            .iter()
            .position(|token| token.is(&["as"]))
            .filter(|at| (3..tokens.len() - 1).contains(at));
        let Some(body) = body.filter(|_| names(&tokens).all(|name| !own.contains(&name))) else {
            continue;
        };
        used.extend(names(&tokens));
        let query = &tokens[body + 1..];
        let edits = Edits::new(&sql, query, &columns::of_tables_in(connection, query)?, spellings);
        if let Some(reason) = edits.refusal {
            return Err(ErrorKind::Invalid.because(format!("in the view `{name}`, {reason}")));
        }
        is_any_rewritten |= !edits.is_empty();
        // Nothing is inserted before the query, so its offset stays. A trailing comment is cut off.
        let rewritten = edits.apply(&sql[..tokens[tokens.len() - 1].end()], false);
        let heading = &sql[tokens[2].offset..tokens[body].offset];
        let columns = columns::of_table(connection, tokens[2].name().unwrap_or_default())?;
        let quoted = |column: &columns::TableColumn| quote_name(&column.name);
        let columns = match body {
            3 => format!("({})", Vec::from_iter(columns.iter().map(quoted)).join(", ")),
            _ => String::new(),
        };
        replacements.push(format!(
            "{heading} {columns} as not materialized ({})",
            &rewritten[tokens[body].end()..]
        ));
    }
    Ok(if is_any_rewritten { replacements } else { Vec::new() })
}

/// Returns the names in the statement's own `with`, which would hide a view's tables too.
fn own_tables(statement: &[Token<'_>]) -> HashSet<String> {
    let nodes = tree::parse(statement);
    let with = tree::until(&nodes, &["select", "insert", "replace", "update", "delete", "values"]);
    let tokens: Vec<_> = with.iter().map(|node| node.token).collect();
    names(&tokens)
        .filter(|name| !["with", "recursive", "as", "not", "materialized"].contains(&&**name))
        .collect()
}

/// Puts the replacements at the start of a statement. `statement` has the tokens from before any other rewriting.
pub(super) fn define(text: &str, statement: &[Token<'_>], replacements: &[String]) -> String {
    let replacements = replacements.join(", ");
    match statement {
        _ if replacements.is_empty() => text.to_owned(),
        [with, word, ..] | [with @ word, ..] if with.is(&["with"]) && word.is(&["with", "recursive"]) => {
            format!("{} {replacements}, {}", &text[..word.end()], &text[word.end()..])
        }
        [explain, ..] if explain.is(&["explain"]) => text.to_owned(),
        _ => format!("with {replacements} {text}"),
    }
}
