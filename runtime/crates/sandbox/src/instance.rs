//! One instance of a program, in a store of its own.

use std::sync::Arc;

use wasmtime::component::Func;
use wasmtime::{AsContextMut, Store};

use super::holdings::settle_concurrent;
use super::recycling::Place;
use super::state::{MAX_VALUES_BYTES, State};
use super::values::{Lent, Lowered, attach, callable, detach};
use super::{FunctionId, Grants, Limits, Outside, Program, Reactor, Released, Stop, Usage, Values};
use wasmboot_config::environment::BeanConfig;

/// What an instance is made with.
#[derive(Clone)]
pub struct Setup {
    pub bean: Arc<str>,
    pub limits: Limits,
    pub usage: Arc<Usage>,
    pub grants: Arc<Grants>,
    pub config: Arc<BeanConfig>,
    pub arguments: Arc<[String]>,
}

pub struct Instance {
    id: u64,
    program: Arc<Program>,
    kind: Kind,
    /// The export that was called last, which need not be looked up again.
    latest: Option<(FunctionId, Func)>,
    /// After the store, so that it is dropped later.
    _place: Option<Place>,
}

enum Kind {
    Plain(Store<State>, wasmtime::component::Instance),
    Reactive(Reactor),
}

impl Instance {
    pub async fn new(program: &Arc<Program>, setup: &Setup, outside: Arc<dyn Outside>) -> Result<Self, Stop> {
        let (program, place) = program.admit();
        let state = State::new(setup, &program.world).map_err(Stop::Unable)?;
        let most_handles = state
            .holdings
            .as_ref()
            .map_or(setup.limits.handles as usize, |holdings| holdings.most_handles);
        let value_size = state.tenancy().map_or(u64::MAX, |tenancy| tenancy.bounds().value_size);
        let mut store = Store::new(program.linked.engine(), state);
        store.limiter(|state| &mut state.limiter);
        store.set_max_component_handles(most_handles);
        // No honest value is larger than the memory that holds it.
        store.set_hostcall_fuel(setup.limits.memory.0.min(value_size).min(MAX_VALUES_BYTES) as usize);
        settle_concurrent(&mut store.as_context_mut()).map_err(|error| Stop::Unable(error.to_string()))?;
        let ticker = program.ticker.clone();
        store.epoch_deadline_callback(move |mut store| {
            settle_concurrent(&mut store)?;
            store
                .data()
                .tasks
                .as_ref()
                .map_or(Ok(()), |tasks| tasks.check_patience())?;
            Ok(ticker.on_deadline())
        });

        let _running = program.ticker.enter();
        enter(&mut store, outside.clone());
        let instance = program.linked.instantiate_async(&mut store).await;
        let (instance, id) = (leave(&mut store, instance)?, store.data().id);
        let kind = match program.world.is_concurrent {
            true => Kind::Reactive(Reactor::start(
                store,
                instance,
                program.clone(),
                outside.background(),
                setup.limits.timeout.0,
            )),
            false => Kind::Plain(store, instance),
        };
        Ok(Self {
            id,
            program: program.clone(),
            kind,
            latest: None,
            _place: place,
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// The way to call an instance that runs many calls at a time.
    pub fn reactor(&self) -> Option<&Reactor> {
        if let Kind::Reactive(reactor) = &self.kind {
            Some(reactor)
        } else {
            None
        }
    }

    pub fn configure(&mut self, config: Arc<BeanConfig>) {
        match &mut self.kind {
            Kind::Plain(store, _) => store.data_mut().config = config,
            Kind::Reactive(reactor) => reactor.configure(config),
        }
    }

    /// If the future is dropped before its end, the instance must be dropped too.
    pub async fn call(
        &mut self,
        function: FunctionId,
        arguments: Values,
        outside: Arc<dyn Outside>,
    ) -> Result<Values, Stop> {
        let (store, instance) = match &mut self.kind {
            Kind::Plain(store, instance) => (store, *instance),
            Kind::Reactive(reactor) => return reactor.call(function, arguments, outside).await,
        };
        let _running = self.program.ticker.enter();
        enter(store, outside);
        let results = async {
            let export = match self.latest {
                Some((latest, export)) if latest == function => export,
                _ => self.program.export(&mut *store, instance, function)?,
            };
            self.latest = Some((function, export));
            let export = callable(export);
            let mut lent = Lent::default();
            let arguments = attach(&mut store.as_context_mut(), arguments, &mut lent)?;
            let results = export.call_async(&mut *store, Lowered::new(arguments)).await?;
            lent.take_back(store.data_mut());
            detach(&mut store.as_context_mut(), results.0)
        }
        .await;
        leave(store, results)
    }

    /// Runs a resource's destructor, unless the resource belongs to an instance that has ended.
    pub async fn drop_resource(&mut self, released: Released, outside: Arc<dyn Outside>) -> Result<(), Stop> {
        let (Kind::Plain(store, _), true) = (&mut self.kind, released.instance == self.id) else {
            return Ok(());
        };
        let _running = self.program.ticker.enter();
        enter(store, outside);
        let dropped = released.resource.resource_drop_async(&mut *store).await;
        leave(store, dropped)
    }
}

fn enter(store: &mut Store<State>, outside: Arc<dyn Outside>) {
    store.set_epoch_deadline(1);
    let state = store.data_mut();
    state.outbound.diversion = outside.diversion();
    state.outside = Some(outside);
    state.limiter.refusal = None;
}

fn leave<T>(store: &mut Store<State>, result: wasmtime::Result<T>) -> Result<T, Stop> {
    let state = store.data_mut();
    (state.outside, state.outbound.diversion) = (None, None);
    let result = result.map_err(|error| Stop::of(state, error));
    // What it dropped last is free for the others at once.
    state.table();
    result
}
