//! A call that is running in an instance, and where that instance's imports lead.

use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::locals::Locals;
use super::lookup::Selection;
use super::{Call, CallLocal, Caller, Failure, JoinPoint};
use crate::context::Bean;
use crate::context::instances::Slot;
use crate::context::wired::{Import, Links};
use crate::plan::interfaces;
use wasmboot_sandbox::{
    BackgroundHandler, BoxFuture, FunctionId, HttpStub, ImportFuture, ImportHandler, InstanceError, Port,
    ResourceOwner, ResourceProxy, Signature, Spares, Type, Values, World, import_future,
};

/// Resolving a deadline recurses to the nearest frame that has one, so each frame at a multiple of this depth gets its
/// own at once.
const MAX_UNRESOLVED_DEADLINES: u32 = 16;

thread_local! {
    static SPARE_FRAMES: Spares<Arc<Frame>> = const { Spares::empty() };
}

/// It is empty only while it is a spare.
pub(in crate::context) struct Frame(Option<RunningCall>);

pub(in crate::context) struct RunningCall {
    pub bean: Arc<Bean>,
    pub slot: Arc<Slot>,
    /// Which of the bean's components the instance was made from.
    pub body: usize,
    /// Numbered as that component numbers it. It is `None` while the instance is instantiated or runs a destructor.
    function: Option<FunctionId>,
    pub caller: Caller,
    pub depth: u32,
    /// Whether it, or a call around it, has waited its turn for a singleton or a pool.
    pub is_admitted: bool,
    /// Whether it, or a call around it, runs in an instance with state that takes one call at a time.
    protects_state: bool,
    pub(super) resolved_deadline: OnceLock<Option<Instant>>,
    /// The call that this one advises.
    pub join_point: Option<Arc<JoinPoint>>,
    /// The imports that the guest has pointed at other beans for this call. Few calls have any, and the `OnceLock`
    /// saves the others from taking the lock.
    pub(super) selections: OnceLock<Mutex<Vec<Selection>>>,
    /// One entry for each [`Caller::push_locals`] that the guest has not undone, behind a `OnceLock` for that reason.
    pub(super) pushed_locals: OnceLock<Mutex<Vec<Locals>>>,
}

/// Takes over one bean's outgoing `wasi:http` requests, except those that a grant covers.
pub struct OutgoingHttpOverride {
    pub bean: Arc<str>,
    pub divert: Box<dyn Fn(Caller) -> HttpStub + Send + Sync>,
}

impl CallLocal for OutgoingHttpOverride {
    const IS_REQUEST_WIDE: bool = true;
}

impl Deref for Frame {
    type Target = RunningCall;

    #[inline]
    fn deref(&self) -> &RunningCall {
        self.0.as_ref().expect("nothing refers to a spare frame")
    }
}

impl RunningCall {
    #[inline]
    pub fn new(bean: Arc<Bean>, slot: Arc<Slot>, body: usize, function: Option<FunctionId>, caller: Caller) -> Self {
        // From here on, dropping the invocation would leave a guest's work half done.
        caller.invocation.has_run_guest.store(true, Ordering::Relaxed);
        // An instance that is being created has no state to lose yet.
        let has_state =
            slot.is_stateful && !caller.invocation.is_creating(&bean) && !bean.definition.world.is_concurrent;
        Self {
            protects_state: has_state || caller.frame.as_ref().is_some_and(|outer| outer.protects_state),
            bean,
            slot,
            body,
            function,
            depth: caller.depth() + 1,
            is_admitted: caller.is_admitted(),
            resolved_deadline: OnceLock::new(),
            caller,
            join_point: None,
            selections: OnceLock::new(),
            pushed_locals: OnceLock::new(),
        }
    }

    #[inline]
    pub fn into_frame(self) -> Arc<Frame> {
        let mut frame = Spares::take(&SPARE_FRAMES).unwrap_or_else(|| Arc::new(Frame(None)));
        Arc::get_mut(&mut frame).expect("nothing refers to a spare frame").0 = Some(self);
        if frame.depth.is_multiple_of(MAX_UNRESOLVED_DEADLINES) {
            frame.deadline();
        }
        frame
    }
}

