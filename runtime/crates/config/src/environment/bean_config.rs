//! What one bean reads through `wasi:config/store`.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use indexmap::IndexMap;

use super::cursor::{Cursor, Found};
use super::key::index;
use super::{ConfigAccess, DeclaredSetting, Key, Kind, Located, Source, View};
use crate::diagnostics::{Problem, Problems, nearest};

/// The warnings about undeclared keys are limited, since each compares its key with all declared ones.
const MAX_WARNINGS: usize = 100;

/// A snapshot with placeholders resolved, so that no value can fail after the start.
#[derive(Debug, Clone, Default)]
pub struct BeanConfig {
    /// Maps a uniform key to the key as it is displayed, and its value.
    entries: IndexMap<Vec<String>, (String, String)>,
    /// The uniform keys of values that only a variable names, whose `_` may stand for `.` or `-`.
    by_squashed: HashMap<String, Vec<String>>,
}

impl BeanConfig {
    /// Reads `table` (the bean's `config`), the properties under its name, and the granted prefixes.
    pub fn read<'a>(
        view: View<'a>,
        table: Cursor<'a>,
        access: &'a ConfigAccess,
        declared: &IndexMap<String, Located<DeclaredSetting>>,
        metadata: Option<&Source>,
        problems: &mut Problems,
    ) -> Self {
        let mut config = Self::default();
        for prefix in &access.granted {
            let cursor = view.root().at(prefix);
            let itself = cursor.value().map(|found| (Key::default(), found));
            for (below, found) in itself.into_iter().chain(cursor.leaves()) {
                config.add(view, &prefix.join(&below), found, problems);
            }
        }
        let own = view.root().owned_by(access).over(table);
        let declared_keys: HashSet<String> = declared.keys().map(|name| Key::parse(name).squashed()).collect();
        let mentioned = LazyCell::new(|| placeholder_keys(metadata));
        let mut warnings = 0;
        for (key, found) in own.leaves() {
            if declared_keys.contains(&without_index(&key).squashed()) {
                continue;
            }
            problems.capture(check_list_item(&own, &key, found));
            config.add(view, &key, found, problems);
            let is_in_metadata = || mentioned.contains(&(Key::parse(&access.bean).squashed() + &key.squashed()));
            let is_checked = !declared.is_empty() && found.source.kind != Kind::Variables && warnings < MAX_WARNINGS;
            if is_checked && !is_in_metadata() {
                warnings += 1;
                problems.push(undeclared_key_warning(&access.bean, &key, declared).at(&found.property.key_place));
            }
        }
        for (name, setting) in declared {
            let key = Key::parse(name);
            let value = setting.value(view, &own.at(&key), &access.bean, name);
            if let Some(Some(value)) = problems.capture(value.map_err(|problem| problem.at(&setting.place))) {
                config.set(&key, value);
            }
        }
        config
    }

    fn add<'a>(&mut self, view: View<'a>, key: &Key, found: Found<'a>, problems: &mut Problems) {
        if let Some(value) = problems.capture(view.resolve(found)) {
            self.set(key, value);
            if found.source.kind == Kind::Variables {
                self.by_squashed.insert(key.squashed(), key.uniform());
            }
        }
    }

    /// Returns this configuration with some values overridden. Without any, it is not copied.
    pub fn with<'a>(self: &Arc<Self>, values: impl IntoIterator<Item = &'a (String, String)>) -> Arc<Self> {
        let mut config = self.clone();
        for (key, value) in values {
            Arc::make_mut(&mut config).set(&Key::parse(key), value.clone());
        }
        config
    }

    fn set(&mut self, key: &Key, value: String) {
        self.entries.insert(key.uniform(), (key.to_string(), value));
    }

    /// The value of a key in any spelling. A list of plain values is joined by commas.
    pub fn get(&self, key: &str) -> Option<String> {
        let key = Key::parse(key);
        if let Some(value) = self.single(&key) {
            return Some(value.to_owned());
        }
        let items = (0..).map_while(|index: usize| self.single(&key.child(&index.to_string())));
        let items: Vec<&str> = items.collect();
        (!items.is_empty()).then(|| items.join(","))
    }

    fn single(&self, key: &Key) -> Option<&str> {
        let by_variable = || self.entries.get(self.by_squashed.get(&key.squashed())?);
        let (_, value) = self.entries.get(&key.uniform()).or_else(by_variable)?;
        Some(value)
    }

    pub fn entries(&self) -> impl Iterator<Item = &(String, String)> {
        self.entries.values()
    }
}

/// A list comes whole from one source, so another cannot replace a later item alone.
fn check_list_item(root: &Cursor<'_>, key: &Key, found: Found<'_>) -> Result<(), Problem> {
    let Some((_, parent)) = key.elements().split_last().filter(|(last, _)| index(last).is_some()) else {
        return Ok(());
    };
    let list = parent
        .iter()
        .fold(root.clone(), |cursor, element| cursor.child(element));
    match list.child("0").value() {
        Some(first) if !std::ptr::eq(first.source, found.source) => list.list().map(drop),
        _ => Ok(()),
    }
}

/// The squashed keys of the placeholders in a bean's own metadata, such as that of a schedule.
fn placeholder_keys(metadata: Option<&Source>) -> HashSet<String> {
    let properties = metadata.into_iter().flat_map(Source::properties);
    let keys = properties.flat_map(|(_, property)| property.placeholder_keys());
    keys.map(|key| Key::parse(key).squashed()).collect()
}

fn without_index(key: &Key) -> Key {
    let named = key.elements().iter().take_while(|element| index(element).is_none());
    named.fold(Key::default(), |key, element| key.child(element))
}

fn undeclared_key_warning(bean: &str, key: &Key, declared: &IndexMap<String, Located<DeclaredSetting>>) -> Problem {
    let problem = Problem::warning("unknown-key", format!("`{bean}` declares no setting `{key}`"));
    match nearest(&key.to_string(), declared.keys().map(String::as_str)) {
        Some(known) => problem.fix(format!("did you mean `{known}`?")),
        None => problem.fix(format!("remove it, or declare it in [beans.{bean}.settings]")),
    }
}
