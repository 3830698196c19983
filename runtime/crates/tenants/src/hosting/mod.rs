//! What the run sequence knows of tenants: a host has them, and a tenant is started in a `Lodging`.

mod lodging;
mod settings;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;

pub use lodging::Lodging;
pub use settings::{Route, TenantsSettings, Terms};

use wasmboot_actuator::Endpoint;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::application::Settings;
use wasmboot_core::context::{Context, Service};
use wasmboot_core::plan::SourceBuilder;
use wasmboot_web::Router;

/// A host's tenants. They live above this layer, since they start applications.
#[async_trait]
pub trait Tenants: Service + Router + Endpoint {
    /// The host's beans have started. Until now requests for tenants have waited.
    async fn begin(self: Arc<Self>, host: Arc<Context>, shows_metrics: bool) -> Problems;

    /// Plans each tenant's folder. Its problems are warnings, since they would not stop the host.
    async fn check(self: Arc<Self>, host: Arc<Context>) -> Problems;
}

pub struct Host<'a> {
    pub settings: &'a Settings,
    pub starters: wasmboot_core::starter::Starters,
    /// That of its manifest.
    pub folder: PathBuf,
    pub source_builder: Arc<dyn SourceBuilder>,
    pub serves: bool,
    /// Its tenants are to be checked, in copies that are not kept.
    pub checks: bool,
    /// Under `wasmboot dev`, the application before it is still running.
    pub is_reloaded: bool,
}
