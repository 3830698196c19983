//! A slot holds one instance, and outlives it: after a trap, the next call creates a new instance in the same slot.

use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::{Gate, Queue};
use crate::context::calls::{Frame, ok_value, until_lazy};
use crate::context::sharing::CallingTenant;
use crate::context::{Bean, Caller, Failure};
use wasmboot_config::Opaque;
use wasmboot_config::environment::BeanConfig;
use wasmboot_config::policy::{Charge, QuotaExceeded};
use wasmboot_sandbox::{
    ConcurrentInstance, FunctionId, Instance, InstanceError, ReleasedResource, ResourceProxy, Values,
};

/// The bytes that a slot is charged for.
const SLOT_SIZE: usize = 1024;
/// The bytes that an entry of its configuration takes beside its text.
const CONFIG_ENTRY_OVERHEAD: usize = 256;

pub(in crate::context) struct Slot {
    bean: Weak<Bean>,
    /// Has one permit, whose holder may use the instance.
    pub(super) gate: Arc<Gate>,
    /// The configuration that a look-up has passed.
    pub(super) config: Vec<(String, String)>,
    /// Whether its instance outlives a request and is not one of a pool. No caller can then cut its calls short.
    pub is_stateful: bool,
    /// Random, and so unique among replicas too. It is generated when it is first asked for.
    id: OnceLock<u128>,
    pub(super) state: Opaque<Mutex<SlotState>>,
    _charge: Charge,
}

#[derive(Default)]
pub(super) struct SlotState {
    /// Taken out while it runs, so that a call that is cut short discards the instance.
    live: Option<Box<LiveInstance>>,
    /// The resources whose destructors wait for the instance to be free.
    pub released: Vec<ReleasedResource>,
    /// The prototypes that the instance imports, each with the index of the import.
    pub prototypes: Vec<(usize, Arc<Slot>)>,
}

pub(super) struct LiveInstance {
    pub instance: Instance,
    /// Which of the bean's components it was made from.
    pub body: usize,
    /// Whether it has finished `init`.
    pub is_ready: bool,
}

/// Describes an instance that is ready for calls.
pub(super) struct ReadyInstance {
    pub id: u64,
    pub body: usize,
    /// The way to call it, if it runs many calls at a time.
    pub concurrent: Option<ConcurrentInstance>,
}

impl SlotState {
    fn ready_instance(&self) -> Option<ReadyInstance> {
        let live = self.live.as_ref().filter(|live| live.is_ready)?;
        let concurrent = live.instance.as_concurrent();
        if concurrent.is_some_and(|concurrent| !concurrent.is_usable()) {
            return None;
        }
        Some(ReadyInstance {
            id: live.instance.id(),
            body: live.body,
            concurrent: concurrent.cloned(),
        })
    }
}

impl Slot {
    pub(super) fn for_singleton(bean: Weak<Bean>, name: &Arc<str>) -> Arc<Self> {
        Arc::new(Self {
            gate: Gate::for_slot(name, Queue::Shared),
            ..Self::empty(bean, name, true)
        })
    }

    pub fn of_bean(bean: &Arc<Bean>, is_stateful: bool) -> Arc<Self> {
        Arc::new(Self::empty(Arc::downgrade(bean), &bean.definition.name, is_stateful))
    }

    fn empty(bean: Weak<Bean>, name: &Arc<str>, is_stateful: bool) -> Self {
        Self {
            bean,
            gate: Gate::for_slot(name, Queue::Private),
            config: Vec::new(),
            is_stateful,
            id: OnceLock::new(),
            state: Opaque::new(Mutex::default()),
            _charge: Charge::default(),
        }
    }

    /// Makes a slot that is charged to the memory quota, for the scopes in which guests decide how many there are.
    pub(super) fn charged(
        bean: &Arc<Bean>,
        config: Vec<(String, String)>,
        is_stateful: bool,
    ) -> Result<Arc<Self>, Failure> {
        // The text counts twice, since the instance's configuration has a copy.
        let entry_size = |(key, value): &(String, String)| CONFIG_ENTRY_OVERHEAD + 2 * (key.len() + value.len());
        let charge = bean
            .policy()
            .charge_memory(SLOT_SIZE + config.iter().map(entry_size).sum::<usize>());
        Ok(Arc::new(Self {
            config,
            _charge: charge.map_err(|exceeded| Failure::overloaded(bean, exceeded))?,
            ..Self::empty(Arc::downgrade(bean), &bean.definition.name, is_stateful)
        }))
    }

    /// Makes the slot of a host's bean of the scope `tenant`. It counts as one of that tenant's instances.
    pub(super) fn for_tenant(bean: &Arc<Bean>, tenant: &CallingTenant) -> Result<Arc<Self>, Failure> {
        let Some(policy) = tenant.while_running() else {
            let reason = format!("the tenant {} is no longer running", tenant.name);
            return Err(Failure::refused(bean, reason));
        };
        let charge = policy.instances.charge(1);
        Ok(Arc::new(Self {
            _charge: charge.map_err(|exceeded| Failure::overloaded(bean, exceeded))?,
            ..Self::empty(Arc::downgrade(bean), &bean.definition.name, true)
        }))
    }

