//! Plugs the server, the `wasmboot:web` imports, the web scopes and the `http` factory into an application.

use std::sync::Arc;

use async_trait::async_trait;

use crate::budget::MemoryBudget;
use crate::client::HttpClientFactory;
use crate::dispatch::filters::Filter;
use crate::imports::WebImports;
use crate::interfaces::{
    CHAIN, ERROR_HANDLER, FILTER, HANDLER_0_2, HANDLER_0_3, REQUEST, RESPONSE, SESSION, WEBSOCKETS,
};
use crate::routing::RouteTable;
use crate::server::HttpServer;
use crate::sessions::{self, SessionScope, SessionStore};
use crate::settings::{AppSettings, BeanSettings, FunctionSettings};
use crate::site::Site;
use crate::sockets::{self, Hub, SocketScope};
use crate::{Mount, PersistentPort, ServerSettings, TenantRouter, WebExtensions, WebRegistry, WebType};
use wasmboot_config::diagnostics::{BoxError, Problem, Problems, quoted_list};
use wasmboot_config::environment::{Cursor, Order};
use wasmboot_core::application::{Contents, Settings, path_in_file};
use wasmboot_core::context::{Bean, Context, DefinitionPostProcessor, Extensions, Server, ServerFactory};
use wasmboot_core::plan::{Definition, Definitions, Scope};
use wasmboot_core::starter::{Configuring, Declaration, Description, HostImport, Setup, Starter};
use wasmboot_sandbox::Name;
use wasmboot_starters::redis::Redis;

/// Marks the beans that have a route or a WebSocket.
const ROUTED: &str = "routed";

/// The web starter. It provides the [`WebRegistry`].
///
/// It asks for Redis, the metrics and the tracer only when it plans the server, so their starters may use the registry.
pub struct Web {
    /// The value of `app.web`.
    configured_type: Option<WebType>,
    pub(crate) settings: Arc<ServerSettings>,
    pub(crate) extensions: Arc<WebExtensions>,
    pub(crate) registry: Arc<WebRegistry>,
    pub(crate) budget: Arc<MemoryBudget>,
    pub(crate) hub: Arc<Hub>,
    /// Set under `wasmboot dev`.
    pub(crate) persistent_port: Option<Arc<PersistentPort>>,
    /// Set in a host of tenants.
    pub(crate) tenant_router: Option<Arc<dyn TenantRouter>>,
    /// Set in an application that is served behind a host's port.
    pub(crate) mount: Option<Arc<Mount>>,
}

impl Starter for Web {
    const NAME: &str = "web";
    const TABLE: &str = "server";
    const PHASE: i32 = 30;
    type Settings = ServerSettings;
    type BeanSettings = BeanSettings;
    type FunctionSettings = FunctionSettings;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.table::<AppSettings>("app");
        declaration.provides::<WebRegistry>(|web| Some(web.registry.clone()));
        declaration.marker(ROUTED, is_routed);
        declaration.implementing_keys(&["request"]);
        declaration.privileged_exports(&[FILTER, ERROR_HANDLER]);
        declaration.configure(lint_durations);
        declaration.package(add_files_to_package);
    }

    fn new(settings: &ServerSettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let policy = setup.application.environment.policy.clone();
        let budget = MemoryBudget::new(settings.limits.buffered, &policy);
        let web = Arc::new(Self {
            configured_type: setup.settings::<AppSettings>().web,
            settings: Arc::new(settings.clone()),
            extensions: setup.service().unwrap_or_default(),
            registry: Arc::default(),
            hub: Arc::new(Hub::new(settings.websocket, budget.clone())),
            budget,
            persistent_port: setup.service(),
            tenant_router: setup.service(),
            mount: setup.service(),
        });

        let imports = Arc::new(WebImports { hub: web.hub.clone() });
        for interface in [REQUEST, RESPONSE, SESSION, WEBSOCKETS, CHAIN] {
            setup.host_interface(interface, imports.clone());
        }
        // What a filter passes to this import goes to the rest of the server's chain. Any other bean is wired to a handler.
        let is_filter = |bean: &Definition| bean.bean_settings::<BeanSettings>().filter.is_some();
        setup.host_interface(HostImport::only_for(HANDLER_0_3, is_filter), imports);
        setup.factory("http", Arc::new(HttpClientFactory { policy }));
        setup.extensions.scope(sessions::SCOPE, SessionScope);
        setup.extensions.scope(sockets::SCOPE, SocketScope);
        setup.extensions.server = Some(web.clone());
        Some(web)
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        if context.service::<Redis>().is_none() && self.uses_sessions(context) {
            let state = "sessions, until `app.redis.url` is set";
            description.unshared_state.push(state.to_owned());
        }
        let mut add_replica_state = |what: &str, has_it: fn(&Bean) -> bool| {
            let beans = context
                .beans()
                .filter(|bean| !bean.definition.bodies.is_empty() && has_it(bean));
            let names = quoted_list(beans.map(|bean| bean.name()));
            if !names.is_empty() {
                description.replica_state.push(format!("{what} {names}"));
            }
        };
        add_replica_state("instance for a session of", has_session_scope);
        add_replica_state("WebSockets for the broadcasts of", |bean| imports(bean, WEBSOCKETS));
    }
}

