//! Pipes a `stream<u8>` from one store into another, a bounded chunk at a time.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_util::sync::PollSender;
use wasmtime::component::{
    Destination, Source, StreamAny, StreamConsumer, StreamProducer, StreamReader, StreamResult, Val,
};
use wasmtime::{Result, StoreContextMut};

use super::ConcurrentInstance;
use crate::host::Movable;
use crate::state::State;

const MAX_CHUNK_BYTES: usize = 64 << 10;

pub(crate) fn take_stream(store: &mut StoreContextMut<'_, State>, stream: StreamAny) -> Result<Box<dyn Movable>> {
    let (sender, chunks) = mpsc::channel(1);
    stream
        .try_into_stream_reader::<u8>()?
        .pipe(&mut *store, ChannelWriter(PollSender::new(sender)))?;
    Ok(Box::new(ChannelReader {
        chunks,
        _writer: store.data().concurrent_instance(),
    }))
}

struct ChannelWriter(PollSender<Bytes>);

struct ChannelReader {
    chunks: mpsc::Receiver<Bytes>,
    /// Keeps the instance that writes the stream alive.
    _writer: Option<ConcurrentInstance>,
}

impl Movable for ChannelReader {
    fn put(self: Box<Self>, store: &mut StoreContextMut<'_, State>) -> Result<Val> {
        Ok(Val::Stream(
            StreamReader::new(&mut *store, *self)?.try_into_stream_any(store)?,
        ))
    }
}

/// Returns the result of a poll while the channel is not ready.
fn pending_or_cancelled(is_cancelled: bool) -> Poll<Result<StreamResult>> {
    if is_cancelled {
        Poll::Ready(Ok(StreamResult::Cancelled))
    } else {
        Poll::Pending
    }
}

impl StreamConsumer<State> for ChannelWriter {
    type Item = u8;

    fn poll_consume(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        store: StoreContextMut<'_, State>,
        source: Source<'_, u8>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        match self.0.poll_reserve(context) {
            Poll::Pending => return pending_or_cancelled(finish),
            Poll::Ready(Err(_)) => return Poll::Ready(Ok(StreamResult::Dropped)),
            Poll::Ready(Ok(())) => {}
        }
        let mut source = source.as_direct(store);
        let chunk = Bytes::copy_from_slice(source.remaining().chunks(MAX_CHUNK_BYTES).next().unwrap_or_default());
        source.mark_read(chunk.len());
        let is_open = chunk.is_empty() || self.0.send_item(chunk).is_ok();
        Poll::Ready(Ok(if is_open {
            StreamResult::Completed
        } else {
            StreamResult::Dropped
        }))
    }
}

impl StreamProducer<State> for ChannelReader {
    type Item = u8;
    type Buffer = Bytes;

    fn poll_produce<'a>(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        _: StoreContextMut<'a, State>,
        mut destination: Destination<'a, u8, Self::Buffer>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        match self.chunks.poll_recv(context) {
            Poll::Pending => pending_or_cancelled(finish),
            Poll::Ready(None) => Poll::Ready(Ok(StreamResult::Dropped)),
            Poll::Ready(Some(chunk)) => {
                destination.set_buffer(chunk);
                Poll::Ready(Ok(StreamResult::Completed))
            }
        }
    }
}
