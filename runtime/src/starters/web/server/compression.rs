//! gzip, for the responses that gain from it.

use std::convert::Infallible;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, IF_NONE_MATCH, VARY};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use tower::{ServiceExt, service_fn};
use tower_http::compression::{Compression, CompressionLevel};

use crate::starters::web::Body;
use crate::starters::web::routing::media;
use crate::starters::web::settings::CompressionSettings;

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
    // A 304 stands for a body of any size.
    (is_large || response.status() == StatusCode::NOT_MODIFIED)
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
    let weight =
        |name: &str| media::weighted(request, ACCEPT_ENCODING).find(|(coding, _)| coding.eq_ignore_ascii_case(name));
    ["gzip", "*"]
        .into_iter()
        .find_map(weight)
        .is_some_and(|(_, weight)| weight > 0)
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
    if !settings.enabled || !gains(settings, &response) || response.headers().contains_key(CONTENT_ENCODING) {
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
