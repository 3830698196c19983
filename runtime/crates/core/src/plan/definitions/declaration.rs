//! A definition before its settings are read: its name, and the layers that they come from.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;

use super::manifests::{Manifest, Manifests};
use super::{Definition, Schema, Scope, SourceBuilder};
use wasmboot_config::diagnostics::{Place, Problem, Problems, Severity, display_path, nearest};
use wasmboot_config::environment::{Cursor, Key, Kind, Shorthand, Source, View, asks_for_protection};
use wasmboot_config::files::format_1;
use wasmboot_config::policy::Policy;

/// The keys that make a table a definition, rather than a change to one that is defined elsewhere.
const DEFINING_KEYS: [&str; 5] = ["source", "sources", "factory", "parent", "abstract"];

#[derive(Clone, Default)]
pub(super) struct Declaration {
    pub name: String,
    pub place: Option<Place>,
    /// The other manifests that define a bean of this name. Their settings do not apply to this one.
    pub conflicting_manifests: Vec<Arc<Source>>,
    /// What scanning found, as a weakest layer with `source`.
    pub scanned: Option<Arc<Source>>,
    pub is_only_scanned: bool,
    /// What post-processors set, weakest first.
    pub edits: Vec<Edit>,
    pub starter: Option<usize>,
    /// Its scope unless one is set. Its children do not inherit this.
    pub default_scope: Option<Scope>,
    /// The parent's name, if a bean chose this one's name. Such a name must not give access to properties or grants, so
    /// those are looked up under the parent's name.
    pub reads_as: Option<String>,
}

#[derive(Clone)]
pub(super) struct Edit {
    pub source: Arc<Source>,
    /// The post-processor that made it, unless that is host code.
    pub author: Option<Arc<Definition>>,
}

impl Declaration {
    /// Returns its own settings, without those of its parent or its component.
    pub fn cursor<'a>(&'a self, view: View<'a>, with_supplied: bool) -> Cursor<'a> {
        let is_conflicting = |source: &Source| {
            self.conflicting_manifests
                .iter()
                .any(|other| std::ptr::eq(&**other, source))
        };
        let mut cursor = view
            .at("beans")
            .only(|source| !is_conflicting(source) && self.reads_as.is_none())
            .named(&self.name);
        if let Some(scanned) = &self.scanned {
            cursor = cursor.over(scanned.at(""));
        }
        let edits = self.edits.iter().filter(|edit| with_supplied || edit.author.is_none());
        let cursor = edits.fold(cursor, |weaker, edit| edit.source.at("").over(weaker));
        cursor.with_key(Key::parse("beans").child(&self.name))
    }

    /// A tenant's bean keeps the settings of the template's that it replaces, unless just one of the two has a factory.
    fn apply_overlay(&mut self, overlay: &Source, view: View<'_>) {
        let own = overlay.at("beans").named(&self.name);
        let in_template = view
            .at("beans")
            .only(|source| source.kind == Kind::Manifest)
            .named(&self.name);
        let replaces_template = own.child("source").exists() || is_made_by_factory(&own);
        if replaces_template && is_made_by_factory(&own) != is_made_by_factory(&in_template) {
            self.conflicting_manifests = defining_manifests(view, &self.name);
            self.scanned = None;
        }
    }
}

fn is_definition(table: &Cursor<'_>) -> bool {
    DEFINING_KEYS.iter().any(|key| table.child(key).exists())
}

fn is_made_by_factory(table: &Cursor<'_>) -> bool {
    table.child("provides").exists() || table.child("sources").exists()
}

/// A stub that names no interface replaces another bean, so it defines none.
fn only_stubs_another(table: &Cursor<'_>) -> bool {
    let has_only_stub_keys = table
        .written_names()
        .iter()
        .all(|key| ["factory", "functions"].contains(key));
    let factory = table.child("factory").value();
    has_only_stub_keys && factory.is_some_and(|found| found.property.text == "stub")
}

/// A name is a key of the properties and a word in logs, so it is kept plain.
pub(super) fn check_name(name: &str) -> Result<(), Problem> {
    if name.starts_with(char::is_alphanumeric) && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c)) {
        return Ok(());
    }
    Err(
        Problem::error("invalid-name", format!("`{name}` cannot be the name of a bean"))
            .fix("use letters, digits, `-` and `_`, and start with a letter or a digit"),
    )
}

