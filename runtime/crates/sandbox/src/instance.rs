//! One instance of a program, in a store of its own.

use std::pin::pin;
use std::sync::Arc;

use wasmboot_config::environment::BeanConfig;
use wasmtime::component::Func;
use wasmtime::{AsContextMut, Store};

use super::handle_accounting::count_concurrent_handles;
use super::imports::GuestFuture;
use super::pooling::PoolPermit;
use super::state::{MAX_VALUES_BYTES, State};
use super::values::{BorrowedProxies, Lowered, attach, callable, detach};
use super::{
    ConcurrentInstance, FunctionId, Grants, ImportHandler, InstanceError, Limits, MemoryBudget, Program,
    ReleasedResource, Usage, Values,
};

/// The settings that an instance is created with.
#[derive(Clone)]
pub struct InstanceConfig {
    pub bean: Arc<str>,
    pub limits: Limits,
    pub usage: Arc<Usage>,
    pub budget: Arc<MemoryBudget>,
    pub grants: Arc<Grants>,
    pub config: Arc<BeanConfig>,
    pub arguments: Arc<[String]>,
}

pub struct Instance {
    id: u64,
    program: Arc<Program>,
    kind: Kind,
    /// Caches the lookup of the export that was called last.
    last_export: Option<(FunctionId, Func)>,
    /// It is declared after the store, so that it is dropped later.
    _pool_permit: Option<PoolPermit>,
}

enum Kind {
    Sequential(Store<State>, wasmtime::component::Instance),
    Concurrent(ConcurrentInstance),
}

impl Instance {
    pub async fn new(
        program: &Arc<Program>,
        config: &InstanceConfig,
        handler: Arc<dyn ImportHandler>,
    ) -> Result<Self, InstanceError> {
        let (program, permit) = program.for_next_instance();
        let state =
            State::new(config, &program.world).map_err(|error| InstanceError::Unavailable(error.to_string()))?;
        let max_handles = state
            .accounting
            .as_ref()
            .map_or(config.limits.handles as usize, |accounting| accounting.max_handles);
        let value_size = state.policy.limits.value_size;
        let mut store = Store::new(program.instance_pre.engine(), state);
        store.limiter_async(|state| &mut state.limiter);
        store.set_max_component_handles(max_handles);
        // A value can be larger than the memory that holds it only if its lists overlap.
        store.set_hostcall_fuel(config.limits.memory.0.min(value_size).min(MAX_VALUES_BYTES) as usize);
        count_concurrent_handles(&mut store.as_context_mut())
            .map_err(|error| InstanceError::Unavailable(error.to_string()))?;
        let ticker = program.ticker.clone();
        store.epoch_deadline_callback(move |mut store| {
            count_concurrent_handles(&mut store)?;
            if let Some(concurrent) = &store.data().concurrent {
                concurrent.check_timeout()?;
            }
            Ok(ticker.on_deadline(store.data().import_handler.as_ref()))
        });

        enter(&mut store, program, handler.clone());
        let instance = GuestFuture::new(pin!(program.instance_pre.instantiate_async(&mut store))).await;
        let instance = leave(&mut store, instance)?;
        let id = store.data().id;
        let kind = if program.world.is_concurrent {
            let timeout = config.limits.timeout.0;
            Kind::Concurrent(ConcurrentInstance::start(
                store,
                instance,
                program.clone(),
                handler.background(),
                timeout,
            ))
        } else {
            Kind::Sequential(store, instance)
        };
        Ok(Self {
            id,
            program: program.clone(),
            kind,
            last_export: None,
            _pool_permit: permit,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Returns the handle for calling this instance, if it runs many calls at a time.
    #[inline]
    pub fn as_concurrent(&self) -> Option<&ConcurrentInstance> {
        if let Kind::Concurrent(instance) = &self.kind {
            Some(instance)
        } else {
            None
        }
    }

    pub fn configure(&mut self, config: Arc<BeanConfig>) {
        match &mut self.kind {
            Kind::Sequential(store, _) => store.data_mut().config = config,
            Kind::Concurrent(instance) => instance.configure(config),
        }
    }

    /// If the future is dropped before it completes, the instance must be dropped too.
    pub async fn call(
        &mut self,
        function: FunctionId,
        arguments: Values,
        handler: Arc<dyn ImportHandler>,
    ) -> Result<Values, InstanceError> {
        let (store, instance) = match &mut self.kind {
            Kind::Sequential(store, instance) => (store, *instance),
            Kind::Concurrent(instance) => return Box::pin(instance.call(function, arguments, handler)).await,
        };
        enter(store, &self.program, handler);
        let mut borrowed = BorrowedProxies::default();
        let export = match self.last_export {
            Some((cached, export)) if cached == function => Ok(export),
            _ => self.program.export(&mut *store, instance, function),
        };
        let prepared = export.and_then(|export| {
            self.last_export = Some((function, export));
            let arguments = attach(&mut store.as_context_mut(), arguments, &mut borrowed)?;
            Ok((callable(export), Lowered::new(arguments)))
        });
        let results = match prepared {
            Ok((export, arguments)) => GuestFuture::new(pin!(export.call_async(&mut *store, arguments))).await,
            Err(error) => Err(error),
        };
        borrowed.remove_from(store.data_mut());
        let results = results.and_then(|results| detach(&mut store.as_context_mut(), results.0));
        leave(store, results)
    }

    /// Runs a resource's destructor, unless the resource belongs to an instance that has ended.
    pub async fn drop_resource(
        &mut self,
        released: ReleasedResource,
        handler: Arc<dyn ImportHandler>,
    ) -> Result<(), InstanceError> {
        if released.instance != self.id {
            return Ok(());
        }
        let Kind::Sequential(store, _) = &mut self.kind else {
            return Ok(());
        };
        enter(store, &self.program, handler);
        let dropped = GuestFuture::new(pin!(released.resource.resource_drop_async(&mut *store))).await;
        leave(store, dropped)
    }
}

fn enter(store: &mut Store<State>, program: &Program, handler: Arc<dyn ImportHandler>) {
    store.set_epoch_deadline(1);
    program.ticker.keep_awake();
    let state = store.data_mut();
    state.http_client.stub = handler.http_stub();
    state.limiter.begin_call(handler.protects_state());
    state.import_handler = Some(handler);
}

fn leave<T>(store: &mut Store<State>, result: wasmtime::Result<T>) -> Result<T, InstanceError> {
    let state = store.data_mut();
    state.import_handler = None;
    state.http_client.stub = None;
    let result = result.map_err(|error| InstanceError::from_wasmtime(state, error));
    // This releases the charges for the handles that the guest dropped last.
    state.update_charges();
    result
}
