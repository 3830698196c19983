//! Events: from the context and its beans, to host code and to the functions that listen.

mod listener;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::Instant;

pub(super) use listener::Listener;

use super::calls::{charge_json, until};
use super::{Caller, Context, Failure, lock};
use wasmboot_config::tenancy::Charge;
use wasmboot_sandbox::BoxFuture;

const MAX_EARLY_EVENTS: usize = 10_000;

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
    pub fn own(name: &str, context: &str) -> Self {
        Self {
            name: name.to_owned(),
            payload: json!({ "context": context }),
            context: context.to_owned(),
        }
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.payload[key] = value.into();
        self
    }
}

pub type HostListener = Arc<dyn Fn(&Event) + Send + Sync>;

pub(super) struct Multicaster {
    context: String,
    host: HostListener,
    parent: Option<Arc<Multicaster>>,
    /// In their order.
    listeners: OnceLock<Vec<Arc<Listener>>>,
    /// The events from before there were listeners.
    early: Mutex<Vec<(Event, Charge)>>,
    /// How many events are in queues or being delivered from them.
    queued: watch::Sender<usize>,
    /// A child that outlives its parent has nobody left to tell.
    pub is_closed: AtomicBool,
}

impl Multicaster {
    pub fn new(context: String, host: HostListener, parent: Option<Arc<Self>>) -> Self {
        Self {
            context,
            host,
            parent,
            listeners: OnceLock::new(),
            early: Mutex::default(),
            queued: watch::Sender::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    pub async fn publish_from_bean(&self, name: String, payload: &str, caller: &Caller) -> Result<(), String> {
        if name.is_empty() || names::is_reserved(&name) {
            return Err(format!("a bean cannot publish an event called `{name}`"));
        }
        let mut charge = charge_json(payload)?;
        charge
            .grow(name.len() as u64)
            .map_err(|exceeded| exceeded.to_string())?;
        let payload = serde_json::from_str(payload).map_err(|error| format!("the payload is not JSON: {error}"))?;
        if lock(&self.early).len() >= MAX_EARLY_EVENTS {
            return Err(format!(
                "more than {MAX_EARLY_EVENTS} events are waiting for the listeners to exist"
            ));
        }
        let context = self.context.clone();
        let outcome = self
            .publish(&Event { name, payload, context }, charge, caller, false)
            .await;
        outcome
            .inspect_err(|failure| caller.log(failure))
            .map_err(|failure| failure.to_string())
    }

    /// To host code, then to this context's listeners, then up to the parent. With `past_failures`
    /// each failure is logged, and the rest still hear the event. `charge` lasts as long as it is held.
    pub fn publish<'a>(
        &'a self,
        event: &'a Event,
        charge: Charge,
        caller: &'a Caller,
        past_failures: bool,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            (self.host)(event);
            match self.listeners.get() {
                Some(_) => self.deliver(event, caller, past_failures).await?,
                None => lock(&self.early).push((event.clone(), charge)),
            }
            match self
                .parent
                .as_ref()
                .filter(|parent| !parent.is_closed.load(Ordering::Acquire))
            {
                Some(parent) => parent.publish(event, Charge::default(), caller, past_failures).await,
                None => Ok(()),
            }
        })
    }

    async fn deliver(&self, event: &Event, caller: &Caller, past_failures: bool) -> Result<(), Failure> {
        for listener in self.listeners.get().into_iter().flatten() {
            match listener.hear(event, caller, &self.queued).await {
                Err(failure) if past_failures => failure.log(),
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Takes the listeners, and gives them the early events.
    pub async fn register(&self, listeners: Vec<Arc<Listener>>) -> Result<(), Failure> {
        _ = self.listeners.set(listeners);
        let early = std::mem::take(&mut *lock(&self.early));
        for (event, _) in &early {
            let caller = Caller::default();
            let outcome = self.deliver(event, &caller, false).await;
            caller.finish().await;
            outcome?;
        }
        Ok(())
    }

    /// Until now queues only fill, so that nothing runs beside the refresh.
    pub fn open_queues(&self) -> Vec<tokio::task::JoinHandle<()>> {
        let listeners = self.listeners.get().into_iter().flatten();
        listeners
            .filter_map(|listener| listener.work_off_queue(self.queued.clone()))
            .collect()
    }

    pub fn queue_length(&self) -> usize {
        *self.queued.borrow()
    }

    pub async fn drain_queues(&self, deadline: Option<Instant>) {
        let mut queued = self.queued.subscribe();
        if until(deadline, async { queued.wait_for(|count| *count == 0).await.is_ok() })
            .await
            .is_none()
        {
            tracing::warn!(
                "{} queued events are dropped, since the time to deliver them ran out",
                *self.queued.borrow()
            );
        }
    }
}

impl Context {
    /// Publishes an event as an invocation of its own. The first listener that fails ends it.
    pub async fn publish(&self, event: Event) -> Result<(), Failure> {
        let caller = self.caller();
        let outcome = self
            .shared
            .events
            .publish(&event, Charge::default(), &caller, false)
            .await;
        caller.finish().await;
        outcome.map_err(|failure| failure.coded("listener-failed"))
    }

    /// For the events of an ending, which no listener can stop.
    pub async fn announce(&self, event: Event) {
        let caller = self.caller();
        _ = self
            .shared
            .events
            .publish(&event, Charge::default(), &caller, true)
            .await;
        caller.finish().await;
    }
}
