//! A wired bean: everything that the call path reads, complete and never changed.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::extensions::Chains;
use super::instances::Slot;
use super::{Bean, BeanPostProcessor};
use wasmboot_config::Opaque;
use wasmboot_sandbox::{FunctionId, Program};

/// What a [`PlannedBean`](super::planned::PlannedBean) becomes once the post-processors have seen it.
pub(super) struct WiredBean {
    pub wiring: Wiring,
    /// One for each of the bean's components. A check compiles nothing, and so has none.
    pub programs: Opaque<Vec<Arc<Program>>>,
    /// For each function, the advice of starters, aspects and post-processors, outermost first. If no instance of the
    /// bean's own answers the function, the last interceptor does.
    pub chains: Chains,
    /// The post-processors that are notified of its instances.
    pub watchers: Vec<Arc<dyn BeanPostProcessor>>,
    pub substitute: Option<Substitute>,
}

/// A bean's links to other beans. They are weak, since beans may form cycles.
#[derive(Clone)]
pub(super) struct Wiring {
    /// One for each of the bean's components.
    pub bodies: Vec<BodyWiring>,
    pub depends_on: Vec<Weak<Bean>>,
    pub factory: Option<Weak<Bean>>,
    /// The instances of prototypes that answer its introduced interfaces. They are destroyed with the bean.
    pub delegates: Vec<Arc<Slot>>,
}

#[derive(Clone)]
pub(super) struct BodyWiring {
    pub imports: Vec<Import>,
    /// The component's own number for each of the bean's functions, if the two differ.
    pub exports: Option<HashMap<FunctionId, FunctionId>>,
}

/// Where one import leads.
#[derive(Clone)]
pub(super) enum Import {
    /// Its calls never leave the sandbox.
    Wasi,
    /// It has only types, and no calls.
    Types,
    /// The context or a starter answers this interface.
    Host(&'static str),
    Beans {
        links: Links,
        is_lazy: bool,
    },
}

/// An import's providers, indexed with the wired ones first.
#[derive(Clone)]
pub(super) struct Links {
    pub wired: Vec<Link>,
    /// The providers that a look-up may select. Importers share the list, so it may hold the importer itself.
    pub selectable: Arc<[Link]>,
}

#[derive(Clone)]
pub(super) struct Link {
    pub provider: Weak<Bean>,
    /// The provider's function for each of the import's.
    pub functions: Vec<FunctionId>,
}

/// The bean that a post-processor has put in another's place.
#[derive(Clone)]
pub(super) struct Substitute {
    pub bean: Weak<Bean>,
    /// The substitute's function for each of the replaced bean's.
    pub functions: HashMap<FunctionId, FunctionId>,
}

impl Wiring {
    pub const EMPTY: Self = Self {
        bodies: Vec::new(),
        depends_on: Vec::new(),
        factory: None,
        delegates: Vec::new(),
    };

    pub fn imports(&self, body: usize) -> &[Import] {
        &self.bodies[body].imports
    }

    /// Translates the bean's number for a function into that of one of its components.
    pub fn function_in_body(&self, body: usize, function: FunctionId) -> FunctionId {
        match &self.bodies[body].exports {
            Some(exports) => exports[&function],
            None => function,
        }
    }

    /// Returns the beans that start first without being imported.
    pub fn prerequisites(&self) -> impl DoubleEndedIterator<Item = Arc<Bean>> {
        self.depends_on.iter().chain(&self.factory).filter_map(Weak::upgrade)
    }

    /// Returns the beans that must start before `owner`, whose wiring this is.
    pub fn eager_dependencies(&self, owner: &Bean) -> Vec<Arc<Bean>> {
        let eager = self.all_imports().filter(|import| !import.is_lazy());
        let beans = eager.flat_map(Import::providers).chain(self.prerequisites());
        beans.map(|bean| bean.or_substitute(Some(owner))).collect()
    }

    pub fn lazy_dependencies(&self, owner: &Bean) -> Vec<Arc<Bean>> {
        let lazy = self.all_imports().filter(|import| import.is_lazy());
        let beans = lazy.flat_map(Import::providers);
        beans.map(|bean| bean.or_substitute(Some(owner))).collect()
    }

    pub fn all_dependencies(&self, owner: &Bean) -> Vec<Arc<Bean>> {
        let mut dependencies = self.eager_dependencies(owner);
        dependencies.extend(self.lazy_dependencies(owner));
        dependencies
    }

    fn all_imports(&self) -> impl Iterator<Item = &Import> {
        self.bodies.iter().flat_map(|body| &body.imports)
    }
}

impl Import {
    pub fn links(&self) -> Option<&Links> {
        match self {
            Self::Beans { links, .. } => Some(links),
            _ => None,
        }
    }

    /// Returns the beans that it is wired to.
    pub fn providers(&self) -> impl Iterator<Item = Arc<Bean>> {
        let wired = self.links().into_iter().flat_map(|links| &links.wired);
        wired.filter_map(|link| link.provider.upgrade())
    }

    pub fn is_lazy(&self) -> bool {
        matches!(self, Self::Beans { is_lazy: true, .. })
    }
}

impl Links {
    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.wired.iter().chain(&*self.selectable)
    }

    pub fn len(&self) -> usize {
        self.wired.len() + self.selectable.len()
    }

    /// Returns the link that calls take unless a look-up has selected another.
    pub fn default_index(&self) -> Option<usize> {
        if self.wired.is_empty() { None } else { Some(0) }
    }
}

impl std::ops::Index<usize> for Links {
    type Output = Link;

    fn index(&self, index: usize) -> &Link {
        match self.wired.get(index) {
            Some(link) => link,
            None => &self.selectable[index - self.wired.len()],
        }
    }
}

impl Link {
    pub fn leads_to(&self, bean: &Bean) -> bool {
        std::ptr::eq(self.provider.as_ptr(), bean)
    }
}

impl Substitute {
    /// The substitute's own calls still reach the original, so that it can decorate that.
    pub fn for_caller(&self, caller: Option<&Bean>) -> Option<Arc<Bean>> {
        if caller.is_some_and(|caller| std::ptr::eq(caller, self.bean.as_ptr())) {
            return None;
        }
        self.bean.upgrade()
    }
}
