//! Decodes an image into wasmtime's `Val`s.

use std::cell::Cell;

use wasmboot_config::policy::QuotaExceeded;
use wasmtime::component::Val;
use wasmtime::{Result, format_err};

use super::copy::bytes_at;
use super::{Image, Values};
use crate::types::{Layout, Type, offsets};

impl Values {
    pub fn decode(&self, types: &[Type]) -> Result<Vec<Val>> {
        let decoder = Decoder {
            bytes: &self.0.bytes,
            handles: &[],
            budget: Cell::new(u64::MAX),
        };
        decoder.fields(types, 0)
    }
}

impl Image<Val> {
    /// Returns the values with their size in memory, which is dozens of times that of the image. It fails if that would
    /// exceed `max_size`, which is the `value-size` limit.
    pub(super) fn decode(&self, types: &[Type], max_size: u64) -> Result<(Vec<Val>, u64)> {
        let decoder = Decoder {
            bytes: &self.bytes,
            handles: &self.handles,
            budget: Cell::new(max_size),
        };
        let values = decoder.fields(types, 0)?;
        Ok((values, max_size - decoder.budget.get()))
    }
}

struct Decoder<'a> {
    bytes: &'a [u8],
    handles: &'a [Val],
    /// How many more bytes the decoded values may take.
    budget: Cell<u64>,
}

impl Decoder<'_> {
    fn bits(&self, at: usize, size: usize) -> Result<u64> {
        let mut word = [0; 8];
        word[..size].copy_from_slice(bytes_at(self.bytes, at, size, 1)?);
        Ok(u64::from_le_bytes(word))
    }

    fn pointer_pair(&self, at: usize) -> Result<(usize, usize)> {
        Ok((self.bits(at, 4)? as usize, self.bits(at + 4, 4)? as usize))
    }

    fn fields<'t>(&self, types: impl IntoIterator<Item = &'t Type>, at: usize) -> Result<Vec<Val>> {
        offsets(types).map(|(offset, ty)| self.value(ty, at + offset)).collect()
    }

    fn case(&self, ty: &Type, at: usize) -> Result<(usize, Option<Box<Val>>)> {
        let cases = ty.cases().unwrap_or_default();
        let case = self.bits(at, Layout::discriminant(cases.len()).size)? as usize;
        let payload = cases
            .get(case)
            .ok_or_else(|| format_err!("a discriminant is out of range"))?;
        let payload = payload.map(|ty| self.value(ty, at + Layout::of_cases(&cases).1));
        Ok((case, payload.transpose()?.map(Box::new)))
    }

    fn value(&self, ty: &Type, at: usize) -> Result<Val> {
        let value = self.value_without_budget(ty, at)?;
        let text_size = match &value {
            Val::String(text) | Val::Enum(text) | Val::Variant(text, _) => text.len(),
            Val::Record(fields) => fields.iter().map(|(name, _)| size_of::<String>() + name.len()).sum(),
            Val::Flags(names) => names.iter().map(|name| size_of::<String>() + name.len()).sum(),
            _ => 0,
        };
        let remaining = self.budget.get().checked_sub((size_of::<Val>() + text_size) as u64);
        self.budget.set(remaining.ok_or(QuotaExceeded("value-size"))?);
        Ok(value)
    }

    fn value_without_budget(&self, ty: &Type, at: usize) -> Result<Val> {
        let bits = || self.bits(at, ty.layout().size);
        Ok(match ty {
            Type::Bool => Val::Bool(bits()? != 0),
            Type::U8 => Val::U8(bits()? as u8),
            Type::U16 => Val::U16(bits()? as u16),
            Type::U32 => Val::U32(bits()? as u32),
            Type::U64 => Val::U64(bits()?),
            Type::S8 => Val::S8(bits()? as i8),
            Type::S16 => Val::S16(bits()? as i16),
            Type::S32 => Val::S32(bits()? as i32),
            Type::S64 => Val::S64(bits()? as i64),
            Type::F32 => Val::Float32(f32::from_bits(bits()? as u32)),
            Type::F64 => Val::Float64(f64::from_bits(bits()?)),
            Type::Char => Val::Char(char::try_from(bits()? as u32)?),
            Type::String => {
                let (start, length) = self.pointer_pair(at)?;
                Val::String(std::str::from_utf8(bytes_at(self.bytes, start, length, 1)?)?.to_owned())
            }
            Type::List(item) => {
                let (start, length) = self.pointer_pair(at)?;
                Val::List(self.fields(std::iter::repeat_n(&**item, length), start)?)
            }
            Type::FixedList(item, length) => {
                Val::FixedLengthList(self.fields(std::iter::repeat_n(&**item, *length as usize), at)?)
            }
            Type::Map(entry) => {
                let (start, length) = self.pointer_pair(at)?;
                let size = Layout::of_tuple(entry.iter()).size;
                let value_offset = offsets(entry.iter()).last().map_or(0, |(offset, _)| offset);
                let pair = |at| Ok((self.value(&entry[0], at)?, self.value(&entry[1], at + value_offset)?));
                Val::Map(
                    (0..length)
                        .map(|index| pair(start + index * size))
                        .collect::<Result<_>>()?,
                )
            }
            Type::Record(fields) => {
                let values = self.fields(fields.iter().map(|(_, ty)| ty), at)?;
                Val::Record(fields.iter().map(|(name, _)| name.clone()).zip(values).collect())
            }
            Type::Tuple(types) => Val::Tuple(self.fields(types.iter(), at)?),
            Type::Variant(cases) => {
                let (case, payload) = self.case(ty, at)?;
                Val::Variant(cases[case].0.clone(), payload)
            }
            Type::Enum(names) => Val::Enum(names[self.case(ty, at)?.0].clone()),
            Type::Option(_) => Val::Option(self.case(ty, at)?.1),
            Type::Result(_) => match self.case(ty, at)? {
                (0, payload) => Val::Result(Ok(payload)),
                (_, payload) => Val::Result(Err(payload)),
            },
            Type::Flags(names) => {
                let bits = bits()?;
                let set = names.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 == 1);
                Val::Flags(set.map(|(_, name)| name.clone()).collect())
            }
            Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_) => {
                let handle = self.handles.get(bits()? as usize).cloned();
                handle.ok_or_else(|| format_err!("{ty} is a handle, which has no value to show"))?
            }
        })
    }
}
