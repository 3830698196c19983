//! Applies a script whose statements PostgreSQL refuses in a transaction, such as `create index concurrently`.
//!
//! Each statement that has run is noted, so that a start after a failure goes on with the next.

use super::Migrator;
use super::history::{Row, text_of};
use super::script::Kind;
use super::statements::Prepared;
use crate::connection::Dialect;
use crate::own_table::begin_exclusive;
use crate::pool::Lease;
use crate::statement::host_request;
use crate::statement::tokens::tokens;
use crate::transaction::Isolation;
use crate::value::{ErrorKind, SqlError, Value};
use wasmboot_config::diagnostics::Problem;

const DIALECT: Dialect = Dialect::Postgres;

/// The arguments are a table and an index, as a statement has written them.
const INVALID_INDEX: &str = "select i.indexrelid::regclass::text from pg_index i join pg_class c on c.oid = i.indexrelid \
    where not i.indisvalid and i.indrelid = to_regclass(?) and c.relname = (parse_ident(?))[1]::name";

impl Migrator<'_> {
    /// Returns whether the script was still pending.
    pub(super) async fn apply_without_transaction(
        &self,
        lease: &mut Lease,
        prepared: &Prepared<'_>,
    ) -> Result<bool, Problem> {
        let Prepared { script, statements, .. } = prepared;
        let unusable = |error| self.source.unusable(&error);
        if self.max_connections < 2 {
            let message = format!(
                "{} runs outside a transaction, and needs a second connection for its lock",
                script.display_name()
            );
            return Err(Problem::error("migration-failed", message).fix("raise the data source's `pool.max` to 2"));
        }
        // The lock lasts for a transaction, so a second connection holds it. A concurrent index waits for every older
        // snapshot. So that connection reads none of the application's tables, and a plain statement makes it release
        // its latest snapshot.
        let mut lock = self.source.acquire_at_start().await?;
        lock.allow_start_time();
        begin_exclusive(&mut lock, DIALECT).await.map_err(unusable)?;
        let waits = lock.control("set local idle_in_transaction_session_timeout = 0");
        waits.await.map_err(unusable)?;
        let Some(rows) = self.rows_if_pending(lease, script).await? else {
            lock.end(false).await.map_err(unusable)?;
            return Ok(false);
        };

        if !has_its_search_path(lease).await.map_err(unusable)? {
            let message = format!(
                "{} runs outside a transaction, where a pooler does not keep the URL's `search_path`",
                script.display_name()
            );
            return Err(Problem::error("migration-failed", message)
                .fix("start once with the server's own `url`, or use `alter role NAME set search_path`"));
        }

        let history = self.history(lease).await?;
        let mut done = Vec::new();
        for statement in statements {
            let row = Row::partial(script, &statement.text);
            if !history.has(&row) {
                run(lease, &statement.text).await.map_err(|error| {
                    Problem::error("migration-failed", format!("{} failed: {error}", script.display_name()))
                        .at(&statement.place)
                        .note("it runs outside a transaction, so the statements before this one stay applied")
                        .fix("correct the statement or the data; the next start goes on from here")
                })?;
            }
            if !matches!(script.kind, Kind::Callback(..)) {
                row.write(lease, DIALECT).await.map_err(unusable)?;
                done.push(row);
            }
        }
        let recording = async {
            lease.begin(Isolation::ReadCommitted, false).await?;
            for row in &done {
                row.delete(lease, DIALECT).await?;
            }
            self.write(lease, &rows).await?;
            lease.end(true).await?;
            lock.end(false).await
        };
        recording.await.map_err(unusable)?;
        Ok(true)
    }
}

/// Whether the `search_path` also holds outside a transaction. Behind a pooler, settings last only for a transaction,
/// and an unqualified name could then mean another schema's table.
async fn has_its_search_path(lease: &mut Lease) -> Result<bool, SqlError> {
    const DIGEST: &str = "hashtext(current_schemas(false)::text)::text";
    let usual = lease
        .run(host_request(&format!("select {DIGEST}"), DIALECT, Vec::new()))
        .await?;
    let usual = usual.into_first().as_ref().map(text_of).unwrap_or_default();
    // Behind a pooler only `control` runs outside a transaction, and it returns no rows.
    let comparison = format!("do $$ begin if {DIGEST} <> '{usual}' then raise 'it differs'; end if; end $$");
    match lease.control(comparison).await {
        Err(error) if error.kind == ErrorKind::Check => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

/// Runs one statement. An index build that fails or is interrupted leaves an invalid index, which slows writes and
/// which `if not exists` would accept as finished, so such an index is dropped.
async fn run(lease: &mut Lease, text: &str) -> Result<(), SqlError> {
    drop_invalid_index(lease, text).await?;
    let outcome = lease.migrate(text).await;
    if outcome.is_err() {
        // The statement's own error says more, and the next start tries this again.
        _ = drop_invalid_index(lease, text).await;
    }
    outcome
}

async fn drop_invalid_index(lease: &mut Lease, text: &str) -> Result<(), SqlError> {
    let Some(names) = table_and_index(text) else {
        return Ok(());
    };
    let found = lease
        .run(host_request(INVALID_INDEX, DIALECT, names.map(Value::Text).into()))
        .await?;
    match found.into_first() {
        Some(index) => {
            lease
                .migrate(format!("drop index concurrently {}", text_of(&index)))
                .await
        }
        None => Ok(()),
    }
}

/// Returns the two names in `create index … NAME on [only] TABLE`.
fn table_and_index(text: &str) -> Option<[String; 2]> {
    let tokens = tokens(text, DIALECT);
    let on = tokens.iter().position(|token| token.is(&["on"]))?;
    let index = tokens[..on].last().filter(|name| !name.is(&["concurrently"]))?;
    let rest = tokens[on + 1..].iter().skip_while(|token| token.is(&["only"]));
    let table = rest
        .take_while(|token| !token.is(&["(", "using"]))
        .map(|token| token.text);
    tokens[0]
        .is(&["create"])
        .then(|| [table.collect(), index.text.to_owned()])
}
