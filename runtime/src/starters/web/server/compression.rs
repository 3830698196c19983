//! gzip, for the responses that gain from it.

use std::convert::Infallible;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, VARY};
use http::request::Parts;
use http::{HeaderValue, Request, Response};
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
    is_large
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
    if !media::weighted(&request.headers, ACCEPT_ENCODING)
        .any(|(coding, weight)| coding.eq_ignore_ascii_case("gzip") && weight > 0)
    {
        return response;
    }
    let mut asking = Request::new(());
    asking
        .headers_mut()
        .insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    let mut response = Some(response);
    let service = service_fn(move |_| std::future::ready(Ok::<_, Infallible>(response.take().unwrap_or_default())));
    let always = |_, _, _: &http::HeaderMap, _: &http::Extensions| true;
    let Ok(mut response) = Compression::new(service)
        .quality(CompressionLevel::Precise(LEVEL))
        .compress_when(always)
        .oneshot(asking)
        .await;
    // The bytes differ now, though the contents do not.
    let is_compressed = response.headers().contains_key(CONTENT_ENCODING);
    if let Some(tag) = response
        .headers_mut()
        .get_mut(ETAG)
        .filter(|tag| is_compressed && !tag.as_bytes().starts_with(b"W/"))
    {
        *tag = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()).unwrap_or(tag.clone());
    }
    response.map(BodyExt::boxed_unsync)
}
