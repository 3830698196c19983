//! A view's model with the request that it is rendered for.

use http::header::{CACHE_CONTROL, VARY};
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;
use serde_json::Value;

use super::Fault;
use crate::View;
use crate::body::{Body, respond};
use crate::exchange::Visit;
use wasmboot_sandbox::ValueRef;

pub(crate) struct Page<'a> {
    pub visit: &'a Visit,
    pub model: Model<'a>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub(crate) enum Model<'a> {
    Result(Option<ValueRef<'a>>),
    /// A result without the database's messages that it had.
    Cleaned(&'a Value),
    Problem(&'a Value),
}

impl<'a> Page<'a> {
    pub fn new(visit: &'a Visit, result: Option<ValueRef<'a>>) -> Self {
        Self {
            visit,
            model: Model::Result(result),
        }
    }

    pub fn of_cleaned(visit: &'a Visit, result: &'a Value) -> Self {
        Self {
            visit,
            model: Model::Cleaned(result),
        }
    }

    pub fn of_problem(visit: &'a Visit, problem: &'a Value) -> Self {
        Self {
            visit,
            model: Model::Problem(problem),
        }
    }

    pub fn respond(&self, view: &str, status: StatusCode) -> Result<Response<Body>, Fault> {
        self.try_respond(view, status)?
            .ok_or_else(|| Fault::internal(format!("there is no view `{view}`")))
    }

    /// `None` if no resolver has the view.
    pub fn try_respond(&self, name: &str, status: StatusCode) -> Result<Option<Response<Body>>, Fault> {
        let (view, exchange) = (View { name, page: self }, &self.visit.exchange);
        let rendered = exchange
            .site
            .view_resolvers
            .iter()
            .find_map(|resolver| resolver.render(&view).transpose());
        let rendered = rendered
            .transpose()
            .map_err(|error| Fault::internal(format!("the view `{name}` cannot be rendered: {error}")))?;
        Ok(rendered.map(|text| {
            let media = mime_guess::from_path(name)
                .first()
                .and_then(|media| super::content_type(&media));
            let mut response = respond(
                status,
                media.unwrap_or(HeaderValue::from_static("text/html; charset=utf-8")),
                text,
            );
            // A page may hold a CSRF token, flash values or a session's data. A user's must not outlast the logout.
            let is_of_a_user = self.visit.caller.principal().is_some() || exchange.has_own_login();
            let caching = if is_of_a_user {
                "private, no-store"
            } else {
                "private, no-cache"
            };
            response
                .headers_mut()
                .insert(CACHE_CONTROL, HeaderValue::from_static(caching));
            response
                .headers_mut()
                .insert(VARY, HeaderValue::from_static("accept-language, cookie"));
            response
        }))
    }
}
