//! Events: from the context and its beans, to host code and to the functions that listen.

mod listener;
mod multicaster;

use std::sync::Arc;

use serde_json::{Value, json};

pub(super) use listener::Listener;
pub(super) use multicaster::Multicaster;

use super::{Context, Failure};
use multicaster::OnFailure;
use wasmboot_config::policy::Charge;

/// The events that wasmboot itself publishes. No bean can.
pub mod names {
    pub const STARTING: &str = "application-starting";
    pub const ENVIRONMENT_PREPARED: &str = "application-environment-prepared";
    pub const CONTEXT_INITIALIZED: &str = "application-context-initialized";
    pub const BOOTSTRAP_CLOSED: &str = "bootstrap-closed";
    pub const PREPARED: &str = "application-prepared";
    pub const SERVER_INITIALIZED: &str = "web-server-initialized";
    pub const REFRESHED: &str = "context-refreshed";
    pub const STARTED: &str = "application-started";
    pub const LIVE: &str = "liveness-correct";
    pub const READY: &str = "application-ready";
    pub const ACCEPTING_TRAFFIC: &str = "readiness-accepting-traffic";
    pub const REFUSING_TRAFFIC: &str = "readiness-refusing-traffic";
    pub const FAILED: &str = "application-failed";
    pub const CONTEXT_STARTED: &str = "context-started";
    pub const CONTEXT_STOPPED: &str = "context-stopped";
    pub const CLOSED: &str = "context-closed";

    pub fn is_reserved(name: &str) -> bool {
        ALL.contains(&name)
    }

    const ALL: [&str; 16] = [
        STARTING,
        ENVIRONMENT_PREPARED,
        CONTEXT_INITIALIZED,
        BOOTSTRAP_CLOSED,
        PREPARED,
        SERVER_INITIALIZED,
        REFRESHED,
        STARTED,
        LIVE,
        READY,
        ACCEPTING_TRAFFIC,
        REFUSING_TRAFFIC,
        FAILED,
        CONTEXT_STARTED,
        CONTEXT_STOPPED,
        CLOSED,
    ];
}

/// Something that happened in an application.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Event {
    /// Such as `application-ready`, or a name that a bean chose.
    pub name: String,
    /// What the publisher says of it. wasmboot's own events have an object with `context`.
    pub payload: Value,
    /// The id of the context in which it was published. It is empty before the context has one.
    pub context: String,
}

impl Event {
    /// One of wasmboot's own events, whose payload names the context.
    #[doc(hidden)]
    pub fn built_in(name: &str, context: &str) -> Self {
        Self {
            name: name.to_owned(),
            payload: json!({ "context": context }),
            context: context.to_owned(),
        }
    }

    /// Adds a key to the payload, which must be an object.
    #[doc(hidden)]
    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.payload[key] = value.into();
        self
    }
}

/// Receives each event before the beans do.
pub type HostListener = Arc<dyn Fn(&Event) + Send + Sync>;

impl Context {
    /// Publishes an event as an invocation of its own. The first listener that fails ends it.
    pub async fn publish(&self, event: Event) -> Result<(), Failure> {
        let outcome = self.multicast(&event, OnFailure::Stop).await;
        outcome.map_err(|failure| failure.with_code("listener-failed"))
    }

    /// Publishes an event of a shutdown or a failed start, which no listener can stop. Their failures are logged.
    pub async fn publish_logging_failures(&self, event: Event) {
        _ = self.multicast(&event, OnFailure::LogAndContinue).await;
    }

    async fn multicast(&self, event: &Event, on_failure: OnFailure) -> Result<(), Failure> {
        let caller = self.caller();
        let events = &self.shared.events;
        let outcome = events.publish(event, Charge::default(), &caller, on_failure).await;
        caller.finish().await;
        outcome
    }
}
