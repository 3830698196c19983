//! Whether an application is live, and whether it is ready for traffic.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Context, Event, Failure, names};

#[derive(Default)]
pub struct Availability {
    is_live: AtomicBool,
    pub(super) is_ready: AtomicBool,
}

impl Availability {
    pub fn is_live(&self) -> bool {
        self.is_live.load(Ordering::Acquire)
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Acquire)
    }
}

impl Context {
    pub fn availability(&self) -> &Arc<Availability> {
        &self.availability
    }

    pub async fn become_live(&self) -> Result<(), Failure> {
        self.availability.is_live.store(true, Ordering::Release);
        self.publish(Event::built_in(names::LIVE, self.id())).await
    }

    pub async fn accept_traffic(&self) -> Result<(), Failure> {
        self.availability.is_ready.store(true, Ordering::Release);
        self.publish(Event::built_in(names::ACCEPTING_TRAFFIC, self.id())).await
    }

    /// A server goes on serving for `drain-delay`, so that a load balancer can notice first.
    pub(super) async fn refuse_traffic(&self) {
        if !self.availability.is_ready.swap(false, Ordering::AcqRel) || self.address().is_none() {
            return;
        }
        self.publish_logging_failures(Event::built_in(names::REFUSING_TRAFFIC, self.id()))
            .await;
        let delay = self.shared.options.lifecycle.drain_delay;
        if !delay.0.is_zero() {
            tracing::info!("No longer ready; serving for another {delay}");
            tokio::time::sleep(delay.0).await;
        }
    }
}
