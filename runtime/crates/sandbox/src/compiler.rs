//! Inspects and compiles untrusted components in worker processes, since neither wasmparser nor Cranelift bounds its
//! stack, its memory or its time.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::{self, Size};
use wasmboot_config::policy::Policy;
use wasmboot_config::worker_process::{Job, JobLimits, Semaphore, VERSION, WorkerError, run_isolated};
use wasmtime::Engine;

use crate::engine::{engine_config, uncompilable};
use crate::{Binary, World};

/// The host reads a component's types itself once a worker has done so within these three limits.
const INSPECTION_MEMORY: u64 = 128 << 20;
const INSPECTION_CPU_TIME: Duration = Duration::from_secs(5);
/// A quarter of the stack that the host's threads have.
const INSPECTION_STACK_SIZE: usize = 512 << 10;
const MAX_MESSAGE_BYTES: usize = 1024;

/// These are separate so that an inspection never waits for a compilation. A start acquires one permit at a time, so a
/// tenant with many components goes to the back of the queue after each.
static INSPECTIONS: LazyLock<Semaphore> = LazyLock::new(worker_permits);
static COMPILATIONS: LazyLock<Semaphore> = LazyLock::new(worker_permits);

/// The jobs that the command must offer when it runs as a worker process.
pub const COMPILER_JOBS: [&dyn Job; 3] = [
    &Inspect,
    &Compile { is_concurrent: false },
    &Compile { is_concurrent: true },
];

/// There are at least two permits, so that one slow component does not delay all others.
fn worker_permits() -> Semaphore {
    Semaphore::new(std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 2).clamp(2, 8)))
}

/// Checks that the host can afford to read the component's types. They may still be invalid.
pub(crate) fn inspect(policy: &Policy, path: &Path, bytes: &[u8]) -> Result<(), Problem> {
    let _permit = INSPECTIONS.acquire(Duration::MAX);
    let limits = JobLimits {
        memory: INSPECTION_MEMORY + bytes.len() as u64,
        timeout: policy.limits.compile_time,
        max_output: MAX_MESSAGE_BYTES as u64,
    };
    let reason = match run_isolated(&Inspect, bytes, limits, INSPECTION_CPU_TIME) {
        Ok(_) => return Ok(()),
        Err(error @ WorkerError::Unavailable(_)) => return Err(no_worker(path, &error)),
        Err(WorkerError::Rejected(reason)) => reason,
        Err(WorkerError::TimedOut) => format!(
            "reading its types takes over {} of a processor, or longer than `tenants.limits.compile-time`",
            environment::Duration(INSPECTION_CPU_TIME)
        ),
        Err(WorkerError::Crashed | WorkerError::OutputTooLarge) => {
            "its types are too large or nested too deeply".to_owned()
        }
    };
    let message = format!("{} is too complex for a tenant: {reason}", display_path(path));
    Err(Problem::error("too-large", message).fix("build it from a smaller WIT world, with a usual toolchain"))
}

/// Returns the machine code, in the form that `Component::deserialize` takes.
pub(crate) fn compile(binary: &Binary) -> Result<Vec<u8>, Problem> {
    let _permit = COMPILATIONS.acquire(Duration::MAX);
    let policy_limits = &binary.policy.limits;
    let job = Compile {
        is_concurrent: binary.world.is_concurrent,
    };
    let limits = JobLimits {
        memory: policy_limits.compile_memory,
        timeout: policy_limits.compile_time,
        max_output: policy_limits.component_size.saturating_mul(4).saturating_add(16 << 20),
    };
    let reason = match run_isolated(&job, &binary.take_bytes()?, limits, policy_limits.compile_time) {
        Ok(code) => return Ok(code),
        Err(error @ WorkerError::Unavailable(_)) => return Err(no_worker(&binary.path, &error)),
        Err(WorkerError::Rejected(reason)) => return Err(uncompilable(binary, reason)),
        Err(WorkerError::TimedOut) => format!(
            "takes longer than `tenants.limits.compile-time`, {}",
            environment::Duration(policy_limits.compile_time)
        ),
        Err(WorkerError::Crashed) => format!(
            "takes more memory than `tenants.limits.compile-memory`, {}",
            Size(policy_limits.compile_memory)
        ),
        Err(WorkerError::OutputTooLarge) => {
            "produces more machine code than `tenants.limits.component-size` allows".to_owned()
        }
    };
    let message = format!("compiling {} {reason}", display_path(&binary.path));
    Err(Problem::error("too-large", message)
        .fix("build it for release or split it into smaller beans, or have the host raise the limit"))
}

fn no_worker(path: &Path, error: &WorkerError) -> Problem {
    let message = format!(
        "{} needs `wasmboot` {VERSION} as a worker process, which cannot be run: {error}",
        display_path(path)
    );
    Problem::error("engine", message).fix(format!(
        "on the host, let the process start others; a program that embeds wasmboot needs the command in version {VERSION} on its PATH"
    ))
}

struct Inspect;

impl Job for Inspect {
    fn name(&self) -> &'static str {
        "inspect"
    }

    fn execute(&self, bytes: Vec<u8>) -> Result<Vec<u8>, String> {
        // An invalid component passes, since the host can then safely find out what is wrong with it.
        let check = move || World::read(&bytes, "it").map_or(Ok(()), |world| world.check_complexity());
        #[expect(
            clippy::disallowed_methods,
            reason = "a worker has no policy, and the thread needs a small stack"
        )]
        let thread = std::thread::Builder::new()
            .stack_size(INSPECTION_STACK_SIZE)
            .spawn(check);
        match thread.map(|thread| thread.join()) {
            Ok(Ok(Ok(()))) => Ok(Vec::new()),
            Ok(Ok(Err(error))) => Err(error.to_string()),
            Ok(Err(_)) | Err(_) => Err("its types cannot be read".to_owned()),
        }
    }
}

struct Compile {
    is_concurrent: bool,
}

impl Job for Compile {
    fn name(&self) -> &'static str {
        if self.is_concurrent {
            "compile-concurrent"
        } else {
            "compile"
        }
    }

    fn execute(&self, bytes: Vec<u8>) -> Result<Vec<u8>, String> {
        let mut config = engine_config(self.is_concurrent);
        config.parallel_compilation(false);
        let code = Engine::new(&config).and_then(|engine| engine.precompile_component(&bytes));
        code.map_err(|error| {
            // The host takes a crash for the memory limit, as it does for any other failed allocation.
            if error.is::<wasmtime::OutOfMemory>() {
                std::process::abort();
            }
            let mut message = error.root_cause().to_string();
            message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
            message
        })
    }
}
