//! Where the canonical ABI puts a value in 32-bit memory, and how many core values it flattens to.

use super::Type;

#[derive(Debug, Clone, Copy)]
pub struct Layout {
    pub size: usize,
    pub align: usize,
    /// The number of core values that it flattens to.
    pub flat: usize,
}

impl Layout {
    const fn scalar(size: usize) -> Self {
        Self {
            size,
            align: size,
            flat: 1,
        }
    }

    /// Returns the layout of the smallest integer with room for `count` cases.
    pub fn discriminant(count: usize) -> Self {
        Self::scalar(match count {
            ..=0x100 => 1,
            0x101..=0x1_0000 => 2,
            _ => 4,
        })
    }

    pub fn of_tuple<'a>(types: impl IntoIterator<Item = &'a Type>) -> Self {
        let mut tuple = Self {
            size: 0,
            align: 1,
            flat: 0,
        };
        for field in types.into_iter().map(Type::layout) {
            tuple.size = tuple.size.next_multiple_of(field.align) + field.size;
            tuple.align = tuple.align.max(field.align);
            tuple.flat += field.flat;
        }
        tuple.size = tuple.size.next_multiple_of(tuple.align);
        tuple
    }

    /// Returns the layout of a type with cases, and the offset of its payload.
    pub fn of_cases(cases: &[Option<&Type>]) -> (Self, usize) {
        let discriminant = Self::discriminant(cases.len());
        let payloads: Vec<Self> = cases.iter().flatten().map(|payload| payload.layout()).collect();
        let largest = |part: fn(&Self) -> usize| payloads.iter().map(part).max().unwrap_or(0);
        let align = largest(|payload| payload.align).max(discriminant.align);
        let size = (align + largest(|payload| payload.size)).next_multiple_of(align);
        let flat = 1 + largest(|payload| payload.flat);
        (Self { size, align, flat }, align)
    }
}

/// Returns each field of a record or a tuple with its offset.
pub fn offsets<'a>(types: impl IntoIterator<Item = &'a Type>) -> impl Iterator<Item = (usize, &'a Type)> {
    types.into_iter().scan(0_usize, |end, ty| {
        let layout = ty.layout();
        let offset = end.next_multiple_of(layout.align);
        *end = offset + layout.size;
        Some((offset, ty))
    })
}

impl Type {
    pub fn layout(&self) -> Layout {
        match self {
            Self::Bool | Self::U8 | Self::S8 => Layout::scalar(1),
            Self::U16 | Self::S16 => Layout::scalar(2),
            Self::U32 | Self::S32 | Self::F32 | Self::Char => Layout::scalar(4),
            Self::Own(_) | Self::Borrow(_) | Self::Concurrent(_) => Layout::scalar(4),
            Self::U64 | Self::S64 | Self::F64 => Layout::scalar(8),
            Self::Flags(names) => Layout::scalar(names.len().div_ceil(8).next_power_of_two()),
            Self::String | Self::List(_) | Self::Map(_) => Layout {
                size: 8,
                align: 4,
                flat: 2,
            },
            Self::FixedList(item, length) => {
                let item = item.layout();
                let length = *length as usize;
                Layout {
                    size: item.size * length,
                    flat: item.flat * length,
                    ..item
                }
            }
            Self::Record(fields) => Layout::of_tuple(fields.iter().map(|(_, ty)| ty)),
            Self::Tuple(items) => Layout::of_tuple(items.iter()),
            Self::Variant(_) | Self::Enum(_) | Self::Option(_) | Self::Result(_) => {
                Layout::of_cases(&self.cases().unwrap_or_default()).0
            }
        }
    }
}
