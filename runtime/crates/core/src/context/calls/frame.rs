//! A call that is running in an instance, and where that instance's imports lead.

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
    BackgroundHandler, BoxFuture, FunctionId, HttpStub, ImportHandler, InstanceError, Port, ResourceOwner,
    ResourceProxy, Type, Values, World,
};

pub(in crate::context) struct Frame {
    pub bean: Arc<Bean>,
    pub slot: Arc<Slot>,
    /// Which of the bean's components the instance was made from.
    pub body: usize,
    /// Numbered as that component numbers it. It is `None` while the instance is instantiated or runs a destructor.
    function: Option<FunctionId>,
    pub caller: Caller,
    pub depth: u32,
    pub deadline: Option<Instant>,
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

impl Frame {
    pub fn new(
        bean: &Arc<Bean>,
        slot: &Arc<Slot>,
        body: usize,
        function: Option<FunctionId>,
        caller: &Caller,
        join_point: Option<Arc<JoinPoint>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            bean: bean.clone(),
            slot: slot.clone(),
            body,
            function,
            depth: caller.depth() + 1,
            deadline: caller.deadline_for(bean),
            caller: caller.clone(),
            join_point,
            selections: OnceLock::new(),
            pushed_locals: OnceLock::new(),
        })
    }

    /// Returns the caller of the calls that this frame's guest makes.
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
            deadline: pushed
                .as_ref()
                .map_or(self.deadline, |pushed| self.deadline_with(pushed)),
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
                return Err(self.timeout_failure(self.deadline));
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

    async fn call_bean(
        self: &Arc<Self>,
        id: FunctionId,
        port: &Port,
        links: &Links,
        arguments: Values,
    ) -> Result<Values, Failure> {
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
        call.run_unboxed().await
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
    fn call_import(self: Arc<Self>, id: FunctionId, arguments: Values) -> BoxFuture<'static, wasmtime::Result<Values>> {
        Box::pin(async move {
            let Some((port, import)) = self.imports().nth(id.port) else {
                wasmtime::bail!("there is no such import");
            };
            let (name, signature) = port.function(id.function);
            let outcome = match import {
                Import::Beans { links, .. } => self.call_bean(id, port, links, arguments).await,
                Import::Host(interface) => Box::pin(self.call_host(interface, name, signature, arguments)).await,
                Import::Wasi | Import::Types => wasmtime::bail!("{} has no provider", port.name),
            };
            let failure = match outcome {
                Ok(results) => return Ok(results),
                Err(failure) => failure,
            };
            // A guest that has no way to receive the failure stops, and passes it on to its own caller.
            let Some(error) = failure.as_result_of(signature) else {
                return Err(failure.into());
            };
            if failure.is_denial() {
                tracing::debug!("{failure}");
            } else {
                self.caller.log(&failure);
            }
            Ok(error)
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
            Some(Self::new(&slot.bean()?, &slot, body, None, &Caller::default(), None))
        })
    }

    fn http_stub(&self) -> Option<HttpStub> {
        let innermost = self.caller.get::<OutgoingHttpOverride>()?;
        (*innermost.bean == *self.bean.name()).then(|| (innermost.divert)(self.caller.clone()))
    }
}
