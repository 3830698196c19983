//! The place of one instance. The instance in it is replaced after a trap.

use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::Gate;
use crate::context::calls::{Frame, unless_err, until};
use crate::context::sharing::Visitor;
use crate::context::{Bean, BeanInstance, Caller, Failure, Step, lock};
use wasmboot_config::environment::BeanConfig;
use wasmboot_config::tenancy::{self, Charge, Exceeded};
use wasmboot_sandbox::{BoxFuture, FunctionId, Instance, Owner, Proxy, Reactor, Released, Values};

/// What a slot takes, and what each of its arguments does beside its text.
const SIZE: usize = 1024;
const ARGUMENT: usize = 256;

pub(in crate::context) struct Slot {
    bean: Weak<Bean>,
    /// Whoever is inside may use the instance.
    pub(super) gate: Arc<Gate>,
    /// The arguments of a look-up.
    pub(super) config: Vec<(String, String)>,
    /// Whether its instance outlives a request and is not one of a pool. No caller can then cut its calls short.
    pub keeps_state: bool,
    /// Random, and so unique among replicas too. It is made when it is first asked for.
    id: OnceLock<u128>,
    state: Mutex<State>,
    _charge: Charge,
}

wasmboot_config::threads::send_and_sync!(Slot: bean gate config keeps_state id state _charge);

#[derive(Default)]
struct State {
    /// Taken out while it runs, so that a call that is cut short takes the instance with it.
    live: Option<Box<Live>>,
    /// Resources whose destructors wait for the instance to be free.
    released: Vec<Released>,
    /// The prototypes that the instance imports, by import.
    prototypes: Vec<(usize, Arc<Slot>)>,
}

pub(super) struct Live {
    pub instance: Instance,
    pub body: usize,
    /// It has finished `init`.
    pub is_ready: bool,
}

/// An instance that is ready for calls.
pub(super) struct Ready {
    pub instance: u64,
    pub body: usize,
    /// The way to call it, if it runs many calls at a time.
    pub reactor: Option<Reactor>,
}

impl State {
    fn ready(&self) -> Option<Ready> {
        let live = self.live.as_ref().filter(|live| live.is_ready)?;
        let reactor = live.instance.reactor();
        reactor.is_none_or(Reactor::is_usable).then(|| Ready {
            instance: live.instance.id(),
            body: live.body,
            reactor: reactor.cloned(),
        })
    }
}

pub(super) enum Work {
    /// The function is numbered as the instance's body numbers it.
    Call(FunctionId, Values),
    Drop(Released),
}

impl Slot {
    pub(super) fn new(bean: Weak<Bean>, name: &Arc<str>, keeps_state: bool) -> Arc<Self> {
        Self::charged(bean, name, Vec::new(), keeps_state, Charge::default())
    }

    fn charged(
        bean: Weak<Bean>,
        name: &Arc<str>,
        config: Vec<(String, String)>,
        keeps_state: bool,
        charge: Charge,
    ) -> Arc<Self> {
        Arc::new(Self {
            bean,
            gate: Gate::new(name, 1),
            config,
            keeps_state,
            id: OnceLock::new(),
            state: Mutex::default(),
            _charge: charge,
        })
    }

    /// For the slots of which a tenant can have any number made.
    pub(super) fn counted(
        bean: &Arc<Bean>,
        config: Vec<(String, String)>,
        keeps_state: bool,
    ) -> Result<Arc<Self>, Failure> {
        // The instance's configuration has a copy.
        let arguments = config
            .iter()
            .map(|(key, value)| ARGUMENT + 2 * (key.len() + value.len()));
        let charge = tenancy::charge_memory(SIZE + arguments.sum::<usize>());
        let charge = charge.map_err(|exceeded| Failure::refused(bean, exceeded.to_string()).coded("overloaded"))?;
        Ok(Self::charged(
            Arc::downgrade(bean),
            &bean.definition.name,
            config,
            keeps_state,
            charge,
        ))
    }

    /// For a host's bean of the scope `tenant`. It counts as one of that tenant's instances.
    pub(super) fn for_a_tenant(bean: &Arc<Bean>, visitor: &Visitor) -> Result<Arc<Self>, Failure> {
        let tenancy = visitor
            .tenancy()
            .ok_or_else(|| Failure::refused(bean, format!("the tenant {} is no longer running", visitor.name)))?;
        let charge = tenancy.instances.charge(1);
        let charge = charge.map_err(|exceeded| Failure::refused(bean, exceeded.to_string()).coded("overloaded"))?;
        Ok(Self::charged(
            Arc::downgrade(bean),
            &bean.definition.name,
            Vec::new(),
            true,
            charge,
        ))
    }

