//! The instances of a pooled bean: as many as the load needs, reused, and destroyed when idle.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Gate, Permit, Slot};
use crate::context::{Bean, Caller};
use crate::plan::Definition;

/// A larger `pool.max` counts as this, which a semaphore's permits can always hold.
const MAX_SIZE: u32 = 1 << 20;

pub(in crate::context) struct Pool {
    pub(super) gate: Arc<Gate>,
    max_size: usize,
    idle_timeout: Duration,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    /// The most recently used slot is last and is reused first, so that the others can expire.
    idle: Vec<IdleSlot>,
    /// Includes the slots that are in use.
    count: usize,
}

struct IdleSlot {
    slot: Arc<Slot>,
    since: Instant,
}

impl Pool {
    pub(super) fn new(definition: &Definition) -> Self {
        let settings = definition.settings.pool;
        let max_size = settings.max.get().min(MAX_SIZE) as usize;
        Self {
            gate: Gate::new(&definition.name, max_size),
            max_size,
            idle_timeout: settings.idle.0,
            slots: Mutex::default(),
        }
    }

    /// Returns a slot, with its own permit if that has been taken. The caller must hold one of the pool's permits.
    ///
    /// An idle slot can still be busy with a call of one of its resources. Such a slot is chosen only if the pool is
    /// full.
    pub(super) fn acquire(&self, bean: &Arc<Bean>, caller: &Caller) -> (Arc<Slot>, Option<Permit>) {
        let mut slots = self.slots.lock();
        for index in (0..slots.idle.len()).rev() {
            if let Some(permit) = slots.idle[index].slot.gate.try_acquire(caller) {
                return (slots.idle.remove(index).slot, Some(permit));
            }
        }
        if slots.count >= self.max_size
            && let Some(busy) = slots.idle.pop()
        {
            return (busy.slot, None);
        }
        slots.count += 1;
        (Slot::of_bean(bean, false), None)
    }

    pub(super) fn release(&self, slot: Arc<Slot>) {
        let since = Instant::now();
        self.slots.lock().idle.push(IdleSlot { slot, since });
    }

    /// Takes a slot that has been idle for too long, unless it is the last one or a handle still points into it.
    pub(super) fn take_expired(&self) -> Option<Arc<Slot>> {
        let mut slots = self.slots.lock();
        if slots.count <= 1 {
            return None;
        }
        let has_expired =
            |idle: &IdleSlot| idle.since.elapsed() >= self.idle_timeout && Arc::strong_count(&idle.slot) == 1;
        let index = slots.idle.iter().position(has_expired)?;
        slots.count -= 1;
        Some(slots.idle.remove(index).slot)
    }

    /// Takes all slots that are idle by the caller's deadline.
    pub(super) async fn drain(&self, caller: &Caller) -> Vec<Arc<Slot>> {
        self.gate.wait_until_idle(caller.deadline).await;
        self.slots.lock().idle.drain(..).rev().map(|idle| idle.slot).collect()
    }
}
