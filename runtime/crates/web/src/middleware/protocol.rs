//! The last steps of every response: the server's own cookies and headers, HTTP's rules on bodies, and the embedder's
//! customizers.

use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version};
use http_body::Body as _;

use super::{Middleware, order};
use crate::ServerCustomizer;
use crate::body::Body;
use crate::exchange::{RequestContext, RequestId};

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const NO_SNIFFING: HeaderValue = HeaderValue::from_static("nosniff");

/// Adds the headers that every response has.
pub(crate) fn add_standard_headers(headers: &mut HeaderMap, request_id: RequestId) {
    if let Some(id) = request_id.to_header() {
        headers.insert(X_REQUEST_ID, id);
    }
    headers.entry(X_CONTENT_TYPE_OPTIONS).or_insert(NO_SNIFFING);
}

/// Makes a response valid HTTP, whatever a bean has put into it.
pub(crate) struct Protocol;

impl Middleware for Protocol {
    fn order(&self) -> i32 {
        order::PROTOCOL
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        let status = response.status();
        let size = response.body().size_hint().exact();
        let is_head_request = request.head.method == Method::HEAD;
        let mut has_body = !is_head_request;
        let headers = response.headers_mut();

        add_standard_headers(headers, request.exchange.id);
        if status == StatusCode::SWITCHING_PROTOCOLS
            && let Some(handshake) = &request.exchange.handshake
        {
            handshake.accept(headers);
        }
        if status.is_informational() || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&status) {
            headers.remove(CONTENT_LENGTH);
            headers.remove(CONTENT_TYPE);
            has_body = false;
        } else if status == StatusCode::RESET_CONTENT {
            headers.remove(CONTENT_TYPE);
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
            has_body = false;
        } else {
            match size {
                // hyper states the length of the body that it sends.
                Some(1..) if has_body => _ = headers.remove(CONTENT_LENGTH),
                Some(size @ 1..) => _ = headers.insert(CONTENT_LENGTH, size.into()),
                Some(0) if has_body => _ = headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0")),
                Some(0) | None => {}
            }
        }
        // The rest of such a request's body is not going to be read, so the connection cannot be used again.
        if [StatusCode::REQUEST_TIMEOUT, StatusCode::PAYLOAD_TOO_LARGE].contains(&status)
            && request.head.version < Version::HTTP_2
        {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if !has_body {
            *response.body_mut() = Body::default();
        }
    }
}

/// Adds the cookies that the server has set during the request: those of the session, the locale and CSRF.
pub(crate) struct ServerCookies;

impl Middleware for ServerCookies {
    fn order(&self) -> i32 {
        order::COOKIES
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        request.exchange.commit_cookies(response.headers_mut());
    }
}

/// Shows each response's head to the embedder's customizers, in the order in which they were added.
pub(crate) struct Customizers(pub Vec<Arc<dyn ServerCustomizer>>);

impl Middleware for Customizers {
    fn order(&self) -> i32 {
        order::CUSTOMIZERS
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, _: &RequestContext, response: &mut Response<Body>) {
        let (mut head, body) = std::mem::take(response).into_parts();
        // They see the length that hyper would add.
        if let Some(size @ 1..) = body.size_hint().exact() {
            head.headers.insert(CONTENT_LENGTH, size.into());
        }
        for customizer in &self.0 {
            customizer.response(&mut head);
        }
        *response = Response::from_parts(head, body);
    }
}
