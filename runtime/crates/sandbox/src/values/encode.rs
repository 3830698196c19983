//! Encodes `Val`s as an image. This is slow, and serves rare cases such as a failure or a call from the command line.

use wasmtime::component::Val;
use wasmtime::{Result, bail, ensure, format_err};

use super::{Image, Values};
use crate::types::{Layout, Type, offsets};

impl Values {
    pub fn encode(types: &[Type], values: &[Val]) -> Result<Self> {
        Image::encode(types, values)?
            .map_handles(|_| bail!("a handle needs a store"))
            .map(Self)
    }
}

impl Image<Val> {
    pub(super) fn encode(types: &[Type], values: &[Val]) -> Result<Self> {
        let mut encoder = Encoder {
            bytes: vec![0; Layout::of_tuple(types).size],
            handles: Vec::new(),
        };
        encoder.fields(types, values.iter(), 0)?;
        Ok(Self {
            bytes: encoder.bytes.into(),
            handles: encoder.handles,
            ..Self::default()
        })
    }
}

struct Encoder {
    bytes: Vec<u8>,
    handles: Vec<Val>,
}

impl Encoder {
    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Allocates a list's items, writes their pointer and length at `at`, and returns the offset of the first.
    fn list(&mut self, at: usize, item: Layout, length: usize) -> Result<usize> {
        let start = self.bytes.len().next_multiple_of(item.align);
        self.bytes.resize(start + item.size * length, 0);
        self.put(at, &u32::try_from(start)?.to_le_bytes());
        self.put(at + 4, &u32::try_from(length)?.to_le_bytes());
        Ok(start)
    }

    fn fields<'a, 'v>(
        &mut self,
        types: impl IntoIterator<Item = &'a Type, IntoIter: ExactSizeIterator>,
        values: impl ExactSizeIterator<Item = &'v Val>,
        at: usize,
    ) -> Result<()> {
        let types = types.into_iter();
        ensure!(
            types.len() == values.len(),
            "expected {} values, found {}",
            types.len(),
            values.len()
        );
        for ((offset, ty), value) in offsets(types).zip(values) {
            self.value(ty, value, at + offset)?;
        }
        Ok(())
    }

    fn case(&mut self, ty: &Type, case: Option<usize>, payload: Option<&Val>, at: usize) -> Result<()> {
        let cases = ty.cases().unwrap_or_default();
        let case = case.ok_or_else(|| format_err!("expected a case of {ty}"))?;
        self.put(at, &case.to_le_bytes()[..Layout::discriminant(cases.len()).size]);
        match (cases[case], payload) {
            (Some(ty), Some(payload)) => self.value(ty, payload, at + Layout::of_cases(&cases).1),
            (None, None) => Ok(()),
            _ => bail!("the payload does not fit the case of {ty}"),
        }
    }

    fn value(&mut self, ty: &Type, value: &Val, at: usize) -> Result<()> {
        match (ty, value) {
            (Type::Bool, Val::Bool(value)) => self.put(at, &[u8::from(*value)]),
            (Type::U8, Val::U8(value)) => self.put(at, &value.to_le_bytes()),
            (Type::U16, Val::U16(value)) => self.put(at, &value.to_le_bytes()),
            (Type::U32, Val::U32(value)) => self.put(at, &value.to_le_bytes()),
            (Type::U64, Val::U64(value)) => self.put(at, &value.to_le_bytes()),
            (Type::S8, Val::S8(value)) => self.put(at, &value.to_le_bytes()),
            (Type::S16, Val::S16(value)) => self.put(at, &value.to_le_bytes()),
            (Type::S32, Val::S32(value)) => self.put(at, &value.to_le_bytes()),
            (Type::S64, Val::S64(value)) => self.put(at, &value.to_le_bytes()),
            (Type::F32, Val::Float32(value)) => self.put(at, &value.to_le_bytes()),
            (Type::F64, Val::Float64(value)) => self.put(at, &value.to_le_bytes()),
            (Type::Char, Val::Char(value)) => self.put(at, &u32::from(*value).to_le_bytes()),
            (Type::String, Val::String(text)) => {
                let start = self.list(at, Type::U8.layout(), text.len())?;
                self.put(start, text.as_bytes());
            }
            (Type::List(item), Val::List(items)) => {
                let start = self.list(at, item.layout(), items.len())?;
                self.fields(std::iter::repeat_n(&**item, items.len()), items.iter(), start)?;
            }
            (Type::FixedList(item, length), Val::FixedLengthList(items) | Val::List(items)) => {
                self.fields(std::iter::repeat_n(&**item, *length as usize), items.iter(), at)?;
            }
            (Type::Map(entry), Val::Map(entries)) => {
                let layout = Layout::of_tuple(entry.iter());
                let start = self.list(at, layout, entries.len())?;
                for (index, (key, value)) in entries.iter().enumerate() {
                    self.fields(entry.iter(), [key, value].into_iter(), start + index * layout.size)?;
                }
            }
            (Type::Map(entry), Val::List(_)) => {
                self.value(&Type::List(Type::Tuple(entry.clone()).into()), value, at)?
            }
            (Type::Record(fields), Val::Record(values)) => {
                let names = fields.iter().map(|(name, _)| name);
                ensure!(
                    names.eq(values.iter().map(|(name, _)| name)),
                    "expected the fields of {ty}"
                );
                self.fields(
                    fields.iter().map(|(_, ty)| ty),
                    values.iter().map(|(_, value)| value),
                    at,
                )?;
            }
            (Type::Tuple(types), Val::Tuple(values)) => self.fields(types.iter(), values.iter(), at)?,
            (Type::Variant(cases), Val::Variant(name, payload)) => {
                self.case(
                    ty,
                    cases.iter().position(|(case, _)| case == name),
                    payload.as_deref(),
                    at,
                )?;
            }
            (Type::Enum(names), Val::Enum(name)) => {
                self.case(ty, names.iter().position(|case| case == name), None, at)?
            }
            (Type::Option(_), Val::Option(inner)) => {
                self.case(ty, Some(inner.is_some().into()), inner.as_deref(), at)?
            }
            (Type::Result(_), Val::Result(result @ (Ok(payload) | Err(payload)))) => {
                self.case(ty, Some(result.is_err().into()), payload.as_deref(), at)?;
            }
            (Type::Flags(names), Val::Flags(set)) => {
                ensure!(set.iter().all(|flag| names.contains(flag)), "expected flags of {ty}");
                let bits = names
                    .iter()
                    .enumerate()
                    .map(|(bit, name)| u64::from(set.contains(name)) << bit);
                self.put(at, &bits.sum::<u64>().to_le_bytes()[..ty.layout().size]);
            }
            (Type::Own(_), Val::Resource(_)) | (Type::Concurrent(_), Val::Stream(_)) => {
                self.put(at, &u32::try_from(self.handles.len())?.to_le_bytes());
                self.handles.push(value.clone());
            }
            _ => bail!("expected {ty}"),
        }
        Ok(())
    }
}
