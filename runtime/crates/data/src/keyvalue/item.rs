//! Arguments and results of `wasi:keyvalue`, in a form that fits both drafts' types.

use std::sync::Arc;

use crate::value::SqlError;
use wasmboot_sandbox::{ResourceOwner, Shape, TooLarge, Type, ValueRef, ValuesBuilder};

/// A value of any of the interfaces' types. An option that is `some` is represented by its payload.
pub(super) enum Item {
    Absent,
    Flag(bool),
    Number(i128),
    Bytes(Vec<u8>),
    /// A list, a tuple or a record.
    Items(Vec<Item>),
    Case(&'static str, Box<Item>),
    Resource(Arc<dyn ResourceOwner>),
}

impl Item {
    pub fn case(name: &'static str, payload: Self) -> Self {
        Self::Case(name, Box::new(payload))
    }

    pub fn read(value: ValueRef<'_>) -> Self {
        let Some(value) = value.present() else {
            return Self::Absent;
        };
        match value.shape.ty {
            Type::U64 | Type::S64 => Self::Number(value.integer()),
            Type::List(_) if !value.shape.is_bytes() => Self::Items(value.items().map(Self::read).collect()),
            Type::List(_) | Type::String => Self::Bytes(value.bytes().to_vec()),
            _ => Self::Items(value.fields().map(|(_, field)| Self::read(field)).collect()),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(self.bytes()).unwrap_or_default()
    }

    pub fn items(&self) -> &[Self] {
        if let Self::Items(items) = self { items } else { &[] }
    }

    /// Writes the value. A result has at most one resource, which is put in `held`.
    pub fn write(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        at: usize,
        held: &mut Option<Arc<dyn ResourceOwner>>,
    ) -> Option<()> {
        let (shape, at) = if let Self::Absent = self {
            (shape, at)
        } else {
            builder.put_some(shape, at)
        };
        match self {
            Self::Absent => {}
            Self::Flag(flag) => builder.put_bool(at, *flag),
            Self::Number(number) => builder.put_text(shape, at, &number.to_string()).ok().map(drop)?,
            Self::Bytes(bytes) => builder.put_bytes(at, bytes).ok()?,
            Self::Resource(resource) => *held = Some(resource.clone()),
            Self::Case(name, payload) => {
                if let Some((shape, at)) = builder.put_case(shape, at, shape.position(name)?) {
                    payload.write(builder, shape, at, held)?;
                }
            }
            Self::Items(items) if shape.inner().is_some() => {
                builder
                    .put_items(shape, at, items, |builder, shape, at, item| {
                        item.write(builder, shape, at, held).ok_or(TooLarge)
                    })
                    .ok()?;
            }
            Self::Items(items) => {
                for ((part, field), item) in shape.fields().zip(items) {
                    item.write(builder, field, at + part.offset, held)?;
                }
            }
        }
        Some(())
    }
}

impl From<Option<Vec<u8>>> for Item {
    fn from(value: Option<Vec<u8>>) -> Self {
        value.map_or(Self::Absent, Self::Bytes)
    }
}

impl From<SqlError> for Item {
    fn from(error: SqlError) -> Self {
        Self::case("other", Self::Bytes(error.message.into_bytes()))
    }
}
