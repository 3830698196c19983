//! How replicas agree on which of them makes a scheduled call. Each tries when the call is due, and the first one wins.
//! It holds the job by a lease until the call ends, and no other can have it again before it is next due.

use std::time::Duration;

use async_trait::async_trait;

use crate::redis::{NOW, Redis, script};

/// A replica that dies in a call holds the job up for so long.
pub const LEASE: Duration = Duration::from_secs(15);

pub struct Job {
    pub name: String,
    /// Its schedule. When that changes, the time at which it was to be next due no longer counts.
    pub rule: String,
    /// This process.
    pub holder: String,
}

/// Times are in microseconds since 1970, by the replicas' clocks. Leases go by the server's.
#[async_trait]
pub trait Claims: Send + Sync {
    /// There will be jobs.
    fn prepare(&self) {}

    /// Takes the call that is `due`, with a lease. If another replica has, it gives the time at which the job is next due.
    async fn claim(&self, job: &Job, due: i64, next: i64) -> Result<Option<i64>, String>;

    /// Renews the lease, or ends it. The job is next due no earlier than `next`.
    async fn hold(&self, job: &Job, lease: Duration, next: i64) -> Result<(), String>;
}

const CLAIM: &str = "
local rule, next_due, held_until = unpack(redis.call('hmget', KEYS[1], 'rule', 'next_due', 'held_until'))
if rule and (tonumber(held_until) > now or (rule == ARGV[1] and tonumber(next_due) > tonumber(ARGV[3]))) then return next_due end
redis.call('hset', KEYS[1], 'rule', ARGV[1], 'holder', ARGV[2], 'next_due', ARGV[4], 'held_until', now + ARGV[5])
return false";

const HOLD: &str = "
local holder, next_due = unpack(redis.call('hmget', KEYS[1], 'holder', 'next_due'))
if holder ~= ARGV[1] then return 0 end
if tonumber(ARGV[3]) > tonumber(next_due) then next_due = ARGV[3] end
return redis.call('hset', KEYS[1], 'held_until', now + ARGV[2], 'next_due', next_due)";

fn about(redis: &Redis, job: &Job, source: &str) -> redis::Cmd {
    script(
        &format!("{NOW}{source}"),
        &[&redis.key(format_args!("schedule:{}", job.name))],
    )
}

#[async_trait]
impl Claims for Redis {
    async fn claim(&self, job: &Job, due: i64, next: i64) -> Result<Option<i64>, String> {
        self.run(about(self, job, CLAIM).arg((&job.rule, &job.holder, due, next, LEASE.as_micros() as u64)))
            .await
    }

    async fn hold(&self, job: &Job, lease: Duration, next: i64) -> Result<(), String> {
        self.run(about(self, job, HOLD).arg((&job.holder, lease.as_micros() as u64, next)))
            .await
    }
}
