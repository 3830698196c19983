//! Applies the migrations that a database has not had yet, each in a transaction of its own.

mod files;

use std::collections::BTreeMap;

pub(super) use files::Folder;
use files::{Script, Version};

use super::connection::Dialect;
use super::own_table::{OwnTable, begin_alone};
use super::pool::Lease;
use super::source::DataSource;
use super::statement::{self, own};
use super::value::{ErrorKind, SqlError, Value};
use crate::diagnostics::Problem;
use crate::tenancy;

const HISTORY: OwnTable = OwnTable {
    name: "wasmboot_migrations",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_migrations \
         (version text primary key, description text not null, checksum text not null, applied_at text not null)"
            .to_owned()
    },
};

/// It leaves a connection in the pool, also if there are none. So a database that cannot be used stops the start, and
/// SQLite has the files that it needs for reading before the disk can fill.
pub(super) async fn apply(source: &DataSource, scripts: &[Script], logs: bool) -> Result<(), Problem> {
    if !scripts.is_empty() {
        HISTORY.open(source).await?;
        if is_behind(source, scripts).await? {
            catch_up(source, scripts, logs).await?;
        }
    }
    source.lend_at_start().await.map(drop)
}

async fn is_behind(source: &DataSource, scripts: &[Script]) -> Result<bool, Problem> {
    let unusable = |error| source.unusable(&error);
    let mut lease = source.lend_at_start().await?;
    lease.allow_start_time();
    let history = read_history(&mut lease, source.dialect).await.map_err(unusable)?;
    lease.end(false).await.map_err(unusable)?;
    let is_behind = next(scripts, &history)?.is_some();
    let (applied, known) = (history.keys().next_back(), scripts.last().map(|script| &script.version));
    if let Some(applied) = applied.filter(|_| applied > known) {
        tracing::warn!(
            "The data source `{}` is at version {applied}, which is later than this application's migrations",
            source.name
        );
    }
    Ok(is_behind)
}

async fn catch_up(source: &DataSource, scripts: &[Script], logs: bool) -> Result<(), Problem> {
    let unusable = |error| source.unusable(&error);
    let mut lease = source.lend_at_start().await?;
    // The scripts may change its settings, too.
    lease.retire();
    lease.allow_start_time();
    if source.dialect == Dialect::Sqlite {
        // A table is changed by copying it and dropping the old one, which would cascade to the rows that refer to it.
        lease.control("pragma foreign_keys = off").await.map_err(unusable)?;
    }
    loop {
        // Another process may have applied some meanwhile.
        let history = read_history(&mut lease, source.dialect).await.map_err(unusable)?;
        let Some(script) = next(scripts, &history)? else {
            return lease.end(false).await.map_err(unusable);
        };
        run(&mut lease, source, script).await?;
        if logs {
            tracing::info!("Applied {} to the data source `{}`", script.shown(), source.name);
        }
    }
}

/// Takes the lock, and gives the checksum of each version.
async fn read_history(lease: &mut Lease, dialect: Dialect) -> Result<BTreeMap<Version, String>, SqlError> {
    begin_alone(lease, dialect).await?;
    let request = own("select version, checksum from wasmboot_migrations", dialect, Vec::new());
    let table = lease.run(request).await?;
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

async fn run(lease: &mut Lease, source: &DataSource, script: &Script) -> Result<(), Problem> {
    let failed = |reason: String, fix: &str| {
        let message = format!("{} failed, and has changed nothing: {reason}", script.shown());
        Problem::error("migration-failed", message).fix(fix)
    };
    // A full disk or a lost server is not the script's fault. Going beyond a tenant's limits is.
    let refused = |error: SqlError, fix: &str| match error.kind {
        ErrorKind::Unavailable if tenancy::current().is_none() => source.unusable(&error).note(format!(
            "that stopped {}, which is applied whole or not at all",
            script.shown()
        )),
        _ => failed(error.message, fix),
    };
    for (extent, verdict) in statement::split(&script.file.text, source.dialect) {
        let place = script
            .file
            .place(extent.start..extent.end.min(script.file.line_at(extent.start).1.end));
        verdict.map_err(|(reason, fix)| failed(reason, fix).at(&place))?;
        let outcome = lease.migrate(&script.file.text[extent]).await;
        let fix = "mend it; SQL for one database alone goes in the folder `sqlite` or `postgres`";
        outcome.map_err(|error| refused(error, fix).at(&place))?;
    }
    commit(lease, source.dialect, script)
        .await
        .map_err(|error| refused(error, "mend it"))
}

async fn commit(lease: &mut Lease, dialect: Dialect, script: &Script) -> Result<(), SqlError> {
    if dialect == Dialect::Postgres {
        lease.reset_settings().await?;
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
            "insert into wasmboot_migrations (version, description, checksum, applied_at) values (?, ?, ?, ?)",
            dialect,
            row.map(Value::Text).into(),
        ))
        .await?;
    lease.end(true).await
}