impl Frame {
    /// Makes the frame of a call that the container itself makes, such as a lifecycle callback.
    pub fn new(
        bean: &Arc<Bean>,
        slot: &Arc<Slot>,
        body: usize,
        function: Option<FunctionId>,
        caller: &Caller,
    ) -> Arc<Self> {
        RunningCall::new(bean.clone(), slot.clone(), body, function, caller.clone()).into_frame()
    }

    /// Ends the frame, and keeps its allocation unless something still refers to it.
    pub fn recycle(mut self: Arc<Self>) {
        if let Some(frame) = Arc::get_mut(&mut self) {
            frame.0 = None;
            Spares::put(&SPARE_FRAMES, self);
        }
    }

    /// Returns the caller of the calls that this frame's guest makes.
    #[inline]
    pub(super) fn as_caller(self: &Arc<Self>) -> Caller {
        // A WASI 0.3 guest may have several calls of its own under way.
        let invocation = if self.world().is_concurrent {
            self.caller.invocation.fork()
        } else {
            self.caller.invocation.clone()
        };
        let pushed = self.last_pushed_locals();
        Caller {
            invocation,
            frame: Some(self.clone()),
            deadline: self.deadline_with(pushed.as_ref()),
            locals: pushed.unwrap_or_else(|| self.caller.locals.clone()),
            nesting: 0,
        }
    }

    /// Returns this frame, its caller's, and so on.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.caller.frame.as_deref())
    }

    fn world(&self) -> &World {
        &self.bean.definition.bodies[self.body].binary.world
    }

    pub(super) fn imports(&self) -> impl Iterator<Item = (&Port, &Import)> {
        self.world().imports.iter().zip(self.bean.wiring().imports(self.body))
    }

    pub fn function_name(&self) -> &str {
        match self.function {
            Some(function) => self.world().exported(function).0,
            None => "a resource's destructor",
        }
    }

    /// Whether the call is a step of the application's start or end, such as a runner or a phase.
    pub(super) fn is_lifecycle_call(&self) -> bool {
        self.function.is_some_and(|function| {
            let interface = &self.world().exports[function.port].name;
            interface.as_str().starts_with("wasmboot:bean/") || interface.is_compatible_with_str(interfaces::COMMAND)
        })
    }

    /// Warns that this call's failure has discarded an instance with state, if the application goes on without it.
    pub fn log_lost_state(&self) {
        if !self.slot.is_stateful || self.is_lifecycle_call() || self.bean.is_closed() || !self.caller.may_log() {
            return;
        }
        tracing::warn!(
            bean = self.bean.name(),
            "Its state is lost, since its instance failed in `{}`. The next call gets a new instance",
            self.function_name()
        );
    }

    /// Turns the instance's outcome into the call's. `None` means that it ran out of time.
    #[inline]
    pub fn complete(&self, outcome: Option<Result<Values, InstanceError>>) -> Result<Values, Failure> {
        let has_open_transaction = self.clear_pushed_locals();
        let results = match outcome {
            Some(Ok(results)) => results,
            Some(Err(error)) => {
                if !matches!(error, InstanceError::Exit(_)) {
                    self.bean.count_trap();
                }
                return Err(Failure::of_instance(&self.bean, error));
            }
            None => {
                self.bean.count_timeout();
                return Err(self.timeout_failure(self.deadline()));
            }
        };
        if has_open_transaction && !self.is_err(&results) {
            let reason = "it returned without ending a transaction that it had begun, so that is rolled back";
            return Err(Failure::failed(&self.bean, reason).fix("call `commit` or `rollback` for each `begin`"));
        }
        Ok(results)
    }

    fn is_err(&self, results: &Values) -> bool {
        let returns_result = |function| matches!(self.world().exported(function).1.result, Some(Type::Result(_)));
        self.function.is_some_and(returns_result) && results.is_err()
    }

    #[inline]
    fn call_of_bean(
        self: &Arc<Self>,
        id: FunctionId,
        port: &Port,
        links: &Links,
        arguments: Values,
    ) -> Result<Call, Failure> {
        let selection = self.selection(id.port);
        let index = link_to_receiver(port, id, links, &arguments)
            .or(selection.as_ref().map(|selection| selection.link))
            .or(links.default_index());
        let Some(index) = index else {
            let reason = format!("it called {}, which is not wired to any bean", port.name);
            return Err(Failure::failed(&self.bean, reason));
        };
        let link = &links[index];
        let Some(provider) = link.provider.upgrade() else {
            let reason = format!("the provider of {} has been closed", port.name);
            return Err(Failure::failed(&self.bean, reason));
        };
        let mut call = Call::new(provider, link.functions[id.function], arguments, self.as_caller());
        if call.bean.is_prototype_for(&self.bean) {
            let looked_up = selection
                .and_then(|selection| selection.prototype)
                .filter(|slot| slot.is_of(&call.bean));
            call.slot = Some(looked_up.unwrap_or_else(|| self.slot.prototype(id.port, &call.bean)));
        }
        Ok(call)
    }

    /// A guest that has no way to receive the failure stops, and passes it on to its own caller.
    #[cold]
    fn pass_to_guest(&self, failure: Failure, signature: &Signature) -> wasmtime::Result<Values> {
        let Some(error) = failure.as_result_of(signature) else {
            return Err(failure.into());
        };
        if failure.is_denial() {
            tracing::debug!("{failure}");
        } else {
            self.caller.log(&failure);
        }
        Ok(error)
    }
}

