//! The function key `schedule`.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located, Shorthand};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ScheduleFunctionSettings {
    /// Calls it at these times. A single value is `cron`.
    schedule: Option<Located<Shorthand<ScheduleSettings>>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ScheduleSettings {
    /// Six fields as in Spring, five as in crontab, or a macro such as `@daily`. `-` turns the schedule off.
    pub cron: Option<Located<String>>,
    /// The time zone of `cron`, such as `Europe/Berlin`. The default is the machine's.
    pub zone: Option<Located<String>>,
    /// The time from one call's start to the next one's.
    pub fixed_rate: Option<Duration>,
    /// The time from one call's end to the next one's start.
    pub fixed_delay: Option<Duration>,
    /// The time before the first call. If it is the only key, there is only that call.
    pub initial_delay: Option<Duration>,
    /// Every replica makes the calls, even with PostgreSQL or Redis.
    pub each_replica: bool,
}

impl ScheduleFunctionSettings {
    /// The schedule, unless it is turned off.
    pub(super) fn schedule(&self) -> Option<&Located<Shorthand<ScheduleSettings>>> {
        let is_off = |schedule: &ScheduleSettings| schedule.cron.as_ref().is_some_and(|cron| cron.value == "-");
        self.schedule.as_ref().filter(|schedule| !is_off(&schedule.0))
    }
}

/// `wasmboot check` shows this text, and replicas store it with their claims to notice a changed schedule.
impl fmt::Display for ScheduleSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(cron) = &self.cron {
            write!(f, "at \"{}\"", cron.value)
        } else if let Some(rate) = self.fixed_rate {
            write!(f, "every {rate}")
        } else if let Some(delay) = self.fixed_delay {
            write!(f, "with pauses of {delay}")
        } else {
            f.write_str("once")
        }
    }
}
