//! The created starters of one application, which its context drives through their lifecycle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::time::Instant;
use wasmboot_config::diagnostics::Problems;
use wasmboot_sandbox::BoxFuture;

use super::planning::{PlannedAdvice, Round};
use super::{Description, OpenFor, Planning, Services, Starter};
use crate::context::{Context, HealthIndicator, HealthIndicators, Reading};

/// [`Starter`] as a trait object.
#[async_trait]
pub(super) trait AnyStarter: Send + Sync {
    fn plan(self: Arc<Self>, round: Round<'_>, problems: &mut Problems, advice: &mut PlannedAdvice);
    async fn open(&self, open_for: OpenFor, problems: &mut Problems);
    fn start(self: Arc<Self>, context: &Context);
    async fn stop(&self, deadline: Option<Instant>);
    async fn close(&self);
    fn describe(&self, context: &Context, description: &mut Description);
}

#[async_trait]
impl<S: Starter> AnyStarter for S {
    fn plan(self: Arc<Self>, round: Round<'_>, problems: &mut Problems, advice: &mut PlannedAdvice) {
        <S as Starter>::plan(&self, &mut Planning::new(round, problems, advice));
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        Starter::open(self, open_for, problems).await;
    }

    fn start(self: Arc<Self>, context: &Context) {
        <S as Starter>::start(&self, context);
    }

    async fn stop(&self, deadline: Option<Instant>) {
        Starter::stop(self, deadline).await;
    }

    async fn close(&self) {
        Starter::close(self).await;
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        Starter::describe(self, context, description);
    }
}

type ReadMetrics = dyn Fn(&mut Vec<Reading>) + Send + Sync;
type BeforeDestroy = dyn Fn() -> BoxFuture<'static, ()> + Send + Sync;

#[derive(Default)]
pub(crate) struct RunningStarters {
    /// In the order they start.
    pub(super) all: Vec<Arc<dyn AnyStarter>>,
    pub services: Services,
    pub(super) metrics: Vec<Box<ReadMetrics>>,
    pub(super) before_destroy: Vec<Box<BeforeDestroy>>,
    pub(super) health_checks: Mutex<IndexMap<String, Arc<dyn HealthIndicator>>>,
    pub(super) has_own_work: AtomicBool,
}

impl RunningStarters {
    pub fn plan(&self, round: Round<'_>, problems: &mut Problems) -> PlannedAdvice {
        let mut advice = PlannedAdvice::default();
        for starter in self.all.iter().rev() {
            starter.clone().plan(round, problems, &mut advice);
        }
        advice.place_observers();
        advice
    }

    pub async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        for starter in &self.all {
            starter.open(open_for, problems).await;
        }
    }

    pub fn start(&self, context: &Context) {
        for starter in &self.all {
            starter.clone().start(context);
        }
    }

    pub async fn stop(&self, deadline: Option<Instant>) {
        for starter in self.all.iter().rev() {
            starter.stop(deadline).await;
        }
    }

    pub async fn before_destroy(&self) {
        for hook in &self.before_destroy {
            hook().await;
        }
    }

    pub async fn close(&self) {
        for starter in self.all.iter().rev() {
            starter.close().await;
        }
    }

    pub fn has_own_work(&self) -> bool {
        self.has_own_work.load(Ordering::Relaxed)
    }
}

impl Context {
    /// Returns a service that a starter provides, or that the builder was given.
    pub fn service<T: ?Sized + Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.starters.services.get()
    }

    /// Returns the health checks that starters have planned so far.
    pub fn health_checks(&self) -> HealthIndicators {
        self.starters.health_checks.lock().clone().into_iter().collect()
    }

    /// Reads the starters' metrics.
    pub fn read_metrics(&self, readings: &mut Vec<Reading>) {
        for read in &self.starters.metrics {
            read(readings);
        }
    }

    /// Asks each starter to describe the application.
    pub fn describe(&self) -> Description {
        let mut description = Description::default();
        for starter in self.starters.all.iter().rev() {
            starter.describe(self, &mut description);
        }
        description
    }
}
