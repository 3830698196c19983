//! Tenants behind the host's port. Each has a site of its own, which the host's server hands its requests to.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::StatusCode;

use super::sessions::Sessions;
use super::site::{Site, Work};
use wasmboot_config::tenancy::{Charge, Tenancy};
use wasmboot_core::context::lock;
use wasmboot_sandbox::BoxFuture;

pub trait Router: Send + Sync {
    /// `None` leaves the request to the host. `path` is without its context path.
    fn route(&self, host: &str, path: &str) -> Option<BoxFuture<'static, Result<Entry, Refusal>>>;

    /// The host has sessions, with a cookie of this name.
    fn hide_cookie(&self, name: &str);

    /// Has the tenants end their streams and WebSockets, which the host's drain would otherwise wait for.
    fn begin_draining(&self);
}

/// A request that a tenant has taken. It stays awake until this is dropped.
pub struct Entry {
    pub(super) work: Work,
    pub(super) tenancy: Arc<Tenancy>,
}

/// The host's answer in a tenant's place.
#[derive(Clone, Copy)]
pub struct Refusal {
    pub status: StatusCode,
    pub detail: &'static str,
    pub retry_after: Option<Duration>,
}

/// Where one run of a tenant is served.
pub struct Mount {
    /// The host's.
    pub(super) address: SocketAddr,
    /// Under a path, it shares an origin with the host and with the other tenants.
    pub(super) shares_origin: bool,
    pub(super) hidden_cookie: Option<String>,
    pub(super) sessions: KeptSessions,
    /// Set while it serves.
    pub(super) site: Mutex<Option<Arc<Site>>>,
}

/// A tenant's sessions, which outlast its runs.
#[derive(Clone)]
pub struct KeptSessions(pub(super) Arc<Sessions>);

impl KeptSessions {
    /// They may hold so many bytes together.
    pub fn new(most: u64) -> Self {
        Self(Arc::new(Sessions::within(most)))
    }

    /// For the time in which no site sweeps them.
    pub fn expire(&self) {
        self.0.expire_unattended();
    }
}

impl Mount {
    pub fn new(
        address: SocketAddr,
        shares_origin: bool,
        hidden_cookie: Option<String>,
        sessions: KeptSessions,
    ) -> Arc<Self> {
        Arc::new(Self {
            address,
            shares_origin,
            hidden_cookie,
            sessions,
            site: Mutex::default(),
        })
    }

    pub fn hidden_cookie(&self) -> Option<&str> {
        self.hidden_cookie.as_deref()
    }

    /// `None` if it serves nothing. `seat` is held for as long as the request is under way.
    pub fn enter(&self, tenancy: &Arc<Tenancy>, seat: Charge) -> Option<Entry> {
        let work = lock(&self.site).as_ref()?.work(true).holding(seat);
        Some(Entry {
            work,
            tenancy: tenancy.clone(),
        })
    }

    /// Whether a request, a stream or a WebSocket is under way.
    pub fn is_busy(&self) -> bool {
        lock(&self.site).as_ref().is_some_and(|site| site.is_busy())
    }

    pub fn begin_draining(&self) {
        lock(&self.site).iter().for_each(|site| site.begin_draining());
    }

    /// For a run that is over, perhaps without having been closed.
    pub fn cut(&self) {
        let site = lock(&self.site).take();
        site.inspect(|site| site.cut());
    }
}
