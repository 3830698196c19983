//! One function's results in memory, with the loads and the evictions that are in progress.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use blake3::Hash;
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::store::CacheLimits;
use super::stripe::{STRIPE_COUNT, stripe_of, stripes_of};
use wasmboot_config::policy::{Charge, Policy};
use wasmboot_core::context::Gate;

/// An estimate of the memory that an entry takes beside its bytes.
const ENTRY_OVERHEAD_BYTES: u64 = 200;
/// An estimate of the memory that moka takes without any entry.
const EMPTY_CACHE_BYTES: u64 = 64 << 10;
/// moka panics if the time to live is much longer.
const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 86_400);

type Entries = moka::sync::Cache<Hash, Arc<Entry>>;

struct Entry {
    bytes: Arc<[u8]>,
    _memory: Charge,
}

pub(super) struct MemoryStore {
    limits: CacheLimits,
    policy: Arc<Policy>,
    /// Created for the first entry, so that an unused cache costs no memory.
    entries: OnceLock<(Entries, Charge)>,
    stripes: Mutex<[Stripe; STRIPE_COUNT]>,
    loads: Mutex<HashMap<Hash, Weak<Load>>>,
}

#[derive(Clone, Copy, Default)]
struct Stripe {
    running_evictions: usize,
    last_eviction_ended: Option<Instant>,
}

/// A call after a miss, whose result other calls with the same key wait for.
pub(super) struct Load {
    /// The loading call holds its only permit.
    pub gate: Arc<Gate>,
    pub started: Instant,
    pub result: OnceLock<Arc<[u8]>>,
}

/// Keeps the results of one key, or of all keys, out of a store until it is dropped.
pub(super) struct MemoryEviction {
    store: Arc<MemoryStore>,
    key: Option<Hash>,
}

impl Stripe {
    /// Whether no eviction has been in progress at any time from `since` until now.
    fn is_unchanged_since(self, since: Instant) -> bool {
        self.running_evictions == 0 && self.last_eviction_ended.is_none_or(|ended| ended < since)
    }
}

/// moka has a single limit, on the total weight. Each entry weighs at least an equal share of that, so the limit bounds
/// both the number of entries and their size.
fn new_entries(limits: CacheLimits) -> Entries {
    let max_bytes = limits.max_bytes.min(u32::MAX.into());
    let min_weight = (max_bytes / limits.max_entries).max(1);
    let weigh = move |_: &Hash, entry: &Arc<Entry>| {
        let size = entry.bytes.len() as u64 + ENTRY_OVERHEAD_BYTES;
        u32::try_from(size.max(min_weight)).unwrap_or(u32::MAX)
    };
    let mut builder = moka::sync::Cache::builder()
        .max_capacity(max_bytes.min(min_weight * limits.max_entries))
        .weigher(weigh)
        .eviction_policy(EvictionPolicy::lru());
    if !limits.ttl.is_zero() {
        builder = builder.time_to_live(limits.ttl.min(MAX_TTL));
    }
    builder.build()
}

impl MemoryStore {
    pub fn new(mut limits: CacheLimits, policy: &Arc<Policy>) -> Arc<Self> {
        // One function's results may take at most a quarter of the application's memory quota.
        limits.max_bytes = limits.max_bytes.min(policy.limits.memory / 4);
        Arc::new(Self {
            limits,
            policy: policy.clone(),
            entries: OnceLock::new(),
            stripes: Mutex::new([Stripe::default(); STRIPE_COUNT]),
            loads: Mutex::default(),
        })
    }

    pub fn entry_count(&self) -> u64 {
        let Some(entries) = self.entries() else { return 0 };
        entries.run_pending_tasks();
        entries.entry_count()
    }

    fn entries(&self) -> Option<&Entries> {
        self.entries.get().map(|(entries, _)| entries)
    }

    /// Caches leave a quarter of the application's memory quota free, for what the application cannot do without.
    fn charge(&self, bytes: u64) -> Option<Charge> {
        if self.policy.memory.remaining() < bytes + self.policy.limits.memory / 4 {
            return None;
        }
        self.policy.memory.charge(bytes).ok()
    }

    /// The caller must hold the lock on the stripes, so that no eviction misses entries that are just being created.
    fn insert(&self, key: Hash, bytes: Arc<[u8]>) {
        if self.entries.get().is_none()
            && let Some(memory) = self.charge(EMPTY_CACHE_BYTES)
        {
            _ = self.entries.set((new_entries(self.limits), memory));
        }
        if let Some(entries) = self.entries()
            && let Some(memory) = self.charge(bytes.len() as u64 + ENTRY_OVERHEAD_BYTES)
        {
            entries.insert(key, Arc::new(Entry { bytes, _memory: memory }));
        }
    }

    pub fn get(&self, key: &Hash) -> Option<Arc<[u8]>> {
        Some(self.entries()?.get(key)?.bytes.clone())
    }

    /// Stores an entry unless it may be stale. `since` is the earliest time whose data it may show.
    pub fn put(&self, key: Hash, bytes: Arc<[u8]>, since: Instant) {
        let stripes = self.stripes.lock();
        if stripes[stripe_of(&key)].is_unchanged_since(since) {
            self.insert(key, bytes);
        }
        drop(stripes);
        if let Some(entries) = self.entries() {
            entries.run_pending_tasks();
        }
    }

    /// Returns the key's load if one is in progress and not stale. Otherwise it registers the one that `start` returns.
    pub fn join_or_start_load(&self, key: Hash, start: impl FnOnce() -> Arc<Load>) -> Arc<Load> {
        let mut loads = self.loads.lock();
        if let Some(load) = loads.get(&key).and_then(Weak::upgrade)
            && load.gate.is_full()
            && self.stripes.lock()[stripe_of(&key)].is_unchanged_since(load.started)
        {
            return load;
        }
        let load = start();
        loads.retain(|_, load| load.strong_count() > 0);
        loads.insert(key, Arc::downgrade(&load));
        load
    }

    /// Removes the entry of a key, or all entries.
    pub fn begin_eviction(self: &Arc<Self>, key: Option<Hash>) -> MemoryEviction {
        let mut stripes = self.stripes.lock();
        for stripe in &mut stripes[stripes_of(key.as_ref())] {
            stripe.running_evictions += 1;
        }
        if let Some(entries) = self.entries() {
            match &key {
                Some(key) => entries.invalidate(key),
                None => entries.invalidate_all(),
            }
        }
        MemoryEviction {
            store: self.clone(),
            key,
        }
    }
}

impl Drop for MemoryEviction {
    fn drop(&mut self) {
        for stripe in &mut self.store.stripes.lock()[stripes_of(self.key.as_ref())] {
            stripe.running_evictions -= 1;
            stripe.last_eviction_ended = Some(Instant::now());
        }
    }
}
