//! The web starter's keys. The doc comment of each field is its entry in the properties reference.

mod beans;
mod server;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub use beans::*;
pub use server::*;

use wasmboot_config::environment::Duration;

// These are the keys in `[app]`.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AppSettings {
    /// Whether there is a server. By default there is one if a bean has a route or exports an HTTP handler.
    pub web: Option<WebType>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum WebType {
    None,
    Blocking,
    Reactive,
}

/// A time-out of zero means none.
pub(crate) fn nonzero(timeout: Duration) -> Option<std::time::Duration> {
    Some(timeout.0).filter(|timeout| !timeout.is_zero())
}

/// Returns when a time-out that starts now ends, if it ever does.
pub(crate) fn deadline_after(timeout: Duration) -> Option<Instant> {
    Instant::now().checked_add(nonzero(timeout)?)
}
