//! A request in flight. Its [`Exchange`] is shared by everything that takes part in it. Each filter and handler gets a
//! [`RequestContext`] of its own, since a filter may change the head, and each call of a bean is a [`HandlerCall`].

mod call_watch;
pub mod cookies;
mod draft;
mod handler_call;
mod handler_function;
mod request_id;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use http::header::SET_COOKIE;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};
use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinSet;

pub(crate) use call_watch::{CallProgress, CallWatch};
pub(crate) use draft::{HeaderError, ResponseDraft, add_header, set_header};
pub use handler_call::{CallKind, HandlerCall};
pub(crate) use handler_call::{CallOutcome, StreamError};
pub use handler_function::HandlerFunction;
pub use request_id::RequestId;

use crate::binding::UploadSpool;
use crate::budget::Reservation;
use crate::load::SiteHandle;
use crate::middleware::observation::Observation;
use crate::queue::Standing;
use crate::responses::HttpError;
use crate::routing::RequestPath;
use crate::server::Client;
use crate::sessions::SessionState;
use crate::settings::{ServerLimits, ServerSettings};
use crate::sockets::Handshake;
use cookies::{Cookie, CookieError};
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Caller, Locale};
use wasmboot_sandbox::FieldError;

const LOCALE_COOKIE_SECONDS: u32 = 365 * 86_400;

/// Gets the number of bytes of the body that were sent.
pub(crate) type OnSent = Box<dyn FnOnce(u64) + Send>;

/// The parts of a request that no filter can change, and the state that all its calls share.
pub struct Exchange {
    pub(crate) site: SiteHandle,
    pub id: RequestId,
    pub client_address: IpAddr,
    pub is_secure: bool,
    pub host: Authority,
    /// What the client's URLs have before the application's paths: a proxy's prefix, and then the context path.
    pub base_path: String,
    pub locale: Arc<str>,
    pub(crate) handshake: Option<Box<Handshake>>,
    pub(crate) uploads: OnceLock<Box<UploadSpool>>,
    pub(crate) observation: Option<Box<Observation>>,
    memory: OnceLock<Reservation>,
    has_client_gone: AtomicBool,
    state: Mutex<ExchangeState>,
}

#[derive(Default)]
pub struct ExchangeState {
    /// Holds other starters' values for this request, by type.
    pub extensions: http::Extensions,
    /// The values of `request.set-attribute`.
    pub(crate) attributes: Option<HashMap<String, String>>,
    pub(crate) session: SessionState,
    pub(crate) csrf_secret: Option<blake3::Hash>,
    pub(crate) on_sent: Option<OnSent>,
    /// The server's own cookies for the response, by name.
    pub(crate) cookies: Vec<(String, HeaderValue)>,
    has_committed_cookies: bool,
    pub(crate) standing: Standing,
    /// The calls that go on after they have begun a response.
    pub(crate) tasks: Option<JoinSet<()>>,
}

/// A request as one filter or handler sees it.
#[derive(Clone)]
pub struct RequestContext {
    pub exchange: Arc<Exchange>,
    pub caller: Caller,
    /// Its path is without the context path.
    pub head: Arc<Parts>,
    /// Set while the page of a form that failed validation is rendered again.
    pub(crate) rejected: Option<Arc<RejectedForm>>,
}

/// A form that failed validation.
pub(crate) struct RejectedForm {
    /// The path that it was sent to.
    pub path: String,
    pub field_errors: Vec<FieldError>,
    /// The fields as the user typed them.
    pub texts: Vec<(String, String)>,
}

impl Exchange {
    pub(crate) fn new(site: SiteHandle, client: Client, head: &mut Parts) -> Self {
        let chosen = site.presentation.locales.choose(head, &site.settings.locale_parameter);
        let is_from_query = chosen.as_ref().is_some_and(|locale| locale.is_from_query);
        let exchange = Self {
            id: site.next_request_id(),
            client_address: client.address,
            is_secure: client.is_secure,
            host: client.host,
            base_path: client.prefix + &site.context_path,
            locale: chosen.map_or_else(|| site.default_locale().0.clone(), |locale| locale.tag),
            handshake: Handshake::take_from(head).map(Box::new),
            uploads: OnceLock::new(),
            observation: None,
            memory: OnceLock::new(),
            has_client_gone: AtomicBool::new(false),
            state: Mutex::default(),
            site,
        };
        if is_from_query {
            let cookie = Cookie::new(&exchange.settings().locale_parameter, &exchange.locale);
            _ = exchange.set_cookie(&cookie.with_max_age(LOCALE_COOKIE_SECONDS));
        }
        exchange
    }

