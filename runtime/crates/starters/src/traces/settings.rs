//! `[management.tracing]` and `[management.otlp]`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Flat, Located};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TracingSettings {
    /// Whether there are traces, if `management.otlp.tracing.endpoint` is set.
    pub enabled: bool,
    pub sampling: Sampling,
}

impl Default for TracingSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            sampling: Sampling::default(),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Sampling {
    /// The share of the traces that begin here that is recorded. A request's `traceparent` decides for itself.
    pub probability: Located<f64>,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            probability: Located {
                value: 1.0,
                place: None,
            },
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct OtlpSettings {
    pub tracing: ExportSettings,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ExportSettings {
    /// Where spans are sent by OTLP over HTTP, such as `http://localhost:4318/v1/traces`. It turns tracing on.
    pub endpoint: Located<String>,
    /// A header to send with them. Its value is kept secret.
    pub headers: Flat<Located<String>>,
    /// How long one attempt to send may take.
    pub timeout: Duration,
}

impl Default for ExportSettings {
    fn default() -> Self {
        Self {
            endpoint: Located::default(),
            headers: Flat::default(),
            timeout: Duration::seconds(10),
        }
    }
}
