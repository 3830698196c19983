//! Finds out what a statement may do besides returning rows. A `select` can do anything through a function or a view,
//! so each name in it is looked up in the server's catalog.
//!
//! The session is reset only after a statement that writes or can reach the user's code, so a plain read pays nothing
//! for that.

use tokio_postgres::types::Type;

use super::preparer::Preparer;
use crate::statement::tokens::Token;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effects {
    /// It reads plain tables, with functions that change nothing.
    None,
    /// It may leave something on its connection, such as a setting or a lock.
    Session,
    Writes,
}

/// Returns whether a name is that of a function that may write, and whether a name can lead to any code other than
/// PostgreSQL's own harmless functions. Users' objects have IDs from 16384 on, and the languages 12 and 13 are
/// `internal` and `c`.
const CATALOG_QUERY: &str = "select \
    exists (select from pg_catalog.pg_proc where proname = any ($1::name[]) and provolatile = 'v' and oid >= 16384), \
    exists (select from pg_catalog.pg_proc where proname = any ($1::name[]) \
        and (provolatile = 'v' or oid >= 16384 and prolang not in (12, 13) or prokind = 'a' and oid >= 16384)) \
    or exists (select from pg_catalog.pg_class where relname = any ($1::name[]) and (relkind in ('v', 'f') or relrowsecurity)) \
    or exists (select from pg_catalog.pg_proc where prolang not in (12, 13) and oid in \
        (select oprcode from pg_catalog.pg_operator where oid >= 16384 \
        union all select castfunc from pg_catalog.pg_cast where oid >= 16384))";

pub(super) async fn find(preparer: &Preparer<'_>, tokens: &[Token<'_>], may_write: bool) -> Effects {
    let is_a_read = tokens
        .first()
        .is_some_and(|first| first.is(&["select", "values", "with", "("]));
    if may_write || !is_a_read || tokens.iter().any(|token| token.is(&["into"])) {
        return Effects::Writes;
    }
    // A name with Unicode escapes cannot be looked up.
    if tokens.windows(2).any(|pair| pair[0].is(&["u"]) && pair[1].is(&["&"])) {
        return Effects::Writes;
    }
    let names = names(tokens);
    let answer = preparer
        .client
        .query_typed_one(CATALOG_QUERY, &[(&names, Type::TEXT_ARRAY)])
        .await;
    let answer = preparer.recover(answer).await;
    match answer.and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?))) {
        Ok((false, false)) => Effects::None,
        Ok((false, true)) => Effects::Session,
        _ => Effects::Writes,
    }
}

/// Whether a statement names a procedure that seems to commit or roll back.
pub(super) async fn commits(preparer: &Preparer<'_>, tokens: &[Token<'_>]) -> bool {
    const CATALOG_QUERY: &str = r"select exists (select from pg_catalog.pg_proc
        where proname = any ($1::name[]) and prokind = 'p' and prosrc ~* '\m(commit|rollback)\s*(;|and\M)')";
    let names = names(tokens);
    let answer = preparer
        .client
        .query_typed_one(CATALOG_QUERY, &[(&names, Type::TEXT_ARRAY)])
        .await;
    matches!(preparer.recover(answer).await.and_then(|row| row.try_get(0)), Ok(true))
}

fn names(tokens: &[Token<'_>]) -> Vec<String> {
    let names = tokens.iter().filter_map(|token| token.name());
    let mut names: Vec<String> = names
        .flat_map(|name| [name.to_owned(), name.to_ascii_lowercase()])
        .collect();
    names.sort_unstable();
    names.dedup();
    names
}
