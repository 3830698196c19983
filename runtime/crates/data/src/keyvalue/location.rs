//! A place that can hold buckets, as settings and messages name it.

use std::fmt;

use crate::DEFAULT;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_starters::redis::Redis;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Location {
    /// Holds the name of a data source.
    Sql(String),
    /// Holds the prefix of the keys.
    Redis(String),
}

impl Location {
    pub fn default_source() -> Self {
        Self::Sql(DEFAULT.to_owned())
    }

    /// Parses the form that `Display` writes.
    pub(super) fn parse(text: &str) -> Option<Self> {
        match text.split_once(':')? {
            ("sql", name) => Some(Self::Sql(name.to_owned())),
            ("redis", prefix) => Some(Self::Redis(prefix.to_owned())),
            _ => None,
        }
    }

    /// Parses a setting, which may leave out the name `default` or the application's own prefix.
    pub(super) fn from_setting(text: &Located<String>, redis: Option<&Redis>) -> Result<Self, Problem> {
        let location = match text.as_str() {
            "sql" => Some(Self::default_source()),
            "redis" => Some(Self::Redis(redis.map(Redis::prefix).unwrap_or_default().to_owned())),
            other => Self::parse(other),
        };
        location.ok_or_else(|| {
            Problem::error("invalid-value", format!("`{}` is not a place for buckets", text.value))
                .at(&text.place)
                .fix("write `sql`, `sql:DATASOURCE`, `redis` or `redis:PREFIX`")
        })
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::Sql(name) => format!("the data source `{name}`"),
            Self::Redis(prefix) => format!("Redis under the prefix `{prefix}`"),
        }
    }

    /// Returns the settings under which an application keeps its buckets here.
    pub(super) fn settings(&self) -> String {
        match self {
            Self::Sql(name) => format!("`app.keyvalue.store = \"sql\"` and `app.keyvalue.datasource = {name:?}`"),
            Self::Redis(prefix) => format!("`app.keyvalue.store = \"redis\"` and `app.redis.prefix = {prefix:?}`"),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sql(name) => write!(f, "sql:{name}"),
            Self::Redis(prefix) => write!(f, "redis:{prefix}"),
        }
    }
}
