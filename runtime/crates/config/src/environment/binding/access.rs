//! Passes the items of a list and the entries of a table to serde, and records which one failed.

use std::vec;

use serde::de::{DeserializeSeed, IntoDeserializer, MapAccess, SeqAccess};

use super::binder::Binder;
use super::error::Error;

pub(super) struct Items<'a>(vec::IntoIter<Binder<'a>>);

impl<'a> Items<'a> {
    pub fn new(items: Vec<Binder<'a>>) -> Self {
        Self(items.into_iter())
    }
}

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        let item = self.0.next();
        item.map(|item| seed.deserialize(&item).map_err(|error| error.locate(&item)))
            .transpose()
    }
}

pub(super) struct Entries<'a> {
    entries: vec::IntoIter<(String, Binder<'a>)>,
    value: Option<Binder<'a>>,
}

impl<'a> Entries<'a> {
    pub fn new(entries: Vec<(String, Binder<'a>)>) -> Self {
        Self {
            entries: entries.into_iter(),
            value: None,
        }
    }
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        let Some((key, value)) = self.entries.next() else {
            return Ok(None);
        };
        self.value = Some(value);
        seed.deserialize(key.into_deserializer()).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let value = self.value.take().ok_or(Error::Absent)?;
        seed.deserialize(&value).map_err(|error| error.locate(&value))
    }
}
