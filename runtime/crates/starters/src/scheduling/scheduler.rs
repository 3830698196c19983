//! Starts and stops an application's scheduled tasks. They can resume where those of an earlier start stopped, which is
//! how the schedules of a dormant tenant keep their times.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::claims::ClaimStore;
use super::runner::Runner;
use super::task::{CATEGORIES, ScheduledTask};
use wasmboot_core::context::{Context, until};

/// The scheduling starter, which is also the service through which others see and control the tasks.
pub struct Scheduler {
    pub(super) claims: Option<Arc<dyn ClaimStore>>,
    tasks: Mutex<Vec<Arc<ScheduledTask>>>,
    running: Mutex<Option<Running>>,
    /// Where the tasks of an earlier start stopped.
    resume_at: Arc<NextRuns>,
    /// If set, started tasks wait until it is cancelled.
    paused: Option<CancellationToken>,
}

struct Running {
    stop: CancellationToken,
    runners: JoinSet<()>,
}

/// The time of each job's next call, or `None` for a job that has had its last.
///
/// If an application is given this as a service, its tasks continue at these times, and start paused.
#[derive(Clone, Default)]
pub struct NextRuns(HashMap<String, Option<Timestamp>>);

impl NextRuns {
    /// The earliest of the times.
    pub fn earliest(&self) -> Option<Timestamp> {
        self.0.values().flatten().min().copied()
    }
}

impl Scheduler {
    pub(super) fn create(claims: Option<Arc<dyn ClaimStore>>, resume_at: Option<Arc<NextRuns>>) -> Self {
        Self {
            claims,
            tasks: Mutex::default(),
            running: Mutex::default(),
            paused: resume_at.is_some().then(CancellationToken::new),
            resume_at: resume_at.unwrap_or_default(),
        }
    }

    /// Lets paused tasks run.
    pub fn resume(&self) {
        if let Some(paused) = &self.paused {
            paused.cancel();
        }
    }

    pub fn next_runs(&self) -> NextRuns {
        let tasks = self.tasks.lock();
        let times = tasks
            .iter()
            .map(|task| (task.job.name.clone(), task.status.lock().next_run));
        NextRuns(times.collect())
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.lock().is_empty()
    }

    /// The body of `/actuator/scheduledtasks`.
    pub fn describe(&self) -> Value {
        let tasks = self.tasks.lock();
        let list = |category: &str| -> Value {
            let tasks = tasks.iter().filter(|task| task.category() == category);
            tasks.map(|task| task.to_json()).collect()
        };
        CATEGORIES
            .into_iter()
            .map(|category| (category, list(category)))
            .collect()
    }

    pub(super) fn add(&self, task: ScheduledTask) {
        self.tasks.lock().push(Arc::new(task));
    }

    /// Does nothing if the tasks are running.
    pub(super) fn start_tasks(&self, context: &Context) {
        let mut running = self.running.lock();
        if running.is_some() {
            return;
        }
        let stop = CancellationToken::new();
        let mut runners = JoinSet::new();
        for task in self.tasks.lock().iter() {
            let resume_at = match self.resume_at.0.get(&task.job.name) {
                Some(None) => continue,
                Some(time) => *time,
                None => None,
            };
            // A task that is stopped before it has run must not count as finished.
            task.status.lock().next_run = Some(resume_at.unwrap_or_else(Timestamp::now));
            let task = task.clone();
            let caller = context.caller();
            let paused = self.paused.clone();
            let stop = stop.clone();
            context.policy().spawn_in(&mut runners, async move {
                if let Some(paused) = paused
                    && stop.run_until_cancelled(paused.cancelled()).await.is_none()
                {
                    return;
                }
                Runner::new(task, caller).run(stop, resume_at).await;
            });
        }
        *running = Some(Running { stop, runners });
    }

    /// Starts no more calls, and cancels those that are still running at the deadline.
    pub async fn stop_tasks(&self, deadline: Option<Instant>) {
        let Some(Running { stop, mut runners }) = self.running.lock().take() else {
            return;
        };
        stop.cancel();
        let all_ended = async { while runners.join_next().await.is_some() {} };
        if until(deadline, all_ended).await.is_none() {
            tracing::warn!(
                "Scheduled calls are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
            runners.shutdown().await;
        }
    }
}
