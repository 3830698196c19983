//! Everything that an application is started with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::hosting::{Hosting, Lodging};
use super::sequence::Sequence;
use super::{Application, Report};
use wasmboot_config::diagnostics::Error;
use wasmboot_config::environment::{CloudFoundry, Environment, EnvironmentPostProcessor, Inputs};
use wasmboot_core::context::{Context, Extensions, Initializer, Interrupt, Purpose, RunListener};
use wasmboot_core::plan::SourceBuilder;
use wasmboot_web::actuator::KeptManagementPort;
use wasmboot_web::{HandlerAdapter, HandlerMapping, ServerCustomizer, ViewResolver, WebExtensions};

/// An application before its start. [`Application::builder`] makes one.
pub struct Builder {
    pub inputs: Inputs,
    pub interrupt: Arc<Interrupt>,
    /// Logs why each condition held or not, and how long each step took.
    pub is_debug: bool,
    /// Set by `wasmboot check`, which also plans a host's tenants, and warns of an application without beans.
    pub checks_thoroughly: bool,
    pub source_builder: Arc<dyn SourceBuilder>,
    /// The package is in this program's own file, so its machine code may run.
    pub is_own_program: bool,
    /// Set by `for_test`.
    pub(super) is_test: bool,
    pub(super) precompiled: Option<PathBuf>,
    pub(super) arguments: Vec<String>,
    pub(super) listeners: Vec<Arc<dyn RunListener>>,
    pub(super) environment_post_processors: Vec<Arc<dyn EnvironmentPostProcessor>>,
    pub(super) initializers: Vec<Box<dyn Initializer>>,
    pub(super) extensions: Extensions,
    pub web: WebExtensions,
    /// Set under `wasmboot dev`.
    pub kept_management_port: Option<Arc<KeptManagementPort>>,
    pub(super) parent: Option<(Arc<Context>, Vec<String>)>,
    pub hosting: Option<Hosting>,
    /// Set in a tenant.
    pub(super) lodging: Option<Arc<Lodging>>,
    /// The refresh waits for this, and is given up if it never comes.
    pub clearance: Option<tokio::sync::oneshot::Receiver<()>>,
}

impl Builder {
    pub fn new(manifest: &Path, source_builder: Arc<dyn SourceBuilder>) -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.to_string_lossy().into_owned())));
        let inputs = Inputs {
            manifest: if manifest.is_dir() {
                manifest.join("app.toml")
            } else {
                manifest.to_owned()
            },
            variables: variables.collect(),
            ..Inputs::default()
        };
        Self {
            environment_post_processors: vec![Arc::new(CloudFoundry)],
            ..Self::of(inputs, source_builder)
        }
    }

    /// It has nothing of this process: no variables, no arguments and no working folder. Start it within its tenancy.
    pub fn for_tenant(
        inputs: Inputs,
        source_builder: Arc<dyn SourceBuilder>,
        parent: (Arc<Context>, Vec<String>),
        lodging: Arc<Lodging>,
    ) -> Self {
        let web = WebExtensions {
            mount: Some(lodging.mount.clone()),
            ..WebExtensions::default()
        };
        Self {
            web,
            parent: Some(parent),
            lodging: Some(lodging),
            ..Self::of(inputs, source_builder)
        }
    }

    fn of(inputs: Inputs, source_builder: Arc<dyn SourceBuilder>) -> Self {
        Self {
            inputs,
            interrupt: Arc::default(),
            is_debug: false,
            checks_thoroughly: false,
            is_own_program: false,
            is_test: false,
            precompiled: None,
            source_builder,
            arguments: Vec::new(),
            listeners: Vec::new(),
            environment_post_processors: Vec::new(),
            initializers: Vec::new(),
            extensions: Extensions::default(),
            web: WebExtensions::default(),
            kept_management_port: None,
            parent: None,
            hosting: None,
            lodging: None,
            clearance: None,
        }
    }

    /// Sets a property above every other source, as a test would.
    pub fn property(mut self, key: &str, value: impl ToString) -> Self {
        self.inputs.overrides.push((key.to_owned(), value.to_string()));
        self
    }

    /// The arguments for the runners: what follows `--` on the command line.
    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.arguments = arguments.into_iter().map(Into::into).collect();
        self
    }

    /// Adds a listener for every event.
    pub fn listener(mut self, listener: impl RunListener + 'static) -> Self {
        self.listeners.push(Arc::new(listener));
        self
    }

    /// Adds a post-processor of the environment.
    pub fn environment_post_processor(mut self, processor: impl EnvironmentPostProcessor + 'static) -> Self {
        self.environment_post_processors.push(Arc::new(processor));
        self
    }

    /// Adds an initializer. They run in the order they were added.
    pub fn initializer(mut self, initializer: impl Initializer + 'static) -> Self {
        self.initializers.push(Box::new(initializer));
        self
    }

    /// Adds host beans and extensions that do not depend on any property.
    pub fn extend(mut self, add: impl FnOnce(&mut Extensions)) -> Self {
        add(&mut self.extensions);
        self
    }

    /// Adds a mapping, which is asked before the routes. It makes this a web application.
    pub fn handler_mapping(mut self, mapping: impl HandlerMapping + 'static) -> Self {
        self.web.mappings.push(Arc::new(mapping));
        self
    }

    /// Adds an adapter for the handlers that a mapping finds.
    pub fn handler_adapter(mut self, adapter: impl HandlerAdapter + 'static) -> Self {
        self.web.adapters.push(Arc::new(adapter));
        self
    }

    /// Adds a resolver of views, which is asked before the templates.
    pub fn view_resolver(mut self, resolver: impl ViewResolver + 'static) -> Self {
        self.web.view_resolvers.push(Arc::new(resolver));
        self
    }

    /// Adds a customizer of the server.
    pub fn server_customizer(mut self, customizer: impl ServerCustomizer + 'static) -> Self {
        self.web.customizers.push(Arc::new(customizer));
        self
    }

    /// Makes it a child that may import the named beans of `parent`. Its own beans win over those,
    /// and its events go up to the parent. Close it before the parent.
    pub fn parent(mut self, parent: &Application, shared: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.parent = Some((parent.context.clone(), shared.into_iter().map(Into::into).collect()));
        self
    }

    /// Builds what is stale, starts the beans and the server, and runs the runners. After a failure,
    /// whatever had started has been destroyed. It needs a Tokio runtime with its timer and I/O on.
    pub async fn start(self) -> Result<Application, Error> {
        Sequence::new(self, Purpose::Run).run().await
    }

    /// Starts without a server or runners.
    pub async fn start_for_a_call(self) -> Result<Application, Error> {
        Sequence::new(self, Purpose::Call).run().await
    }

    pub async fn check(self) -> Report {
        Sequence::new(self, Purpose::Check).check().await
    }

    /// Builds what is stale, without starting anything. Gives each bean with its component.
    pub async fn build(self) -> Result<Vec<(String, PathBuf)>, Error> {
        let building = tokio::task::spawn_blocking(|| Sequence::new(self, Purpose::Check).build());
        building
            .await
            .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }

    /// The properties, without building or running anything.
    pub fn environment(self) -> Result<Environment, Error> {
        Sequence::new(self, Purpose::Check).environment()
    }
}
