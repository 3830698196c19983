//! Deserializes a row with serde.

use std::fmt::Display;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

use super::{Error, Value};

pub(super) fn read<T: DeserializeOwned>(columns: &[String], row: &[Value]) -> Result<T, Error> {
    let cells = columns.iter().zip(row).map(|(name, value)| Cell {
        name,
        rest: name,
        value,
    });
    T::deserialize(Cells {
        all: cells.collect(),
        is_row: true,
    })
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::invalid(message)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::invalid(format!("the row has no column for the field `{field}`"))
    }
}

#[derive(Clone, Copy)]
struct Cell<'a> {
    name: &'a str,
    /// The column's name without the prefixes of the enclosing structs.
    rest: &'a str,
    value: &'a Value,
}

/// A row, the part of one that makes a struct inside it, or one value.
struct Cells<'a> {
    all: Vec<Cell<'a>>,
    is_row: bool,
}

/// Returns the rest of a column's name after a field's name, ignoring case and separators.
fn strip_field_name<'a>(column: &'a str, field: &str) -> Option<&'a str> {
    field
        .chars()
        .filter(|c| !"-_".contains(*c))
        .try_fold(column, |rest, letter| {
            rest.trim_start_matches(['-', '_'])
                .strip_prefix(|c: char| c.eq_ignore_ascii_case(&letter))
        })
}

impl<'a> Cells<'a> {
    fn one(cell: Cell<'a>) -> Self {
        Self {
            all: vec![cell],
            is_row: false,
        }
    }

    fn for_field(&self, field: &str) -> Option<Result<Self, Error>> {
        let cells = self.all.iter().filter_map(|cell| {
            Some(Cell {
                rest: strip_field_name(cell.rest, field)?,
                ..*cell
            })
        });
        let (exact, inner): (Vec<_>, Vec<_>) = cells
            .filter(|cell| cell.rest.is_empty() || cell.rest.starts_with('_'))
            .partition(|cell| cell.rest.is_empty());
        match exact[..] {
            [] => (!inner.is_empty()).then_some(Ok(Self {
                all: inner,
                is_row: true,
            })),
            [cell] => Some(Ok(Self::one(cell))),
            [cell, ..] => Some(Err(Error::invalid(format!(
                "the row has two columns called `{}`; rename one with `as`",
                cell.name
            )))),
        }
    }

    /// Reads the only value, and names its column in an error.
    fn read_single<T>(self, read: impl FnOnce(&Value) -> Result<T, Error>) -> Result<T, Error> {
        match self.all[..] {
            // A column whose name merely begins with the field's name is not that field's value.
            [cell] if !self.is_row || cell.rest == cell.name => read(cell.value).map_err(|error| match cell.value {
                Value::Null => Error::invalid(format!("the column `{}` is NULL; read it into an Option", cell.name)),
                _ => Error::invalid(format!("the column `{}` does not fit: {error}", cell.name)),
            }),
            _ => Err(Error::invalid(format!(
                "one value cannot be read from the columns {:?}",
                Vec::from_iter(self.all.iter().map(|cell| cell.name))
            ))),
        }
    }
}

fn visit_plain<'de, V: Visitor<'de>>(value: &Value, visitor: V) -> Result<V::Value, Error> {
    match value {
        Value::Null => visitor.visit_unit(),
        Value::Boolean(flag) => visitor.visit_bool(*flag),
        Value::Integer(number) => visitor.visit_i64(*number),
        Value::Real(number) => visitor.visit_f64(*number),
        Value::Text(text) => visitor.visit_str(text),
        Value::Blob(bytes) => SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor),
    }
}

/// SQLite has no booleans, and PostgreSQL's exact decimals come as text.
fn number<'de, V: Visitor<'de>>(value: &Value, visitor: V) -> Result<V::Value, Error> {
    let real = match value {
        Value::Boolean(flag) => return visitor.visit_u8((*flag).into()),
        Value::Real(number) => *number,
        Value::Text(text) => match text.parse() {
            Ok(number) => return visitor.visit_i64(number),
            Err(_) => text
                .parse()
                .map_err(|_| Error::invalid("it has text that is not a number"))?,
        },
        other => return visit_plain(other, visitor),
    };
    if real.fract() == 0.0 && real.abs() < 2_f64.powi(53) {
        visitor.visit_i64(real as i64)
    } else {
        visitor.visit_f64(real)
    }
}

fn json<'de, V: Visitor<'de>>(value: &Value, visitor: V) -> Result<V::Value, Error> {
    match value {
        Value::Text(text) => serde_json::from_str::<serde_json::Value>(text)
            .and_then(|json| json.deserialize_any(visitor))
            .map_err(Error::invalid),
        other => visit_plain(other, visitor),
    }
}

impl<'de> IntoDeserializer<'de, Error> for Cells<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! deserialize_with {
    ($read:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.read_single(|value| $read(value, visitor))
        }
    )*};
}

impl<'de> Deserializer<'de> for Cells<'_> {
    type Error = Error;

    deserialize_with!(number: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_f32 deserialize_f64);
    deserialize_with!(json: deserialize_seq);
    deserialize_with!(visit_plain: deserialize_char deserialize_str deserialize_bytes deserialize_byte_buf deserialize_unit deserialize_identifier);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.is_row {
            self.deserialize_map(visitor)
        } else {
            self.read_single(|value| visit_plain(value, visitor))
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.read_single(|value| {
            if let Value::Integer(flag @ (0 | 1)) = value {
                visitor.visit_bool(*flag == 1)
            } else {
                visit_plain(value, visitor)
            }
        })
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.read_single(|value| match value {
            Value::Integer(number) => visitor.visit_string(number.to_string()),
            Value::Real(number) => visitor.visit_string(number.to_string()),
            other => visit_plain(other, visitor),
        })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.all.iter().all(|cell| matches!(cell.value, Value::Null)) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        if self.is_row {
            SeqDeserializer::new(self.all.into_iter().map(Self::one)).deserialize_any(visitor)
        } else {
            self.read_single(|value| json(value, visitor))
        }
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.is_row {
            visitor.visit_map(MapDeserializer::new(
                self.all
                    .into_iter()
                    .map(|cell| (cell.rest.trim_start_matches('_'), Self::one(cell))),
            ))
        } else {
            self.read_single(|value| json(value, visitor))
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if !self.is_row {
            return self.read_single(|value| json(value, visitor));
        }
        let found = fields
            .iter()
            .filter_map(|field| Some(self.for_field(field)?.map(|cells| (*field, cells))));
        visitor.visit_map(MapDeserializer::new(found.collect::<Result<Vec<_>, _>>()?.into_iter()))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        cases: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.read_single(|value| {
            let Value::Text(text) = value else {
                return visit_plain(value, visitor);
            };
            let json = if text.starts_with('{') {
                serde_json::from_str(text)
            } else {
                Ok(serde_json::Value::from(text.as_str()))
            };
            json.and_then(|json| json.deserialize_enum(name, cases, visitor))
                .map_err(Error::invalid)
        })
    }
}
