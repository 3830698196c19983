//! The interceptor of `evict`, and how replicas without Redis hear of it.

use std::sync::Arc;

use async_trait::async_trait;
use blake3::Hash;

use super::Stores;
use super::advice::Cached;
use super::key::Key;
use super::shared::{SharedCache, SharedEviction};
use super::store::Eviction;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Call, Caller, Failure, Interceptor, Reply, lock};
use wasmboot_core::plan::advice::Phase;

/// Counts evictions in a database that all replicas share. Each keeps its own results, and asks before it uses one.
#[async_trait]
pub trait EvictionLog: Send + Sync {
    /// Has it opened before the beans start.
    fn prepare(&self);

    /// A number that each eviction of the bucket, or of the whole cache, raises. `None` while one is under way.
    async fn version(&self, caller: &Caller, cache: &str, bucket: u16) -> Result<Option<i64>, String>;

    async fn begin(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), String>;

    async fn end(&self, caller: &Caller, eviction: &LogEntry) -> Result<(), String>;
}

pub struct LogEntry {
    pub cache: String,
    /// `None` is all.
    pub bucket: Option<u16>,
    pub id: i64,
}

pub(super) struct Evicting {
    pub name: String,
    /// `None` is all.
    pub key: Option<Key>,
    pub all: Stores,
    pub shared: Option<SharedCache>,
    pub log: Option<Arc<dyn EvictionLog>>,
}

/// They end once the call, its late calls and all its transactions have.
#[derive(Default)]
struct Evictions {
    _local: Vec<Eviction>,
    shared: Option<SharedEviction>,
    logged: Option<LoggedEviction>,
}

/// If it is dropped before its end, it ends in the background.
struct LoggedEviction(Option<(Arc<dyn EvictionLog>, LogEntry)>);

/// Keys share buckets, so that the log does not grow with their number.
pub(super) fn bucket_of(key: &Hash) -> u16 {
    let [first, second, ..] = *key.as_bytes();
    u16::from_le_bytes([first, second])
}

impl LoggedEviction {
    async fn end(mut self, caller: &Caller) {
        if let Some((log, entry)) = &self.0
            && log.end(caller, entry).await.is_ok()
        {
            self.0 = None;
        }
    }
}

impl Drop for LoggedEviction {
    /// If this fails too, the results are gone all the same, and the lease keeps new ones out.
    fn drop(&mut self) {
        if let Some((log, entry)) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(tenancy::inherit(
                async move { log.end(&Caller::default(), &entry).await },
            ));
        }
    }
}

impl Evictions {
    async fn release(self: Arc<Self>, caller: Caller) -> Result<(), Failure> {
        let Some(evictions) = Arc::into_inner(self) else {
            return Ok(());
        };
        if let Some(shared) = evictions.shared {
            shared.end().await;
        }
        if let Some(logged) = evictions.logged {
            logged.end(&caller).await;
        }
        Ok(())
    }
}

impl Evicting {
    /// Going on after an error would leave stale results for when the server is back.
    async fn begin(&self, key: Option<Hash>, caller: &Caller) -> Result<Evictions, String> {
        let named = |cached: &&Arc<Cached>| cached.name == self.name;
        let mut evictions = Evictions {
            _local: lock(&self.all)
                .iter()
                .filter(named)
                .map(|cached| cached.results.local.evict(key))
                .collect(),
            ..Evictions::default()
        };
        if let Some(shared) = &self.shared {
            evictions.shared = Some(shared.evict(key).await?);
        }
        if let Some(log) = &self.log {
            let entry = LogEntry {
                cache: self.name.clone(),
                bucket: key.as_ref().map(bucket_of),
                id: fastrand::i64(..),
            };
            log.begin(caller, &entry).await?;
            evictions.logged = Some(LoggedEviction(Some((log.clone(), entry))));
        }
        Ok(evictions)
    }
}

#[async_trait]
impl Interceptor for Evicting {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let key = self.key.as_ref().map(|key| key.of(&call));
        let caller = call.caller.clone();
        let evictions = self.begin(key, &caller).await;
        let evictions = Arc::new(evictions.map_err(|reason| call.fail(reason).coded("overloaded"))?);
        for unit in caller.units() {
            let evictions = evictions.clone();
            unit.defer(Phase::AfterCompletion, 0, move |caller| evictions.release(caller))
                .map_err(|reason| call.fail(reason))?;
        }
        // A late call may still write after this one has given up on it.
        call.caller = caller.clone().carrying(evictions.clone());
        let outcome = call.proceed().await;
        evictions.release(caller).await.and(outcome)
    }
}
