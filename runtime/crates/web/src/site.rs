//! All that one application serves, and the requests that it has under way.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http::request::Parts;
use tokio::sync::watch;

use super::access::Access;
use super::answers::Templates;
use super::budget::Budget;
use super::cors::Cors;
use super::exchange::{Target, cookies};
use super::filters::Filter;
use super::locale::Locales;
use super::openapi::OpenApi;
use super::routing::Table;
use super::server::{Framing, tls};
use super::sessions::{self, Sessions};
use super::sockets::{self, Hub};
use super::static_files::StaticFiles;
use super::tenants::{Mount, Router};
use super::{HandlerAdapter, HandlerMapping, KeptPort, ServerCustomizer, ServerSettings, ViewResolver, Web, urls};
use crate::actuator::Actuator;
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::tenancy;
use wasmboot_config::tenancy::Charge;
use wasmboot_core::context::{Context, Messages, ScopeEnd, lock, until};
use wasmboot_core::plan::interfaces::ERROR_HANDLER;
use wasmboot_sandbox::most_instances;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::traces::Tracer;

pub(super) struct Site {
    pub settings: Arc<ServerSettings>,
    pub context_path: String,
    pub tls: Option<tokio_rustls::TlsAcceptor>,
    pub cors: Cors,
    pub framing: Framing,
    pub access: Access,
    actuator: Option<Arc<Actuator>>,
    pub metrics: Metrics,
    pub tracer: Option<Tracer>,
    pub filters: Vec<Filter>,
    pub own_mappings: Vec<Arc<dyn HandlerMapping>>,
    pub table: Table,
    pub built_in_mappings: Vec<Arc<dyn HandlerMapping>>,
    pub adapters: Vec<Arc<dyn HandlerAdapter>>,
    pub view_resolvers: Vec<Arc<dyn ViewResolver>>,
    pub error_handlers: Vec<Target>,
    pub customizers: Vec<Arc<dyn ServerCustomizer>>,
    pub kept_port: Option<Arc<KeptPort>>,
    pub router: Option<Arc<dyn Router>>,
    pub mount: Option<Arc<Mount>>,
    pub messages: Arc<Messages>,
    pub locales: Locales,
    pub sessions: Arc<Sessions>,
    /// Set if the sessions are there.
    pub shared_sessions: Option<Arc<Redis>>,
    pub session_scope: ScopeEnd,
    pub hub: Arc<Hub>,
    pub socket_scope: ScopeEnd,
    pub budget: Arc<Budget>,
    requests: AtomicUsize,
    /// With the requests, and the sweep of the sessions.
    works: AtomicUsize,
    /// Ids count up from a random number, so those of different processes differ.
    next_id: AtomicU64,
    last_overload: Mutex<Option<Instant>>,
    is_draining: watch::Sender<bool>,
    /// Each piece of work holds a receiver, so the site knows when all have ended.
    is_cut: watch::Sender<bool>,
}

wasmboot_config::threads::send_and_sync! {
    Site: settings context_path tls cors framing access actuator metrics tracer filters own_mappings table built_in_mappings
    adapters view_resolvers error_handlers customizers kept_port router mount messages locales sessions
    shared_sessions session_scope hub socket_scope budget requests works next_id last_overload is_draining is_cut
}

/// A request's extension for the built-in adapters: what the client has before the application's paths, and the site.
#[derive(Clone)]
pub(super) struct Base(pub String, pub Arc<Site>);

/// Work that a shutdown waits for.
pub(super) struct Work {
    site: Arc<Site>,
    is_cut: watch::Receiver<bool>,
    is_request: bool,
    _seat: Charge,
}

/// The folder that a setting names, which must exist, or else the usual one if that does.
fn folder(named: &Option<Located<PathBuf>>, usual: PathBuf, problems: &mut Problems) -> Option<PathBuf> {
    let Some(named) = named else {
        return usual.is_dir().then_some(usual);
    };
    let problem = || {
        Problem::error(
            "not-found",
            format!("{} is not a folder", display_path(&named.resolved())),
        )
        .at(&named.place)
    };
    problems.keep(
        Some(named.resolved())
            .filter(|path| path.is_dir())
            .ok_or_else(|| problem().fix("make it, or correct the path")),
    )
}

