//! Has a child process inspect and compile a tenant's components. Neither wasmparser nor Cranelift bounds its stack, its
//! memory or its time, and a thread cannot be ended.

mod child;
mod slots;

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

pub use child::run_if_compiler;
use child::{ARGUMENT, Ending, Job, VERSION};
use slots::Slots;

use super::Binary;
use super::engine::uncompilable;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::environment::{self, Size};
use wasmboot_config::tenancy::Tenancy;

/// The host reads a component's types itself once a child has done so within these.
const INSPECTION_MEMORY: u64 = 128 << 20;
const INSPECTION_TIME: Duration = Duration::from_secs(5);

/// Apart, so that no inspection waits for a compilation.
static INSPECTORS: Slots = Slots::new();
static COMPILERS: Slots = Slots::new();

/// Why a child gave nothing.
enum Failure {
    /// With its reason.
    Refused(String),
    OutOfTime,
    /// That is how a failed allocation and an overflow of the stack end it.
    Aborted,
    TooMuchOutput,
    NoCompiler(String),
}

/// Checks that the host can afford to read the component's types. They may yet be invalid.
pub(super) fn inspect(tenancy: &Tenancy, path: &Path, bytes: &[u8]) -> Result<(), Problem> {
    let _slot = INSPECTORS.take();
    let order = Order {
        job: Job::Inspect,
        memory: INSPECTION_MEMORY + bytes.len() as u64,
        processor_time: INSPECTION_TIME,
        time: tenancy.bounds().compile_time,
        most_output: 4096,
    };
    order.run(bytes).map(drop).map_err(|failure| {
        let reason = match failure {
            Failure::NoCompiler(reason) => return no_compiler(path, &reason),
            Failure::Refused(reason) => reason,
            Failure::OutOfTime => format!(
                "reading its types takes over {} of a processor, or longer than `tenants.limits.compile-time`",
                environment::Duration(INSPECTION_TIME)
            ),
            Failure::Aborted | Failure::TooMuchOutput => "its types are too large or nested too deeply".to_owned(),
        };
        let message = format!("{} is too complex for a tenant: {reason}", display_path(path));
        Problem::error("too-large", message).fix("build it from a smaller WIT world, with a usual toolchain")
    })
}

/// Gives what `Component::deserialize` takes.
pub(super) fn compile(tenancy: &Tenancy, binary: &Binary) -> Result<Vec<u8>, Problem> {
    let (bounds, _slot) = (tenancy.bounds(), COMPILERS.take());
    let order = Order {
        job: Job::Compile {
            is_concurrent: binary.world.is_concurrent,
        },
        memory: bounds.compile_memory,
        processor_time: bounds.compile_time,
        time: bounds.compile_time,
        most_output: bounds.component_size.saturating_mul(4).saturating_add(16 << 20),
    };
    order.run(&binary.take_bytes()?).map_err(|failure| {
        let reason = match failure {
            Failure::NoCompiler(reason) => return no_compiler(&binary.path, &reason),
            Failure::Refused(reason) => return uncompilable(binary, reason),
            Failure::OutOfTime => format!(
                "takes longer than `tenants.limits.compile-time`, {}",
                environment::Duration(bounds.compile_time)
            ),
            Failure::Aborted => format!(
                "takes more memory than `tenants.limits.compile-memory`, {}",
                Size(bounds.compile_memory)
            ),
            Failure::TooMuchOutput => "gives more machine code than `tenants.limits.component-size` allows".to_owned(),
        };
        Problem::error(
            "too-large",
            format!("compiling {} {reason}", display_path(&binary.path)),
        )
        .fix("build it for release or split it into smaller beans, or have the host raise the limit")
    })
}

fn no_compiler(path: &Path, reason: &str) -> Problem {
    let message = format!(
        "{} needs `wasmboot` {VERSION} as a process of its own, which cannot be run: {reason}",
        display_path(path)
    );
    Problem::error("engine", message).fix(format!(
        "on the host, let the process start others; a program that embeds wasmboot needs the command in version {VERSION} on its PATH"
    ))
}

struct Order {
    job: Job,
    memory: u64,
    processor_time: Duration,
    time: Duration,
    most_output: u64,
}

impl Order {
    fn run(&self, input: &[u8]) -> Result<Vec<u8>, Failure> {
        let unable = |error: io::Error| Failure::NoCompiler(io_reason(&error));
        let mut child = self.start(input.len()).map_err(unable)?;
        let output = self.converse(&mut child, input);
        if !matches!(output, Ok(Ok(_))) {
            _ = child.kill();
        }
        let status = child.wait().map_err(unable)?;
        let output = output.map_err(unable)??;
        match Ending::of(status) {
            Ending::Done => Ok(output),
            Ending::Refused => Err(Failure::Refused(String::from_utf8_lossy(&output).into_owned())),
            Ending::OutOfTime => Err(Failure::OutOfTime),
            Ending::Aborted => Err(Failure::Aborted),
            Ending::Unable => Err(Failure::NoCompiler(format!(
                "it is of another version, or cannot set its limits ({status})"
            ))),
        }
    }

    fn start(&self, size: usize) -> io::Result<Child> {
        let numbers = [
            size as u64,
            self.memory,
            self.processor_time.as_secs().saturating_add(1),
        ];
        Command::new(wasmboot_config::tenancy::own_command()?)
            .args([ARGUMENT, VERSION, self.job.name()])
            .args(numbers.map(|number| number.to_string()))
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
    }

    /// Gives the child its input and takes its output, until the time is up.
    fn converse(&self, child: &mut Child, input: &[u8]) -> io::Result<Result<Vec<u8>, Failure>> {
        let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let (sender, finished) = mpsc::channel();
        std::thread::scope(|scope| {
            std::thread::Builder::new().spawn_scoped(scope, move || {
                // A child that stops reading has failed, and its status says how.
                _ = stdin.write_all(input);
                drop(stdin);
                let mut output = Vec::new();
                let read = stdout.take(self.most_output.saturating_add(1)).read_to_end(&mut output);
                _ = sender.send(read.map(|_| output));
            })?;
            let Ok(output) = finished.recv_timeout(self.time) else {
                // That closes the pipes, and so ends the thread.
                _ = child.kill();
                return Ok(Err(Failure::OutOfTime));
            };
            output.map(|output| match output.len() as u64 > self.most_output {
                true => Err(Failure::TooMuchOutput),
                false => Ok(output),
            })
        })
    }
}
