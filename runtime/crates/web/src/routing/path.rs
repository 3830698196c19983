//! A request's path, in the one form that routes, filters, rules and static files all match.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A path as its segments, decoded and without matrix parameters. The first is the empty one before the leading slash.
pub struct RequestPath<'a>(Storage<'a>);

enum Storage<'a> {
    /// The usual path needs no decoding, and is split each time that it is read.
    Text(&'a str),
    /// A decoded segment may have a slash in it.
    Segments(Vec<Cow<'a, str>>),
}

/// Iterates over the segments of a [`RequestPath`].
#[derive(Clone)]
pub(crate) enum Segments<'a> {
    /// Holds the text that is left, or `None` after the last segment.
    Text(Option<&'a str>),
    Decoded(std::slice::Iter<'a, Cow<'a, str>>),
}

impl<'a> RequestPath<'a> {
    /// Returns `None` if the percent-encoding is malformed, or does not decode to UTF-8.
    pub fn parse(path: &'a str) -> Option<Self> {
        if !path.bytes().any(|byte| matches!(byte, b'%' | b';')) {
            return Some(Self(Storage::Text(path)));
        }
        let segments = path.split('/').map(decode_segment).collect::<Option<_>>()?;
        Some(Self(Storage::Segments(segments)))
    }

    /// Takes segments that are decoded already.
    pub(crate) fn from_segments(segments: impl IntoIterator<Item = &'a str>) -> Self {
        Self(Storage::Segments(segments.into_iter().map(Cow::from).collect()))
    }

    pub(crate) fn segments(&self) -> Segments<'_> {
        match &self.0 {
            Storage::Text(text) => Segments::Text(Some(text)),
            Storage::Segments(segments) => Segments::Decoded(segments.iter()),
        }
    }

    /// Returns its text, if it has needed no decoding.
    pub(super) fn plain_text(&self) -> Option<&str> {
        match self.0 {
            Storage::Text(text) => Some(text),
            Storage::Segments(_) => None,
        }
    }

    pub(crate) fn segment_count(&self) -> usize {
        match &self.0 {
            Storage::Text(text) => 1 + text.bytes().filter(|byte| *byte == b'/').count(),
            Storage::Segments(segments) => segments.len(),
        }
    }

    pub(crate) fn ends_in_slash(&self) -> bool {
        self.segments().next_back().is_some_and(str::is_empty)
    }

    /// Whether a segment is `.` or `..`, or would be if the encoded slashes were decoded first.
    pub(crate) fn has_dot_segment(&self) -> bool {
        let has_one = |text| Segments::Text(Some(text)).any(|part| matches!(part, "." | ".."));
        match &self.0 {
            Storage::Text(text) => text.bytes().any(|byte| byte == b'.') && has_one(text),
            Storage::Segments(_) => self.segments().any(has_one),
        }
    }

    /// Returns the path as it is read by a handler that decodes slashes and skips empty segments, if that differs.
    pub fn normalized(&self) -> Option<RequestPath<'_>> {
        let mut inner = self.segments().skip(1).take(self.segment_count().saturating_sub(2));
        if !inner.any(str::is_empty) && !self.segments().any(|segment| segment.contains('/')) {
            return None;
        }
        let parts: Vec<&str> = self.segments().flat_map(|segment| segment.split('/')).collect();
        let last = parts.len() - 1;
        let kept = parts
            .into_iter()
            .enumerate()
            .filter(|(index, part)| !part.is_empty() || *index == 0 || *index == last);
        Some(RequestPath::from_segments(kept.map(|(_, part)| part)))
    }

    /// Returns the path of `index.html`, if this path ends in a slash.
    pub fn index_path(&self) -> Option<RequestPath<'_>> {
        let mut segments = self.segments();
        segments.next_back().filter(|last| last.is_empty())?;
        Some(RequestPath::from_segments(segments.chain(["index.html"])))
    }
}

/// Segments are short, so a plain loop finds a slash sooner than `str::split` does.
impl<'a> Iterator for Segments<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        match self {
            Self::Text(rest) => {
                let text = rest.take()?;
                let Some(slash) = text.bytes().position(|byte| byte == b'/') else {
                    return Some(text);
                };
                *rest = Some(&text[slash + 1..]);
                Some(&text[..slash])
            }
            Self::Decoded(segments) => segments.next().map(|segment| &**segment),
        }
    }
}

impl DoubleEndedIterator for Segments<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Text(rest) => {
                let text = rest.take()?;
                let Some(slash) = text.bytes().rposition(|byte| byte == b'/') else {
                    return Some(text);
                };
                *rest = Some(&text[..slash]);
                Some(&text[slash + 1..])
            }
            Self::Decoded(segments) => segments.next_back().map(|segment| &**segment),
        }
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
