//! The run sequence: from a builder to an application that is ready, as named and timed steps.

use std::sync::Arc;

use super::settings::Settings;
use super::{Application, Builder, Report, banner, find_bean, format_1, runners, testing};
use crate::context::{Bootstrap, Context, Event, Extensions, HostListener, Options, Purpose, Refresh, Steps, names};
use crate::logging;
use crate::plan::{Pointcuts, Registry, Weaving};
use crate::starter::{ApplicationInfo, Configuring, Refreshed, Setup, StartHooks};
use serde_json::Value;
use wasmboot_config::diagnostics::{Error, Problem, Problems, Severity, counted, display_path, quoted_list};
use wasmboot_config::environment::{Environment, Properties};

pub(super) struct Sequence {
    builder: Builder,
    purpose: Purpose,
    bootstrap: Arc<Bootstrap>,
    listener: HostListener,
    settings: Settings,
    /// Empty until the settings are known.
    id: String,
    hooks: StartHooks,
    steps: Steps,
    problems: Problems,
}

impl Sequence {
    pub fn new(mut builder: Builder, purpose: Purpose) -> Self {
        logging::install();
        let bootstrap = Arc::new(Bootstrap::default());
        let listeners = std::mem::take(&mut builder.listeners);
        let for_listeners = bootstrap.clone();
        Self {
            listener: Arc::new(move |event| {
                for listener in &listeners {
                    listener.on_event(event, &for_listeners);
                }
            }),
            builder,
            purpose,
            bootstrap,
            settings: Settings::default(),
            id: String::new(),
            hooks: StartHooks::default(),
            steps: Steps::begin(),
            problems: Problems::default(),
        }
    }

    pub async fn run(mut self) -> Result<Application, Error> {
        let Some((refresh, true)) = self.refresh().await else {
            self.notify(names::FAILED);
            return Err(self.into_error());
        };
        let warnings = std::mem::take(&mut self.problems);
        let supervisor = self.builder.supervisor.as_ref();
        if supervisor.is_none_or(|supervisor| supervisor.reports_warnings()) {
            logging::report(&warnings);
        }
        let Refreshed {
            context, environment, ..
        } = self.after_refresh(refresh).await;
        let mut outcome = None;
        if !self.problems.has_errors() {
            let ready = self.become_ready(&context).await;
            outcome = self.problems.capture(ready);
        }
        match outcome {
            Some(exit_code) => Ok(Application {
                context,
                environment,
                exit_code,
            }),
            None => {
                context
                    .publish_logging_failures(Event::built_in(names::FAILED, &self.id))
                    .await;
                context.close().await;
                Err(self.into_error())
            }
        }
    }

    pub async fn check(mut self) -> Report {
        let refresh = self.refresh().await.map(|(refresh, _)| refresh);
        let problems = std::mem::take(&mut self.problems);
        let mut report = Report::new(
            &self.settings.app.name,
            &self.builder.inputs.policy,
            refresh.as_ref(),
            problems,
        );
        let Some(refresh) = refresh.filter(|_| self.builder.checks_thoroughly && !report.problems.has_errors()) else {
            return report;
        };
        let has_own_work = refresh.context.keeps_running();
        self.after_refresh(refresh).await;
        report.add(self.problems);
        if report.is_empty() && !has_own_work {
            let problem = Problem::warning("no-beans", "the application has no beans");
            report.add(
                problem
                    .fix("add scan = [\"beans\"] to [app], or declare one in [beans.NAME]")
                    .into(),
            );
        }
        report
    }

    async fn after_refresh(&mut self, refresh: Refresh) -> Refreshed {
        let mut report = Value::Null;
        if self.hooks.needs_report {
            report = Report::new(
                &self.settings.app.name,
                &self.builder.inputs.policy,
                Some(&refresh),
                Problems::default(),
            )
            .to_json();
        }
        let refreshed = Refreshed {
            context: Arc::new(refresh.context),
            environment: refresh.resolved.environment,
            report,
            purpose: self.purpose,
        };
        if self.purpose != Purpose::Check && refreshed.context.keeps_running() {
            self.builder.interrupt.arm();
        }
        for hook in std::mem::take(&mut self.hooks.after_refresh) {
            self.problems.extend(hook(refreshed.clone()).await);
        }
        refreshed
    }

    /// A wrong setting is what one runs `wasmboot env` to understand, so it is only a warning here.
    pub fn environment(mut self) -> Result<Environment, Error> {
        let Some(mut registry) = self.prepare_environment() else {
            return Err(self.into_error());
        };
        registry.declare(&mut self.problems);
        let environment = registry.full_environment(&mut self.problems);
        let mut warnings = Problems::default();
        warnings.extend(
            self.problems
                .into_iter()
                .map(|problem| problem.with_severity(Severity::Warning)),
        );
        logging::report(&warnings);
        Ok(environment)
    }

