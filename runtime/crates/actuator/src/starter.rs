//! Plugs the actuator into an application's start and shutdown.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::exposure::Exposure;
use crate::health::Health;
use crate::mapping::ActuatorMapping;
use crate::port::PortBinding;
use crate::{Actuator, Endpoint, Location, ManagementSettings, PersistentManagementPort, Started};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};
use wasmboot_core::context::{Purpose, Steps};
use wasmboot_core::starter::{Declaration, OpenFor, Planning, Refreshed, Setup, Starter};
use wasmboot_starters::metrics::MetricsReader;
use wasmboot_web::{ServerSettings, WebRegistry, path_prefix};

#[async_trait]
impl Starter for Actuator {
    const NAME: &str = "actuator";
    const TABLE: &str = "management";
    /// Its port opens first, so that probes get an answer while databases are migrated. It also plans last, when all health
    /// checks are registered.
    const PHASE: i32 = -1000;

    type Settings = ManagementSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<MetricsReader>(|actuator| actuator.shows_metrics().then(|| Arc::new(MetricsReader)));
        declaration.configure(|settings, configuring| {
            if configuring.is_test {
                settings.update(ManagementSettings::replace_redis_check);
            }
            Ok(())
        });
    }

    fn new(settings: &ManagementSettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let server: &ServerSettings = setup.settings();
        let persistent_port = setup.service::<PersistentManagementPort>();
        let own_address = own_address(settings, server);
        let ip_address = own_address.map_or(server.address.value.0, |address| address.ip());

        // Only `wasmboot dev` keeps the port.
        let adds_dashboard = persistent_port.is_some() && ip_address.is_loopback();
        let added = setup.service::<dyn Endpoint>().into_iter().collect();
        let exposure = Exposure::new(settings, added, adds_dashboard, setup.problems);
        check_token(settings, setup.problems);
        if own_address.is_none() {
            check_guard(settings, &exposure, ip_address, setup);
        }
        let base_path = path_prefix(
            &settings.endpoints.web.base_path,
            "`management.endpoints.web.base-path`",
        );
        let base_path = setup.problems.capture(base_path).unwrap_or_default();
        if exposure.contains_any(&["beans", "conditions", "mappings", "dashboard"]) {
            setup.request_report();
        }

        let location = match own_address {
            _ if setup.application.is_supervised => Location::Supervisor,
            Some(address) => {
                let is_serving = setup.application.purpose == Purpose::Run;
                Location::OwnPort(PortBinding::new(address, is_serving, persistent_port.clone()))
            }
            None => Location::Server,
        };
        let token = settings.token.as_ref();
        let actuator = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            settings: settings.clone(),
            base_path,
            exposure,
            token: token.map(|token| blake3::hash(token.trim().as_bytes())),
            location,
            schema: setup.application.starters.schema().clone(),
            health: OnceLock::new(),
            started: OnceLock::new(),
            steps: Mutex::default(),
        });
        actuator.add_start_hooks(persistent_port, server.clone(), setup);
        Some(actuator)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        if !plan.is_last {
            return;
        }
        let context = plan.context;
        _ = self.health.set(Health::new(&self.settings, context, plan.problems));
        // It cannot ask for the registry in `new`, since the server needs the metrics, and those need the actuator.
        if matches!(self.location, Location::Server)
            && !self.exposure.is_empty()
            && let Some(registry) = plan.service::<WebRegistry>()
        {
            registry.add(Arc::new(ActuatorMapping(self.clone())));
        }
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        if let Location::OwnPort(port) = &self.location
            && open_for != OpenFor::Check
        {
            problems.capture(port.open(self));
        }
    }

    async fn close(&self) {
        if let Location::OwnPort(port) = &self.location {
            port.close();
        }
    }
}

impl Actuator {
    fn add_start_hooks(
        self: &Arc<Self>,
        persistent_port: Option<Arc<PersistentManagementPort>>,
        server: ServerSettings,
        setup: &mut Setup<'_>,
    ) {
        let actuator = self.clone();
        setup.after_refresh(move |refreshed| async move {
            actuator.record_refresh(refreshed);
            Problems::default()
        });
        let actuator = self.clone();
        setup.when_ready(move |context, steps| {
            let server_url = context.address().map(|address| server.url(address));
            actuator.become_ready(steps, persistent_port.as_deref(), server_url);
        });
    }

    fn record_refresh(&self, refreshed: Refreshed) {
        _ = self.started.set(Started {
            context: Arc::downgrade(&refreshed.context),
            environment: refreshed.environment,
            report: refreshed.report,
            time: SystemTime::now(),
        });
    }

    fn become_ready(
        &self,
        steps: &Steps,
        persistent_port: Option<&PersistentManagementPort>,
        server_url: Option<String>,
    ) {
        *self.steps.lock() = Some(steps.clone());
        let port = match &self.location {
            Location::OwnPort(binding) => binding.take_over(self),
            Location::Server | Location::Supervisor => None,
        };
        let url = port.as_ref().map(|port| port.url()).or(server_url);
        if let Some(persistent_port) = persistent_port {
            persistent_port.replace(port);
        }
        if let Some(url) = url.filter(|_| self.exposure.contains("dashboard")) {
            tracing::info!("The dashboard is at {url}{}/dashboard", self.base_path);
        }
    }
}

/// Returns `None` if the endpoints are on the server's port, which they also are if both have the same number.
fn own_address(settings: &ManagementSettings, server: &ServerSettings) -> Option<SocketAddr> {
    let port = settings.server.port.as_ref()?.value;
    if port != 0 && port == *server.port {
        return None;
    }
    let address = settings.server.address.unwrap_or(server.address.value);
    Some(SocketAddr::new(address.0, port))
}

/// An unset variable must not open what was meant to be closed.
fn check_token(settings: &ManagementSettings, problems: &mut Problems) {
    if let Some(token) = settings.token.as_ref().filter(|token| token.trim().is_empty()) {
        let problem = Problem::error("invalid-value", "`management.token` is empty").at(&token.place);
        problems.push(problem.fix("give it a long random value, or leave it out"));
    }
}

/// Warns of sensitive endpoints that nothing guards on the server's public address.
fn check_guard(settings: &ManagementSettings, exposure: &Exposure, address: IpAddr, setup: &mut Setup<'_>) {
    let sensitive = exposure.sensitive();
    if sensitive.is_empty() || settings.token.is_some() || address.is_loopback() {
        return;
    }
    let path_rules = setup.application.environment.trusted().at("app.security.paths");
    if !path_rules.items().is_empty() {
        return;
    }
    let message = format!("anyone who reaches the server can use {}", quoted_list(sensitive));
    let included = settings.endpoints.web.exposure.include.first();
    let problem = Problem::warning("unguarded-endpoints", message)
        .at(included.and_then(|name| name.place.as_ref()))
        .fix("set `management.token`, or move them to `management.server.port`");
    setup.problems.push(problem);
}
