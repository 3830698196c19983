//! Live beans: the refresh, scopes, post-processors, events, and the call path with its interceptors.

mod availability;
mod bean;
mod calls;
mod closing;
mod compiling;
mod events;
mod extensions;
mod install;
mod instances;
mod interrupt;
mod messages;
mod phases;
mod refresh;
mod settings;
mod sharing;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use indexmap::IndexMap;

pub use availability::Availability;
pub use bean::Bean;
pub use calls::{
    Access, Aftermath, Caller, Diverted, FailureKind, Happening, Identity, Observer, Principal, Unit, Within,
    deadline_after, until,
};
pub use calls::{Call, CallHistory, CallLocal, Failure, Interceptor, PushLocalsError, RegisterError, Reply};
pub use closing::ScopeEnd;
pub use compiling::Compiling;
pub use events::Event;
pub use events::{HostListener, names};
pub use extensions::{
    Aspect, BeanInstance, BeanPostProcessor, Bootstrap, Condition, DefinitionPostProcessor, Extensions, Initializer,
    RegistryPostProcessor, RunListener, Scope, Step, Treatment,
};
pub use extensions::{
    Factory, Function, HostCall, HostInterface, Indicator, Indicators, Measure, Meter, Occasion, Position, Reading,
    Replication, Round, RouteReport, Server, ServerFactory, Service,
};
pub use instances::{Gate, Held, Shut};
pub use interrupt::Interrupt;
pub use refresh::{Purpose, Refresh, Steps};
pub use settings::{LifecycleSettings, MessageSettings, Options};

use events::Multicaster;
pub use messages::{Locale, Messages, locales};
use wasmboot_config::policy::Policy;
use wasmboot_config::tenancy::Tenancy;
use wasmboot_sandbox::Sandbox;

/// An application's beans, from its refresh until it is closed.
pub struct Context {
    /// In the order they start.
    beans: IndexMap<Arc<str>, Arc<Bean>>,
    /// The beans that its parent shares with it.
    inherited: Vec<Arc<Bean>>,
    shared: Arc<Shared>,
    sandbox: Arc<Sandbox>,
    /// The starters, in the order they stop.
    services: Vec<Arc<dyn Service>>,
    provided: crate::starter::Services,
    health_checks: parking_lot::Mutex<IndexMap<String, Arc<dyn Indicator>>>,
    has_own_work: std::sync::atomic::AtomicBool,
    address: Mutex<Option<SocketAddr>>,
    availability: Arc<Availability>,
    /// Held through each start, stop and close, so that they do not overlap.
    running: tokio::sync::Mutex<closing::Running>,
}

/// What a context's beans reach of it while they run.
struct Shared {
    options: Options,
    policy: Arc<Policy>,
    /// Whose beans they are, unless they are the host's.
    tenancy: Option<Arc<Tenancy>>,
    /// A tenant's calls each hold this, so that they can be counted.
    calls: Option<Arc<()>>,
    events: Arc<Multicaster>,
    messages: OnceLock<Arc<Messages>>,
    /// Read by each task that cleans up after a failure, so that a close can wait for them all.
    cleaning: Arc<tokio::sync::RwLock<()>>,
    scopes: HashMap<String, Arc<dyn Scope>>,
    host_interfaces: HashMap<&'static str, Arc<dyn HostInterface>>,
}

impl Bean {
    /// The policy of the application that defines the bean, whoever calls it.
    pub fn policy(&self) -> &Arc<Policy> {
        &self.shared.policy
    }
}

impl Context {
    pub fn policy(&self) -> &Arc<Policy> {
        &self.shared.policy
    }

    pub fn id(&self) -> &str {
        &self.shared.options.id
    }

    /// Starts an invocation that is the application's own doing: a runner's, a schedule's or an embedder's.
    pub fn caller(&self) -> Caller {
        Caller::on_behalf_of(self.shared.options.principal.clone(), None)
    }

    pub fn is_for_a_call(&self) -> bool {
        self.shared.options.is_for_a_call
    }

    /// Whether it serves or has schedules, and so runs until it is told to end.
    pub fn keeps_running(&self) -> bool {
        self.address().is_some()
            || self.has_own_work.load(std::sync::atomic::Ordering::Relaxed)
            || self.services.iter().any(|service| service.keeps_running())
    }

    pub fn services(&self) -> impl Iterator<Item = &Arc<dyn Service>> {
        self.services.iter()
    }

    pub fn queued_events(&self) -> usize {
        self.shared.events.queue_length()
    }

    pub(crate) fn keep_running(&self) {
        self.has_own_work.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// Returns a service that a starter provides, or that the builder was given.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.provided.get()
    }

    pub(crate) fn add_health_check(&self, name: String, check: Arc<dyn Indicator>) {
        self.health_checks.lock().insert(name, check);
    }

    /// Returns the health checks that starters have planned so far.
    pub fn health_checks(&self) -> Indicators {
        let mut checks: Indicators = self.health_checks.lock().clone().into_iter().collect();
        checks.extend(self.services.iter().flat_map(|service| service.indicators()));
        checks
    }

    /// Reads the starters' metrics.
    pub fn read_metrics(&self, readings: &mut Vec<Reading>) {
        for starter in &self.services {
            starter.measure(readings);
        }
    }

    /// Asks each starter to describe the application.
    pub fn describe(&self) -> crate::starter::Description {
        let mut description = crate::starter::Description::default();
        for starter in &self.services {
            starter.describe(self, &mut description);
        }
        description
    }

    pub fn folder(&self) -> &std::path::Path {
        &self.shared.options.folder
    }

    pub fn beans(&self) -> impl DoubleEndedIterator<Item = &Arc<Bean>> {
        self.beans.values()
    }

    /// By name or alias. `&name` is the factory of `name`.
    pub fn bean(&self, name: &str) -> Option<Arc<Bean>> {
        if let Some(product) = name.strip_prefix('&') {
            let product = self.bean(product)?;
            let is_shared = |factory: &Arc<Bean>| self.inherited.iter().any(|shared| Arc::ptr_eq(shared, factory));
            let is_hosts = self.shared.tenancy.is_some() && product.shared.tenancy.is_none();
            return product.factory().filter(|factory| !is_hosts || is_shared(factory));
        }
        let mut all = self.beans().chain(&self.inherited);
        self.beans
            .get(name)
            .or_else(|| all.find(|bean| bean.definition.is_called(name)))
            .cloned()
    }

    /// The beans that export an interface and have not been replaced, in the order they were registered.
    pub fn exporting(&self, interface: &str) -> Vec<Arc<Bean>> {
        self.exporting_any(&[interface])
    }

    pub fn exporting_any(&self, interfaces: &[&str]) -> Vec<Arc<Bean>> {
        let exports_one = |bean: &Bean| interfaces.iter().any(|interface| bean.definition.exports(interface));
        let exporting = self.beans().filter(|bean| exports_one(bean) && !bean.is_replaced());
        let mut exporting: Vec<_> = exporting.cloned().collect();
        exporting.sort_by_key(|bean| bean.position);
        exporting
    }
}

/// No lock here is held across anything that can leave its data half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
