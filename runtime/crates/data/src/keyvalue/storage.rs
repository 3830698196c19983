//! Access to all buckets in one location, so that the start can inspect and move them.

use std::collections::BTreeSet;
use std::sync::Arc;

use redis::Cmd;

use super::TABLE;
use crate::connection::Dialect;
use crate::own_table::{begin_exclusive, has_table};
use crate::pool::Lease;
use crate::source::DataSource;
use crate::statement::host_request;
use crate::table::Table;
use crate::transaction::Isolation;
use crate::value::Value;
use wasmboot_config::diagnostics::Problem;
use wasmboot_starters::redis::{Redis, script};

const PAGE: i64 = 500;

/// Stores a key and a value, and returns whether the bucket then has that value. An optional second bucket is the
/// source. If the source has lost the entry, another process has moved it and a bean may have deleted it since, so
/// nothing is stored.
const PUT: &str = "
if KEYS[2] and redis.call('hget', KEYS[2], ARGV[1]) ~= ARGV[2] then return 1 end
redis.call('hsetnx', KEYS[1], ARGV[1], ARGV[2])
return redis.call('hget', KEYS[1], ARGV[1]) == ARGV[2] and 1 or 0";

const REMOVE: &str = "
if redis.call('hget', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('hdel', KEYS[1], ARGV[1]) end
return 0";

/// Identifies the table of buckets. A physical replica returns the same text as its primary.
const POSTGRES_IDENTITY: &str = "select concat_ws(' ', system_identifier, current_database(), \
    'wasmboot_keyvalue'::regclass::oid) from pg_control_system()";

pub(super) enum Storage {
    Sql(Sql),
    Redis(Hashes),
}

pub(super) struct Sql {
    source: Arc<DataSource>,
    /// It is acquired for the first statement.
    lease: Option<Lease>,
}

pub(super) struct Hashes {
    redis: Arc<Redis>,
    prefix: String,
}

pub(super) struct Entry<'a> {
    pub bucket: &'a str,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Entry<'_> {
    fn arguments(&self) -> Vec<Value> {
        vec![
            Value::Text(self.bucket.to_owned()),
            Value::Blob(self.key.clone()),
            Value::Blob(self.value.clone()),
        ]
    }
}

impl Sql {
    async fn lease(&mut self) -> Result<&mut Lease, Problem> {
        let mut lease = match self.lease.take() {
            Some(lease) => lease,
            None => self.source.acquire_at_start().await?,
        };
        lease.allow_start_time();
        Ok(self.lease.insert(lease))
    }

    async fn run(&mut self, text: &str, arguments: Vec<Value>) -> Result<Table, Problem> {
        let request = host_request(text, self.source.dialect, arguments);
        let outcome = self.lease().await?.run(request).await;
        outcome.map_err(|error| self.source.unusable(&error))
    }

    async fn has_entries(&mut self) -> Result<bool, Problem> {
        if !self.source.may_hold_data() {
            return Ok(false);
        }
        let dialect = self.source.dialect;
        let exists = has_table(self.lease().await?, dialect, TABLE.name).await;
        if !exists.map_err(|error| self.source.unusable(&error))? {
            return Ok(false);
        }
        Ok(self
            .run("select 1 from wasmboot_keyvalue limit 1", Vec::new())
            .await?
            .count
            > 0)
    }

    async fn identity(&mut self) -> Result<Vec<u8>, Problem> {
        if self.source.dialect == Dialect::Postgres {
            let identity = self.run(POSTGRES_IDENTITY, Vec::new()).await?.into_first();
            return Ok(identity.map(|identity| identity.bytes().to_vec()).unwrap_or_default());
        }
        let path = self
            .source
            .files()
            .first()
            .and_then(|file| self.source.policy.canonicalize(file));
        Ok(path.unwrap_or_default().into_os_string().into_encoded_bytes())
    }
}

impl Hashes {
    pub fn new(redis: &Arc<Redis>, prefix: &str) -> Self {
        Self {
            redis: redis.clone(),
            prefix: prefix.to_owned(),
        }
    }

    fn key(&self, bucket: &str) -> String {
        format!("{}keyvalue:{bucket}", self.prefix)
    }

    fn marker(&self) -> String {
        format!("{}buckets", self.prefix)
    }

    /// Whether an application stores its buckets here, even if they are all empty.
    pub async fn is_marked(&self) -> Result<bool, Problem> {
        self.redis.run_at_start(&Cmd::exists(self.marker())).await
    }

    pub async fn mark(&self) -> Result<(), Problem> {
        self.redis.run_at_start(&Cmd::set(self.marker(), 1)).await
    }

    pub async fn unmark(&self) -> Result<(), Problem> {
        self.redis.run_at_start(&Cmd::del(self.marker())).await
    }

    /// Lists the buckets, and stops once it has found `enough`.
    async fn buckets(&self, enough: usize) -> Result<BTreeSet<String>, Problem> {
        let start = self.key("");
        let mut pattern = String::new();
        for character in start.chars() {
            if "\\*?[]".contains(character) {
                pattern.push('\\');
            }
            pattern.push(character);
        }
        pattern.push('*');
        let mut buckets = BTreeSet::new();
        let mut cursor = 0;
        loop {
            let mut scan = redis::cmd("SCAN");
            scan.arg((cursor, "match", &pattern, "count", 10_000, "type", "hash"));
            let (next, keys): (u64, Vec<String>) = self.redis.run_at_start(&scan).await?;
            buckets.extend(
                keys.iter()
                    .filter_map(|key| key.strip_prefix(&start))
                    .map(str::to_owned),
            );
            if next == 0 || buckets.len() >= enough {
                return Ok(buckets);
            }
            cursor = next;
        }
    }
}

impl Storage {
    pub fn for_source(source: Arc<DataSource>) -> Self {
        Self::Sql(Sql { source, lease: None })
    }

    pub async fn has_entries(&mut self) -> Result<bool, Problem> {
        match self {
            Self::Sql(sql) => sql.has_entries().await,
            Self::Redis(hashes) => Ok(!hashes.buckets(1).await?.is_empty()),
        }
    }

    /// Whether two data sources lead to the same database. Both must have the table.
    pub async fn is_same_as(&mut self, other: &mut Self) -> Result<bool, Problem> {
        match (self, other) {
            (Self::Sql(first), Self::Sql(second)) if first.source.dialect == second.source.dialect => {
                Ok(first.identity().await? == second.identity().await?)
            }
            _ => Ok(false),
        }
    }

    pub async fn buckets(&mut self) -> Result<BTreeSet<String>, Problem> {
        match self {
            Self::Sql(sql) => {
                let table = sql
                    .run("select distinct bucket from wasmboot_keyvalue", Vec::new())
                    .await?;
                let name = |row: &Vec<Value>| String::from_utf8_lossy(row[0].bytes()).into_owned();
                Ok(table.to_rows().iter().map(name).collect())
            }
            Self::Redis(hashes) => hashes.buckets(usize::MAX).await,
        }
    }

    /// Returns the entries after a cursor, which begins at 0, and the next cursor if there may be more.
    pub async fn page<'a>(&mut self, bucket: &'a str, cursor: i64) -> Result<(Vec<Entry<'a>>, Option<i64>), Problem> {
        match self {
            Self::Sql(sql) => {
                let text = format!(
                    "select id, key from wasmboot_keyvalue where bucket = ? and id > ? order by id limit {PAGE}"
                );
                let listed = sql
                    .run(&text, vec![Value::Text(bucket.to_owned()), Value::Integer(cursor)])
                    .await?
                    .to_rows();
                let mut entries = Vec::new();
                let mut size = 0;
                let mut next = None;
                // Values may be large, so their size also ends a page.
                for row in &listed {
                    let text = "select value from wasmboot_keyvalue where id = ?";
                    next = row[0].integer();
                    if let Some(value) = sql.run(text, vec![row[0].clone()]).await?.into_first() {
                        size += value.bytes().len();
                        entries.push(Entry {
                            bucket,
                            key: row[1].bytes().to_vec(),
                            value: value.bytes().to_vec(),
                        });
                    }
                    if size > 1 << 20 {
                        break;
                    }
                }
                Ok((entries, next))
            }
            Self::Redis(hashes) => {
                let mut scan = redis::cmd("HSCAN");
                scan.arg((hashes.key(bucket), cursor, "count", PAGE));
                let (next, fields): (i64, Vec<Vec<u8>>) = hashes.redis.run_at_start(&scan).await?;
                let mut fields = fields.into_iter();
                let mut entries = Vec::new();
                while let Some((key, value)) = fields.next().zip(fields.next()) {
                    entries.push(Entry { bucket, key, value });
                }
                Ok((entries, (next != 0).then_some(next)))
            }
        }
    }

    /// Stores an entry without replacing a value. Returns whether the key then has the entry's value.
    pub async fn put(&mut self, entry: &Entry<'_>, from: &mut Self) -> Result<bool, Problem> {
        match self {
            Self::Sql(sql) => {
                let insert = "insert into wasmboot_keyvalue as known (bucket, key, value) values (?, ?, ?) \
                    on conflict (bucket, key) do update set value = known.value where known.value = excluded.value";
                Ok(sql.run(insert, entry.arguments()).await?.count > 0)
            }
            Self::Redis(hashes) => {
                let mut keys = vec![hashes.key(entry.bucket)];
                if let Self::Redis(from) = from {
                    keys.push(from.key(entry.bucket));
                }
                let mut put = script(PUT, &Vec::from_iter(keys.iter().map(String::as_str)));
                hashes.redis.run_at_start(put.arg(&entry.key).arg(&entry.value)).await
            }
        }
    }

    /// Removes an entry, unless its value has changed.
    pub async fn remove(&mut self, entry: &Entry<'_>) -> Result<(), Problem> {
        match self {
            Self::Sql(sql) => {
                let delete = "delete from wasmboot_keyvalue where bucket = ? and key = ? and value = ?";
                sql.run(delete, entry.arguments()).await.map(drop)
            }
            Self::Redis(hashes) => {
                let mut remove = script(REMOVE, &[&hashes.key(entry.bucket)]);
                hashes
                    .redis
                    .run_at_start(remove.arg(&entry.key).arg(&entry.value))
                    .await
            }
        }
    }

    /// Begins a transaction if this is SQL. With `is_exclusive`, no other process can move buckets until it ends.
    pub async fn begin(&mut self, is_exclusive: bool) -> Result<(), Problem> {
        let Self::Sql(sql) = self else {
            return Ok(());
        };
        let dialect = sql.source.dialect;
        let lease = sql.lease().await?;
        let outcome = if is_exclusive {
            begin_exclusive(lease, dialect).await
        } else {
            lease.begin(Isolation::ReadCommitted, false).await
        };
        outcome.map_err(|error| sql.source.unusable(&error))
    }

    pub async fn commit(&mut self) -> Result<(), Problem> {
        let Self::Sql(sql) = self else {
            return Ok(());
        };
        let outcome = sql.lease().await?.end(true).await;
        outcome.map_err(|error| sql.source.unusable(&error))
    }
}
