//! Creates an application's starters, each after those whose services it asks for.

use std::any::TypeId;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Environment;

use wasmboot_sandbox::BoxFuture;

use super::running::AnyStarter;
use super::{HostImport, Services, SettingsType, Starters};
use crate::application::Settings;
use crate::context::{Context, Extensions, Factory, HostInterface, Purpose, Reading, Steps};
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
    /// With the services that it provides, of which a starter that is off has none.
    Created(Services),
}

/// The argument of [`Starter::new`](super::Starter::new).
pub struct Setup<'a> {
    /// What there is to know about the application.
    pub application: ApplicationInfo<'a>,
    /// For scopes, post-processors and the like.
    pub extensions: &'a mut Extensions,
    /// These are reported together with the problems of the beans.
    pub problems: &'a mut Problems,
    /// One for each starter.
    states: Vec<State>,
    /// The starters in the order of their creation, each with its phase.
    created: Vec<(i32, Arc<dyn AnyStarter>)>,
    start_hooks: StartHooks,
}

impl<'a> Setup<'a> {
    /// Creates all starters, and adds them and their services to `extensions`.
    pub(crate) fn run(
        application: ApplicationInfo<'a>,
        extensions: &'a mut Extensions,
        problems: &'a mut Problems,
    ) -> StartHooks {
        let mut setup = Self {
            application,
            extensions,
            problems,
            states: application.starters.iter().map(|_| State::Waiting).collect(),
            created: Vec::new(),
            start_hooks: StartHooks::default(),
        };
        for index in 0..setup.states.len() {
            setup.create(index);
        }
        let running = &mut setup.extensions.starters;
        for state in setup.states {
            if let State::Created(services) = state {
                running.services.extend(services);
            }
        }
        setup.created.sort_by_key(|(phase, _)| *phase);
        running.all = setup.created.into_iter().map(|(_, starter)| starter).collect();
        setup.start_hooks
    }

    fn create(&mut self, index: usize) {
        let Some((registration, declared)) = self.application.starters.iter().nth(index) else {
            return;
        };
        match self.states[index] {
            State::Waiting => self.states[index] = State::Creating,
            State::Created(_) => return,
            State::Creating => {
                let message = format!("the starter `{}` needs a service that needs it", registration.name);
                let fix = "have one of them ask for the other's service in `plan`, and not in `new`";
                return self.problems.push(Problem::error("cycle", message).fix(fix));
            }
        }
        let mut services = Services::default();
        if let Some((instance, starter)) = (registration.create)(self) {
            self.created.push((registration.phase, starter));
            let providers = declared.providers.iter();
            services = providers
                .filter_map(|provider| (provider.convert)(instance.clone()))
                .collect();
        }
        self.states[index] = State::Created(services);
    }

    /// Returns the settings that this or another starter has claimed.
    pub fn settings<T: SettingsType>(&self) -> &'a T {
        self.application.settings.get()
    }

    /// Returns a service that the builder was given, or else that of the first starter by name that provides it. That
    /// starter is created first. Two starters that need each other can ask [`Context::service`] later.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&mut self) -> Option<Arc<T>> {
        if let Some(service) = self.extensions.starters.services.get() {
            return Some(service);
        }
        for (index, (_, declared)) in self.application.starters.iter().enumerate() {
            if declared
                .providers
                .iter()
                .any(|provider| provider.service == TypeId::of::<T>())
            {
                self.create(index);
                if let State::Created(services) = &self.states[index]
                    && let Some(service) = services.get()
                {
                    return Some(service);
                }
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
        self.extensions.starters.metrics.push(Box::new(read));
    }

    /// Runs once after the refresh, or after a thorough check. An error stops the start.
    pub fn after_refresh<F>(&mut self, hook: impl FnOnce(Refreshed) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Problems> + Send + 'static,
    {
        self.start_hooks
            .after_refresh
            .push(Box::new(|refreshed| Box::pin(hook(refreshed))));
    }

    /// Has [`Refreshed::report`] made, which takes time.
    pub fn request_report(&mut self) {
        self.start_hooks.needs_report = true;
    }

    /// Runs once the application is ready, with the times of its start.
    pub fn when_ready(&mut self, hook: impl FnOnce(&Context, &Steps) + Send + Sync + 'static) {
        self.start_hooks.when_ready.push(Box::new(hook));
    }

    /// Runs after the last `stop`, just before the beans are destroyed, to cancel the work that is left.
    pub fn before_destroy<F>(&mut self, hook: impl Fn() -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.extensions
            .starters
            .before_destroy
            .push(Box::new(move || Box::pin(hook())));
    }
}
