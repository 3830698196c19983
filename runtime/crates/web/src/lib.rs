//! Serves HTTP, once a bean has a route or exports a `wasi:http` handler, or `app.web` asks for it.
//!
//! ```text
//! server → middleware → filters → dispatch → routing → binding → the call of a bean → responses
//! ```
//!
//! `server` owns the sockets, and gives each request to a `site`, which is everything that one application serves. Other
//! starters add to a site through the [`WebRegistry`].

mod access_control;
mod binding;
pub mod body;
mod budget;
mod client;
mod conditions;
pub mod csrf;
mod dispatch;
mod exchange;
mod extensions;
mod imports;
mod load;
mod locale;
pub mod middleware;
mod openapi;
pub mod public_body;
mod registry;
mod responses;
mod routing;
mod server;
mod sessions;
mod settings;
mod site;
mod sockets;
mod static_files;
mod tenants;
pub mod urls;

use std::sync::Arc;

use async_trait::async_trait;

pub use access_control::{AccessControl, AccessWatch, Admission, WatchError};
pub use binding::{Content, Form, collect};
pub use body::Body;
pub use exchange::{CallKind, Exchange, ExchangeState, HandlerCall, HandlerFunction, RequestContext, cookies};
pub use extensions::{Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver, WebExtensions};
pub use registry::{RequestHandler, SiteBuilder, WebConfigurer, WebRegistry};
pub use responses::{Cause, ErrorDetails, HttpError, Page, VIEWS, error_response, plain_page};
pub use routing::{Pattern, RequestPath, allows_method, media, parse_route};
pub use server::{ConnectionHandler, KeptPort, Listener, OpenConnections, Overflow};
pub use sessions::{LoginProof, Session, SessionError, SessionLogin, SessionStatus};
pub use settings::{Address, ServerSettings, WebType};
pub use tenants::{Entry, KeptSessions, Mount, Refusal, Router};
pub use urls::prefix as path_prefix;

use wasmboot_config::diagnostics::{BoxError, Problems};
use wasmboot_config::environment::{Order, Properties};
use wasmboot_core::context::{
    Bootstrap, Context, DefinitionPostProcessor, Extensions, Initializer, Replication, Server, ServerFactory, Service,
};
use wasmboot_core::plan::interfaces::{FILTER, HANDLER_0_2, HANDLER_0_3, SESSION};
use wasmboot_core::plan::{Definition, Definitions, Scope};
use wasmboot_sandbox::Name;
use wasmboot_starters::redis::Redis;

#[derive(Clone)]
pub struct Web {
    /// `app.web`.
    chosen: Option<WebType>,
    settings: Arc<ServerSettings>,
    extensions: WebExtensions,
    budget: Arc<budget::MemoryBudget>,
    hub: Arc<sockets::Hub>,
    pub registry: WebRegistry,
}

impl Web {
    pub fn new(chosen: Option<WebType>, settings: ServerSettings, extensions: WebExtensions) -> Self {
        let budget = budget::MemoryBudget::new(settings.limits.buffered);
        Self {
            chosen,
            hub: Arc::new(sockets::Hub::new(settings.websocket, budget.clone())),
            budget,
            settings: Arc::new(settings),
            registry: WebRegistry::default(),
            extensions,
        }
    }

    fn uses_sessions(&self, context: &Context) -> bool {
        self.registry
            .configurers()
            .iter()
            .any(|configurer| configurer.uses_sessions())
            || context.beans().any(|bean| {
                bean.definition.scope.name() == sessions::SCOPE || bean.host_imports().any(|import| import == SESSION)
            })
    }

    fn web_type(&self, definitions: &[&Definition]) -> WebType {
        let deduced = if definitions.iter().any(|definition| definition.exports(HANDLER_0_3)) {
            WebType::Reactive
        } else if definitions
            .iter()
            .any(|definition| definition.is_routed || definition.exports(HANDLER_0_2))
            || !self.extensions.mappings.is_empty()
            || self.extensions.router.is_some()
        {
            WebType::Blocking
        } else {
            WebType::None
        };
        self.chosen.unwrap_or(deduced)
    }
}

impl Initializer for Web {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        extensions.server = Some(Arc::new(self.clone()));
        extensions.services.push(Arc::new(self.clone()));
        extensions.factories.insert("http".to_owned(), Arc::new(client::Http));
        extensions
            .scope(sessions::SCOPE, sessions::SessionScope)
            .scope(sockets::SCOPE, sockets::SocketScope);
        let imports = Arc::new(imports::WebImports { hub: self.hub.clone() });
        extensions
            .host_interfaces
            .extend(imports::INTERFACES.map(|name| (name, imports.clone() as _)));
        Ok(())
    }
}

impl Service for Web {
    fn replicate(&self, context: &Context, replication: &mut Replication) {
        if context.service::<Redis>().is_none() && self.uses_sessions(context) {
            replication
                .local
                .push("sessions, until `app.redis.url` is set".to_owned());
        }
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
        let web_type = self.web_type(&context.beans().map(|bean| &*bean.definition).collect::<Vec<_>>());
        // Wrong routes are reported without a server too, but files that only a server reads are not read.
        let table = routing::RouteTable::new(context, problems);
        let filters = dispatch::filters::Filter::all(context, problems);
        (web_type != WebType::None).then(|| {
            let site = site::Site::new(self, context, table, filters, problems);
            Box::new(server::HttpServer::new(web_type, site, &self.extensions)) as _
        })
    }
}

/// A 0.2 handler expects a new instance for each request, as every other host gives it. A filter is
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
                if bean.scope.is_none()
                    && !bean.fixed
                    && bean
                        .exports
                        .iter()
                        .any(|export| interface.is_compatible(&Name::new(export)))
                {
                    definitions.default_scope(&bean.name, scope.clone());
                }
            }
        }
        Ok(())
    }
}