/// A resource's methods go to the bean that made it, whichever provider is selected. Returns the link to that bean.
fn link_to_receiver(port: &Port, id: FunctionId, links: &Links, arguments: &Values) -> Option<usize> {
    if links.len() < 2 || !port.function(id.function).0.starts_with("[method]") {
        return None;
    }
    let owner = Slot::of(arguments.proxies().next()?)?.bean()?;
    links.iter().position(|link| link.leads_to(&owner))
}

impl ImportHandler for Frame {
    fn call_import(self: Arc<Self>, id: FunctionId, arguments: Values) -> ImportFuture {
        import_future(|| async move {
            let port = self.world().imports.get(id.port);
            let Some((port, import)) = port.zip(self.bean.wiring().imports(self.body).get(id.port)) else {
                wasmtime::bail!("there is no such import");
            };
            let (name, signature) = port.function(id.function);
            let outcome = match import {
                Import::Beans { links, .. } => match self.call_of_bean(id, port, links, arguments) {
                    Ok(call) => call.run_unboxed().await,
                    Err(failure) => Err(failure),
                },
                Import::Host(interface) => Box::pin(self.call_host(interface, name, signature, arguments)).await,
                Import::Wasi | Import::Types => wasmtime::bail!("{} has no provider", port.name),
            };
            outcome.or_else(|failure| self.pass_to_guest(failure, signature))
        })
    }

    fn drop_handle(self: Arc<Self>, proxy: ResourceProxy) -> BoxFuture<'static, ()> {
        Box::pin(async move { Slot::drop_resource(proxy, &self.as_caller()).await })
    }

    fn owner(&self) -> Arc<dyn ResourceOwner> {
        self.slot.clone()
    }

    fn background(&self) -> BackgroundHandler {
        let slot = Arc::downgrade(&self.slot);
        let body = self.body;
        Box::new(move || {
            let slot = slot.upgrade()?;
            Some(Self::new(&slot.bean()?, &slot, body, None, &Caller::default()))
        })
    }

    fn set_preempted(&self, is_preempted: bool) {
        self.caller
            .invocation
            .is_preempted
            .store(is_preempted, Ordering::Relaxed);
    }

    fn protects_state(&self) -> bool {
        self.protects_state
    }

    fn http_stub(&self) -> Option<HttpStub> {
        let innermost = self.caller.get::<OutgoingHttpOverride>()?;
        (*innermost.bean == *self.bean.name()).then(|| (innermost.divert)(self.caller.clone()))
    }
}
