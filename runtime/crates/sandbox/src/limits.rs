//! The limits of one instance, and the limiter that enforces its memory limit, its policy's quotas and the memory
//! budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;
use wasmboot_config::environment::{Duration, Size};
use wasmboot_config::policy::{Charge, QuotaExceeded};
use wasmtime::{ResourceLimiterAsync, Result};

use super::budget::Request;
use super::{InstanceConfig, MemoryBudget};

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Limits {
    /// The most memory that one instance may have, in all its memories and tables.
    pub memory: Size,
    /// The longest that one call may take, with the calls that it makes. 0 is no limit.
    pub timeout: Duration,
    /// The most resources that one instance may hold at a time.
    pub handles: u32,
    /// The most calls that may wait for an instance. Further ones are refused at once.
    pub queue: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: Size(256 << 20),
            timeout: Duration::seconds(30),
            handles: 10_000,
            queue: 1024,
        }
    }
}

/// The current totals of all of a bean's instances.
#[derive(Default)]
pub struct Usage {
    instances: AtomicUsize,
    memory: AtomicUsize,
}

impl Usage {
    pub fn instances(&self) -> usize {
        self.instances.load(Ordering::Relaxed)
    }

    /// Returns the size of their memories and tables, in bytes.
    pub fn memory(&self) -> usize {
        self.memory.load(Ordering::Relaxed)
    }
}

/// Limits the sum of an instance's memories and tables. wasmtime's own limiter would limit each separately.
pub(super) struct Limiter {
    instance: u64,
    remaining: usize,
    used: usize,
    /// The part of `used` that counts against the budget.
    reserved: u64,
    usage: Arc<Usage>,
    budget: Arc<MemoryBudget>,
    /// The latest refusal. A guest that is refused memory usually traps soon after, without saying why.
    pub refusal: Option<Refusal>,
    /// Whether the budget must not refuse the running call.
    is_exempt: bool,
    /// How long the running call has waited for the budget.
    waited: std::time::Duration,
    memory_charge: Charge,
    instance_charge: Charge,
    has_memory: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    OwnLimit,
    Quota(QuotaExceeded),
    /// It holds `app.limits.memory`.
    Budget(Size),
}

impl Limiter {
    pub fn new(instance: u64, config: &InstanceConfig) -> Result<Self, QuotaExceeded> {
        let policy = &config.grants.policy;
        let instance_charge = policy.instances.charge(1)?;
        config.usage.instances.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            instance,
            remaining: usize::try_from(config.limits.memory.0).unwrap_or(usize::MAX),
            used: 0,
            reserved: 0,
            usage: config.usage.clone(),
            budget: config.budget.clone(),
            refusal: None,
            is_exempt: false,
            waited: std::time::Duration::ZERO,
            memory_charge: policy.memory.empty_charge(),
            instance_charge,
            has_memory: false,
        })
    }

    #[inline]
    pub fn begin_call(&mut self, is_exempt: bool) {
        self.is_exempt = is_exempt;
        self.waited = std::time::Duration::ZERO;
        self.refusal = None;
    }

    async fn allocate(&mut self, bytes: usize, is_initial: bool) -> Result<(), Refusal> {
        // The quota is checked first, since raising the bean's own limit would not help if it is used up.
        self.memory_charge.grow(bytes as u64).map_err(Refusal::Quota)?;
        let Some(remaining) = self.remaining.checked_sub(bytes) else {
            self.memory_charge.set(self.used as u64);
            return Err(Refusal::OwnLimit);
        };
        // A bean's only instance is never refused. So load costs no singleton its state, and every bean makes progress.
        let is_only_instance = || self.usage.memory() == self.used;
        // What it starts with is mostly shared or untouched, and does not depend on the load. If that counted, many beans
        // would use up the budget at rest.
        let is_counted = bytes > 0 && !(is_initial && is_only_instance());
        if is_counted {
            let request = Request {
                instance: self.instance,
                bytes: bytes as u64,
                new_size: self.used + bytes,
                waited: self.waited,
            };
            let began = Instant::now();
            let is_granted = self
                .budget
                .reserve(request, || self.is_exempt || is_only_instance())
                .await;
            self.waited += began.elapsed();
            if !is_granted {
                self.memory_charge.set(self.used as u64);
                return Err(Refusal::Budget(self.budget.limit()));
            }
            self.reserved += bytes as u64;
        }
        self.remaining = remaining;
        self.used += bytes;
        self.usage.memory.fetch_add(bytes, Ordering::Relaxed);
        Ok(())
    }

    /// Each memory takes as much address space and as many maps as an instance, so all but the first count as instances.
    fn count_memory(&mut self) -> Result<(), Refusal> {
        if std::mem::replace(&mut self.has_memory, true) {
            self.instance_charge.grow(1).map_err(Refusal::Quota)?;
        }
        Ok(())
    }

    /// Records a refusal, and returns whether there was none.
    fn record(&mut self, outcome: Result<(), Refusal>) -> bool {
        if let Err(refusal) = outcome {
            self.refusal = Some(refusal);
        }
        outcome.is_ok()
    }

    async fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: usize) -> bool {
        if maximum.is_some_and(|maximum| desired > maximum) {
            return false;
        }
        let bytes = desired.saturating_sub(current).saturating_mul(unit);
        let outcome = self.allocate(bytes, current == 0).await;
        self.record(outcome)
    }
}

impl Drop for Limiter {
    fn drop(&mut self) {
        self.usage.instances.fetch_sub(1, Ordering::Relaxed);
        self.usage.memory.fetch_sub(self.used, Ordering::Relaxed);
        self.budget.release(self.reserved);
    }
}

#[async_trait]
impl ResourceLimiterAsync for Limiter {
    async fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        let counted = if current == 0 { self.count_memory() } else { Ok(()) };
        Ok(self.record(counted) && self.grow(current, desired, maximum, 1).await)
    }

    async fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        Ok(self.grow(current, desired, maximum, size_of::<usize>()).await)
    }

    fn instances(&self) -> usize {
        1_000
    }

    fn tables(&self) -> usize {
        1_000
    }

    /// Each memory takes 4 GiB of address space, however small it is.
    fn memories(&self) -> usize {
        32
    }
}
