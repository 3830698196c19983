//! Builds the endpoints' responses.

use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode};
use serde_json::Value;

use wasmboot_web::Refusal;

pub(crate) const SPRING_MEDIA_TYPE: &str = "application/vnd.spring-boot.actuator.v3+json";
const PROBLEM_MEDIA_TYPE: &str = "application/problem+json";

/// Returns a response that no cache may store.
pub fn respond(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Returns a problem (RFC 9457), which no error handler of the application sees.
pub fn problem_response(status: StatusCode, detail: &str) -> Response<Bytes> {
    respond(status, PROBLEM_MEDIA_TYPE, Refusal::problem(status, detail).to_string())
}

pub(crate) fn not_found() -> Response<Bytes> {
    problem_response(StatusCode::NOT_FOUND, "There is nothing at this path.")
}

pub(crate) fn with_header(mut response: Response<Bytes>, name: HeaderName, value: &'static str) -> Response<Bytes> {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

/// A client that asks for Spring's own media type gets that.
pub(crate) fn json_response(head: &Parts, status: StatusCode, value: &Value) -> Response<Bytes> {
    let mut accepted = head.headers.get_all(ACCEPT).iter().flat_map(HeaderValue::to_str);
    let media_type = if accepted.any(|types| types.contains(SPRING_MEDIA_TYPE)) {
        SPRING_MEDIA_TYPE
    } else {
        "application/json"
    };
    respond(status, media_type, value.to_string())
}

/// Adds the request's id, which only the server that received the request knows.
pub(crate) fn with_request_id(mut response: Response<Bytes>, id: &str) -> Response<Bytes> {
    let media_type = response.headers().get(CONTENT_TYPE);
    if media_type.is_some_and(|media_type| media_type == PROBLEM_MEDIA_TYPE)
        && let Ok(Value::Object(mut problem)) = serde_json::from_slice(response.body())
    {
        problem.insert("requestId".to_owned(), id.into());
        *response.body_mut() = Value::Object(problem).to_string().into();
    }
    if let Ok(id) = HeaderValue::from_str(id) {
        response.headers_mut().insert("x-request-id", id);
    }
    response
}