    pub fn build(mut self) -> Result<Vec<(String, std::path::PathBuf)>, Error> {
        let components = self
            .prepare_environment()
            .map(|mut registry| registry.build(&mut self.problems));
        match components.filter(|_| !self.problems.has_errors()) {
            Some(components) => {
                logging::report(&self.problems);
                Ok(components)
            }
            None => Err(self.into_error()),
        }
    }

    /// Returns the refresh and whether it succeeded, unless an earlier step failed.
    async fn refresh(&mut self) -> Option<(Refresh, bool)> {
        self.notify(names::STARTING);
        self.steps.time("bootstrap", ());

        let registry = self.prepare_environment();
        let mut registry = self.steps.time("environment", registry)?;
        self.notify(names::ENVIRONMENT_PREPARED);

        self.print_banner(&registry.environment);
        self.steps.time("banner", ());

        let extensions = self.initialize(&mut registry.environment);
        let extensions = self.problems.capture(self.steps.time("initializers", extensions))?;
        self.notify(names::CONTEXT_INITIALIZED);
        self.notify(names::BOOTSTRAP_CLOSED);
        self.bootstrap.close();

        let refresh = self.create_context(registry, extensions);
        let mut refresh = self.problems.capture(self.steps.time("context", refresh))?;
        self.notify(names::PREPARED);

        if let Some(clearance) = self.builder.start_signal.take() {
            clearance.await.ok()?;
        }
        refresh.problems = std::mem::take(&mut self.problems);
        let has_succeeded = refresh.run(&mut self.steps).await;
        self.problems = std::mem::take(&mut refresh.problems);
        if self.builder.is_debug {
            for outcome in &refresh.resolved.outcomes {
                tracing::info!(
                    bean = outcome.bean,
                    "Condition {}: {}",
                    if outcome.holds { "holds" } else { "fails" },
                    outcome.reason
                );
            }
        }
        Some((refresh, has_succeeded))
    }

    /// Loads and binds the properties. An unreadable file stops the start at once, since all other problems might
    /// follow from it. Other problems are reported later, with those of the beans.
    fn prepare_environment(&mut self) -> Option<Registry> {
        self.problems.capture(self.builder.open_package())?;
        let builder = &self.builder;
        let problems = &mut self.problems;
        let mut environment = Environment::load(&builder.inputs, builder.inputs.policy.secrets.clone(), problems);
        if !problems.has_errors() {
            problems.capture(environment.post_process(&builder.environment_post_processors));
        }
        if builder.is_test {
            environment.scratch = problems.capture(testing::scratch(builder));
        }
        if problems.has_errors() {
            return None;
        }
        let mut registry = Registry::new(
            environment,
            &builder.inputs.manifest,
            builder.starters.schema().clone(),
            builder.source_builder.clone(),
            problems,
        );
        let is_tenant = builder.supervisor.is_some();
        problems.capture(format_1::add_upgrade_steps(
            &mut registry.environment,
            &builder.inputs,
            is_tenant,
        ));
        let view = registry.environment.trusted();
        self.settings = Settings::bind(view, &registry.schema, problems);
        let mut configuring = Configuring {
            environment: &registry.environment,
            folder: builder.inputs.manifest_folder(),
            is_test: builder.is_test,
            problems,
        };
        let mut configured = Ok(());
        if builder.is_test {
            configured = testing::check_log_file(&self.settings, &configuring);
        }
        let configured = configured.and_then(|()| builder.starters.configure(&mut self.settings, &mut configuring));
        problems.capture(configured)?;
        super::lints::check_profiles(&registry.environment, builder.inputs.manifest_folder(), problems);
        if let Some(supervisor) = &builder.supervisor {
            let may_start = supervisor.restrict(&mut self.settings, view, problems);
            problems.capture(logging::configure_tenant(
                &builder.inputs.policy,
                self.settings.logging.clone(),
            ));
            if !may_start {
                return None;
            }
        }
        let name = &self.settings.app.name;
        match &builder.parent {
            Some((parent, _)) => self.id = format!("{}/{name}", parent.id()),
            None => {
                self.id = name.clone();
                problems.capture(logging::configure(
                    self.settings.logging.clone(),
                    self.purpose != Purpose::Check,
                ));
            }
        }
        Some(registry)
    }

