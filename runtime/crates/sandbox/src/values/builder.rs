//! Builds an image in place from external input, and collects the errors in that input.

use wasmboot_config::environment::boolean;

use super::{Buffer, Image, Shape, ValueRef, Values};
use crate::Type;

/// More errors would only repeat one mistake for each item of a long list.
const MAX_FIELD_ERRORS: usize = 100;

/// Builds [`Values`]. Whatever is not written stays zero, which is a valid value of every type.
pub struct ValuesBuilder {
    bytes: Buffer,
    limit: usize,
    pub errors: Vec<FieldError>,
}

/// The image would exceed its limit. A short text can describe a large value, as `{}` does for any record of options.
#[derive(Debug)]
pub struct TooLarge;

/// An error in one field of the input.
#[derive(Debug, Clone)]
pub struct FieldError {
    /// The field's path, such as `items[0].quantity`. It is empty for the whole input.
    pub field: String,
    /// The rule that it breaks, such as `required` or `type`.
    pub code: &'static str,
    pub message: String,
    /// The rule's bound, for a message from a bundle.
    pub argument: String,
}

/// The path to a field. It is formatted only if there is an error.
#[derive(Clone, Copy)]
pub enum FieldPath<'a> {
    Root,
    Key(&'a Self, &'a str),
    Index(&'a Self, usize),
}

impl FieldPath<'_> {
    pub fn to_text(self) -> String {
        match self {
            Self::Root => String::new(),
            Self::Index(parent, index) => format!("{}[{index}]", parent.to_text()),
            Self::Key(parent, key) => {
                let parent = parent.to_text();
                let separator = if parent.is_empty() { "" } else { "." };
                format!("{parent}{separator}{key}")
            }
        }
    }
}

impl ValuesBuilder {
    /// `shape` describes all the values together, and `limit` is their maximum size in bytes.
    pub fn new(shape: &Shape, limit: usize) -> Self {
        Self {
            bytes: Buffer::zeroed(shape.size),
            limit: limit.min(u32::MAX as usize),
            errors: Vec::new(),
        }
    }

    pub fn finish(self) -> Values {
        Values(Image {
            bytes: self.bytes,
            ..Image::default()
        })
    }

    pub fn view<'a>(&'a self, shape: &'a Shape) -> ValueRef<'a> {
        ValueRef {
            image: &self.bytes,
            shape,
            at: 0,
        }
    }

    pub fn add_error(&mut self, path: FieldPath<'_>, code: &'static str, message: impl FnOnce() -> String) {
        if self.errors.len() < MAX_FIELD_ERRORS {
            self.errors.push(FieldError {
                field: path.to_text(),
                code,
                message: message(),
                argument: String::new(),
            });
        }
    }

    pub fn add_missing_error(&mut self, path: FieldPath<'_>) {
        self.add_error(path, "required", || "is required".to_owned());
    }

    pub fn add_type_error(&mut self, path: FieldPath<'_>, shape: &Shape) {
        self.add_error(path, "type", || format!("must be {}", shape.expected()));
    }

    /// Reserves room for `count` consecutive values, and returns the offset of the first.
    pub fn reserve(&mut self, item: &Shape, count: usize) -> Result<usize, TooLarge> {
        let start = self.bytes.len().next_multiple_of(item.align);
        let end = start.saturating_add(item.size.saturating_mul(count));
        if end > self.limit {
            return Err(TooLarge);
        }
        self.bytes.resize(end, 0);
        Ok(start)
    }

    pub(super) fn put_bits(&mut self, at: usize, size: usize, bits: u64) {
        self.bytes[at..at + size].copy_from_slice(&bits.to_le_bytes()[..size]);
    }

    pub(super) fn copy(&mut self, from: usize, to: usize, size: usize) {
        self.bytes.copy_within(from..from + size, to);
    }

    pub(super) fn clear(&mut self, at: usize, size: usize) {
        self.bytes[at..at + size].fill(0);
    }

    pub fn put_list(&mut self, at: usize, start: usize, length: usize) {
        self.put_bits(at, 8, (length as u64) << 32 | start as u64);
    }

