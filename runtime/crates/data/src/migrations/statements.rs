//! Splits a script into the statements that are sent, and refuses what a migration cannot contain.

use std::sync::Arc;

use super::placeholders;
use super::script::Script;
use crate::connection::Dialect;
use crate::settings::MigrationSettings;
use crate::statement::split;
use crate::statement::tokens::{Kind, Token, tokens};
use wasmboot_config::diagnostics::{Lookalike, Place, Problem, Severity, TextFile};
use wasmboot_config::files::format_1;
use wasmboot_config::policy::Policy;

pub(super) struct Statement {
    /// The text after its placeholders have been replaced.
    pub text: String,
    /// The place of its first line.
    pub place: Place,
}

pub(super) struct Prepared<'a> {
    pub script: &'a Script,
    pub statements: Vec<Statement>,
    /// This is `false` if PostgreSQL refuses each of its statements inside a transaction.
    pub is_transactional: bool,
}

pub(super) fn failed(script: &Script, reason: &str) -> Problem {
    let message = format!("{} failed, and has changed nothing: {reason}", script.display_name());
    Problem::error("migration-failed", message)
}

pub(super) fn prepare<'a>(
    script: &'a Script,
    dialect: Dialect,
    settings: &MigrationSettings,
    policy: &Policy,
) -> Result<Prepared<'a>, Problem> {
    let file = script.file.with_text(without_restrictions(&script.file.text, dialect));
    // A stored package or tenant's version of format 1 must keep running.
    if let Some(problem) = first_lookalike(&file, dialect).map(format_1::downgrade_to_warning)
        && problem.severity == Severity::Error
    {
        return Err(problem);
    }
    let mut statements = Vec::new();
    for (extent, _) in split(&file.text, dialect) {
        let line_end = file.line_at(extent.start).1.end;
        let place = file.place(extent.start..extent.end.min(line_end));
        let text = placeholders::replace(&file, extent, dialect, settings, policy)?;
        // A placeholder's value may hold statements of its own.
        for (extent, verdict) in split(&text, dialect) {
            verdict.map_err(|error| {
                failed(script, &error.to_string())
                    .at(&place)
                    .fix(error.fix_in_a_migration())
            })?;
            if text[extent.clone()].starts_with('\\') {
                let problem = failed(script, "this is a command of psql, and not SQL").at(&place);
                return Err(problem.fix("delete the line"));
            }
            if dialect == Dialect::Postgres && locks_the_catalog(&tokens(&text[extent.clone()], dialect)) {
                let reason =
                    "this statement locks the server's catalog, and would wait for ever for the migrations' own lock";
                return Err(failed(script, reason).at(&place).fix("name a table, or run it by hand"));
            }
            statements.push(Statement {
                text: text[extent].to_owned(),
                place: place.clone(),
            });
        }
    }

    let (alone, together): (Vec<_>, Vec<_>) = statements.iter().partition(|statement| {
        dialect == Dialect::Postgres && refuses_a_transaction(&tokens(&statement.text, dialect))
    });
    if let Some(statement) = alone.first()
        && !together.is_empty()
    {
        let reason = "this statement cannot run in a transaction, and others in the file need one";
        return Err(failed(script, reason)
            .at(&statement.place)
            .fix("move it to a migration of its own"));
    }
    Ok(Prepared {
        script,
        is_transactional: alone.is_empty(),
        statements,
    })
}

/// Finds a character that only looks like a space or punctuation. Both databases would read it as a letter of a name.
fn first_lookalike(file: &Arc<TextFile>, dialect: Dialect) -> Option<Problem> {
    let tokens = tokens(&file.text, dialect);
    let mut bare = tokens.iter().filter(|token| token.kind != Kind::Quoted);
    let found = bare.find_map(|token| Some(Lookalike::find(token.text)?.shifted(token.offset)))?;
    Some(found.problem().at(&file.place(found.span.clone())))
}

/// pg_dump writes `\restrict` and `\unrestrict`, which only psql understands. They are replaced by spaces, so that all
/// other text keeps its offset.
fn without_restrictions(text: &str, dialect: Dialect) -> String {
    let mut blanked = text.to_owned();
    if !text.contains("\\restrict") && !text.contains("\\unrestrict") {
        return blanked;
    }
    for pair in tokens(text, dialect).windows(2) {
        if pair[0].is(&["\\"]) && pair[1].is(&["restrict", "unrestrict"]) {
            let start = pair[0].offset;
            let length = text[start..].find('\n').unwrap_or(text.len() - start);
            blanked.replace_range(start..start + length, &" ".repeat(length));
        }
    }
    blanked
}

/// Whether it is `vacuum full` or `reindex` of a whole database. Those would wait for the transaction that holds the
/// migration lock, which has read the catalog.
fn locks_the_catalog(tokens: &[Token<'_>]) -> bool {
    let has = |words: &[&str]| tokens.iter().any(|token| token.is(words));
    let [first, rest @ ..] = tokens else {
        return false;
    };
    if first.is(&["reindex"]) {
        return has(&["system", "database"]) && !has(&["index", "table", "schema", "concurrently"]);
    }
    let names_no_table = match rest {
        [open, ..] if open.is(&["("]) => rest.iter().position(|token| token.is(&[")"])) == Some(rest.len() - 1),
        _ => rest
            .iter()
            .all(|token| token.is(&["full", "freeze", "verbose", "analyze", "analyse"])),
    };
    first.is(&["vacuum"]) && has(&["full"]) && names_no_table
}

fn refuses_a_transaction(tokens: &[Token<'_>]) -> bool {
    let has = |words: &[&str]| tokens.iter().any(|token| token.is(words));
    let [first, rest @ ..] = tokens else {
        return false;
    };
    let second_is = |words: &[&str]| rest.first().is_some_and(|second| second.is(words));
    if first.is(&["create", "drop"]) {
        return second_is(&["database", "tablespace"]) || (second_is(&["index", "unique"]) && has(&["concurrently"]));
    }
    if first.is(&["alter"]) {
        return second_is(&["system"]) || (has(&["detach"]) && has(&["concurrently"]));
    }
    if first.is(&["reindex"]) {
        return has(&["concurrently"]) || !has(&["index", "table"]);
    }
    first.is(&["vacuum"])
}
