//! Spring Boot for WebAssembly components: wires components by their WIT types, configures them,
//! runs their lifecycle and serves them.
//!
//! Start with [`Application::builder`]. Arguments and results are JSON, as [`serde_json`] has it.

#![warn(missing_docs)]

#[path = "../crates/core/src/application/mod.rs"]
#[allow(missing_docs)]
mod application;
mod cli;
#[path = "../crates/project/src/lib.rs"]
mod project;
#[path = "../crates/tenants/src/lib.rs"]
mod tenants;

use std::path::Path;
use std::sync::Arc;

pub use application::{Application, Builder};
/// For implementing the traits that have async functions.
pub use async_trait::async_trait;
#[doc(hidden)]
pub use cli::main;
pub use wasmboot_config::diagnostics::{BoxError, Error};
pub use wasmboot_config::environment::{EnvironmentPostProcessor, Order, Properties, Rank};
pub use wasmboot_core::context::{
    Aspect, BeanInstance, BeanPostProcessor, Bootstrap, Call, Condition, DefinitionPostProcessor, Event, Extensions,
    Failure, Initializer, Interceptor, RegistryPostProcessor, Reply, RunListener, Scope, Step, Treatment,
};
pub use wasmboot_core::plan::{BeanDefinition, Definitions, Verdict};

/// Extending the server. Requests and responses are those of the crate `http`.
pub mod web {
    pub use wasmboot_web::public_body::Body;
    pub use wasmboot_web::{Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver};
}

impl Application {
    /// Begins an application from its manifest, from the folder that holds its `app.toml`, or from a package.
    pub fn builder(manifest: impl AsRef<Path>) -> Builder {
        let mut builder = Builder::new(manifest.as_ref(), Arc::new(project::Projects::new(manifest.as_ref())));
        builder.hosting = Some(tenants::of_host);
        builder
    }
}
