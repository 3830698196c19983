//! `/actuator`, with Spring Boot's paths and JSON: on the application's server, or on a `port` of its own.
//!
//! `requests` finds the endpoint. `health` runs the `checks`; `plan`, `properties` and `dashboard` describe what has started.

mod checks;
mod dashboard;
mod health;
mod mapping;
mod plan;
mod port;
mod properties;
mod requests;
mod settings;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use health::Health;
use http::Response;
use http::request::Parts;
pub use port::KeptManagementPort;
use port::Port;
pub use requests::{refusal, respond};
use serde_json::Value;
pub use settings::ManagementSettings;

use crate::Body;
use crate::{ServerSettings, path_prefix};
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::{Environment, Located};
use wasmboot_config::tenancy;
use wasmboot_core::context::{Context, Occasion, Round, Service, Steps, lock};
use wasmboot_starters::scheduling::Scheduler;

/// The first four tell nothing of the application's configuration, and change nothing.
const ENDPOINTS: [&str; 14] = [
    "health",
    "info",
    "metrics",
    "prometheus",
    "beans",
    "conditions",
    "configprops",
    "dashboard",
    "env",
    "loggers",
    "mappings",
    "scheduledtasks",
    "startup",
    "tenants",
];

/// The endpoint `tenants`, which a layer above this one answers.
#[async_trait]
pub trait Endpoint: Send + Sync {
    /// `path` is what follows the endpoint's name. Only a request with the token comes with another method than GET or HEAD.
    async fn answer(self: Arc<Self>, head: &Parts, body: Body, path: &str) -> Response<Bytes>;
}

pub struct Actuator {
    me: Weak<Self>,
    settings: ManagementSettings,
    base_path: String,
    exposed: Vec<&'static str>,
    /// Hashes compare in constant time.
    token: Option<blake3::Hash>,
    /// That of its own port, if it is to have one.
    address: Option<SocketAddr>,
    listens: bool,
    /// Then only the host's endpoint `tenants` leads to it.
    is_of_a_tenant: bool,
    is_own_key: properties::IsOwn,
    port: Mutex<Option<Arc<Port>>>,
    kept_port: Option<Arc<KeptManagementPort>>,
    tenants: Option<Arc<dyn Endpoint>>,
    scheduler: Arc<Scheduler>,
    health: OnceLock<Health>,
    started: OnceLock<Started>,
    /// The steps of the start, as far as it has come.
    steps: Mutex<Option<Steps>>,
}

wasmboot_config::threads::send_and_sync! {
    Actuator: me settings base_path exposed token address listens is_of_a_tenant is_own_key port kept_port tenants
    scheduler health started steps
}

/// What there is to describe once the refresh is over.
struct Started {
    context: Weak<Context>,
    environment: Environment,
    /// As `wasmboot check --format json` has it.
    report: Value,
    at: SystemTime,
}

/// What the actuator needs to know of the rest.
pub struct Surroundings<'a> {
    pub server: &'a ServerSettings,
    pub scheduler: Arc<Scheduler>,
    /// Set under `wasmboot dev`.
    pub kept_port: Option<Arc<KeptManagementPort>>,
    /// Whether `app.security.paths` has rules, which may guard the endpoints.
    pub has_path_rules: bool,
    /// Set in a host.
    pub tenants: Option<Arc<dyn Endpoint>>,
    /// Whether the application is to serve, as opposed to being checked or called.
    pub serves: bool,
    pub is_own_key: properties::IsOwn,
}

fn endpoints_named(names: &[Located<String>], problems: &mut Problems) -> Vec<&'static str> {
    let is_named = |name: &Located<String>, endpoint: &str| {
        name.value == "*" || name.replace('-', "").eq_ignore_ascii_case(endpoint)
    };
    for name in names
        .iter()
        .filter(|name| !ENDPOINTS.iter().any(|endpoint| is_named(name, endpoint)))
    {
        let fix = nearest(name, ENDPOINTS).map_or(format!("use `*`, or some of {}", quoted_list(ENDPOINTS)), |near| {
            format!("did you mean `{near}`?")
        });
        problems.push(
            Problem::warning("unknown-endpoint", format!("there is no endpoint `{}`", name.value))
                .at(&name.place)
                .fix(fix),
        );
    }
    ENDPOINTS
        .into_iter()
        .filter(|endpoint| names.iter().any(|name| is_named(name, endpoint)))
        .collect()
}

