//! A live bean: its definition, where its imports lead, and its instances.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::calls::LateCalls;
use super::extensions::{Advice, Chains};
use super::instances::{Instances, Slot};
use super::{BeanPostProcessor, Interceptor, Shared};
use crate::plan::{Definition, Scope};
use wasmboot_config::tenancy::Quota;
use wasmboot_sandbox::{FunctionId, Name, Program, Signature, Usage};

/// Beans point to each other weakly, since they may form cycles. Their context keeps them alive.
pub struct Bean {
    pub definition: Arc<Definition>,
    /// Its place in the order of registration.
    pub position: usize,
    pub usage: Arc<Usage>,
    /// How many of its calls a trap has ended, and how many a time-out.
    stops: [AtomicU64; 2],
    pub(super) shared: Arc<Shared>,
    pub(super) instances: Instances,
    pub(super) late_calls: LateCalls,
    pub(super) wiring: OnceLock<Wiring>,
    /// One for each body, once it is compiled.
    pub(super) programs: OnceLock<Vec<Arc<Program>>>,
    /// From the services and the aspects, outermost first.
    pub(super) advice: OnceLock<Chains>,
    pub(super) treated: OnceLock<Treated>,
    /// When it started, counted over the process. 0 until then.
    started_at: AtomicU64,
    /// When its start began, and how long it took.
    start_time: OnceLock<(Instant, Duration)>,
    /// Between `phased.start` and `phased.stop`.
    pub(super) is_running: AtomicBool,
    pub(super) is_closed: AtomicBool,
    pub(super) has_had_instance: AtomicBool,
    pub(super) has_warned_of_queue: AtomicBool,
    /// How many resources of a shared bean all tenants hold.
    pub(super) held_by_tenants: OnceLock<Arc<Quota>>,
}

wasmboot_config::threads::send_and_sync! {
    Bean: definition position usage stops shared instances late_calls wiring programs advice treated started_at
    start_time is_running is_closed has_had_instance has_warned_of_queue held_by_tenants
}

#[derive(Default)]
pub(super) struct Wiring {
    pub bodies: Vec<BodyWiring>,
    pub depends_on: Vec<Weak<Bean>>,
    pub factory: Option<Weak<Bean>>,
    /// The instances of prototypes that answer for its introduced interfaces.
    pub delegates: Vec<Arc<Slot>>,
    /// What answers each function that no instance of its own does.
    pub answers: BTreeMap<FunctionId, Arc<dyn Interceptor>>,
}

pub(super) struct BodyWiring {
    pub imports: Vec<Import>,
    /// The body's own number for each of the bean's functions, where the two differ.
    pub exports: Option<HashMap<FunctionId, FunctionId>>,
}

pub(super) enum Import {
    /// Its calls never leave the sandbox.
    Wasi,
    Types,
    Context(&'static str),
    Beans {
        links: Links,
        is_lazy: bool,
    },
}

/// An import's providers, numbered with the wired ones first.
pub(super) struct Links {
    pub wired: Vec<Link>,
    /// Those that a look-up may choose. Importers share the list, so it may hold the importer itself.
    pub selectable: Arc<[Link]>,
}

impl Links {
    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.wired.iter().chain(&*self.selectable)
    }
}

impl std::ops::Index<usize> for Links {
    type Output = Link;

    fn index(&self, index: usize) -> &Link {
        self.wired
            .get(index)
            .unwrap_or_else(|| &self.selectable[index - self.wired.len()])
    }
}

pub(super) struct Link {
    pub provider: Weak<Bean>,
    /// The provider's function for each of the import's.
    pub functions: Vec<FunctionId>,
}

/// What the bean post-processors decided for a bean.
#[derive(Default)]
pub(super) struct Treated {
    pub watchers: Vec<Arc<dyn BeanPostProcessor>>,
    /// For the functions that they wrap: all that is around each, outermost first.
    pub chains: Chains,
    pub substitute: Option<(Weak<Bean>, HashMap<FunctionId, FunctionId>)>,
}

impl Import {
    pub fn wired(&self) -> &[Link] {
        match self {
            Self::Beans { links, .. } => &links.wired,
            _ => &[],
        }
    }

    pub fn is_lazy(&self) -> bool {
        matches!(self, Self::Beans { is_lazy: true, .. })
    }
}

