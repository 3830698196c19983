//! Scopes: which instance a call gets, and how instances are made and destroyed.

mod creation;
mod dispatch;
mod gate;
mod pool;
mod slot;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

pub use gate::{Gate, Held, Shut};
pub(super) use slot::Slot;

use super::{Bean, Caller, lock};
use crate::plan::{Definition, Scope};
use pool::Pool;

pub(super) enum Instances {
    Single(Arc<Slot>),
    Pool(Pool),
    /// By the tenant's name, or by the key that an embedder's scope gives.
    Keyed(Mutex<HashMap<String, Arc<Slot>>>),
    /// They belong to an invocation or to another instance, or there are none.
    Elsewhere,
}

impl Instances {
    pub fn new(definition: &Definition, bean: &Weak<Bean>) -> Self {
        match definition.scope {
            _ if definition.bodies.is_empty() => Self::Elsewhere,
            Scope::Singleton | Scope::Application => Self::Single(Slot::new(bean.clone(), &definition.name, true)),
            Scope::Pooled => Self::Pool(Pool::new(definition)),
            Scope::Tenant | Scope::Custom(_) => Self::Keyed(Mutex::default()),
            Scope::Prototype | Scope::Request => Self::Elsewhere,
        }
    }

    /// Whether a singleton has an instance, free or busy.
    pub fn has_instance(&self) -> bool {
        matches!(self, Self::Single(slot) if slot.ready_instance().is_some() || slot.gate.is_full())
    }

    pub fn queue_length(&self) -> usize {
        match self {
            Self::Single(slot) => slot.gate.queue_length(),
            Self::Pool(pool) => pool.gate.queue_length(),
            Self::Keyed(slots) => lock(slots).values().map(|slot| slot.gate.queue_length()).sum(),
            Self::Elsewhere => 0,
        }
    }

    /// Destroys them all. It waits for the busy ones until the caller's deadline.
    pub async fn destroy(&self, caller: &Caller) {
        let slots = match self {
            Self::Single(slot) => vec![slot.clone()],
            Self::Pool(pool) => pool.drain(caller).await,
            Self::Keyed(slots) => lock(slots).drain().map(|(_, slot)| slot).collect(),
            Self::Elsewhere => Vec::new(),
        };
        for slot in slots {
            slot.destroy(caller).await;
        }
    }

    pub async fn destroy_idle(&self, caller: &Caller) {
        while let Self::Pool(pool) = self
            && let Some(slot) = pool.take_expired()
        {
            slot.destroy(caller).await;
        }
    }

    pub async fn destroy_keyed(&self, key: &str, caller: &Caller) {
        let slot = if let Self::Keyed(slots) = self {
            lock(slots).remove(key)
        } else {
            None
        };
        if let Some(slot) = slot {
            slot.destroy(caller).await;
        }
    }
}
