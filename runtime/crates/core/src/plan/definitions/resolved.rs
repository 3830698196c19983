//! The definitions that result from the current declarations, and the stages of resolving them.

use std::collections::HashMap;
use std::sync::Arc;

use super::declaration::Declaration;
use super::limits;
use super::reader::Reader;
use super::sources::Sources;
use super::{Definition, ResolveOptions, Schema, StarterManifest, provided};
use crate::plan::conditions::{Entry, Outcome, Selection, check_static};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{BeanNames, Environment};
use wasmboot_sandbox::Name;

pub struct Resolved {
    /// The beans that exist, in the order they were registered.
    pub definitions: Vec<Arc<Definition>>,
    /// It includes the beans' own property sources.
    pub environment: Environment,
    pub outcomes: Vec<Outcome>,
    /// The beans that wait for a verdict, each with the name of its condition bean.
    pub awaiting_verdict: Vec<(Definition, String)>,
    pub problems: Problems,
    pub schema: Arc<Schema>,
    /// The names of the factories that starters have added, sorted.
    pub(crate) factories: Vec<String>,
    absent: Vec<Absent>,
}

/// A declaration that did not become a bean.
struct Absent {
    name: String,
    /// Completes "`name` …".
    reason: String,
    /// `None` if its component was not read.
    definition: Option<Definition>,
}

impl Resolved {
    pub fn new(environment: Environment, schema: Arc<Schema>) -> Self {
        Self {
            schema,
            definitions: Vec::new(),
            factories: Vec::new(),
            environment,
            outcomes: Vec::new(),
            awaiting_verdict: Vec::new(),
            problems: Problems::default(),
            absent: Vec::new(),
        }
    }

    pub fn has_unread_beans(&self) -> bool {
        self.absent.iter().any(|absent| absent.reason == Absent::UNREADABLE)
    }

    pub(super) fn leave_out(&mut self, name: &str, reason: String, definition: Option<Definition>) {
        let name = name.to_owned();
        self.absent.push(Absent {
            name,
            reason,
            definition,
        });
    }

    pub(super) fn weave(&mut self, weaving: &super::Weaving, definitions: &mut [Definition]) {
        let absent: Vec<_> = self.absent.iter().map(|absent| absent.name.as_str()).collect();
        weaving.apply(definitions, &absent, &mut self.problems);
    }

    fn fail(&mut self, declaration: &Declaration, problem: Problem) {
        self.problems.push(problem.at(&declaration.place));
        self.leave_out(&declaration.name, Absent::UNREADABLE.to_owned(), None);
    }

