//! Serializes a value as JSON.

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use serde::ser::{Error, SerializeMap};
use serde::{Serialize, Serializer};

use crate::{Type, ValueRef};

impl ValueRef<'_> {
    /// Returns the value that a JSON object has for this field, or `None` if the member is omitted.
    #[inline]
    pub fn as_member(self) -> Option<Self> {
        if self.shape.is_nullable() {
            self.case().1
        } else {
            Some(self)
        }
    }
}

impl Serialize for ValueRef<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.shape.ty {
            Type::Bool => serializer.serialize_bool(self.bits() != 0),
            Type::U8 | Type::U16 | Type::U32 | Type::U64 => serializer.serialize_u64(self.bits()),
            Type::S8 | Type::S16 | Type::S32 | Type::S64 => serializer.serialize_i64(self.integer() as i64),
            Type::F32 | Type::F64 => match self.float() {
                number if number.is_finite() => serializer.serialize_f64(number),
                // JSON has no number for these three.
                other => serializer.collect_str(&other),
            },
            Type::Char => serializer.serialize_char(char::from_u32(self.bits() as u32).unwrap_or_default()),
            Type::String => serializer.serialize_str(self.text()),
            Type::List(_) if self.shape.is_bytes() => {
                serializer.collect_str(&Base64Display::new(self.bytes(), &STANDARD))
            }
            Type::List(_) | Type::FixedList(..) | Type::Map(_) => serializer.collect_seq(self.items()),
            Type::Tuple(_) => serializer.collect_seq(self.fields().map(|(_, value)| value)),
            Type::Record(_) => {
                let mut object = serializer.serialize_map(None)?;
                for (part, value) in self.fields() {
                    if let Some(value) = value.as_member() {
                        object.serialize_entry(&part.key, &value)?;
                    }
                }
                object.end()
            }
            Type::Enum(_) => serializer.serialize_str(self.case().0),
            Type::Flags(_) => serializer.collect_seq(self.flags()),
            Type::Option(inner) => match self.case() {
                // Otherwise `some(none)` and `none` would both be null.
                case @ (_, Some(_)) if matches!(**inner, Type::Option(_)) => serializer.collect_map([case]),
                (_, value) => value.serialize(serializer),
            },
            Type::Variant(_) | Type::Result(_) => serializer.collect_map([self.case()]),
            handle @ (Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_)) => Err(S::Error::custom(format!(
                "{handle} is a handle, which has no value to show"
            ))),
        }
    }
}
