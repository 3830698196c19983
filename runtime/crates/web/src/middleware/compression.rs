//! Compresses with gzip the responses that benefit from it.

use std::convert::Infallible;
use std::future::ready;

use futures_util::FutureExt;
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, IF_NONE_MATCH, VARY};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;
use mime::Mime;
use tower::{ServiceExt, service_fn};
use tower_http::compression::CompressionLevel;

use super::{Middleware, order};
use crate::body::{Body, empty};
use crate::exchange::RequestContext;
use crate::routing::media;
use crate::settings::CompressionSettings;

/// This level gives most of the gain in a fraction of the default level's time.
const LEVEL: i32 = 3;

pub(crate) struct Compression {
    min_size: u64,
}

impl Middleware for Compression {
    fn order(&self) -> i32 {
        order::COMPRESSION
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        self.apply(&request.head.headers, response);
    }
}

impl Compression {
    /// Returns `None` if compression is off.
    pub fn new(settings: &CompressionSettings) -> Option<Self> {
        let min_size = settings.min_response_size.0.max(1);
        settings.enabled.then_some(Self { min_size })
    }

    fn is_worthwhile(&self, response: &Response<Body>) -> bool {
        let declared_size = || response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let size = response.body().size_hint().exact().or_else(declared_size);
        // These statuses stand for a body of any size, and must have the same `Vary` as that body.
        let stands_for_a_body = [StatusCode::NOT_MODIFIED, StatusCode::PARTIAL_CONTENT].contains(&response.status());
        (size.is_none_or(|size| size >= self.min_size) || stands_for_a_body)
            && media::content_type(response.headers()).is_some_and(|media| is_compressible(&media))
    }

    fn apply(&self, request_headers: &HeaderMap, response: &mut Response<Body>) {
        if !self.is_worthwhile(response) || must_not_be_transformed(response.headers()) {
            return;
        }
        response
            .headers_mut()
            .append(VARY, HeaderValue::from_static("accept-encoding"));
        if response.status() == StatusCode::NOT_MODIFIED {
            // A cache uses this tag to find the copy to refresh, so it must be the tag that the client sent.
            if let Some(tag) = weakened_etag(response.headers())
                && media::weighted(request_headers, IF_NONE_MATCH).any(|(sent, _)| tag == sent)
            {
                response.headers_mut().insert(ETAG, tag);
            }
            return;
        }
        let has_no_body = [StatusCode::NO_CONTENT, StatusCode::RESET_CONTENT].contains(&response.status());
        if has_no_body || !accepts_gzip(request_headers) {
            return;
        }
        *response = gzip(std::mem::take(response));
        // The bytes differ from those that a strong tag stands for, though the contents do not.
        if response.headers().contains_key(CONTENT_ENCODING)
            && let Some(tag) = weakened_etag(response.headers())
        {
            response.headers_mut().insert(ETAG, tag);
        }
    }
}

/// Wraps the body in tower-http's encoder, which is only available as a service around another.
fn gzip(response: Response<Body>) -> Response<Body> {
    let mut request = Request::new(());
    request
        .headers_mut()
        .insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    let mut response = Some(response);
    let inner = service_fn(move |_| ready(Ok::<_, Infallible>(response.take().unwrap_or_default())));
    let service = tower_http::compression::Compression::new(inner)
        .quality(CompressionLevel::Precise(LEVEL))
        .compress_when(|_, _, _: &HeaderMap, _: &http::Extensions| true);
    // The inner service is ready at once, and the encoder does its work only when the body is read.
    match service.oneshot(request).now_or_never() {
        Some(Ok(response)) => response.map(Body::new),
        None => empty(StatusCode::INTERNAL_SERVER_ERROR),
    }
}

fn is_compressible(media: &Mime) -> bool {
    if media.type_() == mime::TEXT {
        // Events must not wait in a compressor's buffer.
        return media.subtype() != mime::EVENT_STREAM;
    }
    media::is_json(media)
        || media.suffix() == Some(mime::XML)
        || ["xml", "javascript", "wasm"].contains(&media.subtype().as_str())
}

fn accepts_gzip(request_headers: &HeaderMap) -> bool {
    let weight = |name: &str| {
        media::weighted(request_headers, ACCEPT_ENCODING)
            .find_map(|(coding, weight)| coding.eq_ignore_ascii_case(name).then_some(weight))
    };
    let gzip = ["gzip", "x-gzip", "*"].into_iter().find_map(weight);
    gzip.is_some_and(|gzip| gzip > 0 && Some(gzip) >= weight("identity"))
}

/// Whether the bean has encoded the body itself, or needs its bytes unchanged, such as for a digest or a strong tag.
fn must_not_be_transformed(headers: &HeaderMap) -> bool {
    headers.contains_key(CONTENT_ENCODING)
        || media::weighted(headers, CACHE_CONTROL).any(|(directive, _)| directive.eq_ignore_ascii_case("no-transform"))
}

/// Returns the weak form of the response's `ETag`, if that is strong.
fn weakened_etag(headers: &HeaderMap) -> Option<HeaderValue> {
    let tag = headers.get(ETAG)?.as_bytes();
    if tag.starts_with(b"W/") {
        return None;
    }
    HeaderValue::from_bytes(&[b"W/", tag].concat()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::respond;

    #[test]
    fn no_transform_keeps_the_bytes_and_the_strong_tag() {
        let compression = Compression::new(&CompressionSettings::default()).unwrap();
        let request_headers = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))]);
        for (caching, tag) in [("no-cache", "W/\"a\""), ("no-cache, No-Transform", "\"a\"")] {
            let mut response = respond(StatusCode::OK, HeaderValue::from_static("text/plain"), "a".repeat(4096));
            let headers = [(CACHE_CONTROL, caching), (ETAG, "\"a\"")];
            response
                .headers_mut()
                .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
            compression.apply(&request_headers, &mut response);
            assert_eq!(response.headers()[ETAG], tag);
            assert_eq!(response.headers().contains_key(CONTENT_ENCODING), tag.starts_with('W'));
        }
    }
}
