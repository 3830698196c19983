//! The end of the call path: borrows an instance from the bean's scope, and calls it.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::gate::{Held, Shut};
use super::slot::{Ready, Work};
use super::{Gate, Instances, Slot, creation};
use crate::context::calls::Frame;
use crate::context::settings::DEEPEST_IN_A_TENANT;
use crate::context::{Access, Bean, Call, Caller, Failure, FailureKind, lock, until};
use crate::plan::Scope;
use wasmboot_sandbox::{FunctionId, Proxy, Reactor, Values};

/// With so many calls waiting for a singleton, the user is told once.
const LONG_QUEUE: usize = 16;

/// The sole use of a slot.
pub(super) struct Lease {
    pub slot: Arc<Slot>,
    held: Option<Held>,
    /// The pool to give the slot back to, and the place in it.
    pool: Option<(Arc<Bean>, Held)>,
}

impl Lease {
    pub async fn of(slot: Arc<Slot>, bean: &Bean, caller: &Caller) -> Result<Self, Failure> {
        let held = Some(enter(&slot.gate, bean, caller).await?);
        Ok(Self { slot, held, pool: None })
    }

    /// `None` for a scope whose instances are not shared by all callers.
    pub async fn shared(bean: &Arc<Bean>, caller: &Caller) -> Result<Option<Self>, Failure> {
        let pool = match &bean.instances {
            Instances::Single(slot) => return Self::of(slot.clone(), bean, caller).await.map(Some),
            Instances::Pool(pool) => pool,
            Instances::Keyed(_) | Instances::Elsewhere => return Ok(None),
        };
        let place = enter(&pool.gate, bean, caller).await?;
        let (slot, held) = pool.lend(bean, caller);
        let mut lease = Self {
            slot,
            held,
            pool: Some((bean.clone(), place)),
        };
        if lease.held.is_none() {
            lease.held = Some(enter(&lease.slot.gate, bean, caller).await?);
        }
        Ok(Some(lease))
    }

    /// Calls the slot's instance, which is ready.
    async fn call(
        self,
        frame: Arc<Frame>,
        reactor: Option<Reactor>,
        function: FunctionId,
        arguments: Values,
    ) -> Result<Values, Failure> {
        if let Some(reactor) = reactor {
            // Such an instance runs many calls at a time, so the gate only guards its making and its end.
            drop(self);
            return Box::pin(call_reactor(reactor, frame, function, arguments)).await;
        }
        let outcome = self.slot.run(&frame, Work::Call(function, arguments)).await;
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
        self.held = None;
        if let Some((bean, _)) = &self.pool
            && let Instances::Pool(pool) = &bean.instances
        {
            pool.take_back(self.slot.clone());
        }
    }
}

async fn enter(gate: &Arc<Gate>, bean: &Bean, caller: &Caller) -> Result<Held, Failure> {
    match gate.try_enter(caller) {
        Some(held) => Ok(held),
        None => Box::pin(wait(gate, bean, caller)).await,
    }
}

async fn wait(gate: &Arc<Gate>, bean: &Bean, caller: &Caller) -> Result<Held, Failure> {
    let name = bean.name();
    let is_single = matches!(bean.instances, Instances::Single(_));
    if is_single && gate.queue_length() >= LONG_QUEUE && !bean.has_warned_of_queue.swap(true, Ordering::Relaxed) {
        tracing::warn!(
            bean = name,
            "{LONG_QUEUE} calls are waiting for this singleton. If it keeps no state, set scope = \"pooled\" in [beans.{name}]"
        );
    }
    let more = if is_single {
        "make it pooled, if it keeps no state"
    } else {
        "raise its `pool.max`"
    };
    let most = bean.definition.settings.limits.queue;
    if gate.queue_length() >= most as usize {
        let failure = Failure::refused(bean, format!("{most} calls are waiting for it already"));
        return Err(failure
            .coded("overloaded")
            .fix(format!("{more}, or raise `limits.queue` in [beans.{name}]")));
    }
    gate.enter(caller, caller.deadline_for(bean))
        .await
        .map_err(|shut| match shut {
            Shut::Late => Failure::new(
                FailureKind::Timeout,
                bean,
                "it was busy with other calls until the deadline",
            )
            .coded("overloaded")
            .fix(more),
            Shut::Loop(awaited) => {
                let reason = match awaited.as_slice() {
                    [_] => format!("it is busy with the call that led here: {}", path_to(bean, caller)),
                    _ => format!(
                        "it is in a loop of waits that could never end: {} → {name}",
                        awaited.join(" → ")
                    ),
                };
                Failure::refused(bean, reason)
                    .coded("cycle")
                    .fix(format!("break the loop, or {more}"))
            }
        })
}

