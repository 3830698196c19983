//! Spring Boot for WebAssembly components: wires components by their WIT types, configures them,
//! runs their lifecycle and serves them.
//!
//! Start with [`Application::builder`]. Arguments and results are JSON, as [`serde_json`] has it.

#![warn(missing_docs)]

#[cfg(not(unix))]
compile_error!("wasmboot needs a Unix system; on Windows, use WSL");

// Each module uses only those after it in this list.
mod cli;

mod project;

mod tenants;

mod application;

mod starters;

mod context;

mod plan;

mod sandbox;

mod environment;

mod files;

mod tenancy;

mod diagnostics;

mod threads;

#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod generated;
#[cfg(test)]
mod libfuzzer;

use std::path::Path;
use std::sync::Arc;

pub use application::{Application, Builder};
/// For implementing the traits that have async functions.
pub use async_trait::async_trait;
#[doc(hidden)]
pub use cli::main;
pub use context::{
    Aspect, BeanInstance, BeanPostProcessor, Bootstrap, Call, Condition, DefinitionPostProcessor, Event, Extensions,
    Failure, Initializer, Interceptor, RegistryPostProcessor, Reply, RunListener, Scope, Step, Treatment,
};
pub use diagnostics::{BoxError, Error};
pub use environment::{EnvironmentPostProcessor, Order, Properties, Rank};
pub use plan::{BeanDefinition, Definitions, Verdict};

/// Extending the server. Requests and responses are those of the crate `http`.
pub mod web {
    pub use crate::starters::web::public_body::Body;
    pub use crate::starters::web::{Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver};
}

impl Application {
    /// Begins an application from its manifest, from the folder that holds its `app.toml`, or from a package.
    pub fn builder(manifest: impl AsRef<Path>) -> Builder {
        let mut builder = Builder::new(manifest.as_ref(), Arc::new(project::Projects::new(manifest.as_ref())));
        builder.hosting = Some(tenants::of_host);
        builder
    }
}
