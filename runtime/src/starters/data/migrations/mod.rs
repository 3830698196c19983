//! Applies the migrations that a database has not had yet, each in a transaction of its own.

mod files;

use std::collections::BTreeMap;

pub(super) use files::Folder;
use files::{Script, Version};

use super::connection::Dialect;
use super::pool::Lease;
use super::source::DataSource;
use super::statement::{self, own};
use super::value::{ErrorKind, SqlError, Value};
use crate::diagnostics::Problem;
use crate::plan::advice::Isolation;

const HISTORY: &str = "create table if not exists wasmboot_migrations (version text primary key, description text not null, checksum text not null, applied_at text not null)";

/// Begins a transaction that no other process's change of the schema runs beside. On SQLite, every writer's is one.
async fn begin_alone(lease: &mut Lease, dialect: Dialect) -> Result<(), SqlError> {
    lease.begin(Isolation::ReadCommitted, false).await?;
    match dialect {
        Dialect::Postgres => {
            lease
                .control(format!(
                    "select pg_advisory_xact_lock({})",
                    i64::from_be_bytes(*b"wasmboot")
                ))
                .await
        }
        Dialect::Sqlite => Ok(()),
    }
}

/// Unless it is there, so that a user who may not create tables can start.
pub(super) async fn create_own_table(source: &DataSource, name: &str, statements: &str) -> Result<(), Problem> {
    let mut lease = source.lend_at_start().await?;
    let creating = async {
        if lease.describe(format!("select * from {name}").into()).await.is_ok() {
            return Ok(());
        }
        begin_alone(&mut lease, source.dialect).await?;
        lease.control(statements).await?;
        lease.end(true).await
    };
    creating.await.map_err(|error| source.unusable(&error))
}

/// It connects even if there are none, so that a database that cannot be used stops the start.
pub(super) async fn apply(source: &DataSource, scripts: &[Script], logs: bool) -> Result<(), Problem> {
    let mut lease = source.lend_at_start().await?;
    let unusable = |error| source.unusable(&error);
    if scripts.is_empty() {
        return Ok(());
    }
    // The scripts may change its settings, too.
    lease.retire();
    lease.allow_start_time();
    if source.dialect == Dialect::Sqlite {
        // A table is changed by copying it and dropping the old one, which would cascade to the rows that refer to it.
        lease.control("pragma foreign_keys = off").await.map_err(unusable)?;
    }
    loop {
        let history = read_history(&mut lease, source.dialect).await.map_err(unusable)?;
        let Some(script) = next(scripts, &history)? else {
            let (applied, known) = (history.keys().next_back(), scripts.last().map(|script| &script.version));
            if let Some(applied) = applied.filter(|_| applied > known) {
                tracing::warn!(
                    "The data source `{}` is at version {applied}, which is later than this application's migrations",
                    source.name
                );
            }
            return lease.end(false).await.map_err(unusable);
        };
        run(&mut lease, source.dialect, script).await?;
        if logs {
            tracing::info!("Applied {} to the data source `{}`", script.shown(), source.name);
        }
    }
}

/// Takes the lock, and gives the checksum of each version.
async fn read_history(lease: &mut Lease, dialect: Dialect) -> Result<BTreeMap<Version, String>, SqlError> {
    begin_alone(lease, dialect).await?;
    let read = || own("select version, checksum from wasmboot_migrations", dialect, Vec::new());
    // A user who may not create tables can still start on a database that is up to date.
    let table = match lease.run(read()).await {
        Ok(table) => table,
        Err(_) => {
            lease.control(HISTORY).await?;
            lease.run(read()).await?
        }
    };
    let text = |value: &Value| String::from_utf8_lossy(value.bytes()).into_owned();
    Ok(table
        .rows
        .iter()
        .filter_map(|row| Some((Version::parse(&text(&row[0]))?, text(&row[1]))))
        .collect())
}

/// The first that is still to be applied, if the files agree with what has been.
fn next<'a>(scripts: &'a [Script], history: &BTreeMap<Version, String>) -> Result<Option<&'a Script>, Problem> {
    let problem = |message: String, fix: &str| Err(Problem::error("invalid-migration", message).fix(fix));
    for (version, checksum) in history {
        match scripts.iter().find(|script| script.version == *version) {
            Some(script) if script.checksum() != *checksum => {
                return problem(
                    format!("{} has changed since it was applied", script.shown()),
                    "put it back as it was, and make the change in a new migration; in development, delete the database",
                );
            }
            // A later one is that of a newer release, which may run beside this one.
            None if scripts.iter().any(|script| script.version > *version) => {
                return problem(
                    format!("the migration of version {version} has been applied, and its file is gone"),
                    "put it back",
                );
            }
            _ => {}
        }
    }
    let next = scripts.iter().find(|script| !history.contains_key(&script.version));
    match next.zip(history.keys().next_back()) {
        Some((script, latest)) if script.version < *latest => problem(
            format!(
                "{} has not been applied, and the later version {latest} has",
                script.shown()
            ),
            "give it a version after that one",
        ),
        _ => Ok(next),
    }
}

async fn run(lease: &mut Lease, dialect: Dialect, script: &Script) -> Result<(), Problem> {
    let failed = |reason: String| {
        Problem::error(
            "migration-failed",
            format!("{} failed, and has changed nothing: {reason}", script.shown()),
        )
    };
    for (extent, verdict) in statement::split(&script.file.text, dialect) {
        let place = script
            .file
            .place(extent.start..extent.end.min(script.file.line_at(extent.start).1.end));
        verdict.map_err(|reason| {
            failed(reason)
                .at(&place)
                .fix("remove it; each migration is one transaction")
        })?;
        let outcome = lease.migrate(&script.file.text[extent]).await;
        outcome.map_err(|error| {
            failed(error.message)
                .at(&place)
                .fix("mend it; SQL for one database alone goes in the folder `sqlite` or `postgres`")
        })?;
    }
    commit(lease, dialect, script)
        .await
        .map_err(|error| failed(error.message).fix("mend it"))
}

async fn commit(lease: &mut Lease, dialect: Dialect, script: &Script) -> Result<(), SqlError> {
    if dialect == Dialect::Postgres {
        lease
            .control("reset all; reset role; set standard_conforming_strings = on")
            .await?;
    } else if let Some(table) = lease
        .run(own(
            "select \"table\" from pragma_foreign_key_check limit 1",
            dialect,
            Vec::new(),
        ))
        .await?
        .into_first()
    {
        let table = String::from_utf8_lossy(table.bytes());
        return Err(ErrorKind::ForeignKey.because(format!(
            "it leaves rows in `{table}` that refer to none (deletes do not cascade in a migration on SQLite)"
        )));
    }
    let row = [
        script.version.to_string(),
        script.description.clone(),
        script.checksum(),
        format!("{:.0}", jiff::Timestamp::now()),
    ];
    lease
        .run(own(
            "insert into wasmboot_migrations values (?, ?, ?, ?)",
            dialect,
            row.map(Value::Text).into(),
        ))
        .await?;
    lease.end(true).await
}
