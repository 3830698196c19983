//! The accept loop of a listening socket, and the tasks of its connections. The server and the management port share it.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::BACKLOG;
use super::lingering::LingeringStream;
use wasmboot_config::diagnostics::io_reason;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::until;

/// At most this many connections beyond the limit get a 503 at one time. Any further ones are just closed.
const MAX_REFUSALS: usize = 256;
const SERVICE_UNAVAILABLE: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// What a [`Listener`] does with its connections.
pub trait ConnectionHandler: Send + Sync + 'static {
    fn max_connections(&self) -> usize;

    /// Runs when a connection arrives while `max_connections` are open.
    fn when_full(&self) -> Overflow;

    /// Serves one connection, in a task of its own. `draining` turns true when the connection should close gracefully.
    fn serve(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        draining: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static;
}

/// What happens to a connection beyond the limit.
pub enum Overflow {
    /// It waits until another has ended. So do those behind it, in the system's backlog.
    Wait,
    /// It gets a 503 in plain HTTP/1.1.
    Refuse,
    Close,
}

/// A socket that accepts connections. Dropping it closes the socket and ends its connections at once.
pub struct Listener {
    address: SocketAddr,
    is_draining: watch::Sender<bool>,
    /// Holds the one task of the accept loop, which returns the connections that are open when it stops.
    accept_loop: JoinSet<JoinSet<()>>,
}

impl Listener {
    pub fn start(socket: TcpListener, handler: impl ConnectionHandler) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let (is_draining, draining) = watch::channel(false);
        let mut accept_loop = JoinSet::new();
        Policy::process().spawn_in(&mut accept_loop, accept(socket, handler, draining));
        Ok(Self {
            address,
            is_draining,
            accept_loop,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Closes the socket and asks the open connections to close. Returns those connections.
    pub async fn stop_accepting(mut self) -> OpenConnections {
        self.is_draining.send_replace(true);
        let tasks = self.accept_loop.join_next().await.and_then(Result::ok);
        OpenConnections(tasks.unwrap_or_default())
    }
}

/// The connections of a listener that has stopped. Dropping it ends them at once.
pub struct OpenConnections(JoinSet<()>);

impl OpenConnections {
    /// Waits for them to close until the deadline, and then ends the rest.
    pub async fn close(mut self, deadline: Option<Instant>) {
        until(deadline, async { while self.0.join_next().await.is_some() {} }).await;
        self.0.shutdown().await;
    }
}

pub(super) async fn turns_true(flag: &mut watch::Receiver<bool>) {
    _ = flag.wait_for(|flag| *flag).await;
}

async fn accept(
    socket: TcpListener,
    handler: impl ConnectionHandler,
    mut draining: watch::Receiver<bool>,
) -> JoinSet<()> {
    // A connection belongs to no application: it may outlive one, or carry the requests of several.
    let policy = Policy::process();
    let mut connections = JoinSet::new();
    let mut refusals = JoinSet::new();
    loop {
        // Ended tasks are collected first, so that they do not count against the limits.
        let accepted = tokio::select! {
            biased;
            () = turns_true(&mut draining) => break,
            Some(_) = connections.join_next() => continue,
            Some(_) = refusals.join_next() => continue,
            accepted = socket.accept() => accepted,
        };
        let (stream, peer) = match accepted {
            Ok(connection) => connection,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            // Usually there are no file descriptors left, and trying again at once would only spin.
            Err(error) => {
                tracing::warn!("Cannot accept a connection: {}", io_reason(&error));
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if connections.len() >= handler.max_connections() {
            match handler.when_full() {
                Overflow::Wait => tokio::select! {
                    _ = connections.join_next() => {}
                    () = turns_true(&mut draining) => {}
                },
                Overflow::Refuse if refusals.len() < MAX_REFUSALS => {
                    policy.spawn_in(&mut refusals, refuse(stream));
                    continue;
                }
                Overflow::Refuse | Overflow::Close => continue,
            }
        }
        policy.spawn_in(&mut connections, handler.serve(stream, peer, draining.clone()));
    }
    refusals.detach_all();
    for (stream, peer) in take_backlog(socket) {
        policy.spawn_in(&mut connections, handler.serve(stream, peer, draining.clone()));
    }
    connections
}

/// Returns the connections that the system has already established. Closing the socket would reset them.
fn take_backlog(socket: TcpListener) -> Vec<(TcpStream, SocketAddr)> {
    let Ok(socket) = socket.into_std() else {
        return Vec::new();
    };
    let pending = std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize);
    let registered = pending.filter_map(|(stream, peer)| {
        stream.set_nonblocking(true).ok()?;
        Some((TcpStream::from_std(stream).ok()?, peer))
    });
    registered.collect()
}

async fn refuse(stream: TcpStream) {
    let mut stream = LingeringStream::new(stream);
    _ = stream.write_all(SERVICE_UNAVAILABLE).await;
    _ = stream.shutdown().await;
}
