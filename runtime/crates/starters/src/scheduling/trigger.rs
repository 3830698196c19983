//! When a scheduled function is called.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::cron::Cron;
use super::settings::{ScheduleFunctionSettings, ScheduleSettings};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_core::context::Function;

pub(super) enum Trigger {
    Cron {
        cron: Box<Cron>,
        zone: TimeZone,
        /// As it was written.
        expression: String,
    },
    /// The time from one call's start to the next one's.
    FixedRate(Duration),
    /// The time from one call's end to the next one's start.
    FixedDelay(Duration),
    /// A single call, after the initial delay.
    Once,
}

impl Trigger {
    pub fn new(function: Function<'_, ScheduleFunctionSettings>, settings: &ScheduleSettings) -> Result<Self, Problem> {
        let mistake = match (&settings.cron, settings.fixed_rate, settings.fixed_delay) {
            (Some(expression), None, None) => return Self::cron(function, expression, settings),
            (None, Some(rate), None) if !rate.0.is_zero() => return Ok(Self::FixedRate(rate.0)),
            (None, None, Some(delay)) if !delay.0.is_zero() => return Ok(Self::FixedDelay(delay.0)),
            (None, None, None) if settings.initial_delay.is_some() => return Ok(Self::Once),
            (None, None, None) => "has none of `cron`, `fixed-rate` and `fixed-delay`",
            (None, Some(_), None) | (None, None, Some(_)) => "has 0 as its time",
            _ => "has more than one of `cron`, `fixed-rate` and `fixed-delay`",
        };
        let problem = Problem::error("invalid-value", format!("the schedule of {function} {mistake}"));
        Err(problem.fix("write schedule.fixed-rate = \"10s\", or schedule = \"0 0 * * * *\""))
    }

    fn cron(
        function: Function<'_, ScheduleFunctionSettings>,
        expression: &Located<String>,
        settings: &ScheduleSettings,
    ) -> Result<Self, Problem> {
        let invalid = |what: String| {
            Problem::error("invalid-value", format!("the schedule of {function} {what}")).at(&expression.place)
        };
        let cron = Cron::parse(expression).map_err(|error| {
            invalid(format!("is not valid: {error}")).fix(
                "write second, minute, hour, day, month and weekday, such as \"0 30 2 * * MON-FRI\", or use `fixed-rate`",
            )
        })?;
        let zone = time_zone(settings)?;
        if cron.next(Timestamp::now(), &zone).is_none() {
            let problem = invalid(format!("never comes: no date fits `{}`", expression.value));
            return Err(problem.fix("correct its day and month, or write \"-\" to turn it off"));
        }
        Ok(Self::Cron {
            cron: Box::new(cron),
            zone,
            expression: expression.value.clone(),
        })
    }
}

fn time_zone(settings: &ScheduleSettings) -> Result<TimeZone, Problem> {
    let Some(name) = settings.zone.as_ref().filter(|name| !name.is_empty()) else {
        return Ok(TimeZone::system());
    };
    TimeZone::get(name).map_err(|_| {
        let message = format!("this machine knows no time zone `{}`", name.value);
        Problem::error("invalid-value", message)
            .at(&name.place)
            .fix("write one such as Europe/Berlin or UTC; a bare system needs the package tzdata")
    })
}
