//! A scheduled function, and its status as the endpoint `scheduledtasks` shows it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::claims::{ClaimStore, Job};
use super::settings::{ScheduleFunctionSettings, ScheduleSettings};
use super::trigger::Trigger;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Bean, Function};
use wasmboot_sandbox::FunctionId;

/// The lists of the endpoint `scheduledtasks`, named as in Spring Boot.
pub(super) const CATEGORIES: [&str; 4] = ["cron", "fixedDelay", "fixedRate", "custom"];

pub(super) struct ScheduledTask {
    pub bean: Weak<Bean>,
    pub function: FunctionId,
    pub initial_delay: Duration,
    pub trigger: Trigger,
    pub job: Job,
    /// `None` if every replica makes the calls.
    pub claims: Option<Arc<dyn ClaimStore>>,
    pub status: Mutex<Status>,
    /// `bean.function`.
    target: String,
}

#[derive(Default)]
pub(super) struct Status {
    pub is_running: bool,
    /// It stays set when the task is stopped, so that the task can resume there. `None` after the last call.
    pub next_run: Option<Timestamp>,
    pub last_run: Option<Run>,
}

/// One call that this replica has made.
pub(super) struct Run {
    pub started: Timestamp,
    pub state: RunState,
}

pub(super) enum RunState {
    Started,
    Succeeded,
    Failed { kind: String, message: String },
}

impl ScheduledTask {
    pub fn new(
        function: Function<'_, ScheduleFunctionSettings>,
        settings: &ScheduleSettings,
        application: &str,
        claims: Option<Arc<dyn ClaimStore>>,
    ) -> Result<Self, Problem> {
        let signature = function.signature();
        if !signature.params.is_empty() {
            let message = format!("{function} cannot have a `schedule`, since it is {signature}");
            return Err(Problem::error("type-mismatch", message).fix("schedule a function without parameters"));
        }
        let bean = function.bean.name();
        let label = function.bean.definition.world.label(function.id);
        Ok(Self {
            bean: Arc::downgrade(function.bean),
            function: function.id,
            initial_delay: settings.initial_delay.unwrap_or_default().0,
            trigger: Trigger::new(function, settings)?,
            job: Job {
                name: format!("{application}/{bean}/{label}"),
                rule: settings.to_string(),
                holder: format!("{:016x}", fastrand::u64(..)),
            },
            claims,
            status: Mutex::default(),
            target: format!("{bean}.{}", function.name()),
        })
    }

    /// One of [`CATEGORIES`].
    pub fn category(&self) -> &'static str {
        match self.trigger {
            Trigger::Cron { .. } => "cron",
            Trigger::FixedDelay(_) => "fixedDelay",
            Trigger::FixedRate(_) => "fixedRate",
            Trigger::Once => "custom",
        }
    }

    pub fn to_json(&self) -> Value {
        let mut task = match &self.trigger {
            Trigger::Cron { expression, .. } => json!({ "expression": expression }),
            Trigger::FixedRate(period) | Trigger::FixedDelay(period) => json!({
                "initialDelay": self.initial_delay.as_millis() as u64,
                "interval": period.as_millis() as u64,
            }),
            Trigger::Once => json!({ "trigger": "once" }),
        };
        task["runnable"] = json!({ "target": self.target });
        let status = self.status.lock();
        if let Some(time) = status.next_run.filter(|_| status.is_running) {
            task["nextExecution"] = json!({ "time": time.to_string() });
        }
        if let Some(run) = &status.last_run {
            task["lastExecution"] = run.to_json();
        }
        task
    }
}

impl Run {
    fn to_json(&self) -> Value {
        let time = self.started.to_string();
        match &self.state {
            RunState::Started => json!({ "time": time, "status": "STARTED" }),
            RunState::Succeeded => json!({ "time": time, "status": "SUCCESS" }),
            RunState::Failed { kind, message } => {
                json!({ "time": time, "status": "ERROR", "exception": { "type": kind, "message": message } })
            }
        }
    }
}
