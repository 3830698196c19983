//! A bucket as a hash in Redis. It takes part in no transaction.

use std::sync::Arc;

use redis::{Cmd, FromRedisValue};

use crate::unknown_outcome::UnknownOutcome;
use crate::value::{ErrorKind, SqlError};
use wasmboot_core::context::Caller;
use wasmboot_starters::redis::{Redis, script};

/// The arguments are the key, whether it had a value, that value, and the new value.
const SWAP: &str = "
if redis.call('hget', KEYS[1], ARGV[1]) ~= (ARGV[2] == '1' and ARGV[3]) then return 0 end
redis.call('hset', KEYS[1], ARGV[1], ARGV[4])
return 1";

/// The arguments are the key, the delta, and whether the counter is signed. Lua's numbers are floats, so the sum is
/// read back as text. The script returns nil for an invalid value or an overflow, and passes other errors on.
const INCREMENT: &str = "
if ARGV[3] == '0' and (redis.call('hget', KEYS[1], ARGV[1]) or ''):sub(1, 1) == '-' then return false end
local sum = redis.pcall('hincrby', KEYS[1], ARGV[1], ARGV[2])
if type(sum) == 'table' then return not (sum.err:find('not an integer') or sum.err:find('overflow')) and sum end
return redis.call('hget', KEYS[1], ARGV[1])";

const KEYS: &str = "
local page, keys = redis.call('hscan', KEYS[1], ARGV[1], 'count', 1000), {}
for at = 1, #page[2], 2 do keys[#keys + 1] = page[2][at] end
return { page[1], keys }";

pub(super) struct Hash {
    redis: Arc<Redis>,
    key: String,
}

impl Hash {
    pub fn new(redis: Arc<Redis>, name: &str) -> Self {
        Self {
            key: redis.key(format_args!("keyvalue:{name}")),
            redis,
        }
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, SqlError> {
        self.redis
            .run(command)
            .await
            .map_err(|reason| ErrorKind::Unavailable.because(reason))
    }

    /// Runs a command that is not idempotent, so that `retry` does not repeat it if its outcome is unknown.
    async fn run_once<T: FromRedisValue>(&self, caller: &Caller, command: &Cmd) -> Result<T, SqlError> {
        let outcome = UnknownOutcome::of(caller);
        let answer = self.run(command).await?;
        outcome.settle();
        Ok(answer)
    }

    pub async fn get(&self, _: &Caller, key: &str) -> Result<Option<Vec<u8>>, SqlError> {
        self.run(&Cmd::hget(&self.key, key)).await
    }

    pub async fn exists(&self, _: &Caller, key: &str) -> Result<bool, SqlError> {
        self.run(&Cmd::hexists(&self.key, key)).await
    }

    pub async fn set(&self, caller: &Caller, key: &str, value: Option<&[u8]>) -> Result<(), SqlError> {
        self.set_many(caller, vec![(key.to_owned(), value.map(Vec::from))])
            .await
    }

    /// Either all entries have a value, or none has.
    pub async fn set_many(&self, _: &Caller, entries: Vec<(String, Option<Vec<u8>>)>) -> Result<(), SqlError> {
        let Some((_, first)) = entries.first() else {
            return Ok(());
        };
        let mut command = redis::cmd(if first.is_some() { "HSET" } else { "HDEL" });
        command.arg(&self.key);
        for (key, value) in &entries {
            command.arg(key).arg(value.as_deref());
        }
        self.run(&command).await
    }

    pub async fn keys(&self, _: &Caller, cursor: i64) -> Result<(Vec<String>, Option<i64>), SqlError> {
        let (next, keys): (i64, Vec<Vec<u8>>) = self.run(script(KEYS, &[&self.key]).arg(cursor)).await?;
        Ok((
            keys.iter()
                .map(|key| String::from_utf8_lossy(key).into_owned())
                .collect(),
            (next != 0).then_some(next),
        ))
    }

    pub async fn swap(&self, caller: &Caller, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, SqlError> {
        self.run_once(
            caller,
            script(SWAP, &[&self.key])
                .arg(key)
                .arg(old.is_some())
                .arg(old.unwrap_or_default())
                .arg(new),
        )
        .await
    }

    pub async fn increment(
        &self,
        caller: &Caller,
        key: &str,
        delta: i128,
        range: (i128, i128),
    ) -> Result<i128, SqlError> {
        let sum: Option<i64> = self
            .run_once(
                caller,
                script(INCREMENT, &[&self.key]).arg((key, delta.to_string(), range.0 < 0)),
            )
            .await?;
        sum.map(Into::into).ok_or_else(|| {
            ErrorKind::Invalid.because(
                "the value is not a whole number in decimal digits, or the sum does not fit in 64 bits with a sign",
            )
        })
    }
}
