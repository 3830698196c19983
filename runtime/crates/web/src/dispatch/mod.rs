//! Takes a request through the application's filters, finds its handler, and calls that.

pub(crate) mod filters;
mod function;
pub(crate) mod served_paths;
pub(crate) mod wasi_http;

use std::sync::Arc;

use http::header::{ALLOW, AUTHORIZATION};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};

use crate::body::{Body, empty};
use crate::exchange::{Exchange, RequestContext};
use crate::openapi::OpenApi;
use crate::queue::RouteQueue;
use crate::registry::RequestHandler;
use crate::responses::HttpError;
use crate::routing::{EndpointKind, RequestPath, RouteQuery, RouteTable, method_not_allowed};
use crate::site::find_folder;
use crate::static_files::StaticFiles;
use crate::{Handler, HandlerAdapter, HandlerMapping, Web, csrf};
use filters::Filter;
use function::BoundCall;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::Context;
use wasmboot_sandbox::BoxFuture;

/// A site's filters, and its sources of handlers in the order in which they are asked.
pub(crate) struct Dispatcher {
    pub filters: Vec<Filter>,
    starter_handlers: Vec<Arc<dyn RequestHandler>>,
    embedder_mappings: Vec<Arc<dyn HandlerMapping>>,
    pub routes: RouteTable,
    /// Static files and the OpenAPI page, which serve only GET and HEAD.
    static_resources: Vec<Arc<dyn HandlerMapping>>,
    static_files: Option<Arc<StaticFiles>>,
    openapi: Option<Arc<OpenApi>>,
    adapters: Vec<Arc<dyn HandlerAdapter>>,
}

