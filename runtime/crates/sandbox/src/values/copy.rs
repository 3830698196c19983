//! Copies a value between a guest and an image, by traversing its type.
//!
//! Nothing about the source is trusted: every pointer, length, discriminant and character is
//! checked, and only the bytes that the type gives a meaning are copied.

use wasmtime::component::__internal::wasmtime_environ::component::{TypeRecord, VariantInfo};
use wasmtime::component::__internal::{CanonicalAbiInfo, ComponentTypes, InterfaceType as Ty};
use wasmtime::{Result, ValRaw, bail, ensure, format_err};

use super::item_plan::{ItemPlan, Step};

/// The memory that values are copied into.
pub(super) trait Destination {
    fn allocate(&mut self, align: u32, size: usize) -> Result<usize>;

    fn write(&mut self, at: usize, bytes: &[u8]) -> Result<()>;

    fn append(&mut self, align: u32, bytes: &[u8]) -> Result<usize> {
        let at = self.allocate(align, bytes.len())?;
        self.write(at, bytes)?;
        Ok(at)
    }

    /// Copies a string out of `memory`, and returns its new pointer and length.
    fn string(&mut self, memory: &[u8], pointer: u32, length: u32) -> Result<(usize, usize)>;

    fn handle(&mut self, ty: Ty, index: u32) -> Result<u32>;

    /// Counts the bytes that the names and punctuation of a part would take in JSON.
    fn count_names(&mut self, _length: impl FnOnce() -> usize) {}
}

/// Where a value is: flattened into core values, or laid out in bytes.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Slots(&'a [ValRaw]),
    Bytes(&'a [u8]),
}

pub(super) enum Target<'a> {
    Slots(&'a mut [ValRaw]),
    /// An offset in the destination.
    Bytes(usize),
}

/// A part's position within its value, both as a byte offset and as the index of a core value.
#[derive(Clone, Copy, Default)]
struct Position {
    offset: usize,
    slot: usize,
}

#[inline]
pub(super) fn bytes_at(memory: &[u8], pointer: usize, size: usize, align: u32) -> Result<&[u8]> {
    // An alignment is a power of two, and a mask is cheaper than a division.
    ensure!(pointer & (align as usize - 1) == 0, "a pointer is not aligned");
    let bytes = memory.get(pointer..).and_then(|rest| rest.get(..size));
    bytes.ok_or_else(|| format_err!("a pointer or a length is out of bounds"))
}

#[inline]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N]> {
    let array = bytes.get(offset..).and_then(|rest| rest.first_chunk().copied());
    array.ok_or_else(|| format_err!("a field is out of bounds"))
}

/// Returns the bytes that the names and punctuation of a record's fields take in JSON.
pub(super) fn name_bytes(record: &TypeRecord) -> usize {
    record.fields.iter().map(|field| field.name.len() + 2).sum()
}

/// Reads 1, 2, 4 or 8 bytes as a little-endian number.
#[inline]
pub(super) fn read_le(bytes: &[u8]) -> u64 {
    match *bytes {
        [a] => a.into(),
        [a, b] => u16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => bytes.try_into().map_or(0, u64::from_le_bytes),
    }
}

impl Source<'_> {
    #[inline(always)]
    fn read(self, at: Position, size: usize) -> Result<u64> {
        match self {
            Self::Slots(slots) => {
                let slot = slots.get(at.slot).ok_or_else(|| format_err!("too few core values"))?;
                // The upper half of a 32-bit slot was never written, and must not be read.
                Ok(match size {
                    8 => slot.get_u64(),
                    _ => u64::from(slot.get_u32()) & ((1 << (8 * size)) - 1),
                })
            }
            Self::Bytes(bytes) => Ok(read_le(bytes_at(bytes, at.offset, size, 1)?)),
        }
    }
}

pub(super) struct Copier<'a, D> {
    pub types: &'a ComponentTypes,
    /// The memory that the source's pointers point into.
    pub memory: &'a [u8],
    pub destination: D,
}

