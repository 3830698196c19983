//! Runs jobs on untrusted input in child processes: inspecting and compiling a tenant's components, and evaluating its
//! templates and expressions.
//!
//! wasmparser, Cranelift and minijinja do not bound their stack, memory or time, and a thread cannot be killed. A
//! process can be given a memory limit and be killed at any point. A worker is the `wasmboot` command, started with a
//! hidden argument, an empty environment, and a socket to the host as its standard input.
//!
//! [`run_pooled`] reuses idle workers, so a job costs one exchange over the socket. [`run_isolated`] starts a worker for
//! one job, so no other tenant's input can have influenced the output.

mod channel;
mod child;
mod process;
mod semaphore;
mod templates;

use std::io;
use std::time::Duration;

use parking_lot::Mutex;

use channel::Deadline;
pub use child::{ask_host, run_if_worker};
use process::Worker;
pub use semaphore::{Permit, Semaphore};
pub use templates::TemplateJob;

use crate::diagnostics::io_reason;

/// A worker must have the host's version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
const WORKER_ARGUMENT: &str = "--worker-process";
const MAX_IDLE_WORKERS: usize = 8;

static IDLE_WORKERS: Mutex<Vec<Worker>> = Mutex::new(Vec::new());

/// The output of a text job, or the answer to one of its queries. The error is a message, since only text crosses the
/// socket.
pub type JobResult = Result<String, String>;

/// A kind of work that a worker can do. The command passes every kind to [`run_if_worker`].
pub trait Job: Sync {
    /// Identifies the job to the worker. It contains no space.
    fn name(&self) -> &'static str;

    /// Does the work, in the worker. The error reaches the host as [`WorkerError::Rejected`].
    fn execute(&self, input: Vec<u8>) -> Result<Vec<u8>, String>;
}

/// The limits of one job.
#[derive(Clone, Copy)]
pub struct JobLimits {
    /// The bytes that the job may allocate, beyond what an idle worker uses.
    pub memory: u64,
    pub timeout: Duration,
    /// The maximum size in bytes of the output, and of each query.
    pub max_output: u64,
}

/// Why a job has no output.
#[derive(Debug, thiserror::Error)]
pub enum WorkerError {
    /// The job ran to its end and returned this message.
    #[error("{0}")]
    Rejected(String),
    #[error("it takes too long")]
    TimedOut,
    /// The worker died, which is how a failed allocation or a stack overflow ends it.
    #[error("its worker process has died")]
    Crashed,
    #[error("its output is too large")]
    OutputTooLarge,
    /// No worker could be started, or the socket failed.
    #[error("{}", io_reason(.0))]
    Unavailable(io::Error),
}

impl WorkerError {
    fn from_socket(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, FileTooLarge, TimedOut, UnexpectedEof, WouldBlock};
        match error.kind() {
            TimedOut | WouldBlock => Self::TimedOut,
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Crashed,
            FileTooLarge => Self::OutputTooLarge,
            _ => Self::Unavailable(error),
        }
    }
}

/// One job as the host submits it.
struct Request<'a> {
    job: &'a dyn Job,
    input: &'a [u8],
    limits: JobLimits,
    deadline: Deadline,
    /// The kernel counts processor time for the whole process, so only a worker with one job can have this limit.
    cpu_time: Option<Duration>,
}

/// Runs a job in an idle worker, or in a new one. It blocks for at most the job's timeout.
///
/// `answer` answers the job's calls of [`ask_host`]. It may get the same query twice, since the job may be retried.
pub fn run_pooled(
    job: &dyn Job,
    input: &[u8],
    limits: JobLimits,
    answer: &mut dyn FnMut(&str) -> JobResult,
) -> Result<Vec<u8>, WorkerError> {
    let request = Request {
        job,
        input,
        limits,
        deadline: Deadline::after(limits.timeout),
        cpu_time: None,
    };
    let mut attempt = |mut worker: Worker| {
        let outcome = worker.run(&request, answer);
        if matches!(outcome, Ok(_) | Err(WorkerError::Rejected(_))) {
            let mut idle = IDLE_WORKERS.lock();
            if idle.len() < MAX_IDLE_WORKERS {
                idle.push(worker);
            }
        }
        outcome
    };
    let idle = IDLE_WORKERS.lock().pop();
    match idle.map(&mut attempt) {
        // A reused worker may crash from what earlier jobs left in it, and those may have been another tenant's.
        None | Some(Err(WorkerError::Crashed)) => attempt(Worker::start()?),
        Some(outcome) => outcome,
    }
}

/// Runs a job at low priority in a worker of its own, which may use a processor for `cpu_time`.
pub fn run_isolated(
    job: &dyn Job,
    input: &[u8],
    limits: JobLimits,
    cpu_time: Duration,
) -> Result<Vec<u8>, WorkerError> {
    let request = Request {
        job,
        input,
        limits,
        deadline: Deadline::after(limits.timeout),
        cpu_time: Some(cpu_time),
    };
    Worker::start()?.run(&request, &mut |_| Err("this job has no queries".to_owned()))
}
