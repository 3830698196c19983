//! The Redis server in which replicas share sessions, cached results, schedules and optionally key-value buckets.
//!
//! Once `app.redis.url` is set, this starter is the service [`Redis`] and the health check `redis`. Whatever must happen
//! atomically in Redis is a Lua [`script`].

mod client;
mod error;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Map, Value};

pub use client::{Redis, script};
pub use error::RedisError;
pub use settings::RedisSettings;

use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::{Context, HealthIndicator};
use wasmboot_core::starter::{Declaration, Description, OpenFor, Planning, Setup, Starter};

#[async_trait]
impl Starter for Redis {
    const NAME: &'static str = "redis";
    const TABLE: &'static str = "app.redis";

    type Settings = RedisSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.configure(|settings, configuring| {
            // A test is a single process, so it keeps in memory whatever would be in Redis.
            if configuring.is_test {
                settings.update(|redis: &mut RedisSettings| *redis = RedisSettings::default());
            }
            Ok(())
        });
    }

    fn new(settings: &RedisSettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        if settings.url.is_empty() {
            return None;
        }
        let application = setup.application.settings;
        let name = application.is_named.then_some(application.app.name.as_str());
        setup
            .problems
            .capture(Self::from_settings(settings, name))
            .map(Arc::new)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        plan.health_check("redis", self.clone());
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        if open_for == OpenFor::Start {
            problems.capture(self.connect_at_start().await);
        }
    }

    async fn close(&self) {
        self.disconnect();
    }

    fn describe(&self, _: &Context, description: &mut Description) {
        description.has_shared_store = true;
    }
}

#[async_trait]
impl HealthIndicator for Redis {
    async fn check(&self) -> Result<Map<String, Value>, BoxError> {
        self.check_health().await?;
        Ok(Map::new())
    }
}
