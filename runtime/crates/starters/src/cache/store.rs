//! Where one function's results are stored: in Redis if the function uses it, and otherwise in memory.

use std::sync::Arc;
use std::time::Duration;

use blake3::Hash;
use tokio::time::Instant;

use super::memory::MemoryStore;
use super::redis::{RedisStore, ServerClock};

#[derive(Clone, Copy)]
pub(super) struct CacheLimits {
    pub max_entries: u64,
    pub max_bytes: u64,
    /// Zero is no limit.
    pub ttl: Duration,
}

#[derive(Clone)]
pub(super) struct Store {
    /// With Redis, this holds no results and only tracks the loads that are in progress.
    pub memory: Arc<MemoryStore>,
    pub redis: Option<Arc<RedisStore>>,
}

pub(super) struct Lookup {
    /// The key at which the result is, or would be as far as that is known.
    pub key: Hash,
    pub entry: Option<Arc<[u8]>>,
    /// Set if Redis has answered.
    pub clock: Option<ServerClock>,
}

/// What to store after a load, each entry with its key. The result comes last.
pub(super) type NewEntries = Vec<(Hash, Arc<[u8]>)>;

impl Store {
    /// While Redis cannot be reached, every lookup is a miss.
    pub async fn get(&self, key: Hash) -> Lookup {
        let mut lookup = Lookup {
            key,
            entry: None,
            clock: None,
        };
        match &self.redis {
            Some(redis) => {
                if let Ok((entry, clock)) = redis.get(&key).await {
                    lookup.entry = entry.map(Arc::from);
                    lookup.clock = Some(clock);
                }
            }
            None => lookup.entry = self.memory.get(&key),
        }
        lookup
    }

    /// `since` is the earliest time whose data the entries may show. Without the `clock` of an earlier lookup, Redis cannot
    /// tell whether they are stale, so nothing is stored there.
    pub async fn put(&self, entries: NewEntries, since: Instant, clock: Option<ServerClock>) {
        for (key, entry) in entries {
            match (&self.redis, clock) {
                (Some(redis), Some(clock)) => redis.put(key, &entry, since, clock).await,
                (Some(_), None) => {}
                (None, _) => self.memory.put(key, entry, since),
            }
        }
    }
}
