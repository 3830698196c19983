//! The messages between the host and a worker. Each frame is one byte for its kind, its length, and its payload.

use std::io::{self, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(super) enum FrameKind {
    /// A job's header or input from the host, or a query from the worker.
    Request,
    Success,
    Failure,
}

/// A timeout with its start. The sum is never computed, since a configured timeout could overflow an `Instant`.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    start: Instant,
    timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self {
            start: Instant::now(),
            timeout,
        }
    }

    fn remaining(self) -> io::Result<Duration> {
        match self.timeout.saturating_sub(self.start.elapsed()) {
            Duration::ZERO => Err(io::ErrorKind::TimedOut.into()),
            remaining => Ok(remaining),
        }
    }
}

/// The first frame of a job. The worker applies these limits before it reads the input.
pub(super) struct Header<'a> {
    pub job: &'a str,
    pub memory: u64,
    /// Zero means no limit.
    pub cpu_seconds: u64,
}

impl<'a> Header<'a> {
    pub fn encode(&self) -> String {
        format!("{} {} {}", self.job, self.memory, self.cpu_seconds)
    }

    pub fn decode(payload: &'a [u8]) -> Option<Self> {
        let mut words = str::from_utf8(payload).ok()?.split(' ');
        Some(Self {
            job: words.next()?,
            memory: words.next()?.parse().ok()?,
            cpu_seconds: words.next()?.parse().ok()?,
        })
    }
}

pub(super) struct Channel<'a> {
    pub socket: &'a UnixStream,
    pub deadline: Option<Deadline>,
    /// Receiving a larger payload fails with `FileTooLarge`.
    pub max_payload: u64,
}

impl Channel<'_> {
    fn remaining(&self) -> io::Result<Option<Duration>> {
        self.deadline.map(Deadline::remaining).transpose()
    }

    pub fn send(&self, kind: FrameKind, payload: &[u8]) -> io::Result<()> {
        self.socket.set_write_timeout(self.remaining()?)?;
        // A small frame takes one system call, and a large payload is not copied.
        let mut writer = BufWriter::new(self.socket);
        writer.write_all(&[kind as u8])?;
        writer.write_all(&(payload.len() as u64).to_le_bytes())?;
        writer.write_all(payload)?;
        writer.flush()
    }

    pub fn send_result(&self, result: Result<impl AsRef<[u8]>, String>) -> io::Result<()> {
        match result {
            Ok(output) => self.send(FrameKind::Success, output.as_ref()),
            Err(message) => self.send(FrameKind::Failure, message.as_bytes()),
        }
    }

    pub fn receive(&self) -> io::Result<(FrameKind, Vec<u8>)> {
        let mut socket = self.socket;
        socket.set_read_timeout(self.remaining()?)?;
        let mut prefix = [0; 9];
        socket.read_exact(&mut prefix)?;
        let [kind, length @ ..] = prefix;
        let kinds = [FrameKind::Request, FrameKind::Success, FrameKind::Failure];
        let kind = *kinds.get(usize::from(kind)).ok_or(io::ErrorKind::InvalidData)?;
        let length = u64::from_le_bytes(length);
        if length > self.max_payload {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut payload = vec![0; length as usize];
        socket.read_exact(&mut payload)?;
        Ok((kind, payload))
    }
}

/// Decodes a payload that was sent as text.
pub(super) fn into_text(payload: Vec<u8>) -> String {
    String::from_utf8(payload).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}
