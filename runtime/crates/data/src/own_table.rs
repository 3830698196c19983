//! The tables that wasmboot keeps in an application's database. `wasmboot_formats` has the version of each.

use std::time::Duration;

use super::connection::Dialect;
use super::pool::Lease;
use super::source::DataSource;
use super::statement::host_request;
use super::value::{SqlError, Value};
use crate::transaction::Isolation;
use wasmboot_config::diagnostics::Problem;

/// Every release reads this table, so it can never change.
const FORMATS: &str = "create table if not exists wasmboot_formats (name text primary key, version integer not null)";

/// The longest pause between two attempts to take the lock.
const MAX_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct OwnTable {
    pub name: &'static str,
    /// It is raised for a change that earlier releases could not work with.
    pub version: i64,
    /// Returns the statements that create the table if it is missing.
    pub definition: fn(Dialect) -> String,
}

impl OwnTable {
    /// Creates the table, or refuses one that a later release has created.
    pub async fn open(&self, source: &DataSource) -> Result<(), Problem> {
        let mut lease = source.acquire_at_start().await?;
        lease.allow_start_time();
        let found = self.find_or_create(&mut lease, source.dialect).await;
        match found.map_err(|error| source.unusable(&error))? {
            Some(found) if found > self.version => {
                let message = format!(
                    "the table `{}` of {source} is of the format {found}, and this wasmboot reads {}",
                    self.name, self.version
                );
                let problem = Problem::error("newer-format", message).at(&source.place);
                Err(problem.fix("install the wasmboot that wrote it, or a later one"))
            }
            _ => Ok(()),
        }
    }

    /// Returns the version that was stored. Nothing is written if the tables exist, so a user who may not create tables
    /// can start.
    async fn find_or_create(&self, lease: &mut Lease, dialect: Dialect) -> Result<Option<i64>, SqlError> {
        if exists(lease, "wasmboot_formats").await
            && let Some(found) = self.stored_version(lease, dialect).await?
            && (found > self.version || exists(lease, self.name).await)
        {
            return Ok(Some(found));
        }

        begin_exclusive(lease, dialect).await?;
        lease.control(FORMATS).await?;
        // Another process may have created it before this one got the lock.
        let found = self.stored_version(lease, dialect).await?;
        if found.is_none_or(|found| found <= self.version) {
            lease.control((self.definition)(dialect)).await?;
        }
        if found.is_none() {
            let row = vec![Value::Text(self.name.to_owned()), Value::Integer(self.version)];
            lease
                .run(host_request("insert into wasmboot_formats values (?, ?)", dialect, row))
                .await?;
        }
        lease.end(true).await.map(|()| found)
    }

    async fn stored_version(&self, lease: &mut Lease, dialect: Dialect) -> Result<Option<i64>, SqlError> {
        let name = vec![Value::Text(self.name.to_owned())];
        let request = host_request("select version from wasmboot_formats where name = ?", dialect, name);
        Ok(lease
            .run(request)
            .await?
            .into_first()
            .and_then(|version| version.integer()))
    }
}

async fn exists(lease: &mut Lease, table: &str) -> bool {
    lease.describe(format!("select * from {table}").into()).await.is_ok()
}

/// `table` is an unqualified name.
pub(super) async fn has_table(lease: &mut Lease, dialect: Dialect, table: &str) -> Result<bool, SqlError> {
    let text = match dialect {
        Dialect::Sqlite => "select 1 from sqlite_schema where name = ?",
        Dialect::Postgres => "select 1 where to_regclass(?) is not null",
    };
    let request = host_request(text, dialect, vec![Value::Text(table.to_owned())]);
    Ok(lease.run(request).await?.count > 0)
}

/// Begins a transaction during which no other process changes the schema. On SQLite, every writing transaction is like
/// that.
///
/// It polls for the lock and does not wait inside the server, because the holder may be building an index concurrently,
/// which waits for every older statement.
pub(super) async fn begin_exclusive(lease: &mut Lease, dialect: Dialect) -> Result<(), SqlError> {
    let attempt = format!("select pg_try_advisory_xact_lock({})", i64::from_be_bytes(*b"wasmboot"));
    let mut pause = Duration::from_millis(5);
    loop {
        lease.begin(Isolation::ReadCommitted, false).await?;
        if dialect == Dialect::Sqlite {
            return Ok(());
        }
        if lease
            .run(host_request(&attempt, dialect, Vec::new()))
            .await?
            .into_first()
            == Some(Value::Boolean(true))
        {
            return Ok(());
        }
        lease.end(false).await?;
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(MAX_PAUSE);
    }
}
