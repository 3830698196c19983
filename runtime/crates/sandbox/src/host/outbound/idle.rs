//! Connections that wait for a bean's next request.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use hyper::client::conn::http1::SendRequest;
use tokio::time::Instant;
use wasmtime_wasi::runtime::{AbortOnDropJoinHandle, spawn};
use wasmtime_wasi_http::{Result, WasiBody};

use super::Origin;
use crate::Grants;
use wasmboot_config::tenancy;

/// Many servers hang up after five seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// So that even a busy bean finds out that a name has moved.
const LONGEST_USE: Duration = Duration::from_secs(60);
const MOST_FOR_A_BEAN: usize = 32;
const MOST: usize = 256;

/// Those that have waited longest are first. It is one list, so that the process as a whole has a bound.
static IDLE: Mutex<Vec<Idle>> = Mutex::new(Vec::new());

/// An open connection. Dropping `driver` closes it.
pub(super) struct Link {
    pub sender: SendRequest<WasiBody>,
    pub driver: AbortOnDropJoinHandle<Result<()>>,
    pub opened: Instant,
}

/// Where one bean's connections to one origin wait.
pub(super) struct Shelf {
    /// The very grants that their addresses were checked against. Equal ones of another bean do not count.
    grants: Weak<Grants>,
    origin: Origin,
}

struct Idle {
    shelf: Shelf,
    link: Link,
    until: Instant,
    _timer: AbortOnDropJoinHandle<()>,
}

/// The list, less those that are of no more use.
fn swept() -> MutexGuard<'static, Vec<Idle>> {
    let (mut all, now) = (IDLE.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
    all.retain(|idle| now < idle.until && !idle.link.sender.is_closed() && idle.shelf.grants.strong_count() > 0);
    all
}

impl Shelf {
    pub fn of(grants: &Arc<Grants>, origin: &Origin) -> Self {
        Self {
            grants: Arc::downgrade(grants),
            origin: origin.clone(),
        }
    }

    /// The one that was used last, so that those which the load does not need run out.
    pub fn take(&self) -> Option<Link> {
        let mut all = swept();
        let is_own = |idle: &Idle| idle.shelf.grants.ptr_eq(&self.grants) && idle.shelf.origin == self.origin;
        let at = all.iter().rposition(is_own)?;
        Some(all.remove(at).link)
    }

    /// For a connection whose response has been read to its end.
    pub fn put(self, link: Link) {
        if self.grants.strong_count() == 0 {
            return;
        }
        let until = (Instant::now() + LONGEST_WAIT).min(link.opened + LONGEST_USE);
        let mut all = swept();
        let own = || (0..all.len()).filter(|at| all[*at].shelf.grants.ptr_eq(&self.grants));
        let oldest = match own().count() < MOST_FOR_A_BEAN {
            true => (all.len() >= MOST).then_some(0),
            false => own().next(),
        };
        if let Some(at) = oldest {
            all.remove(at);
        }
        all.push(Idle {
            shelf: self,
            link,
            until,
            _timer: spawn(tenancy::inherit(async move {
                tokio::time::sleep_until(until).await;
                drop(swept());
            })),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::super::super::origin::Scheme;
    use super::*;

    #[tokio::test]
    async fn only_so_many_wait() {
        let origin = Origin::new(Scheme::Http, "a", Some(80));
        let beans = [(); MOST / MOST_FOR_A_BEAN + 1].map(|()| Arc::<Grants>::default());
        let mut servers = Vec::new();
        for grants in &beans {
            for _ in 0..=MOST_FOR_A_BEAN {
                let (client, server) = tokio::io::duplex(1);
                servers.push(server);
                Shelf::of(grants, &origin).put(super::super::begin(client, None).await.unwrap());
            }
        }
        let waiting = beans.map(|grants| std::iter::from_fn(|| Shelf::of(&grants, &origin).take()).count());
        assert_eq!((waiting[0], waiting.last()), (0, Some(&MOST_FOR_A_BEAN)));
    }
}
