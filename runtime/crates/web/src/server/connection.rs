//! One connection: TLS, HTTP/1.1 or HTTP/2, and its end.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::activity::Activity;
use super::edge;
use super::port::{Line, turns_true};
use crate::ServerSettings;
use crate::settings::limit;
use wasmboot_core::context::until;

const MOST_STREAMS: u32 = 128;
/// How long a closing connection waits for more from its client, and for how long in all.
const LINGER: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

pub(super) async fn serve(stream: TcpStream, peer: SocketAddr, line: Line) {
    _ = stream.set_nodelay(true);
    let (settings, tls) = {
        let site = line.site();
        (site.settings.clone(), site.tls.clone())
    };
    let (stream, mut is_cut) = (Lingering { stream, closing: None }, line.is_cut.clone());
    let serving = async {
        let Some(tls) = tls else {
            return speak(stream, peer, false, &settings, line).await;
        };
        let mut is_draining = line.is_draining.clone();
        let deadline = limit(settings.limits.stall_timeout).and_then(|patience| Instant::now().checked_add(patience));
        let handshake = tokio::select! {
            handshake = until(deadline, tls.accept(stream)) => handshake,
            () = turns_true(&mut is_draining) => None,
        };
        match handshake {
            Some(Ok(stream)) => speak(stream, peer, true, &settings, line).await,
            Some(Err(error)) => tracing::debug!("The TLS handshake with {peer} failed: {error}"),
            None => {}
        }
    };
    tokio::select! {
        () = serving => {}
        () = seldom(turns_true(&mut is_cut)) => {}
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    peer: SocketAddr,
    is_secure: bool,
    settings: &ServerSettings,
    line: Line,
) {
    let (activity, mut is_draining, limits) = (Arc::new(Activity::new()), line.is_draining.clone(), &settings.limits);
    let theirs = activity.clone();
    let service =
        service_fn(move |request| edge::answer(line.begin_request(), theirs.begin(), request, peer, is_secure));
    let header_size = u32::try_from(limits.header_size.0)
        .unwrap_or(u32::MAX)
        .saturating_mul(2)
        .max(64 << 10);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .max_buf_size(header_size as usize)
        .header_read_timeout(None);
    builder
        .http2()
        .max_header_list_size(header_size)
        .max_concurrent_streams(MOST_STREAMS);
    let stream = TokioIo::new(stream);
    // hyper-util's `http1_only` has no effect on a connection that may be upgraded.
    let mut plain = hyper::server::conn::http1::Builder::new();
    plain.max_buf_size(header_size as usize).header_read_timeout(None);
    let reason_to_close = async {
        tokio::select! {
            () = async { turns_true(&mut is_draining).await; activity.first_request().await } => {}
            () = activity.lapse(limits) => {}
        }
    };
    macro_rules! run {
        ($connection:expr) => {{
            let mut connection = pin!($connection);
            tokio::select! {
                biased;
                _ = connection.as_mut() => return,
                () = seldom(reason_to_close) => {}
            }
            // This ends an idle connection in order. One that is stuck is dropped soon after.
            connection.as_mut().graceful_shutdown();
            tokio::select! {
                _ = connection => {}
                () = async { activity.lapse_while_closing(limits).await; tokio::time::sleep(LINGER.0 * 4).await } => {}
            }
        }};
    }
    match settings.http2 {
        true => run!(builder.serve_connection_with_upgrades(stream, service)),
        false => run!(plain.serve_connection(stream, service).with_upgrades()),
    }
}

/// Polls `event` only when it has been woken itself, and not each time that its task is, which is for every request.
async fn seldom(event: impl Future<Output = ()>) {
    FuturesUnordered::from_iter([event]).next().await;
}

pub(super) async fn turn_away(stream: TcpStream) {
    let mut stream = Lingering { stream, closing: None };
    let answer =
        b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    _ = stream.write_all(answer).await;
    _ = stream.shutdown().await;
}

/// Closing a socket with unread input resets it, and the client may then lose the response that
/// tells it why. So this reads on for a moment after its own side has closed.
struct Lingering {
    stream: TcpStream,
    /// When it gives up at the latest, and the wait for more.
    closing: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl AsyncRead for Lingering {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Lingering {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, closing } = self.get_mut();
        if closing.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(context))?;
        }
        let (end, pause) =
            closing.get_or_insert_with(|| (Instant::now() + LINGER.1, Box::pin(tokio::time::sleep(LINGER.0))));
        let mut scrap = [0; 8 << 10];
        loop {
            let mut scrap = ReadBuf::new(&mut scrap);
            match Pin::new(&mut *stream).poll_read(context, &mut scrap) {
                Poll::Ready(Ok(())) if !scrap.filled().is_empty() && Instant::now() < *end => {
                    pause.as_mut().reset(Instant::now() + LINGER.0)
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return pause.as_mut().poll(context).map(Ok),
            }
        }
    }
}
