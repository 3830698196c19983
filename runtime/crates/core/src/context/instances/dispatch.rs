//! The end of the call path: chooses the slot that the bean's scope provides, and calls its instance.

use std::collections::hash_map::{Entry, HashMap};
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use super::lease::{Lease, call_path};
use super::slot::{LiveInstance, ReadyInstance};
use super::{Instances, Slot, creation};
use crate::context::calls::{Frame, RunningCall, until_lazy};
use crate::context::{Access, Bean, Call, Caller, Failure};
use crate::plan::Scope;
use wasmboot_sandbox::{ConcurrentInstance, FunctionId, RecycledFuture, ResourceProxy, SpareFutures, Values};

thread_local! {
    static SPARE_FUTURES: SpareFutures<Result<Values, Failure>> = const { SpareFutures::empty() };
}

/// An instance that a call may use.
enum Callee {
    /// It is out of its slot until the call returns.
    Sequential(Box<LiveInstance>),
    Concurrent {
        instance: ConcurrentInstance,
        body: usize,
    },
}

impl Call {
    pub(in crate::context) async fn dispatch(mut self) -> Result<Values, Failure> {
        check_recursion(&self.bean, &self.caller)?;
        let (lease, callee) = match self.take_free_instance() {
            Some(free) => free,
            None => Box::pin(self.wait_for_instance()).await?,
        };
        let body = match &callee {
            Callee::Sequential(live) => live.body,
            Callee::Concurrent { body, .. } => *body,
        };
        let function = self.bean.wiring().function_in_body(body, self.function);
        let is_admitted = self.bean.instances.are_shared() && matches!(callee, Callee::Sequential(_));
        // A stateful instance gets all of its own time. Only the wait for it ends at the caller's deadline.
        let caller_deadline = lease.slot.is_stateful.then(|| self.caller.take_deadline());
        let mut running = RunningCall::new(self.bean, lease.slot.clone(), body, Some(function), self.caller);
        running.join_point = self.join_point;
        running.is_admitted |= is_admitted;
        let frame = running.into_frame();

        let outcome = match caller_deadline {
            None => callee.call(lease, frame.clone(), function, self.arguments).await,
            Some(deadline) => {
                let work = || callee.call(lease, frame.clone(), function, self.arguments);
                let work = frame.uninterruptible(RecycledFuture::new(&SPARE_FUTURES, work));
                let deadline = || deadline.resolve(&frame.caller);
                let outcome = until_lazy(deadline, work).await;
                outcome.unwrap_or_else(|| Err(frame.timeout_failure(deadline()).in_function(frame.function_name())))
            }
        };
        frame.recycle();
        outcome
    }

    /// Takes a singleton's instance or one of a pool, if that needs no wait and the call may go to any.
    #[inline]
    fn take_free_instance(&self) -> Option<(Lease, Callee)> {
        if self.slot.is_some() || self.arguments.proxies().next().is_some() {
            return None;
        }
        let lease = Lease::try_shared(&self.bean, self.function, &self.caller)?;
        let live = lease.slot.take_callable()?;
        Some((lease, Callee::Sequential(live)))
    }

    /// Waits for the slot that the call must go to, and creates its instance if it has none.
    async fn wait_for_instance(&mut self) -> Result<(Lease, Callee), Failure> {
        let mut lease = match self.required_slot()? {
            Some(slot) => Lease::of(slot, &self.bean, &self.caller).await?,
            None => match Lease::shared(&self.bean, Some(self.function), &self.caller).await? {
                Some(lease) => lease,
                None => Lease::of(self.scoped_slot()?, &self.bean, &self.caller).await?,
            },
        };
        let bean = &self.bean;
        let mut ready = lease.slot.callable_instance();
        if ready.is_none() {
            lease = Box::pin(lease.slot.clone().run_destructors_holding(lease, bean, &self.caller)).await?;
            ready = lease.slot.ready_instance();
        }
        let slot = &lease.slot;
        check_resources(bean, slot, ready.as_ref(), &self.arguments)?;
        if ready.is_none() {
            Box::pin(creation::create_instance(bean, slot, &self.caller)).await?;
            ready = slot.ready_instance();
        }
        let Some(ReadyInstance { body, concurrent, .. }) = ready else {
            return Err(Failure::refused(bean, "its instance has ended"));
        };
        let callee = match concurrent {
            Some(instance) => Callee::Concurrent { instance, body },
            None => Callee::Sequential(slot.take(bean)?),
        };
        Ok((lease, callee))
    }

