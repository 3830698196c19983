//! Streams for files that count against a storage quota.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::JoinHandle;
use wasmboot_config::policy::Policy;
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::Ledger;

const MAX_CHUNK_BYTES: usize = 64 << 10;

/// It reads one chunk at a time on the guest's own task, so it needs no thread and no buffer.
pub(super) struct FileReader {
    pub file: Arc<File>,
    pub offset: u64,
}

#[wasmtime_wasi::async_trait]
impl Pollable for FileReader {
    async fn ready(&mut self) {}
}

impl InputStream for FileReader {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        let mut chunk = vec![0; size.min(MAX_CHUNK_BYTES)];
        match self.file.read_at(&mut chunk, self.offset) {
            Ok(0) if size > 0 => Err(StreamError::Closed),
            Ok(count) => {
                self.offset += count as u64;
                chunk.truncate(count);
                Ok(chunk.into())
            }
            Err(error) => Err(StreamError::LastOperationFailed(error.into())),
        }
    }
}

pub(super) struct FileWriter {
    policy: Arc<Policy>,
    ledger: Arc<Ledger>,
    file: Arc<File>,
    /// `None` means that it appends.
    offset: Option<u64>,
    state: WriteState,
}

enum WriteState {
    Ready,
    Busy(JoinHandle<io::Result<()>>),
    Failed(io::Error),
    Closed,
}

impl FileWriter {
    pub fn new(policy: Arc<Policy>, ledger: Arc<Ledger>, file: Arc<File>, offset: Option<u64>) -> Self {
        Self {
            policy,
            ledger,
            file,
            offset,
            state: WriteState::Ready,
        }
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for FileWriter {
    async fn ready(&mut self) {
        if let WriteState::Busy(task) = &mut self.state {
            let written = task.await.map_err(io::Error::other).flatten();
            self.state = written.map_or_else(WriteState::Failed, |()| WriteState::Ready);
        }
    }
}

#[wasmtime_wasi::async_trait]
impl OutputStream for FileWriter {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > self.check_write()? {
            return Err(StreamError::trap("it wrote more than `check-write` allowed"));
        }
        if !bytes.is_empty() {
            let ledger = self.ledger.clone();
            let file = self.file.clone();
            let offset = self.offset;
            self.offset = offset.map(|offset| offset.saturating_add(bytes.len() as u64));
            let write = self.policy.run_blocking(move || ledger.write(&file, offset, &bytes));
            self.state = WriteState::Busy(self.policy.spawn(write));
        }
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.check_write().map(drop)
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        if matches!(&self.state, WriteState::Busy(task) if task.is_finished()) {
            futures_util::FutureExt::now_or_never(self.ready());
        }
        match std::mem::replace(&mut self.state, WriteState::Closed) {
            WriteState::Failed(error) => Err(StreamError::LastOperationFailed(error.into())),
            WriteState::Closed => Err(StreamError::Closed),
            open => {
                self.state = open;
                Ok(if matches!(self.state, WriteState::Ready) {
                    MAX_CHUNK_BYTES
                } else {
                    0
                })
            }
        }
    }

    async fn cancel(&mut self) {
        self.ready().await;
    }
}

impl Drop for FileWriter {
    /// Cancels a queued write. Otherwise an instance that traps would leave it in memory without any charge.
    fn drop(&mut self) {
        if let WriteState::Busy(task) = &self.state {
            task.abort();
        }
    }
}
