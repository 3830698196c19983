//! The streams of a tenant's files.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::JoinHandle;
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::Ledger;
use wasmboot_config::tenancy;

const PIECE: usize = 64 << 10;

/// It reads in the guest's own turn, a piece at a time, and so needs no thread and no buffer.
pub(super) struct Reader {
    pub file: Arc<File>,
    pub offset: u64,
}

#[wasmtime_wasi::async_trait]
impl Pollable for Reader {
    async fn ready(&mut self) {}
}

impl InputStream for Reader {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        let mut piece = vec![0; size.min(PIECE)];
        match self.file.read_at(&mut piece, self.offset) {
            Ok(0) if size > 0 => Err(StreamError::Closed),
            Ok(count) => {
                self.offset += count as u64;
                piece.truncate(count);
                Ok(piece.into())
            }
            Err(error) => Err(StreamError::LastOperationFailed(error.into())),
        }
    }
}

pub(super) struct Writer {
    ledger: Arc<Ledger>,
    file: Arc<File>,
    /// Without one, it appends.
    offset: Option<u64>,
    state: Writing,
}

enum Writing {
    Ready,
    Busy(JoinHandle<io::Result<()>>),
    Failed(io::Error),
    Closed,
}

impl Writer {
    pub fn new(ledger: Arc<Ledger>, file: Arc<File>, offset: Option<u64>) -> Self {
        let state = Writing::Ready;
        Self {
            ledger,
            file,
            offset,
            state,
        }
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Writer {
    async fn ready(&mut self) {
        if let Writing::Busy(task) = &mut self.state {
            let written = task.await.map_err(io::Error::other).flatten();
            self.state = written.map_or_else(Writing::Failed, |()| Writing::Ready);
        }
    }
}

#[wasmtime_wasi::async_trait]
impl OutputStream for Writer {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > self.check_write()? {
            return Err(StreamError::trap("it wrote more than `check-write` allowed"));
        }
        if !bytes.is_empty() {
            let (ledger, file, offset) = (self.ledger.clone(), self.file.clone(), self.offset);
            self.offset = offset.map(|offset| offset.saturating_add(bytes.len() as u64));
            self.state = Writing::Busy(tenancy::spawn(tenancy::run_blocking(move || {
                ledger.write(&file, offset, &bytes)
            })));
        }
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.check_write().map(drop)
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        if matches!(&self.state, Writing::Busy(task) if task.is_finished()) {
            futures_util::FutureExt::now_or_never(self.ready());
        }
        match std::mem::replace(&mut self.state, Writing::Closed) {
            Writing::Failed(error) => Err(StreamError::LastOperationFailed(error.into())),
            Writing::Closed => Err(StreamError::Closed),
            open => {
                self.state = open;
                Ok(if matches!(self.state, Writing::Ready) { PIECE } else { 0 })
            }
        }
    }

    async fn cancel(&mut self) {
        self.ready().await;
    }
}

impl Drop for Writer {
    /// Or an instance that traps would leave its writes queued, with nothing charged for them.
    fn drop(&mut self) {
        if let Writing::Busy(task) = &self.state {
            task.abort();
        }
    }
}
