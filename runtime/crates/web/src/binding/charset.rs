//! The charset of a form: UTF-8, unless its Content-Type or its field `_charset_` names another.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use http::StatusCode;
use mime::Mime;
use percent_encoding::percent_decode;

use crate::responses::HttpError;

/// Browsers fill a hidden field of this name with the charset that they have used.
pub(super) const FIELD: &str = "_charset_";

#[derive(Clone, Copy)]
pub(crate) struct Charset(&'static Encoding);

impl Default for Charset {
    fn default() -> Self {
        Self(UTF_8)
    }
}

impl Charset {
    /// Every byte is a character in it, so it suits a form of which only an ASCII field is read.
    pub const ANY_BYTES: Self = Self(encoding_rs::WINDOWS_1252);

    /// Returns `None` for an empty label.
    pub fn from_label(label: &[u8]) -> Result<Option<Self>, HttpError> {
        if label.is_empty() {
            return Ok(None);
        }
        let encoding = Encoding::for_label_no_replacement(label).ok_or_else(|| {
            let label = label[..label.len().min(40)].escape_ascii();
            let detail = format!("The charset {label} is not known. Send the form in UTF-8.");
            HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail)
        })?;
        Ok(Some(Self(encoding)))
    }

    pub fn from_media(media: Option<&Mime>) -> Result<Option<Self>, HttpError> {
        let label = media.and_then(|media| media.get_param(mime::CHARSET));
        Self::from_label(label.map_or(&[][..], |label| label.as_str().as_bytes()))
    }

    /// `describe` names the bytes in the error.
    pub fn decode<'a>(
        self,
        bytes: Cow<'a, [u8]>,
        describe: impl FnOnce() -> String,
    ) -> Result<Cow<'a, str>, HttpError> {
        let text = match bytes {
            Cow::Borrowed(bytes) => self.0.decode_without_bom_handling_and_without_replacement(bytes),
            Cow::Owned(bytes) if self.0 == UTF_8 => String::from_utf8(bytes).ok().map(Cow::Owned),
            Cow::Owned(bytes) => {
                let text = self.0.decode_without_bom_handling_and_without_replacement(&bytes);
                text.map(|text| Cow::Owned(text.into_owned()))
            }
        };
        text.ok_or_else(|| {
            let detail = format!(
                "{} is not valid {}. Send it in UTF-8, or name its charset in the Content-Type or a field {FIELD}.",
                describe(),
                self.0.name()
            );
            HttpError::new(StatusCode::BAD_REQUEST, detail)
        })
    }
}

pub(super) fn describe_field(name: &str) -> String {
    format!("The field {:?}", &name[..name.floor_char_boundary(80)])
}

type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

/// Decodes the names and values of a query or of a URL-encoded form.
pub(crate) fn pairs(
    encoded: &[u8],
    declared: Option<Charset>,
) -> Result<impl Iterator<Item = Result<Pair<'_>, HttpError>>, HttpError> {
    let from_field = match raw_pairs(encoded).find(|(name, _)| *name == FIELD.as_bytes()) {
        Some((_, label)) if declared.is_none() => Charset::from_label(&unescape(label))?,
        _ => None,
    };
    // As the URL standard says, a form that names UTF-16 is in UTF-8.
    let charset = Charset(declared.or(from_field).unwrap_or_default().0.output_encoding());
    Ok(raw_pairs(encoded).map(move |(name, value)| {
        let name = charset.decode(unescape(name), || "The name of a field".to_owned())?;
        let value = charset.decode(unescape(value), || describe_field(&name))?;
        Ok((name, value))
    }))
}

fn raw_pairs(encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let pairs = encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| match memchr::memchr(b'=', pair) {
        Some(equals) => (&pair[..equals], &pair[equals + 1..]),
        None => (pair, &[][..]),
    })
}

fn unescape(encoded: &[u8]) -> Cow<'_, [u8]> {
    if !encoded.contains(&b'+') {
        return percent_decode(encoded).into();
    }
    let spaced = Vec::from_iter(encoded.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }));
    Cow::Owned(percent_decode(&spaced).collect())
}
