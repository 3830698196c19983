//! Serves one connection: TLS, HTTP/1.1 or HTTP/2, and its graceful close.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::activity::Activity;
use super::forwarded::Peer;
use super::lingering::{LINGER_PAUSE, LingeringStream};
use super::listener::turns_true;
use super::port::CurrentSite;
use super::responding::ResponseFuture;
use crate::ServerSettings;
use crate::settings::deadline_after;
use wasmboot_core::context::until;

const MAX_HTTP2_STREAMS: u32 = 128;

/// Which of a connection's requests are served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowance {
    AllRequests,
    /// The connection is beyond `server.limits.connections`, so any other request gets a 503.
    OnlyProbes,
}

struct Connection {
    peer: Peer,
    allowance: Allowance,
    /// These are the settings of the site that was current when the connection was accepted.
    settings: Arc<ServerSettings>,
    site: CurrentSite,
    draining: watch::Receiver<bool>,
}

pub(super) async fn serve(
    stream: TcpStream,
    peer: SocketAddr,
    site: CurrentSite,
    draining: watch::Receiver<bool>,
    allowance: Allowance,
) {
    _ = stream.set_nodelay(true);
    let stream = LingeringStream::new(stream);
    let tls = site.get().tls.clone();
    let connection = Connection {
        peer: Peer::new(peer.ip(), tls.is_some()),
        allowance,
        settings: site.get().settings.clone(),
        site,
        draining,
    };
    let Some(tls) = tls else {
        return connection.serve_http(stream).await;
    };
    // The box keeps the futures of plain connections small.
    Box::pin(serve_tls(connection, tls, stream, peer)).await;
}

async fn serve_tls(mut connection: Connection, tls: TlsAcceptor, stream: LingeringStream, peer: SocketAddr) {
    let deadline = deadline_after(connection.settings.limits.stall_timeout);
    let handshake = tokio::select! {
        handshake = until(deadline, tls.accept(stream)) => handshake,
        () = turns_true(&mut connection.draining) => None,
    };
    match handshake {
        Some(Ok(stream)) => connection.serve_http(stream).await,
        Some(Err(error)) => tracing::debug!("The TLS handshake with {peer} failed: {error}"),
        None => {}
    }
}

impl Connection {
    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let Self {
            peer,
            allowance,
            settings,
            site,
            mut draining,
        } = self;
        let limits = &settings.limits;
        let activity = Arc::new(Activity::new());
        let service = service_fn({
            let activity = activity.clone();
            move |request| {
                ResponseFuture::new(
                    site.begin_request(),
                    activity.begin_request(),
                    request,
                    &peer,
                    allowance,
                )
            }
        });
        let should_close = async {
            tokio::select! {
                () = async { turns_true(&mut draining).await; activity.wait_for_first_request().await } => {}
                () = activity.timed_out(limits) => {}
            }
        };
        // hyper's two kinds of connection share no trait.
        macro_rules! run {
            ($connection:expr) => {{
                let mut connection = pin!($connection);
                tokio::select! {
                    biased;
                    _ = connection.as_mut() => return,
                    () = poll_only_when_woken(should_close) => {}
                }
                // This closes an idle connection gracefully. One that is stuck is dropped soon after.
                connection.as_mut().graceful_shutdown();
                let gives_up = async {
                    activity.timed_out_while_closing(limits).await;
                    tokio::time::sleep(LINGER_PAUSE * 4).await;
                };
                tokio::select! {
                    _ = connection => {}
                    () = gives_up => {}
                }
            }};
        }
        // hyper's own limit is higher than the configured one, so that the client gets a problem that names the limit.
        let max_head_size = u32::try_from(limits.header_size.0)
            .unwrap_or(u32::MAX)
            .saturating_mul(2)
            .max(64 << 10);
        let keeps_alive = allowance == Allowance::AllRequests;
        let stream = TokioIo::new(stream);
        if settings.http2 {
            let mut builder = auto::Builder::new(TokioExecutor::new());
            builder
                .http1()
                .keep_alive(keeps_alive)
                .max_buf_size(max_head_size as usize)
                .header_read_timeout(None);
            builder
                .http2()
                .max_header_list_size(max_head_size)
                .max_concurrent_streams(MAX_HTTP2_STREAMS);
            run!(builder.serve_connection_with_upgrades(stream, service));
        } else {
            // hyper-util's `http1_only` has no effect on a connection that may be upgraded.
            let mut builder = http1::Builder::new();
            builder
                .keep_alive(keeps_alive)
                .max_buf_size(max_head_size as usize)
                .header_read_timeout(None);
            run!(builder.serve_connection(stream, service).with_upgrades());
        }
    }
}

/// Polls `event` only when it has been woken itself. Its task is woken for every request.
async fn poll_only_when_woken(event: impl Future<Output = ()>) {
    FuturesUnordered::from_iter([event]).next().await;
}
