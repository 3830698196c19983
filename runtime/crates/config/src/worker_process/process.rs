//! The host's side of a worker: starting it, giving it a job, and killing it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::Signal;

use super::channel::{Channel, Deadline, FrameKind, Header, into_text};
use super::{JobResult, Request, VERSION, WORKER_ARGUMENT, WorkerError, child};

/// How long a new worker may take to send its first frame.
const START_TIMEOUT: Duration = Duration::from_secs(10);

/// A running worker. Dropping it kills the process.
pub(super) struct Worker {
    child: Child,
    socket: UnixStream,
}

impl Worker {
    pub fn start() -> Result<Self, WorkerError> {
        let worker = Self::launch().map_err(WorkerError::Unavailable)?;
        let channel = Channel {
            socket: &worker.socket,
            deadline: Some(Deadline::after(START_TIMEOUT)),
            max_payload: 0,
        };
        if channel.receive().is_err() {
            let cause = io::Error::other("it is of another version, or does not answer");
            return Err(WorkerError::Unavailable(cause));
        }
        Ok(worker)
    }

    fn launch() -> io::Result<Self> {
        let (socket, child_socket) = UnixStream::pair()?;
        // The worker has its own process group, since the host still serves requests for a while after Ctrl-C.
        let child = Command::new(worker_program()?)
            .args([WORKER_ARGUMENT, VERSION])
            .env_clear()
            .stdin(OwnedFd::from(child_socket))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { child, socket })
    }

    /// The worker can take another job only if this returns output or [`WorkerError::Rejected`].
    pub fn run(
        &mut self,
        request: &Request<'_>,
        answer: &mut dyn FnMut(&str) -> JobResult,
    ) -> Result<Vec<u8>, WorkerError> {
        match self.exchange(request, answer).map_err(WorkerError::from_socket) {
            Ok(result) => result.map_err(WorkerError::Rejected),
            Err(WorkerError::Crashed) if self.has_exceeded_cpu_time() => Err(WorkerError::TimedOut),
            Err(error) => Err(error),
        }
    }

    fn exchange(
        &self,
        request: &Request<'_>,
        answer: &mut dyn FnMut(&str) -> JobResult,
    ) -> io::Result<Result<Vec<u8>, String>> {
        let channel = Channel {
            socket: &self.socket,
            deadline: Some(request.deadline),
            max_payload: request.limits.max_output,
        };
        let header = Header {
            job: request.job.name(),
            memory: request.limits.memory,
            cpu_seconds: request.cpu_time.map_or(0, |time| time.as_secs().saturating_add(1)),
        };
        channel.send(FrameKind::Request, header.encode().as_bytes())?;
        channel.send(FrameKind::Request, request.input)?;
        loop {
            match channel.receive()? {
                (FrameKind::Request, query) => channel.send_result(answer(&into_text(query)))?,
                (FrameKind::Success, output) => return Ok(Ok(output)),
                (FrameKind::Failure, message) => return Ok(Err(into_text(message))),
            }
        }
    }

    fn has_exceeded_cpu_time(&mut self) -> bool {
        self.kill()
            .is_ok_and(|status| status.signal() == Some(Signal::XCPU.as_raw()))
    }

    /// A process that is already dying keeps its own status.
    fn kill(&mut self) -> io::Result<ExitStatus> {
        _ = self.child.kill();
        self.child.wait()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.kill();
    }
}

/// Returns the path of the `wasmboot` command.
fn worker_program() -> io::Result<PathBuf> {
    if !child::can_be_worker() {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        return std::env::split_paths(&folders)
            .map(|folder| folder.join("wasmboot"))
            .find(|path| path.is_absolute() && path.is_file())
            .ok_or_else(|| io::Error::other("it is not on the PATH"));
    }
    // This link still leads to the running version after an upgrade has replaced the file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() {
        Ok(running)
    } else {
        std::env::current_exe()
    }
}
