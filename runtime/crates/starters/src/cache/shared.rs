//! One cache in Redis, by the same rules as `store`. Its times are the server's, so replicas need no common clock.
//!
//! Each function has a hash of `results` and their `order`. The cache has the set of its `functions`, the evictions that are
//! under way in `evicting`, and in `evicted` the time at which the last one of each stripe ended.
//!
//! A server that is short of memory drops any of these keys by itself. Evictions find only the results of the functions
//! that are in the set, so no others count.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use blake3::Hash;
use tokio::time::Instant;

use super::store::{Bounds, stripe_of};
use crate::redis::{NOW, Redis, script};

/// For results without a `ttl`, so that those of a function that is gone do not stay for ever.
const KEPT_UNUSED: Duration = Duration::from_secs(7 * 24 * 3600);
/// An eviction whose replica has died keeps results out for so long.
const LEASE: Duration = Duration::from_secs(60);

const REMOVE: &str = "
local function remove(name, key)
  redis.call('zrem', name .. ':order', key)
  redis.call('hincrby', name .. ':results', 'size', 0 - redis.call('hstrlen', name .. ':results', key))
  redis.call('hdel', name .. ':results', key)
end";

const ROOM: &str = include_str!("room.lua");

static GET: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{NOW}
local cache, name, key, ttl = KEYS[1], KEYS[2], ARGV[1], tonumber(ARGV[2])
local kept = redis.call('sismember', cache .. ':functions', name) == 1 and redis.call('zscore', name .. ':order', key)
return {{ now, kept and (ttl == 0 or kept + ttl > now) and redis.call('hget', name .. ':results', key) }}"
    )
});

static PUT: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{NOW}{REMOVE}
{ROOM}
local cache, name, key, result, stripe, since = KEYS[1], KEYS[2], ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
for _, eviction in ipairs(redis.call('zrangebyscore', cache .. ':evicting', now, '+inf')) do
  local theirs = eviction:match('^[^:]*')
  if theirs == stripe or theirs == '*' then return 0 end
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

/// Takes the key or `*`, the stripe, the eviction's name, and its lease, which is 0 at its end.
/// A server that is full judges a script by its first write, so that is one which needs no room.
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

#[derive(Clone)]
pub(super) struct SharedCache {
    redis: Arc<Redis>,
    key: String,
}

/// One function's results.
pub(super) struct SharedStore {
    cache: SharedCache,
    key: String,
    bounds: Bounds,
}

/// The server's time in microseconds, which it had reached by this instant at the latest.
#[derive(Clone, Copy)]
pub(super) struct Clock(i64, Instant);

/// Keeps results out until it ends. If it is dropped before that, it ends in the background.
pub(super) struct SharedEviction(Option<(SharedCache, redis::Cmd)>);

impl Clock {
    /// No later than the server's time was then.
    fn at(self, then: Instant) -> i64 {
        let micros = |time: Duration| time.as_micros() as i64;
        self.0 + micros(then.saturating_duration_since(self.1)) - micros(self.1.saturating_duration_since(then)) - 1
    }
}

impl SharedCache {
    pub fn new(redis: &Arc<Redis>, name: &str) -> Self {
        Self {
            key: redis.key(format_args!("cache:{name}")),
            redis: redis.clone(),
        }
    }

    /// Results are kept in their memory layout, so `function` must differ wherever their type does.
    pub fn store(self, function: &str, bounds: Bounds) -> SharedStore {
        let digest = blake3::hash(format!("{} {function}", env!("CARGO_PKG_VERSION")).as_bytes());
        SharedStore {
            key: format!("{}:{}", self.key, &digest.to_hex()[..16]),
            cache: self,
            bounds,
        }
    }

    pub async fn evict(&self, key: Option<Hash>) -> Result<SharedEviction, String> {
        let (key, stripe) = key.map_or(("*".into(), "*".into()), |key| {
            (key.to_string(), stripe_of(&key).to_string())
        });
        let mut command = script(&EVICT, &[&self.key]);
        command.arg((key, stripe, fastrand::u64(..)));
        self.redis
            .run::<()>(command.clone().arg(LEASE.as_micros() as u64))
            .await?;
        command.arg(0);
        Ok(SharedEviction(Some((self.clone(), command))))
    }
}

impl SharedStore {
    pub async fn get(&self, key: &Hash) -> Result<(Option<Vec<u8>>, Clock), String> {
        let mut command = script(&GET, &[&self.cache.key, &self.key]);
        let (now, result) = self
            .cache
            .redis
            .run(command.arg((key.to_string(), self.bounds.ttl.as_micros() as u64)))
            .await?;
        Ok((result, Clock(now, Instant::now())))
    }

    /// `since` is the earliest time whose data the result may show. If it cannot be kept, it is loaded again.
    pub async fn put(&self, key: Hash, result: &[u8], since: Instant, clock: Clock) {
        let Bounds { entries, bytes, ttl } = self.bounds;
        if result.len() as u64 <= bytes {
            let lifetime = if ttl.is_zero() { KEPT_UNUSED } else { ttl }.as_millis() as u64 + 1;
            let mut command = script(&PUT, &[&self.cache.key, &self.key]);
            command
                .arg(key.to_string())
                .arg(result)
                .arg((stripe_of(&key), clock.at(since), entries, bytes, lifetime));
            _ = self.cache.redis.run::<()>(&command).await;
        }
    }
}

impl SharedEviction {
    /// If this fails, the results are gone all the same, and the lease keeps new ones out.
    pub async fn end(mut self) {
        if let Some((cache, command)) = self.0.take() {
            _ = cache.redis.run::<()>(&command).await;
        }
    }
}

impl Drop for SharedEviction {
    fn drop(&mut self) {
        if let (Some(rest), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { rest.0.redis.run::<()>(&rest.1).await });
        }
    }
}
