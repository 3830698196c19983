//! A `wasmboot` process that goes on while the test talks to it.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Long enough to build and compile guests on a slow machine. It only ends a test that hangs.
pub const PATIENCE: Duration = Duration::from_secs(900);

pub struct Running {
    child: Child,
    lines: Receiver<String>,
    pub log: String,
    pub address: SocketAddr,
}

impl Running {
    pub fn new(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, (sender, lines)) = (BufReader::new(child.stderr.take().unwrap()), channel());
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let (log, address) = (String::new(), ([127, 0, 0, 1], 0).into());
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
        let port = line
            .rsplit_once("://")
            .unwrap()
            .1
            .split(['"', '/'])
            .next()
            .unwrap()
            .rsplit(':')
            .next()
            .unwrap();
        running.address.set_port(port.parse().unwrap());
        running.wait_for("Started ");
        running
    }

    /// Nothing once the log has ended.
    #[track_caller]
    fn next_line(&mut self, deadline: Instant, awaited: &str) -> Option<String> {
        let line = match self
            .lines
            .recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) => return None,
            Err(RecvTimeoutError::Timeout) => panic!("{awaited:?} has not come in time, in:\n{}", self.log),
        };
        self.log.extend([&line, "\n"]);
        Some(line)
    }

    /// The next line of the log that holds `part`.
    #[track_caller]
    pub fn wait_for(&mut self, part: &str) -> String {
        let deadline = Instant::now() + PATIENCE;
        while let Some(line) = self.next_line(deadline, part) {
            if line.contains(part) {
                return line;
            }
        }
        panic!("{part:?} never came in:\n{}", self.log);
    }

    /// Whether the log so far holds `part`.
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

    /// The exit code and the whole log.
    #[track_caller]
    pub fn finish(mut self) -> (i32, String) {
        let deadline = Instant::now() + PATIENCE;
        while self.next_line(deadline, "the end").is_some() {}
        let (status, log) = (self.child.wait().unwrap(), std::mem::take(&mut self.log));
        let Some(code) = status.code() else {
            panic!("it ended with {status}, after:\n{log}")
        };
        (code, log)
    }

    /// Ends it in order, and gives the log.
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
