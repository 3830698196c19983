//! The traits through which host code, the built-in features and beans all extend a context.

mod aspect;
mod bean_post_processor;
mod bootstrap;
mod guest_advice;
mod guests;
mod introduction;
mod observation;
mod post_processing;
mod service;
mod weaving;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;

pub use aspect::Aspect;
pub use bean_post_processor::{BeanInstance, BeanPostProcessor, Step, Treatment};
pub use bootstrap::{Bootstrap, Initializer, RunListener};
pub(super) use guests::Guest;
pub(super) use introduction::introduce;
pub use observation::{Indicator, Indicators, Measure, Meter, Reading, Replication};
pub(super) use post_processing::NamedProcessor;
pub(super) use service::Chains;
pub use service::{Advice, Function, Occasion, Position, Round, Service};
pub(super) use weaving::Weaver;

use super::{Call, Caller, Context, Interceptor};
use crate::plan::{BeanDefinition, Change, Definition, Definitions, Verdict};
use wasmboot_config::diagnostics::{BoxError, Problem, Problems};
use wasmboot_config::environment::Order;
use wasmboot_sandbox::{FunctionId, Signature, Values};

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

/// Answers the calls of the beans that name it as their `factory`.
pub trait Factory: Send + Sync {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem>;
}

/// One interceptor can answer all of a bean's functions.
impl Factory for Arc<dyn Interceptor> {
    fn implement(&self, _: &Definition, _: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        Ok(self.clone())
    }
}

/// Answers one of the imports in `interfaces::OF_THE_CONTEXT` for a starter.
#[async_trait]
pub trait HostInterface: Send + Sync {
    /// An error is a failure of the calling bean.
    async fn call(&self, call: HostCall<'_>) -> Result<Values, String>;
}

pub struct HostCall<'a> {
    pub interface: &'static str,
    pub name: &'a str,
    pub signature: &'a Signature,
    pub arguments: Values,
    pub caller: Caller,
}

impl HostCall<'_> {
    /// The arguments, by way of their JSON form.
    pub fn read<T: serde::de::DeserializeOwned>(&self) -> Result<T, String> {
        serde_json::from_value(self.arguments.to_json(&self.signature.params)?.into())
            .map_err(|error| error.to_string())
    }
}

/// Something that a server hands requests to, for `wasmboot check`.
#[derive(Debug, Clone, serde::Serialize)]
pub struct RouteReport {
    /// `GET`, `GET,POST`, `*`, or what else it is: `FILTER`, `WEBSOCKET`.
    pub method: String,
    pub path: String,
    pub bean: String,
    pub function: String,
}

/// Whatever accepts requests for the beans.
pub trait ServerFactory: Send + Sync {
    /// Whether these beans need a server.
    fn is_needed(&self, definitions: &[&Definition]) -> bool;

    /// Registers what a context with this kind of server needs.
    fn add_to(&self, extensions: &mut Extensions);

    fn plan(&self, context: &Context, problems: &mut Problems) -> Option<Box<dyn Server>>;
}

#[async_trait]
pub trait Server: Send + Sync {
    /// The application's web type.
    fn kind(&self) -> &'static str;

    fn routes(&self) -> Vec<RouteReport>;

    /// Takes the port, without accepting anything on it yet.
    fn reserve(&mut self) -> Result<(), Problem>;

    /// Starts accepting requests. It may follow a `stop`.
    fn start(&mut self) -> Result<SocketAddr, Problem>;

    /// Stops accepting, and lets the requests under way finish until the deadline.
    async fn stop(&mut self, deadline: Option<Instant>);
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
    pub factories: HashMap<String, Arc<dyn Factory>>,
    pub host_interfaces: HashMap<&'static str, Arc<dyn HostInterface>>,
    pub(super) aspects: Vec<Aspect>,
    pub services: Vec<Arc<dyn Service>>,
    pub server: Option<Arc<dyn ServerFactory>>,
    /// Who the application is in its own calls.
    pub principal: Option<Arc<super::Principal>>,
    pub(crate) host_imports: Vec<crate::plan::HostImport>,
    pub(crate) provided: crate::starter::Services,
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
        let (factory, answer): (_, Arc<dyn Interceptor>) = (format!("host:{name}"), Arc::new(answer));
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
