//! Serves a request with a routed function: checks for CSRF, binds the arguments, calls it and writes its result.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, VARY};
use http::{HeaderValue, Method, Response, StatusCode};

use super::{Step, filters};
use crate::binding::Content;
use crate::body::Body;
use crate::csrf;
use crate::exchange::{CallKind, CallOutcome, HandlerCall, RejectedForm, RequestContext};
use crate::responses::{self, HttpError};
use crate::routing::{Route, media};
use wasmboot_sandbox::Values;

/// A routed function with its arguments.
pub(super) struct BoundCall<'a> {
    pub route: &'a Route,
    arguments: Values,
    /// What the function can still read itself.
    unread_body: Body,
}

impl BoundCall<'_> {
    /// Calls the function until it returns or begins to stream. Pass the outcome to [`respond`].
    pub fn run(self, request: &RequestContext) -> impl Future<Output = Result<CallOutcome, HttpError>> {
        let route = self.route;
        let kind = CallKind::Handler(route.status(), route.content_type.clone());
        HandlerCall::run(request, &route.target, kind, self.arguments, self.unread_body)
    }
}

/// `variables` are the values of the path's variables.
pub(super) fn prepare<'a>(
    request: &'a RequestContext,
    route: &'a Route,
    variables: Vec<String>,
    body: Body,
) -> Result<Step<'a>, HttpError> {
    let head = &request.head;
    let checks_csrf = !head.method.is_safe() && route.settings.csrf.unwrap_or(request.exchange.site.settings.csrf);
    if checks_csrf {
        csrf::check_origin(request)?;
    }
    let needs_token = checks_csrf && csrf::needs_form_token(&head.headers);
    if needs_token || route.parameters.needs_body() {
        return Ok(Step::other(async move {
            let outcome = call_with_body(request, route, &variables, body, needs_token).await;
            outcome.map_err(|error| review_error(request, route, error))
        }));
    }
    Ok(Step::Call(BoundCall {
        route,
        arguments: route.parameters.bind(request, &variables, &Content::Absent)?,
        unread_body: body,
    }))
}

/// Shows an error of the route to the access control, which may replace it.
pub(super) fn review_error(request: &RequestContext, route: &Route, error: HttpError) -> HttpError {
    let access = &request.exchange.site.access;
    access.review_error(request, Some(&route.target), error)
}

async fn call_with_body(
    request: &RequestContext,
    route: &Route,
    variables: &[String],
    mut body: Body,
    needs_token: bool,
) -> Result<Response<Body>, HttpError> {
    let headers = &request.head.headers;
    let mut unbound_form = None;
    if needs_token && !route.parameters.parses_body() {
        let (form, same_body) = Box::pin(route.parameters.peek_form(request, body)).await?;
        unbound_form = Some(form);
        body = same_body;
    }
    let (content, unread_body) = route.parameters.read(request, body).await?;
    if needs_token {
        csrf::check_form_token(headers, unbound_form.as_ref().unwrap_or(&content))?;
    }
    let mut error = match bind_and_call(request, route, variables, &content, unread_body).await {
        Ok(response) => return Ok(response),
        Err(error) => error,
    };
    if !error.field_errors.is_empty()
        && let Content::Form(form) = unbound_form.unwrap_or(content)
    {
        form.restore_field_names(&mut error.field_errors);
        if media::prefers_html(headers) {
            return Box::pin(render_form_again(request, route, error, form.texts)).await;
        }
    }
    Err(error)
}

async fn bind_and_call(
    request: &RequestContext,
    route: &Route,
    variables: &[String],
    content: &Content,
    unread_body: Body,
) -> Result<Response<Body>, HttpError> {
    let call = BoundCall {
        route,
        arguments: route.parameters.bind(request, variables, content)?,
        unread_body,
    };
    respond(request, route, call.run(request).await)
}

#[inline]
pub(super) fn respond(
    request: &RequestContext,
    route: &Route,
    outcome: Result<CallOutcome, HttpError>,
) -> Result<Response<Body>, HttpError> {
    let mut response = match outcome? {
        CallOutcome::Streaming(response) => response,
        CallOutcome::Returned(results, draft) => responses::write(request, route, &results, draft)?,
    };
    // `Accept` has chosen the route or the form of its result. Only responses to safe methods are cached.
    if request.head.method.is_safe() && route.media().is_some() {
        response
            .headers_mut()
            .append(VARY, const { HeaderValue::from_static("accept") });
    }
    Ok(response)
}

/// Renders the page that has the form, with what the user typed and what is wrong with it.
async fn render_form_again(
    request: &RequestContext,
    route: &Route,
    mut error: HttpError,
    texts: Vec<(String, String)>,
) -> Result<Response<Body>, HttpError> {
    let mut head = (*request.head).clone();
    head.method = Method::GET;
    if let Some(Ok(page)) = route.settings.on_invalid.as_ref().map(|path| path.parse()) {
        head.uri = page;
    }
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove(CONTENT_LENGTH);
    if request.rejected.is_some() || !request.exchange.site.dispatcher.routes.has_page(&head) {
        return Err(error);
    }
    let mut page_request = request.with_head(head);
    page_request.rejected = Some(Arc::new(RejectedForm {
        path: request.head.uri.path().to_owned(),
        field_errors: std::mem::take(&mut error.field_errors),
        texts,
    }));
    let mut response = filters::run_from(page_request, Body::default(), 0).await;
    if response.status() == StatusCode::OK {
        *response.status_mut() = StatusCode::BAD_REQUEST;
    }
    Ok(response)
}
