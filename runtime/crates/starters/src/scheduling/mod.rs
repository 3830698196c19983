//! `schedule`: calls a function by the clock, from the end of the refresh on. Its calls never overlap, and one
//! that falls due during the one before is left out.

mod agenda;
mod claims;
mod cron;
#[cfg(test)]
mod fuzz;
mod running;

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

pub use agenda::Agenda;
use async_trait::async_trait;
pub use claims::{Claims, Job, LEASE};
use cron::Cron;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Bean, Context, Function, Round, Service, lock, until};
use wasmboot_core::plan::advice::ScheduleSettings;
use wasmboot_sandbox::FunctionId;

pub struct Scheduler {
    /// Where replicas agree on their turns, if there is such a place.
    claims: Option<Arc<dyn Claims>>,
    schedules: Mutex<Vec<Arc<Schedule>>>,
    running: Mutex<Option<(CancellationToken, JoinSet<Option<()>>)>>,
    resumed: Agenda,
    held: Option<CancellationToken>,
}

struct Schedule {
    bean: Weak<Bean>,
    function: FunctionId,
    initial_delay: Duration,
    times: Times,
    /// `bean.function`.
    target: String,
    expression: Option<String>,
    job: Job,
    /// `None` if each replica makes the calls.
    claims: Option<Arc<dyn Claims>>,
    history: Mutex<running::History>,
}

enum Times {
    Cron(Box<Cron>, TimeZone),
    Rate(Duration),
    Delay(Duration),
    Once,
}

impl Scheduler {
    pub fn new(claims: Option<Arc<dyn Claims>>) -> Self {
        Self {
            claims,
            schedules: Mutex::default(),
            running: Mutex::default(),
            resumed: Agenda::default(),
            held: None,
        }
    }

    /// For the endpoint `scheduledtasks`.
    pub fn describe(&self) -> serde_json::Value {
        let tasks: Vec<_> = lock(&self.schedules)
            .iter()
            .map(|schedule| schedule.describe())
            .collect();
        let list = |kind| {
            (
                kind,
                Vec::from_iter(
                    tasks
                        .iter()
                        .filter(|(own, _)| *own == kind)
                        .map(|(_, task)| task.clone()),
                ),
            )
        };
        serde_json::Value::from_iter(["cron", "fixedDelay", "fixedRate", "custom"].map(list))
    }
}

#[async_trait]
impl Service for Scheduler {
    fn plan(&self, round: &mut Round<'_>) {
        for function in round.functions() {
            let Some(settings) = &function.settings.schedule else {
                continue;
            };
            let claims = self
                .claims
                .clone()
                .filter(|_| !settings.0.each_replica && !round.context.is_for_a_call())
                .inspect(|claims| claims.prepare());
            let schedule = Schedule::new(function, &settings.0, round.context.id(), claims)
                .map_err(|problem| problem.at(&settings.place));
            lock(&self.schedules).extend(round.keep(function.bean, schedule).map(Arc::new));
        }
    }

    fn start(&self, context: &Context) {
        lock(&self.running).get_or_insert_with(|| {
            let (stop, mut tasks) = (CancellationToken::new(), JoinSet::new());
            for schedule in lock(&self.schedules).iter().filter(|_| !context.is_for_a_call()) {
                let resumed = self.resumed.0.get(&schedule.job.name).copied();
                if resumed != Some(None) {
                    lock(&schedule.history).resumes_at = resumed.flatten().or_else(|| Some(Timestamp::now()));
                    let running = schedule.clone().run(context.caller(), stop.clone(), resumed.flatten());
                    let (held, stop) = (self.held.clone(), stop.clone());
                    tasks.spawn(tenancy::inherit(async move {
                        if let Some(held) = held {
                            stop.run_until_cancelled(held.cancelled()).await?;
                        }
                        running.await;
                        Some(())
                    }));
                }
            }
            (stop, tasks)
        });
    }

