//! Serves the OpenAPI document, and a page to try it that loads nothing from elsewhere.

mod document;
mod schema;

use std::sync::Arc;
use std::sync::OnceLock;

use async_trait::async_trait;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{Request, Response};
use serde_json::{Value, json};

use super::body::full;
use super::public_body::Body;
use super::routing::RouteTable;
use super::settings::OpenApiSettings;
use super::{Handler, HandlerAdapter, HandlerMapping, urls};
use crate::dispatch::CurrentExchange;
use wasmboot_config::diagnostics::{BoxError, Problem};

pub(super) struct OpenApi {
    path: String,
    title: String,
    /// Made when it is first asked for, which in most runs is never.
    document: OnceLock<Value>,
}

enum Part {
    Page,
    Script,
    Document,
}

impl OpenApi {
    pub fn new(settings: &OpenApiSettings, title: &str, table: &RouteTable) -> Result<Option<Self>, Problem> {
        let path = urls::prefix(&settings.path, "`server.openapi.path`")?;
        let is_served = settings.enabled && !path.is_empty() && document::has_routes(table);
        Ok(is_served.then(|| Self {
            path,
            title: title.to_owned(),
            document: OnceLock::new(),
        }))
    }
}

impl HandlerMapping for OpenApi {
    fn handler(&self, request: &Parts) -> Option<Handler> {
        Some(Arc::new(match request.uri.path().strip_prefix(&self.path)? {
            "" => Part::Page,
            ".js" => Part::Script,
            ".json" => Part::Document,
            _ => return None,
        }))
    }
}

#[async_trait]
impl HandlerAdapter for OpenApi {
    fn supports(&self, handler: &Handler) -> bool {
        handler.is::<Part>()
    }

    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let CurrentExchange(exchange) = request.extensions().get().ok_or("the request has no site")?;
        let base = &exchange.base_path;
        let site = &exchange.site;
        let (media, text) = match handler.downcast_ref() {
            Some(Part::Page) => (
                "text/html; charset=utf-8",
                include_str!("page.html").replace("SCRIPT", &format!("{base}{}.js", self.path)),
            ),
            Some(Part::Script) => ("text/javascript; charset=utf-8", include_str!("page.js").to_owned()),
            _ => {
                let describe = || document::describe(&self.title, site);
                let mut document = self.document.get_or_init(describe).clone();
                document["servers"] = json!([{ "url": if base.is_empty() { "/" } else { base } }]);
                ("application/json", format!("{document:#}\n"))
            }
        };
        let policy = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";
        Ok(Response::builder()
            .header(CONTENT_TYPE, media)
            .header(CONTENT_SECURITY_POLICY, policy)
            .body(Body(full(text)))?)
    }
}
