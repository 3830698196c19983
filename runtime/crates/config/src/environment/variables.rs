//! The keys that environment variables spell. A variable does not say where one name ends and the next begins.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::key::{index, uniform, words};
use super::{Cursor, Found, Key, Kind, View};

/// A variable below some table.
pub struct Variable<'a> {
    /// The rest of its name, in lower case.
    pub words: Vec<String>,
    pub found: Found<'a>,
}

/// Returns the words after `name`, if they begin with it. `max-size` is `MAXSIZE` or `MAX_SIZE`.
pub fn after_name<'w>(spelling: &'w [String], name: &str) -> Option<&'w [String]> {
    let after = |parts: &[&str]| {
        let (start, rest) = spelling.split_at_checked(parts.len())?;
        let mut pairs = start.iter().zip(parts);
        pairs.all(|(word, part)| uniform(word) == uniform(part)).then_some(rest)
    };
    after(&[name]).or_else(|| after(&words(name)).filter(|rest| rest.len() < spelling.len()))
}

/// Kubernetes sets such variables in each pod for every service, under the service's name.
fn is_kubernetes_service_variable(found: Found<'_>) -> bool {
    let is_number = |text: &str| text.parse::<u16>().is_ok();
    let value = &found.property.text;
    let name = Vec::from_iter(found.property.name.split('_'));
    match name[..] {
        [.., "SERVICE", "HOST"] => true,
        [.., "PORT"] if value.contains("://") => true,
        [.., "PORT", port, "TCP" | "UDP" | "SCTP"] | [.., "PORT", port, "TCP" | "UDP" | "SCTP", _] => is_number(port),
        _ => is_number(value) && name.windows(2).any(|pair| pair == ["SERVICE", "PORT"]),
    }
}

/// The shape of the values of a map.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// The fields of a table. Plain values and lists have none.
    pub fields: &'static [&'static str],
    pub may_be_single: bool,
}

impl Entry {
    pub const PLAIN: Self = Self {
        fields: &[],
        may_be_single: true,
    };

    /// Whether these words can follow an entry's name.
    fn accepts(self, rest: &[String]) -> bool {
        match rest.first() {
            None => self.may_be_single,
            Some(first) if self.fields.is_empty() => index(first).is_some(),
            Some(_) => self.fields.iter().any(|field| after_name(rest, field).is_some()),
        }
    }
}

impl<'a> Cursor<'a> {
    /// The variables below this key, without those of Kubernetes.
    pub fn variables(&self) -> Vec<Variable<'a>> {
        let leaves = self.clone().only(|source| source.kind == Kind::Variables).leaves();
        let own = leaves
            .into_iter()
            .filter(|(_, found)| !is_kubernetes_service_variable(*found));
        own.map(|(key, found)| Variable {
            words: key.elements().to_vec(),
            found,
        })
        .collect()
    }

    /// The written names of a map, and those that variables add. Such a name ends where a key of the entry begins.
    pub(super) fn entry_names(&self, entry: Entry) -> Vec<String> {
        let mut names = Vec::from_iter(self.written_names().into_iter().map(str::to_owned));
        for Variable { words, .. } in self.variables() {
            let mut rests = names.iter().filter_map(|name| after_name(&words, name));
            if rests.any(|rest| entry.accepts(rest)) {
                continue;
            }
            let length = (1..=words.len()).find(|&length| entry.accepts(&words[length..]));
            names.extend(length.map(|length| words[..length].join("-")));
        }
        names
    }
}

impl View<'_> {
    /// Whether a placeholder names this property, which makes it the application's own.
    pub fn refers_to(self, found: Found<'_>) -> bool {
        let squashed = Key::parse(&found.property.name).squashed();
        let properties = self.sources().flat_map(|source| source.properties());
        let mut named = properties.flat_map(|(_, property)| property.placeholder_keys());
        named.any(|name| Key::parse(name).squashed() == squashed)
    }
}

/// All the keys of a type of settings.
pub struct KnownKeys(Value);

impl KnownKeys {
    pub fn of<T: JsonSchema>() -> Self {
        let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
        Self(settings.into_generator().into_root_schema_for::<T>().to_value())
    }

    /// `schema` is a JSON Schema whose subschemas are inlined.
    pub fn from_schema(schema: Value) -> Self {
        Self(schema)
    }

    pub fn has(&self, words: &[String]) -> bool {
        !words.is_empty() && has_key(&self.0, words)
    }

    /// Whether the words begin with one of its own fields, whatever follows.
    pub fn has_start_of(&self, words: &[String]) -> bool {
        fields(&self.0).any(|(name, _)| after_name(words, name).is_some())
    }
}

fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

fn has_key(schema: &Value, words: &[String]) -> bool {
    let Some((first, rest)) = words.split_first() else {
        return true;
    };
    if let Some(forms) = schema["anyOf"].as_array() {
        return forms.iter().any(|form| has_key(form, words));
    }
    if schema["properties"].is_object() {
        return fields(schema).any(|(name, below)| after_name(words, name).is_some_and(|rest| has_key(below, rest)));
    }
    if schema["items"].is_object() {
        return index(first).is_some() && has_key(&schema["items"], rest);
    }
    let entry = &schema["additionalProperties"];
    if entry.is_object() {
        let max_name_words = words.len() - usize::from(entry["properties"].is_object());
        return (1..=max_name_words).any(|length| has_key(entry, &words[length..]));
    }
    schema["type"] == "object"
}
