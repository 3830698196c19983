//! The refresh: from definitions to running beans, in Spring's twelve steps.

mod bean_processing;
mod definition_processing;
mod planning;
mod steps;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, OnceLock};

use indexmap::IndexMap;

pub use steps::Steps;

use super::events::{Listener, Multicaster};
use wasmboot_config::tenancy;

use super::extensions::Weaver;
use super::{
    Bean, Call, Caller, Context, Event, Extensions, HostListener, Occasion, Options, RouteReport, Server, Shared, names,
};
use crate::plan::{Registry, Resolved, Surroundings, interfaces};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::files::cache_folder;
use wasmboot_sandbox::Sandbox;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Only plan. No guest runs but the extensions that shape the plan.
    Check,
    /// Start the beans, but no server.
    Call,
    Run,
}

/// A step could not be finished. The problems say why.
struct Stopped;

type Outcome<T = ()> = Result<T, Stopped>;

pub struct Refresh {
    pub context: Context,
    pub resolved: Resolved,
    pub problems: Problems,
    /// Until the refresh finishes and hands it to the context.
    pub server: Option<Box<dyn Server>>,
    /// The server's kind and its routes.
    pub web: Option<(&'static str, Vec<RouteReport>)>,
    purpose: Purpose,
    /// Shared with the thread that builds and reads components.
    definitions: Arc<Mutex<(Registry, Surroundings)>>,
    extensions: Extensions,
    listeners: Vec<Arc<Listener>>,
    /// The problems of the definitions have been taken over.
    is_planned: bool,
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
        let tenancy = tenancy::current();
        if let Some(tenancy) = &tenancy {
            options.keep_within(tenancy.bounds());
        }
        // A tenant's events stay with it.
        let listening_parent = parent.filter(|_| tenancy.is_none());
        let events = Multicaster::new(
            options.id.clone(),
            host,
            listening_parent.map(|parent| parent.shared.events.clone()),
        );
        let weaver = Weaver {
            of_host: std::mem::take(&mut extensions.aspects),
            named: options.weaving.pointcuts.clone(),
        };
        extensions.services.push(Arc::new(weaver));
        let precompiled = options.precompiled.clone();
        let context = Context {
            services: std::mem::take(&mut extensions.services),
            provided: std::mem::take(&mut extensions.provided),
            health_checks: Default::default(),
            has_own_work: Default::default(),
            beans: IndexMap::new(),
            inherited: inherited.unwrap_or_default(),
            shared: Arc::new(Shared {
                options,
                calls: tenancy.is_some().then(Arc::default),
                tenancy,
                policy,
                events: Arc::new(events),
                messages: OnceLock::new(),
                cleaning: Arc::default(),
                scopes: extensions.scopes.clone(),
                host_interfaces: extensions.host_interfaces.clone(),
            }),
            sandbox: parent.map_or_else(
                || Arc::new(Sandbox::new(cache_folder(), precompiled)),
                |parent| parent.sandbox.clone(),
            ),
            address: Mutex::default(),
            availability: Arc::default(),
            running: tokio::sync::Mutex::default(),
        };
        Self {
            resolved: Resolved::new(registry.environment.clone(), registry.schema.clone()),
            definitions: Arc::new(Mutex::new((registry, surroundings(&context, &extensions)))),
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

    /// Gives whether it succeeded. After a failure, and after a check, whatever started is destroyed.
    pub async fn run(&mut self, steps: &mut Steps) -> bool {
        let has_succeeded = self.refresh(steps).await.is_ok();
        if !self.is_planned {
            // What stopped an extension is often wrong in the definitions.
            self.problems.extend(std::mem::take(&mut self.resolved.problems));
        }
        if !has_succeeded || self.purpose == Purpose::Check {
            self.context.shut_down(&mut *self.context.running.lock().await).await;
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
            return self.open_services(Occasion::Check).await;
        }
        steps.time("services", self.open_services(Occasion::Start).await)?;
        steps.time("bean-post-processors", self.register_bean_post_processors().await)?;
        steps.time("message-source", self.create_message_source())?;
        steps.time("event-multicaster", self.create_multicaster())?;
        steps.time("create-server", self.create_server())?;
        steps.time("register-listeners", self.register_listeners().await)?;
        steps.time("create-singletons", self.create_singletons().await)?;
        steps.time("finish", self.finish().await)
    }

    fn fail<T>(&mut self, outcome: Result<T, impl Into<Problem>>) -> Outcome<T> {
        self.problems.keep(outcome.map_err(Into::into)).ok_or(Stopped)
    }

    fn stop_at_errors(&self) -> Outcome {
        if self.problems.has_errors() {
            Err(Stopped)
        } else {
            Ok(())
        }
    }

    async fn open_services(&mut self, occasion: Occasion) -> Outcome {
        let errors = self.problems.error_count();
        for service in self.context.services.iter().rev() {
            service.open(occasion, &mut self.problems).await;
        }
        (self.problems.error_count() == errors).then_some(()).ok_or(Stopped)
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

    /// The multicaster itself exists from the start, to keep early events. Now its listeners are settled.
    fn create_multicaster(&mut self) -> Outcome {
        self.listeners.retain(|listener| listener.is_reachable());
        Ok(())
    }

    fn create_server(&mut self) -> Outcome {
        self.server.take_if(|_| self.purpose != Purpose::Run);
        let reserved = self.server.as_mut().map_or(Ok(()), |server| server.reserve());
        self.fail(reserved)
    }

    async fn register_listeners(&mut self) -> Outcome {
        let registered = self
            .context
            .shared
            .events
            .register(std::mem::take(&mut self.listeners))
            .await;
        self.fail(registered.map_err(|failure| failure.coded("listener-failed")))
    }

    async fn create_singletons(&mut self) -> Outcome {
        let mut beans: Vec<Arc<Bean>> = self
            .context
            .beans()
            .filter(|bean| !bean.is_replaced())
            .cloned()
            .collect();
        beans.sort_by_key(|bean| bean.position);
        for bean in beans.iter().filter(|bean| !bean.definition.is_lazy) {
            self.start_bean(bean).await?;
        }
        let singletons = self.context.exporting(interfaces::SINGLETONS);
        for bean in singletons.iter().filter(|bean| bean.instances.has_instance()) {
            let caller = Caller::default();
            let ready = async {
                Call::standard(bean, interfaces::SINGLETONS, "ready", &[], &caller)?
                    .ask::<()>()
                    .await
            }
            .await;
            caller.finish().await;
            self.fail(ready.map_err(|failure| failure.coded("init-failed")))?;
        }
        Ok(())
    }

    async fn start_bean(&mut self, bean: &Arc<Bean>) -> Outcome {
        if self.context.shared.options.interrupt.is_requested() {
            return self.fail(Err(
                Problem::error("interrupted", "a signal ended the start").fix("start it again")
            ));
        }
        let caller = Caller::default();
        let started = async {
            bean.start(&caller).await?;
            bean.try_instantiating(&caller).await
        };
        let started = started.await;
        caller.finish().await;
        self.fail(started)
    }

    async fn finish(&mut self) -> Outcome {
        // A phased bean that starts by itself cannot wait to be needed.
        for bean in self
            .context
            .exporting(interfaces::PHASED)
            .iter()
            .filter(|bean| bean.definition.settings.auto_start)
        {
            self.start_bean(bean).await?;
        }
        let context = &self.context;
        let finished = async {
            let mut running = context.running.lock().await;
            running.server = self.server.take();
            context.start_background_tasks(&mut running);
            context.start_phases(&mut running, true).await?;
            Ok::<_, Problem>(context.publish(Event::own(names::REFRESHED, context.id())).await?)
        };
        let finished = finished.await;
        self.fail(finished)
    }
}

fn surroundings(context: &Context, extensions: &Extensions) -> Surroundings {
    let (options, server) = (&context.shared.options, extensions.server.clone());
    Surroundings {
        is_lazy_by_default: options.is_lazy_by_default,
        allows_overriding: options.allows_overriding,
        weaving: options.weaving.clone(),
        factories: extensions.factories.keys().cloned().collect(),
        scopes: BTreeSet::from_iter(extensions.scopes.keys().cloned())
            .into_iter()
            .collect(),
        is_web: Box::new(move |definitions| server.as_ref().is_some_and(|server| server.is_needed(definitions))),
        inherited: context.inherited.iter().map(|bean| bean.definition.clone()).collect(),
    }
}