/// The calls from the bean's outermost frame to this new call of it, such as "a → b → a".
fn path_to(bean: &Bean, caller: &Caller) -> String {
    let mut names: Vec<&str> = caller
        .frame
        .iter()
        .flat_map(|frame| frame.chain())
        .map(|frame| frame.bean.name())
        .collect();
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

fn check_path(bean: &Bean, caller: &Caller) -> Result<(), Failure> {
    let most = bean.shared.options.max_call_depth.get();
    if caller.depth() >= most {
        return Err(Failure::refused(
            bean,
            format!("calls are nested more than {most} deep: {}", path_to(bean, caller)),
        )
        .fix(
            match bean.shared.tenancy.is_some() && most == DEEPEST_IN_A_TENANT.get() {
                true => "end the recursion",
                false => "end the recursion, or raise `app.max-call-depth`",
            },
        ));
    }
    if bean.definition.scope != Scope::Prototype && caller.invocation.is_creating(bean) {
        return Err(
            Failure::refused(bean, format!("it has not finished `init`: {}", path_to(bean, caller)))
                .coded("cycle")
                .fix("do not call it while it is starting; `singletons.ready` runs when all have"),
        );
    }
    Ok(())
}

impl Call {
    pub(in crate::context) async fn dispatch(self) -> Result<Values, Failure> {
        check_path(&self.bean, &self.caller)?;
        let mut lease = match self.particular_slot()? {
            Some(slot) => Lease::of(slot, &self.bean, &self.caller).await?,
            None => match Lease::shared(&self.bean, &self.caller).await? {
                Some(lease) => lease,
                None => Lease::of(self.scoped_slot()?, &self.bean, &self.caller).await?,
            },
        };
        let Self {
            bean,
            function,
            arguments,
            mut caller,
            advised,
            ..
        } = self;
        let mut ready = lease.slot.free_instance();
        if ready.is_none() {
            lease = Box::pin(lease.slot.clone().run_destructors_holding(lease, &bean, &caller)).await?;
            ready = lease.slot.ready_instance();
        }
        let slot = &lease.slot;
        let is_own = |proxy: &Proxy| Slot::of(proxy).is_some_and(|owner| Arc::ptr_eq(&owner, slot));
        if arguments
            .proxies()
            .any(|proxy| is_own(proxy) && ready.as_ref().is_none_or(|ready| ready.instance != proxy.instance()))
        {
            return Err(Failure::refused(
                &bean,
                "the instance that made this resource has trapped or ended",
            ));
        }
        // A call that its caller has given up on can outlast what it borrowed.
        if arguments.proxies().any(|proxy| is_own(proxy) && proxy.is_released()) {
            return Err(Failure::refused(&bean, "the resource has been dropped"));
        }
        if ready.is_none() {
            Box::pin(creation::fill(&bean, slot, &caller)).await?;
            ready = slot.ready_instance();
        }
        let Ready { body, reactor, .. } = ready.ok_or_else(|| Failure::refused(&bean, "its instance has ended"))?;
        let exports = bean.wiring().bodies[body].exports.as_ref();
        let function = exports.map_or(function, |exports| exports[&function]);
        // An instance with state has all of its own time, and only the wait for it ends at the caller's deadline.
        let keeps_state = slot.keeps_state;
        let callers_deadline = caller.deadline.take_if(|_| keeps_state);
        let frame = Frame::new(&bean, slot, body, Some(function), &caller, advised);
        let work = lease.call(frame.clone(), reactor, function, arguments);
        if !keeps_state {
            return work.await;
        }
        let outcome = until(callers_deadline, frame.uninterruptible(work)).await;
        outcome.unwrap_or_else(|| {
            Err(frame
                .timeout_failure(callers_deadline)
                .in_function(frame.function_name()))
        })
    }

    /// The instance that the call must go to: the owner of its resources, or the caller's prototype.
    fn particular_slot(&self) -> Result<Option<Arc<Slot>>, Failure> {
        let mut owners = self
            .arguments
            .proxies()
            .filter_map(Slot::of)
            .filter(|slot| slot.is_of(&self.bean));
        if let Some(owner) = owners.next() {
            if owners.any(|other| !Arc::ptr_eq(&other, &owner)) {
                return Err(
                    Failure::refused(&self.bean, "the call holds resources of two of its instances")
                        .fix("make it a singleton, or make resources that are used together in one request"),
                );
            }
            return Ok(Some(owner));
        }
        let affinity = self.caller.invocation.affinity.lock();
        let earlier = affinity
            .iter()
            .filter_map(|slot| slot.upgrade())
            .find(|slot| slot.is_of(&self.bean));
        let makes_resources = || {
            self.signature()
                .result
                .iter()
                .any(|result| !result.handles().is_empty())
        };
        Ok(earlier.filter(|_| makes_resources()).or_else(|| self.slot.clone()))
    }

    fn scoped_slot(&self) -> Result<Arc<Slot>, Failure> {
        let bean = &self.bean;
        match (&bean.definition.scope, &bean.instances) {
            _ if bean.definition.bodies.is_empty() => Err(Failure::refused(bean, "it has no component to proceed to")),
            (Scope::Custom(name), Instances::Keyed(slots)) => {
                self.caller.note_access(&Access::ScopedInstance(bean));
                let key = bean.shared.scopes.get(name).and_then(|scope| scope.key(self));
                let inactive = || Failure::refused(bean, format!("its scope `{name}` is not active"));
                let key = key
                    .ok_or_else(|| inactive().fix(format!("call it only within a {name}, or give it another scope")))?;
                keyed_slot(slots, key, || Slot::counted(bean, Vec::new(), true))
            }
            (Scope::Tenant, Instances::Keyed(slots)) => {
                let visitor = self.caller.ask_for_visitor().ok_or_else(|| {
                    Failure::refused(bean, "its scope is `tenant`, and no tenant is calling")
                        .fix("call it only within a tenant's call of a shared bean, or give it another scope")
                })?;
                keyed_slot(slots, visitor.name.to_string(), || Slot::for_a_tenant(bean, &visitor))
            }
            (scope, _) => {
                if *scope == Scope::Request {
                    self.caller.note_access(&Access::RequestInstance(bean.name()));
                }
                let owned = self
                    .caller
                    .invocation
                    .owned
                    .slots
                    .lock()
                    .iter()
                    .find(|slot| slot.is_of(bean))
                    .cloned();
                let kept = owned.filter(|_| *scope == Scope::Request);
                kept.map_or_else(|| Slot::owned_by(&self.caller, bean, Vec::new()), Ok)
            }
        }
    }
}

fn keyed_slot(
    slots: &Mutex<HashMap<String, Arc<Slot>>>,
    key: String,
    new: impl FnOnce() -> Result<Arc<Slot>, Failure>,
) -> Result<Arc<Slot>, Failure> {
    Ok(match lock(slots).entry(key) {
        Entry::Occupied(entry) => entry.get().clone(),
        Entry::Vacant(entry) => entry.insert(new()?).clone(),
    })
}

async fn call_reactor(
    reactor: Reactor,
    frame: Arc<Frame>,
    function: FunctionId,
    arguments: Values,
) -> Result<Values, Failure> {
    let outcome = frame.end(until(frame.deadline, reactor.call(function, arguments, frame.clone())).await);
    outcome.map_err(|failure| {
        if reactor.retire() {
            frame.log_lost_state();
        }
        failure.in_function(frame.function_name())
    })
}

impl Slot {
    /// Makes the instance now, rather than at its first call.
    pub async fn fill(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) -> Result<(), Failure> {
        check_path(bean, caller)?;
        let _lease = Lease::of(self.clone(), bean, caller).await?;
        Box::pin(creation::fill(bean, self, caller)).await
    }
}
