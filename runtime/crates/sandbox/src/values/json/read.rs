//! Deserializes JSON into an image. A wrong field is recorded and skipped, so that one pass finds all errors.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::flag::Flag;
use crate::values::shape::position;
use crate::{FieldPath, Part, Shape, TooLarge, Type, ValuesBuilder};

const TOO_LARGE: &str = "the value is too large";

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    /// The error includes the position.
    #[error(transparent)]
    Malformed(serde_json::Error),
    #[error("{TOO_LARGE}")]
    TooLarge,
}

impl From<serde_json::Error> for JsonError {
    /// The visitors in this module raise no other data error.
    fn from(error: serde_json::Error) -> Self {
        if error.is_data() {
            Self::TooLarge
        } else {
            Self::Malformed(error)
        }
    }
}

fn parser(text: &[u8]) -> serde_json::Deserializer<serde_json::de::SliceRead<'_>> {
    serde_json::Deserializer::from_slice(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text))
}

impl ValuesBuilder {
    pub fn put_json(&mut self, shape: &Shape, at: usize, text: &[u8], path: FieldPath<'_>) -> Result<(), JsonError> {
        let mut parser = parser(text);
        Target {
            builder: self,
            shape,
            at,
            path,
        }
        .deserialize(&mut parser)?;
        Ok(parser.end()?)
    }

    pub fn put_value(&mut self, shape: &Shape, at: usize, value: &Value, path: FieldPath<'_>) -> Result<(), JsonError> {
        Ok(Target {
            builder: self,
            shape,
            at,
            path,
        }
        .deserialize(value)?)
    }

    /// Reads an object whose members are named after `parts`. Returns which of them were present, or `None` if the JSON
    /// is not an object.
    pub fn put_members(&mut self, parts: &[Part], text: &[u8]) -> Result<Option<Vec<bool>>, JsonError> {
        let mut parser = parser(text);
        let is_object = text.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{');
        let seen = if is_object {
            let visitor = MemberVisitor {
                builder: self,
                parts,
                at: 0,
                path: FieldPath::Root,
            };
            Some(parser.deserialize_map(visitor)?)
        } else {
            parser.deserialize_ignored_any(IgnoredAny)?;
            None
        };
        parser.end()?;
        Ok(seen)
    }
}

fn within_limit<T, E: de::Error>(outcome: Result<T, TooLarge>) -> Result<T, E> {
    outcome.map_err(|TooLarge| E::custom(TOO_LARGE))
}

/// The position in the image that the next JSON value is written to.
struct Target<'a> {
    builder: &'a mut ValuesBuilder,
    shape: &'a Shape,
    at: usize,
    path: FieldPath<'a>,
}

impl<'de> DeserializeSeed<'de> for Target<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.shape.inner() {
            Some(inner) if self.shape.is_optional() && !inner.is_optional() => deserializer.deserialize_option(self),
            _ => deserializer.deserialize_any(self),
        }
    }
}

impl Target<'_> {
    /// Records a type error unless the JSON value was valid for the type.
    fn finish<E>(self, is_valid: bool) -> Result<(), E> {
        if !is_valid {
            self.builder.add_type_error(self.path, self.shape);
        }
        Ok(())
    }

    /// Reads the next item of an array, and returns whether there was one.
    fn item<'de, A: SeqAccess<'de>>(
        &mut self,
        items: &mut A,
        index: usize,
        shape: &Shape,
        at: usize,
    ) -> Result<bool, A::Error> {
        let path = FieldPath::Index(&self.path, index);
        let target = Target {
            builder: self.builder,
            shape,
            at,
            path,
        };
        Ok(items.next_element_seed(target)?.is_some())
    }

    /// The number of items is not known beforehand. Each is allocated at the image's end, and they
    /// are moved together if other data was allocated between them.
    fn list<'de, A: SeqAccess<'de>>(mut self, items: &mut A, item: &Shape) -> Result<(), A::Error> {
        let mut start = within_limit(self.builder.reserve(item, 1))?;
        // The offset and the item count of each run of adjacent items.
        let mut runs = vec![(start, 0)];
        let mut next = start;
        let mut length = 0;
        while self.item(items, length, item, next)? {
            match runs.last_mut() {
                Some((first, count)) if *first + *count * item.size == next => *count += 1,
                _ => runs.push((next, 1)),
            }
            next = within_limit(self.builder.reserve(item, 1))?;
            length += 1;
        }
        if runs.len() > 1 {
            start = within_limit(self.builder.reserve(item, length))?;
            let mut to = start;
            for (from, count) in runs {
                self.builder.copy(from, to, count * item.size);
                to += count * item.size;
            }
        }
        self.builder.put_list(self.at, start, length);
        Ok(())
    }
}

