//! What the host and a child say to each other: texts, each after its kind and its length.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use super::Answer;

#[derive(Clone, Copy)]
pub(super) enum Frame {
    Question,
    Result,
    Failure,
}

pub(super) struct Talk<'a> {
    pub socket: &'a UnixStream,
    /// When it began, and how long it may take.
    pub limit: Option<(Instant, Duration)>,
    /// Of a text that is received.
    pub most_bytes: u64,
}

impl Frame {
    pub fn answer(self, text: String) -> Answer {
        match self {
            Self::Result => Ok(text),
            _ => Err(text),
        }
    }
}

impl Talk<'_> {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        match self.limit.map(|(began, time)| time.saturating_sub(began.elapsed())) {
            Some(Duration::ZERO) => Err(io::ErrorKind::TimedOut.into()),
            left => Ok(left),
        }
    }

    pub fn send(&self, frame: Frame, text: &str) -> io::Result<()> {
        let mut socket = self.socket;
        socket.set_write_timeout(self.time_left()?)?;
        socket.write_all(&[&[frame as u8][..], &(text.len() as u64).to_le_bytes(), text.as_bytes()].concat())
    }

    pub fn send_answer(&self, answer: &Answer) -> io::Result<()> {
        match answer {
            Ok(text) => self.send(Frame::Result, text),
            Err(reason) => self.send(Frame::Failure, reason),
        }
    }

    pub fn receive(&self) -> io::Result<(Frame, String)> {
        let (mut socket, mut head) = (self.socket, [0; 9]);
        socket.set_read_timeout(self.time_left()?)?;
        socket.read_exact(&mut head)?;
        let [kind, length @ ..] = head;
        let frames = [Frame::Question, Frame::Result, Frame::Failure];
        let frame = *frames.get(usize::from(kind)).ok_or(io::ErrorKind::InvalidData)?;
        let length = Some(u64::from_le_bytes(length)).filter(|length| *length <= self.most_bytes);
        let mut bytes = vec![0; length.ok_or(io::ErrorKind::FileTooLarge)? as usize];
        socket.read_exact(&mut bytes)?;
        Ok((frame, String::from_utf8(bytes).map_err(io::Error::other)?))
    }
}
