//! A cache in Redis, with the same rules as the one in memory.
//!
//! Those rules ask whether an eviction ended after a load began. Both times are the server's, since each read returns its
//! clock, so replicas need no common one.
//!
//! | key | holds |
//! | --- | --- |
//! | `CACHE:functions` | the set of the cache's functions |
//! | `CACHE:evicting` | the evictions in progress, with the ends of their leases |
//! | `CACHE:evicted` | for each stripe, the time at which its last eviction ended |
//! | `CACHE:FUNCTION:results` | the entries, and their total `size` |
//! | `CACHE:FUNCTION:order` | the time at which each entry was stored |
//!
//! A server that is short of memory may drop any of these keys. An eviction finds only the functions that are in the set,
//! so the entries of any other function count as absent.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use blake3::Hash;
use tokio::time::Instant;

use super::store::CacheLimits;
use super::stripe::stripe_of;
use crate::redis::{Redis, RedisError, script};
use wasmboot_config::policy::Policy;

/// The expiry for a function without a `ttl`, so that the results of one that has been removed do not stay for ever.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long an eviction keeps results out after its replica has died.
const EVICTION_LEASE: Duration = Duration::from_secs(60);

const NOW: &str = Redis::LUA_NOW;

/// Defines the Lua function that removes one result.
const REMOVE: &str = "
local function remove(name, key)
  redis.call('zrem', name .. ':order', key)
  redis.call('hincrby', name .. ':results', 'size', 0 - redis.call('hstrlen', name .. ':results', key))
  redis.call('hdel', name .. ':results', key)
end";

const MAKE_ROOM: &str = include_str!("make_room.lua");

/// The arguments are the key and the time to live. It returns the server's time and the entry.
static GET: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{NOW}
local cache, name, key, ttl = KEYS[1], KEYS[2], ARGV[1], tonumber(ARGV[2])
local stored_at = redis.call('sismember', cache .. ':functions', name) == 1 and redis.call('zscore', name .. ':order', key)
return {{ now, stored_at and (ttl == 0 or stored_at + ttl > now) and redis.call('hget', name .. ':results', key) }}"
    )
});

/// The arguments are the key, the entry, its stripe, the start of its load, the maximum number and total size of entries,
/// and the expiry of the function's keys in milliseconds.
static PUT: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{NOW}{REMOVE}
{MAKE_ROOM}
local cache, name, key, result, stripe, since = KEYS[1], KEYS[2], ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
for _, eviction in ipairs(redis.call('zrangebyscore', cache .. ':evicting', now, '+inf')) do
  local evicted = eviction:match('^[^:]*')
  if evicted == stripe or evicted == '*' then return 0 end
end
for _, ended in ipairs(redis.call('hmget', cache .. ':evicted', stripe, '*')) do
  if ended and tonumber(ended) >= since then return 0 end
end
if not make_room(name, #result) then return 0 end
if redis.call('sadd', cache .. ':functions', name) == 1 or redis.call('exists', name .. ':results', name .. ':order') < 2 then
  redis.call('unlink', name .. ':results', name .. ':order')
end
remove(name, key)
redis.call('hset', name .. ':results', key, result)
redis.call('hincrby', name .. ':results', 'size', #result)
redis.call('zadd', name .. ':order', now, key)
while redis.call('zcard', name .. ':order') > tonumber(ARGV[5])
  or tonumber(redis.call('hget', name .. ':results', 'size')) > tonumber(ARGV[6]) do
  local oldest = redis.call('zrange', name .. ':order', 0, 0)[1]
  if oldest then remove(name, oldest) else redis.call('hset', name .. ':results', 'size', 0) end
end
redis.call('pexpire', name .. ':results', ARGV[7])
redis.call('pexpire', name .. ':order', ARGV[7])
return 1"
    )
});

/// The arguments are the key and its stripe (or `*` for both), the eviction's id, and its lease, which is 0 to end it.
///
/// A server that is out of memory rejects a script if its first write needs memory, so the first write is a removal.
static EVICT: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{NOW}{REMOVE}
local cache, key = KEYS[1], ARGV[1]
local mark = ARGV[2] .. ':' .. ARGV[3]
redis.call('zremrangebyscore', cache .. ':evicting', '-inf', now)
for _, name in ipairs(redis.call('smembers', cache .. ':functions')) do
  if key == '*' or redis.call('exists', name .. ':results') == 0 then
    redis.call('unlink', name .. ':results', name .. ':order')
    redis.call('srem', cache .. ':functions', name)
  else remove(name, key) end
