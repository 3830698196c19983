//! Checks the limits that a request's head alone shows, and removes the context path.

use http::header::{AUTHORIZATION, COOKIE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, StatusCode};
use http_body::Body as _;
use hyper::body::Incoming;

use crate::body::BodyLimitError;
use crate::responses::HttpError;
use crate::routing::media;
use crate::site::Site;
use crate::static_files::MissingSlash;
use crate::urls;

pub(super) fn admit(site: &Site, head: &mut Parts, body: &Incoming, has_valid_host: bool) -> Result<(), HttpError> {
    let limits = &site.settings.limits;
    let target_size = head.uri.path_and_query().map_or(0, |target| target.as_str().len()) as u64;
    if target_size > limits.header_size.0 {
        let detail = format!("The target is longer than the limit of {}.", limits.header_size);
        return Err(HttpError::new(StatusCode::URI_TOO_LONG, detail));
    }
    let header_sizes = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4);
    if target_size + header_sizes.sum::<usize>() as u64 > limits.header_size.0 {
        let detail = format!("The headers are larger than the limit of {}.", limits.header_size);
        return Err(HttpError::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, detail));
    }
    if !has_valid_host {
        return Err(HttpError::new(
            StatusCode::BAD_REQUEST,
            "The request does not name one valid host.",
        ));
    }
    // hyper would take any successful response for the start of a tunnel.
    if head.method == Method::CONNECT {
        return Err(HttpError::new(
            StatusCode::NOT_IMPLEMENTED,
            "This server is not a proxy.",
        ));
    }
    if body.size_hint().lower() > limits.upload_size.0 {
        return Err(BodyLimitError::TooLarge(limits.upload_size).into());
    }
    if has_unknown_transfer_coding(head, body) {
        let detail = "The only Transfer-Encoding that is understood is chunked.";
        return Err(HttpError::new(StatusCode::NOT_IMPLEMENTED, detail));
    }
    if is_server_wide_options(head) {
        return Ok(());
    }
    strip_context_path(head, &site.context_path)
}

/// Whether the request is a probe, which is served whatever the load. One with credentials is not, since beans may be
/// asked about it.
pub(super) fn is_probe(site: &Site, head: &Parts, body: &impl http_body::Body) -> bool {
    matches!(head.method, Method::GET | Method::HEAD)
        && body.is_end_stream()
        && site.dispatcher.is_probe(head.uri.path())
        && !head.headers.contains_key(AUTHORIZATION)
        && !head.headers.contains_key(COOKIE)
}

/// Whether the request is `OPTIONS *`.
pub(super) fn is_server_wide_options(head: &Parts) -> bool {
    head.method == Method::OPTIONS && head.uri.path() == "*"
}

/// hyper decodes the chunks, and would pass on any coding within them as if it were the body.
fn has_unknown_transfer_coding(head: &Parts, body: &Incoming) -> bool {
    let is_unknown = |(coding, _): (&str, u16)| !coding.is_empty() && !coding.eq_ignore_ascii_case("chunked");
    body.size_hint().exact().is_none() && media::weighted(&head.headers, TRANSFER_ENCODING).any(is_unknown)
}

fn strip_context_path(head: &mut Parts, context_path: &str) -> Result<(), HttpError> {
    match head.uri.path().strip_prefix(context_path) {
        Some(rest) if rest.starts_with('/') => {}
        Some("") if !context_path.is_empty() => _ = head.extensions.insert(MissingSlash),
        _ => return Err(HttpError::not_found()),
    }
    if !context_path.is_empty() {
        head.uri = urls::without_segments(&head.uri, context_path.matches('/').count());
    }
    Ok(())
}
