//! A guest's standard output or error, as log lines under the bean's name.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::AsyncWrite;
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use super::logging::{MAX_LINE_BYTES, log};

#[derive(Clone)]
pub(in crate::sandbox) struct Output(Arc<Mutex<Lines>>);

struct Lines {
    bean: Arc<str>,
    level: Level,
    unfinished: Vec<u8>,
}

impl Output {
    pub fn new(bean: Arc<str>, level: Level) -> Self {
        let unfinished = Vec::new();
        Self(Arc::new(Mutex::new(Lines {
            bean,
            level,
            unfinished,
        })))
    }

    fn take(&self, bytes: &[u8]) {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            lines.unfinished.extend_from_slice(piece);
            if piece.ends_with(b"\n") || lines.unfinished.len() >= MAX_LINE_BYTES {
                lines.finish();
            }
        }
    }
}

impl Lines {
    fn finish(&mut self) {
        let line = self.unfinished.trim_ascii_end();
        if !line.is_empty() {
            log(&self.bean, self.level, &String::from_utf8_lossy(line));
        }
        self.unfinished.clear();
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.finish();
    }
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Output {
    async fn ready(&mut self) {}
}

impl OutputStream for Output {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > MAX_LINE_BYTES {
            return Err(wasmtime_wasi::p2::StreamError::trap(
                "it wrote more than `check-write` allowed",
            ));
        }
        self.take(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE_BYTES)
    }
}

impl AsyncWrite for Output {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // A guest may offer all its memory as one line.
        let taken = &bytes[..bytes.len().min(MAX_LINE_BYTES)];
        self.take(taken);
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
