//! Which properties a bean may read.

use std::collections::HashSet;
use std::sync::Arc;

use super::cursor::Found;
use super::key::{Key, uniform, words};
use super::source::Kind;

/// The tables that belong to wasmboot. A bean of such a name does not get to read them.
pub const RESERVED_TABLES: [&str; 8] = [
    "app",
    "beans",
    "logging",
    "management",
    "random",
    "server",
    "tenants",
    "vcap",
];

/// The names of all of an application's beans, which share the top level of the properties.
#[derive(Debug, Default)]
pub struct BeanNames {
    exact: HashSet<String>,
    uniform: HashSet<String>,
}

impl<'a> FromIterator<&'a str> for BeanNames {
    fn from_iter<I: IntoIterator<Item = &'a str>>(names: I) -> Self {
        let exact: HashSet<String> = names.into_iter().map(str::to_owned).collect();
        let uniform = exact.iter().map(|name| uniform(name)).collect();
        Self { exact, uniform }
    }
}

/// The properties that one bean may read: those under its own name, and those that it is granted.
#[derive(Debug)]
pub struct ConfigAccess {
    pub bean: String,
    /// The prefixes in `allow.config`.
    pub granted: Vec<Key>,
    pub names: Arc<BeanNames>,
}

impl ConfigAccess {
    /// Whether the bean may read `found`, which supplies `key`.
    pub(super) fn covers(&self, key: &Key, found: Found<'_>) -> bool {
        let elements = key.uniform();
        self.granted
            .iter()
            .any(|prefix| elements.starts_with(&prefix.uniform()))
            || (elements.len() > 1 && elements[0] == uniform(&self.bean) && self.owns(found))
    }

    pub(super) fn is_named_like_reserved_table(&self) -> bool {
        RESERVED_TABLES.contains(&uniform(&self.bean).as_str())
    }

    /// Whether a property that matches the bean's name in a relaxed way is really meant for it.
    pub(super) fn owns(&self, found: Found<'_>) -> bool {
        let own = uniform(&self.bean);
        if self.is_named_like_reserved_table() {
            return false;
        }
        if found.source.kind != Kind::Variables {
            let key = Key::parse(&found.property.name);
            let first = key.elements().first();
            return first.is_none_or(|first| *first == self.bean || !self.names.exact.contains(first));
        }
        // `ORDER_STORE_PASSWORD` is not for `order` if there is an `order-store`, and
        // `APP_DATASOURCE_URL` is not for an `app-datasource`.
        let mut prefix = String::new();
        words(&found.property.name.replace('.', "_")).iter().all(|word| {
            prefix += &uniform(word);
            let is_longer_name = prefix.len() > own.len() && self.names.uniform.contains(&prefix);
            !is_longer_name && !RESERVED_TABLES.contains(&prefix.as_str())
        })
    }
}