    /// Returns the slot that the call must go to, if any: the owner of its resources, the one that has made the
    /// invocation's earlier resources, or the caller's prototype.
    fn required_slot(&self) -> Result<Option<Arc<Slot>>, Failure> {
        let owners = self.arguments.proxies().filter_map(Slot::of);
        let mut owners = owners.filter(|slot| slot.is_of(&self.bean));
        if let Some(owner) = owners.next() {
            if owners.any(|other| !Arc::ptr_eq(&other, &owner)) {
                let failure = Failure::refused(&self.bean, "the call holds resources of two of its instances");
                return Err(failure.fix("make it a singleton, or make resources that are used together in one request"));
            }
            return Ok(Some(owner));
        }
        let affinity = self.caller.invocation.affinity.lock();
        let mut earlier = affinity.iter().filter_map(|slot| slot.upgrade());
        if let Some(slot) = earlier.find(|slot| slot.is_of(&self.bean))
            && self.returns_resources()
        {
            return Ok(Some(slot));
        }
        Ok(self.slot.clone())
    }

    fn returns_resources(&self) -> bool {
        let result = self.signature().result.as_ref();
        result.is_some_and(|result| !result.handles().is_empty())
    }

    /// Returns the slot for a scope whose instances are not shared by all callers.
    fn scoped_slot(&self) -> Result<Arc<Slot>, Failure> {
        let bean = &self.bean;
        if bean.definition.bodies.is_empty() {
            return Err(Failure::refused(bean, "it has no component to proceed to"));
        }
        match (&bean.definition.scope, &bean.instances) {
            (Scope::Custom(name), Instances::Keyed(slots)) => {
                self.caller.record_access(&Access::ScopedInstance(bean));
                let Some(key) = bean.shared.scopes.get(name).and_then(|scope| scope.key(self)) else {
                    let failure = Failure::refused(bean, format!("its scope `{name}` is not active"));
                    return Err(failure.fix(format!("call it only within a {name}, or give it another scope")));
                };
                keyed_slot(slots, key, || Slot::charged(bean, Vec::new(), true))
            }
            (Scope::Tenant, Instances::Keyed(slots)) => {
                let Some(tenant) = self.caller.read_calling_tenant() else {
                    let failure = Failure::refused(bean, "its scope is `tenant`, and no tenant is calling");
                    let fix = "call it only within a tenant's call of a shared bean, or give it another scope";
                    return Err(failure.fix(fix));
                };
                keyed_slot(slots, tenant.name.to_string(), || Slot::for_tenant(bean, &tenant))
            }
            (Scope::Request, _) => {
                self.caller.record_access(&Access::RequestInstance(bean.name()));
                let owned = self.caller.invocation.owned();
                let existing = owned.slots.lock().iter().find(|slot| slot.is_of(bean)).cloned();
                match existing {
                    Some(slot) => Ok(slot),
                    None => Slot::owned_by(&self.caller, bean, Vec::new()),
                }
            }
            _ => Slot::owned_by(&self.caller, bean, Vec::new()),
        }
    }
}

