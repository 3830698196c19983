//! Everything that one application serves. A port sends its requests to a site, and can switch to another.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use crate::access_control::{AccessControl, PermitAll};
use crate::budget::MemoryBudget;
use crate::csrf::Csrf;
use crate::dispatch::Dispatcher;
use crate::dispatch::filters::Filter;
use crate::dispatch::served_paths::ServedPaths;
use crate::load::{InFlight, Load, SiteHandle};
use crate::middleware::Middleware;
use crate::middleware::compression::Compression;
use crate::middleware::cors::Cors;
use crate::middleware::observation::Observer;
use crate::middleware::protocol::{Customizers, Protocol, ServerCookies};
use crate::middleware::security_headers::{FrameOptions, PrivateCaching};
use crate::queue::RequestQueue;
use crate::registry::SiteBuilder;
use crate::responses::Presentation;
use crate::routing::RouteTable;
use crate::server::tls;
use crate::sessions::{self, SessionMiddleware, Sessions};
use crate::sockets::{self, Sockets};
use crate::tenants::TenantRouter;
use crate::{ServerSettings, Web, urls};
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Context;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::traces::Tracer;

pub(crate) struct Site {
    pub settings: Opaque<Arc<ServerSettings>>,
    pub policy: Arc<Policy>,
    /// `server.context-path` without a slash at its end.
    pub context_path: String,
    pub tls: Opaque<Option<TlsAcceptor>>,
    /// Set in a host of tenants.
    pub tenant_router: Option<Arc<dyn TenantRouter>>,
    /// Sorted by order, outermost first.
    pub middleware: Vec<Arc<dyn Middleware>>,
    /// The part of `middleware` that may answer a request or run around it.
    pub wrapping_middleware: Vec<Arc<dyn Middleware>>,
    pub access: Arc<dyn AccessControl>,
    /// The CSRF check lets through the origins that CORS allows.
    pub cors: Option<Arc<Cors>>,
    pub dispatcher: Opaque<Dispatcher>,
    pub presentation: Opaque<Presentation>,
    pub sessions: Opaque<Sessions>,
    pub sockets: Opaque<Sockets>,
    pub budget: Arc<MemoryBudget>,
    pub load: Load,
    pub queue: RequestQueue,
}

impl Site {
    pub fn new(
        web: &Web,
        context: &Context,
        routes: RouteTable,
        filters: Vec<Filter>,
        problems: &mut Problems,
    ) -> Self {
        let settings = &web.settings;
        let policy = context.policy();
        let uses_sessions = web.uses_sessions(context);

        let messages = context.load_messages(problems);
        problems.capture(sessions::check_cookie_name(&settings.session.cookie.name));
        if policy.metered_storage().is_none() {
            find_folder(&settings.multipart.location, PathBuf::new(), policy, problems);
        }
        if uses_sessions && let Some(router) = &web.tenant_router {
            router.hide_cookie(&settings.session.cookie.name);
        }
        let presentation = Presentation::new(web, context, messages, &routes, problems);

        let mut builder = SiteBuilder::new(context, problems);
        for configurer in web.registry.configurers() {
            configurer.configure(&mut builder);
        }
        let SiteBuilder {
            middleware: added_middleware,
            handlers,
            access_control,
            ..
        } = builder;

        let dispatcher = Dispatcher::new(web, context, routes, filters, handlers, problems);
        let context_path = problems.capture(urls::prefix(&settings.context_path, "`server.context-path`"));
        if let Some(access_control) = &access_control {
            let context_path = context_path.as_deref().unwrap_or_default();
            access_control.check_rules(&ServedPaths::new(&dispatcher, context_path), problems);
        }
        let tls = problems.capture(tls::acceptor(settings, policy)).flatten();
        let cors = Cors::new(&settings.cors, problems).map(Arc::new);
        let mut middleware = built_in_middleware(web, context, cors.clone(), uses_sessions, problems);
        middleware.extend(added_middleware);
        middleware.sort_by_key(|middleware| middleware.order());

        let redis = context.service::<Redis>().filter(|_| uses_sessions);
        Self {
            settings: Opaque::new(settings.clone()),
            policy: policy.clone(),
            context_path: context_path.unwrap_or_default(),
            tls: Opaque::new(tls),
            tenant_router: web.tenant_router.clone(),
            wrapping_middleware: middleware
                .iter()
                .filter(|layer| layer.wraps_requests())
                .cloned()
                .collect(),
            middleware,
            access: access_control.unwrap_or_else(|| Arc::new(PermitAll)),
            cors,
            dispatcher: Opaque::new(dispatcher),
            presentation: Opaque::new(presentation),
            sessions: Opaque::new(Sessions::new(&settings.session, web.session_store(), redis, context)),
            sockets: Opaque::new(Sockets {
                hub: web.hub.clone(),
                scope: context.scope_end(sockets::SCOPE),
            }),
            budget: web.budget.clone(),
            load: Load::new(),
            queue: RequestQueue::new(&settings.limits),
        }
    }

