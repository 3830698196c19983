//! Decides how many calls a pooled bean runs at a time. The others wait, before they hold any instance.
//!
//! Unless `pool.max` is set, a pool is sized by what makes progress:
//!
//! - Each function admits a few calls for each core. More would only share the same processors, with colder caches. One
//!   function's queue does not hold up another's.
//! - A call that has waited for some milliseconds, for a stream's next event or for another service, stops counting. So
//!   slow calls get as many instances as memory allows.
//! - A call that is made within an admitted one never waits, since it would hold its callers' instances meanwhile.

use std::sync::{Arc, LazyLock, OnceLock, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::{Gate, Instances};
use crate::context::{Bean, Caller, Failure};
use crate::plan::Definition;
use wasmboot_config::policy::{Policy, Quota};
use wasmboot_sandbox::FunctionId;

/// A larger `pool.max` counts as this, which a semaphore's permits can always hold.
const MAX_SIZE: u32 = 1 << 20;
const ACTIVE_CALLS_PER_CORE: usize = 16;
/// A tenant's quota does not grow with the host's cores.
const MAX_ACTIVE_CALLS_UNDER_QUOTA: usize = 32;
/// How often the running calls are looked at while others wait.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);
/// A call is slow once it has been seen waiting this many times in a row.
const SLOW_AFTER: u32 = 4;
/// The same for a call that waits at another gate, such as for a connection. Further calls would only join that queue,
/// but a filter's or a stock handler's one function may serve other routes too.
const QUEUED_SLOW_AFTER: u32 = 128;

static ACTIVE_CALLS: LazyLock<usize> =
    LazyLock::new(|| ACTIVE_CALLS_PER_CORE * std::thread::available_parallelism().map_or(1, usize::from));

pub(super) enum Admission {
    /// All calls share the permits of `pool.max`.
    Fixed(Arc<Gate>),
    /// The gates are indexed by port, then by function, and made at their first use.
    Elastic {
        name: Arc<str>,
        capacity: usize,
        gates: Vec<Vec<OnceLock<Arc<Gate>>>>,
    },
}

impl Admission {
    pub fn new(definition: &Definition, policy: &Policy) -> Self {
        if let Some(max) = definition.settings.pool.max {
            return Self::Fixed(Gate::new(&definition.name, max.get().min(MAX_SIZE) as usize));
        }
        let ports = definition.world.exports.iter();
        Self::Elastic {
            name: definition.name.clone(),
            capacity: if policy.memory.is_limited() {
                MAX_ACTIVE_CALLS_UNDER_QUOTA.min(*ACTIVE_CALLS)
            } else {
                *ACTIVE_CALLS
            },
            gates: ports.map(|port| vec![OnceLock::new(); port.functions.len()]).collect(),
        }
    }

    /// Returns the gate that a call must pass, if any.
    #[inline]
    pub fn gate_for(&self, function: Option<FunctionId>, caller: &Caller) -> Option<&Arc<Gate>> {
        match self {
            Self::Fixed(gate) => Some(gate),
            Self::Elastic { .. } if caller.is_admitted() => None,
            // Those who hold the permits may be waiting for the connection that this caller has.
            Self::Elastic { .. } if caller.depth() > 0 && !caller.transactions().is_empty() => None,
            Self::Elastic { name, capacity, gates } => {
                let function = function?;
                let gate = gates.get(function.port)?.get(function.function)?;
                Some(gate.get_or_init(|| Gate::elastic(name, *capacity)))
            }
        }
    }

    pub fn max_instances(&self) -> usize {
        match self {
            Self::Fixed(gate) => gate.capacity(),
            Self::Elastic { .. } => usize::MAX,
        }
    }

    fn gates(&self) -> Vec<&Arc<Gate>> {
        match self {
            Self::Fixed(gate) => vec![gate],
            Self::Elastic { gates, .. } => gates.iter().flatten().filter_map(OnceLock::get).collect(),
        }
    }

    pub fn queue_length(&self) -> usize {
        self.gates().iter().map(|gate| gate.queue_length()).sum()
    }

    /// Waits until the calls that are queued have been admitted.
    pub async fn wait_for_queues(&self, deadline: Option<Instant>) {
        for gate in self.gates() {
            gate.wait_until_idle(deadline).await;
        }
    }
}

/// Keeps a task looking for an elastic gate's slow calls, until all of these are dropped.
pub(super) struct Watch(#[expect(dead_code, reason = "the task counts the references")] Arc<()>);

/// Prepares a wait at an elastic gate. It fails if slow calls of this function have taken all the room that they may.
pub(super) fn watch_slow_calls(gate: &Arc<Gate>, bean: &Arc<Bean>) -> Result<Watch, Failure> {
    if gate.slow_calls() >= gate.capacity() && !has_room(bean, gate) {
        let reason = format!(
            "{} slow calls of this function are running, and there is no room for more instances",
            gate.slow_calls()
        );
        let fix = if bean.policy().instances.is_limited() {
            "end them sooner, or have the host raise `tenants.limits`"
        } else {
            "end them sooner, raise `app.limits.memory` or `vm.max_map_count`, or run more replicas"
        };
        return Err(Failure::overloaded(bean, reason).fix(fix));
    }
    let mut watch = gate.watch.lock();
    let watch = watch.get_or_insert_with(|| {
        bean.policy()
            .spawn(release_slow_calls(gate.clone(), Arc::downgrade(bean)));
        Arc::default()
    });
    Ok(Watch(watch.clone()))
}

async fn release_slow_calls(gate: Arc<Gate>, bean: Weak<Bean>) {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        if gate
            .watch
            .lock()
            .take_if(|watch| Arc::strong_count(watch) == 1)
            .is_some()
        {
            return;
        }
        if bean.upgrade().is_some_and(|bean| has_room(&bean, &gate)) {
            // If most of a function's calls have turned out to be slow, the next ones will be too.
            let is_mostly_slow = gate.slow_calls() >= 4 * gate.capacity();
            gate.release_slow_calls(if is_mostly_slow { 1 } else { SLOW_AFTER }, QUEUED_SLOW_AFTER);
        }
    }
}

/// Whether slow calls may take more instances. The last part of each limit is kept for calls that end soon.
fn has_room(bean: &Bean, gate: &Gate) -> bool {
    if matches!(&bean.instances, Instances::Pool(pool) if pool.idle_count() > gate.capacity()) {
        return true;
    }
    let memory = &bean.shared.memory;
    if memory.is_nearly_used() {
        memory.reclaim();
        return false;
    }
    let is_mostly_used = |quota: &Quota| quota.remaining() < quota.used() / 3;
    !is_mostly_used(&bean.policy().instances) && !is_mostly_used(&bean.policy().memory)
}
