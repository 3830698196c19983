//! Puts the endpoints on the application's server.

use std::sync::Arc;

use async_trait::async_trait;
use http::Response;

use crate::Actuator;
use crate::responses::with_request_id;
use wasmboot_sandbox::BoxFuture;
use wasmboot_web::middleware::{Middleware, Next, order};
use wasmboot_web::{Body, HttpError, Pattern, RequestContext, RequestHandler, SiteBuilder, WebConfigurer};

/// The endpoints are behind the filters and the path rules, as any path is, unless a request has the management token.
#[derive(Clone)]
pub(crate) struct ActuatorMapping(pub Arc<Actuator>);

impl ActuatorMapping {
    async fn answer(&self, request: &RequestContext, body: Body) -> Response<Body> {
        let exchange = &request.exchange;
        let origin = format!("{}://{}{}", exchange.scheme(), exchange.host, exchange.base_path);
        let response = self.0.answer(&request.head, body, &origin).await;
        with_request_id(response, &exchange.id).map(Body::full)
    }
}

impl WebConfigurer for ActuatorMapping {
    fn configure(&self, site: &mut SiteBuilder<'_>) {
        site.add_handler(Arc::new(self.clone()));
        if self.0.token.is_some() {
            site.add_middleware(Arc::new(self.clone()));
        }
    }
}

#[async_trait]
impl RequestHandler for ActuatorMapping {
    fn order(&self) -> i32 {
        0
    }

    fn matches(&self, request: &RequestContext) -> bool {
        self.0.serves_path(request.head.uri.path())
    }

    fn paths(&self) -> Vec<Pattern> {
        let base_path = &self.0.base_path;
        let names = self.0.exposure.names().iter();
        let mut paths: Vec<_> = names
            .map(|name| Pattern::subtree(&format!("{base_path}/{name}")))
            .collect();
        if !base_path.is_empty() {
            paths.push(Pattern::literal(base_path));
        }
        paths
    }

    async fn handle(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, HttpError> {
        Ok(self.answer(request, body).await)
    }

    fn is_management_path(&self, path: &str) -> bool {
        self.0.serves_path(path)
    }

    fn is_probe(&self, path: &str) -> bool {
        let group = path
            .strip_prefix(&self.0.base_path)
            .and_then(|path| path.strip_prefix("/health/"));
        group.is_some_and(|group| self.0.is_probe(group)) && self.0.serves_path(path)
    }
}

/// The management token is not a credential that the application knows, so it bypasses authentication and the filters.
impl Middleware for ActuatorMapping {
    fn order(&self) -> i32 {
        order::AUTHENTICATION - 50
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        if self.matches(request) && self.0.has_token(&request.head) {
            return Box::pin(self.answer(request, body));
        }
        next.run(request, body)
    }
}
