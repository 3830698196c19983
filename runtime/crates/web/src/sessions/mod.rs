//! HTTP sessions, and the scope of the beans that live as long as one.
//!
//! A [`Session`] is kept in this process by the [`SessionStore`], or between requests in `redis`. `requests` has what a
//! request can do with its session.

mod middleware;
mod redis;
mod requests;
mod session;
mod store;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub(crate) use middleware::SessionMiddleware;
pub(crate) use requests::SessionState;
pub use session::{LoginProof, Session, SessionLogin, SessionStatus};
pub(crate) use store::SessionStore;

use crate::exchange::HandlerCall;
use crate::exchange::cookies::{self, CookieError};
use crate::load::Load;
use crate::settings::{SessionSettings, nonzero};
use session::Lifetime;
use table::Priority;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_config::policy::QuotaExceeded;
use wasmboot_core::context::{Call, Context, Scope, ScopeEnd};
use wasmboot_sandbox::max_instances;
use wasmboot_starters::redis::Redis;

pub(crate) const SCOPE: &str = "session";

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    /// Redis cannot be reached, or has the session in a format that this release does not read.
    #[error("{0}")]
    Unavailable(String),
    #[error("the session would be larger than `server.session.max-size`")]
    TooLarge,
    #[error("{0}")]
    Quota(QuotaExceeded),
    #[error("the system provides no random numbers: {0}")]
    NoRandomness(getrandom::Error),
    #[error(transparent)]
    Cookie(#[from] CookieError),
}

pub(crate) struct SessionScope;

impl Scope for SessionScope {
    fn key(&self, call: &Call) -> Option<String> {
        let exchange = &call.caller.get::<HandlerCall>()?.exchange;
        Some(exchange.get_or_create_session().ok()?.lifetime.key.to_string())
    }
}

/// One site's sessions. The store may outlive the site, under `wasmboot dev` and for a tenant.
pub(crate) struct Sessions {
    store: Arc<SessionStore>,
    /// Set if the sessions are shared with other replicas.
    redis: Option<Arc<Redis>>,
    pub scope: ScopeEnd,
    timeout: Option<Duration>,
    max_count: usize,
}

impl Sessions {
    pub fn new(
        settings: &SessionSettings,
        store: Arc<SessionStore>,
        redis: Option<Arc<Redis>>,
        context: &Context,
    ) -> Self {
        let scope = context.scope_end(SCOPE);
        store
            .ended
            .has_beans
            .fetch_or(scope.bean_count() > 0, Ordering::Relaxed);
        Self {
            store,
            redis,
            scope,
            timeout: nonzero(settings.timeout),
            max_count: settings.max.get() as usize,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.redis.is_some()
    }

    /// The sessions' beans may take half of the instances that the process can hold.
    fn capacity(&self) -> usize {
        let room = (max_instances() / 2).checked_div(self.scope.bean_count());
        room.unwrap_or(usize::MAX).clamp(1, self.max_count)
    }

    /// Returns the lifetime of the beans of the session with this key. Each request reads a shared session again, so its
    /// lifetime is tracked apart from it.
    fn lifetime(&self, key: u64, priority: Priority) -> Arc<Lifetime> {
        if !self.is_shared() {
            self.store.new_lifetime(key)
        } else if self.scope.bean_count() > 0 {
            self.store.shared_lifetime(key, priority, self.capacity())
        } else {
            Lifetime::without_beans(key)
        }
    }

    /// Ends the sessions that expire, and destroys the beans of every session that has ended, until the site drains.
    pub async fn sweep(&self, load: &Load) {
        self.store.remember_timeout(self.timeout);
        let period = self.timeout.map_or(Duration::MAX, |timeout| timeout / 4);
        let mut ticks = tokio::time::interval(period.clamp(Duration::from_millis(50), Duration::from_secs(30)));
        loop {
            tokio::select! {
                () = load.draining() => return,
                () = self.store.ended.notify.notified() => {}
                _ = ticks.tick() => self.store.remove_expired(self.timeout),
            }
            for key in self.store.ended.take_keys() {
                // The future is boxed because this task lives as long as the site, and mostly waits.
                Box::pin(self.scope.end(&key.to_string())).await;
            }
        }
    }
}

pub(crate) fn check_cookie_name(name: &Located<String>) -> Result<(), Problem> {
    if cookies::is_valid_name(name) {
        return Ok(());
    }
    let message = CookieError::InvalidName(name.value.clone()).to_string();
    let problem = Problem::error("invalid-value", message).at(&name.place);
    Err(problem.fix("use letters, digits, `-` and `_`"))
}

pub(crate) fn random_bytes() -> Result<[u8; 32], SessionError> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(SessionError::NoRandomness)?;
    Ok(bytes)
}
