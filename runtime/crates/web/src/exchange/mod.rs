//! One request on its way: what all its parts share, and what each bean in turn makes of it.

pub(super) mod cookies;
mod draft;
mod turn;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use tokio::task::JoinSet;

pub(super) use draft::{Draft, change_header};
pub(super) use turn::{Ending, Role, Target, Turn, until_begun};

use super::access::Grounds;
use super::answers::Fault;
use super::binding::Spool;
use super::budget::Share;
use super::server::Client;
use super::sessions::{Session, Stored};
use super::settings::ServerLimits;
use super::site::Site;
use super::sockets::Handshake;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Caller, lock};
use wasmboot_sandbox::Flaw;

pub(super) struct Exchange {
    pub site: Arc<Site>,
    pub id: String,
    pub address: IpAddr,
    pub is_secure: bool,
    pub host: http::uri::Authority,
    /// What the client has before the application's paths: a proxy's prefix, and the context path.
    pub base: String,
    pub locale: Arc<str>,
    pub handshake: Option<Handshake>,
    pub uploads: OnceLock<Spool>,
    /// The pattern that it has matched, if there are metrics or traces to tell.
    pub route: OnceLock<String>,
    /// Set if Basic has brought a wrong password. The filters still see the request, without a principal.
    pub has_wrong_password: AtomicBool,
    held: Share,
    state: Mutex<State>,
}

wasmboot_config::threads::send_and_sync!(Exchange: site id address is_secure host base locale handshake uploads route has_wrong_password held state);

#[derive(Default)]
pub(super) struct State {
    pub attributes: HashMap<String, String>,
    /// The id that the client knows. The session is looked for when it is first needed.
    pub session_id: Option<String>,
    pub has_sought_session: bool,
    pub grounds: Option<Grounds>,
    /// A bean has called `session.renew`, perhaps before there was a session.
    pub has_own_login: bool,
    pub session: Option<Arc<Session>>,
    pub stored: Stored,
    pub csrf_secret: Option<blake3::Hash>,
    /// Kept until the request ends, since its beans may be running.
    pub ended_session: Option<Arc<Session>>,
    /// wasmboot's own cookies for the response, by name. `None` once the response's head has gone.
    pub cookies: Option<HashMap<String, HeaderValue>>,
    /// The calls that go on after they have begun a response.
    tasks: Option<JoinSet<()>>,
}

/// A request as one filter or handler gets it.
#[derive(Clone)]
pub(super) struct Visit {
    pub exchange: Arc<Exchange>,
    pub caller: Caller,
    pub head: Arc<Parts>,
    /// Set while a form's page is rendered again.
    pub rejected: Option<Arc<Rejected>>,
}

/// A form that failed validation.
pub(super) struct Rejected {
    /// The path that it was sent to.
    pub path: String,
    pub flaws: Vec<Flaw>,
    pub texts: Vec<(String, String)>,
}

impl Exchange {
    pub fn new(site: Arc<Site>, client: Client, head: &mut Parts) -> Self {
        let state = State {
            session_id: cookies::get(&head.headers, &site.settings.session.cookie.name),
            csrf_secret: super::csrf::secret_of(&head.headers),
            cookies: Some(HashMap::new()),
            ..State::default()
        };
        let (locale, chosen) = site.locales.choose(head, &site.settings.locale_parameter);
        let exchange = Self {
            id: site.next_id(),
            address: client.address,
            is_secure: client.is_secure,
            host: client.host,
            base: client.prefix + &site.context_path,
            locale,
            handshake: Handshake::of(head),
            uploads: OnceLock::new(),
            route: OnceLock::new(),
            has_wrong_password: AtomicBool::new(false),
            held: site.budget.share(0),
            state: Mutex::new(state),
            site,
        };
        if chosen {
            let cookie = cookies::Cookie::new(&exchange.site.settings.locale_parameter, &exchange.locale);
            _ = exchange.set_cookie(
                &mut exchange.state(),
                &cookies::Cookie {
                    max_age: Some(365 * 86_400),
                    ..cookie
                },
            );
        }
        exchange
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn note_route(&self, pattern: &str) {
        if self.site.metrics.is_on() || self.site.tracer.is_some() {
            self.route.get_or_init(|| pattern.to_owned());
        }
    }

    pub fn limits(&self) -> &ServerLimits {
        &self.site.settings.limits
    }

    /// Counts bytes that are in memory until the request ends.
    pub fn hold(&self, bytes: usize) -> Result<(), Fault> {
        self.held.grow(bytes);
        if bytes == 0 { Ok(()) } else { self.held.check() }
    }

    /// Gives back all that it holds.
    pub fn release(&self) {
        self.held.release();
    }

    pub fn set_cookie(&self, state: &mut State, cookie: &cookies::Cookie) -> Result<(), String> {
        let cookies = state
            .cookies
            .as_mut()
            .ok_or("the response has begun, so no cookie can be set")?;
        cookies.insert(cookie.name.clone(), cookie.header(self)?);
        Ok(())
    }

    /// Adds wasmboot's own cookies to the response that is about to go.
    pub fn commit(&self, headers: &mut HeaderMap) {
        for cookie in self.state().cookies.take().into_iter().flat_map(HashMap::into_values) {
            headers.append(http::header::SET_COOKIE, cookie);
        }
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.state().tasks.get_or_insert_default().spawn(tenancy::inherit(work));
    }

    /// The calls that are still running. Dropping them ends them.
    pub fn take_tasks(&self) -> Option<JoinSet<()>> {
        self.state().tasks.take()
    }
}

impl Visit {
    /// The start of a log line about it. The query is left out, since it may hold secrets.
    pub fn lead(&self) -> String {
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
}
