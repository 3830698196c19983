//! Evaluates the preconditions and the range of a GET or a HEAD, in the order of RFC 9110.
//!
//! The crate `headers` would change the answers. It drops a suffix range that is longer than the file, which must select
//! the whole file, and its `If-Range` accepts a later date, where only the exact one may match.

use std::ops::Range;
use std::time::SystemTime;

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE};
use http::{HeaderMap, HeaderName, Method, Request};

use crate::routing::media;

/// How to answer the request.
pub(crate) enum Evaluation {
    Full,
    /// The range is not empty.
    Partial(Range<u64>),
    NotModified,
    PreconditionFailed,
    RangeNotSatisfiable,
}

/// `etag` is a strong tag, and `modified` is in whole seconds.
pub(crate) fn evaluate<B>(request: &Request<B>, etag: &str, modified: SystemTime, size: u64) -> Evaluation {
    let headers = request.headers();
    let date = |name| httpdate::parse_http_date(single_value(headers, name)?).ok();
    // Each of these is `None` if its header is absent, and the tags take precedence over the dates.
    let is_unmodified_since = |name| date(name).map(|since| modified <= since);
    let lists_the_tag = |name: HeaderName, ignored_prefix: &str| {
        let matches = |(tag, _): (&str, u16)| tag == "*" || tag.trim_start_matches(ignored_prefix) == etag;
        let is_present = headers.contains_key(&name);
        is_present.then(|| media::weighted(headers, name).any(matches))
    };
    if lists_the_tag(IF_MATCH, "").or(is_unmodified_since(IF_UNMODIFIED_SINCE)) == Some(false) {
        return Evaluation::PreconditionFailed;
    }
    if lists_the_tag(IF_NONE_MATCH, "W/").or(is_unmodified_since(IF_MODIFIED_SINCE)) == Some(true) {
        return Evaluation::NotModified;
    }
    let is_same_version = !headers.contains_key(IF_RANGE)
        || single_value(headers, IF_RANGE) == Some(etag)
        || date(IF_RANGE) == Some(modified);
    if !is_same_version || request.method() != Method::GET {
        return Evaluation::Full;
    }
    match single_value(headers, RANGE).and_then(|header| parse_range(header, size)) {
        Some(range) if range.is_empty() => Evaluation::RangeNotSatisfiable,
        Some(range) => Evaluation::Partial(range),
        None => Evaluation::Full,
    }
}

/// Reads a header that is not a list, and so is invalid if it occurs twice.
fn single_value(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (Some(value), None) => value.to_str().ok(),
        _ => None,
    }
}

/// Returns `None` for a header that is to be ignored, which includes one with several ranges.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (unit, bounds) = header.split_once('=')?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    match bounds.trim_matches([' ', '\t', ',']).split_once('-')? {
        // The end of an empty file is all of it, which no `Content-Range` can express.
        ("", length) if size == 0 && parse_position(length)? > 0 => None,
        ("", length) => Some(size.saturating_sub(parse_position(length)?)..size),
        (first, "") => Some(parse_position(first)?..size),
        (first, last) => {
            let first = parse_position(first)?;
            let last = parse_position(last)?;
            (first <= last).then_some(first..last.saturating_add(1).min(size))
        }
    }
}

/// A number that is too large for a `u64` is still valid, and lies beyond the end of any file.
fn parse_position(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}
