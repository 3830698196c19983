//! What one instance may use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;
use wasmtime::{ResourceLimiter, Result};

use wasmboot_config::environment::{Duration, Size};
use wasmboot_config::tenancy::{Charge, Exceeded, Tenancy};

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

/// What all the instances of a bean take now.
#[derive(Default)]
pub struct Usage {
    instances: AtomicUsize,
    memory: AtomicUsize,
}

impl Usage {
    pub fn instances(&self) -> usize {
        self.instances.load(Ordering::Relaxed)
    }

    /// In bytes.
    pub fn memory(&self) -> usize {
        self.memory.load(Ordering::Relaxed)
    }
}

/// Adds up an instance's memories and tables. wasmtime's own limiter bounds each by itself.
pub(super) struct Limiter {
    left: usize,
    taken: usize,
    usage: Arc<Usage>,
    /// A guest that is refused memory usually traps soon after, without saying why.
    pub refusal: Option<Refusal>,
    tenant: Option<Share>,
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    OwnLimit,
    Quota(Exceeded),
}

/// An instance's part in its tenant's quotas.
struct Share {
    memory: Charge,
    instances: Charge,
    has_a_memory: bool,
}

impl Limiter {
    pub fn new(memory: Size, usage: Arc<Usage>, tenancy: Option<&Tenancy>) -> Result<Self, Exceeded> {
        let share = |tenancy: &Tenancy| {
            tenancy.instances.charge(1).map(|instances| Share {
                memory: tenancy.memory.empty_charge(),
                instances,
                has_a_memory: false,
            })
        };
        let tenant = tenancy.map(share).transpose()?;
        usage.instances.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            taken: 0,
            usage,
            left: usize::try_from(memory.0).unwrap_or(usize::MAX),
            refusal: None,
            tenant,
        })
    }

    fn take(&mut self, bytes: usize) -> Result<(), Refusal> {
        // The quota comes first, since raising the bean's own limit would not help then.
        if let Some(share) = &mut self.tenant {
            share.memory.grow(bytes as u64).map_err(Refusal::Quota)?;
        }
        let Some(left) = self.left.checked_sub(bytes) else {
            self.tenant
                .iter_mut()
                .for_each(|share| share.memory.set(self.taken as u64));
            return Err(Refusal::OwnLimit);
        };
        (self.left, self.taken) = (left, self.taken + bytes);
        self.usage.memory.fetch_add(bytes, Ordering::Relaxed);
        Ok(())
    }

    /// Each memory takes the address space and the maps of an instance, so a tenant's further ones count as instances.
    fn count_memory(&mut self) -> Result<(), Refusal> {
        match &mut self.tenant {
            Some(share) if share.has_a_memory => share.instances.grow(1).map_err(Refusal::Quota),
            Some(share) => {
                share.has_a_memory = true;
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn allows(&mut self, outcome: Result<(), Refusal>) -> bool {
        outcome.inspect_err(|refusal| self.refusal = Some(*refusal)).is_ok()
    }

    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: usize) -> bool {
        let bytes = desired.saturating_sub(current).saturating_mul(unit);
        if maximum.is_some_and(|maximum| desired > maximum) {
            return false;
        }
        let taken = self.take(bytes);
        self.allows(taken)
    }
}

impl Drop for Limiter {
    fn drop(&mut self) {
        self.usage.instances.fetch_sub(1, Ordering::Relaxed);
        self.usage.memory.fetch_sub(self.taken, Ordering::Relaxed);
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        let counted = if current == 0 { self.count_memory() } else { Ok(()) };
        Ok(self.allows(counted) && self.grow(current, desired, maximum, 1))
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        Ok(self.grow(current, desired, maximum, size_of::<usize>()))
    }

    fn instances(&self) -> usize {
        1_000
    }

    fn tables(&self) -> usize {
        1_000
    }

    /// Each takes 4 GiB of address space, however small it is.
    fn memories(&self) -> usize {
        32
    }
}
