//! Serves the endpoints on the application's own server.

use std::sync::Arc;

use async_trait::async_trait;
use http::Response;

use super::Actuator;
use crate::body::full;
use crate::middleware::{Middleware, Next, order};
use crate::{Body, HttpError, RequestContext, RequestHandler, SiteBuilder, WebConfigurer};
use wasmboot_sandbox::BoxFuture;

const HANDLER_ORDER: i32 = 100;

impl WebConfigurer for Actuator {
    fn configure(&self, site: &mut SiteBuilder<'_>) {
        let Some(actuator) = self.me.upgrade().filter(|_| self.is_on_the_server()) else {
            return;
        };
        if self.token.is_some() {
            site.add_middleware(Arc::new(TokenShortcut(actuator.clone())));
        }
        site.add_handler(actuator);
    }
}

impl Actuator {
    async fn serve(&self, request: &RequestContext, body: Body) -> Response<Body> {
        let exchange = &request.exchange;
        let origin = format!("{}://{}{}", exchange.scheme(), exchange.host, exchange.base_path);
        Self::identified(self.answer(&request.head, body, &origin).await, &exchange.id).map(full)
    }
}

#[async_trait]
impl RequestHandler for Actuator {
    fn order(&self) -> i32 {
        HANDLER_ORDER
    }

    fn matches(&self, request: &RequestContext) -> bool {
        self.takes(request.head.uri.path())
    }

    async fn handle(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, HttpError> {
        Ok(self.serve(request, body).await)
    }

    fn is_management_path(&self, path: &str) -> bool {
        self.takes(path)
    }
}

/// The management token is not a credential that the application knows, so a request with it skips authentication and the
/// filters.
struct TokenShortcut(Arc<Actuator>);

impl Middleware for TokenShortcut {
    fn order(&self) -> i32 {
        order::AUTHENTICATION - 50
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        if self.0.matches(request) && self.0.has_token(&request.head) {
            Box::pin(self.0.serve(request, body))
        } else {
            next.run(request, body)
        }
    }
}