    /// Binds each declaration, and adds the property sources that the beans name.
    pub(super) fn read_settings<'a>(
        &mut self,
        declarations: &'a [Declaration],
        starters: &[StarterManifest],
    ) -> Vec<Reader<'a>> {
        if let Err(problem) = limits::check_count(declarations.len(), &self.environment.policy) {
            self.problems.push(problem);
            return Vec::new();
        }
        let by_name: HashMap<_, _> = declarations
            .iter()
            .map(|declaration| (declaration.name.as_str(), declaration))
            .collect();
        let names: Arc<BeanNames> = {
            // A bean that was removed does not leave its properties to one with a similar name.
            let removed = self.absent.iter().map(|absent| absent.name.as_str());
            Arc::new(by_name.keys().copied().chain(removed).collect())
        };
        let mut readers = Vec::new();
        for declaration in declarations {
            let starter = declaration.starter.map(|index| &starters[index]);
            if let Some(starter) = starter.filter(|starter| starter.is_excluded) {
                let reason = format!("the starter `{}` is in `app.autoconfigure.exclude`", starter.name);
                self.leave_out(&declaration.name, format!("is left out: {reason}"), None);
                self.outcomes.push(Outcome::new(&declaration.name, false, reason));
                continue;
            }
            match Reader::new(
                declaration,
                &by_name,
                &names,
                &self.schema,
                self.environment.trusted(),
                &mut self.problems,
            ) {
                Ok(reader) if reader.settings.is_abstract => self.absent.push(Absent::abstract_bean(&declaration.name)),
                Ok(reader) => readers.push(reader),
                Err(problem) => self.fail(declaration, problem),
            }
        }
        for reader in readers.iter().filter(|reader| !reader.settings.properties.is_empty()) {
            if self.environment.profiles.accept(&reader.settings.profile) {
                for path in &reader.settings.properties {
                    self.environment
                        .add_bean_file(path, Some(&reader.reach), &mut self.problems);
                }
            }
        }
        readers
    }

    /// Checks the conditions that need no other bean. This happens before building, so that an excluded bean is never
    /// built, and again with the component's metadata. The first check is recorded only if it fails.
    pub(super) fn passes_static_conditions(
        &mut self,
        reader: &Reader<'_>,
        starters: &[StarterManifest],
        is_first_time: bool,
    ) -> bool {
        let starter = reader.declaration.starter.map(|starter| &starters[starter]);
        let reach = |key: &str| reader.supplied_conditions.contains(&key).then_some(&reader.reach);
        let outcomes = check_static(
            &reader.declaration.name,
            &reader.settings,
            starter,
            &self.environment,
            &reach,
            &mut self.problems,
        );
        let failed = outcomes
            .iter()
            .find(|outcome| !outcome.holds)
            .map(|outcome| format!("is left out: {}", outcome.reason));
        if failed.is_some() || !is_first_time {
            self.outcomes.extend(outcomes);
        }
        let Some(reason) = failed else { return true };
        self.leave_out(&reader.declaration.name, reason, None);
        false
    }

    pub(super) fn define<'a>(
        &mut self,
        readers: Vec<Reader<'a>>,
        sources: &Sources,
        starters: &[StarterManifest],
        options: &ResolveOptions,
    ) -> (Vec<Reader<'a>>, Vec<Entry>) {
        let mut defined = Vec::new();
        let mut entries = Vec::new();
        for mut reader in readers {
            match reader.define(sources, self.environment.trusted(), options, &mut self.problems) {
                Ok(_) if !self.passes_static_conditions(&reader, starters, false) => {}
                Ok(definition) => {
                    let starter = reader.declaration.starter;
                    entries.push(Entry { definition, starter });
                    defined.push(reader);
                }
                Err(problem) => self.fail(reader.declaration, problem),
            }
        }
        (defined, entries)
    }

    /// Records the outcome for each bean, and returns the chosen ones with their positions.
    pub(super) fn apply_selection(&mut self, selection: Selection) -> (Vec<usize>, Vec<Definition>) {
        self.outcomes.extend(selection.outcomes);
        self.problems.extend(selection.problems);
        self.awaiting_verdict = selection.awaiting_verdict;
        for (definition, reason) in selection.left_out {
            self.leave_out(
                &definition.name.clone(),
                format!("is left out: {reason}"),
                Some(definition),
            );
        }
        selection.chosen.into_iter().unzip()
    }

    pub(super) fn finish(&mut self, readers: Vec<&Reader<'_>>, definitions: &mut [Definition]) {
        for index in 0..definitions.len() {
            if !definitions[index].settings.provides.is_empty() {
                let mut found = Problems::default();
                definitions[index].world =
                    provided::imported_exports(&definitions[index], definitions, &mut found).into();
                // A bean that could not be read may be the one that imports it.
                let may_be_imported = self.has_unread_beans();
                self.problems.extend(
                    found
                        .into_iter()
                        .filter(|problem| !may_be_imported || problem.code != "unused-interface"),
                );
            }
        }
        self.learn_secrets(&readers);
        for (reader, definition) in readers.iter().zip(definitions) {
            reader.finish(definition, &self.environment, &mut self.problems);
        }
    }

    pub(super) fn learn_secrets(&mut self, readers: &[&Reader<'_>]) {
        let mut has_new_secrets = false;
        for reader in readers {
            has_new_secrets |= !reader.settings.properties.is_empty();
            for (setting, _) in reader.settings.settings.iter().filter(|(_, setting)| setting.secret) {
                self.environment.declare_secret(&reader.declaration.name, setting);
                has_new_secrets = true;
            }
        }
        if has_new_secrets {
            self.environment.collect_secrets();
        }
    }

    /// Completes "`name` …", for a name that is declared but is not a bean.
    pub fn why_absent(&self, name: &str) -> Option<&str> {
        self.absent
            .iter()
            .find(|absent| absent.name == name)
            .map(|absent| absent.reason.as_str())
    }

    /// Returns a note for each absent bean that exports an interface, or might.
    pub fn absent_providers(&self, import: &Name) -> Vec<String> {
        let note = |absent: &Absent| match &absent.definition {
            Some(definition) if !definition.exports_called(import.as_str()) => None,
            Some(_) => Some(format!("`{}` exports it, but {}", absent.name, absent.reason)),
            None if absent.reason == Absent::ABSTRACT => None,
            None => Some(format!("`{}` may export it, but {}", absent.name, absent.reason)),
        };
        self.absent.iter().filter_map(note).collect()
    }
}

impl Absent {
    const ABSTRACT: &str = "is abstract";
    const UNREADABLE: &str = "could not be read";

    fn abstract_bean(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            reason: Self::ABSTRACT.to_owned(),
            definition: None,
        }
    }
}