    /// A slot whose instance ends with the caller's invocation.
    pub fn owned_by(caller: &Caller, bean: &Arc<Bean>, config: Vec<(String, String)>) -> Result<Arc<Self>, Failure> {
        if caller.invocation.owned.has_destroyed(bean) {
            return Err(Failure::refused(
                bean,
                "it has been destroyed with the request that is ending",
            ));
        }
        let (slot, mut owned) = (
            Self::counted(bean, config, false)?,
            caller.invocation.owned.slots.lock(),
        );
        // Those whose instances have failed count too, since each lengthens the invocation's end.
        if bean
            .shared
            .tenancy
            .as_ref()
            .is_some_and(|tenancy| owned.len() as u64 >= tenancy.bounds().instances)
        {
            return Err(Failure::refused(bean, Exceeded("instances").to_string()).coded("overloaded"));
        }
        owned.push(slot.clone());
        Ok(slot)
    }

    /// Undoes `owned_by`.
    pub fn disown(self: &Arc<Self>, caller: &Caller) {
        caller
            .invocation
            .owned
            .slots
            .lock()
            .retain(|owned| !Arc::ptr_eq(owned, self));
    }

    /// A prototype's slot that a bean keeps, and destroys when it closes.
    pub fn for_a_bean(prototype: &Arc<Bean>) -> Arc<Self> {
        Self::new(Arc::downgrade(prototype), &prototype.definition.name, true)
    }

    /// The slot whose instance made a resource.
    pub fn of(proxy: &Proxy) -> Option<Arc<Self>> {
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

    /// The slot of the prototype that this one's instance has at an import.
    pub fn prototype(&self, import: usize, bean: &Arc<Bean>) -> Arc<Self> {
        let mut state = lock(&self.state);
        if let Some((_, slot)) = state
            .prototypes
            .iter()
            .find(|(at, slot)| *at == import && slot.is_of(bean))
        {
            return slot.clone();
        }
        let slot = Self::new(Arc::downgrade(bean), &bean.definition.name, self.keeps_state);
        state.prototypes.push((import, slot.clone()));
        slot
    }

    pub(super) fn ready_instance(&self) -> Option<Ready> {
        lock(&self.state).ready()
    }

    /// As `ready_instance`, unless destructors are waiting.
    pub(super) fn free_instance(&self) -> Option<Ready> {
        let state = lock(&self.state);
        state.ready().filter(|_| state.released.is_empty())
    }

    pub(super) fn put(&self, live: Box<Live>) {
        let replaced = lock(&self.state).live.replace(live);
        // Dropping an instance releases its handles, which may lead back to this slot's lock.
        drop(replaced);
    }

    pub(super) fn configure(&self, config: Arc<BeanConfig>) {
        lock(&self.state)
            .live
            .iter_mut()
            .for_each(|live| live.instance.configure(config.clone()));
    }

    pub(super) fn mark_ready(&self) {
        lock(&self.state).live.iter_mut().for_each(|live| live.is_ready = true);
    }

    /// The caller must be inside the gate. After a failure the instance is gone.
    pub(super) async fn run(&self, frame: &Arc<Frame>, work: Work) -> Result<Values, Failure> {
        let live = lock(&self.state).live.take();
        let mut live = live.ok_or_else(|| Failure::refused(&frame.bean, "its instance has ended"))?;
        let outcome = until(frame.deadline, async {
            match work {
                Work::Call(function, arguments) => live.instance.call(function, arguments, frame.clone()).await,
                Work::Drop(released) => live
                    .instance
                    .drop_resource(released, frame.clone())
                    .await
                    .map(|()| Values::default()),
            }
        })
        .await;
        let results = frame.end(outcome).map_err(|failure| {
            if live.is_ready {
                frame.log_lost_state();
            }
            failure.in_function(frame.function_name())
        })?;
        self.put(live);
        Ok(results)
    }

    /// Runs a callback, of which an `err` counts as a failure.
    pub(super) async fn call_back(
        self: &Arc<Self>,
        bean: &Arc<Bean>,
        body: usize,
        function: FunctionId,
        caller: &Caller,
    ) -> Result<(), Failure> {
        let frame = Frame::new(bean, self, body, Some(function), caller, None);
        let results = self.run(&frame, Work::Call(function, Values::default())).await?;
        let (name, signature) = bean.definition.bodies[body].binary.world.exported(function);
        let result = results
            .to_json(signature.results())
            .map_err(|error| error.to_string())
            .map(|mut values| values.pop().unwrap_or_default());
        let outcome = result.and_then(|result| unless_err(signature, result));
        outcome
            .map(drop)
            .map_err(|reason| Failure::failed(bean, reason).in_function(name))
    }

    /// For one who is inside the gate.
    pub(super) async fn run_destructors(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) {
        let released = std::mem::take(&mut lock(&self.state).released);
        for resource in released {
            let Some(Ready { body, .. }) = self.ready_instance() else {
                continue;
            };
            let frame = Frame::new(bean, self, body, None, &caller.for_all().without_deadline(), None);
            if let Err(failure) = self.run(&frame, Work::Drop(resource)).await {
                caller.log(&failure);
            }
        }
    }

    /// As `run_destructors`, for a caller that may be dropped meanwhile. `place` keeps it inside the gate, and is given back.
    pub(super) async fn run_destructors_holding<Place: Send + 'static>(
        self: Arc<Self>,
        place: Place,
        bean: &Arc<Bean>,
        caller: &Caller,
    ) -> Result<Place, Failure> {
        let Some(Ready { body, .. }) = self.ready_instance().filter(|_| self.keeps_state) else {
            self.run_destructors(bean, caller).await;
            return Ok(place);
        };
        let frame = Frame::new(bean, &self, body, None, caller, None);
        let own = frame.clone();
        let work = async move {
            self.run_destructors(&own.bean, &own.caller).await;
            Ok(place)
        };
        frame.uninterruptible(work).await
    }

