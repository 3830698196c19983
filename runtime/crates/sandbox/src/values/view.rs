//! Reads a value in place in an image, without allocating.

use super::{Part, Shape, Values};
use crate::Type;

/// A value in an image. The image was validated when it was created, so no access with the right shape can fail.
#[derive(Clone, Copy)]
pub struct ValueRef<'a> {
    pub(super) image: &'a [u8],
    pub shape: &'a Shape,
    pub(super) at: usize,
}

impl Values {
    /// `shape` describes all the values together.
    pub fn view<'a>(&'a self, shape: &'a Shape) -> ValueRef<'a> {
        ValueRef {
            image: &self.0.bytes,
            shape,
            at: 0,
        }
    }
}

impl<'a> ValueRef<'a> {
    #[inline]
    fn slice(self, at: usize, length: usize) -> &'a [u8] {
        self.image.get(at..at + length).unwrap_or_default()
    }

    #[inline]
    fn read_le(self, offset: usize, size: usize) -> u64 {
        super::copy::read_le(self.slice(self.at + offset, size))
    }

    #[inline]
    pub(super) fn bits(self) -> u64 {
        self.read_le(0, self.shape.size)
    }

    #[inline]
    fn part(self, part: &'a Part) -> Option<Self> {
        Some(Self {
            shape: part.shape.as_ref()?,
            at: self.at + part.offset,
            ..self
        })
    }

    #[inline]
    pub fn is_true(self) -> bool {
        self.bits() != 0
    }

    /// Returns the value of an integer of any width.
    #[inline]
    pub fn integer(self) -> i128 {
        let unused_bits = 64 - 8 * self.shape.size.clamp(1, 8);
        match self.shape.ty {
            Type::S8 | Type::S16 | Type::S32 | Type::S64 => ((self.bits() << unused_bits) as i64 >> unused_bits).into(),
            _ => self.bits().into(),
        }
    }

    pub fn float(self) -> f64 {
        match self.shape.ty {
            // It is converted through its shortest decimal text, so that 0.1 does not become 0.10000000149011612.
            Type::F32 => f32::from_bits(self.bits() as u32)
                .to_string()
                .parse()
                .unwrap_or(f64::NAN),
            _ => f64::from_bits(self.bits()),
        }
    }

    /// Returns the contents of a string or a `list<u8>`.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.slice(self.read_le(0, 4) as usize, self.read_le(4, 4) as usize)
    }

    pub fn text(self) -> &'a str {
        std::str::from_utf8(self.bytes()).unwrap_or_default()
    }

    #[inline]
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        let (start, length) = match self.shape.ty {
            Type::FixedList(_, length) => (self.at, length as usize),
            _ => (self.read_le(0, 4) as usize, self.read_le(4, 4) as usize),
        };
        let shape = self.shape.inner().unwrap_or(self.shape);
        (0..length).map(move |index| Self {
            shape,
            at: start + index * shape.size,
            ..self
        })
    }

    /// Returns the fields of a record or a tuple.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = (&'a Part, Self)> {
        self.shape
            .parts
            .iter()
            .filter_map(move |part| Some((part, self.part(part)?)))
    }

    #[inline]
    pub fn field(self, index: usize) -> Option<Self> {
        self.part(self.shape.parts.get(index)?)
    }

    /// Returns the case of a variant, an enum, an option or a result, with its payload.
    #[inline]
    pub fn case(self) -> (&'a str, Option<Self>) {
        let case = self.shape.parts.get(self.read_le(0, self.shape.tag) as usize);
        (
            case.map_or("", |case| &case.name),
            case.and_then(|case| self.part(case)),
        )
    }

    /// Unwraps any options, and returns `None` if one of them is `none`.
    pub fn present(self) -> Option<Self> {
        if self.shape.is_optional() {
            self.case().1?.present()
        } else {
            Some(self)
        }
    }

    pub fn flags(self) -> impl Iterator<Item = &'a str> {
        let flags = self.shape.parts.iter().enumerate();
        flags
            .filter(move |(bit, _)| self.bits() >> bit & 1 == 1)
            .map(|(_, flag)| flag.name.as_str())
    }
}
