//! What a GET or a HEAD with conditions or a range asks for, in the order of RFC 9110.

use std::ops::Range;
use std::time::SystemTime;

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE};
use http::{HeaderName, Method, Request};

use super::routing::media;

pub(super) enum Wanted {
    Whole,
    /// It is not empty.
    Part(Range<u64>),
    /// The client's copy is current.
    Nothing,
    AnotherVersion,
    PastTheEnd,
}

/// `tag` is strong, and `modified` in whole seconds.
pub(super) fn wanted<B>(request: &Request<B>, tag: &str, modified: SystemTime, size: u64) -> Wanted {
    let headers = request.headers();
    // None of those that are read this way is a list, so two lines make one invalid.
    let text = |name: HeaderName| {
        let mut lines = headers.get_all(name).into_iter();
        lines.next().filter(|_| lines.next().is_none())?.to_str().ok()
    };
    let date = |name: HeaderName| httpdate::parse_http_date(text(name)?).ok();
    let lists = |name: HeaderName, weak: &str| {
        let is_it = |(known, _): (&str, u16)| known == "*" || known.trim_start_matches(weak) == tag;
        headers
            .contains_key(&name)
            .then(|| media::weighted(headers, name).any(is_it))
    };
    let is_unchanged = |name: HeaderName| date(name).map(|since| modified <= since);
    if lists(IF_MATCH, "").or(is_unchanged(IF_UNMODIFIED_SINCE)) == Some(false) {
        return Wanted::AnotherVersion;
    }
    if lists(IF_NONE_MATCH, "W/").or(is_unchanged(IF_MODIFIED_SINCE)) == Some(true) {
        return Wanted::Nothing;
    }
    let is_current = !headers.contains_key(IF_RANGE) || text(IF_RANGE) == Some(tag) || date(IF_RANGE) == Some(modified);
    text(RANGE)
        .filter(|_| is_current && request.method() == Method::GET)
        .and_then(|asked| range(asked, size))
        .unwrap_or(Wanted::Whole)
}

/// `None` for a header to ignore, as one with several ranges may be.
fn range(asked: &str, size: u64) -> Option<Wanted> {
    let number = |digits: &str| {
        let is_one = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
        is_one.then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let (_, bounds) = asked
        .split_once('=')
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let part = match bounds.trim_matches([' ', '\t', ',']).split_once('-')? {
        // The end of an empty file is all of it, which no `Content-Range` can say.
        ("", length) if size == 0 && number(length)? > 0 => return None,
        ("", length) => size.saturating_sub(number(length)?)..size,
        (first, "") => number(first)?..size,
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(first..last.saturating_add(1).min(size))?
        }
    };
    Some(if part.is_empty() {
        Wanted::PastTheEnd
    } else {
        Wanted::Part(part)
    })
}
