//! Lets so many invocations in at a time, and refuses a wait that could never end.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::context::calls::{Caller, Invocation, until};
use crate::context::lock;
use wasmboot_config::tenancy;

/// Held while an invocation starts or stops waiting, so that a search sees a still picture. Each tenant has its own: its
/// invocations never wait at the host's gates, so no loop leads through both.
#[derive(Default)]
struct Waits(Mutex<()>);

static HOSTS_WAITS: Waits = Waits(Mutex::new(()));

pub struct Gate {
    name: Arc<str>,
    capacity: usize,
    permits: Semaphore,
    holders: Mutex<Vec<Arc<Invocation>>>,
    waiting: AtomicUsize,
}

pub struct Held {
    gate: Arc<Gate>,
    /// The address of its entry in `holders`.
    holder: usize,
}

pub enum Shut {
    /// The names of the gates in the loop, from this one on.
    Loop(Vec<Arc<str>>),
    Late,
}

struct Waiting<'a>(&'a Gate, &'a Invocation, &'a Waits);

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

    pub fn occupancy(&self) -> usize {
        self.capacity - self.permits.available_permits()
    }

    pub fn queue_length(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.permits.available_permits() == 0
    }

    pub fn try_enter(self: &Arc<Self>, caller: &Caller) -> Option<Held> {
        self.permits.try_acquire().ok()?.forget();
        Some(self.admit(&caller.invocation))
    }

    pub async fn enter(self: &Arc<Self>, caller: &Caller, deadline: Option<Instant>) -> Result<Held, Shut> {
        let invocation = &caller.invocation;
        if let Some(held) = self.try_enter(caller) {
            return Ok(held);
        }
        let tenants_waits = tenancy::current().map(|tenancy| tenancy.account.parts.get_or(Waits::default));
        let waits = tenants_waits.as_deref().unwrap_or(&HOSTS_WAITS);
        let waiting = {
            let _still = lock(&waits.0);
            if let Some(names) = self.find_loop(invocation) {
                return Err(Shut::Loop(names));
            }
            *invocation.waiting_for.lock() = Some(self.clone());
            self.waiting.fetch_add(1, Ordering::Relaxed);
            Waiting(self, invocation, waits)
        };
        let permit = until(deadline, self.permits.acquire()).await;
        drop(waiting);
        permit.and_then(Result::ok).ok_or(Shut::Late)?.forget();
        Ok(self.admit(invocation))
    }

    /// Waits until nobody is inside.
    pub async fn vacated(&self, deadline: Option<Instant>) {
        until(deadline, self.permits.acquire_many(self.capacity as u32)).await;
    }

    fn admit(self: &Arc<Self>, invocation: &Arc<Invocation>) -> Held {
        lock(&self.holders).push(invocation.clone());
        Held {
            gate: self.clone(),
            holder: Arc::as_ptr(invocation).addr(),
        }
    }

    /// A wait never ends if every gate that it depends on is full of invocations that wait too. One
    /// holder that runs, anywhere, will free something in time.
    fn find_loop(self: &Arc<Self>, newcomer: &Arc<Invocation>) -> Option<Vec<Arc<str>>> {
        let mut seen = HashSet::from([Arc::as_ptr(self)]);
        let mut gates = vec![self.clone()];
        let mut next = 0;
        while let Some(gate) = gates.get(next).cloned() {
            let holders = lock(&gate.holders).clone();
            // An invocation with a late call does two things at once, so its wait does not show that it is stuck.
            if holders.len() < gate.capacity || holders.iter().any(|holder| holder.owned.late_calls.any()) {
                return None;
            }
            for holder in holders
                .iter()
                .map(Invocation::innermost)
                .filter(|holder| !Arc::ptr_eq(holder, newcomer))
            {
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

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let _still = lock(&self.2.0);
        *self.1.waiting_for.lock() = None;
        self.0.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Held {
    /// Hands the place to work in the background, which waits for nothing. Its invocation may then wait for it.
    pub fn disown(&mut self) {
        let nobody = Arc::<Invocation>::default();
        let mut holders = lock(&self.gate.holders);
        if let Some(holder) = holders
            .iter_mut()
            .rfind(|holder| Arc::as_ptr(holder).addr() == self.holder)
        {
            *holder = nobody.clone();
        }
        drop(holders);
        self.holder = Arc::as_ptr(&nobody).addr();
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut holders = lock(&self.gate.holders);
        let at = holders
            .iter()
            .rposition(|holder| Arc::as_ptr(holder).addr() == self.holder);
        let _holder = at.map(|at| holders.swap_remove(at));
        drop(holders);
        self.gate.permits.add_permits(1);
    }
}
