//! Tables whose keys belong to several types, as those of `[app]` belong to the core and to its starters.
//!
//! Each type is bound on its own and takes only its fields. A key is unknown if none of the types has it.

use std::fmt;

use serde::de::value::StrDeserializer;
use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::forward_to_deserialize_any;

use super::types::SHORTHAND;
use crate::environment::Cursor;

/// The keys that one type has in one table.
#[derive(Debug, Default)]
pub struct Fields {
    names: Vec<&'static str>,
    /// The table may be written as a single value.
    is_shorthand: bool,
}

/// A type that is bound to the table at `path`.
#[derive(Clone)]
pub struct Claim {
    path: Vec<&'static str>,
    fields_below: fn(&[&'static str]) -> Fields,
}

impl Claim {
    /// `path` is a dotted key below the shared table, or empty for that table itself.
    pub fn of<T: DeserializeOwned>(path: &'static str) -> Self {
        Self {
            path: path.split('.').filter(|element| !element.is_empty()).collect(),
            fields_below: |path| T::deserialize(Probe::new(path)).err().unwrap_or_default(),
        }
    }

    /// Whether binding the type could find anything at its table, a wrong value or an unknown key included.
    pub fn is_set_in(&self, table: &Cursor<'_>) -> bool {
        if !self.path.is_empty() {
            return table.exists();
        }
        let fields = (self.fields_below)(&[]);
        fields.names.iter().any(|name| table.may_have(name))
    }

    fn fields_at(&self, table: &[&'static str]) -> Fields {
        if let Some(below) = table.strip_prefix(&self.path[..]) {
            return (self.fields_below)(below);
        }
        let next = self.path.strip_prefix(table).and_then(<[_]>::first);
        Fields {
            names: next.copied().into_iter().collect(),
            is_shorthand: false,
        }
    }
}

/// All keys of a table that several types claim. The items of a list and the entries of a map count as one table.
#[derive(Debug, Default)]
pub struct SharedTable {
    pub(super) keys: Vec<&'static str>,
    pub(super) is_shorthand: bool,
    children: Vec<(&'static str, Self)>,
}

impl SharedTable {
    pub fn new<'a>(claims: impl IntoIterator<Item = &'a Claim>) -> Self {
        Self::at_path(&Vec::from_iter(claims), &[])
    }

    fn at_path(claims: &[&Claim], path: &[&'static str]) -> Self {
        let mut table = Self::default();
        for claim in claims {
            let fields = claim.fields_at(path);
            table.is_shorthand |= fields.is_shorthand;
            for name in fields.names {
                if !table.keys.contains(&name) {
                    table.keys.push(name);
                } else if table.child(name).is_none() {
                    let child = Self::at_path(claims, &[path, &[name]].concat());
                    table.children.push((name, child));
                }
            }
        }
        table
    }

    pub(super) fn child(&self, name: &str) -> Option<&Self> {
        let found = self.children.iter().find(|(key, _)| *key == name);
        found.map(|(_, child)| child)
    }

    /// Returns the table at a dotted key, unless a single type has it to itself.
    pub fn at(&self, path: &str) -> Option<&Self> {
        let mut elements = path.split('.').filter(|element| !element.is_empty());
        elements.try_fold(self, Self::child)
    }
}

/// Finds the fields of the struct at a path. Serde reveals them only to a deserializer, so this one walks down the path
/// and then stops the deserialization, with the fields as its error.
#[derive(Clone, Copy)]
struct Probe<'a> {
    path: &'a [&'static str],
    is_shorthand: bool,
}

impl<'a> Probe<'a> {
    fn new(path: &'a [&'static str]) -> Self {
        Self {
            path,
            is_shorthand: false,
        }
    }
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Fields;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Fields> {
        Err(Fields::default())
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct tuple tuple_struct
        enum identifier ignored_any
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fields> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fields> {
        self.is_shorthand |= name == SHORTHAND;
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fields> {
        visitor.visit_seq(self)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fields> {
        visitor.visit_map(Entry { key: "", value: self })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fields> {
        match self.path.split_first() {
            Some((key, rest)) if fields.contains(key) => visitor.visit_map(Entry {
                key,
                value: Probe::new(rest),
            }),
            Some(_) => Err(Fields::default()),
            None => Err(Fields {
                names: fields.to_vec(),
                is_shorthand: self.is_shorthand,
            }),
        }
    }
}

impl<'de> SeqAccess<'de> for Probe<'_> {
    type Error = Fields;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Fields> {
        seed.deserialize(*self)?;
        Err(Fields::default())
    }
}

struct Entry<'a> {
    key: &'static str,
    value: Probe<'a>,
}

impl<'de> MapAccess<'de> for Entry<'_> {
    type Error = Fields;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Fields> {
        seed.deserialize(StrDeserializer::new(self.key)).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Fields> {
        seed.deserialize(self.value)?;
        Err(Fields::default())
    }
}

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names.join(", "))
    }
}

impl std::error::Error for Fields {}

impl serde::de::Error for Fields {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::default()
    }
}