/// What serves a request next. It is found without waiting, so that the future of a routed request has few layers.
enum Step<'a> {
    /// A routed function that needs nothing of the body.
    Call(BoundCall<'a>),
    /// Anything else is boxed, which keeps that future small.
    Other(BoxFuture<'a, Result<Response<Body>, HttpError>>),
}

impl<'a> Step<'a> {
    fn other(work: impl Future<Output = Result<Response<Body>, HttpError>> + Send + 'a) -> Self {
        Self::Other(Box::pin(work))
    }
}

/// A request's extension through which the built-in adapters reach its exchange.
#[derive(Clone)]
pub(crate) struct CurrentExchange(pub Arc<Exchange>);

impl RequestContext {
    /// Whether it is a probe without credentials. No bean is asked about one, since it may be the beans that are overloaded.
    pub fn is_anonymous_probe(&self) -> bool {
        matches!(self.head.method, Method::GET | Method::HEAD)
            && self.exchange.site.dispatcher.is_probe(self.head.uri.path())
            && !self.head.headers.contains_key(AUTHORIZATION)
            && self.caller.principal().is_none()
    }
}

impl Dispatcher {
    pub fn new(
        web: &Web,
        context: &Context,
        routes: RouteTable,
        filters: Vec<Filter>,
        mut starter_handlers: Vec<Arc<dyn RequestHandler>>,
        problems: &mut Problems,
    ) -> Self {
        starter_handlers.sort_by_key(|handler| handler.order());
        let mut dispatcher = Self {
            filters,
            starter_handlers,
            embedder_mappings: web.extensions.mappings.clone(),
            routes,
            static_resources: Vec::new(),
            static_files: None,
            openapi: None,
            adapters: web.extensions.adapters.clone(),
        };
        let settings = &web.settings;
        if let Some(folder) = find_folder(
            &settings.files.location,
            context.folder().join("static"),
            context.policy(),
            problems,
        ) && let Some(files) = problems.capture(StaticFiles::open(&folder, settings.files.max_age, context.policy()))
        {
            dispatcher.static_files = Some(dispatcher.add_static_resource(files));
        }
        if let Some(Some(api)) = problems.capture(OpenApi::new(&settings.openapi, context.id(), &dispatcher.routes)) {
            dispatcher.openapi = Some(dispatcher.add_static_resource(api));
        }
        dispatcher
    }

    fn add_static_resource<R: HandlerMapping + HandlerAdapter + 'static>(&mut self, resource: R) -> Arc<R> {
        let resource = Arc::new(resource);
        self.static_resources.push(resource.clone());
        self.adapters.push(resource.clone());
        resource
    }

    /// See [`RequestHandler::is_management_path`].
    pub fn is_management_path(&self, path: &str) -> bool {
        let mut handlers = self.starter_handlers.iter();
        handlers.any(|handler| handler.is_management_path(path))
    }

    /// See [`RequestHandler::is_probe`].
    pub fn is_probe(&self, path: &str) -> bool {
        self.starter_handlers.iter().any(|handler| handler.is_probe(path))
    }

    /// Returns the queue of the route that the request is for, unless a filter changes that.
    pub fn route_queue(&self, request: &RequestContext) -> Option<&RouteQueue> {
        if self.starter_handlers.iter().any(|handler| handler.matches(request)) {
            return None;
        }
        self.routes.queue(&request.head)
    }

    /// Whether a static file, or a part of the OpenAPI page, is at the request's path.
    pub fn has_static_resource(&self, head: &Parts) -> bool {
        find_handler(&self.static_resources, head).is_some()
    }

    fn dispatch<'a>(
        &'a self,
        request: &'a RequestContext,
        body: Body,
        path: &RequestPath<'_>,
    ) -> Result<Step<'a>, HttpError> {
        let head = &*request.head;
        if let Some(handler) = self.starter_handlers.iter().find(|handler| handler.matches(request)) {
            return Ok(Step::Other(handler.handle(request, body)));
        }
        if let Some(handler) = find_handler(&self.embedder_mappings, head) {
            csrf::check_origin_for_handler(request, None)?;
            return Ok(Step::other(self.run_adapter(request, handler, body)));
        }
        let query = RouteQuery {
            head,
            path,
            has_body: !http_body::Body::is_end_stream(&body),
            is_handshake: request.exchange.handshake.is_some(),
        };
        let (endpoint, variables) = match self.routes.find(&query) {
            Ok(found) => found,
            Err(mismatch) => return Ok(Step::other(self.serve_unrouted(request, body, mismatch))),
        };
        request.exchange.record_route(&endpoint.pattern.text);
        match &endpoint.kind {
            EndpointKind::Function(route) => {
                let step = function::prepare(request, route, variables, body);
                step.map_err(|error| function::review_error(request, route, error))
            }
            EndpointKind::WasiHttp { handler, mount } => Ok(Step::other(handler.serve(request, body, mount))),
            EndpointKind::Socket(socket) => {
                let path = Vec::from_iter(path.segments()).join("/");
                Ok(Step::other(socket.open(request, variables, path)))
            }
        }
    }

    /// `mismatch` says why no route fits, and is `None` if no route has the request's path.
    async fn serve_unrouted(
        &self,
        request: &RequestContext,
        body: Body,
        mismatch: Option<HttpError>,
    ) -> Result<Response<Body>, HttpError> {
        let method = &request.head.method;
        let mut error = match (find_handler(&self.static_resources, &request.head), mismatch) {
            (Some(handler), _) if [Method::GET, Method::HEAD].contains(method) => {
                return self.run_adapter(request, handler, body).await;
            }
            (None, None) => HttpError::not_found(),
            (None, Some(mismatch)) => mismatch,
            (Some(_), Some(mismatch)) if mismatch.status != StatusCode::METHOD_NOT_ALLOWED => mismatch,
            (Some(_), mismatch) => {
                let allow = mismatch
                    .iter()
                    .filter_map(|error| error.headers.get(ALLOW)?.to_str().ok());
                let routed_methods = allow.flat_map(|list| list.split(", "));
                method_not_allowed(["GET", "HEAD"].into_iter().chain(routed_methods))
            }
        };
        if method != Method::OPTIONS || error.status != StatusCode::METHOD_NOT_ALLOWED {
            return Err(error);
        }
        let mut response = empty(StatusCode::NO_CONTENT);
        *response.headers_mut() = std::mem::take(&mut error.headers);
        Ok(response)
    }

    async fn run_adapter(
        &self,
        request: &RequestContext,
        handler: Handler,
        body: Body,
    ) -> Result<Response<Body>, HttpError> {
        request.exchange.record_route("/**");
        let Some(adapter) = self.adapters.iter().find(|adapter| adapter.supports(&handler)) else {
            return Err(HttpError::internal(
                "no handler adapter supports the handler that a mapping found",
            ));
        };
        let mut head = (*request.head).clone();
        head.extensions.insert(CurrentExchange(request.exchange.clone()));
        let outcome = adapter.handle(handler, Request::from_parts(head, body)).await;
        outcome.map_err(|error| HttpError::internal(format!("a handler adapter failed: {error}")))
    }
}

fn find_handler(mappings: &[Arc<dyn HandlerMapping>], head: &Parts) -> Option<Handler> {
    mappings.iter().find_map(|mapping| mapping.handler(head))
}
