//! The port and the sessions that `wasmboot dev` keeps outside the application, so that a reload closes no connection and
//! logs nobody out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::port::Port;
use crate::sessions::SessionStore;
use crate::site::Site;

/// How long the requests on a port that is given up may take to finish.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A port and sessions that outlive the applications behind them.
#[derive(Default)]
pub struct PersistentPort {
    pub(crate) sessions: Arc<SessionStore>,
    open: Mutex<Option<BoundPort>>,
    staged: Mutex<Option<StagedSite>>,
}

struct BoundPort {
    /// The address in the settings, whose port may be 0.
    configured: SocketAddr,
    port: Port,
}

/// The site of the application that has started last, until the next swap.
struct StagedSite {
    site: Arc<Site>,
    /// Set if its address differs from that of the open port.
    new_port: Option<BoundPort>,
}

impl PersistentPort {
    /// Returns the open port's address, if it was opened for these settings.
    pub(super) fn address_for(&self, configured: SocketAddr) -> Option<SocketAddr> {
        let open = self.open.lock();
        let bound = open.as_ref().filter(|bound| bound.configured == configured)?;
        Some(bound.port.address())
    }

    pub(super) fn stage(&self, site: Arc<Site>, configured: SocketAddr, new_port: Option<Port>) {
        let new_port = new_port.map(|port| BoundPort { configured, port });
        *self.staged.lock() = Some(StagedSite { site, new_port });
    }

    /// Forgets a site that has stopped before it was swapped in.
    pub(super) fn unstage(&self, site: &Arc<Site>) {
        self.staged.lock().take_if(|staged| Arc::ptr_eq(&staged.site, site));
    }

    /// Sends new requests to the application that has started last. If that has no server, the port closes.
    pub async fn swap(&self) {
        let staged = self.staged.lock().take();
        if let Some(StagedSite { site, new_port: None }) = staged {
            if let Some(bound) = &*self.open.lock() {
                bound.port.switch_to(site);
            }
            return;
        }
        let new_port = staged.and_then(|staged| staged.new_port);
        let replaced = std::mem::replace(&mut *self.open.lock(), new_port);
        if let Some(bound) = replaced {
            bound.port.close(Some(Instant::now() + DRAIN_TIMEOUT)).await;
        }
    }
}
