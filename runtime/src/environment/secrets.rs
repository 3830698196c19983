//! Which of an environment's values are secret.

use super::cursor::Found;
use super::{Environment, Key, Kind};
use crate::diagnostics::is_secret_key;

/// These hold whole tables of properties, each of which is judged by its own key.
const HOLD_TABLES: [&str; 3] = ["APP_JSON", "app.json", "VCAP_SERVICES"];

impl Environment {
    pub fn is_secret(&self, found: Found<'_>) -> bool {
        let name = &found.property.name;
        let is_declared = || self.declared_secrets.contains(&Key::parse(name).squashed());
        found.source.kind == Kind::Tree
            || HOLD_TABLES.contains(&name.as_str())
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
    pub fn learn_secrets(&self) {
        let view = self.all();
        for source in view.sources() {
            for (_, property) in source.properties() {
                let found = Found { source, property };
                self.secrets.add_from_url(&property.text);
                if self.is_secret(found) {
                    self.secrets.add(view.resolve(found).as_ref().unwrap_or(&String::new()));
                }
            }
        }
    }
}
