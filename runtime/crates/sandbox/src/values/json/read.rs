//! A value from JSON. A wrong field is noted and skipped, so that one reading finds them all.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::flag::Flag;

use crate::values::shape::position;
use crate::{Builder, Part, Shape, TooLarge, Trail, Type};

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
    /// The readers here raise no other error about data.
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

impl Builder {
    pub fn put_json(&mut self, shape: &Shape, at: usize, text: &[u8], trail: Trail<'_>) -> Result<(), JsonError> {
        let mut parser = parser(text);
        Target {
            builder: self,
            shape,
            at,
            trail,
        }
        .deserialize(&mut parser)?;
        Ok(parser.end()?)
    }

    pub fn put_value(&mut self, shape: &Shape, at: usize, value: &Value, trail: Trail<'_>) -> Result<(), JsonError> {
        Ok(Target {
            builder: self,
            shape,
            at,
            trail,
        }
        .deserialize(value)?)
    }

    /// Reads an object whose members are some of the values themselves. Gives which of them it had,
    /// or `None` for JSON that is no object.
    pub fn put_members(&mut self, parts: &[Part], text: &[u8]) -> Result<Option<Vec<bool>>, JsonError> {
        let mut parser = parser(text);
        let is_object = text.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{');
        let seen = match is_object {
            true => Some(parser.deserialize_map(Members {
                builder: self,
                parts,
                at: 0,
                trail: Trail::Root,
            })?),
            false => parser.deserialize_ignored_any(IgnoredAny).map(|_| None)?,
        };
        parser.end()?;
        Ok(seen)
    }
}

fn fits<T, E: de::Error>(outcome: Result<T, TooLarge>) -> Result<T, E> {
    outcome.map_err(|TooLarge| E::custom(TOO_LARGE))
}

/// The place that the next JSON value goes to.
struct Target<'a> {
    builder: &'a mut Builder,
    shape: &'a Shape,
    at: usize,
    trail: Trail<'a>,
}

impl<'de> DeserializeSeed<'de> for Target<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        match self.shape.inner() {
            Some(inner) if self.shape.is_optional() && !inner.is_optional() => from.deserialize_option(self),
            _ => from.deserialize_any(self),
        }
    }
}

