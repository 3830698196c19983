//! A bean of a context: its definition, its instances, and its link to the [`WiredBean`] that calls go through.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::calls::LateCalls;
use super::extensions::Advice;
use super::instances::Instances;
use super::wired::{WiredBean, Wiring};
use super::{BeanPostProcessor, Shared};
use crate::plan::{Definition, Planned, Scope, Wire};
use wasmboot_config::Opaque;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{FunctionId, Name, Port, Program, Signature, Usage};

/// A bean as it was planned. Starters see it and may keep it from then on, and can call it once the refresh has wired
/// it.
///
/// Its context keeps it alive. Whatever a bean itself holds, such as advice, must point to beans weakly.
pub struct Bean {
    pub definition: Opaque<Arc<Definition>>,
    /// Its index in the order of registration.
    pub position: usize,
    /// What its instances use.
    pub usage: Arc<Usage>,
    plan: BeanPlan,
    /// This is set late, because beans form cycles and advice refers to beans: each must have an address before any can
    /// be wired. Extensions must even run before the other beans are wired.
    wired: OnceLock<WiredBean>,
    /// Stands in for `wired` while bean post-processors that are beans run, and is empty if there are none. They can
    /// look up and call a bean that they have not decided about yet.
    provisional: OnceLock<Box<WiredBean>>,
    pub(super) shared: Opaque<Arc<Shared>>,
    pub(super) instances: Instances,
    pub(super) late_calls: LateCalls,
    traps: AtomicU64,
    timeouts: AtomicU64,
    /// Its number in the order in which the process's beans started, or 0 until it has.
    started_at: AtomicU64,
    /// When its start began, and how long it took.
    start_time: Mutex<Option<(Instant, Duration)>>,
    /// Whether it is between `phased.start` and `phased.stop`.
    pub(super) is_running: AtomicBool,
    pub(super) is_closed: AtomicBool,
    pub(super) has_had_instance: AtomicBool,
    pub(super) has_warned_of_queue: AtomicBool,
}

/// What planning decided for one bean.
struct BeanPlan {
    /// For each of its components, for each import.
    wires: Vec<Arc<[Wire]>>,
    /// The beans in its `depends-on`, and its factory.
    prerequisites: Vec<usize>,
    /// The names that the plan's indices stand for.
    names: Arc<[Arc<str>]>,
}

