//! The keys `timed` and `logged`, of a function and of a rule in `app.advice`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located, Shorthand, Unbound};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CallLogFunctionSettings {
    /// Logs how long each call takes. It may be just `true`.
    pub timed: Option<Located<Shorthand<TimedSettings>>>,
    /// Logs each call's arguments and result, with secrets masked.
    pub logged: Option<bool>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CallLogRuleSettings {
    /// As for a function.
    #[schemars(with = "Option<Shorthand<Unbound>>")]
    pub timed: Option<Located<Shorthand<TimedSettings>>>,
    /// As for a function.
    pub logged: Option<bool>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TimedSettings {
    /// `false` turns it off.
    pub enabled: bool,
    /// Only a call that takes longer is logged, and as a warning.
    pub over: Duration,
}

impl Default for TimedSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            over: Duration::default(),
        }
    }
}
