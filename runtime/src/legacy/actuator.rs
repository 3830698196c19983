#![allow(unused_imports)]

use std::sync::Arc;

use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_starters::scheduling::Scheduler;
use wasmboot_web::ServerSettings;
use wasmboot_web::actuator::{Actuator, Endpoint, KeptManagementPort, ManagementSettings, PortOpener, Surroundings};
use wasmboot_web::security::SecuritySettings;

pub struct ActuatorStarter(Arc<Actuator>);

impl Starter for ActuatorStarter {
    const NAME: &str = "actuator";
    const TABLE: &str = "management";
    const PHASE: i32 = -1000;
    type Settings = ManagementSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Actuator>(|starter| Some(starter.0.clone()));
        declaration.provides::<wasmboot_starters::metrics::MetricsReader>(|starter| {
            starter
                .0
                .shows_metrics()
                .then(|| Arc::new(wasmboot_starters::metrics::MetricsReader))
        });
        declaration.configure(|settings, configuring| {
            if configuring.is_test {
                settings.update(|management: &mut ManagementSettings| {
                    for group in management.endpoint.health.group.values_mut() {
                        // A test has no Redis. This member is up as long as the application is.
                        for name in group.include.iter_mut().filter(|name| name.value == "redis") {
                            name.value = "livenessState".to_owned();
                        }
                    }
                });
            }
            Ok(())
        });
    }

    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let server: &ServerSettings = setup.settings();
        let around = Surroundings {
            server,
            scheduler: setup.service::<Scheduler>()?,
            kept_port: setup.service::<KeptManagementPort>(),
            tenants: setup.service::<dyn Endpoint>(),
            has_path_rules: !setup.settings::<SecuritySettings>().paths.is_empty(),
            serves: setup.application.purpose == Purpose::Run,
            is_own_key: |key| crate::built_in::STARTERS.schema().has_key(key),
        };
        let actuator = Actuator::new(settings, around, setup.problems);
        setup.legacy(Arc::new(PortOpener(actuator.clone())));
        setup.legacy(actuator.clone());
        if actuator.shows_the_plan() {
            setup.request_report();
        }
        let watching = actuator.clone();
        setup.after_refresh(move |refreshed| async move {
            watching.watch(&refreshed.context, &refreshed.environment, refreshed.report);
            Problems::default()
        });
        let (finishing, server) = (actuator.clone(), server.clone());
        setup.when_ready(move |context, steps| {
            finishing.finish(steps, context.address().map(|address| server.url(address)))
        });
        Some(Arc::new(Self(actuator)))
    }
}
