//! Runs templates and expressions in pooled workers, within a policy's limits.
//!
//! Fuel does not bound minijinja. `(["text"] * 99999999) ~ ""` is a single step, which even the parser takes when it
//! folds constants, and a value that contains itself overflows the stack.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::channel::into_text;
use super::{Job, JobLimits, JobResult, Semaphore, VERSION, WorkerError, run_pooled};
use crate::policy::{Policy, block_in_place};

/// Each of a tenant's concurrent jobs may use an equal share of its memory limit, in addition to what it uses in the host.
const MAX_CONCURRENT_JOBS: usize = 4;
const MIN_JOB_MEMORY: u64 = 16 << 20;

/// A job of the template engine, whose input and output are text.
pub struct TemplateJob {
    pub name: &'static str,
    /// Runs in the worker.
    pub work: fn(&str) -> JobResult,
}

/// Shared by all running versions of a tenant.
struct JobPermits(Semaphore);

/// The total time of the jobs of one running version.
#[derive(Default)]
struct TimeSpent(Mutex<Duration>);

impl Job for TemplateJob {
    fn name(&self) -> &'static str {
        self.name
    }

    fn execute(&self, input: Vec<u8>) -> Result<Vec<u8>, String> {
        (self.work)(&into_text(input)).map(String::into_bytes)
    }
}

impl TemplateJob {
    /// Blocks for at most the policy's `timeout`, while another thread takes over the runtime's tasks. `answer` answers
    /// the job's queries, and may get the same one twice.
    pub fn run(&self, policy: &Policy, input: &str, mut answer: impl FnMut(&str) -> JobResult) -> JobResult {
        let start = Instant::now();
        let outcome = block_in_place(|| self.run_with_permit(policy, input, &mut answer));
        *policy.state.get_or_insert_with(TimeSpent::default).0.lock() += start.elapsed();
        outcome.map(into_text).map_err(|error| describe(policy, error))
    }

    /// Runs a job during a start. A start may have any number of jobs and cannot be cancelled between them, so their
    /// total time is checked here.
    pub fn run_at_start(&self, policy: &Policy, input: &str) -> JobResult {
        if *policy.state.get_or_insert_with(TimeSpent::default).0.lock() > policy.limits.start_time {
            return Err("those before it have used up `tenants.limits.start-time`".to_owned());
        }
        self.run(policy, input, |_| Err("there is no request".to_owned()))
    }

    fn run_with_permit(
        &self,
        policy: &Policy,
        input: &str,
        answer: &mut dyn FnMut(&str) -> JobResult,
    ) -> Result<Vec<u8>, WorkerError> {
        let start = Instant::now();
        let timeout = policy.limits.timeout;
        let permits = policy
            .account
            .state
            .get_or_insert_with(|| JobPermits(Semaphore::new(MAX_CONCURRENT_JOBS)));
        let _permit = permits.0.acquire(timeout).ok_or(WorkerError::TimedOut)?;
        let limits = JobLimits {
            memory: job_memory(policy),
            timeout: timeout.saturating_sub(start.elapsed()),
            max_output: policy.limits.value_size,
        };
        run_pooled(self, input.as_bytes(), limits, answer)
    }
}

fn job_memory(policy: &Policy) -> u64 {
    (policy.limits.memory / MAX_CONCURRENT_JOBS as u64).max(MIN_JOB_MEMORY)
}

/// Describes a failure by the limit that caused it.
fn describe(policy: &Policy, error: WorkerError) -> String {
    match error {
        WorkerError::Rejected(message) => message,
        WorkerError::TimedOut => "it takes longer than `tenants.limits.timeout`".to_owned(),
        WorkerError::OutputTooLarge => "its output is larger than `tenants.limits.value-size`".to_owned(),
        WorkerError::Crashed => format!(
            "it is nested too deeply, or takes more than its share of `tenants.limits.memory`, {} MiB",
            job_memory(policy) >> 20
        ),
        WorkerError::Unavailable(_) => {
            format!("it needs `wasmboot` {VERSION} as a worker process, which the host cannot run: {error}")
        }
    }
}
