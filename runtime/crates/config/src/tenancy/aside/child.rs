//! The child's side. Its standard input is a socket to the host.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getppid, getrlimit, setrlimit};

use super::frames::{Frame, Talk};
use super::{Answer, Trade};

pub(super) const ARGUMENT: &str = "--render-for-tenants";
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");
/// For its first word.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

const STACK: usize = 8 << 20;
/// What it takes without any job, with its stack.
const BASE: u64 = 16 << 20;

static IS_THIS_PROGRAM: AtomicBool = AtomicBool::new(false);
static HOST: OnceLock<UnixStream> = OnceLock::new();

/// An embedder's program is not, and would take the arguments for its own.
pub(super) fn is_this_program() -> bool {
    IS_THIS_PROGRAM.load(Ordering::Relaxed)
}

/// The command calls this first. It gives an exit code if this process was started as such a child.
pub fn run_if_aside(trades: &'static [Trade]) -> Option<ExitCode> {
    IS_THIS_PROGRAM.store(true, Ordering::Relaxed);
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == ARGUMENT)?;
    if arguments.next().is_none_or(|version| version != VERSION) {
        return Some(ExitCode::from(2));
    }
    let (host, (is_working, work)) = (getppid(), mpsc::channel::<()>());
    // Not this thread, whose stack may have no limit.
    _ = std::thread::Builder::new()
        .stack_size(STACK)
        .spawn(move || (serve(trades), is_working).0);
    // An endless job would not notice that the host has been killed.
    while work.recv_timeout(Duration::from_secs(1)) == Err(mpsc::RecvTimeoutError::Timeout) && getppid() == host {}
    Some(ExitCode::SUCCESS)
}

fn talk() -> io::Result<Talk<'static>> {
    Ok(Talk {
        socket: HOST.get().ok_or(io::ErrorKind::NotConnected)?,
        limit: None,
        most_bytes: u64::MAX,
    })
}

fn limit(resource: Resource, most: u64) -> io::Result<()> {
    let maximum = getrlimit(resource).maximum;
    let current = Some(most.min(maximum.unwrap_or(u64::MAX)));
    Ok(setrlimit(resource, Rlimit { current, maximum })?)
}

/// Until the host hangs up.
fn serve(trades: &[Trade]) -> io::Result<()> {
    limit(Resource::Core, 0)?;
    _ = HOST.set(io::stdin().as_fd().try_clone_to_owned()?.into());
    let host = talk()?;
    host.send(Frame::Result, "")?;
    loop {
        let (_, order) = host.receive()?;
        let (name, memory) = order.split_once(' ').ok_or(io::ErrorKind::InvalidData)?;
        limit(
            Resource::Data,
            BASE.saturating_add(memory.parse().map_err(io::Error::other)?),
        )?;
        let trade = trades
            .iter()
            .find(|trade| trade.name == name)
            .ok_or(io::ErrorKind::InvalidData)?;
        host.send_answer(&(trade.work)(&host.receive()?.1))?;
    }
}

/// From a job.
pub fn ask_the_host(question: &str) -> Answer {
    let answer = talk().and_then(|host| host.send(Frame::Question, question).and_then(|()| host.receive()));
    let (frame, text) = answer.map_err(|error| error.to_string())?;
    frame.answer(text)
}
