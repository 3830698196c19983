//! A listening socket, with the site that its requests go to.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::connection;
use crate::site::{Site, Work};
use wasmboot_config::diagnostics::io_reason;
use wasmboot_core::context::until;

/// So many connections beyond the limit are told of it. Any further ones are just closed.
const MOST_TURNED_AWAY: usize = 256;

/// Dropping it ends its connections at once.
pub(super) struct Port {
    pub address: SocketAddr,
    current: Arc<RwLock<Arc<Site>>>,
    is_draining: watch::Sender<bool>,
    is_cut: watch::Sender<bool>,
    accepting: JoinHandle<()>,
}

/// What a connection has of its port. The port counts these to know how many are open.
#[derive(Clone)]
pub(super) struct Line {
    current: Arc<RwLock<Arc<Site>>>,
    pub is_draining: watch::Receiver<bool>,
    pub is_cut: watch::Receiver<bool>,
}

impl Line {
    /// Under the lock, so that a site that has been replaced gets no request that it does not wait for.
    pub fn begin_request(&self) -> Work {
        self.current.read().unwrap_or_else(PoisonError::into_inner).work(true)
    }

    pub fn site(&self) -> Arc<Site> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub(super) async fn turns_true(flag: &mut watch::Receiver<bool>) {
    _ = flag.wait_for(|flag| *flag).await;
}

impl Port {
    pub fn open(listener: TcpListener, site: Arc<Site>) -> io::Result<Self> {
        let (current, is_draining, is_cut) = (
            Arc::new(RwLock::new(site)),
            watch::Sender::new(false),
            watch::Sender::new(false),
        );
        let line = Line {
            current: current.clone(),
            is_draining: is_draining.subscribe(),
            is_cut: is_cut.subscribe(),
        };
        Ok(Self {
            address: listener.local_addr()?,
            current,
            is_draining,
            is_cut,
            accepting: tokio::spawn(accept(listener, line)),
        })
    }

    pub fn serve(&self, site: Arc<Site>) {
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = site;
    }

    /// Stops accepting, and lets the requests under way finish until the deadline.
    pub async fn close(mut self, deadline: Option<Instant>) {
        self.is_draining.send_replace(true);
        _ = (&mut self.accepting).await;
        let site = self.current.read().unwrap_or_else(PoisonError::into_inner).clone();
        let connections = async {
            until(deadline, self.is_cut.closed()).await;
            self.is_cut.send_replace(true);
            self.is_cut.closed().await;
        };
        tokio::join!(connections, site.drain(deadline));
        // A request may have come in as its connection was closing.
        site.drain(deadline).await;
    }
}

/// Closing a socket resets the connections that the system has made for it already.
fn take_backlog(listener: TcpListener, line: &Line) {
    let Ok(listener) = listener.into_std() else { return };
    for (stream, peer) in std::iter::from_fn(|| listener.accept().ok()).take(super::BACKLOG as usize) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
            tokio::spawn(connection::serve(stream, peer, line.clone()));
        }
    }
}

async fn accept(listener: TcpListener, mut line: Line) {
    let (open, turned_away) = (Arc::new(()), Arc::new(()));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = turns_true(&mut line.is_draining) => return take_backlog(listener, &line),
        };
        let site = line.site();
        match accepted {
            Ok((stream, peer)) if Arc::strong_count(&open) <= site.settings.limits.connections.get() as usize => {
                let (serving, counted) = (connection::serve(stream, peer, line.clone()), open.clone());
                tokio::spawn(async move { (serving.await, counted) });
            }
            Ok((stream, _)) => {
                site.note_overload("the connections are at `server.limits.connections`");
                if site.tls.is_none() && Arc::strong_count(&turned_away) <= MOST_TURNED_AWAY {
                    let counted = turned_away.clone();
                    tokio::spawn(async move { (connection::turn_away(stream).await, counted) });
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Usually there are no descriptors left, and trying again at once would only spin.
            Err(error) => {
                tracing::warn!("Cannot accept a connection: {}", io_reason(&error));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
