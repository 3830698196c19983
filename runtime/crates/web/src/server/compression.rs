//! gzip, for the responses that gain from it.

use std::convert::Infallible;

use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, IF_NONE_MATCH, VARY};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use tower::{ServiceExt, service_fn};
use tower_http::compression::{Compression, CompressionLevel};

use crate::Body;
use crate::routing::media;
use crate::settings::CompressionSettings;

/// Most of the gain, for a fraction of the default level's time.
const LEVEL: i32 = 3;

fn gains(settings: &CompressionSettings, response: &Response<Body>) -> bool {
    let declared = || response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    let is_large = response
        .body()
        .size_hint()
        .exact()
        .or_else(declared)
        .is_none_or(|size| size >= settings.min_response_size.0.max(1));
    // These stand for a body of any size, and must have its `Vary`.
    (is_large || [StatusCode::NOT_MODIFIED, StatusCode::PARTIAL_CONTENT].contains(&response.status()))
        && media::content_type(response.headers()).is_some_and(|media| match (media.type_(), media.subtype()) {
            // Events must not wait in a compressor.
            (mime::TEXT, kind) => kind != mime::EVENT_STREAM,
            (_, kind) => {
                media::is_json(&media)
                    || media.suffix() == Some(mime::XML)
                    || ["xml", "javascript", "wasm"].contains(&kind.as_str())
            }
        })
}

fn takes_gzip(request: &HeaderMap) -> bool {
    let weight = |name: &str| {
        media::weighted(request, ACCEPT_ENCODING)
            .find_map(|(coding, weight)| coding.eq_ignore_ascii_case(name).then_some(weight))
    };
    let own = ["gzip", "x-gzip", "*"].into_iter().find_map(weight);
    own.is_some_and(|own| own > 0 && Some(own) >= weight("identity"))
}

/// Whether the bean has coded it, or needs its bytes to stay as they are: for a digest, say, or a strong tag.
fn is_final(response: &HeaderMap) -> bool {
    response.contains_key(CONTENT_ENCODING)
        || media::weighted(response, CACHE_CONTROL).any(|(word, _)| word.eq_ignore_ascii_case("no-transform"))
}

/// For a response that has a strong one.
fn weak_tag(response: &HeaderMap) -> Option<HeaderValue> {
    let strong = response
        .get(ETAG)
        .map(HeaderValue::as_bytes)
        .filter(|tag| !tag.starts_with(b"W/"))?;
    HeaderValue::from_bytes(&[b"W/", strong].concat()).ok()
}

pub(super) async fn apply(
    settings: &CompressionSettings,
    request: &Parts,
    mut response: Response<Body>,
) -> Response<Body> {
    if !settings.enabled || !gains(settings, &response) || is_final(response.headers()) {
        return response;
    }
    response
        .headers_mut()
        .append(VARY, HeaderValue::from_static("accept-encoding"));
    if response.status() == StatusCode::NOT_MODIFIED {
        // A cache finds the copy to keep by this tag.
        let weak = weak_tag(response.headers());
        let is_known =
            |tag: &HeaderValue| media::weighted(&request.headers, IF_NONE_MATCH).any(|(known, _)| tag == known);
        if let Some(tag) = weak.filter(is_known) {
            response.headers_mut().insert(ETAG, tag);
        }
        return response;
    }
    if !takes_gzip(&request.headers) || [StatusCode::NO_CONTENT, StatusCode::RESET_CONTENT].contains(&response.status())
    {
        return response;
    }
    let mut asking = Request::new(());
    asking
        .headers_mut()
        .insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    let mut response = Some(response);
    let service = service_fn(move |_| std::future::ready(Ok::<_, Infallible>(response.take().unwrap_or_default())));
    let always = |_, _, _: &HeaderMap, _: &http::Extensions| true;
    let Ok(mut response) = Compression::new(service)
        .quality(CompressionLevel::Precise(LEVEL))
        .compress_when(always)
        .oneshot(asking)
        .await;
    // The bytes differ now, though the contents do not.
    let weak = weak_tag(response.headers()).filter(|_| response.headers().contains_key(CONTENT_ENCODING));
    if let Some(tag) = weak {
        response.headers_mut().insert(ETAG, tag);
    }
    response.map(BodyExt::boxed_unsync)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::respond;

    #[tokio::test]
    async fn no_transform_keeps_the_bytes_and_the_strong_tag() {
        let request = Request::builder().header(ACCEPT_ENCODING, "gzip").body(()).unwrap();
        let (request, ()) = request.into_parts();
        for (caching, tag) in [("no-cache", "W/\"a\""), ("no-cache, No-Transform", "\"a\"")] {
            let mut response = respond(StatusCode::OK, HeaderValue::from_static("text/plain"), "a".repeat(4096));
            let headers = [(CACHE_CONTROL, caching), (ETAG, "\"a\"")];
            response
                .headers_mut()
                .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
            let response = apply(&CompressionSettings::default(), &request, response).await;
            assert_eq!(response.headers()[ETAG], tag);
            assert_eq!(response.headers().contains_key(CONTENT_ENCODING), tag.starts_with('W'));
        }
    }
}
