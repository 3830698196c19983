//! The interceptor of `evict`.
//!
//! An eviction begins before the call. It ends once the call, its late calls and all its transactions have ended, and until
//! then no result is stored under its key.

use std::sync::Arc;

use async_trait::async_trait;
use blake3::Hash;

use super::eviction_log::{EvictionLog, LoggedEviction};
use super::key::KeyGenerator;
use super::memory::MemoryEviction;
use super::redis::{RedisCache, RedisEviction};
use super::registry::CacheRegistry;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Call, CallLocal, Caller, Failure, Interceptor, Reply};
use wasmboot_core::plan::advice::TransactionPhase;

pub(super) struct EvictInterceptor {
    pub cache_name: String,
    /// `None` evicts all keys.
    pub key: Option<KeyGenerator>,
    pub registry: Arc<CacheRegistry>,
    pub redis: Option<RedisCache>,
    pub log: Option<Arc<dyn EvictionLog>>,
}

/// One eviction, in every place that may hold results. Whatever it must outlast holds a reference to it.
struct Eviction {
    _in_memory: Vec<MemoryEviction>,
    in_redis: Option<RedisEviction>,
    in_log: Option<LoggedEviction>,
}

impl CallLocal for Eviction {}

impl Eviction {
    /// Ends the eviction if this is the last reference to it.
    async fn release(self: Arc<Self>, caller: &Caller) {
        let Some(eviction) = Arc::into_inner(self) else { return };
        if let Some(in_redis) = eviction.in_redis {
            in_redis.end().await;
        }
        if let Some(in_log) = eviction.in_log {
            in_log.end(caller).await;
        }
    }
}

impl EvictInterceptor {
    async fn begin(&self, key: Option<Hash>, caller: &Caller, policy: &Arc<Policy>) -> Result<Eviction, BoxError> {
        let mut eviction = Eviction {
            _in_memory: self.registry.begin_eviction(&self.cache_name, key),
            in_redis: None,
            in_log: None,
        };
        if let Some(redis) = &self.redis {
            eviction.in_redis = Some(redis.begin_eviction(key, policy).await?);
        }
        if let Some(log) = &self.log {
            eviction.in_log = Some(LoggedEviction::begin(log, caller, &self.cache_name, key, policy).await?);
        }
        Ok(eviction)
    }
}

#[async_trait]
impl Interceptor for EvictInterceptor {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let key = self.key.as_ref().map(|key| key.generate(&call).hash);
        let caller = call.caller.clone();
        // If the call went ahead without its eviction, stale results would be served once the server is back.
        let eviction = match self.begin(key, &caller, call.bean.policy()).await {
            Ok(eviction) => Arc::new(eviction),
            Err(error) => return Err(call.fail(error.to_string()).with_code("overloaded")),
        };
        for transaction in caller.transactions() {
            let eviction = eviction.clone();
            let release = move |caller: Caller| async move {
                eviction.release(&caller).await;
                Ok(())
            };
            transaction
                .register(TransactionPhase::AfterCompletion, 0, release)
                .map_err(|error| call.fail(error.to_string()))?;
        }
        // A late call may still write after this one has given up on it, so it carries the eviction along.
        call.caller = caller.clone().with(eviction.clone());
        let outcome = call.proceed().await;
        eviction.release(&caller).await;
        outcome
    }
}
