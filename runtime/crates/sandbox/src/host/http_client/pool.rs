//! Keeps idle connections for a bean's next request.

use std::sync::{Arc, Weak};
use std::time::Duration;

use hyper::client::conn::http1::SendRequest;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;
use wasmtime_wasi::runtime::AbortOnDropJoinHandle;
use wasmtime_wasi_http::{Result, WasiBody};

use super::Origin;
use crate::Grants;

/// Many servers close an idle connection after five seconds.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// This makes even a busy bean notice that a name resolves to a new address.
const MAX_LIFETIME: Duration = Duration::from_secs(60);
const MAX_IDLE_PER_BEAN: usize = 32;
const MAX_IDLE: usize = 256;

/// The oldest entry is first. There is one list for all beans, so that the whole process has a limit.
static IDLE: Mutex<Vec<Entry>> = Mutex::new(Vec::new());

/// An open connection. Dropping `driver` closes it.
pub(super) struct Connection {
    pub sender: SendRequest<WasiBody>,
    pub driver: AbortOnDropJoinHandle<Result<()>>,
    pub opened_at: Instant,
}

/// One bean's idle connections to one origin.
pub(super) struct IdleConnections {
    /// The grants that the addresses were checked against. They are compared by identity, so beans never share a connection.
    grants: Weak<Grants>,
    origin: Origin,
}

struct Entry {
    key: IdleConnections,
    connection: Connection,
    expires: Instant,
    _timer: AbortOnDropJoinHandle<()>,
}

/// Locks the list, and removes the connections that can no longer be used.
fn live_entries() -> MutexGuard<'static, Vec<Entry>> {
    let mut entries = IDLE.lock();
    let now = Instant::now();
    entries.retain(|entry| {
        now < entry.expires && !entry.connection.sender.is_closed() && entry.key.grants.strong_count() > 0
    });
    entries
}

impl IdleConnections {
    pub fn new(grants: &Arc<Grants>, origin: &Origin) -> Self {
        Self {
            grants: Arc::downgrade(grants),
            origin: origin.clone(),
        }
    }

    /// Takes the most recently used connection, so that surplus ones expire.
    pub fn take(&self) -> Option<Connection> {
        let mut entries = live_entries();
        let is_own = |entry: &Entry| entry.key.grants.ptr_eq(&self.grants) && entry.key.origin == self.origin;
        let index = entries.iter().rposition(is_own)?;
        Some(entries.remove(index).connection)
    }

    /// The connection's last response must have been read to its end.
    pub fn put(self, connection: Connection) {
        let Some(grants) = self.grants.upgrade() else {
            return;
        };
        let expires = (Instant::now() + IDLE_TIMEOUT).min(connection.opened_at + MAX_LIFETIME);
        let mut entries = live_entries();
        let is_own = |entry: &Entry| entry.key.grants.ptr_eq(&self.grants);
        if entries.iter().filter(|entry| is_own(entry)).count() >= MAX_IDLE_PER_BEAN
            && let Some(oldest) = entries.iter().position(is_own)
        {
            entries.remove(oldest);
        } else if entries.len() >= MAX_IDLE {
            entries.remove(0);
        }
        let timer = grants.policy.spawn(async move {
            tokio::time::sleep_until(expires).await;
            drop(live_entries());
        });
        entries.push(Entry {
            key: self,
            connection,
            expires,
            _timer: timer.into(),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::origin::Scheme;

    #[tokio::test]
    async fn idle_connections_are_limited_for_each_bean_and_for_the_process() {
        let origin = Origin::new(Scheme::Http, "a", Some(80));
        let beans = [(); MAX_IDLE / MAX_IDLE_PER_BEAN + 1].map(|()| Arc::<Grants>::default());
        let mut servers = Vec::new();
        for grants in &beans {
            for _ in 0..=MAX_IDLE_PER_BEAN {
                let (client, server) = tokio::io::duplex(1);
                servers.push(server);
                IdleConnections::new(grants, &origin)
                    .put(super::super::handshake(client, None, &grants.policy).await.unwrap());
            }
        }
        let waiting = beans.map(|grants| std::iter::from_fn(|| IdleConnections::new(&grants, &origin).take()).count());
        assert_eq!((waiting[0], waiting.last()), (0, Some(&MAX_IDLE_PER_BEAN)));
    }
}