    /// Runs the destructor now if the owner is free, and otherwise once it is. A tenant never waits for the host's.
    pub async fn drop_resource(proxy: Proxy, caller: &Caller) {
        if let Some(slot) = Self::of(&proxy)
            && let Some(bean) = slot.bean()
            && bean.visiting_tenant().is_none()
            && let Some(held) = slot.gate.try_enter(caller)
        {
            lock(&slot.state).released.extend(proxy.release());
            drop(slot.run_destructors_holding(held, &bean, caller).await);
        }
    }

    /// Ends a looked-up prototype before its invocation does, unless a handle still points into it.
    pub async fn end_early(self: Arc<Self>, caller: &Caller) {
        // One is this, and one the invocation's.
        if Arc::strong_count(&self) == 2 {
            self.disown(caller);
            self.destroy(caller).await;
        }
    }

    /// Destroys the instance, and then the prototypes that it owns.
    pub async fn destroy(self: &Arc<Self>, caller: &Caller) {
        let mut pending = vec![self.clone()];
        while let Some(slot) = pending.pop() {
            let Some(bean) = slot.bean() else {
                continue;
            };
            match slot.gate.enter(caller, caller.deadline).await {
                Ok(_held) => pending.extend(slot.end_instance(&bean, &caller.without_deadline()).await),
                Err(_) => tracing::warn!(
                    bean = bean.name(),
                    "It is still busy, so it ends without being destroyed"
                ),
            }
        }
    }

    /// For one who is inside the gate: clears what is left after a failure.
    pub(super) async fn clear(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) {
        let prototypes = self.end_instance(bean, &caller.without_deadline()).await;
        if !prototypes.is_empty() {
            let cleaning = bean.shared.cleaning.clone().try_read_owned();
            let has_late_call = prototypes.iter().any(|slot| slot.gate.is_full());
            let destroying = tenancy::spawn(async move {
                destroy_all(prototypes).await;
                drop(cleaning);
            });
            if !has_late_call {
                _ = destroying.await;
            }
        }
    }

    /// Goes on past every failure. Gives the instance's prototypes in the order they were made.
    async fn end_instance(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) -> Vec<Arc<Self>> {
        self.run_destructors(bean, caller).await;
        if let Some(Ready { body, .. }) = self.ready_instance() {
            if let Err(failure) = BeanInstance::new(bean, caller).announce(Step::BeforeDestruction).await {
                failure.log();
            }
            for &function in &bean.definition.bodies[body].destroy {
                if self.ready_instance().is_some()
                    && let Err(failure) = self.call_back(bean, body, function, caller).await
                {
                    failure.log();
                }
            }
        }
        let ended = std::mem::take(&mut *lock(&self.state));
        ended.prototypes.into_iter().map(|(_, slot)| slot).collect()
    }
}

/// For a task of its own: the callers' deadline may just have passed, which ends all that they wait for.
fn destroy_all(slots: Vec<Arc<Slot>>) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let caller = Caller::default();
        for slot in slots.iter().rev() {
            slot.destroy(&caller).await;
        }
        caller.finish().await;
    })
}

impl Owner for Slot {
    fn release(self: Arc<Self>, resource: Released) {
        let mut state = lock(&self.state);
        state.released.push(resource);
        let is_first = state.released.len() == 1;
        drop(state);
        // Whoever enters the gate next runs them first. This makes sure that someone does.
        if is_first && let Some(bean) = self.bean() {
            bean.shared.start_task(async move {
                let caller = Caller::default();
                if let (Ok(_held), Some(bean)) = (self.gate.enter(&caller, None).await, self.bean()) {
                    self.run_destructors(&bean, &caller).await;
                }
                caller.finish().await;
            });
        }
    }
}
