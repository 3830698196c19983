//! A `wasmboot` process that runs in the background while the test talks to it.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// This is long enough to build and compile guests on a slow machine. It only has to end a test that hangs.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(900);

pub struct Running {
    child: Child,
    lines: Receiver<String>,
    pub log: String,
    pub address: SocketAddr,
}

impl Running {
    pub fn new(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let log = String::new();
        let address = ([127, 0, 0, 1], 0).into();
        Self {
            child,
            lines,
            log,
            address,
        }
    }

    pub fn serving(command: Command) -> Self {
        let mut running = Self::new(command);
        let line = running.wait_for("Listening on http");
        let (_, after_scheme) = line.rsplit_once("://").unwrap();
        let authority = after_scheme.split(['"', '/']).next().unwrap();
        let (_, port) = authority.rsplit_once(':').unwrap();
        running.address.set_port(port.parse().unwrap());
        running.wait_for("Started ");
        running
    }

    /// Returns `None` at the end of the log.
    #[track_caller]
    fn next_line(&mut self, deadline: Instant, awaited: &str) -> Option<String> {
        let line = match self
            .lines
            .recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("{awaited:?} was not logged in time, in:\n{}", self.log),
        };
        self.log.extend([&line, "\n"]);
        Some(line)
    }

    /// Waits for the next line of the log that contains `part`, and returns it.
    #[track_caller]
    pub fn wait_for(&mut self, part: &str) -> String {
        let deadline = Instant::now() + HANG_TIMEOUT;
        while let Some(line) = self.next_line(deadline, part) {
            if line.contains(part) {
                return line;
            }
        }
        panic!("{part:?} was never logged, in:\n{}", self.log);
    }

    /// Returns whether the log so far contains `part`.
    pub fn has_logged(&mut self, part: &str) -> bool {
        for line in self.lines.try_iter() {
            self.log.extend([&line, "\n"]);
        }
        self.log.contains(part)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the process to exit, and returns its exit code and its whole log.
    #[track_caller]
    pub fn finish(mut self) -> (i32, String) {
        let deadline = Instant::now() + HANG_TIMEOUT;
        while self.next_line(deadline, "the end").is_some() {}
        let status = self.child.wait().unwrap();
        let log = std::mem::take(&mut self.log);
        let Some(code) = status.code() else {
            panic!("it ended with {status}, after:\n{log}")
        };
        (code, log)
    }

    /// Shuts it down gracefully, and returns the log.
    #[track_caller]
    pub fn stop(self) -> String {
        self.signal(Signal::TERM);
        let (code, log) = self.finish();
        assert_eq!(code, 0, "{log}");
        log
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
