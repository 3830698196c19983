//! The child's side. It takes a component on standard input, and gives machine code or a reason on standard output.

use std::io::{self, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use wasmtime::Engine;

use crate::World;
use crate::engine::config;

pub(super) const ARGUMENT: &str = "--compile-for-a-tenant";
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The usual exit codes are what another program would end with.
const REFUSED: u8 = 70;
const PANICKED: i32 = 101;
const MOST_REASON_BYTES: usize = 1024;
/// A quarter of what the host's threads have.
const INSPECTION_STACK: usize = 512 << 10;

#[derive(Clone, Copy)]
pub(super) enum Job {
    Inspect,
    Compile { is_concurrent: bool },
}

impl Job {
    const ALL: [Self; 3] = [
        Self::Inspect,
        Self::Compile { is_concurrent: false },
        Self::Compile { is_concurrent: true },
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Inspect => "inspect",
            Self::Compile { is_concurrent: false } => "compile",
            Self::Compile { is_concurrent: true } => "compile-concurrent",
        }
    }
}

pub(super) enum Ending {
    Done,
    Refused,
    OutOfTime,
    Aborted,
    Unable,
}

impl Ending {
    pub fn of(status: ExitStatus) -> Self {
        match status.code() {
            Some(0) => Self::Done,
            Some(code) if code == i32::from(REFUSED) => Self::Refused,
            None if status.signal() == Some(Signal::XCPU.as_raw()) => Self::OutOfTime,
            None | Some(PANICKED) => Self::Aborted,
            Some(_) => Self::Unable,
        }
    }
}

/// The command calls this first. It gives an exit code if this process was started as a compiler.
pub fn run_if_compiler() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == ARGUMENT)?;
    let arguments: Vec<String> = arguments.filter_map(|argument| argument.into_string().ok()).collect();
    Some(run(&arguments).unwrap_or(ExitCode::from(2)))
}

fn run(arguments: &[String]) -> Option<ExitCode> {
    let [version, job, size, memory, seconds] = arguments else {
        return None;
    };
    let job = Job::ALL
        .into_iter()
        .find(|known| known.name() == job && version == VERSION)?;
    confine(memory.parse().ok()?, seconds.parse().ok()?).ok()?;
    let mut bytes = vec![0; size.parse().ok()?];
    io::stdin().read_exact(&mut bytes).ok()?;
    let outcome = match job {
        Job::Inspect => inspect(bytes)?.map(|()| Vec::new()),
        Job::Compile { is_concurrent } => compile(&bytes, is_concurrent),
    };
    let (output, code) = match &outcome {
        Ok(code) => (&code[..], ExitCode::SUCCESS),
        Err(reason) => (
            &reason.as_bytes()[..reason.floor_char_boundary(MOST_REASON_BYTES)],
            ExitCode::from(REFUSED),
        ),
    };
    io::stdout()
        .write_all(output)
        .and_then(|()| io::stdout().flush())
        .ok()?;
    Some(code)
}

fn confine(memory: u64, seconds: u64) -> io::Result<()> {
    // These two only spare the machine, so it goes on without them.
    _ = rustix::process::nice(10);
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    for (resource, most) in [(Resource::Core, 0), (Resource::Cpu, seconds), (Resource::Data, memory)] {
        let Rlimit { current, maximum } = getrlimit(resource);
        let current = Some(most.min(current.unwrap_or(u64::MAX)));
        setrlimit(resource, Rlimit { current, maximum })?;
    }
    Ok(())
}

/// One that is not valid passes, since the host can then find out why without harm.
fn inspect(bytes: Vec<u8>) -> Option<Result<(), String>> {
    let read = move || World::read(&bytes, "it").map_or(Ok(()), |world| world.check_extent());
    let thread = std::thread::Builder::new()
        .stack_size(INSPECTION_STACK)
        .spawn(read)
        .ok()?;
    Some(
        thread
            .join()
            .unwrap_or_else(|_| Err("its types cannot be read".to_owned())),
    )
}

fn compile(bytes: &[u8], is_concurrent: bool) -> Result<Vec<u8>, String> {
    let mut config = config(is_concurrent);
    config.parallel_compilation(false);
    let code = Engine::new(&config).and_then(|engine| engine.precompile_component(bytes));
    code.map_err(|error| match error.is::<wasmtime::OutOfMemory>() {
        true => std::process::abort(),
        false => error.root_cause().to_string(),
    })
}