end
if ARGV[4] == '0' then redis.call('zrem', cache .. ':evicting', mark)
else redis.call('zadd', cache .. ':evicting', now + ARGV[4], mark) end
redis.call('hset', cache .. ':evicted', ARGV[2], now)
return 1"
    )
});

/// A named cache, which several functions may share.
pub(super) struct RedisCache {
    redis: Arc<Redis>,
    key: String,
}

/// One function's results.
pub(super) struct RedisStore {
    cache: RedisCache,
    key: String,
    limits: CacheLimits,
}

/// A reading of the server's clock, with the local time by which the server had certainly reached it.
#[derive(Clone, Copy)]
pub(super) struct ServerClock {
    micros: i64,
    received: Instant,
}

/// Keeps results out until it ends. If it is dropped before that, it ends in the background.
pub(super) struct RedisEviction {
    redis: Arc<Redis>,
    /// `None` once it has been sent.
    end_command: Option<redis::Cmd>,
    policy: Arc<Policy>,
}

impl ServerClock {
    /// A lower bound for the server's time, in microseconds, at a local time.
    fn at(self, time: Instant) -> i64 {
        let later_by = time.saturating_duration_since(self.received).as_micros() as i64;
        let earlier_by = self.received.saturating_duration_since(time).as_micros() as i64;
        self.micros + later_by - earlier_by - 1
    }
}

impl RedisCache {
    pub fn new(redis: &Arc<Redis>, name: &str) -> Self {
        Self {
            key: redis.key(format_args!("cache:{name}")),
            redis: redis.clone(),
        }
    }

    /// Results are stored in their memory layout, so `identity` must change whenever the function's type does.
    pub fn into_store(self, identity: &str, limits: CacheLimits) -> RedisStore {
        let digest = blake3::hash(format!("{} {identity}", env!("CARGO_PKG_VERSION")).as_bytes());
        RedisStore {
            key: format!("{}:{}", self.key, &digest.to_hex()[..16]),
            cache: self,
            limits,
        }
    }

    /// Removes the entry of a key, or all entries.
    pub async fn begin_eviction(&self, key: Option<Hash>, policy: &Arc<Policy>) -> Result<RedisEviction, RedisError> {
        let mut command = script(&EVICT, &[&self.key]);
        match key {
            Some(key) => command.arg((key.to_string(), stripe_of(&key))),
            None => command.arg(("*", "*")),
        };
        command.arg(fastrand::u64(..));
        let mut end_command = command.clone();
        end_command.arg(0);

        command.arg(EVICTION_LEASE.as_micros() as u64);
        self.redis.run::<()>(&command).await?;
        Ok(RedisEviction {
            redis: self.redis.clone(),
            end_command: Some(end_command),
            policy: policy.clone(),
        })
    }
}

impl RedisStore {
    pub async fn get(&self, key: &Hash) -> Result<(Option<Vec<u8>>, ServerClock), RedisError> {
        let mut command = script(&GET, &[&self.cache.key, &self.key]);
        command.arg((key.to_string(), self.limits.ttl.as_micros() as u64));
        let (micros, entry) = self.cache.redis.run(&command).await?;
        let received = Instant::now();
        Ok((entry, ServerClock { micros, received }))
    }

    /// Stores an entry unless it may be stale. `since` is the earliest time whose data it may show.
    /// An error is ignored, since it only causes another miss.
    pub async fn put(&self, key: Hash, entry: &[u8], since: Instant, clock: ServerClock) {
        let CacheLimits {
            max_entries,
            max_bytes,
            ttl,
        } = self.limits;
        if entry.len() as u64 > max_bytes {
            return;
        }
        let expiry = if ttl.is_zero() { DEFAULT_EXPIRY } else { ttl };
        let mut command = script(&PUT, &[&self.cache.key, &self.key]);
        command
            .arg(key.to_string())
            .arg(entry)
            .arg(stripe_of(&key))
            .arg(clock.at(since));
        command.arg((max_entries, max_bytes, expiry.as_millis() as u64 + 1));
        _ = self.cache.redis.run::<()>(&command).await;
    }
}

impl RedisEviction {
    /// A failure here is harmless: the results are already removed, and the lease keeps new ones out.
    pub async fn end(mut self) {
        if let Some(command) = self.end_command.take() {
            _ = self.redis.run::<()>(&command).await;
        }
    }
}

impl Drop for RedisEviction {
    fn drop(&mut self) {
        if let Some(command) = self.end_command.take() {
            let redis = self.redis.clone();
            self.policy.try_spawn(async move { redis.run::<()>(&command).await });
        }
    }
}
