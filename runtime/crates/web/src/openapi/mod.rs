//! Serves the OpenAPI document, and a page for trying the API that loads nothing from elsewhere.

mod document;
mod operation;
mod schema;

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{Request, Response};
use serde_json::{Value, json};

use crate::body::Body;
use crate::dispatch::CurrentExchange;
use crate::routing::{Endpoint, Pattern, RouteTable};
use crate::settings::OpenApiSettings;
use crate::{Exchange, Handler, HandlerAdapter, HandlerMapping, urls};
use wasmboot_config::diagnostics::{BoxError, Problem};

const SECURITY_POLICY: &str = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub(crate) struct OpenApi {
    path: String,
    title: String,
    /// The document is built when it is first requested, which in most runs is never.
    document: OnceLock<Value>,
}

enum OpenApiResource {
    Page,
    Script,
    Document,
}

impl OpenApi {
    /// Returns `None` if it is off, or if there is no route that OpenAPI can express. OpenAPI has no wildcards.
    pub fn new(settings: &OpenApiSettings, title: &str, routes: &RouteTable) -> Result<Option<Self>, Problem> {
        let path = urls::prefix(&settings.path, "`server.openapi.path`")?;
        let is_described = |endpoint: &Endpoint| endpoint.route().is_some() && !endpoint.pattern.has_wildcards();
        let is_served = settings.enabled && !path.is_empty() && routes.endpoints.iter().any(is_described);
        Ok(is_served.then(|| Self {
            path,
            title: title.to_owned(),
            document: OnceLock::new(),
        }))
    }

    pub fn paths(&self) -> [Pattern; 3] {
        ["", ".js", ".json"].map(|ending| Pattern::literal(&format!("{}{ending}", self.path)))
    }

    /// The server's URL depends on the proxy that the request has come through.
    fn document_for(&self, exchange: &Exchange) -> String {
        let build = || document::build(&self.title, &exchange.site);
        let mut document = self.document.get_or_init(build).clone();
        let url = if exchange.base_path.is_empty() {
            "/"
        } else {
            &exchange.base_path
        };
        document["servers"] = json!([{ "url": url }]);
        format!("{document:#}\n")
    }
}

impl HandlerMapping for OpenApi {
    fn handler(&self, request: &Parts) -> Option<Handler> {
        Some(Arc::new(match request.uri.path().strip_prefix(&self.path)? {
            "" => OpenApiResource::Page,
            ".js" => OpenApiResource::Script,
            ".json" => OpenApiResource::Document,
            _ => return None,
        }))
    }
}

#[async_trait]
impl HandlerAdapter for OpenApi {
    fn supports(&self, handler: &Handler) -> bool {
        handler.is::<OpenApiResource>()
    }

    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let CurrentExchange(exchange) = request.extensions().get().ok_or("the request has no exchange")?;
        let (content_type, text) = match handler.downcast_ref() {
            Some(OpenApiResource::Page) => {
                let script = format!("{}{}.js", exchange.base_path, self.path);
                (
                    "text/html; charset=utf-8",
                    include_str!("page.html").replace("SCRIPT", &script),
                )
            }
            Some(OpenApiResource::Script) => ("text/javascript; charset=utf-8", include_str!("page.js").to_owned()),
            _ => ("application/json", self.document_for(exchange)),
        };
        Ok(Response::builder()
            .header(CONTENT_TYPE, content_type)
            .header(CONTENT_SECURITY_POLICY, SECURITY_POLICY)
            .body(Body::full(text))?)
    }
}
