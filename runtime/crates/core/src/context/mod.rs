//! Live beans: the refresh, scopes, post-processors, events, and the call path with its interceptors.
//!
//! The refresh turns each definition into a [`Bean`], collects its links, advice and programs in a `PlannedBean`, and
//! fixes them as a `WiredBean`. Nothing about a bean's calls is decided after that. `calls` is the path that a [`Call`]
//! takes, and `instances` provides the instance at its end.

mod application_scope;
mod availability;
mod bean;
mod calls;
mod closing;
mod compiling;
mod events;
mod extensions;
mod instances;
mod interrupt;
mod messages;
mod ordering;
mod phases;
mod planned;
mod refresh;
mod settings;
mod sharing;
mod wired;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use indexmap::IndexMap;
use parking_lot::Mutex;

pub use availability::Availability;
pub use bean::Bean;
pub use calls::{
    Access, ActiveTransactions, AfterCompletion, Call, CallEvent, CallFuture, CallHistory, CallLocal, CallOutcome,
    CallTimer, Caller, ConfidentialTexts, Failure, FailureKind, Identity, Interceptor, Observer, OutgoingHttpOverride,
    Principal, PushLocalsError, RegisterError, Reply, TransactionSynchronization, deadline_after, until,
};
pub use closing::ScopeEnd;
pub use compiling::CompileTimer;
pub use events::{Event, HostListener, names};
pub(crate) use extensions::{Action, Advice, Chains};
pub use extensions::{
    Aspect, BeanInstance, BeanPostProcessor, Bootstrap, Condition, DefinitionPostProcessor, Extensions, Initializer,
    RegistryPostProcessor, RunListener, Scope, Step, Treatment,
};
pub use extensions::{
    Factory, Function, HealthIndicator, HealthIndicators, HostCall, HostInterface, Measure, Meter, Reading,
    RouteReport, Server, ServerFactory,
};
pub use instances::{AcquireError, Gate, Permit, Queue};
pub use interrupt::Interrupt;
pub use messages::{Locale, Messages, locales};
pub use refresh::{Purpose, Refresh, Steps};
pub use settings::{LifecycleSettings, MessageSettings, Options};

use crate::plan::Definition;
use crate::starter::RunningStarters;
use events::Multicaster;
use wasmboot_config::Opaque;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{MemoryBudget, Sandbox};

/// An application's beans, from its refresh until it is closed.
pub struct Context {
    /// In the order they start.
    beans: IndexMap<Arc<str>, Arc<Bean>>,
    /// The beans that its parent shares with it.
    inherited: Vec<Arc<Bean>>,
    shared: Arc<Shared>,
    sandbox: Opaque<Arc<Sandbox>>,
    pub(crate) starters: RunningStarters,
    address: Mutex<Option<SocketAddr>>,
    availability: Arc<Availability>,
    /// Held through each start, stop and close, so that they do not overlap.
    running: tokio::sync::Mutex<closing::Running>,
}

/// The part of a context that its beans hold, and use while they run.
struct Shared {
    options: Options,
    policy: Arc<Policy>,
    /// Each call holds a clone, so that a host can see whether a tenant is idle. Other contexts do not count their
    /// calls.
    busy: Option<Arc<()>>,
    /// A child context has its parent's, unless it is a tenant.
    memory: Arc<MemoryBudget>,
    events: Arc<Multicaster>,
    messages: OnceLock<Arc<Messages>>,
    /// Each task that cleans up after a failure holds a read lock, so that a close can wait for them all.
    cleanups: Arc<tokio::sync::RwLock<()>>,
    handle_totals: sharing::HandleTotals,
    scopes: HashMap<String, Arc<dyn Scope>>,
    host_interfaces: HashMap<&'static str, Arc<dyn HostInterface>>,
}

impl Context {
    pub fn policy(&self) -> &Arc<Policy> {
        &self.shared.policy
    }

    pub fn id(&self) -> &str {
        &self.shared.options.id
    }

    /// Starts an invocation on the application's own behalf, as for a runner, a schedule or an embedder.
    pub fn caller(&self) -> Caller {
        Caller::on_behalf_of(self.shared.options.principal.clone(), None)
    }

    /// Whether it was started for one call, so that nothing is to run by itself.
    pub fn is_for_a_call(&self) -> bool {
        self.shared.options.is_for_a_call
    }

    /// Whether it serves or has schedules, and so runs until it is asked to stop.
    pub fn keeps_running(&self) -> bool {
        self.address().is_some() || self.starters.has_own_work()
    }

    /// Returns how many events are in queues, or are being delivered from them.
    pub fn queued_events(&self) -> usize {
        self.shared.events.queue_length()
    }

    /// Returns the manifest's folder.
    pub fn folder(&self) -> &std::path::Path {
        &self.shared.options.folder
    }

    /// Returns its own beans, in the order they start.
    pub fn beans(&self) -> impl DoubleEndedIterator<Item = &Arc<Bean>> {
        self.beans.values()
    }

    /// Finds one of its own or its inherited beans, by name or alias. `&name` is the factory of `name`.
    pub fn bean(&self, name: &str) -> Option<Arc<Bean>> {
        let Some(product) = name.strip_prefix('&') else {
            return self.bean_named(name);
        };
        let product = self.bean(product)?;
        if !product.is_wired() {
            return self.bean_named(product.definition.factory_bean.as_ref()?);
        }
        // A tenant reaches only the beans that the host has chosen to share.
        let is_inherited = |factory: &Arc<Bean>| self.inherited.iter().any(|shared| Arc::ptr_eq(shared, factory));
        let factory = product.factory()?;
        (!factory.is_isolated_from(self.policy()) || is_inherited(&factory)).then_some(factory)
    }

    fn bean_named(&self, name: &str) -> Option<Arc<Bean>> {
        let mut all = self.beans().chain(&self.inherited);
        let by_alias = || all.find(|bean| bean.definition.is_called(name));
        self.beans.get(name).or_else(by_alias).cloned()
    }

    fn inherited_definitions(&self) -> Vec<Arc<Definition>> {
        self.inherited.iter().map(|bean| bean.definition.clone()).collect()
    }

    /// Returns the beans that export an interface and have not been replaced, in the order they were registered.
    pub fn exporting(&self, interface: &str) -> Vec<Arc<Bean>> {
        self.exporting_any(&[interface])
    }

    /// Like [`exporting`](Self::exporting), for the beans that export any of several interfaces.
    pub fn exporting_any(&self, interfaces: &[&str]) -> Vec<Arc<Bean>> {
        let exports_one = |bean: &Bean| interfaces.iter().any(|interface| bean.definition.exports(interface));
        let exporting = self.beans().filter(|bean| exports_one(bean) && !bean.is_replaced());
        let mut exporting: Vec<_> = exporting.cloned().collect();
        exporting.sort_by_key(|bean| bean.position);
        exporting
    }
}
