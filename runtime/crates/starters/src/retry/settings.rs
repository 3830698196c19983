//! The key `retry`, of a function and of a rule in `app.advice`.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located, Shorthand, Unbound};

/// In `retry.on`, this stands for a trap or a time-out.
pub(super) const ON_FAILURE: &str = "failure";

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RetryFunctionSettings {
    /// Calls it again after a failure or an error. It may be just `true`.
    pub retry: Option<Located<Shorthand<RetrySettings>>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RetryRuleSettings {
    /// As for a function.
    #[schemars(with = "Option<Shorthand<Unbound>>")]
    pub retry: Option<Located<Shorthand<RetrySettings>>>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RetrySettings {
    /// `false` turns it off.
    pub enabled: bool,
    /// The maximum number of calls, including the first. It is at most 100.
    pub attempts: NonZeroU32,
    /// The pause before the second call.
    pub delay: Duration,
    /// The factor by which each further pause grows.
    pub multiplier: f64,
    /// The longest pause.
    pub max_delay: Duration,
    /// The maximum random time that is added to each pause.
    pub jitter: Duration,
    /// The cases of its error that are retried, and `failure` for a trap or a time-out. The default is all.
    pub on: Vec<Located<String>>,
}

impl Default for RetrySettings {
    fn default() -> Self {
        Self {
            enabled: true,
            attempts: const { NonZeroU32::new(3).unwrap() },
            delay: Duration(std::time::Duration::from_millis(100)),
            multiplier: 2.0,
            max_delay: Duration::seconds(10),
            jitter: Duration::default(),
            on: Vec::new(),
        }
    }
}
