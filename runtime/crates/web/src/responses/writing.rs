//! Writes a routed function's result as a response: as JSON, as text or bytes, or through a view.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use mime::Mime;
use serde_json::Value;

use super::json::{result_to_json, to_json, to_tree};
use super::{HttpError, Page, Redactor};
use crate::body::{Body, empty, respond};
use crate::exchange::{RequestContext, ResponseDraft};
use crate::recycling;
use crate::routing::{Route, media};
use wasmboot_sandbox::{Type, ValueRef, Values};

/// Returns the header for a media type. Text without a charset is declared as UTF-8.
pub(crate) fn content_type(media: &Mime) -> Option<HeaderValue> {
    let lacks_charset = media.type_() == mime::TEXT && media.get_param(mime::CHARSET).is_none();
    let charset = if lacks_charset { "; charset=utf-8" } else { "" };
    HeaderValue::try_from(format!("{media}{charset}")).ok()
}

/// Returns the response of a function that has returned without streaming one.
pub(crate) fn write(
    request: &RequestContext,
    route: &Route,
    results: &Values,
    draft: Option<Box<ResponseDraft>>,
) -> Result<Response<Body>, HttpError> {
    let Some(mut draft) = draft else {
        return write_value(
            request,
            route,
            results,
            success_value(request, route, results, None)?,
            None,
        );
    };
    if !draft.field_errors.is_empty() {
        let error = HttpError::invalid(std::mem::take(&mut draft.field_errors));
        return Err(with_headers_of(&draft, error));
    }
    let value = success_value(request, route, results, Some(&draft)).map_err(|error| with_headers_of(&draft, error))?;
    if draft.is_complete() {
        return Ok(draft.into_response(route.status().unwrap_or(StatusCode::OK), route.content_type.clone()));
    }
    let response = write_value(request, route, results, value, Some(&draft))?;
    Ok(draft.apply_to(response))
}

/// `value` is the success in `results`. The draft only chooses its form here.
fn write_value(
    request: &RequestContext,
    route: &Route,
    results: &Values,
    value: Option<ValueRef<'_>>,
    draft: Option<&ResponseDraft>,
) -> Result<Response<Body>, HttpError> {
    let status = route.status().unwrap_or(StatusCode::OK);
    let chosen_view = draft.and_then(|draft| draft.view.as_deref());
    let declared_view = route.settings.view.as_ref().map(|view| view.as_str());
    let needs_redaction = request.caller.quotes_confidential(results.bytes());
    let mut response = match (chosen_view.or(declared_view), value) {
        (Some(view), Some(value)) if needs_redaction => {
            Page::from_json(request, &redacted_tree(request, value)?).render(view, status)?
        }
        (Some(view), _) => Page::new(request, value).render(view, status)?,
        (None, Some(value)) => {
            let has_chosen_type =
                route.content_type.is_some() || draft.is_some_and(|draft| draft.headers.contains_key(CONTENT_TYPE));
            if is_written_raw(request, route, value, has_chosen_type) {
                write_raw(request, value, status, needs_redaction)
            } else {
                let json = json_text(request, route, value, needs_redaction)?;
                respond(status, const { HeaderValue::from_static("application/json") }, json)
            }
        }
        (None, None) => return Ok(empty(route.status().unwrap_or(StatusCode::NO_CONTENT))),
    };
    if let Some(declared_type) = &route.content_type {
        response.headers_mut().insert(CONTENT_TYPE, declared_type.clone());
    }
    Ok(response)
}

/// An option that is `none` means 404, unless the function has chosen a response of its own.
fn success_value<'a>(
    request: &RequestContext,
    route: &'a Route,
    results: &'a Values,
    draft: Option<&ResponseDraft>,
) -> Result<Option<ValueRef<'a>>, HttpError> {
    let chosen_status = draft.and_then(|draft| draft.status);
    let Some(value) = route
        .returns
        .ok_value(results, chosen_status, request.exchange.policy())?
    else {
        return Ok(None);
    };
    let has_chosen_response =
        chosen_status.is_some() || draft.is_some_and(|draft| draft.is_complete() || draft.view.is_some());
    match value.present() {
        None if !has_chosen_response => Err(HttpError::not_found()),
        value => Ok(value),
    }
}

/// An error that the function has meant for the client keeps the function's headers, except for those about the body.
fn with_headers_of(draft: &ResponseDraft, mut error: HttpError) -> HttpError {
    if error.cause.is_none() {
        for (name, value) in &draft.headers {
            if !name.as_str().starts_with("content-") {
                error.headers.append(name, value.clone());
            }
        }
    }
    error
}

/// Text is sent as it is to a client that accepts that. With a content type that the user has chosen, so are bytes.
fn is_written_raw(request: &RequestContext, route: &Route, value: ValueRef<'_>, has_chosen_type: bool) -> bool {
    if route.returns.envelope.is_some() {
        return false;
    }
    if value.shape.ty == Type::String {
        return has_chosen_type || media::quality(&request.head.headers, "text/plain").0 > 0;
    }
    value.shape.is_bytes() && has_chosen_type && !route.produces.as_ref().is_some_and(media::is_json)
}

fn write_raw(
    request: &RequestContext,
    value: ValueRef<'_>,
    status: StatusCode,
    needs_redaction: bool,
) -> Response<Body> {
    let mut body = recycling::copy(value.bytes());
    if needs_redaction {
        let mut redactor = Redactor::new(&request.caller);
        redactor.redact_body(&mut body);
        redactor.log(|| request.log_prefix());
    }
    respond(
        status,
        const { HeaderValue::from_static("text/plain; charset=utf-8") },
        body,
    )
}

fn json_text(
    request: &RequestContext,
    route: &Route,
    value: ValueRef<'_>,
    needs_redaction: bool,
) -> Result<Bytes, HttpError> {
    let policy = request.exchange.policy();
    let envelope = route.returns.envelope.as_deref();
    if !needs_redaction {
        return result_to_json(value, envelope, policy).map_err(HttpError::internal);
    }
    let tree = redacted_tree(request, value)?;
    let json = match envelope {
        Some(key) => to_json(&BTreeMap::from([(key, tree)]), policy),
        None => to_json(&tree, policy),
    };
    json.map(Bytes::from).map_err(HttpError::internal)
}

fn redacted_tree(request: &RequestContext, value: ValueRef<'_>) -> Result<Value, HttpError> {
    let Some(mut tree) = to_tree(&value, request.exchange.policy()) else {
        return Err(HttpError::internal(
            "the result quotes a database's message, and is too large to take that out",
        ));
    };
    let mut redactor = Redactor::new(&request.caller);
    redactor.redact_tree(&mut tree);
    redactor.log(|| request.log_prefix());
    Ok(tree)
}
