//! Post-processors of beans, and the steps of an instance's life that they see.

use std::sync::Arc;

use async_trait::async_trait;
use serde::Serialize;

use crate::context::{Bean, Caller, Failure, Interceptor};
use crate::plan::BeanDefinition;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::{BeanConfig, Order};

/// Watches, vetoes, replaces or wraps beans.
#[async_trait]
pub trait BeanPostProcessor: Send + Sync {
    /// Its place among the others, host code and beans alike. An earlier one wraps a later one.
    fn order(&self) -> Order {
        Order::Last
    }

    /// Asked once for each bean, before any instance of it is created. An error stops the start.
    async fn treat(&self, bean: &BeanDefinition) -> Result<Treatment, BoxError>;

    /// Called for each instance of a bean that it watches. An error vetoes the instance, though not
    /// its destruction.
    async fn on_step(&self, _instance: &BeanInstance<'_>, _step: Step) -> Result<(), BoxError> {
        Ok(())
    }

    /// Sees the configuration of each instance of a bean that it watches, before `init`, and returns
    /// the values to change.
    async fn properties(
        &self,
        _instance: &BeanInstance<'_>,
        _config: &[(String, String)],
    ) -> Result<Vec<(String, String)>, BoxError> {
        Ok(Vec::new())
    }
}

/// What a [`BeanPostProcessor`] wants of one bean. The default is nothing.
#[derive(Default)]
pub struct Treatment {
    pub(in crate::context) watches: bool,
    pub(in crate::context) substitute: Option<String>,
    pub(in crate::context) wraps: Vec<(String, Arc<dyn Interceptor>)>,
}

impl Treatment {
    /// Has `on_step` and `properties` called for each of the bean's instances.
    pub fn watch(mut self) -> Self {
        self.watches = true;
        self
    }

    /// Sends the bean's calls to another bean. Only that one still reaches the original.
    pub fn replace_with(mut self, bean: &str) -> Self {
        self.substitute = Some(bean.to_owned());
        self
    }

    /// Puts an interceptor around the functions `name`, `interface.name` or `*`.
    pub fn wrap(mut self, functions: &str, interceptor: impl Interceptor + 'static) -> Self {
        self.wraps.push((functions.to_owned(), Arc::new(interceptor)));
        self
    }
}

/// A point in an instance's life. Its configuration is processed after `AfterInstantiation`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Step {
    /// The beans in its `depends-on` have started.
    BeforeInstantiation,
    /// Only for a bean's first instance.
    MergedDefinition,
    /// It exists, but none of its functions has run.
    AfterInstantiation,
    /// The beans that it imports have started.
    BeforeInit,
    /// Its `init` callbacks have run.
    AfterInit,
    /// Its `destroy` callbacks are about to run.
    BeforeDestruction,
}

/// The instance that a [`BeanPostProcessor`] is notified of.
pub struct BeanInstance<'a> {
    bean: &'a Bean,
    /// A post-processor that is a bean runs within the same invocation, so that a loop is detected.
    pub(super) caller: &'a Caller,
}

impl<'a> BeanInstance<'a> {
    pub(in crate::context) fn new(bean: &'a Bean, caller: &'a Caller) -> Self {
        Self { bean, caller }
    }

    /// The name of its bean.
    pub fn bean(&self) -> &str {
        self.bean.name()
    }

    /// Notifies the watchers of a step. Any of them can veto it, unless it is the destruction.
    pub(in crate::context) async fn notify(&self, step: Step) -> Result<(), Failure> {
        for watcher in self.bean.watchers() {
            match watcher.on_step(self, step).await {
                Err(error) if step == Step::BeforeDestruction => self.vetoed(&error).log(),
                outcome => outcome.map_err(|error| self.vetoed(&error))?,
            }
        }
        Ok(())
    }

    pub(in crate::context) async fn process_properties(
        &self,
        mut config: Arc<BeanConfig>,
    ) -> Result<Arc<BeanConfig>, Failure> {
        for watcher in self.bean.watchers() {
            let entries: Vec<_> = config.entries().cloned().collect();
            let changes = watcher.properties(self, &entries).await;
            config = config.with(&changes.map_err(|error| self.vetoed(&error))?);
        }
        Ok(config)
    }

    fn vetoed(&self, error: &BoxError) -> Failure {
        Failure::failed(self.bean, error.to_string())
            .during(|| "in a post-processor".to_owned())
            .fix("change the bean as the post-processor asks, or correct the post-processor")
    }
}
