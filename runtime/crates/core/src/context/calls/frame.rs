//! A call that is running in an instance, and where that instance's imports lead.

use std::sync::{Arc, Mutex, OnceLock};

use tokio::time::Instant;

use super::locals::Locals;
use super::{Advised, Call, CallLocal, Caller, Failure};
use crate::context::bean::{Import, Links};
use crate::context::instances::Slot;
use crate::context::{Bean, lock};
use crate::plan::interfaces;
use wasmboot_sandbox::{Background, BoxFuture, Diversion, FunctionId, Outside, Owner, Port, Proxy, Stop, Type, Values};

pub(in crate::context) struct Frame {
    pub bean: Arc<Bean>,
    pub slot: Arc<Slot>,
    pub body: usize,
    /// As its body numbers it. An instance also runs to be made, and for destructors.
    function: Option<FunctionId>,
    pub caller: Caller,
    pub depth: u32,
    pub deadline: Option<Instant>,
    pub advised: Option<Arc<Advised>>,
    /// The imports that the guest has pointed elsewhere for this call. Few calls have any, and the others take no lock.
    pub(super) selected: OnceLock<Mutex<Vec<Selected>>>,
    /// What the guest has begun in this call, and not yet ended.
    pub(super) pushed_locals: OnceLock<parking_lot::Mutex<Vec<Locals>>>,
}

#[derive(Clone)]
pub(super) struct Selected {
    pub port: usize,
    pub link: usize,
    pub prototype: Option<Arc<Slot>>,
}

impl Frame {
    pub fn new(
        bean: &Arc<Bean>,
        slot: &Arc<Slot>,
        body: usize,
        function: Option<FunctionId>,
        caller: &Caller,
        advised: Option<Arc<Advised>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            bean: bean.clone(),
            slot: slot.clone(),
            body,
            function,
            depth: caller.depth() + 1,
            deadline: caller.deadline_for(bean),
            caller: caller.clone(),
            advised,
            selected: OnceLock::new(),
            pushed_locals: OnceLock::new(),
        })
    }

    pub(super) fn as_caller(self: &Arc<Self>) -> Caller {
        let invocation = &self.caller.invocation;
        // A WASI 0.3 guest may have several calls of its own under way.
        let is_concurrent = self.bean.definition.bodies[self.body].binary.world.is_concurrent;
        let (locals, deadline) = match self.last_pushed_locals() {
            Some(pushed) => {
                let deadline = self.deadline_with(&pushed);
                (pushed, deadline)
            }
            None => (self.caller.locals.clone(), self.deadline),
        };
        Caller {
            invocation: if is_concurrent {
                invocation.fork()
            } else {
                invocation.clone()
            },
            frame: Some(self.clone()),
            locals,
            deadline,
            nesting: 0,
        }
    }

    /// This frame, its caller's, and so on.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.caller.frame.as_deref())
    }

    pub(super) fn imports(&self) -> impl Iterator<Item = (&Port, &Import)> {
        let ports = &self.bean.definition.bodies[self.body].binary.world.imports;
        ports.iter().zip(&self.bean.wiring().bodies[self.body].imports)
    }

    pub fn function_name(&self) -> &str {
        let world = &self.bean.definition.bodies[self.body].binary.world;
        self.function
            .map_or("a resource's destructor", |function| world.exported(function).0)
    }

    /// Whether it is a step of the application's start or end, such as a runner or a phase.
    pub(super) fn is_of_lifecycle(&self) -> bool {
        let world = &self.bean.definition.bodies[self.body].binary.world;
        self.function.is_some_and(|function| {
            let interface = &world.exports[function.port].name;
            interface.as_str().starts_with("wasmboot:bean/") || interface.fits(interfaces::COMMAND)
        })
    }

    /// For a call whose failure has ended an instance that was in use.
    pub fn log_lost_state(&self) {
        if !self.slot.keeps_state || self.is_of_lifecycle() || self.bean.is_closed() || !self.caller.may_log() {
            return;
        }
        tracing::warn!(
            bean = self.bean.name(),
            "Its state is lost, since its instance failed in `{}`. The next call gets a new instance",
            self.function_name()
        );
    }

    /// What a call of the instance has come to. `None` is one that ran out of time.
    pub fn end(&self, outcome: Option<Result<Values, Stop>>) -> Result<Values, Failure> {
        let has_left_open = self.clear_pushed_locals();
        if !matches!(outcome, Some(Ok(_) | Err(Stop::Exit(_)))) {
            self.bean.note_stop(outcome.is_none());
        }
        let results = outcome
            .ok_or_else(|| self.timeout_failure(self.deadline))?
            .map_err(|stop| Failure::of_stop(&self.bean, stop))?;
        let world = &self.bean.definition.bodies[self.body].binary.world;
        let is_err = |function| matches!(world.exported(function).1.result, Some(Type::Result(_))) && results.is_err();
        if has_left_open && !self.function.is_some_and(is_err) {
            return Err(Failure::failed(
                &self.bean,
                "it returned without ending a transaction that it had begun, so that is rolled back",
            )
            .fix("call `commit` or `rollback` for each `begin`"));
        }
        Ok(results)
    }

    async fn call_bean(
        self: &Arc<Self>,
        id: FunctionId,
        port: &Port,
        links: &Links,
        arguments: Values,
    ) -> Result<Values, Failure> {
        let selected = self
            .selected
            .get()
            .and_then(|all| lock(all).iter().find(|selected| selected.port == id.port).cloned());
        // A resource's own functions go to the bean that made it, whichever is selected.
        let is_method = links.iter().nth(1).is_some() && port.function(id.function).0.starts_with("[method]");
        let owner = arguments
            .proxies()
            .next()
            .filter(|_| is_method)
            .and_then(|proxy| Slot::of(proxy)?.bean());
        let of_owner = owner.and_then(|owner| {
            links
                .iter()
                .position(|link| std::ptr::eq(link.provider.as_ptr(), &*owner))
        });
        let index = of_owner
            .or(selected.as_ref().map(|selected| selected.link))
            .or((!links.wired.is_empty()).then_some(0));
        let Some(index) = index else {
            return Err(Failure::failed(
                &self.bean,
                format!("it called {}, which is not wired to any bean", port.name),
            ));
        };
        let provider = links[index].provider.upgrade();
        let provider = provider
            .ok_or_else(|| Failure::failed(&self.bean, format!("the provider of {} has been closed", port.name)))?;
        let mut call = Call::new(
            provider,
            links[index].functions[id.function],
            arguments,
            self.as_caller(),
        );
        if call.bean.is_prototype() {
            let looked_up = selected
                .and_then(|selected| selected.prototype)
                .filter(|slot| slot.is_of(&call.bean));
            call.slot = Some(looked_up.unwrap_or_else(|| self.slot.prototype(id.port, &call.bean)));
        }
        call.go_on().await
    }
}

