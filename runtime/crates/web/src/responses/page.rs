//! A view's model together with the request that it is rendered for.

use http::header::{CACHE_CONTROL, VARY};
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;
use serde_json::Value;

use super::{HttpError, content_type};
use crate::View;
use crate::body::{Body, respond};
use crate::exchange::RequestContext;
use wasmboot_sandbox::ValueRef;

pub struct Page<'a> {
    pub(crate) request: &'a RequestContext,
    pub(crate) model: Model<'a>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub(crate) enum Model<'a> {
    Result(Option<ValueRef<'a>>),
    /// A problem, or a result from which a database's messages have been removed.
    Json(&'a Value),
}

impl<'a> Page<'a> {
    /// The model is a function's result, if there is one.
    pub fn new(request: &'a RequestContext, result: Option<ValueRef<'a>>) -> Self {
        let model = Model::Result(result);
        Self { request, model }
    }

    pub(crate) fn from_json(request: &'a RequestContext, model: &'a Value) -> Self {
        let model = Model::Json(model);
        Self { request, model }
    }

    pub(crate) fn render(&self, view: &str, status: StatusCode) -> Result<Response<Body>, HttpError> {
        self.try_render(view, status)?
            .ok_or_else(|| HttpError::internal(format!("there is no view `{view}`")))
    }

    /// Returns `None` if no resolver has the view.
    pub fn try_render(&self, name: &str, status: StatusCode) -> Result<Option<Response<Body>>, HttpError> {
        let view = View { name, page: self };
        for resolver in &self.request.exchange.site.presentation.view_resolvers {
            match resolver.render(&view) {
                Ok(Some(text)) => return Ok(Some(self.response(name, status, text))),
                Ok(None) => {}
                Err(error) => {
                    return Err(HttpError::internal(format!(
                        "the view `{name}` cannot be rendered: {error}"
                    )));
                }
            }
        }
        Ok(None)
    }

    fn response(&self, view: &str, status: StatusCode, text: String) -> Response<Body> {
        let guessed_type = mime_guess::from_path(view)
            .first()
            .and_then(|media| content_type(&media));
        let html = HeaderValue::from_static("text/html; charset=utf-8");
        let mut response = respond(status, guessed_type.unwrap_or(html), text);
        // Any page may hold a CSRF token, flash messages or session data. A user's page must not outlast the logout.
        let is_logged_in = self.request.caller.principal().is_some() || self.request.exchange.has_custom_login();
        let caching = if is_logged_in {
            "private, no-store"
        } else {
            "private, no-cache"
        };
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static(caching));
        headers.insert(VARY, HeaderValue::from_static("accept-language, cookie"));
        response
    }
}