    /// Starts the invocation that the request's calls belong to.
    pub(crate) fn new_caller(&self) -> Caller {
        let default = self.site.default_locale();
        let locale = if Arc::ptr_eq(&self.locale, &default.0) {
            default.clone()
        } else {
            Arc::new(Locale(self.locale.clone()))
        };
        Caller::on_behalf_of(None, None).with(locale)
    }

    /// Whether the client has hung up before the response began.
    pub(crate) fn has_client_gone(&self) -> bool {
        self.has_client_gone.load(Ordering::Relaxed)
    }

    pub(crate) fn mark_client_gone(&self) {
        self.has_client_gone.store(true, Ordering::Relaxed);
    }

    /// Locks the shared state. Most other methods lock it too, so do not call them while holding the guard.
    pub fn state(&self) -> MutexGuard<'_, ExchangeState> {
        self.state.lock()
    }

    pub fn state_mut(&mut self) -> &mut ExchangeState {
        self.state.get_mut()
    }

    pub fn settings(&self) -> &ServerSettings {
        &self.site.settings
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.site.policy
    }

    pub fn limits(&self) -> &ServerLimits {
        &self.site.settings.limits
    }

    /// Returns `https` or `http`, as the client sees it.
    pub fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    /// Tells the metrics and the trace which pattern the request has matched.
    pub(crate) fn record_route(&self, pattern: &str) {
        if let Some(observation) = &self.observation {
            observation.record_route(pattern);
        }
    }

    /// Counts bytes against the memory budget until the request ends.
    pub(crate) fn reserve_memory(&self, bytes: usize) -> Result<(), HttpError> {
        if bytes == 0 {
            return Ok(());
        }
        let memory = self.memory.get_or_init(|| self.site.budget.reserve(0));
        memory.grow(bytes);
        memory.check()
    }

    pub(crate) fn release_memory(&self) {
        if let Some(memory) = self.memory.get() {
            memory.release();
        }
    }

    /// Sets one of the server's own cookies, replacing an earlier one of its name. It is sent with any response, even an error.
    pub fn set_cookie(&self, cookie: &Cookie) -> Result<(), CookieError> {
        self.set_cookie_in(&mut self.state(), cookie)
    }

    /// Like `set_cookie`, for a caller that holds the lock.
    pub(crate) fn set_cookie_in(&self, state: &mut ExchangeState, cookie: &Cookie) -> Result<(), CookieError> {
        if state.has_committed_cookies {
            return Err(CookieError::ResponseHasBegun);
        }
        let header = cookie.to_header(self)?;
        state.cookies.retain(|(name, _)| *name != cookie.name);
        state.cookies.push((cookie.name.clone(), header));
        Ok(())
    }

    /// Adds the server's own cookies to the response that is about to be sent. None can be set afterwards.
    pub(crate) fn commit_cookies(&self, headers: &mut HeaderMap) {
        let mut state = self.state();
        state.has_committed_cookies = true;
        for (_, cookie) in state.cookies.drain(..) {
            headers.append(SET_COOKIE, cookie);
        }
    }

    /// Runs work beside the request. The request is not complete until that has ended.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.policy().spawn_in(self.state().tasks.get_or_insert_default(), work);
    }

    /// Returns the spawned work that may still be running. Dropping the set aborts it.
    pub(crate) fn take_tasks(&self) -> Option<JoinSet<()>> {
        self.state().tasks.take()
    }
}

impl RequestContext {
    /// Returns the start of a log line about the request. The query is left out, since it may hold secrets.
    pub fn log_prefix(&self) -> String {
        format!(
            "Request {} ({} {}): ",
            self.exchange.id,
            self.head.method,
            self.head.uri.path()
        )
    }

    pub fn with_head(&self, head: Parts) -> Self {
        Self {
            head: Arc::new(head),
            ..self.clone()
        }
    }

    pub fn with_caller(&self, caller: Caller) -> Self {
        Self { caller, ..self.clone() }
    }

    /// Whether a static file, or a part of the OpenAPI page, is at the request's path.
    pub fn is_for_static_resource(&self) -> bool {
        self.exchange.site.dispatcher.has_static_resource(&self.head)
    }

    /// Whether a routed function would answer this request, which has no body.
    pub fn is_for_routed_page(&self) -> bool {
        self.exchange.site.dispatcher.routes.has_page(&self.head)
    }

    /// Returns the other spelling of `path`, if that is the root of a mounted `wasi:http` handler. A handler that is
    /// mounted at `/m` sees `/m` and `/m/` alike.
    pub fn mount_alias<'a>(&self, path: &'a RequestPath<'_>) -> Option<RequestPath<'a>> {
        self.exchange.site.dispatcher.routes.mount_alias(path)
    }
}
