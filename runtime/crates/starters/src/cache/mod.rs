//! `cache` stores a function's results, and `evict` removes them.
//!
//! A *load* is a call of the function after a miss. Its result is stored only once the transaction in which it ran has
//! committed, and only if no eviction of its key was in progress between the start of that transaction and then. So no
//! call gets a result that a completed write has made stale.
//!
//! A load records its *inputs*: what it reads of the principal, the locale, the request and the session. Its result is
//! returned only to calls for which those inputs have the same values.

mod deployment;
mod entry;
mod eviction;
mod eviction_check;
mod eviction_log;
mod imports;
mod inputs;
mod interceptor;
mod key;
mod memory;
mod recording;
mod redis;
mod registry;
mod settings;
mod spelling;
mod store;
mod stripe;

use std::cell::LazyCell;
use std::sync::Arc;

pub use eviction_log::{EvictionLog, LogEntry};

use self::redis::RedisCache;
use crate::redis::Redis;
use deployment::Deployment;
use eviction::EvictInterceptor;
use interceptor::CacheInterceptor;
use key::KeyGenerator;
use memory::MemoryStore;
use registry::CacheRegistry;
use settings::{CacheFunction, CacheFunctionSettings, CacheSettings, EvictSettings};
use store::{CacheLimits, Store};
use wasmboot_config::diagnostics::{Problem, quoted_list};
use wasmboot_core::context::Context;
use wasmboot_core::starter::{Description, Planning, Setup, Starter};

/// Outside the transaction, so that a hit needs none, and an eviction ends after the commit.
const ORDER: i32 = 500;

pub struct CacheStarter {
    registry: Arc<CacheRegistry>,
    redis: Option<Arc<Redis>>,
    /// Only used without Redis.
    log: Option<Arc<dyn EvictionLog>>,
}

impl Starter for CacheStarter {
    const NAME: &'static str = "cache";

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = CacheFunctionSettings;

    fn new(_: &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let redis = setup.service::<Redis>();
        let is_in_memory = redis.is_none();
        let log = setup.service::<dyn EvictionLog>().filter(|_| is_in_memory);
        let registry = Arc::new(CacheRegistry::default());
        let measured = registry.clone();
        setup.metrics(move |readings| measured.measure(is_in_memory, readings));
        Some(Arc::new(Self { registry, redis, log }))
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        let context = plan.context;
        let is_last = plan.is_last;
        // An application without caches does not pay for the digest.
        let deployment = LazyCell::new(|| Deployment::of(context, is_last));
        for function in plan.functions() {
            for evict in &function.settings.evict {
                let interceptor = self.evict_interceptor(function, &evict.0, &deployment);
                if let Some(interceptor) = plan.ok_or_report(function.bean, interceptor) {
                    plan.advise(
                        function,
                        ORDER,
                        format!("evict {}", evict.0.name),
                        Arc::new(interceptor),
                    );
                }
            }
            if let Some(cache) = function.settings.cache() {
                let interceptor = self.cache_interceptor(function, &cache.0, &deployment);
                let interceptor = interceptor.map(Arc::new).map_err(|problem| problem.at(&cache.place));
                if let Some(interceptor) = plan.ok_or_report(function.bean, interceptor) {
                    self.registry.add(interceptor.clone());
                    plan.advise(
                        function,
                        ORDER,
                        format!("cache {}", interceptor.cache_name),
                        interceptor,
                    );
                }
            }
        }
        if is_last {
            eviction_check::check_all(context, &self.registry, plan.problems);
        }
    }

    fn describe(&self, _: &Context, description: &mut Description) {
        let names = self.registry.unshared_caches();
        if !names.is_empty() {
            let remedy = if self.redis.is_none() {
                ", until `app.redis.url` is set"
            } else {
                ""
            };
            description
                .unshared_state
                .push(format!("results in the caches {}{remedy}", quoted_list(&names)));
        }
    }
}

impl CacheStarter {
    /// Returns the eviction log if this cache needs it, and then has it opened.
    fn use_log(&self, cache: &str, deployment: &Deployment) -> Option<Arc<dyn EvictionLog>> {
        let log = self
            .log
            .clone()
            .filter(|_| deployment.may_be_evicted_by_replicas(cache))?;
        log.prepare();
        Some(log)
    }

    fn cache_interceptor(
        &self,
        function: CacheFunction<'_>,
        settings: &CacheSettings,
        deployment: &Deployment,
    ) -> Result<CacheInterceptor, Problem> {
        function.require_plain_values("cache")?;
        let key = KeyGenerator::new(function, settings.key.as_deref())?;
        let name = settings.name_for(function);
        let limits = CacheLimits {
            max_entries: settings.max_entries.get().into(),
            max_bytes: settings
                .max_size
                .0
                .min(function.bean.definition.settings.limits.memory.0),
            ttl: settings.ttl.0,
        };
        let mut store = Store {
            memory: MemoryStore::new(limits, function.bean.policy()),
            redis: None,
        };
        let mut log = None;
        if !settings.each_replica {
            store.redis = self.redis.as_ref().map(|redis| {
                let identity = identity(function, settings, deployment);
                Arc::new(RedisCache::new(redis, name).into_store(&identity, limits))
            });
            log = self.use_log(name, deployment);
        }
        Ok(CacheInterceptor {
            cache_name: name.to_owned(),
            function: function.to_string(),
            key,
            store,
            log,
            signatures: deployment.signatures.clone(),
            hits: Default::default(),
            misses: Default::default(),
            has_warned: Default::default(),
        })
    }

    fn evict_interceptor(
        &self,
        function: CacheFunction<'_>,
        settings: &EvictSettings,
        deployment: &Deployment,
    ) -> Result<EvictInterceptor, Problem> {
        Ok(EvictInterceptor {
            cache_name: settings.name.clone(),
            key: KeyGenerator::for_eviction(function, settings)?,
            registry: self.registry.clone(),
            redis: self.redis.as_ref().map(|redis| RedisCache::new(redis, &settings.name)),
            log: self.use_log(&settings.name, deployment),
        })
    }
}

/// Everything that two replicas must agree on before they can share a function's results.
fn identity(function: CacheFunction<'_>, settings: &CacheSettings, deployment: &Deployment) -> String {
    let key: Option<Vec<&str>> = settings
        .key
        .as_ref()
        .map(|parts| parts.iter().map(|part| part.as_str()).collect());
    format!(
        "{} {} {} {} {:?} {key:?}",
        entry::FORMAT,
        deployment.digest,
        function.bean.name(),
        function.bean.definition.world.label(function.id),
        function.signature().to_string()
    )
}
