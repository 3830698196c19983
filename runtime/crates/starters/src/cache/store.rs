//! One function's results in memory, with the loads and the evictions that are under way.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use blake3::Hash;
use moka::policy::EvictionPolicy;
use tokio::time::Instant;

use wasmboot_config::tenancy::{self, Charge, Tenancy};
use wasmboot_core::context::{Gate, lock};

/// Evictions are noted for a share of the keys at a time, so that the notes do not grow.
const STRIPES: usize = 64;
/// What an entry takes beside its value.
const OVERHEAD: u64 = 200;

/// What a cache takes without any entry.
const EMPTY: u64 = 64 << 10;
/// moka panics at a longer time.
const LONGEST_TTL: Duration = Duration::from_secs(100 * 365 * 86_400);

type Results = moka::sync::Cache<Hash, Arc<Kept>>;

struct Kept {
    result: Arc<[u8]>,
    _held: Charge,
}

pub(super) struct Store {
    bounds: Bounds,
    tenancy: Option<Arc<Tenancy>>,
    /// Made for the first result.
    results: OnceLock<(Results, Charge)>,
    stripes: Mutex<[Stripe; STRIPES]>,
    loads: Mutex<HashMap<Hash, Weak<Load>>>,
}

#[derive(Clone, Copy, Default)]
struct Stripe {
    evictions: usize,
    last_ended: Option<Instant>,
}

/// A call whose result others wait for. Its caller is inside the gate.
pub(super) struct Load {
    pub gate: Arc<Gate>,
    pub began: Instant,
    pub result: OnceLock<Arc<[u8]>>,
}

/// Keeps results of a key, or of all keys, out of a store until it is dropped.
pub(super) struct Eviction(Arc<Store>, Option<Hash>);

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub entries: u64,
    pub bytes: u64,
    /// 0 is none.
    pub ttl: Duration,
}

pub(super) fn stripe_of(key: &Hash) -> usize {
    usize::from(key.as_bytes()[0]) % STRIPES
}

/// A key of the same stripe, so that what is stored there gives way to the same evictions.
pub(super) fn derive_key(key: &Hash, detail: &[u8]) -> Hash {
    let mut derived = *blake3::keyed_hash(key.as_bytes(), detail).as_bytes();
    derived[0] = key.as_bytes()[0];
    derived.into()
}

fn stripes_of(key: Option<&Hash>) -> std::ops::Range<usize> {
    key.map(stripe_of).map_or(0..STRIPES, |at| at..at + 1)
}

fn is_undisturbed(stripes: &[Stripe], key: &Hash, since: Instant) -> bool {
    stripes[stripes_of(Some(key))]
        .iter()
        .all(|stripe| stripe.evictions == 0 && stripe.last_ended < Some(since))
}

impl Bounds {
    fn cache(self) -> Results {
        let Bounds {
            entries: most_entries,
            bytes: most_bytes,
            ttl,
        } = self;
        // No entry weighs less than an equal share, so the one bound holds for both number and size.
        let most_bytes = most_bytes.min(u32::MAX.into());
        let share = (most_bytes / most_entries).max(1);
        let weigh = move |_: &Hash, kept: &Arc<Kept>| {
            u32::try_from(share.max(kept.result.len() as u64 + OVERHEAD)).unwrap_or(u32::MAX)
        };
        let mut builder = moka::sync::Cache::builder()
            .max_capacity(most_bytes.min(share * most_entries))
            .weigher(weigh)
            .eviction_policy(EvictionPolicy::lru());
        if !ttl.is_zero() {
            builder = builder.time_to_live(ttl.min(LONGEST_TTL));
        }
        builder.build()
    }
}

impl Store {
    pub fn new(mut bounds: Bounds) -> Arc<Self> {
        let tenancy = tenancy::current();
        if let Some(tenancy) = &tenancy {
            bounds.bytes = bounds.bytes.min(tenancy.bounds().memory / 4);
        }
        Arc::new(Self {
            bounds,
            tenancy,
            results: OnceLock::new(),
            stripes: Mutex::new([Stripe::default(); STRIPES]),
            loads: Mutex::default(),
        })
    }

    pub fn count(&self) -> u64 {
        self.results()
            .inspect(|results| results.run_pending_tasks())
            .map_or(0, Results::entry_count)
    }

    fn results(&self) -> Option<&Results> {
        self.results.get().map(|(results, _)| results)
    }

    /// A tenant's caches leave a quarter of its memory to what it cannot do without.
    fn charge(&self, bytes: u64) -> Option<Charge> {
        let Some(tenancy) = &self.tenancy else {
            return Some(Charge::default());
        };
        let has_room = tenancy.memory.left() >= bytes + tenancy.bounds().memory / 4;
        has_room.then(|| tenancy.memory.charge(bytes).ok())?
    }

    /// With the stripes locked, so that no eviction misses a cache that is being made.
    fn insert(&self, key: Hash, result: Arc<[u8]>) -> Option<()> {
        if self.results.get().is_none() {
            _ = self.results.set((self.bounds.cache(), self.charge(EMPTY)?));
        }
        let held = self.charge(result.len() as u64 + OVERHEAD)?;
        self.results()?.insert(key, Arc::new(Kept { result, _held: held }));
        Some(())
    }

    pub fn get(&self, key: &Hash) -> Option<Arc<[u8]>> {
        Some(self.results()?.get(key)?.result.clone())
    }

    /// `since` is the earliest time whose data the result may show.
    pub fn put(&self, key: Hash, result: Arc<[u8]>, since: Instant) {
        let stripes = lock(&self.stripes);
        if is_undisturbed(&*stripes, &key, since) {
            self.insert(key, result);
        }
        drop(stripes);
        if let Some(results) = self.results() {
            results.run_pending_tasks();
        }
    }

    /// The load of a key that is under way and not stale, or else the one that `begin` makes.
    pub fn load(&self, key: Hash, begin: impl FnOnce() -> Arc<Load>) -> Arc<Load> {
        let mut loads = lock(&self.loads);
        let current = loads
            .get(&key)
            .and_then(Weak::upgrade)
            .filter(|load| load.gate.is_full() && is_undisturbed(&*lock(&self.stripes), &key, load.began));
        current.unwrap_or_else(|| {
            let load = begin();
            loads.retain(|_, load| load.strong_count() > 0);
            loads.insert(key, Arc::downgrade(&load));
            load
        })
    }

    pub fn evict(self: &Arc<Self>, key: Option<Hash>) -> Eviction {
        let mut stripes = lock(&self.stripes);
        stripes[stripes_of(key.as_ref())]
            .iter_mut()
            .for_each(|stripe| stripe.evictions += 1);
        match (self.results(), &key) {
            (Some(results), Some(key)) => results.invalidate(key),
            (Some(results), None) => results.invalidate_all(),
            (None, _) => {}
        }
        Eviction(self.clone(), key)
    }
}

impl Drop for Eviction {
    fn drop(&mut self) {
        for stripe in &mut lock(&self.0.stripes)[stripes_of(self.1.as_ref())] {
            (stripe.evictions, stripe.last_ended) = (stripe.evictions - 1, Some(Instant::now()));
        }
    }
}
