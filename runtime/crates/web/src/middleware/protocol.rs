//! The last steps of every response: the server's own cookies and headers, HTTP's rules on bodies, and the embedder's
//! customizers.

use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version};
use http_body::Body as _;

use super::{Middleware, order};
use crate::ServerCustomizer;
use crate::body::Body;
use crate::exchange::RequestContext;

/// Adds the headers that every response has.
pub(crate) fn add_standard_headers(headers: &mut HeaderMap, request_id: &str) {
    if let Ok(id) = HeaderValue::from_str(request_id) {
        headers.insert(HeaderName::from_static("x-request-id"), id);
    }
    headers
        .entry(X_CONTENT_TYPE_OPTIONS)
        .or_insert(HeaderValue::from_static("nosniff"));
}

/// Makes a response valid HTTP, whatever a bean has put into it.
pub(crate) struct Protocol;

impl Middleware for Protocol {
    fn order(&self) -> i32 {
        order::PROTOCOL
    }

    fn on_response(&self, request: &RequestContext, response: Response<Body>) -> Response<Body> {
        let (mut head, mut body) = response.into_parts();
        let status = head.status;
        let headers = &mut head.headers;
        let is_head_request = request.head.method == Method::HEAD;

        add_standard_headers(headers, &request.exchange.id);
        if status == StatusCode::SWITCHING_PROTOCOLS
            && let Some(handshake) = &request.exchange.handshake
        {
            handshake.accept(headers);
        }
        if status.is_informational() || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&status) {
            headers.remove(CONTENT_LENGTH);
            headers.remove(CONTENT_TYPE);
            body = Body::default();
        } else if status == StatusCode::RESET_CONTENT {
            headers.remove(CONTENT_TYPE);
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
            body = Body::default();
        } else if let Some(size) = body.size_hint().exact()
            && (size > 0 || !is_head_request)
        {
            headers.insert(CONTENT_LENGTH, size.into());
        }
        if is_head_request {
            body = Body::default();
        }
        // The rest of such a request's body is not going to be read, so the connection cannot be used again.
        if [StatusCode::REQUEST_TIMEOUT, StatusCode::PAYLOAD_TOO_LARGE].contains(&status)
            && request.head.version < Version::HTTP_2
        {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Response::from_parts(head, body)
    }
}

/// Adds the cookies that the server has set during the request: those of the session, the locale and CSRF.
pub(crate) struct ServerCookies;

impl Middleware for ServerCookies {
    fn order(&self) -> i32 {
        order::COOKIES
    }

    fn on_response(&self, request: &RequestContext, mut response: Response<Body>) -> Response<Body> {
        request.exchange.commit_cookies(response.headers_mut());
        response
    }
}

/// Shows each response's head to the embedder's customizers, in the order in which they were added.
pub(crate) struct Customizers(pub Vec<Arc<dyn ServerCustomizer>>);

impl Middleware for Customizers {
    fn order(&self) -> i32 {
        order::CUSTOMIZERS
    }

    fn on_response(&self, _: &RequestContext, response: Response<Body>) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        for customizer in &self.0 {
            customizer.response(&mut head);
        }
        Response::from_parts(head, body)
    }
}
