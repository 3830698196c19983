//! The instances of a pooled bean: as many as the load needs, reused, and destroyed when idle.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::admission::Admission;
use super::{Permit, Slot};
use crate::context::{Bean, Caller};
use crate::plan::Definition;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{MemoryBudget, Port};

pub(in crate::context) struct Pool {
    pub(super) admission: Admission,
    /// Whether handles can point into its instances. An idle one can then be busy with a call of one of its resources.
    pub(super) has_resources: bool,
    /// Whether nothing uses an instance once its lease has ended. A WASI 0.3 instance runs its calls after that.
    is_free_when_released: bool,
    idle_timeout: Duration,
    memory: Arc<MemoryBudget>,
    slots: Mutex<Slots>,
    released: Notify,
}

#[derive(Default)]
struct Slots {
    /// The most recently used slot is last and is reused first, so that the others can expire.
    idle: Vec<IdleSlot>,
    /// Includes the slots that are in use.
    count: usize,
    is_draining: bool,
}

struct IdleSlot {
    slot: Arc<Slot>,
    /// When a sweep first saw it. A call thus does not read the clock.
    since: Option<Instant>,
}

impl Pool {
    pub(super) fn new(definition: &Definition, policy: &Policy, memory: &Arc<MemoryBudget>) -> Arc<Self> {
        let hands_out_resources = |port: &Port| {
            let mut results = port.functions.values().flat_map(|signature| signature.results());
            !port.resources.is_empty() || results.any(|result| !result.handles().is_empty())
        };
        let mut exports = definition.bodies.iter().flat_map(|body| &body.binary.world.exports);
        let has_resources = exports.any(hands_out_resources);
        let is_concurrent = definition.bodies.iter().any(|body| body.binary.world.is_concurrent);
        Arc::new(Self {
            admission: Admission::new(definition, policy),
            has_resources,
            is_free_when_released: !has_resources && !is_concurrent,
            idle_timeout: definition.settings.pool.idle.0,
            memory: memory.clone(),
            slots: Mutex::default(),
            released: Notify::new(),
        })
    }

    /// The caller must have been admitted.
    #[inline]
    pub(super) fn take_idle(&self) -> Option<Arc<Slot>> {
        Some(self.slots.lock().idle.pop()?.slot)
    }

    /// Returns a slot, with its own permit if that has been taken. The caller must have been admitted.
    ///
    /// A slot that is busy with a call of one of its resources is chosen only if the pool is full.
    pub(super) fn take_or_add(&self, bean: &Arc<Bean>, caller: &Caller) -> (Arc<Slot>, Option<Permit>) {
        let mut slots = self.slots.lock();
        if self.has_resources {
            for index in (0..slots.idle.len()).rev() {
                if let Some(permit) = slots.idle[index].slot.gate.try_acquire(caller) {
                    return (slots.idle.remove(index).slot, Some(permit));
                }
            }
        }
        if (!self.has_resources || slots.count >= self.admission.max_instances())
            && let Some(idle) = slots.idle.pop()
        {
            return (idle.slot, None);
        }
        slots.count += 1;
        (Slot::of_bean(bean, false), None)
    }

    /// While other instances wait for memory, this one is destroyed. Under load it would never be idle for long enough.
    #[inline]
    pub(super) fn release(&self, slot: Arc<Slot>) {
        let mut slots = self.slots.lock();
        let is_draining = slots.is_draining;
        if self.memory.is_short()
            && self.is_free_when_released
            && !is_draining
            && self.is_memory_needed(&slot, slots.count)
        {
            slots.count -= 1;
            drop(slots);
            return slot.destroy_in_background();
        }
        slots.idle.push(IdleSlot { slot, since: None });
        drop(slots);
        if is_draining {
            self.released.notify_waiters();
        }
    }

    /// Whether destroying one of the `count` instances would relieve a shortage. Memory never shrinks, so even the last one
    /// goes if it is large.
    fn is_memory_needed(&self, slot: &Slot, count: usize) -> bool {
        let bytes = slot.bean().map_or(0, |bean| bean.usage.memory());
        self.memory.is_large(bytes / count.max(1)) || (count > 1 && self.memory.is_full())
    }

    pub(super) fn idle_count(&self) -> usize {
        self.slots.lock().idle.len()
    }

    /// Starts the idle time of the slots that have been used since the last sweep.
    pub(super) fn mark_idle(&self) {
        let now = Instant::now();
        for idle in &mut self.slots.lock().idle {
            idle.since.get_or_insert(now);
        }
    }

    /// Takes a slot that has been idle for too long, or any idle one while memory is nearly used. It takes the last one
    /// only for its memory, and never one that a handle still points into.
    pub(super) fn take_expired(&self) -> Option<Arc<Slot>> {
        let mut slots = self.slots.lock();
        let count = slots.count;
        let is_nearly_used = self.memory.is_nearly_used();
        let has_expired = |idle: &IdleSlot| {
            let is_due = if count > 1 {
                is_nearly_used || idle.since.is_some_and(|since| since.elapsed() >= self.idle_timeout)
            } else {
                is_nearly_used && self.is_memory_needed(&idle.slot, count)
            };
            is_due && Arc::strong_count(&idle.slot) == 1
        };
        let index = slots.idle.iter().position(has_expired)?;
        slots.count -= 1;
        Some(slots.idle.remove(index).slot)
    }

    /// Takes all slots that are idle by the caller's deadline.
    pub(super) async fn drain(&self, caller: &Caller) -> Vec<Arc<Slot>> {
        self.admission.wait_for_queues(caller.deadline()).await;
        caller.until(self.all_released()).await;
        let mut slots = self.slots.lock();
        slots.count -= slots.idle.len();
        slots.idle.drain(..).rev().map(|idle| idle.slot).collect()
    }

    async fn all_released(&self) {
        loop {
            // A `Notified` is woken by each release from its creation on, so none after the test is missed.
            let released = pin!(self.released.notified());
            {
                let mut slots = self.slots.lock();
                slots.is_draining = true;
                if slots.idle.len() == slots.count {
                    return;
                }
            }
            released.await;
        }
    }
}