impl Bean {
    pub(super) fn new(
        definition: Arc<Definition>,
        planned: &Planned,
        names: Arc<[Arc<str>]>,
        shared: Arc<Shared>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|bean| Self {
            instances: Instances::new(&definition, bean, &shared),
            definition: Opaque::new(definition),
            position: planned.bean,
            usage: Arc::default(),
            plan: BeanPlan {
                wires: planned.wires.clone(),
                prerequisites: planned.depends_on.iter().copied().chain(planned.factory).collect(),
                names,
            },
            wired: OnceLock::new(),
            provisional: OnceLock::new(),
            shared: Opaque::new(shared),
            late_calls: LateCalls::default(),
            traps: AtomicU64::new(0),
            timeouts: AtomicU64::new(0),
            started_at: AtomicU64::new(0),
            start_time: Mutex::default(),
            is_running: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            has_had_instance: AtomicBool::new(false),
            has_warned_of_queue: AtomicBool::new(false),
        })
    }

    #[inline]
    pub fn name(&self) -> &str {
        &self.definition.name
    }

    /// Returns the policy of the application that defines the bean, whoever calls it.
    #[inline]
    pub fn policy(&self) -> &Arc<Policy> {
        &self.shared.policy
    }

    pub fn function_name(&self, function: FunctionId) -> &str {
        self.definition.world.exported(function).0
    }

    #[inline]
    pub fn signature(&self, function: FunctionId) -> &Signature {
        self.definition.world.exported(function).1
    }

    /// Returns the interfaces whose functions it imports from the context or from a starter.
    pub fn host_imports(&self) -> impl Iterator<Item = &'static str> {
        self.planned_imports().filter_map(|(port, wire)| match wire {
            Wire::Context(interface) if !port.functions.is_empty() => Some(*interface),
            _ => None,
        })
    }

    /// Returns each import that beans provide, with the names of the beans that planning has chosen for it.
    pub fn providers(&self) -> impl Iterator<Item = (&Name, Vec<&str>)> {
        let from_beans = self
            .planned_imports()
            .filter(|(_, wire)| matches!(wire, Wire::Beans { .. }));
        from_beans.map(|(port, wire)| {
            let names = wire.providers().iter().map(|provider| &*self.plan.names[provider.bean]);
            (&port.name, names.collect())
        })
    }

    /// Returns the names of the beans that start before it without being imported.
    pub fn prerequisite_names(&self) -> impl Iterator<Item = &str> {
        self.plan.prerequisites.iter().map(|&bean| &*self.plan.names[bean])
    }

    fn planned_imports(&self) -> impl Iterator<Item = (&Port, &Wire)> {
        let bodies = self.definition.bodies.iter().zip(&self.plan.wires);
        bodies.flat_map(|(body, wires)| body.binary.world.imports.iter().zip(wires.iter()))
    }

    /// A key for maps of beans, whose names are unique only within one context.
    pub(crate) fn identity(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

/// What a bean has once it is wired. Until then it has no links, no advice and no program, so every call is refused.
impl Bean {
    /// A bean of the `application` scope keeps the wiring of the first context that gets this far.
    pub(super) fn set_wired(&self, wired: WiredBean) {
        _ = self.wired.set(wired);
    }

    pub(super) fn set_provisional(&self, wired: WiredBean) {
        _ = self.provisional.set(Box::new(wired));
    }

    /// Whether it has its final wiring.
    pub(super) fn is_wired(&self) -> bool {
        self.wired.get().is_some()
    }

    fn wired(&self) -> Option<&WiredBean> {
        self.wired.get().or_else(|| self.provisional.get().map(Box::as_ref))
    }

    pub(super) fn wiring(&self) -> &Wiring {
        static UNWIRED: Wiring = Wiring::EMPTY;
        self.wired().map_or(&UNWIRED, |wired| &wired.wiring)
    }

    /// Returns the interceptors that a call of a function passes, outermost first.
    #[inline]
    pub fn chain(&self, function: FunctionId) -> &[Advice] {
        let chain = self.wired().and_then(|wired| wired.chains.get(&function));
        chain.map_or(&[], Vec::as_slice)
    }

    pub(super) fn program(&self, body: usize) -> Option<&Arc<Program>> {
        self.wired()?.programs.get(body)
    }

    pub(super) fn watchers(&self) -> &[Arc<dyn BeanPostProcessor>] {
        self.wired().map_or(&[], |wired| &wired.watchers)
    }

    pub(super) fn factory(&self) -> Option<Arc<Self>> {
        self.wiring().factory.as_ref()?.upgrade()
    }

    /// Returns the beans that must start before it.
    pub(super) fn eager_dependencies(&self) -> Vec<Arc<Self>> {
        self.wiring().eager_dependencies(self)
    }

    pub(super) fn lazy_dependencies(&self) -> Vec<Arc<Self>> {
        self.wiring().lazy_dependencies(self)
    }

    pub(super) fn all_dependencies(&self) -> Vec<Arc<Self>> {
        self.wiring().all_dependencies(self)
    }

    /// Whether `user` gets an instance of its own. A tenant never owns an instance of the host's.
    pub(super) fn is_prototype_for(&self, user: &Self) -> bool {
        self.definition.scope == Scope::Prototype
            && !self.definition.bodies.is_empty()
            && !self.is_isolated_from(user.policy())
    }

    /// Whether a post-processor has sent its calls to another bean.
    pub fn is_replaced(&self) -> bool {
        self.wired().is_some_and(|wired| wired.substitute.is_some())
    }

    /// Returns the bean that `caller` reaches in place of this one.
    pub(super) fn or_substitute(self: Arc<Self>, caller: Option<&Self>) -> Arc<Self> {
        let substitute = self
            .wired()
            .and_then(|wired| wired.substitute.as_ref()?.for_caller(caller));
        substitute.unwrap_or(self)
    }

    /// Returns the substitute that `caller` reaches in place of this bean, if any, with its number for the function.
    pub(super) fn substitute_function(
        &self,
        function: FunctionId,
        caller: Option<&Self>,
    ) -> Option<(Arc<Self>, FunctionId)> {
        let substitute = self.wired()?.substitute.as_ref()?;
        Some((substitute.for_caller(caller)?, *substitute.functions.get(&function)?))
    }
}

/// What has happened to a bean while it runs.
impl Bean {
    pub(super) fn started_at(&self) -> Option<u64> {
        Some(self.started_at.load(Ordering::Acquire)).filter(|number| *number > 0)
    }

    /// Returns when its start began, and how long it took.
    pub fn start_time(&self) -> Option<(Instant, Duration)> {
        *self.start_time.lock()
    }

    /// Records the first start. Later instances change nothing.
    pub(super) fn record_start(&self, began: Instant) {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(1);
        if self.started_at().is_some() {
            return;
        }
        let mut start_time = self.start_time.lock();
        if start_time.is_none() {
            *start_time = Some((began, began.elapsed()));
            let number = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
            self.started_at.store(number, Ordering::Release);
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    /// Returns how many calls wait for an instance.
    pub fn queue_length(&self) -> usize {
        self.instances.queue_length()
    }

    /// Returns how many of its calls have been aborted, for each cause.
    pub fn aborted_calls(&self) -> [(&'static str, u64); 2] {
        [
            ("trap", self.traps.load(Ordering::Relaxed)),
            ("timeout", self.timeouts.load(Ordering::Relaxed)),
        ]
    }

    pub(super) fn count_trap(&self) {
        self.traps.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn count_timeout(&self) {
        self.timeouts.fetch_add(1, Ordering::Relaxed);
    }
}