    /// Makes a slot whose instance ends with the caller's invocation.
    pub fn owned_by(caller: &Caller, bean: &Arc<Bean>, config: Vec<(String, String)>) -> Result<Arc<Self>, Failure> {
        let owned = caller.invocation.owned();
        if owned.has_destroyed(bean) {
            let reason = "it has been destroyed with the request that is ending";
            return Err(Failure::refused(bean, reason));
        }
        let slot = Self::charged(bean, config, false)?;
        let mut slots = owned.slots.lock();
        // Slots whose instances have failed count too, since each makes the invocation's end take longer.
        if slots.len() as u64 >= bean.policy().limits.instances {
            return Err(Failure::overloaded(bean, QuotaExceeded("instances")));
        }
        slots.push(slot.clone());
        Ok(slot)
    }

    /// Undoes `owned_by`.
    pub fn disown(self: &Arc<Self>, caller: &Caller) {
        let mut slots = caller.invocation.owned().slots.lock();
        slots.retain(|owned| !Arc::ptr_eq(owned, self));
    }

    /// Returns the slot whose instance made a resource.
    pub fn of(proxy: &ResourceProxy) -> Option<Arc<Self>> {
        proxy.owner_as()
    }

    pub fn bean(&self) -> Option<Arc<Bean>> {
        self.bean.upgrade()
    }

    pub fn id(&self) -> u128 {
        *self.id.get_or_init(|| fastrand::u128(..))
    }

    pub fn is_of(&self, bean: &Bean) -> bool {
        std::ptr::eq(self.bean.as_ptr(), bean)
    }

    /// Returns the slot of the prototype that this slot's instance owns at an import, and adds it the first time.
    pub fn prototype(&self, import: usize, bean: &Arc<Bean>) -> Arc<Self> {
        let prototypes = &mut self.state.lock().prototypes;
        if let Some((_, slot)) = prototypes
            .iter()
            .find(|(port, slot)| *port == import && slot.is_of(bean))
        {
            return slot.clone();
        }
        let slot = Self::of_bean(bean, self.is_stateful);
        prototypes.push((import, slot.clone()));
        slot
    }

    pub(super) fn ready_instance(&self) -> Option<ReadyInstance> {
        self.state.lock().ready_instance()
    }

    /// Like `ready_instance`, but returns `None` if destructors have to run first.
    pub(super) fn callable_instance(&self) -> Option<ReadyInstance> {
        let state = self.state.lock();
        state.ready_instance().filter(|_| state.released.is_empty())
    }

    pub(super) fn put(&self, live: Box<LiveInstance>) {
        let replaced = self.state.lock().live.replace(live);
        // Dropping an instance releases its handles, which may lead back to this slot's lock.
        drop(replaced);
    }

    pub(super) fn configure(&self, config: Arc<BeanConfig>) {
        if let Some(live) = &mut self.state.lock().live {
            live.instance.configure(config);
        }
    }

    pub(super) fn mark_ready(&self) {
        if let Some(live) = &mut self.state.lock().live {
            live.is_ready = true;
        }
    }

    /// Takes the instance out for a call, unless it is not ready, runs many calls at a time, or has destructors to run.
    #[inline]
    pub(super) fn take_callable(&self) -> Option<Box<LiveInstance>> {
        let mut state = self.state.lock();
        if !state.released.is_empty() {
            return None;
        }
        state
            .live
            .take_if(|live| live.is_ready && live.instance.as_concurrent().is_none())
    }

    pub(super) fn take(&self, bean: &Bean) -> Result<Box<LiveInstance>, Failure> {
        let live = self.state.lock().live.take();
        live.ok_or_else(|| Failure::refused(bean, "its instance has ended"))
    }

    /// Puts the instance back after it has run, or discards it if that failed or ran out of time.
    pub(super) fn complete(
        &self,
        frame: &Frame,
        live: Box<LiveInstance>,
        outcome: Option<Result<Values, InstanceError>>,
    ) -> Result<Values, Failure> {
        let outcome = frame.complete(outcome);
        if outcome.is_ok() {
            self.put(live);
        } else if live.is_ready {
            frame.log_lost_state();
        }
        outcome.map_err(|failure| failure.in_function(frame.function_name()))
    }

    /// The caller must hold the permit.
    pub(super) async fn run_destructor(&self, frame: &Arc<Frame>, resource: ReleasedResource) -> Result<(), Failure> {
        let mut live = self.take(&frame.bean)?;
        let running = live.instance.drop_resource(resource, frame.clone());
        let outcome = until_lazy(|| frame.deadline(), running).await;
        self.complete(frame, live, outcome.map(|dropped| dropped.map(|()| Values::default())))?;
        Ok(())
    }

    /// Runs a lifecycle callback, whose `err` counts as a failure. The caller must hold the permit.
    pub(super) async fn run_callback(
        self: &Arc<Self>,
        bean: &Arc<Bean>,
        body: usize,
        function: FunctionId,
        caller: &Caller,
    ) -> Result<(), Failure> {
        let frame = Frame::new(bean, self, body, Some(function), caller);
        let mut live = self.take(bean)?;
        let running = live.instance.call(function, Values::default(), frame.clone());
        let outcome = until_lazy(|| frame.deadline(), running).await;
        let results = self.complete(&frame, live, outcome)?;
        let (name, signature) = bean.definition.bodies[body].binary.world.exported(function);
        ok_value(bean, signature, &results).map_err(|failure| failure.in_function(name))?;
        Ok(())
    }
}
