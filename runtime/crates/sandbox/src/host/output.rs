//! Logs a guest's standard output or error, line by line, under the bean's name.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use super::logging::{MAX_LINE_BYTES, log};

#[derive(Clone)]
pub(crate) struct LogStream(Arc<Mutex<Lines>>);

struct Lines {
    bean: Arc<str>,
    level: Level,
    unfinished: Vec<u8>,
}

impl LogStream {
    pub fn new(bean: Arc<str>, level: Level) -> Self {
        Self(Arc::new(Mutex::new(Lines {
            bean,
            level,
            unfinished: Vec::new(),
        })))
    }

    fn append(&self, bytes: &[u8]) {
        let mut lines = self.0.lock();
        let Lines {
            bean,
            level,
            unfinished,
        } = &mut *lines;
        split(unfinished, bytes, |line| log_line(bean, *level, line));
    }
}

/// Calls `emit` for each line that `bytes` complete. A line that is too long is split at character boundaries.
fn split(unfinished: &mut Vec<u8>, bytes: &[u8], mut emit: impl FnMut(&[u8])) {
    for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
        let finished = piece.strip_suffix(b"\n");
        unfinished.extend_from_slice(finished.unwrap_or(piece));
        while unfinished.len() > MAX_LINE_BYTES {
            let begins_a_character = |at: &usize| unfinished[*at] & 0xc0 != 0x80;
            let end = (MAX_LINE_BYTES - 3..=MAX_LINE_BYTES).rfind(begins_a_character);
            emit(unfinished.drain(..end.unwrap_or(MAX_LINE_BYTES)).as_slice());
        }
        if finished.is_some() {
            emit(unfinished);
            unfinished.clear();
        }
    }
}

fn log_line(bean: &str, level: Level, line: &[u8]) {
    let line = line.trim_ascii_end();
    if !line.is_empty() {
        log(bean, level, &String::from_utf8_lossy(line));
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        log_line(&self.bean, self.level, &self.unfinished);
    }
}

impl IsTerminal for LogStream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for LogStream {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for LogStream {
    async fn ready(&mut self) {}
}

impl OutputStream for LogStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > MAX_LINE_BYTES {
            return Err(wasmtime_wasi::p2::StreamError::trap(
                "it wrote more than `check-write` allowed",
            ));
        }
        self.append(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE_BYTES)
    }
}

impl AsyncWrite for LogStream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // A guest may offer all its memory as one line.
        let accepted = &bytes[..bytes.len().min(MAX_LINE_BYTES)];
        self.append(accepted);
        Poll::Ready(Ok(accepted.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_is_logged_in_bounded_pieces_of_whole_characters() {
        let line = "€".repeat(MAX_LINE_BYTES);
        for size in [1, 4096, MAX_LINE_BYTES - 1, MAX_LINE_BYTES] {
            let mut unfinished = Vec::new();
            let mut emitted = Vec::new();
            for written in format!("{line}\nnext\nrest").as_bytes().chunks(size) {
                split(&mut unfinished, written, |piece| {
                    emitted.push(String::from_utf8(piece.to_vec()).unwrap());
                });
            }
            assert_eq!(
                (emitted.pop().unwrap().as_str(), &unfinished[..]),
                ("next", &b"rest"[..])
            );
            assert!(emitted.iter().all(|piece| piece.len() <= MAX_LINE_BYTES));
            assert_eq!(emitted.concat(), line);
        }
    }
}
