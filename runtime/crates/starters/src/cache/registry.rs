//! An application's cached functions, which evictions, metrics and checks find by their cache's name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blake3::Hash;
use parking_lot::Mutex;

use super::interceptor::CacheInterceptor;
use super::memory::MemoryEviction;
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

    pub fn functions(&self) -> Vec<Arc<CacheInterceptor>> {
        self.0.lock().clone()
    }
}
