//! The exclusive use of a slot, and the wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::admission::watch_slow_calls;
use super::pool::Pool;
use super::{AcquireError, Gate, Instances, Permit, Slot};
use crate::context::{Bean, Caller, Failure, FailureKind};
use wasmboot_sandbox::FunctionId;

/// When this many calls wait for a singleton, or for a pool at its `pool.max`, a warning is logged once.
const LONG_QUEUE: usize = 16;

/// The exclusive use of a slot, until this is dropped.
pub(super) struct Lease {
    pub slot: Arc<Slot>,
    /// A pooled slot needs none, unless calls of its resources can reach it too.
    slot_permit: Option<Permit>,
    /// The pool to return the slot to.
    pool: Option<Arc<Pool>>,
    /// It is released after the slot has returned, so that the next call finds that.
    _pool_permit: Option<Permit>,
}

impl Lease {
    pub async fn of(slot: Arc<Slot>, bean: &Arc<Bean>, caller: &Caller) -> Result<Self, Failure> {
        let permit = acquire(&slot.gate, bean, caller).await?;
        Ok(Self::with_permit(slot, permit))
    }

    fn with_permit(slot: Arc<Slot>, permit: Permit) -> Self {
        Self {
            slot,
            slot_permit: Some(permit),
            pool: None,
            _pool_permit: None,
        }
    }

    /// Leases a singleton's slot or an idle one of a pool, if that needs no wait.
    #[inline]
    pub fn try_shared(bean: &Bean, function: FunctionId, caller: &Caller) -> Option<Self> {
        match &bean.instances {
            Instances::Single(slot) => Some(Self::with_permit(slot.clone(), slot.gate.try_acquire(caller)?)),
            Instances::Pool(pool) if !pool.has_resources => {
                let pool_permit = match pool.admission.gate_for(Some(function), caller) {
                    Some(gate) => Some(gate.try_acquire(caller)?),
                    None => None,
                };
                Some(Self {
                    slot: pool.take_idle()?,
                    slot_permit: None,
                    pool: Some(pool.clone()),
                    _pool_permit: pool_permit,
                })
            }
            _ => None,
        }
    }

    /// Leases a singleton's slot or one of a pool, for a call of `function` or else for the bean's start. Returns `None`
    /// for any other scope.
    pub async fn shared(
        bean: &Arc<Bean>,
        function: Option<FunctionId>,
        caller: &Caller,
    ) -> Result<Option<Self>, Failure> {
        let pool = match &bean.instances {
            Instances::Single(slot) => return Self::of(slot.clone(), bean, caller).await.map(Some),
            Instances::Pool(pool) => pool,
            Instances::Keyed(_) | Instances::None => return Ok(None),
        };
        let pool_permit = match pool.admission.gate_for(function, caller) {
            Some(gate) => Some(acquire(gate, bean, caller).await?),
            None => None,
        };
        let (slot, slot_permit) = pool.take_or_add(bean, caller);
        // The lease exists before the wait, so that the slot returns to the pool however that ends.
        let mut lease = Self {
            slot,
            slot_permit,
            pool: Some(pool.clone()),
            _pool_permit: pool_permit,
        };
        if pool.has_resources && lease.slot_permit.is_none() {
            lease.slot_permit = Some(acquire(&lease.slot.gate, bean, caller).await?);
        }
        Ok(Some(lease))
    }

    pub fn is_pooled(&self) -> bool {
        self.pool.is_some()
    }
}

impl Drop for Lease {
    #[inline]
    fn drop(&mut self) {
        self.slot_permit = None;
        if let Some(pool) = &self.pool {
            pool.release(self.slot.clone());
        }
    }
}

async fn acquire(gate: &Arc<Gate>, bean: &Arc<Bean>, caller: &Caller) -> Result<Permit, Failure> {
    match gate.try_acquire(caller) {
        Some(permit) => Ok(permit),
        None => Box::pin(wait_for_permit(gate, bean, caller)).await,
    }
}

async fn wait_for_permit(gate: &Arc<Gate>, bean: &Arc<Bean>, caller: &Caller) -> Result<Permit, Failure> {
    let name = bean.name();
    let is_singleton = matches!(bean.instances, Instances::Single(_));
    let (add_instances, advice) = if gate.is_elastic() {
        ("make it quicker, or run more replicas", None)
    } else if is_singleton {
        let advice = "this singleton. If it keeps no state, set scope = \"pooled\"";
        ("make it pooled, if it keeps no state", Some(advice))
    } else {
        let is_pooled = matches!(bean.instances, Instances::Pool(_));
        let advice = "an instance. To allow more, raise or remove `pool.max`";
        ("raise its `pool.max`", is_pooled.then_some(advice))
    };
    if let Some(advice) = advice
        && gate.queue_length() >= LONG_QUEUE
        && !bean.has_warned_of_queue.swap(true, Ordering::Relaxed)
    {
        tracing::warn!(
            bean = name,
            "{LONG_QUEUE} calls are waiting for {advice} in [beans.{name}]"
        );
    }
    let max_queue = bean.definition.settings.limits.queue;
    if gate.queue_length() >= max_queue as usize {
        let failure = Failure::overloaded(bean, format!("{max_queue} calls are waiting for it already"));
        return Err(failure.fix(format!("{add_instances}, or raise `limits.queue` in [beans.{name}]")));
    }
    let _watch = if gate.is_elastic() {
        Some(watch_slow_calls(gate, bean)?)
    } else {
        None
    };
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
