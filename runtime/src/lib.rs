//! Spring Boot for WebAssembly components: wires components by their WIT types, configures them,
//! runs their lifecycle and serves them.
//!
//! Start with [`Application::builder`]. Arguments and results are JSON, as [`serde_json`] has it.
//!
//! ```
//! use serde_json::json;
//! use wasmboot::Application;
//! # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
//! # let folder = wasmboot_testing::example::calculator();
//!
//! let application = Application::builder(&folder).start().await?;
//! let sum = application.call("calculator", "add", &[json!(2), json!(3)]).await?;
//! assert_eq!(sum, 5);
//! application.close().await;
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod application;
mod builder;
mod built_in;
#[cfg(feature = "cli")]
mod cli;
#[cfg(not(feature = "project"))]
mod prebuilt;

pub use application::Application;
/// For implementing the traits that have async functions.
pub use async_trait::async_trait;
pub use builder::Builder;
#[cfg(feature = "cli")]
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
#[cfg(feature = "web")]
pub mod web {
    pub use wasmboot_web::Body;
    pub use wasmboot_web::{Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver};
}

/// Writing a starter: a feature with keys in the manifest, advice, host interfaces, health checks and metrics.
pub mod starter {
    pub use wasmboot_config::diagnostics::{Problem, Problems};
    pub use wasmboot_config::environment::{Duration, Located, Shorthand, Size};
    pub use wasmboot_core::context::{
        Bean, Context, Factory, Function, HealthIndicator, HostCall, HostInterface, Measure, Meter, Reading,
    };
    pub use wasmboot_core::starter::OpenFor;
    pub use wasmboot_core::starter::{
        ApplicationInfo, BeanDetail, Declaration, Description, HostImport, Planning, SettingsType, Setup, Starter,
    };
    pub use wasmboot_sandbox::Values;
}

/// All keys of the manifest, from which the reference and the JSON Schema are generated.
#[doc(hidden)]
pub fn schema() -> &'static wasmboot_core::plan::Schema {
    built_in::STARTERS.schema()
}
