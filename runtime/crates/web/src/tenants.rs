//! Mounts applications behind a host's port. Each has a site of its own, which the host's server hands its requests to.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::Value;

use crate::load::{InFlight, SiteHandle};
use crate::middleware::confinement::Confinement;
use crate::responses::HttpError;
use crate::sessions::SessionStore;
use crate::site::Site;
use wasmboot_config::policy::Charge;
use wasmboot_sandbox::BoxFuture;

/// Finds the tenant that a request is for.
pub trait TenantRouter: Send + Sync {
    /// Returns `None` to leave the request to the host. `path` is without the host's context path.
    fn route(&self, host: &str, path: &str) -> Option<BoxFuture<'static, Result<TenantRequest, Refusal>>>;

    /// Tells it the name of the host's session cookie, which tenants must not see.
    fn hide_cookie(&self, name: &str);

    /// Makes the tenants end their streams and WebSockets, which the host's drain would otherwise wait for.
    fn begin_draining(&self);
}

/// A request that a tenant has admitted. The tenant stays awake until this is dropped.
pub struct TenantRequest {
    pub(crate) work: InFlight,
}

/// The host's response in a tenant's place.
#[derive(Clone, Copy)]
pub struct Refusal {
    pub status: StatusCode,
    pub detail: &'static str,
    pub retry_after: Option<Duration>,
}

impl Refusal {
    /// Returns the JSON problem for an error that bypasses the application's error handlers. It has no `requestId` yet.
    pub fn problem(status: StatusCode, detail: &str) -> Value {
        let mut error = HttpError::new(status, detail);
        if status == StatusCode::SERVICE_UNAVAILABLE {
            error = error.with_code("refused");
        }
        error.problem()
    }
}

/// A tenant's sessions, which outlast its runs.
#[derive(Clone)]
pub struct TenantSessions(pub(crate) Arc<SessionStore>);

impl TenantSessions {
    /// All the sessions together may hold `max_bytes`.
    pub fn new(max_bytes: u64) -> Self {
        Self(Arc::new(SessionStore::with_quota(max_bytes)))
    }

    /// Removes the expired sessions. Call this while the tenant is dormant, since no site sweeps them then.
    pub fn expire(&self) {
        self.0.remove_expired_while_dormant();
    }
}

/// Where one run of a tenant is served.
pub struct Mount {
    host_address: SocketAddr,
    shares_origin: bool,
    hidden_cookie: Option<String>,
    pub(crate) sessions: TenantSessions,
    /// Set while it serves.
    site: Mutex<Option<SiteHandle>>,
}

impl Mount {
    /// `shares_origin` is true for a tenant under a path of the host. `hidden_cookie` names the host's session cookie.
    pub fn new(
        host_address: SocketAddr,
        shares_origin: bool,
        hidden_cookie: Option<String>,
        sessions: TenantSessions,
    ) -> Arc<Self> {
        Arc::new(Self {
            host_address,
            shares_origin,
            hidden_cookie,
            sessions,
            site: Mutex::default(),
        })
    }

    pub fn hidden_cookie(&self) -> Option<&str> {
        self.hidden_cookie.as_deref()
    }

    pub(crate) fn confinement(&self) -> Confinement {
        Confinement {
            hidden_cookie: self.hidden_cookie.clone(),
            shares_origin: self.shares_origin,
        }
    }

    /// Begins to serve a site. Returns the address at which clients reach it.
    pub(crate) fn attach(&self, site: Arc<Site>) -> SocketAddr {
        *self.site.lock() = Some(SiteHandle::new(site));
        self.host_address
    }

    /// Admits a request, which holds `permit` for as long as it is in flight. Returns `None` if no site is attached.
    pub fn enter(&self, permit: Charge) -> Option<TenantRequest> {
        let work = InFlight::new(self.site.lock().as_ref()?).with_permit(permit);
        Some(TenantRequest { work })
    }

    /// Whether a request, a stream or a WebSocket is in flight.
    pub fn is_busy(&self) -> bool {
        self.site.lock().as_ref().is_some_and(|site| site.load.is_busy())
    }

    pub fn begin_draining(&self) {
        if let Some(site) = &*self.site.lock() {
            site.begin_draining();
        }
    }

    /// Detaches the site and aborts its work. This is for a run that is over, perhaps without having been closed.
    pub fn abort(&self) {
        let site = self.site.lock().take();
        if let Some(site) = site {
            site.load.abort();
        }
    }
}
