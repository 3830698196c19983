//! The typed settings that the core and the starters bind from one table of the manifest.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use wasmboot_config::diagnostics::Problems;
use wasmboot_config::environment::{Claim, Cursor, Key, KnownKeys, SharedTable, View};

/// A type that a table is bound to: a struct with `#[serde(default, rename_all = "kebab-case")]`, whose doc comments
/// become the reference. `()` stands for no settings.
pub trait SettingsType: DeserializeOwned + JsonSchema + Default + Clone + Send + Sync + 'static {}

impl<T: DeserializeOwned + JsonSchema + Default + Clone + Send + Sync + 'static> SettingsType for T {}

type Bound = Arc<dyn Any + Send + Sync>;
type Bind = for<'a> fn(View<'a>, &Cursor<'a>, Option<&SharedTable>, &mut Problems) -> Bound;

/// Bound settings, one value of each type.
#[derive(Debug, Clone, Default)]
pub struct Tables(Vec<Bound>);

impl Tables {
    /// Returns the settings of a type, or its defaults if none of its keys is set.
    pub fn get<T: SettingsType>(&self) -> &T {
        let bound = self.0.iter().find_map(|table| table.downcast_ref());
        bound.unwrap_or_else(|| defaults())
    }

    pub fn update<T: SettingsType>(&mut self, change: impl FnOnce(&mut T)) {
        let mut table = self.get::<T>().clone();
        change(&mut table);
        self.0.retain(|table| !table.is::<T>());
        self.0.push(Arc::new(table));
    }
}

/// One value of each type is leaked, so that a function without settings needs no memory for them.
pub(crate) fn defaults<T: Default + Send + Sync + 'static>() -> &'static T {
    static ALL: RwLock<BTreeMap<TypeId, &(dyn Any + Send + Sync)>> = RwLock::new(BTreeMap::new());
    let known = ALL.read().get(&TypeId::of::<T>()).copied();
    let value = known.unwrap_or_else(|| {
        let mut all = ALL.write();
        *all.entry(TypeId::of::<T>())
            .or_insert_with(|| Box::leak(Box::new(T::default())))
    });
    value.downcast_ref().expect("it is stored under its own type")
}

struct Part {
    path: &'static str,
    claim: Claim,
    bind: Bind,
    json_schema: fn() -> Value,
}

/// The types that claim keys in one table: the manifest's root, a bean, a function, or a rule of `app.advice`.
#[derive(Default)]
pub struct TableSchema {
    /// The core's own types, which it binds by name.
    own: Vec<Part>,
    of_starters: Vec<Part>,
    shared: OnceLock<SharedTable>,
    known_keys: OnceLock<KnownKeys>,
}

impl Part {
    fn of<T: SettingsType>(path: &'static str) -> Self {
        Self {
            path,
            claim: Claim::of::<T>(path),
            bind: |view, cursor, shared, problems| Arc::new(view.bind_shared::<T>(cursor, shared, problems)),
            json_schema: json_schema_of::<T>,
        }
    }
}

impl TableSchema {
    pub(crate) fn add_own<T: SettingsType>(&mut self, path: &'static str) {
        self.own.push(Part::of::<T>(path));
    }

    pub(crate) fn add<T: SettingsType>(&mut self, path: &'static str) {
        if TypeId::of::<T>() != TypeId::of::<()>() {
            self.of_starters.push(Part::of::<T>(path));
        }
    }

    fn parts(&self) -> impl Iterator<Item = &Part> {
        self.own.iter().chain(&self.of_starters)
    }

    fn shared(&self) -> &SharedTable {
        let claims = self.parts().map(|part| &part.claim);
        self.shared.get_or_init(|| SharedTable::new(claims))
    }

    /// Binds one of the core's own types at `path` below `table`, and reports the keys there that nobody claims.
    pub(crate) fn bind_own<'a, T: SettingsType>(
        &self,
        view: View<'a>,
        table: &Cursor<'a>,
        path: &str,
        problems: &mut Problems,
    ) -> T {
        view.bind_shared(&table.at(&Key::parse(path)), self.shared().at(path), problems)
    }

    /// Binds the starters' types.
    pub(crate) fn bind<'a>(&self, view: View<'a>, table: &Cursor<'a>, problems: &mut Problems) -> Tables {
        let mut tables = Vec::new();
        for part in &self.of_starters {
            let cursor = table.at(&Key::parse(part.path));
            if part.claim.is_set_in(&cursor) {
                tables.push((part.bind)(view, &cursor, self.shared().at(part.path), problems));
            }
        }
        Tables(tables)
    }

    pub(crate) fn known_keys(&self) -> &KnownKeys {
        self.known_keys
            .get_or_init(|| KnownKeys::from_schema(self.json_schema()))
    }

    /// Returns the JSON Schema of the whole table.
    pub fn json_schema(&self) -> Value {
        let mut whole = json!({ "type": "object" });
        for part in self.parts() {
            let mut schema = (part.json_schema)();
            for element in part.path.rsplit('.').filter(|element| !element.is_empty()) {
                schema = json!({ "type": "object", "properties": { element: schema } });
            }
            merge_schemas(&mut whole, schema);
        }
        whole
    }
}

pub fn json_schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().subschema_for::<T>().to_value()
}

/// Adds the keys of `other` to `schema`. Where both describe the same thing, `schema` wins.
pub fn merge_schemas(schema: &mut Value, mut other: Value) {
    // A table that may be written as a single value has the table as its second form.
    if let Some(table) = other.pointer_mut("/anyOf/1")
        && schema.get("properties").is_some()
    {
        merge_schemas(table, schema.take());
        *schema = other;
        return;
    }
    let (Value::Object(schema), Value::Object(other)) = (schema, other) else {
        return;
    };
    for (keyword, value) in other {
        match (keyword.as_str(), schema.get_mut(&keyword), value) {
            ("properties", Some(Value::Object(known)), Value::Object(added)) => {
                for (name, property) in added {
                    match known.get_mut(&name) {
                        Some(known) => merge_schemas(known, property),
                        None => _ = known.insert(name, property),
                    }
                }
            }
            ("items" | "additionalProperties", Some(known), added) => merge_schemas(known, added),
            (_, Some(_), _) => {}
            (_, None, added) => _ = schema.insert(keyword, added),
        }
    }
}
