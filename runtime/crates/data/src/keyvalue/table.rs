//! A bucket as rows of one table. Its statements take part in the caller's transaction.

use std::sync::Arc;

use crate::connection::Dialect;
use crate::own_table::OwnTable;
use crate::source::DataSource;
use crate::table::Table;
use crate::transaction::{Isolation, Propagation};
use crate::transaction::{Options, ScopeGuard};
use crate::value::{ErrorKind, SqlError, Value};
use wasmboot_config::environment::Duration;
use wasmboot_core::context::Caller;

const PAGE: usize = 1000;
const INSERT: &str =
    "insert into wasmboot_keyvalue (bucket, key, value) values ($1, $2, $3) on conflict (bucket, key) do";

pub(super) const TABLE: OwnTable = OwnTable {
    name: "wasmboot_keyvalue",
    version: 1,
    definition,
};

/// Keys are blobs, since PostgreSQL's text cannot hold a NUL. `id` is the cursor of a listing.
fn definition(dialect: Dialect) -> String {
    let (id, blob) = match dialect {
        Dialect::Sqlite => ("integer primary key", "blob"),
        Dialect::Postgres => ("bigint generated always as identity primary key", "bytea"),
    };
    format!(
        "create table if not exists wasmboot_keyvalue (id {id}, bucket text not null, key {blob} not null, value {blob} not null, unique (bucket, key)); \
         create index if not exists wasmboot_keyvalue_listing on wasmboot_keyvalue (bucket, id)"
    )
}

pub(super) struct Rows {
    pub source: Arc<DataSource>,
    pub name: String,
    /// The limit on the size of one result.
    pub max_bytes: usize,
}

impl Rows {
    async fn run(
        &self,
        caller: &Caller,
        text: &str,
        arguments: impl IntoIterator<Item = Value>,
    ) -> Result<Table, SqlError> {
        let bucket = Value::Text(self.name.clone());
        let values = std::iter::once(bucket).chain(arguments).collect();
        let request = self.source.parse(text)?.request_for(values, Some(self.max_bytes))?;
        self.source.run(caller, request).await
    }

    async fn run_with_key(&self, caller: &Caller, text: &str, key: &str, values: &[&[u8]]) -> Result<Table, SqlError> {
        let arguments: Vec<_> = [key.as_bytes()]
            .iter()
            .chain(values)
            .map(|bytes| Value::Blob(bytes.to_vec()))
            .collect();
        self.run(caller, text, arguments).await
    }

    pub async fn get(&self, caller: &Caller, key: &str) -> Result<Option<Vec<u8>>, SqlError> {
        let text = "select value from wasmboot_keyvalue where bucket = ? and key = ?";
        let table = self.run_with_key(caller, text, key, &[]).await?;
        Ok(table.into_first().map(|value| value.bytes().to_vec()))
    }

    pub async fn exists(&self, caller: &Caller, key: &str) -> Result<bool, SqlError> {
        let text = "select 1 from wasmboot_keyvalue where bucket = ? and key = ?";
        Ok(self.run_with_key(caller, text, key, &[]).await?.count > 0)
    }

    /// Stores a value, or deletes the key if there is none.
    pub async fn set(&self, caller: &Caller, key: &str, value: Option<&[u8]>) -> Result<(), SqlError> {
        if let Some(value) = value {
            let text = format!("{INSERT} update set value = excluded.value");
            self.run_with_key(caller, &text, key, &[value]).await?;
        } else {
            let text = "delete from wasmboot_keyvalue where bucket = ? and key = ?";
            self.run_with_key(caller, text, key, &[]).await?;
        }
        Ok(())
    }

    /// Writes all entries or none. They are written in the order of their keys, so that two batches cannot deadlock.
    pub async fn set_many(&self, caller: &Caller, mut entries: Vec<(String, Option<Vec<u8>>)>) -> Result<(), SqlError> {
        entries.sort_by(|first, second| first.0.cmp(&second.0));
        let (scope_guard, within) = self.begin(caller).await?;
        let mut outcome = Ok(());
        for (key, value) in &entries {
            outcome = self.set(&within, key, value.as_deref()).await;
            if outcome.is_err() {
                break;
            }
        }
        scope_guard.end(&within, outcome.is_ok()).await.and(outcome)
    }

    /// Returns the keys after a cursor, with the next cursor if there may be more.
    pub async fn keys(&self, caller: &Caller, after: i64) -> Result<(Vec<String>, Option<i64>), SqlError> {
        let text =
            format!("select id, key from wasmboot_keyvalue where bucket = ? and id > ? order by id limit {PAGE}");
        let rows = self.run(caller, &text, [Value::Integer(after)]).await?.to_rows();
        let keys = rows
            .iter()
            .map(|row| String::from_utf8_lossy(row[1].bytes()).into_owned())
            .collect();
        Ok((keys, rows.get(PAGE - 1).and_then(|last| last[0].integer())))
    }

    /// Replaces the value if it is still `old`, and returns whether it was.
    pub async fn swap(&self, caller: &Caller, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, SqlError> {
        let table = match old {
            Some(old) => {
                self.run_with_key(
                    caller,
                    "update wasmboot_keyvalue set value = $3 where bucket = $1 and key = $2 and value = $4",
                    key,
                    &[new, old],
                )
                .await?
            }
            None => {
                self.run_with_key(caller, &format!("{INSERT} nothing"), key, &[new])
                    .await?
            }
        };
        Ok(table.count > 0)
    }

    /// A counter is stored as decimal text, and must stay within `range`.
    pub async fn increment(
        &self,
        caller: &Caller,
        key: &str,
        delta: i128,
        range: (i128, i128),
    ) -> Result<i128, SqlError> {
        let (scope_guard, within) = self.begin(caller).await?;
        let adding = async {
            // This locks the row, and first creates it if it is missing.
            let locked = self
                .run_with_key(
                    &within,
                    &format!("{INSERT} update set value = wasmboot_keyvalue.value returning value"),
                    key,
                    &[b"0"],
                )
                .await?;
            let old = locked
                .into_first()
                .and_then(|value| std::str::from_utf8(value.bytes()).ok()?.parse::<i128>().ok());
            let old =
                old.ok_or_else(|| ErrorKind::Invalid.because("the value is not a whole number in decimal digits"))?;
            let new = old.checked_add(delta).filter(|new| (range.0..=range.1).contains(new));
            let new = new.ok_or_else(|| ErrorKind::Invalid.because("the sum does not fit in 64 bits"))?;
            self.set(&within, key, Some(new.to_string().as_bytes()))
                .await
                .map(|()| new)
        };
        let outcome = adding.await;
        scope_guard.end(&within, outcome.is_ok()).await.and(outcome)
    }

    async fn begin(&self, caller: &Caller) -> Result<(ScopeGuard, Caller), SqlError> {
        let options = Options {
            propagation: Propagation::Nested,
            isolation: Isolation::ReadCommitted,
            is_read_only: false,
            timeout: Duration::default(),
        };
        ScopeGuard::begin(&self.source, caller, &caller.running_function().into(), &options).await
    }
}