fn cookie_name(name: &str, place: &Option<wasmboot_config::diagnostics::Place>) -> Option<Problem> {
    let problem = || {
        Problem::error("invalid-value", format!("`{name}` cannot be the name of a cookie"))
            .at(place)
            .fix("use letters, digits, `-` and `_`")
    };
    (!cookies::is_name(name)).then(problem)
}

impl Site {
    pub fn new(web: &Web, context: &Context, table: Table, filters: Vec<Filter>, problems: &mut Problems) -> Self {
        let (settings, mut extensions, messages) =
            (&web.settings, web.extensions.clone(), context.load_messages(problems));
        problems.extend(cookie_name(
            &settings.session.cookie.name,
            &settings.session.cookie.name.place,
        ));
        if extensions.mount.is_none() {
            folder(&settings.multipart.location, PathBuf::new(), problems);
        }
        if let Some(router) = extensions.router.as_ref().filter(|_| web.has_sessions(context)) {
            router.hide_cookie(&settings.session.cookie.name);
        }

        let templates = Templates::load(
            folder(&settings.templates, context.folder().join("templates"), problems).as_deref(),
            problems,
        );
        for route in table.0.iter().filter_map(|endpoint| endpoint.route()) {
            let view = route
                .settings
                .view
                .as_ref()
                .filter(|_| extensions.view_resolvers.is_empty());
            problems.extend(view.and_then(|view| templates.check(view).err()));
            problems.extend(
                route
                    .settings
                    .on_invalid
                    .as_ref()
                    .and_then(|path| table.check_page(path).err()),
            );
        }
        extensions.view_resolvers.push(Arc::new(templates));

        let access = Access::new(&web.peers.security, context, problems);
        let mut built_in_mappings: Vec<Arc<dyn HandlerMapping>> = Vec::new();
        let files = folder(&settings.files.location, context.folder().join("static"), problems);
        if let Some(files) = files
            .and_then(|folder| problems.keep(StaticFiles::open(&folder, settings.files.max_age)))
            .map(Arc::new)
        {
            built_in_mappings.push(files.clone());
            extensions.adapters.push(files);
        }
        if let Some(api) = problems
            .keep(OpenApi::new(&settings.openapi, context.id(), &table))
            .flatten()
            .map(Arc::new)
        {
            built_in_mappings.push(api.clone());
            extensions.adapters.push(api);
        }

        Self {
            settings: settings.clone(),
            context_path: problems
                .keep(urls::prefix(&settings.context_path, "`server.context-path`"))
                .unwrap_or_default(),
            tls: problems.keep(tls::acceptor(settings)).flatten(),
            cors: Cors::new(&settings.cors, problems),
            framing: Framing::new(&settings.frame_ancestors, problems),
            access,
            actuator: Some(web.peers.actuator.clone()).filter(|actuator| actuator.is_on_the_server()),
            metrics: web.peers.metrics.clone(),
            tracer: web.peers.tracer.clone(),
            filters,
            own_mappings: extensions.mappings,
            table,
            built_in_mappings,
            adapters: extensions.adapters,
            view_resolvers: extensions.view_resolvers,
            error_handlers: Target::all(context, ERROR_HANDLER, "handle"),
            customizers: extensions.customizers,
            sessions: extensions
                .kept_port
                .as_ref()
                .map(|kept| kept.sessions.clone())
                .or_else(|| Some(extensions.mount.as_ref()?.sessions.0.clone()))
                .unwrap_or_default(),
            kept_port: extensions.kept_port,
            router: extensions.router,
            mount: extensions.mount,
            locales: Locales::new(&messages),
            messages,
            shared_sessions: web.peers.redis.clone().filter(|_| web.has_sessions(context)),
            session_scope: context.scope_end(sessions::SCOPE),
            hub: web.hub.clone(),
            socket_scope: context.scope_end(sockets::SCOPE),
            budget: web.budget.clone(),
            requests: AtomicUsize::new(0),
            works: AtomicUsize::new(0),
            next_id: AtomicU64::new(getrandom::u64().unwrap_or_default()),
            last_overload: Mutex::default(),
            is_draining: watch::Sender::new(false),
            is_cut: watch::Sender::new(false),
        }
    }

