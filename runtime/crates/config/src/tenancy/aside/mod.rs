//! Runs a tenant's templates and expressions in child processes.
//!
//! Fuel does not bound minijinja. `(["text"] * 99999999) ~ ""` is one step, which even the parser takes, and a value
//! that holds itself overflows the stack. Only a process can be given an amount of memory and be ended at any point.
//! The children are kept and serve any tenant, so a job costs one exchange over a socket.

mod child;
mod frames;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub use child::{ask_the_host, run_if_aside};
use frames::Frame;

use super::Tenancy;

/// A tenant's jobs at one time. Each may take this share of its memory, beside what it has in the host.
const AT_A_TIME: usize = 4;
const LEAST_MEMORY: u64 = 16 << 20;
const MOST_IDLE: usize = 8;

static IDLE: Mutex<Vec<Process>> = Mutex::new(Vec::new());

/// Of a job, or of a question that it asks.
pub type Answer = Result<String, String>;

/// One kind of job, with the function that does it in the child.
pub struct Trade {
    pub name: &'static str,
    pub work: fn(&str) -> Answer,
}

/// A part of an account.
#[derive(Default)]
struct Running {
    count: Mutex<usize>,
    has_ended: Condvar,
}

struct Seat<'a>(&'a Running);

/// A part of a tenancy: how long its jobs have taken.
#[derive(Default)]
struct Spent(Mutex<Duration>);

/// It is ended when this is dropped.
struct Process {
    child: std::process::Child,
    socket: UnixStream,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Trade {
    /// Blocks for at most the tenant's `timeout`, while another thread takes over the runtime's tasks. `answer` answers
    /// the job's questions, and may be asked the same twice.
    pub fn run(&self, tenancy: &Tenancy, job: &str, mut answer: impl FnMut(&str) -> Answer) -> Answer {
        let began = Instant::now();
        let outcome = super::block_here(|| self.run_in_turn(tenancy, job, &mut answer));
        *lock(&tenancy.parts.get_or(Spent::default).0) += began.elapsed();
        outcome.unwrap_or_else(|error| Err(explain(tenancy, &error)))
    }

    /// For a start, which may have any number of jobs and cannot be cut short between them.
    pub fn run_at_start(&self, tenancy: &Tenancy, job: &str) -> Answer {
        if *lock(&tenancy.parts.get_or(Spent::default).0) > tenancy.bounds().start_time {
            return Err("those before it have used up `tenants.limits.start-time`".to_owned());
        }
        self.run(tenancy, job, |_| Err("there is no request".to_owned()))
    }

    fn run_in_turn(&self, tenancy: &Tenancy, job: &str, answer: &mut dyn FnMut(&str) -> Answer) -> io::Result<Answer> {
        let (bounds, running) = (tenancy.bounds(), tenancy.account.parts.get_or(Running::default));
        let began = Instant::now();
        let _seat = running.seat(bounds.timeout)?;
        let order = format!("{} {}", self.name, memory_of(tenancy));
        let mut attempt = |process: Process| -> io::Result<Answer> {
            let talk = frames::Talk {
                socket: &process.socket,
                limit: Some((began, bounds.timeout)),
                most_bytes: bounds.value_size,
            };
            talk.send(Frame::Question, &order)?;
            talk.send(Frame::Question, job)?;
            loop {
                match talk.receive()? {
                    (Frame::Question, question) => talk.send_answer(&answer(&question))?,
                    (frame, text) => {
                        process.rest();
                        return Ok(frame.answer(text));
                    }
                }
            }
        };
        let used = lock(&IDLE).pop();
        match used.map(&mut attempt) {
            // What earlier jobs left in that one may be to blame, and they may have been another tenant's.
            Some(Err(error)) if has_died(&error) => attempt(Process::start()?),
            Some(outcome) => outcome,
            None => attempt(Process::start()?),
        }
    }
}

fn memory_of(tenancy: &Tenancy) -> u64 {
    (tenancy.bounds().memory / AT_A_TIME as u64).max(LEAST_MEMORY)
}

fn has_died(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    [BrokenPipe, ConnectionReset, UnexpectedEof].contains(&error.kind())
}

fn explain(tenancy: &Tenancy, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => {
            "it takes longer than `tenants.limits.timeout`".to_owned()
        }
        io::ErrorKind::FileTooLarge => "it gives more than `tenants.limits.value-size`".to_owned(),
        _ if has_died(error) => format!(
            "it is nested too deeply, or takes more than its share of `tenants.limits.memory`, {} MiB",
            memory_of(tenancy) >> 20
        ),
        _ => format!(
            "it needs `wasmboot` {} as a process of its own, which the host cannot run: {}",
            child::VERSION,
            crate::diagnostics::io_reason(error)
        ),
    }
}

impl Running {
    fn seat(&self, patience: Duration) -> io::Result<Seat<'_>> {
        let waited = self
            .has_ended
            .wait_timeout_while(lock(&self.count), patience, |count| *count >= AT_A_TIME);
        let (mut count, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        *count += 1;
        Ok(Seat(self))
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        *lock(&self.0.count) -= 1;
        self.0.has_ended.notify_one();
    }
}

/// The `wasmboot` command, for a child process.
pub fn own_command() -> io::Result<PathBuf> {
    if !child::is_this_program() {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates = std::env::split_paths(&folders).map(|folder| folder.join("wasmboot"));
        let found = candidates.find(|path| path.is_absolute() && path.is_file());
        return found.ok_or_else(|| io::Error::other("it is not on the PATH"));
    }
    // This is still the running version after an upgrade has replaced its file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() {
        Ok(running)
    } else {
        std::env::current_exe()
    }
}

impl Process {
    fn start() -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        // In a group of its own, since the host still serves for a while after Ctrl-C.
        let child = Command::new(own_command()?)
            .args([child::ARGUMENT, child::VERSION])
            .env_clear()
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        let process = Self { child, socket };
        let greeting = frames::Talk {
            socket: &process.socket,
            limit: Some((Instant::now(), child::PATIENCE)),
            most_bytes: 0,
        };
        greeting.receive().map_err(|_| io::Error::other("it does not answer"))?;
        Ok(process)
    }

    fn rest(self) {
        let mut idle = lock(&IDLE);
        if idle.len() < MOST_IDLE {
            idle.push(self);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
