//! What one instance may use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;
use wasmtime::{ResourceLimiter, Result};

use crate::environment::{Duration, Size};

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Limits {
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
pub(crate) struct Usage {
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
    pub has_refused: bool,
}

impl Limiter {
    pub fn new(memory: Size, usage: Arc<Usage>) -> Self {
        usage.instances.fetch_add(1, Ordering::Relaxed);
        Self {
            taken: 0,
            usage,
            left: usize::try_from(memory.0).unwrap_or(usize::MAX),
            has_refused: false,
        }
    }

    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: usize) -> bool {
        let bytes = desired.saturating_sub(current).saturating_mul(unit);
        if maximum.is_some_and(|maximum| desired > maximum) {
            return false;
        }
        let Some(left) = self.left.checked_sub(bytes) else {
            self.has_refused = true;
            return false;
        };
        (self.left, self.taken) = (left, self.taken + bytes);
        self.usage.memory.fetch_add(bytes, Ordering::Relaxed);
        true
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
        Ok(self.grow(current, desired, maximum, 1))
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
