//! The endpoints `env`, `configprops` and `info`. Every value that they show has its secrets masked.

use serde_json::{Map, Value, json};

use super::report::in_context;
use wasmboot_config::diagnostics::{MASK, is_secret_key};
use wasmboot_config::environment::{Environment, Found, Key, Kind, Source};
use wasmboot_core::context::{Bean, Context};
use wasmboot_core::plan::Schema;

/// The tables that `configprops` shows.
const TABLES: [&str; 4] = ["app", "server", "management", "logging"];

pub(super) struct Properties<'a> {
    pub environment: &'a Environment,
    pub schema: &'a Schema,
}

/// The properties of one table or one bean, each with its value and its origin.
struct PropertyGroup<'a> {
    name: String,
    prefix: &'a str,
    inputs: Vec<(Key, Value)>,
}

/// Puts a value at a path. A key that has both a value and keys below it keeps the latter.
fn insert_at(tree: &mut Value, path: &[String], value: Value) {
    let mut node = tree;
    for name in path {
        if !node.is_object() {
            *node = json!({});
        }
        node = &mut node[name];
    }
    if node.is_null() {
        *node = value;
    }
}

impl Properties<'_> {
    fn masked_value(&self, found: Found<'_>) -> String {
        let resolved = self.environment.all().masked().resolve(found);
        let text = resolved.unwrap_or_else(|_| found.property.text.clone());
        self.environment.secrets.mask_value(&text).into_owned()
    }

    fn value_and_origin(&self, found: Found<'_>) -> Value {
        json!({ "value": self.masked_value(found), "origin": found.property.place.to_string() })
    }

    /// A variable that sets nothing that the application knows may be another program's secret, whatever its name.
    fn is_foreign_variable(&self, key: &Key, found: Found<'_>) -> bool {
        if found.source.kind != Kind::Variables || self.schema.has_key(key) {
            return false;
        }
        let other_sources = self
            .environment
            .all()
            .root()
            .only(|source| source.kind != Kind::Variables);
        !other_sources.at(key).exists()
    }

    fn describe(&self, key: &Key, found: Found<'_>) -> Value {
        let mut description = self.value_and_origin(found);
        if self.is_foreign_variable(key, found) {
            description["value"] = MASK.into();
        }
        description
    }

    fn with_profiles(&self, sources: Vec<Value>) -> Value {
        let profiles = &self.environment.profiles;
        json!({ "activeProfiles": profiles.active, "defaultProfiles": profiles.default, "propertySources": sources })
    }

    /// Answers `env`.
    pub fn all(&self) -> Value {
        let sources = self.environment.all().sources();
        self.with_profiles(sources.filter_map(|source| self.describe_source(source)).collect())
    }

    fn describe_source(&self, source: &Source) -> Option<Value> {
        let mut properties = Map::new();
        for (key, property) in source.properties() {
            properties.insert(property.name.clone(), self.describe(&key, Found { source, property }));
        }
        (!properties.is_empty()).then(|| json!({ "name": source.name, "properties": properties }))
    }

    /// Answers `env/KEY`, with the key's value in each source, strongest first.
    pub fn one(&self, key: &str) -> Option<Value> {
        let key = Key::parse(key);
        let describe = |found: Found<'_>| json!({ "name": found.source.name, "property": self.describe(&key, found) });
        let sources: Vec<Value> = self.environment.all().root().at(&key).values().map(describe).collect();
        let strongest = sources.first()?;
        let property = json!({ "source": strongest["name"], "value": strongest["property"]["value"] });
        let mut description = self.with_profiles(sources);
        description["property"] = property;
        Some(description)
    }

    pub fn info(&self) -> Value {
        let mut info = json!({});
        for (key, found) in self.environment.trusted().at("info").leaves() {
            insert_at(&mut info, key.elements(), self.masked_value(found).into());
        }
        let version_path = ["wasmboot".to_owned(), "version".to_owned()];
        insert_at(&mut info, &version_path, env!("CARGO_PKG_VERSION").into());
        info
    }

    /// Answers `configprops`, with what is set in wasmboot's own tables and what each bean can read.
    pub fn bound(&self, context: &Context, prefix: &str) -> Option<Value> {
        let tables = TABLES.into_iter().map(|table| self.table_group(table));
        let beans = context.beans().map(|bean| self.bean_group(bean));
        let mut groups = Map::new();
        for group in tables.chain(beans) {
            if !group.prefix.starts_with(prefix) || group.inputs.is_empty() {
                continue;
            }
            let mut properties = json!({});
            let mut inputs = json!({});
            for (key, input) in group.inputs {
                insert_at(&mut properties, key.elements(), input["value"].clone());
                insert_at(&mut inputs, key.elements(), input);
            }
            let description = json!({ "prefix": group.prefix, "properties": properties, "inputs": inputs });
            groups.insert(group.name, description);
        }
        if groups.is_empty() && !prefix.is_empty() {
            return None;
        }
        Some(in_context(context, json!({ "beans": groups })))
    }

    fn table_group<'t>(&self, table: &'t str) -> PropertyGroup<'t> {
        let mut inputs = Vec::new();
        for (key, found) in self.environment.trusted().at(table).leaves() {
            let input = self.describe(&Key::parse(&format!("{table}.{key}")), found);
            inputs.push((key, input));
        }
        PropertyGroup {
            name: format!("wasmboot.{table}"),
            prefix: table,
            inputs,
        }
    }

    fn bean_group<'b>(&self, bean: &'b Bean) -> PropertyGroup<'b> {
        let entries = bean.definition.config.entries();
        let inputs = entries.map(|(key, value)| (Key::parse(key), self.bean_input(bean, key, value)));
        PropertyGroup {
            name: bean.name().to_owned(),
            prefix: bean.name(),
            inputs: inputs.collect(),
        }
    }

    /// A bean's configuration has only values, so the origin is that of the first property that could have supplied this one.
    fn bean_input(&self, bean: &Bean, key: &str, value: &str) -> Value {
        let view = self.environment.all();
        let name = bean.name();
        let candidates = [
            format!("{name}.{key}"),
            format!("beans.{name}.config.{key}"),
            key.to_owned(),
        ];
        let mut values = candidates.iter().filter_map(|candidate| view.at(candidate).value());
        let mut input = match values.find(|found| view.resolve(*found).is_ok_and(|text| text == value)) {
            Some(found) => self.value_and_origin(found),
            None => json!({ "value": self.environment.secrets.mask_value(value) }),
        };
        let declared = bean.definition.settings.settings.get(key);
        if is_secret_key(key) || declared.is_some_and(|setting| setting.secret) {
            input["value"] = MASK.into();
        }
        input
    }
}
