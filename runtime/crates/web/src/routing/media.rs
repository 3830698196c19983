//! Reads the headers about media types: what a body is, and what a client accepts.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_ENCODING, CONTENT_TYPE};
use mime::Mime;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;

pub(crate) fn parse(text: &Located<String>) -> Result<Mime, Problem> {
    parse_leniently(text).ok_or_else(|| {
        let problem = Problem::error("invalid-value", format!("`{}` is not a media type", text.value));
        problem
            .at(&text.place)
            .fix("write one such as application/json or text/csv")
    })
}

pub fn content_type(headers: &HeaderMap) -> Option<Mime> {
    parse_leniently(headers.get(CONTENT_TYPE)?.to_str().ok()?)
}

/// RFC 9110 allows blanks around a `;`, and parameters that are empty. The `mime` crate does not.
fn parse_leniently(text: &str) -> Option<Mime> {
    // Parsing copies the text, and this is by far the most frequent one.
    if text == "application/json" {
        return Some(mime::APPLICATION_JSON);
    }
    text.parse().ok().or_else(|| {
        let parts = text.split(';').map(str::trim);
        let parts = Vec::from_iter(parts.filter(|part| !part.is_empty() && !part.ends_with("=\"\"")));
        parts.join("; ").parse().ok()
    })
}

pub(crate) fn charset(media: Option<&Mime>) -> &str {
    media
        .and_then(|media| media.get_param(mime::CHARSET))
        .map_or("utf-8", |charset| charset.as_str())
}

/// Returns `None` if the bytes are not valid in the type's charset.
pub(crate) fn decode<'a>(media: Option<&Mime>, bytes: &'a [u8]) -> Option<Cow<'a, str>> {
    encoding_rs::Encoding::for_label(charset(media).as_bytes())?
        .decode_without_bom_handling_and_without_replacement(bytes)
}

/// Returns the body's `Content-Encoding`, if it changes the bytes.
pub(crate) fn content_encoding(headers: &HeaderMap) -> Option<&str> {
    let mut codings = weighted(headers, CONTENT_ENCODING).map(|(coding, _)| coding);
    codings.find(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case("identity"))
}

pub(crate) fn is_json(media: &Mime) -> bool {
    media.subtype() == mime::JSON || media.suffix() == Some(mime::JSON)
}

pub(crate) fn is_url_encoded(media: &Mime) -> bool {
    covers(&mime::APPLICATION_WWW_FORM_URLENCODED, media)
}

pub(crate) fn is_form(media: &Mime) -> bool {
    is_url_encoded(media) || covers(&mime::MULTIPART_FORM_DATA, media)
}

/// Whether a range such as `image/*` includes a type.
pub(crate) fn covers(range: &Mime, media: &Mime) -> bool {
    range.type_() == mime::STAR
        || (range.type_() == media.type_() && range.subtype() == mime::STAR)
        || range.essence_str() == media.essence_str()
}

/// Splits at the separators that are not in quotes.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let is_separator = move |c: char| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = is_quoted && c == '\\' && !is_escaped;
        c == separator && !is_quoted
    };
    text.split(is_separator).map(str::trim)
}

/// Returns each item's name, its `q` in thousandths, and whether other parameters narrow it.
fn items(headers: &HeaderMap, name: http::HeaderName) -> impl Iterator<Item = (&str, u16, bool)> {
    let items = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| split(value, ','));
    items.map(|item| {
        let mut parts = split(item, ';');
        let name = parts.next().unwrap_or_default();
        let mut weight = None;
        let mut is_narrowed = false;
        for part in parts {
            match part.split_once('=') {
                Some(("q" | "Q", number)) => weight = weight.or(number.parse::<f32>().ok()),
                Some(_) => is_narrowed |= !part.eq_ignore_ascii_case("charset=utf-8"),
                None => {}
            }
        }
        (
            name,
            (weight.unwrap_or(1.0).clamp(0.0, 1.0) * 1000.0) as u16,
            is_narrowed,
        )
    })
}

/// Returns the items of a header such as `Accept`, each with its `q` in thousandths.
pub(crate) fn weighted(headers: &HeaderMap, name: http::HeaderName) -> impl Iterator<Item = (&str, u16)> {
    items(headers, name).map(|(name, weight, _)| (name, weight))
}

/// Returns how much the client wants a type, from 0 to 1,000, and how exactly it has named that type, from 0 to 2.
///
/// A range with parameters is about one variant of a type. So it counts only if the plain type is not named too, and
/// cannot refuse the whole type.
pub(crate) fn quality(headers: &HeaderMap, media: &str) -> (u16, u8) {
    // Most programs send no `Accept`, or accept anything.
    if headers.get_all(ACCEPT).iter().all(|value| value == "*/*") {
        return (1000, 0);
    }
    let mut ranges = items(headers, ACCEPT)
        .filter_map(|item| Some((item, item.0.split_once('/')?)))
        .peekable();
    if ranges.peek().is_none() {
        return (1000, 0);
    }
    let kind = media.split('/').next().unwrap_or_default();
    let matching = ranges.filter_map(|((range, weight, is_narrowed), parts)| {
        let exactness = match parts {
            _ if is_narrowed && weight == 0 => return None,
            ("*", "*") => 0,
            (range_kind, "*") if range_kind.eq_ignore_ascii_case(kind) => 1,
            _ if range.eq_ignore_ascii_case(media) => 2,
            _ => return None,
        };
        Some((exactness, !is_narrowed, weight))
    });
    matching
        .max()
        .map_or((0, 0), |(exactness, _, weight)| (weight, exactness))
}

/// Whether the client is a browser that is going to show the response.
pub fn prefers_html(headers: &HeaderMap) -> bool {
    let page = quality(headers, "text/html");
    page.0 > 0 && page > quality(headers, "application/json") && page > quality(headers, "application/problem+json")
}
