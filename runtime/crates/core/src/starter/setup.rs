//! Creates an application's starters, each after those whose services it asks for.

use std::any::TypeId;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Environment;

use wasmboot_sandbox::BoxFuture;

use super::declaration::Instance;
use super::running::Hooks;
use super::{HostImport, SettingsType, Starters};
use crate::application::Settings;
use crate::context::{Context, Extensions, Factory, HostInterface, Purpose, Reading, Service, Steps};
use crate::plan::SourceBuilder;

/// The application that a starter is created for.
#[derive(Clone, Copy)]
pub struct ApplicationInfo<'a> {
    /// All settings, with the core's own `app` and `logging`.
    pub settings: &'a Settings,
    /// Its properties.
    pub environment: &'a Environment,
    /// The manifest's folder.
    pub folder: &'a Path,
    /// Whether it is to run, to be called once, or only to be planned.
    pub purpose: Purpose,
    /// The command `wasmboot check` is planning it, which also checks what would start later.
    pub is_thorough_check: bool,
    /// Another application starts and stops it, and it is to start quietly.
    pub is_supervised: bool,
    /// Builds its beans' sources.
    pub source_builder: &'a Arc<dyn SourceBuilder>,
    /// All its starters.
    pub starters: &'a Starters,
    /// Those of its starters that an embedder did not add. Only these are fit for untrusted applications.
    pub built_in_starters: &'a Starters,
}

/// An application whose refresh has succeeded, or whose thorough check has. It is not ready yet.
#[derive(Clone)]
pub struct Refreshed {
    /// Its beans. After a check, none of them can be called.
    pub context: Arc<Context>,
    /// Its properties, with those that beans supplied.
    pub environment: Environment,
    /// As `wasmboot check --format json` has it, if a starter called [`Setup::request_report`].
    pub report: Value,
    /// `Purpose::Check` after a check.
    pub purpose: Purpose,
}

type AfterRefresh = dyn FnOnce(Refreshed) -> BoxFuture<'static, Problems> + Send + Sync;
type WhenReady = dyn FnOnce(&Context, &Steps) + Send + Sync;

/// What starters have asked the run sequence to do.
#[derive(Default)]
pub(crate) struct StartHooks {
    pub after_refresh: Vec<Box<AfterRefresh>>,
    pub needs_report: bool,
    pub when_ready: Vec<Box<WhenReady>>,
}

enum State {
    Waiting,
    Creating,
    /// `None` if it is off.
    Created(Option<Instance>),
}

struct Progress {
    /// One for each starter.
    states: Vec<State>,
    /// In the order of their creation, each with its phase.
    created: Vec<(i32, Arc<dyn Service>)>,
    start_hooks: StartHooks,
}

/// The argument of [`Starter::new`](super::Starter::new).
pub struct Setup<'a> {
    /// What there is to know about the application.
    pub application: ApplicationInfo<'a>,
    /// For scopes, post-processors and the like.
    pub extensions: &'a mut Extensions,
    /// These are reported together with the problems of the beans.
    pub problems: &'a mut Problems,
    pub(super) hooks: Hooks,
    progress: &'a mut Progress,
    legacy: Vec<Arc<dyn Service>>,
}

impl<'a> Setup<'a> {
    /// Creates all starters, and adds them and their services to `extensions`.
    pub(crate) fn run(
        application: ApplicationInfo<'a>,
        extensions: &mut Extensions,
        problems: &mut Problems,
    ) -> StartHooks {
        let mut progress = Progress {
            states: application.starters.iter().map(|_| State::Waiting).collect(),
            created: Vec::new(),
            start_hooks: StartHooks::default(),
        };
        let mut setup = Setup::new(application, extensions, problems, &mut progress);
        let mut services = Vec::new();
        for (index, (_, declared)) in application.starters.iter().enumerate() {
            if let Some(instance) = setup.create(index) {
                let providers = declared.providers.iter();
                services.extend(providers.filter_map(|provider| (provider.convert)(instance.clone())));
            }
        }
        extensions.provided.extend(services);
        progress.created.sort_by_key(|(phase, _)| *phase);
        let in_stop_order = progress.created.into_iter().rev();
        extensions.services.extend(in_stop_order.map(|(_, starter)| starter));
        progress.start_hooks
    }