impl Target<'_> {
    fn check<E>(self, has_fitted: impl FnOnce(&mut Builder, &Shape, usize) -> bool) -> Result<(), E> {
        if !has_fitted(self.builder, self.shape, self.at) {
            self.builder.unfit(self.trail, self.shape);
        }
        Ok(())
    }

    /// Gives whether there was an item.
    fn item<'de, A: SeqAccess<'de>>(
        &mut self,
        items: &mut A,
        index: usize,
        shape: &Shape,
        at: usize,
    ) -> Result<bool, A::Error> {
        let trail = Trail::Index(&self.trail, index);
        Ok(items
            .next_element_seed(Target {
                builder: self.builder,
                shape,
                at,
                trail,
            })?
            .is_some())
    }

    /// The number of items is not known beforehand. Each gets a place at the image's end, and they
    /// are moved together if anything came between them.
    fn list<'de, A: SeqAccess<'de>>(mut self, items: &mut A, item: &Shape) -> Result<(), A::Error> {
        let mut start = fits(self.builder.reserve(item, 1))?;
        // Where each run of neighbours begins, and how long it is.
        let (mut runs, mut next, mut length) = (vec![(start, 0)], start, 0);
        while self.item(items, length, item, next)? {
            match runs.last_mut() {
                Some((first, count)) if *first + *count * item.size == next => *count += 1,
                _ => runs.push((next, 1)),
            }
            (next, length) = (fits(self.builder.reserve(item, 1))?, length + 1);
        }
        if runs.len() > 1 {
            start = fits(self.builder.reserve(item, length))?;
            runs.into_iter().fold(start, |to, (from, count)| {
                self.builder.copy(from, to, count * item.size);
                to + count * item.size
            });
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

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        let (shape, at) = self.builder.put_some(self.shape, self.at);
        Target { shape, at, ..self }.deserialize(from)
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        if !self.shape.is_optional() {
            self.builder.missing(self.trail);
        }
        Ok(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.check(|builder, shape, at| {
            (shape.ty == Type::Bool)
                .then(|| builder.put_bits(at, 1, value.into()))
                .is_some()
        })
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.check(|builder, shape, at| builder.put_integer(shape, at, number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.check(|builder, shape, at| builder.put_integer(shape, at, number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.check(|builder, shape, at| builder.put_float(shape, at, number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let Self { shape, at, .. } = self;
        let has_fitted = match shape.ty {
            Type::String | Type::Char | Type::Enum(_) => fits(self.builder.put_text(shape, at, text))?,
            Type::F32 | Type::F64 if ["NaN", "inf", "-inf"].contains(&text) => text
                .parse()
                .is_ok_and(|number| self.builder.put_float(shape, at, number)),
            Type::List(_) if shape.is_bytes() => fits(
                STANDARD
                    .decode(text)
                    .ok()
                    .map(|bytes| self.builder.put_bytes(at, &bytes))
                    .transpose(),
            )?
            .is_some(),
            // A case without a payload may be just its name.
            Type::Variant(_) | Type::Result(_) => shape.position(text).is_some_and(|case| {
                self.builder
                    .put_case(shape, at, case)
                    .is_none_or(|(payload, _)| payload.is_optional())
            }),
            _ => false,
        };
        self.check(|_, _, _| has_fitted)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        let Self { shape, at, .. } = self;
        let mut has_fitted = true;
        match (&shape.ty, shape.inner()) {
            (Type::List(_), Some(item)) => return self.list(&mut items, item),
            (Type::FixedList(_, length), Some(item)) => {
                for index in 0..*length as usize {
                    has_fitted = has_fitted && self.item(&mut items, index, item, at + index * item.size)?;
                }
            }
            (Type::Tuple(_), _) => {
                for (index, (part, item)) in shape.fields().enumerate() {
                    has_fitted = has_fitted && self.item(&mut items, index, item, at + part.offset)?;
                }
            }
            (Type::Flags(_), _) => {
                while let Some(flag) = items.next_element::<Flag>()? {
                    has_fitted &= flag.0.is_some_and(|name| self.builder.put_flag(shape, at, &name));
                }
            }
            _ => has_fitted = false,
        }
        while items.next_element::<IgnoredAny>()?.is_some() {
            has_fitted = false;
        }
        self.check(|_, _, _| has_fitted)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let Self { shape, at, trail, .. } = self;
        if matches!(shape.ty, Type::Record(_)) {
            let seen = Members {
                builder: self.builder,
                parts: &shape.parts,
                at,
                trail,
            }
            .visit_map(entries)?;
            let absent = shape
                .fields()
                .zip(seen)
                .filter(|((_, field), is_seen)| !is_seen && !field.is_optional());
            absent.for_each(|((part, _), _)| self.builder.missing(Trail::Key(&trail, &part.key)));
            return Ok(());
        }
        let has_cases = matches!(shape.ty, Type::Variant(_) | Type::Result(_) | Type::Option(_));
        let (mut count, mut has_fitted) = (0, false);
        while let Some(case) = entries.next_key_seed(Name(&shape.parts))? {
            count += 1;
            let case = case.filter(|_| has_cases && count == 1);
            has_fitted = case.is_some();
            match case.and_then(|case| Some((case, self.builder.put_case(shape, at, case)?))) {
                Some((case, (payload, at))) => {
                    let trail = Trail::Key(&trail, &shape.parts[case].key);
                    entries.next_value_seed(Target {
                        builder: self.builder,
                        shape: payload,
                        at,
                        trail,
                    })?;
                }
                None => _ = entries.next_value::<IgnoredAny>()?,
            }
        }
        self.check(|_, _, _| has_fitted)
    }
}

/// An object's members. Unknown ones are ignored, so that a payload can grow, and the last of a name wins.
struct Members<'a> {
    builder: &'a mut Builder,
    parts: &'a [Part],
    at: usize,
    trail: Trail<'a>,
}

impl<'de> Visitor<'de> for Members<'_> {
    type Value = Vec<bool>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Vec<bool>, A::Error> {
        let mut seen = vec![false; self.parts.len()];
        while let Some(index) = entries.next_key_seed(Name(self.parts))? {
            let Some((
                index,
                Part {
                    key,
                    offset,
                    shape: Some(shape),
                    ..
                },
            )) = index.map(|index| (index, &self.parts[index]))
            else {
                entries.next_value::<IgnoredAny>()?;
                continue;
            };
            let (at, trail) = (self.at + offset, Trail::Key(&self.trail, key));
            if std::mem::replace(&mut seen[index], true) {
                self.builder.clear(at, shape.size);
            }
            let given = shape
                .is_nullable()
                .then(|| self.builder.put_case(shape, at, 1))
                .flatten();
            let (shape, at) = given.unwrap_or((shape, at));
            entries.next_value_seed(Target {
                builder: self.builder,
                shape,
                at,
                trail,
            })?;
        }
        Ok(seen)
    }
}

/// A key, as the position of the part that it names.
struct Name<'a>(&'a [Part]);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = Option<usize>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Self::Value, D::Error> {
        from.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = Option<usize>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(position(self.0, name))
    }
}
