//! A created starter, behind the interface through which a context drives it.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;
use wasmboot_config::diagnostics::Problems;
use wasmboot_sandbox::BoxFuture;

use super::{Description, Planning, Starter};
use crate::context::{Context, Occasion, Reading, Round, Service};

type ReadMetrics = dyn Fn(&mut Vec<Reading>) + Send + Sync;

/// What a starter has registered through its `Setup`.
#[derive(Default)]
pub(super) struct Hooks {
    pub metrics: Vec<Box<ReadMetrics>>,
    pub before_destroy: Vec<Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>>,
}

pub(super) struct Running<S> {
    starter: Arc<S>,
    hooks: Hooks,
}

impl<S> Running<S> {
    pub fn new(starter: Arc<S>, hooks: Hooks) -> Self {
        Self { starter, hooks }
    }
}

#[async_trait]
impl<S: Starter> Service for Running<S> {
    fn plan(&self, round: &mut Round<'_>) {
        self.starter.plan(&mut Planning::new(round));
    }

    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        self.starter.open(occasion, problems).await;
    }

    fn start(&self, context: &Context) {
        self.starter.start(context);
    }

    async fn stop(&self, deadline: Option<Instant>) {
        self.starter.stop(deadline).await;
    }

    async fn end(&self) {
        for hook in &self.hooks.before_destroy {
            hook().await;
        }
    }

    async fn close(&self) {
        self.starter.close().await;
    }

    fn measure(&self, readings: &mut Vec<Reading>) {
        for read in &self.hooks.metrics {
            read(readings);
        }
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        self.starter.describe(context, description);
    }
}
