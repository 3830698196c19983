//! The tables that wasmboot keeps in an application's database. `wasmboot_formats` has the version of each.

use std::time::Duration;

use super::connection::Dialect;
use super::pool::Lease;
use super::source::DataSource;
use super::statement::own;
use super::value::{SqlError, Value};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::plan::advice::Isolation;

/// Every release reads this one, so it can never change.
const FORMATS: &str = "create table if not exists wasmboot_formats (name text primary key, version integer not null)";

/// Between two attempts at the lock.
const MAX_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct OwnTable {
    pub name: &'static str,
    /// It rises with a change that earlier releases could not work with.
    pub version: i64,
    /// The statements that create it, unless it is there.
    pub definition: fn(Dialect) -> String,
}

impl OwnTable {
    /// Creates it, or refuses one that a later release has made.
    pub async fn open(&self, source: &DataSource) -> Result<(), Problem> {
        let mut lease = source.lend_at_start().await?;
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

    /// Gives the version that it had. Nothing is written if all is there, so a user who may not create tables can start.
    async fn find_or_create(&self, lease: &mut Lease, dialect: Dialect) -> Result<Option<i64>, SqlError> {
        if exists(lease, "wasmboot_formats").await
            && let Some(found) = self.stored_version(lease, dialect).await?
            && (found > self.version || exists(lease, self.name).await)
        {
            return Ok(Some(found));
        }

        begin_alone(lease, dialect).await?;
        lease.control(FORMATS).await?;
        // Another process may have been first.
        let found = self.stored_version(lease, dialect).await?;
        if found.is_none_or(|found| found <= self.version) {
            lease.control((self.definition)(dialect)).await?;
        }
        if found.is_none() {
            let row = vec![Value::Text(self.name.to_owned()), Value::Integer(self.version)];
            lease
                .run(own("insert into wasmboot_formats values (?, ?)", dialect, row))
                .await?;
        }
        lease.end(true).await.map(|()| found)
    }

    async fn stored_version(&self, lease: &mut Lease, dialect: Dialect) -> Result<Option<i64>, SqlError> {
        let name = vec![Value::Text(self.name.to_owned())];
        let request = own("select version from wasmboot_formats where name = ?", dialect, name);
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

/// By its bare name.
pub(super) async fn has_table(lease: &mut Lease, dialect: Dialect, table: &str) -> Result<bool, SqlError> {
    let text = match dialect {
        Dialect::Sqlite => "select 1 from sqlite_schema where name = ?",
        Dialect::Postgres => "select 1 where to_regclass(?) is not null",
    };
    let request = own(text, dialect, vec![Value::Text(table.to_owned())]);
    Ok(lease.run(request).await?.count > 0)
}

/// Begins a transaction that no other process's change of the schema runs beside. On SQLite, every writer's is one.
///
/// It does not wait within the server: the holder may be building an index concurrently, which waits for every older statement.
pub(super) async fn begin_alone(lease: &mut Lease, dialect: Dialect) -> Result<(), SqlError> {
    let attempt = format!("select pg_try_advisory_xact_lock({})", i64::from_be_bytes(*b"wasmboot"));
    let mut pause = Duration::from_millis(5);
    loop {
        lease.begin(Isolation::ReadCommitted, false).await?;
        if dialect == Dialect::Sqlite {
            return Ok(());
        }
        if lease.run(own(&attempt, dialect, Vec::new())).await?.into_first() == Some(Value::Boolean(true)) {
            return Ok(());
        }
        lease.end(false).await?;
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(MAX_PAUSE);
    }
}