impl Bean {
    pub(super) fn new(definition: Arc<Definition>, position: usize, shared: Arc<Shared>) -> Arc<Self> {
        Arc::new_cyclic(|bean| Self {
            instances: Instances::new(&definition, bean),
            definition,
            position,
            shared,
            late_calls: LateCalls::default(),
            wiring: OnceLock::new(),
            programs: OnceLock::new(),
            advice: OnceLock::new(),
            treated: OnceLock::new(),
            started_at: AtomicU64::new(0),
            start_time: OnceLock::new(),
            usage: Arc::default(),
            stops: Default::default(),
            is_running: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            has_had_instance: AtomicBool::new(false),
            has_warned_of_queue: AtomicBool::new(false),
            held_by_tenants: OnceLock::new(),
        })
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    pub fn signature(&self, function: FunctionId) -> &Signature {
        self.definition.world.exported(function).1
    }

    /// What is around a function, outermost first.
    pub fn chain(&self, function: FunctionId) -> &[Advice] {
        let wrapped = self.treated.get().and_then(|treated| treated.chains.get(&function));
        wrapped
            .or_else(|| self.advice.get()?.get(&function))
            .map_or(&[], Vec::as_slice)
    }

    /// The imports of `interfaces::OF_THE_CONTEXT` and the like that the host answers for it.
    pub fn host_imports(&self) -> impl Iterator<Item = &'static str> {
        let bodies = self.definition.bodies.iter().zip(&self.wiring().bodies);
        let imports = bodies.flat_map(|(body, wiring)| body.binary.world.imports.iter().zip(&wiring.imports));
        imports.filter_map(|(port, import)| match import {
            Import::Context(interface) if !port.functions.is_empty() => Some(*interface),
            _ => None,
        })
    }

    pub(super) fn wiring(&self) -> &Wiring {
        self.wiring.get_or_init(Wiring::default)
    }

    pub fn factory(&self) -> Option<Arc<Self>> {
        self.wiring().factory.as_ref()?.upgrade()
    }

    /// Each import that beans provide, with the beans that it is wired to.
    pub fn wired(&self) -> Vec<(&Name, Vec<Arc<Self>>)> {
        let bodies = self.definition.bodies.iter().zip(&self.wiring().bodies);
        let imports = bodies.flat_map(|(body, wiring)| body.binary.world.imports.iter().zip(&wiring.imports));
        imports
            .filter(|(_, import)| matches!(import, Import::Beans { .. }))
            .map(|(port, import)| {
                (
                    &port.name,
                    import
                        .wired()
                        .iter()
                        .filter_map(|link| link.provider.upgrade())
                        .collect(),
                )
            })
            .collect()
    }

    /// The beans that start before it without being imported.
    pub fn prerequisites(&self) -> Vec<Arc<Self>> {
        let wiring = self.wiring();
        wiring
            .depends_on
            .iter()
            .chain(&wiring.factory)
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// The beans that it needs, through its lazy imports or through all else.
    pub(super) fn dependencies(&self, lazy: bool) -> Vec<Arc<Self>> {
        let imports = self.wiring().bodies.iter().flat_map(|body| &body.imports);
        let links = imports
            .filter(|import| import.is_lazy() == lazy)
            .flat_map(Import::wired);
        let mut dependencies: Vec<_> = links.filter_map(|link| link.provider.upgrade()).collect();
        if !lazy {
            dependencies.extend(self.prerequisites());
        }
        dependencies
            .into_iter()
            .map(|bean| bean.substitute_for(Some(self)).unwrap_or(bean))
            .collect()
    }

    /// Whether whoever needs it makes an instance of its own. A tenant never makes one of the host's.
    pub(super) fn is_prototype(&self) -> bool {
        self.definition.scope == Scope::Prototype
            && !self.definition.bodies.is_empty()
            && self.visiting_tenant().is_none()
    }

    pub fn is_replaced(&self) -> bool {
        self.treated.get().is_some_and(|treated| treated.substitute.is_some())
    }

    /// The bean that stands in for this one. It does not for its own calls, so that it can decorate.
    pub(super) fn substitute_for(&self, caller: Option<&Self>) -> Option<Arc<Self>> {
        let (substitute, _) = self.treated.get()?.substitute.as_ref()?;
        substitute
            .upgrade()
            .filter(|substitute| !caller.is_some_and(|caller| std::ptr::eq(caller, &**substitute)))
    }

    pub(super) fn watchers(&self) -> &[Arc<dyn BeanPostProcessor>] {
        self.treated.get().map_or(&[], |treated| &treated.watchers)
    }

    pub(super) fn started_at(&self) -> Option<u64> {
        Some(self.started_at.load(Ordering::Acquire)).filter(|at| *at > 0)
    }

    pub fn start_time(&self) -> Option<(Instant, Duration)> {
        self.start_time.get().copied()
    }

    /// How many calls wait for an instance.
    pub fn queue_length(&self) -> usize {
        self.instances.queue_length()
    }

    pub fn stops(&self) -> [(&'static str, u64); 2] {
        [("trap", 0), ("timeout", 1)].map(|(cause, at)| (cause, self.stops[at].load(Ordering::Relaxed)))
    }

    pub(super) fn note_stop(&self, is_timeout: bool) {
        self.stops[usize::from(is_timeout)].fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn note_started(&self, began: Instant) {
        static STARTS: AtomicU64 = AtomicU64::new(1);
        self.start_time.get_or_init(|| (began, began.elapsed()));
        let now = STARTS.fetch_add(1, Ordering::Relaxed);
        _ = self
            .started_at
            .compare_exchange(0, now, Ordering::AcqRel, Ordering::Acquire);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    /// A key for maps of beans, whose names are unique only within one context.
    pub(super) fn identity(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