impl Web {
    pub(crate) fn uses_sessions(&self, context: &Context) -> bool {
        self.registry
            .configurers()
            .iter()
            .any(|configurer| configurer.uses_sessions())
            || context
                .beans()
                .any(|bean| has_session_scope(bean) || imports(bean, SESSION))
    }

    /// Returns the sessions that outlive the application, or else a new store.
    pub(crate) fn session_store(&self) -> Arc<SessionStore> {
        match (&self.persistent_port, &self.mount) {
            (Some(port), _) => port.sessions.clone(),
            (None, Some(mount)) => mount.sessions.0.clone(),
            (None, None) => Arc::default(),
        }
    }

    fn web_type(&self, definitions: &[&Definition]) -> WebType {
        if let Some(configured) = self.configured_type {
            return configured;
        }
        if definitions.iter().any(|bean| bean.exports(HANDLER_0_3)) {
            return WebType::Reactive;
        }
        let has_handlers = definitions
            .iter()
            .any(|bean| bean.has_marker(ROUTED) || bean.exports(HANDLER_0_2))
            || !self.extensions.mappings.is_empty()
            || self.tenant_router.is_some();
        if has_handlers { WebType::Blocking } else { WebType::None }
    }
}

impl ServerFactory for Web {
    fn is_needed(&self, definitions: &[&Definition]) -> bool {
        self.web_type(definitions) != WebType::None
    }

    fn add_to(&self, extensions: &mut Extensions) {
        extensions.definition_post_processor(DefaultScopes);
    }

    fn plan(&self, context: &Context, problems: &mut Problems) -> Option<Box<dyn Server>> {
        // Invalid routes are reported even without a server, but files that only a server needs are not read.
        let routes = RouteTable::new(context, problems);
        let filters = Filter::all(context, problems);
        let definitions: Vec<&Definition> = context.beans().map(|bean| &**bean.definition).collect();
        let web_type = self.web_type(&definitions);
        if web_type == WebType::None {
            return None;
        }
        let site = Site::new(self, context, routes, filters, problems);
        Some(Box::new(HttpServer::new(self, web_type, site)))
    }
}

fn has_session_scope(bean: &Bean) -> bool {
    bean.definition.scope.name() == sessions::SCOPE
}

fn imports(bean: &Bean, interface: &str) -> bool {
    bean.host_imports().any(|import| import == interface)
}

/// An empty `route` removes one that the component's metadata asks for.
fn is_routed(function: &Cursor<'_>) -> bool {
    let route = function.child("route").value();
    route.is_some_and(|route| !route.property.text.is_empty()) || function.child("websocket").exists()
}

/// Spring reads a bare number in these two keys as seconds, so a missing unit is probably a mistake.
fn lint_durations(_: &mut Settings, configuring: &mut Configuring<'_>) -> Result<(), Problem> {
    let server = configuring.view().at("server");
    if server.exists() {
        for (table, key) in [("session", "timeout"), ("cors", "max-age")] {
            let warning = server.child(table).child(key).missing_seconds(u64::MAX);
            configuring.problems.extend(warning);
        }
    }
    Ok(())
}

fn add_files_to_package(settings: &Settings, contents: &mut Contents) {
    let server: &ServerSettings = settings.get();
    contents
        .confined
        .insert(contents.path_or(&server.files.location, "static"));
    contents.read.insert(contents.path_or(&server.templates, "templates"));
    // Uploads, certificates and private keys never go into a package.
    let excluded = [
        &server.multipart.location,
        &server.ssl.certificate,
        &server.ssl.certificate_private_key,
    ];
    contents.written.extend(excluded.into_iter().filter_map(path_in_file));
}

/// A 0.2 handler expects a new instance for each request, as every other host gives it. A filter is pooled, since it is
/// busy for the whole of a request.
struct DefaultScopes;

#[async_trait]
impl DefinitionPostProcessor for DefaultScopes {
    fn order(&self) -> Order {
        Order::Priority(i32::MIN)
    }

    async fn process_definitions(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        for (interface, scope) in [(FILTER, Scope::Pooled), (HANDLER_0_2, Scope::Request)] {
            let interface = Name::new(interface);
            for bean in definitions.beans().to_vec() {
                let exports_it = || {
                    bean.exports
                        .iter()
                        .any(|export| interface.is_compatible(&Name::new(export)))
                };
                if bean.scope.is_none() && !bean.fixed && exports_it() {
                    definitions.default_scope(&bean.name, scope.clone());
                }
            }
        }
        Ok(())
    }
}
