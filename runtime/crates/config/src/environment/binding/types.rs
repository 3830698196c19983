//! The types that settings are made of, beyond Rust's own.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::diagnostics::Place;
use crate::environment::units;
use crate::policy::Policy;

// Serde tells a deserializer nothing about a type but its name, so these names ask for behaviour.
pub(super) const LOCATED: &str = "$located";
pub(super) const FLAT: &str = "$flat";
pub(super) const SHORTHAND: &str = "$shorthand";

thread_local! {
    /// Serde has no way to pass a place. The binder leaves it here, and `Located` takes it at once.
    static PLACE: RefCell<Option<Place>> = const { RefCell::new(None) };
}

pub(super) fn set_place(place: Option<Place>) {
    PLACE.set(place);
}

/// A value with the place where it was set.
#[derive(Debug, Clone, Default)]
pub struct Located<T> {
    pub value: T,
    pub place: Option<Place>,
}

impl<T> std::ops::Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl Located<PathBuf> {
    /// The path, taken as relative to the file that sets it, and within the policy's confinement.
    pub fn resolve(&self, policy: &Policy) -> PathBuf {
        policy.locate(self.joined(), self.place.as_ref())
    }

    /// As `resolve`, for a file that is written to, which is never in a package.
    pub fn resolve_for_writing(&self, policy: &Policy) -> PathBuf {
        policy.locate_for_writing(self.joined(), self.place.as_ref())
    }

    fn joined(&self) -> PathBuf {
        match &self.place {
            Some(place) => place.folder().join(&self.value),
            None => self.value.clone(),
        }
    }
}

/// Deserializes the value inside a wrapper, together with the place that the binder has set, if any.
struct Inner<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Inner<T> {
    type Value = Located<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a property")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Located<T>, D::Error> {
        let place = PLACE.take();
        T::deserialize(inner).map(|value| Located { value, place })
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Located<T>, A::Error> {
        self.visit_newtype_struct(MapAccessDeserializer::new(entries))
    }
}

fn wrapped<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    name: &'static str,
    from: D,
) -> Result<Located<T>, D::Error> {
    from.deserialize_newtype_struct(name, Inner(PhantomData))
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        wrapped(LOCATED, from)
    }
}

impl<T: Serialize> Serialize for Located<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(to)
    }
}

/// A map whose keys may have dots, such as `logging.level`.
#[derive(Debug, Clone)]
pub struct Flat<T>(pub IndexMap<String, T>);

impl<T> Default for Flat<T> {
    fn default() -> Self {
        Self(IndexMap::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Flat<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(wrapped(FLAT, from)?.value))
    }
}

/// A table that may also be written as just the value of its first field.
#[derive(Debug, Clone, Default)]
pub struct Shorthand<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Shorthand<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(wrapped(SHORTHAND, from)?.value))
    }
}

/// A table with any keys, which something else reads.
#[derive(Debug, Clone, Copy, Default)]
pub struct Unbound;

impl<'de> Deserialize<'de> for Unbound {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(from).map(|_| Self)
    }
}

/// A length of time. A bare number is milliseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Duration(pub std::time::Duration);

impl Duration {
    pub const fn seconds(seconds: u64) -> Self {
        Self(std::time::Duration::from_secs(seconds))
    }
}

impl TryFrom<String> for Duration {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let nanos = units::duration(&text, units::MILLISECOND)?;
        if nanos < 0 {
            return Err("write a duration that is not negative");
        }
        // The cap is about three centuries. That is as good as any longer time, and can still be added to an instant
        // and be parsed again.
        Ok(Self(std::time::Duration::from_nanos(nanos.min(i64::MAX.into()) as u64)))
    }
}

/// A number of bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::try_from(units::size(&text, 1)?)
            .map(Self)
            .map_err(|_| "write a size that is not negative")
    }
}

/// Writes an amount in the largest of the units that divides it.
fn in_largest_unit(f: &mut fmt::Formatter<'_>, amount: i128, units: &[(&str, Option<i128>)]) -> fmt::Result {
    let mut units = units.iter().filter_map(|(name, size)| Some((name, (*size)?)));
    match units.find(|(_, size)| amount >= *size && amount % size == 0) {
        Some((name, size)) => write!(f, "{}{name}", amount / size),
        None => f.write_str("0"),
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = ["d", "h", "m", "s", "ms", "us", "ns"].map(|name| (name, units::duration_unit(name)));
        in_largest_unit(f, self.0.as_nanos() as i128, &units)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = ["TiB", "GiB", "MiB", "KiB", "B"].map(|name| (name, units::size_unit(&name.to_lowercase())));
        in_largest_unit(f, self.0.into(), &units)
    }
}

impl From<Duration> for String {
    fn from(duration: Duration) -> Self {
        duration.to_string()
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        size.to_string()
    }
}

macro_rules! schemas {
    ($($type:ident $(<$inner:ident>)? => |$generator:pat_param| $schema:expr;)*) => {$(
        impl$(<$inner: JsonSchema>)? JsonSchema for $type$(<$inner>)? {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    )*};
}

schemas! {
    Located<T> => |generator| generator.subschema_for::<T>();
    Flat<T> => |generator| generator.subschema_for::<IndexMap<String, T>>();
    Shorthand<T> => |generator| json_schema!({ "anyOf": [{ "type": "string" }, generator.subschema_for::<T>()] });
    Unbound => |_| json_schema!({ "type": "object" });
    Duration => |_| json_schema!({ "type": ["string", "integer"], "title": "duration" });
    Size => |_| json_schema!({ "type": ["string", "integer"], "title": "size" });
}
