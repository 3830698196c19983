//! Sends buffered messages to the server and splits its answers into messages, in the task that waits for them.

use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BytesMut;
use postgres_protocol::message::backend::{
    DATA_ROW_TAG, ERROR_RESPONSE_TAG, NOTICE_RESPONSE_TAG, NOTIFICATION_RESPONSE_TAG, PARAMETER_STATUS_TAG,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::Stream;

/// A message begins with its tag and its length.
const HEADER: usize = 5;
const BUFFER_SIZE: usize = 16 << 10;
/// The limit for a message other than a row. Only an error can be longer.
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// The server may send these at any time, and nothing here needs them.
const IGNORED: [u8; 3] = [NOTICE_RESPONSE_TAG, NOTIFICATION_RESPONSE_TAG, PARAMETER_STATUS_TAG];

pub(super) struct Wire {
    stream: Stream,
    /// What is appended here is sent when an answer is next awaited.
    pub output: BytesMut,
    /// How much of `output` has been written.
    written: usize,
    input: Vec<u8>,
    /// The part of `input` that has been received and not yet consumed.
    unread: Range<usize>,
    /// How many bytes of an oversized message are still to be discarded.
    skipped: usize,
    /// The body of the latest message, in `input`.
    body: Range<usize>,
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            output: BytesMut::new(),
            written: 0,
            input: vec![0; BUFFER_SIZE],
            unread: 0..0,
            skipped: 0,
            body: 0..0,
        }
    }

    /// Returns the tag of the next message. A row of more than `max_row_bytes` is never buffered, and has an empty
    /// body. If the future is dropped, no message is lost.
    pub fn receive(&mut self, max_row_bytes: usize) -> impl Future<Output = io::Result<u8>> {
        poll_fn(move |context| self.poll_receive(context, max_row_bytes))
    }

    /// Returns the body of the latest message.
    pub fn body(&self) -> &[u8] {
        &self.input[self.body.clone()]
    }

    pub async fn send(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_send(context)).await
    }

    /// Whether the server has hung up, or has said anything although nothing was asked. It says so before it hangs up.
    pub fn has_unexpected_input(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        self.poll_receive(&mut context, 0).is_ready()
    }

    /// Frees the room that a large message has needed. Call it between two exchanges.
    pub fn shrink(&mut self) {
        if self.input.len() > BUFFER_SIZE && self.unread.is_empty() {
            self.input = vec![0; BUFFER_SIZE];
            self.unread = 0..0;
            self.body = 0..0;
        }
    }

    fn poll_receive(&mut self, context: &mut Context<'_>, max_row_bytes: usize) -> Poll<io::Result<u8>> {
        loop {
            let discarded = self.skipped.min(self.unread.len());
            self.skipped -= discarded;
            self.unread.start += discarded;
            let mut needed = HEADER;
            if let Some(&[tag, a, b, c, d]) = self.input[self.unread.clone()].first_chunk::<HEADER>() {
                let length = (u32::from_be_bytes([a, b, c, d]) as usize).saturating_sub(4);
                let kept = match tag {
                    DATA_ROW_TAG if length <= max_row_bytes => length,
                    DATA_ROW_TAG => 0,
                    ERROR_RESPONSE_TAG => length.min(MAX_MESSAGE_BYTES),
                    _ if IGNORED.contains(&tag) => 0,
                    _ if length <= MAX_MESSAGE_BYTES => length,
                    _ => return Poll::Ready(Err(io::ErrorKind::InvalidData.into())),
                };
                needed += kept;
                if self.unread.len() >= needed {
                    self.body = self.unread.start + HEADER..self.unread.start + needed;
                    self.unread.start += needed;
                    self.skipped = length - kept;
                    if IGNORED.contains(&tag) {
                        continue;
                    }
                    return Poll::Ready(Ok(tag));
                }
            }
            // The server may not read more until its own output has been read, so neither direction waits for the other.
            _ = self.poll_send(context)?;
            ready!(self.poll_fill(context, needed))?;
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.output.is_empty() {
            return Poll::Ready(Ok(()));
        }
        while self.written < self.output.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.written = 0;
        self.output.clear();
        if self.output.capacity() > 4 * BUFFER_SIZE {
            self.output = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }

    /// Reads more, with room for a message of `needed` bytes.
    fn poll_fill(&mut self, context: &mut Context<'_>, needed: usize) -> Poll<io::Result<()>> {
        if self.unread.start > 0 {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        if self.input.len() < needed {
            self.input.resize(needed, 0);
        }
        let mut buffer = ReadBuf::new(&mut self.input[self.unread.end..]);
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer))?;
        if buffer.filled().is_empty() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.unread.end += buffer.filled().len();
        Poll::Ready(Ok(()))
    }
}