    async fn stop(&self, deadline: Option<Instant>) {
        let Some((stop, mut tasks)) = lock(&self.running).take() else {
            return;
        };
        stop.cancel();
        if until(deadline, async { while tasks.join_next().await.is_some() {} })
            .await
            .is_none()
        {
            tracing::warn!(
                "Scheduled calls are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
            tasks.shutdown().await;
        }
    }

    fn keeps_running(&self) -> bool {
        !lock(&self.schedules).is_empty()
    }
}

impl Schedule {
    fn new(
        function: Function<'_>,
        settings: &ScheduleSettings,
        application: &str,
        claims: Option<Arc<dyn Claims>>,
    ) -> Result<Self, Problem> {
        if !function.signature().params.is_empty() {
            let problem = Problem::error(
                "type-mismatch",
                format!(
                    "{function} cannot have a `schedule`, since it is {}",
                    function.signature()
                ),
            );
            return Err(problem.fix("schedule a function without parameters"));
        }
        let times = match (&settings.cron, settings.fixed_rate, settings.fixed_delay) {
            (Some(text), None, None) => {
                let cron = Cron::parse(text).map_err(|reason| {
                    Problem::error("invalid-value", format!("the schedule of {function} is not valid: {reason}"))
                        .at(&text.place)
                        .fix("write second, minute, hour, day, month and weekday, such as \"0 30 2 * * MON-FRI\", or use `fixed-rate`")
                })?;
                let zone = zone(settings)?;
                if cron.next(Timestamp::now(), &zone).is_none() {
                    let problem = Problem::error(
                        "invalid-value",
                        format!("the schedule of {function} never comes: no date fits `{}`", text.value),
                    );
                    return Err(problem
                        .at(&text.place)
                        .fix("correct its day and month, or write \"-\" to turn it off"));
                }
                Times::Cron(Box::new(cron), zone)
            }
            (None, Some(rate), None) if !rate.0.is_zero() => Times::Rate(rate.0),
            (None, None, Some(delay)) if !delay.0.is_zero() => Times::Delay(delay.0),
            (None, None, None) if settings.initial_delay.is_some() => Times::Once,
            (cron, rate, delay) => {
                let what = match [cron.is_some(), rate.is_some(), delay.is_some()]
                    .into_iter()
                    .filter(|is_given| *is_given)
                    .count()
                {
                    0 => "has none of `cron`, `fixed-rate` and `fixed-delay`",
                    1 => "has 0 as its time",
                    _ => "has more than one of `cron`, `fixed-rate` and `fixed-delay`",
                };
                let problem = Problem::error("invalid-value", format!("the schedule of {function} {what}"));
                return Err(problem.fix("write schedule.fixed-rate = \"10s\", or schedule = \"0 0 * * * *\""));
            }
        };
        let target = format!("{}.{}", function.bean.name(), function.name());
        let job = Job {
            name: format!(
                "{application}/{}/{}",
                function.bean.name(),
                function.bean.definition.world.label(function.id)
            ),
            rule: settings.to_string(),
            holder: format!("{:016x}", fastrand::u64(..)),
        };
        Ok(Self {
            target,
            expression: settings.cron.as_ref().map(|cron| cron.value.clone()),
            job,
            claims,
            history: Mutex::default(),
            bean: Arc::downgrade(function.bean),
            function: function.id,
            initial_delay: settings.initial_delay.unwrap_or_default().0,
            times,
        })
    }
}

fn zone(settings: &ScheduleSettings) -> Result<TimeZone, Problem> {
    let Some(name) = settings.zone.as_ref().filter(|name| !name.is_empty()) else {
        return Ok(TimeZone::system());
    };
    TimeZone::get(name).map_err(|_| {
        Problem::error(
            "invalid-value",
            format!("this machine knows no time zone `{}`", name.value),
        )
        .at(&name.place)
        .fix("write one such as Europe/Berlin or UTC; a bare system needs the package tzdata")
    })
}
