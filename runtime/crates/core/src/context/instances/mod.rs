//! Scopes: which instance a call gets, and how instances are created and destroyed.
//!
//! An instance is taken out of its [`Slot`] while it runs, and put back only if it returns. A trap, a time-out and a
//! dropped future thus all discard it, with no clean-up code of their own. Slots and pools are behind a [`Gate`], which
//! detects deadlocks.

mod admission;
mod creation;
mod dispatch;
mod gate;
mod lease;
mod pool;
mod slot;
mod teardown;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use gate::{AcquireError, Gate, Permit, Queue};
pub(super) use slot::Slot;

use super::{Bean, Caller, Shared};
use crate::plan::{Definition, Scope};
use pool::Pool;

/// The instances that a bean holds itself.
pub(super) enum Instances {
    Single(Arc<Slot>),
    Pool(Arc<Pool>),
    /// One for each tenant's name, or for each key that a custom scope returns.
    Keyed(Mutex<HashMap<String, Arc<Slot>>>),
    /// They belong to an invocation or to another instance, or the bean has no component.
    None,
}

impl Instances {
    pub fn new(definition: &Definition, bean: &Weak<Bean>, shared: &Shared) -> Self {
        if definition.bodies.is_empty() {
            return Self::None;
        }
        match definition.scope {
            Scope::Singleton | Scope::Application => Self::Single(Slot::for_singleton(bean.clone(), &definition.name)),
            Scope::Pooled => Self::Pool(Pool::new(definition, &shared.policy, &shared.memory)),
            Scope::Tenant | Scope::Custom(_) => Self::Keyed(Mutex::default()),
            Scope::Prototype | Scope::Request => Self::None,
        }
    }

    /// Whether all callers use the same instances.
    fn are_shared(&self) -> bool {
        matches!(self, Self::Single(_) | Self::Pool(_))
    }

    /// Whether a singleton has an instance, free or busy.
    pub fn has_instance(&self) -> bool {
        matches!(self, Self::Single(slot) if slot.ready_instance().is_some() || slot.gate.is_full())
    }

    pub fn queue_length(&self) -> usize {
        match self {
            Self::Single(slot) => slot.gate.queue_length(),
            Self::Pool(pool) => pool.admission.queue_length(),
            Self::Keyed(slots) => slots.lock().values().map(|slot| slot.gate.queue_length()).sum(),
            Self::None => 0,
        }
    }

    /// Destroys all instances. It waits for the busy ones until the caller's deadline.
    pub async fn destroy(&self, caller: &Caller) {
        let slots = match self {
            Self::Single(slot) => vec![slot.clone()],
            Self::Pool(pool) => pool.drain(caller).await,
            Self::Keyed(slots) => slots.lock().drain().map(|(_, slot)| slot).collect(),
            Self::None => Vec::new(),
        };
        for slot in slots {
            slot.destroy(caller).await;
        }
    }

    /// Destroys the pooled instances that have been idle for too long, or whose memory is needed.
    pub async fn destroy_idle(&self, caller: &Caller) {
        let Self::Pool(pool) = self else { return };
        pool.mark_idle();
        while let Some(slot) = pool.take_expired() {
            slot.destroy(caller).await;
        }
    }

    pub async fn destroy_keyed(&self, key: &str, caller: &Caller) {
        let Self::Keyed(slots) = self else { return };
        let slot = slots.lock().remove(key);
        if let Some(slot) = slot {
            slot.destroy(caller).await;
        }
    }
}
