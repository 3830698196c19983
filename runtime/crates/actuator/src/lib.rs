//! Serves `/actuator` with Spring Boot's paths and JSON, on the application's server or on a port of its own.
//!
//! `exposure` decides which endpoints are served, and `endpoints` finds the one for a request. `mapping` puts them on the
//! server and `port` on their own port. Another starter adds an endpoint by providing the service [`Endpoint`].
//!
//! No other starter knows the actuator: health checks and metrics are registered with the core, and read from it here.

mod dashboard;
mod endpoints;
mod exposure;
mod health;
mod mapping;
mod port;
mod responses;
mod settings;
mod starter;

use std::sync::{Arc, OnceLock, Weak};
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use exposure::Exposure;
use health::Health;
use http::Response;
use http::request::Parts;
use parking_lot::Mutex;
pub use port::PersistentManagementPort;
use port::PortBinding;
pub use responses::{problem_response, respond};
use serde_json::Value;
pub use settings::ManagementSettings;

use wasmboot_config::environment::Environment;
use wasmboot_core::context::{Context, Steps};
use wasmboot_core::plan::Schema;
use wasmboot_web::Body;

/// An endpoint that another starter adds. It is exposed whenever there is a management token, unless it is excluded.
#[async_trait]
pub trait Endpoint: Send + Sync {
    /// The first segment of its paths below the base path.
    fn name(&self) -> &'static str;

    /// What the list of endpoints calls the segment after its name, if it takes one.
    fn path_variable(&self) -> Option<&'static str> {
        None
    }

    /// `path` is what follows the endpoint's name. A request with another method than GET or HEAD always has the token.
    async fn answer(self: Arc<Self>, head: &Parts, body: Body, path: &str) -> Response<Bytes>;
}

/// The actuator's starter, and the state of its endpoints.
pub struct Actuator {
    this: Weak<Self>,
    settings: ManagementSettings,
    base_path: String,
    exposure: Exposure,
    /// It is a hash, since those compare in constant time.
    token: Option<blake3::Hash>,
    location: Location,
    /// It tells wasmboot's own keys from other programs' variables.
    schema: Arc<Schema>,
    health: OnceLock<Health>,
    started: OnceLock<Started>,
    /// The steps of the start, once the application is ready.
    steps: Mutex<Option<Steps>>,
}

/// How requests reach the endpoints.
enum Location {
    Server,
    OwnPort(PortBinding),
    /// Only the application that supervises this one calls [`Actuator::answer`].
    Supervisor,
}

/// What there is to describe once the refresh is over.
struct Started {
    context: Weak<Context>,
    environment: Environment,
    /// It has the form of `wasmboot check --format json`.
    report: Value,
    time: SystemTime,
}

impl Actuator {
    /// Whether an exposed endpoint reads metrics. They are recorded only then.
    pub fn shows_metrics(&self) -> bool {
        self.exposure.contains_any(&["metrics", "prometheus", "dashboard"])
    }
}
