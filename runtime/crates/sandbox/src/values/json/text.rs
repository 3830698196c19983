//! Writes JSON text straight from an image.
//!
//! The text is the same as that of the `Serialize` in `write`, which defines the form. This handles the types that large results
//! consist of, and leaves the others, and any string that needs care, to that.

use std::io::{self, Write};

use bytes::Bytes;
use serde_json::ser::{CompactFormatter, Formatter};

use crate::values::Buffer;
use crate::{Part, Shape, Type, ValueRef};

/// JSON is usually longer than the image, since it has names and decimal numbers.
const TEXT_BYTES_PER_IMAGE_BYTE: usize = 2;
const MIN_RESERVED: usize = 128;
/// The estimate can be far too high, as for a list of `none`, so longer text grows as it is written.
const MAX_RESERVED: usize = 4 << 20;
/// From this length on, it pays to render the keys of a list's records beforehand.
const MANY_RECORDS: usize = 64;

impl ValueRef<'_> {
    /// Returns the value as compact JSON. It fails for a handle.
    pub fn to_json_bytes(self) -> io::Result<Bytes> {
        let estimate = self.image.len().saturating_mul(TEXT_BYTES_PER_IMAGE_BYTE);
        let mut text = Buffer::with_capacity(estimate.clamp(MIN_RESERVED, MAX_RESERVED));
        self.write_json(&mut *text)?;
        Ok(text.into_bytes())
    }

    /// Writes the value as compact JSON, in many small pieces. It fails for a handle.
    pub fn write_json<W: Write>(self, out: &mut W) -> io::Result<()> {
        write_value(self, out)
    }
}

/// It is inlined into the loops over fields and items, so that a scalar costs no call.
#[inline(always)]
fn write_value<W: Write>(value: ValueRef<'_>, out: &mut W) -> io::Result<()> {
    match value.shape.ty {
        Type::String if is_plain(value.bytes()) => write_quoted(value.bytes(), out),
        Type::Bool => CompactFormatter.write_bool(out, value.is_true()),
        Type::U8 | Type::U16 | Type::U32 | Type::U64 => CompactFormatter.write_u64(out, value.bits()),
        Type::S8 | Type::S16 | Type::S32 | Type::S64 => CompactFormatter.write_i64(out, value.integer() as i64),
        Type::F64 if f64::from_bits(value.bits()).is_finite() => {
            CompactFormatter.write_f64(out, f64::from_bits(value.bits()))
        }
        Type::Record(_) => write_record(value, out),
        _ => write_other(value, out),
    }
}

#[inline(never)]
fn write_record<W: Write>(record: ValueRef<'_>, out: &mut W) -> io::Result<()> {
    write_members(record, out, |_, part, separator, out| {
        write_key(separator, &part.key, out)
    })
}

/// `start_member` writes a separator and a key. It gets the field's index too.
#[inline(always)]
fn write_members<W: Write>(
    record: ValueRef<'_>,
    out: &mut W,
    start_member: impl Fn(usize, &Part, u8, &mut W) -> io::Result<()>,
) -> io::Result<()> {
    let mut separator = b'{';
    for (index, (part, field)) in record.fields().enumerate() {
        if let Some(field) = field.as_member() {
            start_member(index, part, separator, out)?;
            write_value(field, out)?;
            separator = b',';
        }
    }
    if separator == b'{' {
        out.write_all(b"{")?;
    }
    out.write_all(b"}")
}

#[inline]
fn write_key<W: Write>(separator: u8, key: &str, out: &mut W) -> io::Result<()> {
    if is_plain(key.as_bytes()) {
        out.write_all(&[separator, b'"'])?;
        out.write_all(key.as_bytes())?;
        return out.write_all(b"\":");
    }
    out.write_all(&[separator])?;
    serde_json::to_writer(&mut *out, key)?;
    out.write_all(b":")
}

#[inline(always)]
fn write_items<W: Write>(
    list: ValueRef<'_>,
    out: &mut W,
    write_item: impl Fn(ValueRef<'_>, &mut W) -> io::Result<()>,
) -> io::Result<()> {
    out.write_all(b"[")?;
    for (index, item) in list.items().enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        write_item(item, out)?;
    }
    out.write_all(b"]")
}

/// Renders each key once, after a brace and after a comma, so that starting a member is one copy.
#[inline(never)]
fn write_many_records<W: Write>(list: ValueRef<'_>, record: &Shape, out: &mut W) -> io::Result<()> {
    let mut starts = Vec::new();
    for (part, _) in record.fields() {
        let mut first = Vec::new();
        let mut later = Vec::new();
        write_key(b'{', &part.key, &mut first)?;
        write_key(b',', &part.key, &mut later)?;
        starts.push([first, later]);
    }
    write_items(list, out, |item, out| {
        write_members(item, out, |index, _, separator, out| {
            out.write_all(&starts[index][usize::from(separator == b',')])
        })
    })
}

#[inline(never)]
fn write_other<W: Write>(value: ValueRef<'_>, out: &mut W) -> io::Result<()> {
    match value.shape.ty {
        Type::List(_) if !value.shape.is_bytes() => match value.shape.inner() {
            Some(item) if matches!(item.ty, Type::Record(_)) && value.items().len() >= MANY_RECORDS => {
                write_many_records(value, item, out)
            }
            _ => write_items(value, out, write_value),
        },
        Type::Option(_) if !value.shape.is_nullable() => match value.case().1 {
            Some(inner) => write_value(inner, out),
            None => out.write_all(b"null"),
        },
        _ => Ok(serde_json::to_writer(out, &value)?),
    }
}

#[inline(always)]
fn write_quoted<W: Write>(text: &[u8], out: &mut W) -> io::Result<()> {
    out.write_all(b"\"")?;
    out.write_all(text)?;
    out.write_all(b"\"")
}

/// Whether the text is ASCII that needs no escape. It looks at eight bytes at a time, and the last ones may overlap.
#[inline]
fn is_plain(text: &[u8]) -> bool {
    if let Some(last) = text.last_chunk() {
        return text.as_chunks().0.iter().all(is_plain_word) && is_plain_word(last);
    }
    if let (Some(&[a, b, c, d]), Some(&[e, f, g, h])) = (text.first_chunk(), text.last_chunk()) {
        return is_plain_word(&[a, b, c, d, e, f, g, h]);
    }
    text.iter()
        .all(|byte| matches!(byte, b' '..=0x7f) && !matches!(byte, b'"' | b'\\'))
}

#[inline]
fn is_plain_word(bytes: &[u8; 8]) -> bool {
    let repeated = |byte| u64::from_ne_bytes([byte; 8]);
    let word = u64::from_ne_bytes(*bytes);
    // Among ASCII bytes, a subtraction sets a high bit only if one of them is below what is subtracted.
    let control = word.wrapping_sub(repeated(b' '));
    let quote = (word ^ repeated(b'"')).wrapping_sub(repeated(1));
    let backslash = (word ^ repeated(b'\\')).wrapping_sub(repeated(1));
    (word | control | quote | backslash) & repeated(0x80) == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_plain_unless_one_byte_at_any_place_needs_an_escape_or_is_not_ascii() {
        for filler in [b' ', b'!', b'#', b'[', b']', 0x7f] {
            for length in 1..=20 {
                for at in 0..length {
                    for byte in 0..=u8::MAX {
                        let mut text = vec![filler; length];
                        text[at] = byte;
                        let expected = byte.is_ascii() && byte >= b' ' && byte != b'"' && byte != b'\\';
                        assert_eq!(is_plain(&text), expected, "{text:?}");
                    }
                }
            }
        }
    }
}
