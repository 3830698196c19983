//! The traits through which an embedder's code, starters and beans extend a context.

mod advice;
mod aspect;
mod bean_post_processor;
mod bootstrap;
mod function;
mod guest_advice;
mod guests;
mod host_interface;
mod introduction;
mod observation;
mod post_processing;
mod server;
mod weaving;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;

pub(crate) use advice::Chains;
pub use advice::{Action, Advice};
pub use aspect::Aspect;
pub use bean_post_processor::{BeanInstance, BeanPostProcessor, Step, Treatment};
pub use bootstrap::{Bootstrap, Initializer, RunListener};
pub use function::Function;
pub(super) use guests::Guest;
pub use host_interface::{HostCall, HostInterface};
pub(super) use introduction::introduce;
pub use observation::{HealthIndicator, HealthIndicators, Measure, Meter, Reading};
pub(super) use post_processing::NamedProcessor;
pub use server::{RouteReport, Server, ServerFactory};
pub(super) use weaving::Weaver;

use super::{Call, Interceptor, Principal};
use crate::plan::{BeanDefinition, Change, Definition, Definitions, HostImport, Verdict};
use crate::starter::RunningStarters;
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Order;
use wasmboot_sandbox::FunctionId;

/// Adds and removes definitions, before any [`DefinitionPostProcessor`] runs.
#[async_trait]
pub trait RegistryPostProcessor: Send + Sync {
    /// Its place among the others, host code and beans alike.
    fn order(&self) -> Order {
        Order::Last
    }

    /// An error stops the start.
    async fn process_registry(&self, definitions: &mut Definitions) -> Result<(), BoxError>;
}

/// Edits definitions, once all of them are there.
#[async_trait]
pub trait DefinitionPostProcessor: Send + Sync {
    /// Its place among the others, host code and beans alike.
    fn order(&self) -> Order {
        Order::Last
    }

    /// An error stops the start.
    async fn process_definitions(&self, definitions: &mut Definitions) -> Result<(), BoxError>;
}

/// Decides whether the beans that name it in `when.verdict` exist.
#[async_trait]
pub trait Condition: Send + Sync {
    /// `others` are the beans that are known to exist. An error stops the start.
    async fn judge(&self, bean: &BeanDefinition, others: &[BeanDefinition]) -> Result<Verdict, BoxError>;
}

/// A scope of your own. A bean of that scope has one instance for each key.
pub trait Scope: Send + Sync {
    /// The key of the instance that a call goes to. Without one, the call is refused.
    fn key(&self, call: &Call) -> Option<String>;
}

/// Implements the functions of the beans that name it as their `factory`.
pub trait Factory: Send + Sync {
    /// Returns what implements one function of a bean, or the problem with its settings.
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem>;
}

/// One interceptor can answer all of a bean's functions.
impl Factory for Arc<dyn Interceptor> {
    fn implement(&self, _: &Definition, _: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        Ok(self.clone())
    }
}

/// The host beans and extensions of one context.
#[derive(Default)]
pub struct Extensions {
    pub(super) definitions: Vec<Change>,
    pub(super) registry_post_processors: Vec<Arc<dyn RegistryPostProcessor>>,
    pub(super) definition_post_processors: Vec<Arc<dyn DefinitionPostProcessor>>,
    pub(super) bean_post_processors: Vec<Arc<dyn BeanPostProcessor>>,
    pub(super) conditions: HashMap<String, Arc<dyn Condition>>,
    pub(super) scopes: HashMap<String, Arc<dyn Scope>>,
    pub(crate) factories: HashMap<String, Arc<dyn Factory>>,
    pub(crate) host_interfaces: HashMap<&'static str, Arc<dyn HostInterface>>,
    pub(super) aspects: Vec<Aspect>,
    #[doc(hidden)]
    pub server: Option<Arc<dyn ServerFactory>>,
    /// Who the application is in its own calls.
    #[doc(hidden)]
    pub principal: Option<Arc<Principal>>,
    pub(crate) host_imports: Vec<HostImport>,
    pub(crate) starters: RunningStarters,
}

impl Extensions {
    /// Defines a bean with keys as in `[beans.NAME]`, such as `source` and `config.currency`.
    pub fn define(
        &mut self,
        name: &str,
        settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> &mut Self {
        self.definitions.push(Change::add(name, settings));
        self
    }

    /// Defines a bean that host code answers. Its functions are those that other beans import from
    /// the interface, which may be named without its version.
    pub fn host_bean(&mut self, name: &str, interface: &str, answer: impl Interceptor + 'static) -> &mut Self {
        let factory = format!("host:{name}");
        let answer: Arc<dyn Interceptor> = Arc::new(answer);
        self.define(name, [("factory", factory.as_str()), ("provides", interface)]);
        self.factories.insert(factory, Arc::new(answer));
        self
    }

    /// Adds a post-processor that adds and removes definitions.
    pub fn registry_post_processor(&mut self, processor: impl RegistryPostProcessor + 'static) -> &mut Self {
        self.registry_post_processors.push(Arc::new(processor));
        self
    }

    /// Adds a post-processor that edits definitions.
    pub fn definition_post_processor(&mut self, processor: impl DefinitionPostProcessor + 'static) -> &mut Self {
        self.definition_post_processors.push(Arc::new(processor));
        self
    }

    /// Adds a post-processor that watches, vetoes, replaces or wraps beans.
    pub fn bean_post_processor(&mut self, processor: impl BeanPostProcessor + 'static) -> &mut Self {
        self.bean_post_processors.push(Arc::new(processor));
        self
    }

    /// Adds an aspect.
    pub fn aspect(&mut self, aspect: Aspect) -> &mut Self {
        self.aspects.push(aspect);
        self
    }

    /// Adds a condition, for `when.verdict` to name.
    pub fn condition(&mut self, name: &str, condition: impl Condition + 'static) -> &mut Self {
        self.conditions.insert(name.to_owned(), Arc::new(condition));
        self
    }

    /// Adds a scope, for `scope` to name.
    pub fn scope(&mut self, name: &str, scope: impl Scope + 'static) -> &mut Self {
        self.scopes.insert(name.to_owned(), Arc::new(scope));
        self
    }
}
