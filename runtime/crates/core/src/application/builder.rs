//! Everything that an application is started with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::sequence::Sequence;
use super::{Application, Report, Settings};
use crate::context::{Context, Extensions, Initializer, Interrupt, Purpose, RunListener};
use crate::plan::SourceBuilder;
use crate::starter::{Starter, Starters};
use wasmboot_config::diagnostics::{Error, Problems};
use wasmboot_config::environment::{CloudFoundry, Environment, EnvironmentPostProcessor, Inputs, View};

/// Starts an application on someone else's behalf, as a host does for a tenant. Such an application prints no banner,
/// leaves the process's log as it is, and opens no package.
pub trait Supervisor: Send + Sync {
    /// Overrides settings, and reports those that the application may not have. Returns whether the start may continue.
    /// It must return false if a setting was refused, because extensions run before the other problems are reported.
    fn restrict(&self, settings: &mut Settings, view: View<'_>, problems: &mut Problems) -> bool;

    /// Whether the warnings of this start are logged.
    fn reports_warnings(&self) -> bool;
}

/// An application before its start. The crate `wasmboot` wraps it, and documents the methods that embedders use.
pub struct Builder {
    pub inputs: Inputs,
    pub interrupt: Arc<Interrupt>,
    /// Logs why each condition held or not, and how long each step took.
    pub is_debug: bool,
    /// Set by `wasmboot check`, which also plans a host's tenants, and warns of an application without beans.
    pub checks_thoroughly: bool,
    pub source_builder: Arc<dyn SourceBuilder>,
    /// The package is in this program's own file, so its machine code may run.
    pub is_in_executable: bool,
    /// Set by `for_test`.
    pub(super) is_test: bool,
    pub(super) precompiled: Option<PathBuf>,
    pub(super) arguments: Vec<String>,
    pub(super) listeners: Vec<Arc<dyn RunListener>>,
    pub(super) environment_post_processors: Vec<Arc<dyn EnvironmentPostProcessor>>,
    pub(super) initializers: Vec<Box<dyn Initializer>>,
    pub(super) extensions: Extensions,
    pub(super) starters: Starters,
    pub(super) built_in_starters: Starters,
    pub(super) parent: Option<(Arc<Context>, Vec<String>)>,
    pub(super) supervisor: Option<Arc<dyn Supervisor>>,
    /// The refresh waits for this signal, and is abandoned if the sender is dropped.
    pub start_signal: Option<tokio::sync::oneshot::Receiver<()>>,
}

impl Builder {
    pub fn new(manifest: &Path, starters: Starters, source_builder: Arc<dyn SourceBuilder>) -> Self {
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
            ..Self::from_inputs(inputs, starters, source_builder)
        }
    }

    /// Returns the builder for an application that inherits nothing from this process: no variables, no arguments and no working folder.
    pub fn supervised(
        inputs: Inputs,
        starters: Starters,
        source_builder: Arc<dyn SourceBuilder>,
        parent: (Arc<Context>, Vec<String>),
        supervisor: Arc<dyn Supervisor>,
    ) -> Self {
        Self {
            parent: Some(parent),
            supervisor: Some(supervisor),
            ..Self::from_inputs(inputs, starters, source_builder)
        }
    }

    fn from_inputs(inputs: Inputs, starters: Starters, source_builder: Arc<dyn SourceBuilder>) -> Self {
        Self {
            inputs,
            interrupt: Arc::default(),
            is_debug: false,
            checks_thoroughly: false,
            is_in_executable: false,
            is_test: false,
            precompiled: None,
            source_builder,
            arguments: Vec::new(),
            listeners: Vec::new(),
            environment_post_processors: Vec::new(),
            initializers: Vec::new(),
            extensions: Extensions::default(),
            built_in_starters: starters.clone(),
            starters,
            parent: None,
            supervisor: None,
            start_signal: None,
        }
    }

    pub fn property(mut self, key: &str, value: impl ToString) -> Self {
        self.inputs.overrides.push((key.to_owned(), value.to_string()));
        self
    }

    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.arguments = arguments.into_iter().map(Into::into).collect();
        self
    }

    pub fn listener(mut self, listener: impl RunListener + 'static) -> Self {
        self.listeners.push(Arc::new(listener));
        self
    }

    pub fn environment_post_processor(mut self, processor: impl EnvironmentPostProcessor + 'static) -> Self {
        self.environment_post_processors.push(Arc::new(processor));
        self
    }

    pub fn initializer(mut self, initializer: impl Initializer + 'static) -> Self {
        self.initializers.push(Box::new(initializer));
        self
    }

    pub fn extend(mut self, add: impl FnOnce(&mut Extensions)) -> Self {
        add(&mut self.extensions);
        self
    }

    pub fn starter<S: Starter>(mut self) -> Self {
        self.starters = self.starters.with::<S>();
        self
    }

    /// Adds a service, which starters find by its type before any that a starter provides.
    pub fn service<T: ?Sized + Send + Sync + 'static>(mut self, service: Arc<T>) -> Self {
        self.extensions.starters.services.add(service);
        self
    }

    pub fn starters(&self) -> &Starters {
        &self.starters
    }

    pub fn parent(mut self, parent: &Application, shared: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.parent = Some((parent.context.clone(), shared.into_iter().map(Into::into).collect()));
        self
    }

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

    /// Builds stale sources without starting anything. Returns each bean with its component.
    pub async fn build(self) -> Result<Vec<(String, PathBuf)>, Error> {
        let policy = self.inputs.policy.clone();
        policy
            .run_blocking(|| Sequence::new(self, Purpose::Check).build())
            .await
    }

    /// Returns the properties, without building or running anything.
    pub fn environment(self) -> Result<Environment, Error> {
        Sequence::new(self, Purpose::Check).environment()
    }
}
