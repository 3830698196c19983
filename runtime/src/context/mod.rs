//! Live beans: the refresh, scopes, post-processors, events, and the call path with its interceptors.

mod bean;
mod calls;
mod closing;
mod events;
mod extensions;
mod install;
mod instances;
mod interrupt;
mod messages;
mod phases;
mod refresh;
mod settings;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use indexmap::IndexMap;

pub(crate) use bean::Bean;
pub use calls::{Call, Failure, Interceptor, Reply};
pub(crate) use calls::{Caller, Diverted, FailureKind, until};
pub(crate) use closing::ScopeEnd;
pub use events::Event;
pub(crate) use events::{HostListener, names};
pub use extensions::{
    BeanPostProcessor, Bootstrap, Condition, DefinitionPostProcessor, Extensions, Initializer, NewInstance,
    RegistryPostProcessor, RunListener, Scope, Step, Treatment,
};
pub(crate) use extensions::{Factory, HostCall, HostInterface, RouteReport, Server, ServerFactory};
pub(crate) use interrupt::Interrupt;
pub(crate) use refresh::{Purpose, Refresh, Steps};
pub(crate) use settings::{LifecycleSettings, MessageSettings, Options};

use crate::sandbox::Sandbox;
use events::Multicaster;
pub(crate) use messages::{Locale, Messages};

/// An application's beans, from its refresh until it is closed.
pub(crate) struct Context {
    /// In the order they start.
    beans: IndexMap<Arc<str>, Arc<Bean>>,
    /// The beans that its parent shares with it.
    inherited: Vec<Arc<Bean>>,
    shared: Arc<Shared>,
    sandbox: Arc<Sandbox>,
    address: Mutex<Option<SocketAddr>>,
    /// Held through each start, stop and close, so that they do not overlap.
    running: tokio::sync::Mutex<closing::Running>,
}

/// What a context's beans reach of it while they run.
struct Shared {
    options: Options,
    events: Arc<Multicaster>,
    messages: OnceLock<Arc<Messages>>,
    scopes: HashMap<String, Arc<dyn Scope>>,
    host_interfaces: HashMap<&'static str, Arc<dyn HostInterface>>,
}

impl Context {
    pub fn id(&self) -> &str {
        &self.shared.options.id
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
            return self.bean(product)?.factory();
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
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
