//! Finds out what a statement may do besides returning rows. A `select` can do anything through a function or a view,
//! so each name in it is looked up in the server's catalog.
//!
//! The session is reset only after a statement that writes or can reach the user's code, so a plain read pays nothing
//! for that.

use super::preparer::Preparer;
use super::session::quoted;
use crate::statement::tokens::Token;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effects {
    /// It reads plain tables, with functions that change nothing.
    None,
    /// It is such a read, and locks its rows.
    RowLocks,
    /// It may leave something on its connection, such as a setting or a lock.
    Session,
    Writes,
}

/// Whether a name is that of a function that may write. Users' objects have IDs from 16384 on.
const CALLS_A_WRITER: &str =
    "exists (select from pg_catalog.pg_proc where proname = any (NAMES) and provolatile = 'v' and oid >= 16384)";

/// Whether a name can lead to any code other than PostgreSQL's own harmless functions. The languages 12 and 13 are
/// `internal` and `c`.
const REACHES_CODE: &str = "exists (select from pg_catalog.pg_proc where proname = any (NAMES) \
        and (provolatile = 'v' or oid >= 16384 and prolang not in (12, 13) or prokind = 'a' and oid >= 16384)) \
    or exists (select from pg_catalog.pg_class where relname = any (NAMES) and (relkind in ('v', 'f') or relrowsecurity)) \
    or exists (select from pg_catalog.pg_proc where prolang not in (12, 13) and oid in \
        (select oprcode from pg_catalog.pg_operator where oid >= 16384 \
        union all select castfunc from pg_catalog.pg_cast where oid >= 16384))";

const SEEMS_TO_COMMIT: &str = r"exists (select from pg_catalog.pg_proc
    where proname = any (NAMES) and prokind = 'p' and prosrc ~* '\m(commit|rollback)\s*(;|and\M)')";

pub(super) async fn find(preparer: &mut Preparer<'_>, tokens: &[Token<'_>], may_write: bool) -> Effects {
    let is_a_read = begins_with(tokens, &["select", "values", "with", "("]);
    if may_write || !is_a_read || has(tokens, &["into"]) {
        return Effects::Writes;
    }
    let locks = |pair: &[Token<'_>]| pair[0].is(&["for"]) && pair[1].is(&["update", "share", "no", "key"]);
    match ask(preparer, [CALLS_A_WRITER, REACHES_CODE], tokens).await {
        Some([false, false]) if tokens.windows(2).any(locks) => Effects::RowLocks,
        Some([false, false]) => Effects::None,
        Some([false, true]) => Effects::Session,
        _ => Effects::Writes,
    }
}

/// Whether a statement names a procedure that seems to commit or roll back.
pub(super) async fn commits(preparer: &mut Preparer<'_>, tokens: &[Token<'_>]) -> bool {
    ask(preparer, [SEEMS_TO_COMMIT], tokens).await == Some([true])
}

/// Whether a read may ask about its own transaction, and so could tell that it shares one with others.
pub(super) fn inspects_its_transaction(tokens: &[Token<'_>]) -> bool {
    let inspects = |name: String| name.starts_with("pg_") || name.starts_with("txid_") || name == "current_setting";
    let names = tokens.iter().filter_map(Token::name);
    names.map(str::to_ascii_lowercase).any(inspects)
}

fn begins_with(tokens: &[Token<'_>], words: &[&str]) -> bool {
    tokens.first().is_some_and(|first| first.is(words))
}

fn has(tokens: &[Token<'_>], words: &[&str]) -> bool {
    tokens.iter().any(|token| token.is(words))
}

/// Evaluates conditions in which `NAMES` stands for the names in a statement.
async fn ask<const N: usize>(
    preparer: &mut Preparer<'_>,
    conditions: [&str; N],
    tokens: &[Token<'_>],
) -> Option<[bool; N]> {
    // A name with Unicode escapes cannot be looked up.
    if tokens.windows(2).any(|pair| pair[0].is(&["u"]) && pair[1].is(&["&"])) {
        return None;
    }
    let names = tokens.iter().filter_map(Token::name);
    let mut names = Vec::from_iter(names.flat_map(|name| [quoted(name), quoted(&name.to_ascii_lowercase())]));
    names.sort_unstable();
    names.dedup();
    let names = format!("array[{}]::name[]", names.join(", "));
    let query = format!("select {}", conditions.join(", ")).replace("NAMES", &names);
    preparer.query_flags(&query).await.ok()
}
