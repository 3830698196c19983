//! The accept loop of a listening socket, and the tasks of its connections. The server and the management port share it.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::BACKLOG;
use wasmboot_config::diagnostics::io_reason;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::until;

/// So many connections beyond the limit are served at one time.
const MAX_OVERFLOW: usize = 256;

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

    /// Serves a connection beyond the limit; see [`Overflow::Displace`].
    fn serve_overflow(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        draining: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static {
        self.serve(stream, peer, draining)
    }
}

/// What happens to a connection beyond the limit.
pub enum Overflow {
    /// It waits until another has ended. So do those behind it, in the system's backlog.
    Wait,
    /// It is served as one of a few extra connections, and ends the oldest of those if it must. So a client that sends its
    /// request at once gets an answer, however many others keep silent.
    Displace,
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
    let mut overflow = OverflowConnections::default();
    loop {
        // Ended tasks are collected first, so that they do not count against the limits.
        let accepted = tokio::select! {
            biased;
            () = turns_true(&mut draining) => break,
            Some(_) = connections.join_next() => continue,
            Some(_) = overflow.tasks.join_next() => continue,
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
                Overflow::Displace => {
                    overflow.spawn(handler.serve_overflow(stream, peer, draining.clone()));
                    continue;
                }
            }
        }
        policy.spawn_in(&mut connections, handler.serve(stream, peer, draining.clone()));
    }
    overflow.tasks.detach_all();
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

/// The connections beyond the limit.
#[derive(Default)]
struct OverflowConnections {
    tasks: JoinSet<()>,
    /// The oldest is first. Some may have ended.
    by_age: VecDeque<AbortHandle>,
}

impl OverflowConnections {
    fn spawn(&mut self, connection: impl Future<Output = ()> + Send + 'static) {
        self.by_age.retain(|task| !task.is_finished());
        if self.by_age.len() >= MAX_OVERFLOW
            && let Some(oldest) = self.by_age.pop_front()
        {
            oldest.abort();
        }
        self.by_age
            .push_back(Policy::process().spawn_in(&mut self.tasks, connection));
    }
}