impl<'de> Visitor<'de> for Target<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_none<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        let (shape, at) = self.builder.put_some(self.shape, self.at);
        Target { shape, at, ..self }.deserialize(deserializer)
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        if !self.shape.is_optional() {
            self.builder.add_missing_error(self.path);
        }
        Ok(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        let is_valid = self.shape.ty == Type::Bool;
        if is_valid {
            self.builder.put_bool(self.at, value);
        }
        self.finish(is_valid)
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        let is_valid = self.builder.put_integer(self.shape, self.at, number.into());
        self.finish(is_valid)
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        let is_valid = self.builder.put_integer(self.shape, self.at, number.into());
        self.finish(is_valid)
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        let is_valid = self.builder.put_float(self.shape, self.at, number);
        self.finish(is_valid)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let Self { shape, at, .. } = self;
        let is_valid = match shape.ty {
            Type::String | Type::Char | Type::Enum(_) => within_limit(self.builder.put_text(shape, at, text))?,
            Type::F32 | Type::F64 if ["NaN", "inf", "-inf"].contains(&text) => text
                .parse()
                .is_ok_and(|number| self.builder.put_float(shape, at, number)),
            Type::List(_) if shape.is_bytes() => match STANDARD.decode(text) {
                Ok(bytes) => {
                    within_limit(self.builder.put_bytes(at, &bytes))?;
                    true
                }
                Err(_) => false,
            },
            // A case without a payload may be just its name.
            Type::Variant(_) | Type::Result(_) => shape.position(text).is_some_and(|case| {
                self.builder
                    .put_case(shape, at, case)
                    .is_none_or(|(payload, _)| payload.is_optional())
            }),
            _ => false,
        };
        self.finish(is_valid)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        let Self { shape, at, .. } = self;
        let mut is_valid = true;
        match (&shape.ty, shape.inner()) {
            (Type::List(_), Some(item)) => return self.list(&mut items, item),
            (Type::FixedList(_, length), Some(item)) => {
                for index in 0..*length as usize {
                    is_valid = is_valid && self.item(&mut items, index, item, at + index * item.size)?;
                }
            }
            (Type::Tuple(_), _) => {
                for (index, (part, item)) in shape.fields().enumerate() {
                    is_valid = is_valid && self.item(&mut items, index, item, at + part.offset)?;
                }
            }
            (Type::Flags(_), _) => {
                while let Some(flag) = items.next_element::<Flag>()? {
                    is_valid &= flag.0.is_some_and(|name| self.builder.put_flag(shape, at, &name));
                }
            }
            _ => is_valid = false,
        }
        while items.next_element::<IgnoredAny>()?.is_some() {
            is_valid = false;
        }
        self.finish(is_valid)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let Self { shape, at, path, .. } = self;
        if matches!(shape.ty, Type::Record(_)) {
            let seen = MemberVisitor {
                builder: self.builder,
                parts: &shape.parts,
                at,
                path,
            }
            .visit_map(entries)?;
            for ((part, field), is_seen) in shape.fields().zip(seen) {
                if !is_seen && !field.is_optional() {
                    self.builder.add_missing_error(FieldPath::Key(&path, &part.key));
                }
            }
            return Ok(());
        }
        let has_cases = matches!(shape.ty, Type::Variant(_) | Type::Result(_) | Type::Option(_));
        let mut count = 0;
        let mut is_valid = false;
        while let Some(case) = entries.next_key_seed(KeyLookup(&shape.parts))? {
            count += 1;
            let case = case.filter(|_| has_cases && count == 1);
            is_valid = case.is_some();
            match case.and_then(|case| Some((case, self.builder.put_case(shape, at, case)?))) {
                Some((case, (payload, at))) => {
                    let path = FieldPath::Key(&path, &shape.parts[case].key);
                    entries.next_value_seed(Target {
                        builder: self.builder,
                        shape: payload,
                        at,
                        path,
                    })?;
                }
                None => _ = entries.next_value::<IgnoredAny>()?,
            }
        }
        self.finish(is_valid)
    }
}

/// Reads an object's members. Unknown ones are ignored, so that a payload can gain fields. Of duplicates, the last wins.
struct MemberVisitor<'a> {
    builder: &'a mut ValuesBuilder,
    parts: &'a [Part],
    at: usize,
    path: FieldPath<'a>,
}

impl<'de> Visitor<'de> for MemberVisitor<'_> {
    type Value = Vec<bool>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Vec<bool>, A::Error> {
        let mut seen = vec![false; self.parts.len()];
        while let Some(index) = entries.next_key_seed(KeyLookup(self.parts))? {
            let field = index.and_then(|index| Some((index, self.parts[index].shape.as_ref()?)));
            let Some((index, mut shape)) = field else {
                entries.next_value::<IgnoredAny>()?;
                continue;
            };
            let part = &self.parts[index];
            let mut at = self.at + part.offset;
            let path = FieldPath::Key(&self.path, &part.key);
            if std::mem::replace(&mut seen[index], true) {
                self.builder.clear(at, shape.size);
            }
            // The presence of the member makes the outer of two options `some`.
            if shape.is_nullable()
                && let Some(inner) = self.builder.put_case(shape, at, 1)
            {
                (shape, at) = inner;
            }
            entries.next_value_seed(Target {
                builder: self.builder,
                shape,
                at,
                path,
            })?;
        }
        Ok(seen)
    }
}

/// Reads a key, and returns the index of the part that it names.
struct KeyLookup<'a>(&'a [Part]);

impl<'de> DeserializeSeed<'de> for KeyLookup<'_> {
    type Value = Option<usize>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyLookup<'_> {
    type Value = Option<usize>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(position(self.0, name))
    }
}
