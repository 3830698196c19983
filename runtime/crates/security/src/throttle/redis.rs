//! The counters that replicas share. In Redis, a key's time to live is its counter's level.
//!
//! A command that fails is ignored, since each replica also counts for itself.

use std::time::Duration;

use super::{Counter, Key, TRUST_PERIOD};
use wasmboot_starters::redis::{Redis, script};

const READ: &str = "
local left = {}
for at, key in ipairs(KEYS) do left[at] = math.max(redis.call('pttl', key), 0) end
return left";

/// Its arguments are the longest time that a key may live, and then what to add to each key.
const ADD: &str = "
for at, key in ipairs(KEYS) do
  local left = math.max(redis.call('pttl', key), 0) + ARGV[at + 1]
  redis.call('set', key, '', 'px', string.format('%d', math.min(left, tonumber(ARGV[1]))))
end";

pub(super) struct SharedCounts {
    /// They are in the order of the counters.
    pub levels: Vec<Duration>,
    /// How much longer the client is trusted at the account.
    pub trust: Duration,
}

/// Redis refuses a time to live of 0.
fn milliseconds(time: Duration) -> u64 {
    time.as_millis().max(1) as u64
}

fn counter_keys(redis: &Redis, counters: &[Counter]) -> Vec<String> {
    let key = |counter: &Counter| redis.key(format_args!("login:wrong:{:032x}", counter.key));
    counters.iter().map(key).collect()
}

fn trust_key(redis: &Redis, pair: Key) -> String {
    redis.key(format_args!("login:right:{pair:032x}"))
}

pub(super) async fn read(redis: &Redis, counters: &[Counter], pair: Option<Key>) -> Option<SharedCounts> {
    let mut keys = counter_keys(redis, counters);
    keys.extend(pair.map(|pair| trust_key(redis, pair)));
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let times: Vec<u64> = redis.run(&script(READ, &keys)).await.ok()?;
    let mut times = times.into_iter().map(Duration::from_millis);
    let levels = times.by_ref().take(counters.len()).collect();
    let trust = times.next().unwrap_or_default();
    Some(SharedCounts { levels, trust })
}

pub(super) async fn record_success(redis: &Redis, pair: Key) {
    let mut command = script(ADD, &[&trust_key(redis, pair)]);
    command.arg(milliseconds(TRUST_PERIOD)).arg(milliseconds(TRUST_PERIOD));
    _ = redis.run::<()>(&command).await;
}

pub(super) async fn record_failure(redis: &Redis, counters: &[Counter], period: Duration) {
    let keys = counter_keys(redis, counters);
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let mut command = script(ADD, &keys);
    command.arg(milliseconds(period));
    for counter in counters {
        command.arg(milliseconds(counter.cost));
    }
    _ = redis.run::<()>(&command).await;
}
