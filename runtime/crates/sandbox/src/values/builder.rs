//! Makes an image in place from outside input, and collects what is wrong with that input.

use std::fmt::Write;

use super::{Image, Shape, ValueRef, Values};
use crate::Type;
use wasmboot_config::environment::boolean;

/// More would only repeat one mistake for each item of a long list.
const MOST_FLAWS: usize = 100;

/// Whatever is not written stays zero, which is a valid value of every type.
pub struct Builder {
    bytes: Vec<u8>,
    limit: usize,
    pub flaws: Vec<Flaw>,
}

/// The image would pass its limit. A short text can stand for a large value: `{}` for any record of options.
#[derive(Debug)]
pub struct TooLarge;

/// One wrong field.
#[derive(Debug, Clone)]
pub struct Flaw {
    /// Such as `items[0].quantity`. It is empty for the whole input.
    pub field: String,
    /// The rule that it breaks, such as `required` or `type`.
    pub code: &'static str,
    pub message: String,
    /// The rule's bound, for a message from a bundle.
    pub argument: String,
}

/// The way to a field. It becomes text only for a flaw.
#[derive(Clone, Copy)]
pub enum Trail<'a> {
    Root,
    Key(&'a Trail<'a>, &'a str),
    Index(&'a Trail<'a>, usize),
}

impl Trail<'_> {
    pub fn to_text(self) -> String {
        let (Self::Key(parent, _) | Self::Index(parent, _)) = self else {
            return String::new();
        };
        let mut text = parent.to_text();
        _ = match self {
            Self::Key(_, key) => write!(text, "{}{key}", if text.is_empty() { "" } else { "." }),
            Self::Index(_, index) => write!(text, "[{index}]"),
            Self::Root => Ok(()),
        };
        text
    }
}

impl Builder {
    /// `shape` is that of all the values together, and `limit` the most bytes that they may take.
    pub fn new(shape: &Shape, limit: usize) -> Self {
        Self {
            bytes: vec![0; shape.size],
            limit: limit.min(u32::MAX as usize),
            flaws: Vec::new(),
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

    pub fn flaw(&mut self, trail: Trail<'_>, code: &'static str, message: impl FnOnce() -> String) {
        if self.flaws.len() < MOST_FLAWS {
            self.flaws.push(Flaw {
                field: trail.to_text(),
                code,
                message: message(),
                argument: String::new(),
            });
        }
    }

    pub fn missing(&mut self, trail: Trail<'_>) {
        self.flaw(trail, "required", || "is required".to_owned());
    }

    pub fn unfit(&mut self, trail: Trail<'_>, shape: &Shape) {
        self.flaw(trail, "type", || format!("must be {}", shape.expected()));
    }

    /// Room for so many values in a row.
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

    /// A list, each of whose items `put` writes, given its shape and its place.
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
        items
            .iter()
            .enumerate()
            .try_for_each(|(index, item)| put(self, shape, start + index * shape.size, item))
    }

    /// A string's or a `list<u8>`'s contents.
    pub fn put_bytes(&mut self, at: usize, bytes: &[u8]) -> Result<(), TooLarge> {
        if self.bytes.len() + bytes.len() > self.limit {
            return Err(TooLarge);
        }
        self.put_list(at, self.bytes.len(), bytes.len());
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Gives the shape and the place of the case's payload, if it has one.
    pub fn put_case<'s>(&mut self, shape: &'s Shape, at: usize, case: usize) -> Option<(&'s Shape, usize)> {
        self.put_bits(at, shape.tag, case as u64);
        let case = shape.parts.get(case)?;
        Some((case.shape.as_ref()?, at + case.offset))
    }

    /// Makes any options `some`, and gives the shape and the place of what they hold.
    pub fn put_some<'s>(&mut self, shape: &'s Shape, at: usize) -> (&'s Shape, usize) {
        let inner = shape.is_optional().then(|| self.put_case(shape, at, 1)).flatten();
        inner.map_or((shape, at), |(inner, at)| self.put_some(inner, at))
    }

    /// Gives whether there is such a flag.
    pub fn put_flag(&mut self, shape: &Shape, at: usize, name: &str) -> bool {
        shape
            .position(name)
            .map(|bit| self.bytes[at + bit / 8] |= 1 << (bit % 8))
            .is_some()
    }

    /// Gives whether the number fits the shape.
    pub fn put_integer(&mut self, shape: &Shape, at: usize, number: i128) -> bool {
        match shape.range() {
            Some((least, most)) => (least..=most)
                .contains(&number)
                .then(|| self.put_bits(at, shape.size, number as u64))
                .is_some(),
            None => self.put_float(shape, at, number as f64),
        }
    }

    pub fn put_bool(&mut self, at: usize, value: bool) {
        self.put_bits(at, 1, value.into());
    }

    pub fn put_float(&mut self, shape: &Shape, at: usize, number: f64) -> bool {
        // Beyond this, a float stands for many integers.
        const EXACT: f64 = (1_u64 << 53) as f64;
        let bits = match shape.ty {
            Type::F64 => number.to_bits(),
            Type::F32 if (number as f32).is_finite() == number.is_finite() => (number as f32).to_bits().into(),
            _ => {
                let is_whole = shape.range().is_some() && number.fract() == 0.0 && number.abs() < EXACT;
                return is_whole && self.put_integer(shape, at, number as i128);
            }
        };
        self.put_bits(at, shape.size, bits);
        true
    }

    /// A scalar as a URL or a form has it. Gives whether the text fits the shape.
    pub fn put_text(&mut self, shape: &Shape, at: usize, text: &str) -> Result<bool, TooLarge> {
        Ok(match shape.ty {
            Type::String => self.put_bytes(at, text.as_bytes()).map(|()| true)?,
            Type::Bool => boolean(text).map(|value| self.put_bits(at, 1, value.into())).is_ok(),
            Type::Char => text
                .parse::<char>()
                .map(|c| self.put_bits(at, 4, u32::from(c).into()))
                .is_ok(),
            Type::Enum(_) => shape
                .position(text)
                .map(|case| self.put_case(shape, at, case))
                .is_some(),
            _ => match text.trim().parse::<i128>() {
                Ok(number) => self.put_integer(shape, at, number),
                Err(_) => text
                    .trim()
                    .parse()
                    .is_ok_and(|number: f64| number.is_finite() && self.put_float(shape, at, number)),
            },
        })
    }
}