    /// `path` is without the context path.
    pub fn actuator_for(&self, path: &str) -> Option<&Actuator> {
        self.actuator.as_deref().filter(|actuator| actuator.takes(path))
    }

    /// Whether a static file, or a part of the OpenAPI page, is at the request's path.
    pub fn has_file(&self, head: &Parts) -> bool {
        self.built_in_mappings
            .iter()
            .any(|mapping| mapping.handler(head).is_some())
    }

    pub fn next_id(&self) -> String {
        format!("{:016x}", self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    /// The sessions' beans may take half of the instances that the process can hold.
    pub fn most_sessions(&self) -> usize {
        let room = (most_instances() / 2).checked_div(self.session_scope.bean_count());
        room.unwrap_or(usize::MAX)
            .clamp(1, self.settings.session.max.get() as usize)
    }

    /// At most once a second, since the log must not add to the load.
    pub fn note_overload(&self, reason: &str) {
        let mut last = lock(&self.last_overload);
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(1)) {
            *last = Some(Instant::now());
            tracing::warn!("Requests are refused with 503: {reason}");
        }
    }

    pub fn work(self: &Arc<Self>, is_request: bool) -> Work {
        self.requests.fetch_add(is_request.into(), Ordering::Relaxed);
        self.works.fetch_add(1, Ordering::Relaxed);
        Work {
            site: self.clone(),
            is_cut: self.is_cut.subscribe(),
            is_request,
            _seat: Charge::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.requests.load(Ordering::Relaxed) > self.settings.limits.requests.get() as usize
    }

    pub fn is_busy(&self) -> bool {
        self.works.load(Ordering::Relaxed) > 1
    }

    pub fn is_draining(&self) -> bool {
        *self.is_draining.borrow()
    }

    pub async fn draining(&self) {
        _ = self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await;
    }

    pub fn open(self: &Arc<Self>) {
        self.is_draining.send_replace(false);
        self.is_cut.send_replace(false);
        let work = self.work(false);
        tenancy::spawn(async move { work.run(Sessions::sweep(work.site.clone())).await });
    }

    /// Ends what has no end of its own: WebSockets, and streams of events.
    pub fn begin_draining(&self) {
        self.is_draining.send_replace(true);
        self.router.iter().for_each(|router| router.begin_draining());
    }

    pub fn cut(&self) {
        self.is_cut.send_replace(true);
    }

    /// Lets the work under way finish until the deadline, and then cuts it off.
    pub async fn drain(&self, deadline: Option<tokio::time::Instant>) {
        self.begin_draining();
        if until(deadline, self.is_cut.closed()).await.is_none() {
            tracing::warn!(
                "Requests are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
            self.cut();
            // A response that is stuck in a connection holds its work until that ends, but calls no bean.
            until(
                tokio::time::Instant::now().checked_add(Duration::from_secs(1)),
                self.is_cut.closed(),
            )
            .await;
        }
    }
}

impl Work {
    pub fn holding(mut self, seat: Charge) -> Self {
        self._seat = seat;
        self
    }

    pub fn site(&self) -> &Arc<Site> {
        &self.site
    }

    /// `None` if it is cut off.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = async { _ = self.is_cut.clone().wait_for(|is_cut| *is_cut).await } => None,
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.site.requests.fetch_sub(self.is_request.into(), Ordering::Relaxed);
        self.site.works.fetch_sub(1, Ordering::Relaxed);
    }
}
