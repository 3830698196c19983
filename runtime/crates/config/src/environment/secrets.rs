//! Which of an environment's values are secret.

use std::collections::HashSet;

use super::cursor::Found;
use super::{Environment, Key, Kind};
use crate::diagnostics::is_secret_key;

/// These hold whole tables of properties, each of which is judged by its own key.
const JSON_PROPERTIES: [&str; 3] = ["APP_JSON", "app.json", "VCAP_SERVICES"];

/// The names that wasmboot prints without being told to.
const BUILT_IN_NAMES: [&str; 9] = [
    "password",
    "wasmboot",
    "application",
    "default",
    "localhost",
    "postgres",
    "postgresql",
    "redis",
    "sqlite",
];

/// The suffixes of the keys whose values are names.
const NAME_KEY_SUFFIXES: [&str; 9] = [
    "roles",
    "name",
    "user",
    "host",
    "port",
    "database",
    "db",
    "schema",
    "profilesactive",
];

impl Environment {
    pub fn is_secret(&self, found: Found<'_>) -> bool {
        let name = &found.property.name;
        let is_declared = || self.declared_secrets.contains(&Key::parse(name).squashed());
        found.source.kind == Kind::Tree
            || JSON_PROPERTIES.contains(&name.as_str())
            || is_secret_key(name)
            || (!self.declared_secrets.is_empty() && is_declared())
    }

    /// Marks one of a bean's settings as secret, under each key that can supply it.
    pub fn declare_secret(&mut self, bean: &str, setting: &str) {
        for key in [
            format!("{bean}.{setting}"),
            format!("beans.{bean}.config.{setting}"),
            format!("beans.{bean}.settings.{setting}.default"),
        ] {
            self.declared_secrets.insert(Key::parse(&key).squashed());
        }
    }

    /// Remembers every secret value, overridden ones too, so that it is masked wherever it turns up.
    pub fn collect_secrets(&self) {
        let view = self.all();
        for source in view.sources() {
            for (_, property) in source.properties() {
                let found = Found { source, property };
                self.secrets.add_from_url(&property.text);
                let is_url_with_placeholders = property.text.contains("://") && property.text.contains("${");
                if self.is_secret(found) {
                    self.secrets.add(view.resolve(found).as_ref().unwrap_or(&String::new()));
                } else if is_url_with_placeholders && let Ok(url) = view.resolve(found) {
                    self.secrets.add_from_url(&url);
                }
            }
        }
        self.secrets.set_names(|| self.public_names());
    }

    /// The keys that are written, and the names of applications, users, hosts and databases, whole and word by word.
    fn public_names(&self) -> HashSet<String> {
        let mut names = Vec::from(BUILT_IN_NAMES.map(str::to_owned));
        for source in self.all().sources() {
            for (key, property) in source.properties() {
                if source.kind != Kind::Variables {
                    names.extend_from_slice(key.elements());
                }
                if self.is_secret(Found { source, property }) || property.text.starts_with("${") {
                    continue;
                }
                let squashed = key.squashed();
                let unnumbered = squashed.trim_end_matches(|c: char| c.is_ascii_digit());
                if property.text.contains("://") {
                    names.extend(names_in_url(&property.text));
                } else if NAME_KEY_SUFFIXES.iter().any(|suffix| unnumbered.ends_with(suffix)) {
                    names.push(property.text.trim().to_owned());
                }
            }
        }
        let words = names.iter().flat_map(|name| name.split(|c: char| !c.is_alphanumeric()));
        words.map(str::to_owned).chain(names.iter().cloned()).collect()
    }
}

/// A URL's scheme, host and port, and a database's name and user. Any other path or user may hold a token.
fn names_in_url(url: &str) -> Vec<String> {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let (credentials, address) = rest.rsplit_once('@').unwrap_or(("", rest));
    let address = address.split(['?', ';', ' ']).next().unwrap_or_default();
    let (host, path) = address.split_once('/').unwrap_or((address, ""));
    let mut names = vec![scheme, host];
    if scheme.contains("postgres") {
        names.extend([credentials.split(':').next().unwrap_or_default(), path]);
    }
    names.into_iter().map(str::to_owned).collect()
}
