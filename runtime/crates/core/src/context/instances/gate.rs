//! A semaphore that knows which invocations hold its permits, and refuses a wait that would deadlock.
//!
//! Singletons, pools of instances and the pools of starters, such as those of connections, all use it. So one search
//! finds a cycle of waits through any of them.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::context::calls::{Caller, Invocation, until};
use wasmboot_config::policy::Policy;

/// Held while an invocation starts or stops waiting, so that a search for deadlocks sees a consistent graph. Each
/// account has its own: a tenant's invocations never wait at the host's gates, so no cycle leads through both.
#[derive(Default)]
struct WaitGraphLock(Mutex<()>);

/// Admits a fixed number of invocations at a time.
pub struct Gate {
    name: Arc<str>,
    capacity: usize,
    permits: Semaphore,
    holders: Mutex<Vec<Arc<Invocation>>>,
    waiting: AtomicUsize,
}

/// One of a gate's permits, which is released when this is dropped.
pub struct Permit {
    gate: Arc<Gate>,
    /// The address of its entry in `holders`.
    holder: usize,
}

/// Why a permit could not be acquired.
pub enum AcquireError {
    /// Waiting would deadlock. It has the names of the gates in the cycle, from this one on.
    Deadlock(Vec<Arc<str>>),
    TimedOut,
}

/// Marks an invocation as waiting at a gate, until it is dropped.
struct Waiter<'a> {
    gate: &'a Gate,
    invocation: &'a Invocation,
    graph: &'a WaitGraphLock,
}

impl Gate {
    pub fn new(name: &Arc<str>, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            name: name.clone(),
            capacity,
            permits: Semaphore::new(capacity),
            holders: Mutex::default(),
            waiting: AtomicUsize::new(0),
        })
    }

    pub fn permits_in_use(&self) -> usize {
        self.capacity - self.permits.available_permits()
    }

    /// Returns how many invocations wait for a permit.
    pub fn queue_length(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.permits.available_permits() == 0
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(self: &Arc<Self>, caller: &Caller) -> Option<Permit> {
        self.permits.try_acquire().ok()?.forget();
        Some(self.add_holder(&caller.invocation))
    }

    /// Waits for a permit until the deadline. `policy` is that of the application which owns the gate.
    pub async fn acquire(
        self: &Arc<Self>,
        caller: &Caller,
        deadline: Option<Instant>,
        policy: &Policy,
    ) -> Result<Permit, AcquireError> {
        if let Some(permit) = self.try_acquire(caller) {
            return Ok(permit);
        }
        let graph = policy.account.state.get_or_insert_with(WaitGraphLock::default);
        let waiter = self.begin_waiting(&caller.invocation, &graph)?;
        let acquired = until(deadline, self.permits.acquire()).await;
        drop(waiter);
        let Some(Ok(permit)) = acquired else {
            return Err(AcquireError::TimedOut);
        };
        permit.forget();
        Ok(self.add_holder(&caller.invocation))
    }

    /// Waits until all permits have been released, or the deadline has passed.
    pub async fn wait_until_idle(&self, deadline: Option<Instant>) {
        until(deadline, self.permits.acquire_many(self.capacity as u32)).await;
    }

    fn begin_waiting<'a>(
        self: &'a Arc<Self>,
        invocation: &'a Arc<Invocation>,
        graph: &'a WaitGraphLock,
    ) -> Result<Waiter<'a>, AcquireError> {
        let _guard = graph.0.lock();
        if let Some(names) = self.find_deadlock(invocation) {
            return Err(AcquireError::Deadlock(names));
        }
        *invocation.waiting_for.lock() = Some(self.clone());
        self.waiting.fetch_add(1, Ordering::Relaxed);
        Ok(Waiter {
            gate: self,
            invocation,
            graph,
        })
    }

    fn add_holder(self: &Arc<Self>, invocation: &Arc<Invocation>) -> Permit {
        self.holders.lock().push(invocation.clone());
        Permit {
            gate: self.clone(),
            holder: Arc::as_ptr(invocation).addr(),
        }
    }

    /// A wait never ends if every gate that it depends on is full of invocations that wait too. If any holder is
    /// running, it will release something in time.
    fn find_deadlock(self: &Arc<Self>, waiter: &Arc<Invocation>) -> Option<Vec<Arc<str>>> {
        let mut seen = HashSet::from([Arc::as_ptr(self)]);
        let mut gates = vec![self.clone()];
        let mut next = 0;
        while let Some(gate) = gates.get(next).cloned() {
            let holders = gate.holders.lock().clone();
            // An invocation with a late call does two things at once, so its wait does not show that it is stuck.
            if holders.len() < gate.capacity || holders.iter().any(|holder| holder.owned.late_calls.any()) {
                return None;
            }
            for holder in holders.iter().map(Invocation::innermost) {
                if Arc::ptr_eq(&holder, waiter) {
                    continue;
                }
                let awaited = holder.waiting_for.lock().clone()?;
                if seen.insert(Arc::as_ptr(&awaited)) {
                    gates.push(awaited);
                }
            }
            next += 1;
        }
        Some(gates.iter().map(|gate| gate.name.clone()).collect())
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let _guard = self.graph.0.lock();
        *self.invocation.waiting_for.lock() = None;
        self.gate.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Permit {
    /// Hands the permit to background work that waits at no gate. The invocation that acquired it may then wait for it.
    pub fn detach(&mut self) {
        let background = Arc::<Invocation>::default();
        let address = Arc::as_ptr(&background).addr();
        let mut holders = self.gate.holders.lock();
        if let Some(index) = self.index_in(&holders) {
            holders[index] = background;
        }
        self.holder = address;
    }

    fn index_in(&self, holders: &[Arc<Invocation>]) -> Option<usize> {
        holders
            .iter()
            .rposition(|holder| Arc::as_ptr(holder).addr() == self.holder)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut holders = self.gate.holders.lock();
        // The invocation is dropped after the lock is released, since dropping it may drop instances.
        let _holder = self.index_in(&holders).map(|index| holders.swap_remove(index));
        drop(holders);
        self.gate.permits.add_permits(1);
    }
}