    fn new(
        application: ApplicationInfo<'a>,
        extensions: &'a mut Extensions,
        problems: &'a mut Problems,
        progress: &'a mut Progress,
    ) -> Self {
        Self {
            application,
            extensions,
            problems,
            hooks: Hooks::default(),
            progress,
            legacy: Vec::new(),
        }
    }

    fn create(&mut self, index: usize) -> Option<Instance> {
        let (registration, _) = self.application.starters.iter().nth(index)?;
        match &self.progress.states[index] {
            State::Waiting => self.progress.states[index] = State::Creating,
            State::Created(instance) => return instance.clone(),
            State::Creating => {
                let message = format!("the starter `{}` needs a service that needs it", registration.name);
                let fix = "have one of them ask for the other's service in `plan`, and not in `new`";
                self.problems.push(Problem::error("cycle", message).fix(fix));
                return None;
            }
        }
        let mut setup = Setup::new(self.application, self.extensions, self.problems, self.progress);
        let (instance, running) = (registration.create)(&mut setup).unzip();
        let all = setup.legacy.into_iter().chain(running);
        self.progress
            .created
            .extend(all.map(|running| (registration.phase, running)));
        self.progress.states[index] = State::Created(instance.clone());
        instance
    }

    /// Goes when the last built-in feature has moved to `Starter`.
    pub fn legacy(&mut self, service: Arc<dyn Service>) {
        self.legacy.push(service);
    }

    /// Returns the settings that this or another starter has claimed.
    pub fn settings<T: SettingsType>(&self) -> &'a T {
        self.application.settings.get()
    }

    /// Returns a service that the builder was given or that a starter provides, which is then created first. Two starters
    /// that need each other can ask [`Context::service`] later.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&mut self) -> Option<Arc<T>> {
        if let Some(service) = self.extensions.provided.get() {
            return Some(service);
        }
        for (index, (_, declared)) in self.application.starters.iter().enumerate() {
            let mut providers = declared.providers.iter();
            if let Some(provider) = providers.find(|provider| provider.service == TypeId::of::<T>())
                && let Some(service) = self.create(index).and_then(&provider.convert)
            {
                return service.downcast_ref().cloned();
            }
        }
        None
    }

    /// Implements an interface that beans import, named with its version.
    pub fn host_interface(&mut self, import: impl Into<HostImport>, implementation: Arc<dyn HostInterface>) {
        let import = import.into();
        self.extensions.host_imports.push(import);
        self.extensions.host_interfaces.insert(import.name, implementation);
    }

    /// Adds a factory, for a bean's `factory` to name.
    pub fn factory(&mut self, name: &str, factory: Arc<dyn Factory>) {
        self.extensions.factories.insert(name.to_owned(), factory);
    }

    /// Adds metrics. `read` is called only when they are asked for, so they cost nothing in between.
    pub fn metrics(&mut self, read: impl Fn(&mut Vec<Reading>) + Send + Sync + 'static) {
        self.hooks.metrics.push(Box::new(read));
    }

    /// Runs once after the refresh, or after a thorough check. An error stops the start.
    pub fn after_refresh<F>(&mut self, hook: impl FnOnce(Refreshed) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Problems> + Send + 'static,
    {
        self.progress
            .start_hooks
            .after_refresh
            .push(Box::new(|refreshed| Box::pin(hook(refreshed))));
    }

    /// Has [`Refreshed::report`] made, which takes time.
    pub fn request_report(&mut self) {
        self.progress.start_hooks.needs_report = true;
    }

    /// Runs once the application is ready, with the times of its start.
    pub fn when_ready(&mut self, hook: impl FnOnce(&Context, &Steps) + Send + Sync + 'static) {
        self.progress.start_hooks.when_ready.push(Box::new(hook));
    }

    /// Runs after the last `stop`, just before the beans are destroyed, to cancel the work that is left.
    pub fn before_destroy<F>(&mut self, hook: impl Fn() -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.hooks.before_destroy.push(Box::new(move || Box::pin(hook())));
    }
}