impl Outside for Frame {
    fn call_import(self: Arc<Self>, id: FunctionId, arguments: Values) -> BoxFuture<'static, wasmtime::Result<Values>> {
        Box::pin(async move {
            let Some((port, import)) = self.imports().nth(id.port) else {
                wasmtime::bail!("there is no such import");
            };
            let (name, signature) = port.function(id.function);
            let outcome = match import {
                Import::Beans { links, .. } => self.call_bean(id, port, links, arguments).await,
                Import::Context(interface) => Box::pin(self.call_context(interface, name, signature, arguments)).await,
                Import::Wasi | Import::Types => wasmtime::bail!("{} has no provider", port.name),
            };
            outcome.or_else(|failure| match failure.as_result_of(signature) {
                Some(result) => {
                    if failure.is_denial() {
                        tracing::debug!("{failure}")
                    } else {
                        self.caller.log(&failure)
                    }
                    Ok(result)
                }
                None => Err(failure.into()),
            })
        })
    }

    fn drop_handle(self: Arc<Self>, proxy: Proxy) -> BoxFuture<'static, ()> {
        Box::pin(async move { Slot::drop_resource(proxy, &self.as_caller()).await })
    }

    fn owner(&self) -> Arc<dyn Owner> {
        self.slot.clone()
    }

    fn background(&self) -> Background {
        let (slot, body) = (Arc::downgrade(&self.slot), self.body);
        Box::new(move || {
            let slot = slot.upgrade()?;
            Some(Self::new(&slot.bean()?, &slot, body, None, &Caller::default(), None))
        })
    }

    fn diversion(&self) -> Option<Diversion> {
        let diverted = self
            .caller
            .get::<Diverted>()
            .filter(|diverted| *diverted.bean == *self.bean.name())?;
        Some((diverted.divert)(self.caller.clone()))
    }
}

/// An attachment that takes over one bean's HTTP requests, except those that a grant covers.
pub struct Diverted {
    pub bean: Arc<str>,
    pub divert: Box<dyn Fn(Caller) -> Diversion + Send + Sync>,
}

impl CallLocal for Diverted {
    const IS_REQUEST_WIDE: bool = true;
}
