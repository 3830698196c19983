#![allow(unused_imports)]

use std::sync::Arc;

use wasmboot_actuator::{Actuator, Endpoint, KeptManagementPort};
use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_config::files::package::is_package;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_web::Router;

use crate::tenants::hosting::{Host, Tenants, TenantsSettings};

pub struct TenantsStarter(Arc<dyn Tenants>, bool);

impl Starter for TenantsStarter {
    const NAME: &str = "tenants";
    const TABLE: &str = "tenants";
    const PHASE: i32 = 100;
    type Settings = TenantsSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<dyn Router>(|starter| Some(starter.0.clone()));
        declaration.provides::<dyn Endpoint>(|starter| Some(starter.0.clone()));
        declaration.configure(|settings, configuring| {
            if let Some(bound) = TenantsSettings::bind(configuring.view(), configuring.problems) {
                settings.update(|tenants: &mut TenantsSettings| *tenants = bound);
            }
            Ok(())
        });
        declaration.package(|settings, contents| {
            let template = path_in_file(&settings.get::<TenantsSettings>().template);
            contents.read.extend(template.filter(|template| is_package(template)));
        });
    }

    fn new(_: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let application = setup.application;
        if application.is_supervised || !application.environment.trusted().at("tenants").exists() {
            return None;
        }
        let host = Host {
            settings: application.settings,
            starters: application.built_in_starters.clone(),
            folder: application.folder.to_owned(),
            source_builder: application.source_builder.clone(),
            serves: application.purpose == Purpose::Run,
            checks: application.is_thorough_check,
            is_reloaded: setup.service::<KeptManagementPort>().is_some(),
        };
        let tenants = crate::tenants::of_host(host, setup.problems)?;
        setup.legacy(tenants.clone());
        let starting = tenants.clone();
        setup.after_refresh(move |refreshed| async move {
            if refreshed.purpose == Purpose::Check {
                return starting.check(refreshed.context).await;
            }
            let shows_metrics = refreshed
                .context
                .service::<Actuator>()
                .is_some_and(|actuator| actuator.shows_metrics());
            starting.begin(refreshed.context, shows_metrics).await
        });
        Some(Arc::new(Self(tenants, application.is_thorough_check)))
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, '_, Self>) {
        // Or the check would warn that a host has no beans.
        if self.1 {
            plan.keep_running();
        }
    }
}
