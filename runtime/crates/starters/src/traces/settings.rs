//! `[management.tracing]` and `[management.otlp]`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Flat, Located};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TracesSettings {
    pub tracing: TracingSettings,
    pub otlp: OtlpSettings,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TracingSettings {
    /// Whether traces are recorded, once a collector's endpoint is set.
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
    /// The share of new traces that is recorded. A request with a `traceparent` follows that header's decision.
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
    /// A header to send with them. Its value is masked as a secret.
    pub headers: Flat<Located<String>>,
    /// The time-out of one attempt to send.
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