    /// Makes the site ready for requests, and starts the sweep of its sessions.
    pub fn open(self: &Arc<Self>) {
        self.load.reopen();
        let sweep = InFlight::new(&SiteHandle::new(self.clone()));
        self.policy.spawn(async move {
            let site = sweep.site();
            sweep.run(site.sessions.sweep(&site.load)).await
        });
    }

    /// Ends the work that would not end by itself: WebSockets and event streams, including those of tenants.
    pub fn begin_draining(&self) {
        self.load.begin_draining();
        if let Some(router) = &self.tenant_router {
            router.begin_draining();
        }
    }

    /// Lets the work in flight finish until the deadline, and then aborts it.
    pub async fn drain(&self, deadline: Option<Instant>) {
        self.begin_draining();
        self.load.finish(deadline).await;
    }
}

/// Returns the web starter's own middleware, as far as the settings enable it.
fn built_in_middleware(
    web: &Web,
    context: &Context,
    cors: Option<Arc<Cors>>,
    uses_sessions: bool,
    problems: &mut Problems,
) -> Vec<Arc<dyn Middleware>> {
    fn layer(middleware: impl Middleware + 'static) -> Arc<dyn Middleware> {
        Arc::new(middleware)
    }
    let settings = &web.settings;
    let customizers = &web.extensions.customizers;
    let metrics = context.service::<Metrics>().filter(|metrics| metrics.is_enabled());
    let layers = [
        Observer::new(metrics, context.service::<Tracer>(), settings.access_log).map(layer),
        (!customizers.is_empty()).then(|| layer(Customizers(customizers.clone()))),
        Some(layer(Protocol)),
        FrameOptions::new(&settings.frame_ancestors, problems).map(layer),
        Some(layer(PrivateCaching)),
        cors.map(|cors| cors as _),
        Some(layer(ServerCookies)),
        web.mount.as_ref().map(|mount| layer(mount.confinement())),
        Compression::new(&settings.compression).map(layer),
        Some(layer(Csrf)),
        uses_sessions.then(|| layer(SessionMiddleware)),
    ];
    layers.into_iter().flatten().collect()
}

/// Returns the folder that a setting names, which must exist. Without the setting, returns `default` if that exists.
pub(crate) fn find_folder(
    setting: &Option<Located<PathBuf>>,
    default: PathBuf,
    policy: &Policy,
    problems: &mut Problems,
) -> Option<PathBuf> {
    let Some(setting) = setting else {
        return default.is_dir().then_some(default);
    };
    let folder = setting.resolve(policy);
    if folder.is_dir() {
        return Some(folder);
    }
    let problem = Problem::error("not-found", format!("{} is not a folder", display_path(&folder)));
    problems.push(problem.at(&setting.place).fix("make it, or correct the path"));
    None
}
