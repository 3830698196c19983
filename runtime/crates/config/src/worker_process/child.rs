//! The worker's side: it takes jobs from the socket that is its standard input, and runs each within its limits.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getppid, getrlimit, setrlimit};

use super::channel::{Channel, FrameKind, Header, into_text};
use super::{Job, JobResult, VERSION, WORKER_ARGUMENT};

const STACK_SIZE: usize = 8 << 20;
/// The memory that a worker needs without any job, including its stack.
const BASE_MEMORY: u64 = 16 << 20;
const PARENT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

static CAN_BE_WORKER: AtomicBool = AtomicBool::new(false);
static HOST_SOCKET: OnceLock<UnixStream> = OnceLock::new();

/// Whether this program calls [`run_if_worker`]. An embedder's program does not, and would take a worker's arguments for
/// its own.
pub(super) fn can_be_worker() -> bool {
    CAN_BE_WORKER.load(Ordering::Relaxed)
}

/// If this process was started as a worker, serves the host and returns the exit code. The command calls this first.
pub fn run_if_worker(jobs: Vec<&'static dyn Job>) -> Option<ExitCode> {
    CAN_BE_WORKER.store(true, Ordering::Relaxed);
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next()? != WORKER_ARGUMENT {
        return None;
    }
    if arguments.next().is_none_or(|version| version != VERSION) {
        return Some(ExitCode::from(2));
    }
    let host = getppid();
    let (serving, stopped) = mpsc::channel::<()>();
    // Jobs do not run on the main thread, whose stack may be unlimited.
    #[expect(
        clippy::disallowed_methods,
        reason = "a worker has no policy, and the thread needs a fixed stack size"
    )]
    let _ = std::thread::Builder::new().stack_size(STACK_SIZE).spawn(move || {
        let _serving = serving;
        serve(&jobs)
    });
    // An endless job would not notice that the host has been killed, so this thread watches for that.
    while stopped.recv_timeout(PARENT_CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) && getppid() == host {}
    Some(ExitCode::SUCCESS)
}

/// Sends a query from a running job to the host, and waits for the answer.
pub fn ask_host(query: &str) -> JobResult {
    let exchange = || {
        let host = host_channel()?;
        host.send(FrameKind::Request, query.as_bytes())?;
        host.receive()
    };
    match exchange().map_err(|error| error.to_string())? {
        (FrameKind::Success, answer) => Ok(into_text(answer)),
        (_, message) => Err(into_text(message)),
    }
}

fn host_channel() -> io::Result<Channel<'static>> {
    Ok(Channel {
        socket: HOST_SOCKET.get().ok_or(io::ErrorKind::NotConnected)?,
        deadline: None,
        max_payload: u64::MAX,
    })
}

/// Runs jobs until the host closes the socket.
fn serve(jobs: &[&dyn Job]) -> io::Result<()> {
    set_soft_limit(Resource::Core, 0)?;
    _ = HOST_SOCKET.set(io::stdin().as_fd().try_clone_to_owned()?.into());
    let host = host_channel()?;
    host.send(FrameKind::Success, &[])?;
    let inherited_memory = soft_limit(Resource::Data);
    loop {
        let (_, header) = host.receive()?;
        let header = Header::decode(&header).ok_or(io::ErrorKind::InvalidData)?;
        let memory = BASE_MEMORY.saturating_add(header.memory);
        set_soft_limit(Resource::Data, memory.min(inherited_memory))?;
        if header.cpu_seconds > 0 {
            set_soft_limit(Resource::Cpu, header.cpu_seconds.min(soft_limit(Resource::Cpu)))?;
            // A low priority only spares the machine, so the job runs even if it cannot be set.
            _ = rustix::process::nice(10);
        }
        let job = jobs.iter().find(|job| job.name() == header.job);
        let job = job.ok_or(io::ErrorKind::InvalidData)?;
        let (_, input) = host.receive()?;
        host.send_result(job.execute(input))?;
    }
}

fn soft_limit(resource: Resource) -> u64 {
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

fn set_soft_limit(resource: Resource, limit: u64) -> io::Result<()> {
    let limits = Rlimit {
        current: Some(limit),
        maximum: getrlimit(resource).maximum,
    };
    Ok(setrlimit(resource, limits)?)
}
