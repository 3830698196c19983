//! One instance of a program, in a store of its own.

use std::sync::Arc;

use wasmtime::{AsContextMut, Error, Store, Trap, WasmBacktrace, format_err};
use wasmtime_wasi::I32Exit;

use super::state::State;
use super::values::{Lent, Lowered, attach, callable, detach};
use super::{FunctionId, Grants, Limits, Outside, Program, Released, Values};
use crate::environment::BeanConfig;

/// What an instance is made with.
#[derive(Clone)]
pub(crate) struct Setup {
    pub bean: Arc<str>,
    pub limits: Limits,
    pub grants: Arc<Grants>,
    pub config: Arc<BeanConfig>,
    pub arguments: Arc<[String]>,
}

/// Why a guest did not return. The instance cannot be used again.
#[derive(Debug)]
pub(crate) enum Stop {
    Trap {
        reason: String,
        backtrace: Vec<String>,
    },
    OutOfMemory,
    Exit(i32),
    /// The error that `Outside::call_import` gave, or one of the host's.
    Host(Error),
    /// It could not be given what it needs to start.
    Unable(String),
}

pub(crate) struct Instance {
    store: Store<State>,
    instance: wasmtime::component::Instance,
    program: Arc<Program>,
}

impl Instance {
    pub async fn new(program: &Arc<Program>, setup: &Setup, outside: Arc<dyn Outside>) -> Result<Self, Stop> {
        let mut store = Store::new(program.linked.engine(), State::new(setup).map_err(Stop::Unable)?);
        store.limiter(|state| &mut state.limiter);
        store.set_max_component_handles(setup.limits.handles as usize);
        // No honest value is larger than the memory that holds it.
        store.set_hostcall_fuel(setup.limits.memory.0.min(1 << 31) as usize);
        let ticker = program.ticker.clone();
        store.epoch_deadline_callback(move |_| Ok(ticker.on_deadline()));

        let _running = program.ticker.enter();
        enter(&mut store, outside);
        let instance = program.linked.instantiate_async(&mut store).await;
        Ok(Self {
            instance: leave(&mut store, instance)?,
            store,
            program: program.clone(),
        })
    }

    pub fn id(&self) -> u64 {
        self.store.data().id
    }

    pub fn configure(&mut self, config: Arc<BeanConfig>) {
        self.store.data_mut().config = config;
    }

    /// If the future is dropped before its end, the instance must be dropped too.
    pub async fn call(
        &mut self,
        function: FunctionId,
        arguments: Values,
        outside: Arc<dyn Outside>,
    ) -> Result<Values, Stop> {
        let Self {
            store,
            instance,
            program,
        } = self;
        let _running = program.ticker.enter();
        enter(store, outside);
        let results = async {
            let index = program.exports[function.port][function.function];
            let export = index.and_then(|index| instance.get_func(&mut *store, index));
            let export = callable(export.ok_or_else(|| format_err!("the export is missing"))?);
            let mut lent = Lent::default();
            let arguments = attach(&mut store.as_context_mut(), arguments, &mut lent)?;
            let results = export.call_async(&mut *store, Lowered(arguments)).await?;
            lent.take_back(store.data_mut());
            detach(&mut store.as_context_mut(), results.0)
        };
        let results = results.await;
        leave(store, results)
    }

    /// Runs a resource's destructor, unless the resource belongs to an instance that has ended.
    pub async fn drop_resource(&mut self, released: Released, outside: Arc<dyn Outside>) -> Result<(), Stop> {
        if released.instance != self.id() {
            return Ok(());
        }
        let _running = self.program.ticker.enter();
        enter(&mut self.store, outside);
        let dropped = released.resource.resource_drop_async(&mut self.store).await;
        leave(&mut self.store, dropped)
    }
}

fn enter(store: &mut Store<State>, outside: Arc<dyn Outside>) {
    store.set_epoch_deadline(1);
    let state = store.data_mut();
    state.outside = Some(outside);
    state.limiter.has_refused = false;
}

fn leave<T>(store: &mut Store<State>, result: wasmtime::Result<T>) -> Result<T, Stop> {
    let state = store.data_mut();
    state.outside = None;
    result.map_err(
        |error| match (error.downcast_ref::<I32Exit>(), error.downcast_ref::<Trap>()) {
            _ if state.limiter.has_refused => Stop::OutOfMemory,
            (Some(exit), _) => Stop::Exit(exit.0),
            (_, Some(trap)) => Stop::Trap {
                reason: describe(*trap),
                backtrace: error.downcast_ref().map(function_names).unwrap_or_default(),
            },
            _ => Stop::Host(error),
        },
    )
}

fn describe(trap: Trap) -> String {
    match trap {
        Trap::UnreachableCodeReached => "it panicked or aborted".to_owned(),
        other => other.to_string().trim_start_matches("wasm trap: ").to_owned(),
    }
}

fn function_names(backtrace: &WasmBacktrace) -> Vec<String> {
    let frames = backtrace.frames().iter();
    frames
        .filter_map(|frame| Some(format!("{:#}", rustc_demangle::demangle(frame.func_name()?))))
        .collect()
}
