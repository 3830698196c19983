//! The instances of a pooled bean: as many as the load needs, reused, and let go when idle.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::gate::Held;
use super::{Gate, Slot};
use crate::context::{Bean, Caller, lock};
use crate::plan::Definition;

pub(in crate::context) struct Pool {
    pub(super) gate: Arc<Gate>,
    max: usize,
    kept_idle: Duration,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    /// The most recently used last, so that the rest can expire.
    idle: Vec<(Arc<Slot>, Instant)>,
    /// With those that are lent.
    count: usize,
}

impl Pool {
    pub(super) fn new(definition: &Definition) -> Self {
        let settings = definition.settings.pool;
        let max = settings.max.get().min(1 << 20) as usize;
        Self {
            gate: Gate::new(&definition.name, max),
            max,
            kept_idle: settings.idle.0,
            slots: Mutex::default(),
        }
    }

    /// For one who is inside the gate. An idle slot can still be busy with a call of one of its
    /// resources; such a one is lent only if the pool is full.
    pub(super) fn lend(&self, bean: &Arc<Bean>, caller: &Caller) -> (Arc<Slot>, Option<Held>) {
        let mut slots = lock(&self.slots);
        let mut idle = slots.idle.iter().enumerate().rev();
        if let Some((at, held)) = idle.find_map(|(at, (slot, _))| Some((at, slot.gate.try_enter(caller)?))) {
            return (slots.idle.remove(at).0, Some(held));
        }
        if slots.count >= self.max
            && let Some((slot, _)) = slots.idle.pop()
        {
            return (slot, None);
        }
        slots.count += 1;
        (Slot::new(Arc::downgrade(bean), &bean.definition.name, false), None)
    }

    pub(super) fn take_back(&self, slot: Arc<Slot>) {
        lock(&self.slots).idle.push((slot, Instant::now()));
    }

    /// A slot that has been idle too long, unless it is the last or a handle still points into it.
    pub(super) fn take_expired(&self) -> Option<Arc<Slot>> {
        let mut slots = lock(&self.slots);
        let has_expired =
            |(slot, since): &(Arc<Slot>, Instant)| since.elapsed() >= self.kept_idle && Arc::strong_count(slot) == 1;
        let at = slots.idle.iter().position(has_expired).filter(|_| slots.count > 1)?;
        slots.count -= 1;
        Some(slots.idle.remove(at).0)
    }

    pub(super) async fn drain(&self, caller: &Caller) -> Vec<Arc<Slot>> {
        self.gate.vacated(caller.deadline).await;
        lock(&self.slots).idle.drain(..).rev().map(|(slot, _)| slot).collect()
    }
}