impl Actuator {
    pub fn new(settings: &ManagementSettings, around: Surroundings<'_>, problems: &mut Problems) -> Arc<Self> {
        let (web, server) = (&settings.endpoints.web, around.server);
        let own_port = settings
            .server
            .port
            .as_ref()
            .map(|port| port.value)
            .filter(|port| *port == 0 || *port != *server.port);
        let host = settings
            .server
            .address
            .filter(|_| own_port.is_some())
            .unwrap_or(server.address.value)
            .0;
        let mut exposed = endpoints_named(&web.exposure.include, problems);
        if around.kept_port.is_some() && host.is_loopback() && !exposed.contains(&"dashboard") {
            exposed.push("dashboard");
        }
        if settings.token.is_some() && !exposed.contains(&"tenants") {
            exposed.push("tenants");
        }
        exposed.retain(|endpoint| *endpoint != "tenants" || around.tenants.is_some());
        let excluded = endpoints_named(&web.exposure.exclude, problems);
        exposed.retain(|endpoint| !excluded.contains(endpoint));

        // An unset variable must not open what was meant to be closed.
        if let Some(token) = settings.token.as_ref().filter(|token| token.trim().is_empty()) {
            problems.push(
                Problem::error("invalid-value", "`management.token` is empty")
                    .at(&token.place)
                    .fix("give it a long random value, or leave it out"),
            );
        }
        let telling: Vec<_> = exposed
            .iter()
            .filter(|endpoint| ENDPOINTS[4..].contains(endpoint))
            .collect();
        if !telling.is_empty()
            && settings.token.is_none()
            && own_port.is_none()
            && !host.is_loopback()
            && !around.has_path_rules
        {
            let problem = Problem::warning(
                "unguarded-endpoints",
                format!("anyone who reaches the server can use {}", quoted_list(telling)),
            );
            problems.push(
                problem
                    .at(web.exposure.include.first().and_then(|name| name.place.as_ref()))
                    .fix("set `management.token`, or move them to `management.server.port`"),
            );
        }
        let base_path = problems
            .keep(path_prefix(&web.base_path, "`management.endpoints.web.base-path`"))
            .unwrap_or_default();
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            settings: settings.clone(),
            base_path,
            exposed,
            token: settings
                .token
                .as_ref()
                .map(|token| blake3::hash(token.trim().as_bytes())),
            address: own_port.map(|port| SocketAddr::new(host, port)),
            listens: around.serves,
            is_own_key: around.is_own_key,
            port: Mutex::default(),
            kept_port: around.kept_port,
            scheduler: around.scheduler,
            tenants: around.tenants,
            is_of_a_tenant: tenancy::current().is_some(),
            health: OnceLock::new(),
            started: OnceLock::new(),
            steps: Mutex::default(),
        })
    }

    fn exposes_any(&self, endpoints: &[&str]) -> bool {
        endpoints.iter().any(|endpoint| self.exposed.contains(endpoint))
    }

    pub fn shows_metrics(&self) -> bool {
        self.exposes_any(&["metrics", "prometheus", "dashboard"])
    }

    pub fn is_on_the_server(&self) -> bool {
        self.address.is_none() && !self.exposed.is_empty() && !self.is_of_a_tenant
    }

    pub fn shows_the_plan(&self) -> bool {
        self.exposes_any(&["beans", "conditions", "mappings", "dashboard"])
    }

    /// The refresh is over.
    pub fn watch(&self, context: &Arc<Context>, environment: &Environment, report: Value) {
        _ = self.started.set(Started {
            context: Arc::downgrade(context),
            environment: environment.clone(),
            report,
            at: SystemTime::now(),
        });
    }

    /// The application is ready. `server` is the URL of its server, if it has one.
    pub fn finish(&self, steps: &Steps, server: Option<String>) {
        *lock(&self.steps) = Some(steps.clone());
        let own = lock(&self.port).clone().inspect(|port| port.serve(self.me.clone()));
        if let Some(kept) = &self.kept_port {
            kept.keep(own.clone());
        }
        let url = own.map(|port| format!("http://{}", port.address)).or(server);
        if let Some(url) = url.filter(|_| self.exposed.contains(&"dashboard")) {
            tracing::info!("The dashboard is at {url}{}/dashboard", self.base_path);
        }
    }

    fn listen(&self) -> Result<(), Problem> {
        let Some(address) = self.address else { return Ok(()) };
        let place = self.settings.server.port.as_ref().and_then(|port| port.place.as_ref());
        let port = match self.kept_port.as_ref().and_then(|kept| kept.find(address)) {
            Some(kept) => kept,
            None => Port::open(address, self.me.clone())
                .map_err(|problem| problem.at(place))
                .inspect(|port| tracing::info!("The endpoints are at http://{}{}", port.address, self.base_path))?,
        };
        *lock(&self.port) = Some(port);
        Ok(())
    }
}

/// The first service to open, so that probes get an answer while the others migrate their databases.
pub struct PortOpener(pub Arc<Actuator>);

#[async_trait]
impl Service for PortOpener {
    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        if occasion != Occasion::Check && self.0.listens && lock(&self.0.port).is_none() {
            problems.keep(self.0.listen());
        }
    }
}

#[async_trait]
impl Service for Actuator {
    fn plan(&self, round: &mut Round<'_>) {
        if round.is_last {
            _ = self
                .health
                .set(Health::new(&self.settings, round.context, round.problems));
        }
    }

    async fn close(&self) {
        lock(&self.port).take();
    }
}
