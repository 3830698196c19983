//! Serves the OpenAPI document, and a page to try it that loads nothing from elsewhere.

mod document;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{Request, Response};
use serde_json::{Value, json};

use super::access::Access;
use super::body::full;
use super::routing::Table;
use super::settings::OpenApiSettings;
use super::site::Base;
use super::{Body, Handler, HandlerAdapter, HandlerMapping, urls};
use crate::diagnostics::{BoxError, Problem};

pub(super) struct OpenApi {
    path: String,
    document: Value,
}

enum Part {
    Page,
    Script,
    Document,
}

impl OpenApi {
    pub fn new(
        settings: &OpenApiSettings,
        title: &str,
        table: &Table,
        access: &Access,
    ) -> Result<Option<Self>, Problem> {
        let path = urls::prefix(&settings.path, "`server.openapi.path`")?;
        let document =
            (settings.enabled && !path.is_empty()).then(|| document::describe(title, &settings.version, table, access));
        Ok(document.flatten().map(|document| Self { path, document }))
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
        let base = request.extensions().get::<Base>().map_or("", |base| &base.0);
        let (media, text) = match handler.downcast_ref() {
            Some(Part::Page) => (
                "text/html; charset=utf-8",
                include_str!("page.html").replace("SCRIPT", &format!("{base}{}.js", self.path)),
            ),
            Some(Part::Script) => ("text/javascript; charset=utf-8", include_str!("page.js").to_owned()),
            _ => {
                let mut document = self.document.clone();
                document["servers"] = json!([{ "url": if base.is_empty() { "/" } else { base } }]);
                ("application/json", format!("{document:#}\n"))
            }
        };
        let policy = "default-src 'self'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";
        Ok(Response::builder()
            .header(CONTENT_TYPE, media)
            .header(CONTENT_SECURITY_POLICY, policy)
            .body(full(text))?)
    }
}
