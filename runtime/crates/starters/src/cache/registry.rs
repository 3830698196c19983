//! An application's cached functions, which evictions, metrics and checks find by their cache's name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blake3::Hash;
use parking_lot::Mutex;

use super::interceptor::CacheInterceptor;
use super::key::KeyGenerator;
use super::memory::MemoryEviction;
use super::settings::{CacheFunction, EvictSettings};
use wasmboot_config::diagnostics::{Problem, nearest};
use wasmboot_core::context::{Measure, Meter, Reading};

const GETS: Meter = Meter::new(
    "cache.gets",
    "",
    "The calls that a cache has answered, and those that it has not.",
);
const SIZE: Meter = Meter::new(
    "cache.size",
    "",
    "The results that a cache has in this process's memory.",
);

#[derive(Default)]
pub(super) struct CacheRegistry(Mutex<Vec<Arc<CacheInterceptor>>>);

#[derive(Default)]
struct Statistics {
    hits: u64,
    misses: u64,
    entries: u64,
}

impl CacheRegistry {
    pub fn add(&self, function: Arc<CacheInterceptor>) {
        self.0.lock().push(function);
    }

    /// Begins an eviction in the memory of each function that uses the cache.
    pub fn begin_eviction(&self, cache: &str, key: Option<Hash>) -> Vec<MemoryEviction> {
        let functions = self.0.lock();
        let sharing = functions.iter().filter(|function| function.cache_name == cache);
        sharing
            .map(|function| function.store.memory.begin_eviction(key))
            .collect()
    }

    /// The names of the caches that other replicas' evictions do not reach.
    pub fn unshared_caches(&self) -> BTreeSet<String> {
        let functions = self.0.lock();
        let unshared = functions
            .iter()
            .filter(|function| function.log.is_none() && function.store.redis.is_none());
        unshared.map(|function| function.cache_name.clone()).collect()
    }

    pub fn measure(&self, includes_size: bool, readings: &mut Vec<Reading>) {
        let functions = self.0.lock();
        let mut caches: BTreeMap<&str, Statistics> = BTreeMap::new();
        for function in functions.iter() {
            let statistics = caches.entry(&function.cache_name).or_default();
            statistics.hits += function.hits.load(Ordering::Relaxed);
            statistics.misses += function.misses.load(Ordering::Relaxed);
            statistics.entries += function.store.memory.entry_count();
        }
        for (name, statistics) in caches {
            for (result, count) in [("miss", statistics.misses), ("hit", statistics.hits)] {
                readings.push(GETS.reading(&[("cache", name), ("result", result)], Measure::Counter(count as f64)));
            }
            if includes_size {
                readings.push(SIZE.reading(&[("cache", name)], Measure::Gauge(statistics.entries as f64)));
            }
        }
    }

    /// Reports an eviction that could never find its result, which would then stay stale. All caches must be registered.
    pub fn check_eviction(&self, function: CacheFunction<'_>, settings: &EvictSettings) -> Result<(), Problem> {
        let key = KeyGenerator::for_eviction(function, settings)?;
        let name = &settings.name;
        let functions = self.0.lock();
        let sharing: Vec<_> = functions.iter().filter(|cached| cached.cache_name == *name).collect();
        if sharing.is_empty() {
            let fix = match nearest(name, functions.iter().map(|cached| cached.cache_name.as_str())) {
                Some(near) => format!("did you mean `{near}`?"),
                None => "give a function `cache.name`, which is otherwise its bean's name".to_owned(),
            };
            let message = format!("{function} evicts from `{name}`, and there is no such cache");
            return Err(Problem::warning("no-such-cache", message).fix(fix));
        }

        let Some(key) = key else { return Ok(()) };
        let evicted_by = key.key_type();
        for cached in sharing {
            let cached_by = cached.key.key_type();
            if cached_by != evicted_by {
                let other = &cached.function;
                let message =
                    format!("{function} evicts by the key {evicted_by}, and {other} is cached by {cached_by}");
                return Err(Problem::error("type-mismatch", message)
                    .fix("give both the same kind of `key`, give the caches different names, or evict without a key"));
            }
        }
        Ok(())
    }
}