/// Finds every definition's name, in the order of registration, and the names of the tables that
/// only change a definition.
pub(super) fn declare(
    view: View<'_>,
    all: &Manifests,
    builder: &dyn SourceBuilder,
    problems: &mut Problems,
) -> (Vec<Declaration>, Vec<String>) {
    let is_imported = |source: &Source| {
        all.manifests
            .iter()
            .flat_map(|manifest| &manifest.source)
            .any(|imported| std::ptr::eq(&**imported, source))
    };
    let own_tables = view.at("beans").only(|source| !is_imported(source));
    let mut declarations: Vec<Declaration> = Vec::new();
    let mut undefined = Vec::new();
    for manifest in &all.manifests {
        let table = manifest
            .source
            .as_ref()
            .map_or(own_tables.clone(), |source| source.at("beans"));
        let mut scanned = scan(manifest, builder, view.policy(), problems);
        for name in table.written_names() {
            let own = table.named(name);
            let is_defined_here = is_definition(&own.clone().only(|source| source.kind == Kind::Manifest));
            // A bean that a factory makes replaces a scanned one of its name, and does not get its source.
            let replaces_scanned = is_defined_here && is_made_by_factory(&own);
            let found = scanned.shift_remove(name).filter(|_| !replaces_scanned);
            if !is_defined_here && found.is_none() {
                undefined.push((name, own, manifest.starter));
                continue;
            }
            let is_conflicting =
                |other: &Arc<Source>| !own.clone().only(|source| std::ptr::eq(source, &**other)).exists();
            declarations.push(Declaration {
                name: name.to_owned(),
                place: own.key_place().map(|(place, _)| place.clone()),
                conflicting_manifests: defining_manifests(view, name)
                    .into_iter()
                    .filter(is_conflicting)
                    .collect(),
                scanned: found.map(|(source, _)| source),
                starter: manifest.starter,
                ..Declaration::default()
            });
        }
        declarations.extend(scanned.into_iter().map(|(name, (source, place))| Declaration {
            conflicting_manifests: defining_manifests(view, &name),
            name,
            place: Some(place),
            scanned: Some(source),
            is_only_scanned: true,
            starter: manifest.starter,
            ..Declaration::default()
        }));
    }
    let mut known: HashSet<String> = declarations
        .iter()
        .map(|declaration| declaration.name.clone())
        .collect();
    let mut changes = Vec::new();
    for (name, table, starter) in undefined {
        let Some((place, _)) = table.key_place().filter(|_| !known.contains(name)) else {
            continue;
        };
        if is_definition(&table) && !only_stubs_another(&table) {
            known.insert(name.to_owned());
            declarations.push(Declaration {
                name: name.to_owned(),
                place: Some(place.clone()),
                starter,
                ..Declaration::default()
            });
        } else {
            changes.push(name.to_owned());
        }
    }
    declarations.retain(|declaration| {
        let checked = check_name(&declaration.name).map_err(|problem| problem.at(&declaration.place));
        problems.capture(checked).is_some()
    });
    if let Some(overlay) = view.sources().find(|source| source.is_overlay) {
        for declaration in &mut declarations {
            declaration.apply_overlay(overlay, view);
        }
    }
    (declarations, changes)
}

/// Arguments and files may change any definition, so only manifests can conflict with each other.
pub(super) fn defining_manifests(view: View<'_>, name: &str) -> Vec<Arc<Source>> {
    let manifests = view.sources().filter(|source| source.kind == Kind::Manifest);
    let defining = manifests.filter(|manifest| is_definition(&manifest.at("beans").named(name)));
    defining.filter_map(|manifest| view.shared(manifest)).collect()
}

fn scan(
    manifest: &Manifest,
    builder: &dyn SourceBuilder,
    policy: &Arc<Policy>,
    problems: &mut Problems,
) -> IndexMap<String, (Arc<Source>, Place)> {
    let mut scanned = IndexMap::new();
    for Shorthand(folder) in &manifest.scan {
        for (name, path) in folder.scan(builder, policy, problems) {
            let origin = format!("{}, scanned", display_path(&path));
            let source = Source::from_pairs(
                &origin,
                Kind::Manifest,
                [("source".to_owned(), path.to_string_lossy().into_owned())],
                policy,
            );
            let Some(source) = problems.capture(source) else {
                continue;
            };
            let place = Place::named(&*origin);
            if let Some((_, first)) = scanned.insert(name.clone(), (Arc::new(source), place)) {
                problems.push(
                    Problem::error("duplicate-bean", format!("scanning finds two beans called `{name}`"))
                        .note(format!("{first}; and {origin}"))
                        .fix("rename one, or leave it out with `exclude`"),
                );
            }
        }
    }
    scanned
}

pub(super) fn report_without_source(
    view: View<'_>,
    schema: &Schema,
    name: &str,
    known: &[Declaration],
    problems: &mut Problems,
) {
    let table = view.at("beans").named(name);
    let Some((place, kind)) = table.key_place() else {
        return;
    };
    // A misspelt `source` is the likeliest cause, and binding reports that.
    let errors = problems.error_count();
    schema.bind_bean(view, &table, problems);
    if problems.error_count() > errors {
        return;
    }
    let problem = Problem::error(
        "no-source",
        format!("`{name}` has settings, but no `source`, and scanning did not find it"),
    );
    let problem = match nearest(name, known.iter().map(|declaration| declaration.name.as_str())) {
        Some(near) => problem.fix(format!("did you mean `{near}`?")),
        None if table.child("provides").exists() => problem.fix("add factory = \"sql\", \"http\" or \"stub\""),
        None => problem.fix("add source = \"path/to/component.wasm\", or a project's folder"),
    };
    let problem = problem.at(place);
    let is_protected = || {
        table
            .leaves()
            .iter()
            .any(|(key, _)| asks_for_protection(key.elements()))
    };
    problems.push(if kind == Kind::Manifest || is_definition(&table) {
        problem
    } else if is_protected() {
        format_1::downgrade_to_warning(problem)
    } else {
        problem.with_severity(Severity::Warning)
    });
}
