//! Delivers a context's events to host code, to its listeners and to its parent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::{Event, HostListener, Listener, names};
use crate::context::calls::{charge_json, until};
use crate::context::{Caller, Failure};
use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};
use wasmboot_sandbox::BoxFuture;

const MAX_EARLY_EVENTS: usize = 10_000;

pub(in crate::context) struct Multicaster {
    context_id: String,
    policy: Arc<Policy>,
    host: HostListener,
    parent: Option<Arc<Multicaster>>,
    /// In their order. Extensions can publish before the refresh knows the listeners.
    listeners: OnceLock<Vec<Arc<Listener>>>,
    /// The events that were published before the listeners were registered.
    early_events: Mutex<Vec<(Event, Charge)>>,
    /// How many events are in queues, or are being delivered from them.
    queued: watch::Sender<usize>,
    is_closed: AtomicBool,
}

/// What a listener's failure does to the event.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnFailure {
    /// The publisher gets the failure, and later listeners do not get the event.
    Stop,
    LogAndContinue,
}

/// Why a bean could not publish an event.
#[derive(Debug, thiserror::Error)]
pub(in crate::context) enum PublishError {
    #[error("a bean cannot publish an event called `{0}`")]
    InvalidName(String),
    #[error("the payload is not JSON: {0}")]
    InvalidPayload(serde_json::Error),
    #[error("more than {MAX_EARLY_EVENTS} events are waiting for the listeners to exist")]
    TooManyEarlyEvents,
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
    #[error(transparent)]
    Listener(Failure),
}

impl Multicaster {
    pub fn new(context_id: String, policy: Arc<Policy>, host: HostListener, parent: Option<Arc<Self>>) -> Self {
        Self {
            context_id,
            policy,
            host,
            parent,
            listeners: OnceLock::new(),
            early_events: Mutex::default(),
            queued: watch::Sender::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    pub async fn publish_from_bean(&self, name: String, payload: &str, caller: &Caller) -> Result<(), PublishError> {
        if name.is_empty() || names::is_reserved(&name) {
            return Err(PublishError::InvalidName(name));
        }
        let mut charge = charge_json(payload, &self.policy)?;
        charge.grow(name.len() as u64)?;
        let event = Event {
            name,
            payload: serde_json::from_str(payload).map_err(PublishError::InvalidPayload)?,
            context: self.context_id.clone(),
        };
        if self.early_events.lock().len() >= MAX_EARLY_EVENTS {
            return Err(PublishError::TooManyEarlyEvents);
        }
        if let Err(failure) = self.publish(&event, charge, caller, OnFailure::Stop).await {
            caller.log(&failure);
            return Err(PublishError::Listener(failure));
        }
        Ok(())
    }

    /// Passes an event to host code, then to this context's listeners, and then to the parent. `charge` is held for as
    /// long as the event is.
    pub(super) fn publish<'a>(
        &'a self,
        event: &'a Event,
        charge: Charge,
        caller: &'a Caller,
        on_failure: OnFailure,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            (self.host)(event);
            if self.listeners.get().is_some() {
                self.notify_listeners(event, caller, on_failure).await?;
            } else {
                self.early_events.lock().push((event.clone(), charge));
            }
            if let Some(parent) = &self.parent
                && !parent.is_closed.load(Ordering::Acquire)
            {
                parent.publish(event, Charge::default(), caller, on_failure).await?;
            }
            Ok(())
        })
    }

    async fn notify_listeners(&self, event: &Event, caller: &Caller, on_failure: OnFailure) -> Result<(), Failure> {
        for listener in self.listeners.get().into_iter().flatten() {
            match listener.notify(event, caller, &self.queued).await {
                Err(failure) if on_failure == OnFailure::LogAndContinue => failure.log(),
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Sets the listeners, and delivers the early events to them.
    pub async fn register(&self, listeners: Vec<Arc<Listener>>) -> Result<(), Failure> {
        _ = self.listeners.set(listeners);
        let early_events = std::mem::take(&mut *self.early_events.lock());
        for (event, _charge) in &early_events {
            let caller = Caller::default();
            let outcome = self.notify_listeners(event, &caller, OnFailure::Stop).await;
            caller.finish().await;
            outcome?;
        }
        Ok(())
    }

    /// Starts delivering from the queues. Until then they only fill, so that nothing runs beside the refresh.
    pub fn spawn_queue_workers(&self) -> Vec<JoinHandle<()>> {
        let listeners = self.listeners.get().into_iter().flatten();
        listeners
            .filter_map(|listener| listener.spawn_worker(self.queued.clone(), &self.policy))
            .collect()
    }

    pub fn queue_length(&self) -> usize {
        *self.queued.borrow()
    }

    /// Waits until the queues are empty, or the deadline has passed.
    pub async fn drain_queues(&self, deadline: Option<Instant>) {
        let mut queued = self.queued.subscribe();
        let emptied = async { _ = queued.wait_for(|count| *count == 0).await };
        if until(deadline, emptied).await.is_none() {
            let count = self.queue_length();
            tracing::warn!("{count} queued events are dropped, since the time to deliver them ran out");
        }
    }

    /// Stops taking the events of children, which may outlive this context.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }
}
