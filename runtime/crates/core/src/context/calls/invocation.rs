//! An invocation: one call from outside with all the calls that it leads to, and the instances that end with it.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::LateCalls;
use crate::context::Bean;
use crate::context::instances::{Gate, Slot};

/// An invocation does one thing at a time, except for its late calls. Work that runs beside it is a fork.
#[derive(Default)]
pub(in crate::context) struct Invocation {
    /// Changed only under the lock that deadlock detection holds.
    pub waiting_for: Mutex<Option<Arc<Gate>>>,
    /// The fork whose outcome this invocation waits for.
    awaited_fork: Mutex<Weak<Invocation>>,
    /// The invocation that this one is a fork of, at any remove. It owns the instances of all its forks.
    root: Option<Arc<Invocation>>,
    owned: OwnedInstances,
    /// The pooled instances that have made resources for it. Its next resources come from the same ones, so that they
    /// can be used together.
    pub affinity: Mutex<Vec<Weak<Slot>>>,
    /// How many instances of each bean it is in the middle of creating.
    creating: Mutex<BTreeMap<usize, u32>>,
    /// The sum of those numbers, which saves a call from taking the lock.
    creations: AtomicUsize,
    /// Whether it has been interrupted while it computed, and waits for a processor.
    pub is_preempted: AtomicBool,
    pub has_run_guest: AtomicBool,
}

/// The instances that end with an invocation: those of the request scope, and the prototypes that it looked up.
#[derive(Default)]
pub(in crate::context) struct OwnedInstances {
    pub slots: Mutex<Vec<Arc<Slot>>>,
    /// The beans whose instances are being destroyed. They get no new one, or the destruction might never end.
    destroyed: Mutex<Vec<usize>>,
    /// These may still use the instances.
    pub late_calls: LateCalls,
}

/// Marks a bean as being created by an invocation, until it is dropped.
pub(in crate::context) struct CreationGuard {
    invocation: Arc<Invocation>,
    bean: usize,
}

impl Invocation {
    #[inline]
    pub fn owned(&self) -> &OwnedInstances {
        &self.root.as_deref().unwrap_or(self).owned
    }

    /// Returns a part of the same request that can run beside this one. This one counts as waiting for it.
    pub fn fork(self: &Arc<Self>) -> Arc<Self> {
        let creating = self.creating.lock().clone();
        let fork = Arc::new(Self {
            root: Some(self.root.as_ref().unwrap_or(self).clone()),
            affinity: Mutex::new(self.affinity.lock().clone()),
            creations: AtomicUsize::new(creating.values().map(|count| *count as usize).sum()),
            creating: Mutex::new(creating),
            ..Self::default()
        });
        *self.awaited_fork.lock() = Arc::downgrade(&fork);
        fork
    }

    pub fn stop_awaiting_fork(&self) {
        *self.awaited_fork.lock() = Weak::new();
    }

    /// Returns the fork that this invocation cannot go on without, or else itself.
    pub fn innermost(self: &Arc<Self>) -> Arc<Self> {
        let forks = std::iter::successors(Some(self.clone()), |outer| outer.awaited_fork.lock().upgrade());
        forks.last().unwrap_or_else(|| self.clone())
    }

    pub fn begin_creating(self: &Arc<Self>, bean: &Bean) -> CreationGuard {
        *self.creating.lock().entry(bean.identity()).or_default() += 1;
        self.creations.fetch_add(1, Ordering::Relaxed);
        CreationGuard {
            invocation: self.clone(),
            bean: bean.identity(),
        }
    }

    pub fn is_creating(&self, bean: &Bean) -> bool {
        if self.creations.load(Ordering::Relaxed) == 0 {
            return false;
        }
        let creating = self.creating.lock();
        creating.get(&bean.identity()).is_some_and(|count| *count > 0)
    }
}

impl OwnedInstances {
    pub fn has_destroyed(&self, bean: &Bean) -> bool {
        self.destroyed.lock().contains(&bean.identity())
    }

    /// Of the instances that no other one needs, takes the one whose bean started last.
    pub fn take_next_to_destroy(&self) -> Option<Arc<Slot>> {
        let mut slots = self.slots.lock();
        if slots.is_empty() {
            return None;
        }
        let beans: Vec<_> = slots.iter().map(|slot| slot.bean()).collect();
        let mut needed = HashSet::new();
        if beans.len() > 1 {
            for bean in beans.iter().flatten() {
                needed.extend(bean.all_dependencies().iter().map(|dependency| dependency.identity()));
            }
        }
        let rank = |bean: &Arc<Bean>| (!needed.contains(&bean.identity()), bean.started_at());
        let next = (0..beans.len()).max_by_key(|&index| beans[index].as_ref().map(rank))?;
        if let Some(bean) = &beans[next] {
            self.destroyed.lock().push(bean.identity());
        }
        Some(slots.remove(next))
    }
}

impl Drop for CreationGuard {
    fn drop(&mut self) {
        if let Some(count) = self.invocation.creating.lock().get_mut(&self.bean) {
            *count -= 1;
        }
        self.invocation.creations.fetch_sub(1, Ordering::Relaxed);
    }
}
