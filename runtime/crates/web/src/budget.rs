//! `server.limits.buffered`: everything that clients can make the server hold in memory counts against one budget. That
//! is request bodies, large responses and queued WebSocket messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::responses::HttpError;
use wasmboot_config::environment::Size;
use wasmboot_config::policy::{Policy, Quota, QuotaExceeded};

pub(crate) struct MemoryBudget {
    max: usize,
    used: AtomicUsize,
    /// The application's quota of memory, if that is limited. The same bytes count against it.
    memory: Option<Arc<Quota>>,
}

/// Bytes that count against the budget until this is dropped.
pub(crate) struct Reservation {
    budget: Arc<MemoryBudget>,
    bytes: AtomicUsize,
}

impl MemoryBudget {
    pub fn new(max: Size, policy: &Policy) -> Arc<Self> {
        Arc::new(Self {
            max: usize::try_from(max.0).unwrap_or(usize::MAX),
            used: AtomicUsize::new(0),
            memory: policy.memory.is_limited().then(|| policy.memory.clone()),
        })
    }

    /// Counts bytes whether or not they fit, since they are in memory already. [`Reservation::check`] tells if they do.
    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Reservation {
        let reservation = Reservation {
            budget: self.clone(),
            bytes: AtomicUsize::new(0),
        };
        reservation.grow(bytes);
        reservation
    }

    pub fn is_half_used(&self) -> bool {
        let used = self.used.load(Ordering::Relaxed);
        used > self.max / 2
            || self
                .memory
                .as_ref()
                .is_some_and(|memory| used as u64 >= memory.remaining())
    }
}

impl Reservation {
    pub fn grow(&self, bytes: usize) {
        if bytes == 0 {
            return;
        }
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        self.budget.used.fetch_add(bytes, Ordering::Relaxed);
        if let Some(memory) = &self.budget.memory {
            memory.force_acquire(bytes as u64);
        }
    }

    /// Fails if all reservations together exceed the budget.
    pub fn check(&self) -> Result<(), HttpError> {
        if self
            .budget
            .memory
            .as_ref()
            .is_some_and(|memory| memory.remaining() == 0)
        {
            return Err(HttpError::overloaded(QuotaExceeded("memory")));
        }
        if self.budget.used.load(Ordering::Relaxed) > self.budget.max {
            return Err(HttpError::overloaded(
                "the bodies in memory are at `server.limits.buffered`",
            ));
        }
        Ok(())
    }

    pub fn release(&self) {
        let bytes = self.bytes.swap(0, Ordering::Relaxed);
        self.budget.used.fetch_sub(bytes, Ordering::Relaxed);
        if let Some(memory) = &self.budget.memory {
            memory.release(bytes as u64);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release();
    }
}
