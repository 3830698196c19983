//! A socket that goes on reading for a moment after its own side has closed. Closing a socket with unread input resets
//! it, and the client may then lose the response that tells it why.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::batching::Boundary;

/// How long a closing connection waits for more input from its client.
pub(super) const LINGER_PAUSE: Duration = Duration::from_millis(50);
/// How long it goes on discarding input in all.
const MAX_LINGER: Duration = Duration::from_secs(2);

/// Up to this size, joining a response's head and body costs less than the system's vectored write.
const MAX_JOINED_WRITE: usize = 2 << 10;

pub(super) struct LingeringStream {
    stream: TcpStream,
    /// Set once the shutdown has begun.
    linger: Option<Linger>,
    before_write: Boundary,
}

struct Linger {
    deadline: Instant,
    pause: Pin<Box<Sleep>>,
}

impl LingeringStream {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            linger: None,
            before_write: Boundary::default(),
        }
    }
}

impl AsyncRead for LingeringStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for LingeringStream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if buffers.iter().map(|buffer| buffer.len()).sum::<usize>() > MAX_JOINED_WRITE {
            return Pin::new(&mut self.stream).poll_write_vectored(context, buffers);
        }
        ready!(self.before_write.poll_pass(context));
        let mut storage = [MaybeUninit::uninit(); MAX_JOINED_WRITE];
        let mut joined = ReadBuf::uninit(&mut storage);
        for buffer in buffers {
            joined.put_slice(buffer);
        }
        Pin::new(&mut self.stream).poll_write(context, joined.filled())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, linger, .. } = self.get_mut();
        if linger.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(context))?;
        }
        let Linger { deadline, pause } = linger.get_or_insert_with(|| Linger {
            deadline: Instant::now() + MAX_LINGER,
            pause: Box::pin(tokio::time::sleep(LINGER_PAUSE)),
        });
        let mut buffer = [0; 8 << 10];
        loop {
            let mut discarded = ReadBuf::new(&mut buffer);
            match Pin::new(&mut *stream).poll_read(context, &mut discarded) {
                Poll::Ready(Ok(())) if !discarded.filled().is_empty() && Instant::now() < *deadline => {
                    pause.as_mut().reset(Instant::now() + LINGER_PAUSE)
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return pause.as_mut().poll(context).map(Ok),
            }
        }
    }
}
