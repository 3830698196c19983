//! How replicas without Redis learn of each other's evictions.
//!
//! Each replica stores results in its own memory, and a shared database counts the evictions. The count is part of a
//! result's key, and is read for each call. A notification would be cheaper, but it could arrive after the response to the
//! write, and it does not pass through a connection pooler.

use std::sync::Arc;

use async_trait::async_trait;
use blake3::Hash;

use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Caller;

/// Counts evictions in a database that all replicas share.
#[async_trait]
pub trait EvictionLog: Send + Sync {
    /// Called while planning if a cache needs the log, so that it is opened before the beans start.
    fn prepare(&self);

    /// Returns a number that rises with each eviction of the bucket or of the whole cache, or `None` during one.
    async fn version(&self, caller: &Caller, cache: &str, bucket: u16) -> Result<Option<i64>, BoxError>;

    async fn begin(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), BoxError>;

    async fn end(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), BoxError>;
}

/// One eviction in an [`EvictionLog`].
pub struct LogEntry {
    pub cache: String,
    /// `None` is all buckets.
    pub bucket: Option<u16>,
    pub id: i64,
}

/// An eviction that has begun in the log. If it is dropped before it has ended, it ends in the background.
pub(super) struct LoggedEviction {
    log: Arc<dyn EvictionLog>,
    /// `None` once it has ended.
    entry: Option<LogEntry>,
    policy: Arc<Policy>,
}

/// Keys share buckets, so that the log does not grow with their number.
pub(super) fn bucket_of(key: &Hash) -> u16 {
    let [first, second, ..] = *key.as_bytes();
    u16::from_le_bytes([first, second])
}

impl LoggedEviction {
    pub async fn begin(
        log: &Arc<dyn EvictionLog>,
        caller: &Caller,
        cache: &str,
        key: Option<Hash>,
        policy: &Arc<Policy>,
    ) -> Result<Self, BoxError> {
        let entry = LogEntry {
            cache: cache.to_owned(),
            bucket: key.as_ref().map(bucket_of),
            id: fastrand::i64(..),
        };
        log.begin(caller, &entry).await?;
        Ok(Self {
            log: log.clone(),
            entry: Some(entry),
            policy: policy.clone(),
        })
    }

    pub async fn end(mut self, caller: &Caller) {
        if let Some(entry) = &self.entry
            && self.log.end(caller, entry).await.is_ok()
        {
            self.entry = None;
        }
    }
}

impl Drop for LoggedEviction {
    /// A failure here is harmless: the results are already invalid, and the eviction's lease keeps new ones out.
    fn drop(&mut self) {
        if let Some(entry) = self.entry.take() {
            let log = self.log.clone();
            self.policy
                .try_spawn(async move { log.end(&Caller::default(), &entry).await });
        }
    }
}
