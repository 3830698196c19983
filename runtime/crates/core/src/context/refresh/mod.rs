//! The refresh: from definitions to running beans, in Spring's twelve steps.

mod bean_processing;
mod definition_processing;
mod planning;
mod steps;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use indexmap::IndexMap;
use parking_lot::Mutex;

pub use steps::Steps;

use super::events::{Listener, Multicaster};
use super::phases::Selection;
use super::planned::PlannedBean;
use super::{Bean, Caller, Context, Event, Extensions, HostListener, Options, RouteReport, Server, Shared, names};
use crate::plan::{Registry, ResolveOptions, Resolved, interfaces};
use crate::starter::OpenFor;
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::files::cache_folder;
use wasmboot_sandbox::{MemoryBudget, Sandbox};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Only plans. No guest runs but the extensions that shape the plan.
    Check,
    /// Starts the beans, but no server.
    Call,
    /// Starts the beans and the server.
    Run,
}

/// A step could not be finished. The problems say why.
struct Stopped;

type Outcome<T = ()> = Result<T, Stopped>;

pub struct Refresh {
    pub context: Context,
    pub resolved: Resolved,
    pub problems: Problems,
    /// The refresh holds the server until it finishes, and then hands it to the context.
    pub server: Option<Box<dyn Server>>,
    /// The server's kind and its routes.
    pub web: Option<(&'static str, Vec<RouteReport>)>,
    purpose: Purpose,
    /// Shared with the thread that builds and reads components.
    resolver: Arc<Mutex<Resolver>>,
    /// The beans that have been planned and not yet wired, by their identity.
    planned: HashMap<usize, PlannedBean>,
    extensions: Extensions,
    listeners: Vec<Arc<Listener>>,
    /// Whether the last round of planning has begun, which takes over the definitions' problems.
    is_planned: bool,
}

/// The declarations, with what resolving them needs to know of the application.
struct Resolver {
    registry: Registry,
    surroundings: ResolveOptions,
}

impl Resolver {
    fn resolve(&mut self) -> Resolved {
        self.registry.resolve(&self.surroundings)
    }
}

impl Refresh {
    /// `parent` comes with the beans that it shares.
    pub fn new(
        registry: Registry,
        mut extensions: Extensions,
        mut options: Options,
        host: HostListener,
        parent: Option<(&Context, Vec<Arc<Bean>>)>,
        purpose: Purpose,
    ) -> Self {
        let (parent, inherited) = parent.unzip();
        let policy = registry.environment.policy.clone();
        options.restrict_to(&policy);
        let listening_parent = parent.filter(|_| !policy.is_isolated_from_parent);
        let parent_events = listening_parent.map(|parent| parent.shared.events.clone());
        let events = Multicaster::new(options.id.clone(), policy.clone(), host, parent_events);
        let precompiled = options.precompiled.clone();
        let memory = match parent {
            // Its quota bounds a tenant. In a shared budget, it could take what the host and other tenants need.
            Some(_) if policy.is_isolated_from_parent => MemoryBudget::unlimited(),
            Some(parent) => parent.shared.memory.clone(),
            None => MemoryBudget::new(options.max_memory),
        };
        let context = Context {
            starters: std::mem::take(&mut extensions.starters),
            beans: IndexMap::new(),
            inherited: inherited.unwrap_or_default(),
            shared: Arc::new(Shared {
                options,
                busy: policy.schedules_tasks().then(Arc::default),
                policy,
                memory,
                events: Arc::new(events),
                messages: OnceLock::new(),
                cleanups: Arc::default(),
                handle_totals: Default::default(),
                scopes: extensions.scopes.clone(),
                host_interfaces: extensions.host_interfaces.clone(),
            }),
            sandbox: Opaque::new(match parent {
                Some(parent) => parent.sandbox.clone(),
                None => Arc::new(Sandbox::new(cache_folder(), precompiled)),
            }),
            address: Mutex::default(),
            availability: Arc::default(),
            running: tokio::sync::Mutex::default(),
        };
        Self {
            resolved: Resolved::new(registry.environment.clone(), registry.schema.clone()),
            resolver: Arc::new(Mutex::new(Resolver {
                registry,
                surroundings: surroundings(&context, &extensions),
            })),
            planned: HashMap::new(),
            context,
            problems: Problems::default(),
            server: None,
            web: None,
            purpose,
            extensions,
            listeners: Vec::new(),
            is_planned: false,
        }
    }

    /// Returns whether it succeeded. After a failure, and after a check, whatever started is destroyed.
    pub async fn run(&mut self, steps: &mut Steps) -> bool {
        // This is boxed, since the futures of a start would otherwise nest beyond the compiler's recursion limit.
        let has_succeeded = Box::pin(self.refresh(steps)).await.is_ok();
        if !self.is_planned {
            // What stopped an extension is often wrong in the definitions.
            self.problems.extend(std::mem::take(&mut self.resolved.problems));
        }
        if !has_succeeded || self.purpose == Purpose::Check {
            self.context.shut_down(&mut *self.context.running.lock().await).await;
        }
        if self.purpose == Purpose::Check {
            self.wire_for_report();
        }
        has_succeeded
    }