    fn print_banner(&mut self, environment: &Environment) {
        if self.purpose != Purpose::Run || self.builder.supervisor.is_some() {
            return;
        }
        let inputs = &self.builder.inputs;
        if self.builder.parent.is_none() {
            banner::print(
                &self.settings.app,
                inputs.manifest_folder(),
                environment,
                &mut self.problems,
            );
        }
        tracing::info!(
            "Starting {} from {} with PID {}",
            self.id,
            display_path(&inputs.manifest),
            std::process::id()
        );
        match &environment.profiles.active[..] {
            [] => tracing::info!(
                "No profile is active, so the default applies: {}",
                environment.profiles.default.join(", ")
            ),
            active => tracing::info!("Active profiles: {}", active.join(", ")),
        }
    }

    /// Creates the starters, and then runs the embedder's initializers.
    fn initialize(&mut self, environment: &mut Environment) -> Result<Extensions, Problem> {
        let mut extensions = std::mem::take(&mut self.builder.extensions);
        let builder = &self.builder;
        let application = ApplicationInfo {
            settings: &self.settings,
            environment,
            folder: builder.inputs.manifest_folder(),
            purpose: self.purpose,
            is_thorough_check: builder.checks_thoroughly,
            is_supervised: builder.supervisor.is_some(),
            source_builder: &builder.source_builder,
            starters: &builder.starters,
            built_in_starters: &builder.built_in_starters,
        };
        self.hooks = Setup::run(application, &mut extensions, &mut self.problems);
        for initializer in &builder.initializers {
            let outcome = initializer.initialize(&mut extensions, &Properties(environment), &self.bootstrap);
            outcome.map_err(|error| Problem::from_extension_error("an initializer", error))?;
        }
        Ok(extensions)
    }

    fn create_context(&self, registry: Registry, extensions: Extensions) -> Result<Refresh, Problem> {
        let builder = &self.builder;
        let app = &self.settings.app;
        let options = Options {
            max_memory: app.limits.memory.as_ref().map(|limit| limit.value),
            id: self.id.clone(),
            folder: builder.inputs.manifest_folder().to_owned(),
            precompiled: builder.precompiled.clone(),
            profiles: registry.environment.profiles.active.clone(),
            arguments: builder.arguments.as_slice().into(),
            allows_cycles: app.allow_circular_references,
            allows_overriding: app.allow_bean_definition_overriding,
            is_lazy_by_default: app.lazy_initialization,
            max_call_depth: app.max_call_depth,
            lifecycle: app.lifecycle,
            messages: app.messages.clone(),
            interrupt: builder.interrupt.clone(),
            weaving: Weaving {
                pointcuts: Pointcuts(app.pointcuts.clone()),
                introductions: app.introductions.clone(),
                rules: self.settings.advice_rules.clone(),
            },
            principal: extensions.principal.clone(),
            is_for_a_call: self.purpose == Purpose::Call,
        };
        let parent = builder.parent.as_ref().map(|(parent, names)| {
            let shared: Result<Vec<_>, Problem> = names.iter().map(|name| find_bean(parent, name)).collect();
            shared
                .map(|shared| (&**parent, shared))
                .map_err(|problem| problem.note(format!("the parent is to share {}", quoted_list(names))))
        });
        Ok(Refresh::new(
            registry,
            extensions,
            options,
            self.listener.clone(),
            parent.transpose()?,
            self.purpose,
        ))
    }

    /// Returns the runners' exit code. With any code but 0, the application never becomes ready.
    async fn become_ready(&mut self, context: &Context) -> Result<u8, Problem> {
        let event = |name| Event::built_in(name, context.id());
        if self.purpose == Purpose::Run && self.builder.supervisor.is_none() {
            let beans = counted(context.beans().count(), "bean");
            tracing::info!(
                "Started {} with {beans} in {:.3} s",
                self.id,
                self.steps.elapsed().as_secs_f64()
            );
        }
        context.publish(event(names::STARTED)).await?;
        context.become_live().await?;
        if self.purpose == Purpose::Run {
            let exit_code = runners::run(context, &self.builder.arguments, &self.builder.interrupt).await;
            if let exit_code @ 1.. = self.steps.time("runners", exit_code)? {
                return Ok(exit_code);
            }
        }
        context.publish(event(names::READY)).await?;
        context.accept_traffic().await?;
        self.steps.time("ready", ());
        for hook in std::mem::take(&mut self.hooks.when_ready) {
            hook(context, &self.steps);
        }
        for (name, time) in self.steps.durations().iter().filter(|_| self.builder.is_debug) {
            tracing::info!("The step {name} took {:.2} ms", time.as_secs_f64() * 1e3);
        }
        Ok(0)
    }

    /// Tells the embedder's listeners of an event that comes before any bean can listen.
    fn notify(&self, name: &str) {
        (self.listener)(&Event::built_in(name, &self.id));
    }

    fn into_error(self) -> Error {
        Error::new(self.problems, &self.builder.inputs.policy.secrets)
    }
}