impl<D: Destination> Copier<'_, D> {
    #[inline]
    pub fn copy(&mut self, ty: Ty, from: Source<'_>, mut to: Target<'_>) -> Result<()> {
        // Arguments and results are always a tuple.
        let Ty::Tuple(i) = ty else {
            return self.value(ty, from, &mut to, Position::default());
        };
        self.destination.count_names(|| 2);
        self.fields(self.types[i].types.iter().copied(), from, &mut to, Position::default())
    }

    /// Copies a number of `SIZE` bytes, for which any bits are valid, as the next field after `end`.
    #[inline(always)]
    fn number<const SIZE: usize>(
        &mut self,
        from: Source<'_>,
        to: &mut Target<'_>,
        start: Position,
        end: &mut usize,
    ) -> Result<()> {
        let offset = end.next_multiple_of(SIZE);
        *end = offset + SIZE;
        let at = Position {
            offset: start.offset + offset,
            slot: start.slot,
        };
        self.write(to, at, SIZE, from.read(at, SIZE)?)
    }

    #[inline(always)]
    fn write(&mut self, to: &mut Target<'_>, at: Position, size: usize, bits: u64) -> Result<()> {
        match to {
            // A copy of a fixed size is one instruction, and any other is a call.
            Target::Bytes(start) => match size {
                4 => self.destination.write(*start + at.offset, &(bits as u32).to_le_bytes()),
                8 => self.destination.write(*start + at.offset, &bits.to_le_bytes()),
                _ => self.destination.write(*start + at.offset, &bits.to_le_bytes()[..size]),
            },
            Target::Slots(slots) => {
                // Zero-extended bits are right for every core type that a variant may join this into.
                *slots
                    .get_mut(at.slot)
                    .ok_or_else(|| format_err!("too many core values"))? = ValRaw::u64(bits);
                Ok(())
            }
        }
    }

    fn value(&mut self, ty: Ty, from: Source<'_>, to: &mut Target<'_>, at: Position) -> Result<()> {
        let types = self.types;
        match ty {
            Ty::Record(i) => {
                self.destination.count_names(|| name_bytes(&types[i]));
                self.fields(types[i].fields.iter().map(|field| field.ty), from, to, at)
            }
            Ty::Tuple(i) => {
                self.destination.count_names(|| 2);
                self.fields(types[i].types.iter().copied(), from, to, at)
            }
            Ty::FixedLengthList(i) => {
                self.destination.count_names(|| 2);
                let items = std::iter::repeat_n(types[i].element, types[i].size as usize);
                self.fields(items, from, to, at)
            }
            Ty::Variant(i) => {
                let payload = |case| {
                    types[i]
                        .cases
                        .get_index(case)
                        .map(|(name, payload)| (name.len(), *payload))
                };
                self.case(&types[i].info, payload, from, to, at)
            }
            Ty::Enum(i) => self.case(
                &types[i].info,
                |case| (case < types[i].names.len()).then(|| (types[i].names[case].len(), None)),
                from,
                to,
                at,
            ),
            Ty::Option(i) => self.case(
                &types[i].info,
                |case| [(0, None), (0, Some(types[i].ty))].get(case).copied(),
                from,
                to,
                at,
            ),
            Ty::Result(i) => self.case(
                &types[i].info,
                |case| [(2, types[i].ok), (3, types[i].err)].get(case).copied(),
                from,
                to,
                at,
            ),
            Ty::String | Ty::List(_) | Ty::Map(_) => self.pointer_pair(ty, from, to, at),
            Ty::Future(_) | Ty::Stream(_) | Ty::ErrorContext(_) => {
                bail!("futures and streams cannot cross between beans")
            }
            _ => {
                let size = types.canonical_abi(&ty).size32 as usize;
                let bits = self.scalar(ty, from, at, size)?;
                self.write(to, at, size, bits)
            }
        }
    }

    fn scalar(&mut self, ty: Ty, from: Source<'_>, at: Position, size: usize) -> Result<u64> {
        let bits = from.read(at, size)?;
        Ok(match ty {
            Ty::Bool if matches!(from, Source::Slots(_)) => (from.read(at, 4)? != 0).into(),
            Ty::Bool => (bits != 0).into(),
            Ty::S8 => (i32::from(bits as i8) as u32).into(),
            Ty::S16 => (i32::from(bits as i16) as u32).into(),
            Ty::Char if char::from_u32(bits as u32).is_none() => bail!("a char is not a Unicode scalar value"),
            Ty::Flags(i) => {
                let names = &self.types[i].names;
                let set = names
                    .iter()
                    .take(32)
                    .enumerate()
                    .filter(|(bit, _)| bits >> bit & 1 == 1);
                self.destination
                    .count_names(|| set.map(|(_, name)| name.len() + 2).sum());
                bits & ((1 << names.len().min(32)) - 1)
            }
            Ty::Own(_) | Ty::Borrow(_) => self.destination.handle(ty, bits as u32)?.into(),
            _ => bits,
        })
    }

    #[inline]
    fn fields(
        &mut self,
        fields: impl Iterator<Item = Ty>,
        from: Source<'_>,
        to: &mut Target<'_>,
        at: Position,
    ) -> Result<()> {
        let mut end = 0;
        let mut slot = at.slot;
        for ty in fields {
            let start = Position { slot, ..at };
            // The most common types skip the look-up of their layout.
            slot += match ty {
                Ty::U32 | Ty::S32 | Ty::Float32 => self.number::<4>(from, to, start, &mut end).map(|()| 1)?,
                Ty::U64 | Ty::S64 | Ty::Float64 => self.number::<8>(from, to, start, &mut end).map(|()| 1)?,
                _ => {
                    let abi = self.types.canonical_abi(&ty);
                    let offset = at.offset + abi.next_field32_size(&mut end);
                    self.value(ty, from, to, Position { offset, slot })?;
                    usize::from(abi.flat_count.unwrap_or(0))
                }
            };
        }
        Ok(())
    }

    /// `payload_of` returns a case's payload type with the length of its name.
    fn case(
        &mut self,
        info: &VariantInfo,
        payload_of: impl Fn(usize) -> Option<(usize, Option<Ty>)>,
        from: Source<'_>,
        to: &mut Target<'_>,
        at: Position,
    ) -> Result<()> {
        let size = usize::from(info.size);
        let case = from.read(at, if matches!(from, Source::Slots(_)) { 4 } else { size })?;
        let (name_length, payload) =
            payload_of(case as usize).ok_or_else(|| format_err!("a discriminant is out of range"))?;
        self.destination.count_names(|| name_length);
        self.write(to, at, size, case)?;
        let at = Position {
            offset: at.offset + info.payload_offset32 as usize,
            slot: at.slot + 1,
        };
        payload.map_or(Ok(()), |ty| self.value(ty, from, to, at))
    }

    fn pointer_pair(&mut self, ty: Ty, from: Source<'_>, to: &mut Target<'_>, at: Position) -> Result<()> {
        let second = Position {
            offset: at.offset + 4,
            slot: at.slot + 1,
        };
        let pointer = from.read(at, 4)? as usize;
        let length = from.read(second, 4)? as usize;
        let types = self.types;
        let (pointer, length) = match ty {
            Ty::List(i) => {
                let item = types[i].element;
                (self.list(&[item], types.canonical_abi(&item), pointer, length)?, length)
            }
            Ty::Map(i) => (
                self.list(&[types[i].key, types[i].value], &types[i].entry_abi, pointer, length)?,
                length,
            ),
            _ => self.destination.string(self.memory, pointer as u32, length as u32)?,
        };
        self.write(to, at, 4, u32::try_from(pointer)?.into())?;
        self.write(to, second, 4, u32::try_from(length)?.into())
    }

    /// Copies `length` items, each made of `fields`, and returns their new pointer.
    fn list(&mut self, fields: &[Ty], item: &CanonicalAbiInfo, pointer: usize, length: usize) -> Result<usize> {
        let size = item.size32 as usize;
        let bytes = bytes_at(self.memory, pointer, size.saturating_mul(length), item.align32)?;
        let any_bits_are_valid = matches!(
            fields,
            [Ty::U8 | Ty::S8 | Ty::U16 | Ty::S16 | Ty::U32 | Ty::S32 | Ty::U64 | Ty::S64 | Ty::Float32 | Ty::Float64]
        );
        if any_bits_are_valid {
            return self.destination.append(item.align32, bytes);
        }
        let start = self.destination.allocate(item.align32, bytes.len())?;
        if let Some(plan) = ItemPlan::for_list(self.types, fields, size, length) {
            self.destination.count_names(|| plan.name_bytes * length);
            for (index, item) in bytes.chunks_exact(size).enumerate() {
                self.planned_item(&plan, item, start + index * size)?;
            }
            return Ok(start);
        }
        for offset in (0..bytes.len()).step_by(size.max(1)) {
            let at = Position { offset, slot: 0 };
            self.fields(
                fields.iter().copied(),
                Source::Bytes(bytes),
                &mut Target::Bytes(start),
                at,
            )?;
        }
        Ok(start)
    }

    #[inline]
    fn planned_item(&mut self, plan: &ItemPlan, item: &[u8], start: usize) -> Result<()> {
        for &(offset, step) in &plan.steps {
            let at = start + offset;
            match step {
                Step::Bool => {
                    let [byte] = array_at(item, offset)?;
                    self.destination.write(at, &[u8::from(byte != 0)])?;
                }
                Step::FourBytes => self.destination.write(at, &array_at::<4>(item, offset)?)?,
                Step::EightBytes => self.destination.write(at, &array_at::<8>(item, offset)?)?,
                Step::String => {
                    let pointer = u32::from_le_bytes(array_at(item, offset)?);
                    let length = u32::from_le_bytes(array_at(item, offset + 4)?);
                    let (pointer, length) = self.destination.string(self.memory, pointer, length)?;
                    let pair = u64::from(u32::try_from(length)?) << 32 | u64::from(u32::try_from(pointer)?);
                    self.destination.write(at, &pair.to_le_bytes())?;
                }
                Step::Traverse(ty) => {
                    let position = Position { offset, slot: 0 };
                    self.value(ty, Source::Bytes(item), &mut Target::Bytes(start), position)?;
                }
            }
        }
        Ok(())
    }
}