    async fn refresh(&mut self, steps: &mut Steps) -> Outcome {
        steps.time("prepare", self.prepare())?;
        steps.time("load-definitions", self.load_definitions().await)?;
        steps.time("prepare-factory", self.prepare_factory().await)?;
        steps.time("web-additions", self.add_for_server())?;
        steps.time(
            "definition-post-processors",
            self.run_definition_post_processors().await,
        )?;
        if self.purpose == Purpose::Check {
            self.create_message_source()?;
            return self.open_starters(OpenFor::Check).await;
        }
        steps.time("services", self.open_starters(OpenFor::Start).await)?;
        steps.time("bean-post-processors", self.register_bean_post_processors().await)?;
        steps.time("message-source", self.create_message_source())?;
        steps.time("event-multicaster", self.create_multicaster())?;
        steps.time("create-server", self.create_server())?;
        steps.time("register-listeners", self.register_listeners().await)?;
        steps.time("create-singletons", self.create_singletons().await)?;
        steps.time("finish", self.finish().await)
    }

    /// Records an outcome's error as a problem, and stops the refresh at it.
    fn report<T>(&mut self, outcome: Result<T, impl Into<Problem>>) -> Outcome<T> {
        self.problems.capture(outcome.map_err(Into::into)).ok_or(Stopped)
    }

    fn stop_at_errors(&self) -> Outcome {
        if self.problems.has_errors() {
            Err(Stopped)
        } else {
            Ok(())
        }
    }

    async fn open_starters(&mut self, open_for: OpenFor) -> Outcome {
        let errors = self.problems.error_count();
        self.context.starters.open(open_for, &mut self.problems).await;
        if self.problems.error_count() > errors {
            return Err(Stopped);
        }
        Ok(())
    }

    fn add_for_server(&mut self) -> Outcome {
        if let Some(factory) = self.extensions.server.clone() {
            factory.add_to(&mut self.extensions);
        }
        Ok(())
    }

    fn create_message_source(&mut self) -> Outcome {
        self.context.load_messages(&mut self.problems);
        self.stop_at_errors()
    }

    /// The multicaster itself exists from the start, to keep early events. This step settles which listeners it has.
    fn create_multicaster(&mut self) -> Outcome {
        self.listeners.retain(|listener| listener.is_reachable());
        Ok(())
    }

    fn create_server(&mut self) -> Outcome {
        self.server.take_if(|_| self.purpose != Purpose::Run);
        let reserved = self.server.as_mut().map_or(Ok(()), |server| server.reserve());
        self.report(reserved)
    }

    async fn register_listeners(&mut self) -> Outcome {
        let listeners = std::mem::take(&mut self.listeners);
        let registered = self.context.shared.events.register(listeners).await;
        self.report(registered.map_err(|failure| failure.with_code("listener-failed")))
    }

    async fn create_singletons(&mut self) -> Outcome {
        let mut beans: Vec<Arc<Bean>> = self.context.beans().cloned().collect();
        beans.retain(|bean| !bean.is_replaced() && !bean.definition.is_lazy);
        beans.sort_by_key(|bean| bean.position);
        for bean in &beans {
            self.start_bean(bean).await?;
        }
        let singletons = self.context.exporting(interfaces::SINGLETONS);
        for bean in singletons.iter().filter(|bean| bean.instances.has_instance()) {
            let ready = bean.run_lifecycle_callback(interfaces::SINGLETONS, "ready", None).await;
            self.report(ready.map_err(|failure| failure.with_code("init-failed")))?;
        }
        Ok(())
    }

    async fn start_bean(&mut self, bean: &Arc<Bean>) -> Outcome {
        if self.context.shared.options.interrupt.is_requested() {
            return self.report(Err(
                Problem::error("interrupted", "a signal ended the start").fix("start it again")
            ));
        }
        let caller = Caller::default();
        let started = async {
            bean.start(&caller).await?;
            bean.check_instantiation(&caller).await
        };
        let started = started.await;
        caller.finish().await;
        self.report(started)
    }

    async fn finish(&mut self) -> Outcome {
        // A phased bean that starts by itself cannot wait to be needed.
        for bean in self.context.exporting(interfaces::PHASED) {
            if bean.definition.settings.auto_start {
                self.start_bean(&bean).await?;
            }
        }
        let context = &self.context;
        let finished = async {
            let mut running = context.running.lock().await;
            running.server = self.server.take();
            context.start_background_tasks(&mut running);
            context.start_phases(&mut running, Selection::AutoStart).await?;
            Ok::<_, Problem>(context.publish(Event::built_in(names::REFRESHED, context.id())).await?)
        };
        let finished = finished.await;
        self.report(finished)
    }
}

fn surroundings(context: &Context, extensions: &Extensions) -> ResolveOptions {
    let options = &context.shared.options;
    let server = extensions.server.clone();
    let mut scopes: Vec<_> = extensions.scopes.keys().cloned().collect();
    scopes.sort();
    ResolveOptions {
        is_lazy_by_default: options.is_lazy_by_default,
        allows_overriding: options.allows_overriding,
        weaving: options.weaving.clone(),
        factories: extensions.factories.keys().cloned().collect(),
        scopes,
        is_web: Box::new(move |definitions| server.as_ref().is_some_and(|server| server.is_needed(definitions))),
        inherited: context.inherited_definitions(),
    }
}
