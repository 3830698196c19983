//! A request's path, in the one form that routes, filters, rules and static files all match.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A path as its segments, decoded and without matrix parameters. The first is the empty one before the leading slash.
pub struct RequestPath<'a>(pub(crate) Vec<Cow<'a, str>>);

impl<'a> RequestPath<'a> {
    /// Returns `None` if the percent-encoding is malformed, or does not decode to UTF-8.
    pub fn parse(path: &'a str) -> Option<Self> {
        path.split('/').map(decode_segment).collect::<Option<_>>().map(Self)
    }

    /// Returns the path as it is read by a handler that decodes slashes and skips empty segments, if that differs.
    pub fn normalized(&self) -> Option<RequestPath<'_>> {
        let inner = self.0.get(1..self.0.len().saturating_sub(1)).unwrap_or_default();
        if !inner.iter().any(|segment| segment.is_empty()) && !self.0.iter().any(|segment| segment.contains('/')) {
            return None;
        }
        let parts: Vec<&str> = self.0.iter().flat_map(|segment| segment.split('/')).collect();
        let mut segments = Vec::new();
        for (index, part) in parts.iter().enumerate() {
            if !part.is_empty() || index == 0 || index == parts.len() - 1 {
                segments.push(Cow::from(*part));
            }
        }
        Some(RequestPath(segments))
    }

    /// Returns the path of `index.html`, if this path ends in a slash.
    pub fn index_path(&self) -> Option<RequestPath<'_>> {
        let (_, folder) = self.0.split_last().filter(|(last, _)| last.is_empty())?;
        let segments = folder.iter().map(|name| &**name).chain(["index.html"]);
        Some(RequestPath(segments.map(Cow::from).collect()))
    }
}

/// `percent_decode_str` would let a `%` without two hexadecimal digits through as it is.
fn decode_segment(segment: &str) -> Option<Cow<'_, str>> {
    let segment = segment.split(';').next().unwrap_or_default();
    let starts_with_hex_pair = |text: &str| {
        let pair = text.as_bytes().get(..2);
        pair.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    if !segment.split('%').skip(1).all(starts_with_hex_pair) {
        return None;
    }
    percent_decode_str(segment).decode_utf8().ok()
}
