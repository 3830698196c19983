#![allow(unused_imports)]

use std::sync::Arc;

use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_starters::background::Background;
use wasmboot_starters::cache::{Caches, EvictionLog};
use wasmboot_starters::call_log::CallLogs;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::{Redis, RedisSettings};
use wasmboot_starters::retry::Retries;
use wasmboot_starters::scheduling::{Agenda, Claims, Scheduler};
use wasmboot_starters::stub::Stub;
use wasmboot_starters::traces::Tracer;
use wasmboot_web::actuator::{Actuator, ManagementSettings};

pub struct RedisStarter(Arc<Redis>);

impl Starter for RedisStarter {
    const NAME: &str = "redis";
    const TABLE: &str = "app.redis";
    type Settings = RedisSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Redis>(|starter| Some(starter.0.clone()));
        declaration.configure(|settings, configuring| {
            // One process needs no Redis, so in a test all that would be there is in memory.
            if configuring.is_test {
                settings.update(|redis: &mut RedisSettings| *redis = RedisSettings::default());
            }
            Ok(())
        });
    }

    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let all = setup.application.settings;
        let name = all.is_named.then_some(all.app.name.as_str());
        let redis = setup.problems.keep(Redis::new(settings, name))??;
        setup.legacy(redis.clone());
        Some(Arc::new(Self(redis)))
    }
}

pub struct SchedulingStarter(Arc<Scheduler>);

impl Starter for SchedulingStarter {
    const NAME: &str = "scheduling";
    const PHASE: i32 = 20;
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Scheduler>(|starter| Some(starter.0.clone()));
    }

    fn new(_: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let claims = setup
            .service::<Redis>()
            .map(|redis| redis as Arc<dyn Claims>)
            .or_else(|| setup.service::<dyn Claims>());
        let scheduler = Arc::new(match setup.service::<Agenda>() {
            Some(agenda) => Scheduler::new(claims).resuming((*agenda).clone()),
            None => Scheduler::new(claims),
        });
        setup.legacy(scheduler.clone());
        Some(Arc::new(Self(scheduler)))
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        for bean in context.beans() {
            let items = Function::all_of(bean).filter_map(|function| {
                Some(format!(
                    "{} {}",
                    function.name(),
                    function.settings.schedule.as_ref()?.0
                ))
            });
            description.bean_details.push(BeanDetail {
                bean: bean.name().to_owned(),
                key: "schedules",
                label: "runs",
                items: items.collect(),
            });
        }
    }
}

pub struct AdviceStarter;

impl Starter for AdviceStarter {
    const NAME: &str = "advice";
    const PHASE: i32 = 10;
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.implementing_keys(&["returns", "fails"]);
    }

    fn new(_: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        super::initialize(&Stub, setup, Into::into);
        let caches = Caches::new(setup.service::<Redis>(), setup.service::<dyn EvictionLog>());
        setup.legacy(Arc::new(caches));
        setup.legacy(Arc::new(Retries));
        setup.legacy(Arc::new(CallLogs));
        setup.legacy(Arc::new(Background::default()));
        Some(Arc::new(Self))
    }
}

pub struct MetricsStarter(Arc<Metrics>);

impl Starter for MetricsStarter {
    const NAME: &str = "metrics";
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Metrics>(|starter| Some(starter.0.clone()));
    }

    fn new(_: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let is_shown = setup
            .service::<Actuator>()
            .is_some_and(|actuator| actuator.shows_metrics());
        let metrics = Metrics::new(setup.application.purpose == Purpose::Run && is_shown);
        super::initialize(&metrics, setup, Into::into);
        Some(Arc::new(Self(Arc::new(metrics))))
    }
}

pub struct TracesStarter(Arc<Tracer>);

impl Starter for TracesStarter {
    const NAME: &str = "traces";
    const PHASE: i32 = -100;
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Tracer>(|starter| Some(starter.0.clone()));
    }

    fn new(_: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let management: &ManagementSettings = setup.settings();
        let tracer = Tracer::new(
            &setup.application.settings.app.name,
            &management.tracing,
            &management.otlp,
        );
        let tracer = Arc::new(setup.problems.keep(tracer)??);
        setup.legacy(tracer.clone());
        Some(Arc::new(Self(tracer)))
    }
}
