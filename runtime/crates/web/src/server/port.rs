//! The server's listening socket, with the site that its requests go to.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::Instant;

use super::connection;
use super::listener::{ConnectionHandler, Listener, Overflow};
use crate::load::InFlight;
use crate::site::Site;

/// Dropping it ends its connections at once.
pub(super) struct Port {
    listener: Listener,
    site: CurrentSite,
}

/// The site behind a port. Each request looks it up, so replacing it closes no connection.
#[derive(Clone)]
pub(super) struct CurrentSite(Arc<RwLock<Arc<Site>>>);

impl CurrentSite {
    pub fn get(&self) -> Arc<Site> {
        self.0.read().clone()
    }

    /// Counts the request under the lock, so that a replaced site gets no request that its drain does not wait for.
    pub fn begin_request(&self) -> InFlight {
        InFlight::request(&self.0.read())
    }
}

impl ConnectionHandler for CurrentSite {
    fn max_connections(&self) -> usize {
        self.0.read().settings.limits.connections.get() as usize
    }

    fn when_full(&self) -> Overflow {
        let site = self.get();
        site.load
            .log_overload("the connections are at `server.limits.connections`");
        // A response over TLS would first take a handshake.
        if site.tls.is_some() {
            Overflow::Close
        } else {
            Overflow::Refuse
        }
    }

    fn serve(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        draining: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static {
        connection::serve(stream, peer, self.clone(), draining)
    }
}

impl Port {
    pub fn open(socket: TcpListener, site: Arc<Site>) -> io::Result<Self> {
        let site = CurrentSite(Arc::new(RwLock::new(site)));
        let listener = Listener::start(socket, site.clone())?;
        Ok(Self { listener, site })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Sends new requests to another site.
    pub fn switch_to(&self, site: Arc<Site>) {
        *self.site.0.write() = site;
    }

    /// Stops accepting, and lets the requests in flight finish until the deadline.
    pub async fn close(self, deadline: Option<Instant>) {
        let connections = self.listener.stop_accepting().await;
        let site = self.site.get();
        tokio::join!(connections.close(deadline), site.drain(deadline));
        // A request may have arrived while its connection was closing.
        site.drain(deadline).await;
    }
}
