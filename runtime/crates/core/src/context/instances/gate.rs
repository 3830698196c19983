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

/// Who waits at a gate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    /// Any caller, as for a singleton or a pool.
    Shared,
    /// Only the owner of one instance, such as a session.
    Private,
}

/// Admits a fixed number of invocations at a time.
pub struct Gate {
    name: Arc<str>,
    capacity: usize,
    /// It is `None` if a waiter wants the result of the holder's work, and not a turn of its own.
    queue: Option<Queue>,
    /// Whether slow holders stop counting against the capacity. A wait for it is then no deadlock.
    is_elastic: bool,
    permits: Semaphore,
    holders: Mutex<Holders>,
    waiting: AtomicUsize,
    /// Set while a task looks for slow holders. Each waiter holds a clone.
    pub(super) watch: Mutex<Option<Arc<()>>>,
}

#[derive(Default)]
struct Holders {
    entries: Vec<Option<Holder>>,
    /// The indices of the empty entries.
    free: Vec<usize>,
    slow: usize,
}

struct Holder {
    invocation: Arc<Invocation>,
    /// How many times in a row it has been seen waiting.
    waits: u32,
    /// Whether its permit has gone back to the gate already.
    is_slow: bool,
}

/// One of a gate's permits, which is released when this is dropped.
pub struct Permit {
    gate: Arc<Gate>,
    /// The index of its entry in `holders`.
    index: usize,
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
        Self::create(name, capacity, Some(Queue::Shared), false)
    }

    /// Makes a gate at which callers wait for one piece of work, such as the load of a cached value. That is no sign of
    /// overload, so they do not count as queued.
    pub fn for_shared_work(name: &Arc<str>) -> Arc<Self> {
        Self::create(name, 1, None, false)
    }

    pub(super) fn elastic(name: &Arc<str>, capacity: usize) -> Arc<Self> {
        Self::create(name, capacity, Some(Queue::Shared), true)
    }

    pub(super) fn for_slot(name: &Arc<str>, queue: Queue) -> Arc<Self> {
        Self::create(name, 1, Some(queue), false)
    }

    fn create(name: &Arc<str>, capacity: usize, queue: Option<Queue>, is_elastic: bool) -> Arc<Self> {
        Arc::new(Self {
            name: name.clone(),
            capacity,
            queue,
            is_elastic,
            permits: Semaphore::new(capacity),
            holders: Mutex::default(),
            waiting: AtomicUsize::new(0),
            watch: Mutex::default(),
        })
    }

    pub(in crate::context) fn queue(&self) -> Option<Queue> {
        self.queue
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn is_elastic(&self) -> bool {
        self.is_elastic
    }

    /// Returns how many holders have stopped counting against the capacity.
    pub(super) fn slow_calls(&self) -> usize {
        self.holders.lock().slow
    }

    /// Takes back the permits of the holders that this finds waiting for the `after`th time in a row, or the
    /// `after_if_queued`th if they wait at another gate. Those holders go on.
    pub(super) fn release_slow_calls(&self, after: u32, after_if_queued: u32) {
        let mut released = 0;
        let mut holders = self.holders.lock();
        for holder in holders.entries.iter_mut().flatten().filter(|holder| !holder.is_slow) {
            let invocation = holder.invocation.innermost();
            if invocation.is_preempted.load(Ordering::Relaxed) {
                holder.waits = 0;
                continue;
            }
            holder.waits += 1;
            let is_queued = || invocation.waiting_for.lock().is_some();
            holder.is_slow = holder.waits >= after_if_queued || (holder.waits >= after && !is_queued());
            released += usize::from(holder.is_slow);
        }
        holders.slow += released;
        drop(holders);
        self.permits.add_permits(released);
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
        let holder = Some(Holder {
            invocation: invocation.clone(),
            waits: 0,
            is_slow: false,
        });
        let mut holders = self.holders.lock();
        let index = match holders.free.pop() {
            Some(index) => {
                holders.entries[index] = holder;
                index
            }
            None => {
                holders.entries.push(holder);
                holders.entries.len() - 1
            }
        };
        drop(holders);
        Permit {
            gate: self.clone(),
            index,
        }
    }

    fn holding_invocations(&self) -> Vec<Arc<Invocation>> {
        let holders = self.holders.lock();
        let entries = holders.entries.iter().flatten();
        entries.map(|holder| holder.invocation.clone()).collect()
    }

    /// A wait never ends if every gate that it depends on is full of invocations that wait too. If any holder is
    /// running, it will release something in time.
    fn find_deadlock(self: &Arc<Self>, waiter: &Arc<Invocation>) -> Option<Vec<Arc<str>>> {
        if self.is_elastic {
            return None;
        }
        let mut seen = HashSet::from([Arc::as_ptr(self)]);
        let mut gates = vec![self.clone()];
        let mut next = 0;
        while let Some(gate) = gates.get(next).cloned() {
            let holders = gate.holding_invocations();
            // An invocation with a late call does two things at once, so its wait does not show that it is stuck.
            if holders.len() < gate.capacity || holders.iter().any(|holder| holder.owned().late_calls.any()) {
                return None;
            }
            for holder in holders.iter().map(Invocation::innermost) {
                if Arc::ptr_eq(&holder, waiter) {
                    continue;
                }
                let awaited = holder.waiting_for.lock().clone().filter(|gate| !gate.is_elastic)?;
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
        let mut holders = self.gate.holders.lock();
        let holder = holders.entries[self.index].as_mut();
        let invocation = holder.map(|holder| std::mem::take(&mut holder.invocation));
        drop(holders);
        drop(invocation);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut holders = self.gate.holders.lock();
        // The invocation is dropped after the lock is released, since dropping it may drop instances.
        let holder = holders.entries[self.index].take();
        let is_slow = holder.as_ref().is_some_and(|holder| holder.is_slow);
        holders.slow -= usize::from(is_slow);
        holders.free.push(self.index);
        drop(holders);
        if !is_slow {
            self.gate.permits.add_permits(1);
        }
    }
}
