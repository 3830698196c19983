//! Records the evictions of caches, so that they reach every replica.
//!
//! The version of a bucket is the sum of `count` over its rows. An eviction begins by adding a row, so that no two
//! evictions wait for each other's lock, and that row commits with the caller's transaction. It ends by folding the
//! finished rows into one.

use std::sync::Arc;

use async_trait::async_trait;

use crate::connection::Dialect;
use crate::own_table::OwnTable;
use crate::source::DataSource;
use crate::sources::DataSources;
use crate::table::Table;
use crate::transaction::Scope;
use crate::value::Value;
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_core::context::Caller;
use wasmboot_starters::cache::{EvictionLog, LogEntry};

const TABLE: OwnTable = OwnTable {
    name: "wasmboot_evictions",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_evictions (cache text not null, bucket integer not null, id bigint not null, \
         count bigint not null, held_until timestamptz not null, primary key (cache, bucket, id))"
            .to_owned()
    },
};

/// The bucket of an eviction without a key.
const ALL: i64 = -1;

/// Returns null while an eviction is under way.
const VERSION: &str = "select case when bool_or(held_until > clock_timestamp()) then null else coalesce(sum(count), 0)::bigint end \
    from wasmboot_evictions where cache = $1::text and bucket in ($2::integer, $3::integer)";

/// If a replica dies during an eviction, results stay uncached until the row's lease is over.
const BEGIN: &str = "insert into wasmboot_evictions (cache, bucket, id, count, held_until) \
    values ($1::text, $2::integer, $3::bigint, 1, clock_timestamp() + interval '60 seconds')";

const END: &str = "with finished as (\
      delete from wasmboot_evictions where cache = $1::text and bucket = $2::integer and id in (\
        select id from wasmboot_evictions where cache = $1::text and bucket = $2::integer \
        and (id = $3::bigint or held_until <= clock_timestamp()) for update skip locked) \
      returning count) \
    insert into wasmboot_evictions (cache, bucket, id, count, held_until) \
    select $1::text, $2::integer, $4::bigint, coalesce(sum(count), 0) + 1, '-infinity' from finished";

struct EvictionTable {
    sources: Arc<DataSources>,
    source: Arc<DataSource>,
}

pub(crate) async fn open(source: &DataSource) -> Result<(), Problem> {
    TABLE.open(source).await.map_err(|problem| {
        problem.note(
            "replicas tell each other of `evict` through the table `wasmboot_evictions`; \
             a single process can do without, by `each-replica = true` in each `cache`",
        )
    })
}

/// Returns a log in the first data source that is on PostgreSQL, if there is one.
pub(crate) fn in_postgres(sources: &Arc<DataSources>) -> Option<Arc<dyn EvictionLog>> {
    let source = sources.usable().find(|source| source.dialect == Dialect::Postgres)?;
    Some(Arc::new(EvictionTable {
        sources: sources.clone(),
        source: source.clone(),
    }))
}

impl EvictionTable {
    /// Runs in the caller's transaction, since waiting for a second connection could exhaust the pool.
    async fn run(&self, caller: &Caller, text: &str, arguments: Vec<Value>) -> Result<Table, BoxError> {
        self.source.query(caller, text, arguments).await.map_err(Into::into)
    }
}

fn row_of(eviction: &LogEntry) -> Vec<Value> {
    vec![
        Value::Text(eviction.cache.clone()),
        Value::Integer(eviction.bucket.map_or(ALL, i64::from)),
        Value::Integer(eviction.id),
    ]
}

#[async_trait]
impl EvictionLog for EvictionTable {
    fn prepare(&self) {
        let source = self.sources.require(&self.source.name).ok();
        self.sources.pending.lock().eviction_source = source.map(|source| source.name.clone());
    }

    async fn version(&self, caller: &Caller, cache: &str, bucket: u16) -> Result<Option<i64>, BoxError> {
        let arguments = vec![
            Value::Text(cache.to_owned()),
            Value::Integer(bucket.into()),
            Value::Integer(ALL),
        ];
        let table = self.run(caller, VERSION, arguments).await?;
        Ok(table.into_first().and_then(|version| version.integer()))
    }

    async fn begin(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), BoxError> {
        // A read-only transaction cannot add a row. The eviction ends after the transaction, and still raises the
        // version then.
        if Scope::level(caller, &self.source).is_some_and(|level| level.transaction.is_read_only) {
            return Ok(());
        }
        self.run(caller, BEGIN, row_of(eviction)).await.map(drop)
    }

    async fn end(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), BoxError> {
        let mut arguments = row_of(eviction);
        arguments.push(Value::Integer(fastrand::i64(..)));
        self.run(caller, END, arguments).await.map(drop)
    }
}
