//! `server.limits.buffered`: the bytes that requests, responses and WebSocket messages keep in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::answers::Fault;
use wasmboot_config::environment::Size;
use wasmboot_config::tenancy::{self, Quota};

pub(super) struct Budget {
    most: usize,
    used: AtomicUsize,
    /// A tenant's bytes count here as well.
    memory: Option<Arc<Quota>>,
}

/// Bytes that count until this is dropped.
pub(super) struct Share {
    budget: Arc<Budget>,
    bytes: AtomicUsize,
}

impl Budget {
    pub fn new(most: Size) -> Arc<Self> {
        Arc::new(Self {
            most: usize::try_from(most.0).unwrap_or(usize::MAX),
            used: AtomicUsize::new(0),
            memory: tenancy::current().map(|tenancy| tenancy.memory.clone()),
        })
    }

    /// For bytes that are in memory already, and so count whether or not they fit.
    pub fn share(self: &Arc<Self>, bytes: usize) -> Share {
        let share = Share {
            budget: self.clone(),
            bytes: AtomicUsize::new(0),
        };
        share.grow(bytes);
        share
    }

    pub fn is_half_used(&self) -> bool {
        let used = self.used.load(Ordering::Relaxed);
        used > self.most / 2 || self.memory.as_ref().is_some_and(|memory| used as u64 >= memory.left())
    }
}

impl Share {
    pub fn grow(&self, bytes: usize) {
        if bytes > 0 {
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
            self.budget.used.fetch_add(bytes, Ordering::Relaxed);
            self.budget.memory.iter().for_each(|memory| memory.force(bytes as u64));
        }
    }

    /// Whether all shares together fit.
    pub fn check(&self) -> Result<(), Fault> {
        if self.budget.memory.as_ref().is_some_and(|memory| memory.left() == 0) {
            return Err(Fault::overloaded(tenancy::Exceeded("memory").to_string()));
        }
        match self.budget.used.load(Ordering::Relaxed) > self.budget.most {
            true => Err(Fault::overloaded(
                "the bodies in memory are at `server.limits.buffered`",
            )),
            false => Ok(()),
        }
    }

    pub fn release(&self) {
        let bytes = self.bytes.swap(0, Ordering::Relaxed);
        self.budget.used.fetch_sub(bytes, Ordering::Relaxed);
        self.budget
            .memory
            .iter()
            .for_each(|memory| memory.give_back(bytes as u64));
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.release();
    }
}
