//! Claims in Redis: one hash for each job.

use std::time::Duration;

use async_trait::async_trait;

use super::claims::{ClaimStore, Job, LEASE};
use crate::redis::{Redis, script};
use wasmboot_config::diagnostics::BoxError;

/// The arguments are the rule, the holder, the due time, the next due time and the lease.
const CLAIM: &str = "
local rule, next_due, held_until = unpack(redis.call('hmget', KEYS[1], 'rule', 'next_due', 'held_until'))
if rule and (tonumber(held_until) > now or (rule == ARGV[1] and tonumber(next_due) > tonumber(ARGV[3]))) then return next_due end
redis.call('hset', KEYS[1], 'rule', ARGV[1], 'holder', ARGV[2], 'next_due', ARGV[4], 'held_until', now + ARGV[5])
return false";

/// The arguments are the holder, the lease and the earliest next due time.
const UPDATE_LEASE: &str = "
local holder, next_due = unpack(redis.call('hmget', KEYS[1], 'holder', 'next_due'))
if holder ~= ARGV[1] then return 0 end
if tonumber(ARGV[3]) > tonumber(next_due) then next_due = ARGV[3] end
return redis.call('hset', KEYS[1], 'held_until', now + ARGV[2], 'next_due', next_due)";

fn job_script(redis: &Redis, job: &Job, source: &str) -> redis::Cmd {
    let key = redis.key(format_args!("schedule:{}", job.name));
    script(&[Redis::LUA_NOW, source].concat(), &[&key])
}

#[async_trait]
impl ClaimStore for Redis {
    async fn claim(&self, job: &Job, due: i64, next: i64) -> Result<Option<i64>, BoxError> {
        let mut command = job_script(self, job, CLAIM);
        command.arg((&job.rule, &job.holder, due, next, LEASE.as_micros() as u64));
        Ok(self.run(&command).await?)
    }

    async fn update_lease(&self, job: &Job, lease: Duration, next: i64) -> Result<(), BoxError> {
        let mut command = job_script(self, job, UPDATE_LEASE);
        command.arg((&job.holder, lease.as_micros() as u64, next));
        Ok(self.run(&command).await?)
    }
}
