//! The exclusive use of a slot, and the wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::slot::Operation;
use super::{AcquireError, Gate, Instances, Permit, Slot};
use crate::context::calls::Frame;
use crate::context::{Bean, Caller, Failure, FailureKind, until};
use wasmboot_sandbox::{ConcurrentInstance, FunctionId, Values};

/// When this many calls wait for a singleton, a warning is logged once.
const LONG_QUEUE: usize = 16;

/// The exclusive use of a slot, until this is dropped.
pub(super) struct Lease {
    pub slot: Arc<Slot>,
    slot_permit: Option<Permit>,
    /// For a pooled slot, the bean to return it to and the pool's permit.
    pool: Option<(Arc<Bean>, Permit)>,
}

impl Lease {
    pub async fn of(slot: Arc<Slot>, bean: &Bean, caller: &Caller) -> Result<Self, Failure> {
        let permit = acquire(&slot.gate, bean, caller).await?;
        Ok(Self {
            slot,
            slot_permit: Some(permit),
            pool: None,
        })
    }

    /// Leases a singleton's slot or one of a pool. Returns `None` for any other scope.
    pub async fn shared(bean: &Arc<Bean>, caller: &Caller) -> Result<Option<Self>, Failure> {
        let pool = match &bean.instances {
            Instances::Single(slot) => return Self::of(slot.clone(), bean, caller).await.map(Some),
            Instances::Pool(pool) => pool,
            Instances::Keyed(_) | Instances::None => return Ok(None),
        };
        let pool_permit = acquire(&pool.gate, bean, caller).await?;
        let (slot, slot_permit) = pool.acquire(bean, caller);
        // The lease exists before the wait, so that the slot returns to the pool however that ends.
        let mut lease = Self {
            slot,
            slot_permit,
            pool: Some((bean.clone(), pool_permit)),
        };
        if lease.slot_permit.is_none() {
            lease.slot_permit = Some(acquire(&lease.slot.gate, bean, caller).await?);
        }
        Ok(Some(lease))
    }

    /// Calls the slot's instance, which must be ready.
    pub async fn call(
        self,
        frame: Arc<Frame>,
        concurrent: Option<ConcurrentInstance>,
        function: FunctionId,
        arguments: Values,
    ) -> Result<Values, Failure> {
        if let Some(instance) = concurrent {
            // Such an instance runs many calls at a time, so the permit guards only its creation and destruction.
            drop(self);
            return Box::pin(call_concurrent(instance, frame, function, arguments)).await;
        }
        let outcome = self.slot.run(&frame, Operation::Call(function, arguments)).await;
        match &outcome {
            Ok(results) if results.proxies().next().is_some() && self.pool.is_some() => {
                let mut affinity = frame.caller.invocation.affinity.lock();
                affinity.retain(|other| other.upgrade().is_some_and(|other| !other.is_of(&frame.bean)));
                affinity.push(Arc::downgrade(&self.slot));
            }
            Ok(_) => {}
            Err(_) => Box::pin(self.slot.clear(&frame.bean, &frame.caller)).await,
        }
        outcome
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.slot_permit = None;
        if let Some((bean, _)) = &self.pool
            && let Instances::Pool(pool) = &bean.instances
        {
            pool.release(self.slot.clone());
        }
    }
}

async fn call_concurrent(
    instance: ConcurrentInstance,
    frame: Arc<Frame>,
    function: FunctionId,
    arguments: Values,
) -> Result<Values, Failure> {
    let outcome = until(frame.deadline, instance.call(function, arguments, frame.clone())).await;
    frame.complete(outcome).map_err(|failure| {
        if instance.retire() {
            frame.log_lost_state();
        }
        failure.in_function(frame.function_name())
    })
}

async fn acquire(gate: &Arc<Gate>, bean: &Bean, caller: &Caller) -> Result<Permit, Failure> {
    match gate.try_acquire(caller) {
        Some(permit) => Ok(permit),
        None => Box::pin(wait_for_permit(gate, bean, caller)).await,
    }
}

async fn wait_for_permit(gate: &Arc<Gate>, bean: &Bean, caller: &Caller) -> Result<Permit, Failure> {
    let name = bean.name();
    let is_singleton = matches!(bean.instances, Instances::Single(_));
    if is_singleton && gate.queue_length() >= LONG_QUEUE && !bean.has_warned_of_queue.swap(true, Ordering::Relaxed) {
        tracing::warn!(
            bean = name,
            "{LONG_QUEUE} calls are waiting for this singleton. If it keeps no state, set scope = \"pooled\" in [beans.{name}]"
        );
    }
    let add_instances = if is_singleton {
        "make it pooled, if it keeps no state"
    } else {
        "raise its `pool.max`"
    };
    let max_queue = bean.definition.settings.limits.queue;
    if gate.queue_length() >= max_queue as usize {
        let failure = Failure::overloaded(bean, format!("{max_queue} calls are waiting for it already"));
        return Err(failure.fix(format!("{add_instances}, or raise `limits.queue` in [beans.{name}]")));
    }
    match gate.acquire(caller, caller.deadline_for(bean), bean.policy()).await {
        Ok(permit) => Ok(permit),
        Err(AcquireError::TimedOut) => {
            let reason = "it was busy with other calls until the deadline";
            let failure = Failure::new(FailureKind::Timeout, bean, reason);
            Err(failure.with_code("overloaded").fix(add_instances))
        }
        Err(AcquireError::Deadlock(gates)) => {
            let reason = if gates.len() == 1 {
                format!("it is busy with the call that led here: {}", call_path(bean, caller))
            } else {
                format!(
                    "it is in a loop of waits that could never end: {} → {name}",
                    gates.join(" → ")
                )
            };
            let failure = Failure::refused(bean, reason).with_code("cycle");
            Err(failure.fix(format!("break the loop, or {add_instances}")))
        }
    }
}

/// Describes the calls from the bean's outermost frame to this new call of it, such as "a → b → a".
pub(super) fn call_path(bean: &Bean, caller: &Caller) -> String {
    let mut names: Vec<&str> = caller.frames().map(|frame| frame.bean.name()).collect();
    match names.iter().rposition(|name| *name == bean.name()) {
        Some(outermost) => names.truncate(outermost + 1),
        None => names.push(bean.name()),
    }
    names.reverse();
    names.push(bean.name());
    if names.len() > 12 {
        names.splice(6..names.len() - 5, ["…"]);
    }
    names.join(" → ")
}