impl Callee {
    async fn call(
        self,
        lease: Lease,
        frame: Arc<Frame>,
        function: FunctionId,
        arguments: Values,
    ) -> Result<Values, Failure> {
        let mut live = match self {
            Self::Sequential(live) => live,
            Self::Concurrent { instance, .. } => {
                // Such an instance runs many calls at a time, so the permit guards only its creation and destruction.
                drop(lease);
                return Box::pin(call_concurrent(instance, frame, function, arguments)).await;
            }
        };
        let outcome = {
            // It is pinned here, since moving it into the wrapper would copy it.
            let running = pin!(live.instance.call(function, arguments, frame.clone()));
            until_lazy(|| frame.deadline(), running).await
        };
        let outcome = lease.slot.complete(&frame, live, outcome);
        match &outcome {
            Ok(results) if results.proxies().next().is_some() && lease.is_pooled() => {
                let mut affinity = frame.caller.invocation.affinity.lock();
                affinity.retain(|other| other.upgrade().is_some_and(|other| !other.is_of(&frame.bean)));
                affinity.push(Arc::downgrade(&lease.slot));
            }
            Ok(_) => {}
            Err(_) => Box::pin(lease.slot.clear(&frame.bean, &frame.caller)).await,
        }
        outcome
    }
}

async fn call_concurrent(
    instance: ConcurrentInstance,
    frame: Arc<Frame>,
    function: FunctionId,
    arguments: Values,
) -> Result<Values, Failure> {
    let outcome = until_lazy(|| frame.deadline(), instance.call(function, arguments, frame.clone())).await;
    frame.complete(outcome).map_err(|failure| {
        if instance.retire() {
            frame.log_lost_state();
        }
        failure.in_function(frame.function_name())
    })
}

impl Slot {
    /// Creates the instance now, and not at its first call.
    pub async fn create_instance(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) -> Result<(), Failure> {
        check_recursion(bean, caller)?;
        let _lease = Lease::of(self.clone(), bean, caller).await?;
        Box::pin(creation::create_instance(bean, self, caller)).await
    }
}

fn keyed_slot(
    slots: &Mutex<HashMap<String, Arc<Slot>>>,
    key: String,
    create: impl FnOnce() -> Result<Arc<Slot>, Failure>,
) -> Result<Arc<Slot>, Failure> {
    Ok(match slots.lock().entry(key) {
        Entry::Occupied(entry) => entry.get().clone(),
        Entry::Vacant(entry) => entry.insert(create()?).clone(),
    })
}

/// Refuses a call that is nested too deep, or that leads back into a bean that is still being created.
fn check_recursion(bean: &Bean, caller: &Caller) -> Result<(), Failure> {
    let max_depth = bean.shared.options.max_call_depth.get();
    if caller.depth() >= max_depth {
        let is_capped = max_depth == bean.policy().caps.call_depth;
        let fix = if is_capped {
            "end the recursion"
        } else {
            "end the recursion, or raise `app.max-call-depth`"
        };
        let reason = format!(
            "calls are nested more than {max_depth} deep: {}",
            call_path(bean, caller)
        );
        return Err(Failure::refused(bean, reason).fix(fix));
    }
    if caller.invocation.is_creating(bean) && bean.definition.scope != Scope::Prototype {
        let reason = format!("it has not finished `init`: {}", call_path(bean, caller));
        let fix = "do not call it while it is starting; `singletons.ready` runs when all have";
        return Err(Failure::refused(bean, reason).with_code("cycle").fix(fix));
    }
    Ok(())
}

/// Refuses a call that passes resources of this slot's which no longer exist.
fn check_resources(
    bean: &Bean,
    slot: &Arc<Slot>,
    ready: Option<&ReadyInstance>,
    arguments: &Values,
) -> Result<(), Failure> {
    let is_own = |proxy: &ResourceProxy| Slot::of(proxy).is_some_and(|owner| Arc::ptr_eq(&owner, slot));
    let is_stale = |proxy: &ResourceProxy| ready.is_none_or(|ready| ready.id != proxy.instance());
    if arguments.proxies().any(|proxy| is_own(proxy) && is_stale(proxy)) {
        let reason = "the instance that made this resource has trapped or ended";
        return Err(Failure::refused(bean, reason));
    }
    // A call that its caller has given up on can outlast what it borrowed.
    if arguments.proxies().any(|proxy| is_own(proxy) && proxy.is_released()) {
        return Err(Failure::refused(bean, "the resource has been dropped"));
    }
    Ok(())
}
