//! Turns an error into a response: through the error-handler beans, as a JSON problem (RFC 9457), or as a page.

use http::header::{SET_COOKIE, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use minijinja::HtmlEscape;
use serde_json::{Value, json};

use super::messages::field_message;
use super::{Cause, HttpError, Page};
use crate::body::{Body, respond};
use crate::exchange::{CallKind, CallOutcome, HandlerCall, HandlerFunction, RequestContext};
use crate::routing::media;
use crate::urls;
use wasmboot_sandbox::Values;

/// Logs an error, and returns the response of the first error handler that takes it, or else the default response.
pub async fn error_response(request: &RequestContext, mut error: HttpError) -> Response<Body> {
    let site = &request.exchange.site;
    site.access.add_challenge(&mut error);
    error.redact(request);
    log_error(request, &error);
    // A redirect, such as one to a login form, is not a failure for the application to handle.
    if error.status.is_redirection() || error.skips_error_handlers {
        return error.into_response(request);
    }
    for handler in &site.presentation.error_handlers {
        match call_error_handler(request, handler, &error).await {
            Ok(Some(mut response)) => {
                add_missing_headers(response.headers_mut(), &error.headers);
                return response;
            }
            Ok(None) => {}
            Err(handler_error) => log_error(request, &handler_error),
        }
    }
    error.into_response(request)
}

fn add_missing_headers(headers: &mut HeaderMap, extra: &HeaderMap) {
    for name in extra.keys() {
        if name == SET_COOKIE || !headers.contains_key(name) {
            for value in extra.get_all(name) {
                headers.append(name, value.clone());
            }
        }
    }
}

pub(crate) fn log_error(request: &RequestContext, error: &HttpError) {
    match &error.cause {
        Some(_) if error.status == StatusCode::SERVICE_UNAVAILABLE => {
            request.exchange.site.load.log_overload(&error.reason())
        }
        Some(Cause::Failure(failure)) => failure.log_with_prefix(&request.log_prefix()),
        Some(Cause::Text(text)) => tracing::error!("{}{text}", request.log_prefix()),
        None => tracing::debug!("{}{} {}", request.log_prefix(), error.status.as_u16(), error.detail),
    }
}

/// Returns `None` if the handler declines the error.
async fn call_error_handler(
    request: &RequestContext,
    handler: &HandlerFunction,
    error: &HttpError,
) -> Result<Option<Response<Body>>, HttpError> {
    let bean = handler.bean()?;
    let signature = bean.signature(handler.function);
    let fields: Vec<_> = error
        .field_errors
        .iter()
        .map(|field_error| (&field_error.field, field_message(&request.exchange, field_error)))
        .collect();
    let problem = json!({
        "status": error.status.as_u16(),
        "code": error.code_or_status_name(),
        "detail": error.detail,
        "cause": error.cause_text(),
        "error": error.error.as_ref().map(Value::to_string),
        "fields": fields,
    });
    let arguments = Values::from_json(&signature.params, &[problem]).map_err(HttpError::internal)?;
    let kind = CallKind::ErrorHandler(error.status);
    let (results, draft) = match HandlerCall::run(request, handler, kind, arguments, Body::default()).await? {
        CallOutcome::Streaming(response) => return Ok(Some(response)),
        CallOutcome::Returned(results, draft) => (results, draft.unwrap_or_default()),
    };
    let result = results
        .to_json(signature.results())
        .map_err(HttpError::internal)?
        .remove(0);
    let Some(is_handled) = result["ok"].as_bool() else {
        let reason = result["err"].as_str().unwrap_or_default();
        return Err(HttpError::internal(format!("{handler} failed: {reason}")));
    };
    if !is_handled {
        return Ok(None);
    }
    Ok(Some(match &draft.view {
        Some(view) if !draft.is_complete() => {
            let page = Page::from_json(request, &error.to_json(request)).render(view, error.status)?;
            draft.apply_to(page)
        }
        _ => draft.into_response(error.status, None),
    }))
}

impl HttpError {
    fn to_json(&self, request: &RequestContext) -> Value {
        let exchange = &request.exchange;
        let mut problem = self.problem();
        problem["instance"] = urls::location(&exchange.base_path, request.head.uri.path()).into();
        problem["requestId"] = exchange.id.as_str().into();
        if !self.field_errors.is_empty() {
            problem["errors"] = self
                .field_errors
                .iter()
                .map(|field_error| json!({ "field": field_error.field, "message": field_message(exchange, field_error) }))
                .collect();
        }
        if let Some(payload) = self.error.as_ref().filter(|_| self.cause.is_none()) {
            problem["error"] = payload.clone();
        }
        problem
    }

    /// Returns the default response, for which no bean is called.
    pub(crate) fn into_response(mut self, request: &RequestContext) -> Response<Body> {
        let problem = self.to_json(request);
        let status = self.status;
        let mut response = if media::prefers_html(&request.head.headers) {
            application_error_page(request, &problem, status).unwrap_or_else(|| default_error_page(status, &problem))
        } else {
            respond(
                status,
                HeaderValue::from_static("application/problem+json"),
                problem.to_string(),
            )
        };
        response.headers_mut().extend(std::mem::take(&mut self.headers));
        response.headers_mut().append(VARY, HeaderValue::from_static("accept"));
        response
    }
}

/// Renders the first of the views `error/404`, `error/4xx` and `error` that the application has.
fn application_error_page(request: &RequestContext, problem: &Value, status: StatusCode) -> Option<Response<Body>> {
    let page = Page::from_json(request, problem);
    let number = status.as_u16();
    let views = [
        format!("error/{number}"),
        format!("error/{}xx", number / 100),
        "error".to_owned(),
    ];
    let rendered = views
        .iter()
        .find_map(|view| page.try_render(view, status).transpose())?;
    rendered.inspect_err(|error| log_error(request, error)).ok()
}

fn default_error_page(status: StatusCode, problem: &Value) -> Response<Body> {
    let escape = |value: &Value| HtmlEscape(value.as_str().unwrap_or_default()).to_string();
    let mut items = String::new();
    for error in problem["errors"].as_array().into_iter().flatten() {
        items += &format!(
            "<li><code>{}</code> {}</li>",
            escape(&error["field"]),
            escape(&error["message"])
        );
    }
    let title = format!("{} {}", problem["status"], escape(&problem["title"]));
    let detail = escape(&problem["detail"]);
    let id = escape(&problem["requestId"]);
    let content = format!("<p>{detail}</p>\n<ul>{items}</ul>\n<p><small>Request {id}</small></p>\n");
    plain_page(status, &title, &content)
}

/// Returns a minimal page. `title` and `content` are HTML, so the caller must have escaped them.
pub fn plain_page(status: StatusCode, title: &str, content: &str) -> Response<Body> {
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n<title>{title}</title>\n\
         <style>html {{ color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }} body {{ max-width: 36rem; margin: 15vh auto; padding: 0 1rem }}</style>\n\
         <h1>{title}</h1>\n{content}"
    );
    respond(status, HeaderValue::from_static("text/html; charset=utf-8"), page)
}
