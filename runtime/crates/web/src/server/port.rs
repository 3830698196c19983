//! The server's listening socket, with the site that its requests go to.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::Instant;

use super::connection::{self, Allowance};
use super::listener::{ConnectionHandler, Listener, Overflow};
use crate::load::{InFlight, SiteHandle};
use crate::site::Site;

/// Further threads share the handles of these.
const THREAD_SLOTS: usize = 64;
/// How long a connection beyond `server.limits.connections` may last.
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it ends its connections at once.
pub(super) struct Port {
    listener: Listener,
    site: CurrentSite,
}

/// The site behind a port. Each request looks it up, so replacing it closes no connection.
#[derive(Clone)]
pub(super) struct CurrentSite(Arc<SiteSlots>);

struct SiteSlots {
    site: RwLock<Arc<Site>>,
    by_thread: [ThreadSlot; THREAD_SLOTS],
}

/// A thread's own handle to the site, from its first request on.
#[derive(Default)]
#[repr(align(128))]
struct ThreadSlot(Mutex<Option<SiteHandle>>);

impl CurrentSite {
    fn new(site: Arc<Site>) -> Self {
        Self(Arc::new(SiteSlots {
            site: RwLock::new(site),
            by_thread: std::array::from_fn(|_| ThreadSlot::default()),
        }))
    }

    pub fn get(&self) -> Arc<Site> {
        self.0.site.read().clone()
    }

    /// Counts the request under the slot's lock, so that a replaced site gets no request that its drain does not wait for.
    pub fn begin_request(&self) -> InFlight {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SLOT: usize = THREADS.fetch_add(1, Ordering::Relaxed) % THREAD_SLOTS);
        let mut handle = self.0.by_thread[SLOT.with(|slot| *slot)].0.lock();
        InFlight::new(handle.get_or_insert_with(|| SiteHandle::new(self.get())))
    }

    fn replace(&self, site: Arc<Site>) {
        *self.0.site.write() = site;
        for slot in &self.0.by_thread {
            *slot.0.lock() = None;
        }
    }
}

impl ConnectionHandler for CurrentSite {
    fn max_connections(&self) -> usize {
        self.0.site.read().settings.limits.connections.get() as usize
    }

    fn when_full(&self) -> Overflow {
        Overflow::Displace
    }

    fn serve(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        draining: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static {
        connection::serve(stream, peer, self.clone(), draining, Allowance::AllRequests)
    }

    fn serve_overflow(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        draining: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static {
        let serving = connection::serve(stream, peer, self.clone(), draining, Allowance::OnlyProbes);
        async { _ = tokio::time::timeout(OVERFLOW_TIMEOUT, serving).await }
    }
}

impl Port {
    pub fn open(socket: TcpListener, site: Arc<Site>) -> io::Result<Self> {
        let site = CurrentSite::new(site);
        let listener = Listener::start(socket, site.clone())?;
        Ok(Self { listener, site })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Sends new requests to another site.
    pub fn switch_to(&self, site: Arc<Site>) {
        self.site.replace(site);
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