    /// Writes a list. `put` writes each item, given the item's shape and offset.
    pub fn put_items<T, E: From<TooLarge>>(
        &mut self,
        list: &Shape,
        at: usize,
        items: &[T],
        mut put: impl FnMut(&mut Self, &Shape, usize, &T) -> Result<(), E>,
    ) -> Result<(), E> {
        let shape = list.inner().unwrap_or(list);
        let start = self.reserve(shape, items.len())?;
        self.put_list(at, start, items.len());
        for (index, item) in items.iter().enumerate() {
            put(self, shape, start + index * shape.size, item)?;
        }
        Ok(())
    }

    /// Writes the contents of a string or a `list<u8>`.
    pub fn put_bytes(&mut self, at: usize, bytes: &[u8]) -> Result<(), TooLarge> {
        if self.bytes.len() + bytes.len() > self.limit {
            return Err(TooLarge);
        }
        self.put_list(at, self.bytes.len(), bytes.len());
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes a discriminant, and returns the shape and the offset of the case's payload, if it has one.
    pub fn put_case<'s>(&mut self, shape: &'s Shape, at: usize, case: usize) -> Option<(&'s Shape, usize)> {
        self.put_bits(at, shape.tag, case as u64);
        let case = shape.parts.get(case)?;
        Some((case.shape.as_ref()?, at + case.offset))
    }

    /// Sets any nested options to `some`, and returns the shape and the offset of the value inside.
    pub fn put_some<'s>(&mut self, shape: &'s Shape, at: usize) -> (&'s Shape, usize) {
        if shape.is_optional()
            && let Some((inner, inner_at)) = self.put_case(shape, at, 1)
        {
            return self.put_some(inner, inner_at);
        }
        (shape, at)
    }

    /// Sets a flag, and returns whether the type has it.
    pub fn put_flag(&mut self, shape: &Shape, at: usize, name: &str) -> bool {
        let Some(bit) = shape.position(name) else {
            return false;
        };
        self.bytes[at + bit / 8] |= 1 << (bit % 8);
        true
    }

    /// Writes a number, and returns whether it fits the type.
    pub fn put_integer(&mut self, shape: &Shape, at: usize, number: i128) -> bool {
        let Some((min, max)) = shape.range() else {
            return self.put_float(shape, at, number as f64);
        };
        let is_in_range = (min..=max).contains(&number);
        if is_in_range {
            self.put_bits(at, shape.size, number as u64);
        }
        is_in_range
    }

    pub fn put_bool(&mut self, at: usize, value: bool) {
        self.put_bits(at, 1, value.into());
    }

    /// Writes a number, and returns whether it fits the type.
    pub fn put_float(&mut self, shape: &Shape, at: usize, number: f64) -> bool {
        // Above this, one float represents many integers.
        const MAX_EXACT_INTEGER: f64 = (1_u64 << 53) as f64;
        let bits = match shape.ty {
            Type::F64 => number.to_bits(),
            Type::F32 if (number as f32).is_finite() == number.is_finite() => (number as f32).to_bits().into(),
            _ => {
                let is_whole = shape.range().is_some() && number.fract() == 0.0 && number.abs() < MAX_EXACT_INTEGER;
                return is_whole && self.put_integer(shape, at, number as i128);
            }
        };
        self.put_bits(at, shape.size, bits);
        true
    }

    /// Parses and writes a scalar from a URL or a form, and returns whether the text is valid for the type.
    pub fn put_text(&mut self, shape: &Shape, at: usize, text: &str) -> Result<bool, TooLarge> {
        match shape.ty {
            Type::String => self.put_bytes(at, text.as_bytes())?,
            Type::Bool => match boolean(text) {
                Ok(value) => self.put_bool(at, value),
                Err(_) => return Ok(false),
            },
            Type::Char => match text.parse::<char>() {
                Ok(character) => self.put_bits(at, 4, u32::from(character).into()),
                Err(_) => return Ok(false),
            },
            Type::Enum(_) => match shape.position(text) {
                Some(case) => self.put_bits(at, shape.tag, case as u64),
                None => return Ok(false),
            },
            _ => return Ok(self.put_number_text(shape, at, text.trim())),
        }
        Ok(true)
    }

    fn put_number_text(&mut self, shape: &Shape, at: usize, text: &str) -> bool {
        if let Ok(number) = text.parse::<i128>() {
            return self.put_integer(shape, at, number);
        }
        text.parse()
            .is_ok_and(|number: f64| number.is_finite() && self.put_float(shape, at, number))
    }
}
