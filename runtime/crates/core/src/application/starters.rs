//! The built-in features that every application starts with. Each does nothing until a bean needs it.

use std::sync::Arc;

use super::Builder;
use super::hosting::{Host, Tenants};
use super::settings::Settings;
use wasmboot_config::diagnostics::{BoxError, Problems};
use wasmboot_config::environment::Properties;
use wasmboot_core::context::{Bootstrap, Extensions, Initializer, Purpose, Service};
use wasmboot_data::{Data, DataConfig};
use wasmboot_starters::background::Background;
use wasmboot_starters::cache::Caches;
use wasmboot_starters::call_log::CallLogs;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::retry::Retries;
use wasmboot_starters::scheduling::Scheduler;
use wasmboot_starters::stub::Stub;
use wasmboot_starters::traces::Tracer;
use wasmboot_web::actuator::{Actuator, PortOpener, Surroundings};
use wasmboot_web::security::{Security, SeedInRedis, Stores};
use wasmboot_web::{Peers, Web};

/// Those that others need to know of.
#[derive(Clone)]
pub(super) struct Starters {
    pub peers: Peers,
    scheduler: Arc<Scheduler>,
    web: Web,
    data: Data,
    pub tenants: Option<Arc<dyn Tenants>>,
}

impl Starters {
    pub fn new(settings: &Settings, builder: &Builder, purpose: Purpose, problems: &mut Problems) -> Self {
        let Settings {
            app,
            server,
            management,
            ..
        } = settings;
        let name = settings.is_named.then_some(app.name.as_str());
        let redis = problems.keep(Redis::new(&app.redis, name)).flatten();
        let config = DataConfig {
            folder: builder.inputs.manifest_folder(),
            data: &app.data,
            default: &app.datasource,
            named: &app.datasources,
            migrations: &app.migrations,
            keyvalue: &app.keyvalue,
            is_named: settings.is_named,
            names_its_databases: purpose == Purpose::Run && builder.lodging.is_none(),
        };
        let data = Data::new(&config, redis.clone());
        let claims = redis
            .clone()
            .map(|redis| redis as _)
            .or_else(|| data.is_on_postgres().then(|| Arc::new(data.clone()) as _));
        let scheduler = Arc::new(match &builder.lodging {
            Some(lodging) => Scheduler::new(claims).resuming(lodging.agenda.clone()),
            None => Scheduler::new(claims),
        });
        let host = Host {
            settings,
            folder: builder.inputs.manifest_folder().to_owned(),
            source_builder: builder.source_builder.clone(),
            serves: purpose == Purpose::Run,
            checks: builder.checks_thoroughly,
            is_reloaded: builder.kept_management_port.is_some(),
        };
        let tenants = builder.hosting.and_then(|hosting| hosting(host, problems));
        let mut extensions = builder.web.clone();
        extensions.router = tenants.clone().map(|tenants| tenants as _);
        let around = Surroundings {
            server,
            scheduler: scheduler.clone(),
            kept_port: builder.kept_management_port.clone(),
            tenants: tenants.clone().map(|tenants| tenants as _),
            has_path_rules: !app.security.paths.is_empty(),
            serves: purpose == Purpose::Run,
            is_own_key: Settings::has_key,
        };
        let actuator = Actuator::new(management, around, problems);
        if let Some(lodging) = &builder.lodging {
            _ = lodging.starters.set((scheduler.clone(), actuator.clone()));
        }
        let seed_in_redis = || Some(Arc::new(SeedInRedis::new(redis.clone()?, &app.redis)) as _);
        let stores = Stores {
            data_folder: (!app.data.temporary).then(|| app.data.folder_in(builder.inputs.manifest_folder())),
            seed: data.seed_store(&app.name, &app.datasource).or_else(seed_in_redis),
            redis: redis.clone(),
            is_named: settings.is_named,
        };
        let peers = Peers {
            security: Security::new(&app.security, stores, problems),
            metrics: Metrics::new(purpose == Purpose::Run && actuator.shows_metrics()),
            tracer: problems
                .keep(Tracer::new(&app.name, &management.tracing, &management.otlp))
                .flatten(),
            actuator,
            redis,
        };
        Self {
            web: Web::new(app.web, server.clone(), extensions, peers.clone()),
            peers,
            scheduler,
            data,
            tenants,
        }
    }
}

/// Services stop in the order in which they are added here. The actuator is last, since it asks the others for their checks.
impl Initializer for Starters {
    fn initialize(
        &self,
        extensions: &mut Extensions,
        properties: &Properties<'_>,
        bootstrap: &Bootstrap,
    ) -> Result<(), BoxError> {
        let add = |starter: &dyn Initializer, extensions: &mut Extensions| {
            starter.initialize(extensions, properties, bootstrap)
        };
        extensions
            .services
            .push(Arc::new(PortOpener(self.peers.actuator.clone())));
        extensions
            .services
            .extend(self.tenants.clone().map(|tenants| tenants as _));
        add(&Stub, extensions)?;
        add(&self.web, extensions)?;
        add(&self.peers.security, extensions)?;
        let services: [Arc<dyn Service>; 5] = [
            self.scheduler.clone(),
            Arc::new(Background::default()),
            Arc::new(CallLogs),
            Arc::new(Retries),
            Arc::new(Caches::new(self.peers.redis.clone(), self.data.eviction_log())),
        ];
        extensions.services.extend(services);
        add(&self.data, extensions)?;
        extensions
            .services
            .extend(self.peers.redis.clone().map(|redis| redis as _));
        add(&self.peers.metrics, extensions)?;
        extensions
            .services
            .extend(self.peers.tracer.clone().map(|tracer| Arc::new(tracer) as _));
        extensions.services.push(self.peers.actuator.clone());
        Ok(())
    }
}
