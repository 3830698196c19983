//! All declarations of a context, and what they resolve to as things stand.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use super::declaration::{Declaration, declare, report_without_source};
use super::manifests::Manifests;
use super::reader::Reader;
use super::sources::Sources;
use super::{Definition, SourceBuilder, Starter, provided};
use crate::diagnostics::{Problem, Problems};
use crate::environment::{BeanNames, Environment};
use crate::plan::conditions::{Entry, Outcome, Selection, Verdicts, check_static};
use crate::sandbox::Name;

type BeansTest = dyn Fn(&[&Definition]) -> bool + Send + Sync;

/// What resolving needs to know of the context.
pub(crate) struct Surroundings {
    pub is_lazy_by_default: bool,
    pub allows_overriding: bool,
    /// The names of the factories and scopes that host code adds.
    pub factories: Vec<String>,
    pub scopes: Vec<String>,
    /// Whether these beans make a web application.
    pub is_web: Box<BeansTest>,
    /// The beans that the parent context shares.
    pub inherited: Vec<Arc<Definition>>,
}

/// Extensions change the declarations and the environment, after which it is resolved afresh.
pub(crate) struct Registry {
    pub environment: Environment,
    pub verdicts: Verdicts,
    /// The beans that exist already, whose definitions stay as they were.
    pub fixed: HashMap<Arc<str>, Arc<Definition>>,
    pub(super) declarations: Vec<Declaration>,
    /// The beans that post-processors removed, each with who did.
    pub(super) removed: Vec<(String, String)>,
    /// The tables without a source, which code or a post-processor may yet define.
    undefined: Vec<String>,
    manifests: Manifests,
    builder: Arc<dyn SourceBuilder>,
    sources: Sources,
}

pub(crate) struct Resolved {
    /// The beans that exist, in the order they were registered.
    pub definitions: Vec<Arc<Definition>>,
    /// With the beans' own property sources.
    pub environment: Environment,
    pub outcomes: Vec<Outcome>,
    /// The beans that wait for a verdict, each with its judge.
    pub unjudged: Vec<(Definition, String)>,
    pub problems: Problems,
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

impl Registry {
    /// Follows the manifest's imports.
    pub fn new(
        mut environment: Environment,
        manifest: &Path,
        builder: Arc<dyn SourceBuilder>,
        problems: &mut Problems,
    ) -> Self {
        let manifests = Manifests::load(&mut environment, manifest, problems);
        environment.learn_secrets();
        Self {
            environment,
            verdicts: Verdicts::new(),
            fixed: HashMap::new(),
            declarations: Vec::new(),
            removed: Vec::new(),
            undefined: Vec::new(),
            manifests,
            builder,
            sources: Sources::default(),
        }
    }

    /// Finds the beans that the manifests and their scans name.
    pub fn declare(&mut self, problems: &mut Problems) {
        (self.declarations, self.undefined) =
            declare(self.environment.trusted(), &self.manifests, &*self.builder, problems);
    }

    /// The environment with the beans' own property sources, without building anything.
    pub fn full_environment(&self, problems: &mut Problems) -> Environment {
        let mut resolved = Resolved::new(self.environment.clone());
        let readers = resolved.read_settings(&self.declarations, &self.manifests.starters);
        resolved.learn_secrets(&readers.iter().collect::<Vec<_>>());
        problems.extend(resolved.problems);
        resolved.environment
    }

    pub fn resolve(&mut self, around: &Surroundings) -> Resolved {
        let mut resolved = Resolved::new(self.environment.clone());
        let starters = &self.manifests.starters;
        for name in &self.undefined {
            let is_added = self
                .declarations
                .iter()
                .any(|known| known.name == *name && known.reads_as.is_none());
            if !is_added {
                report_without_source(
                    self.environment.trusted(),
                    name,
                    &self.declarations,
                    &mut resolved.problems,
                );
            }
        }
        for (name, by) in &self.removed {
            resolved.leave_out(name, format!("was removed by {by}"), None);
        }
        let mut readers = resolved.read_settings(&self.declarations, starters);
        readers.retain(|reader| resolved.passes_static_conditions(reader, starters, true));

        let requests = readers.iter().flat_map(Reader::requests).map(|(_, _, request)| request);
        self.sources.load(requests, &*self.builder);
        let (readers, entries) = resolved.define(readers, &self.sources, starters, around);

        let selection = Selection::new(entries, starters, around, &self.verdicts);
        let (chosen, mut definitions) = resolved.take(selection);
        resolved.finish(chosen.iter().map(|&index| &readers[index]).collect(), &mut definitions);

        let current = definitions.into_iter().map(|definition| {
            self.fixed
                .get(&definition.name)
                .cloned()
                .unwrap_or_else(|| Arc::new(definition))
        });
        resolved.definitions = current.collect();
        let names: HashSet<Arc<str>> = resolved
            .definitions
            .iter()
            .map(|definition| definition.name.clone())
            .collect();
        resolved.definitions.extend(
            self.fixed
                .values()
                .filter(|fixed| !names.contains(&fixed.name))
                .cloned(),
        );
        resolved
    }
}

impl Resolved {
    pub fn new(environment: Environment) -> Self {
        Self {
            definitions: Vec::new(),
            environment,
            outcomes: Vec::new(),
            unjudged: Vec::new(),
            problems: Problems::default(),
            absent: Vec::new(),
        }
    }

    fn leave_out(&mut self, name: &str, reason: String, definition: Option<Definition>) {
        let name = name.to_owned();
        self.absent.push(Absent {
            name,
            reason,
            definition,
        });
    }

    fn fail(&mut self, declaration: &Declaration, problem: Problem) {
        self.problems.push(problem.at(&declaration.place));
        self.leave_out(&declaration.name, "could not be read".to_owned(), None);
    }

    /// Binds each declaration, and adds the property sources that the beans name.
    fn read_settings<'a>(&mut self, declarations: &'a [Declaration], starters: &[Starter]) -> Vec<Reader<'a>> {
        let by_name: HashMap<_, _> = declarations
            .iter()
            .map(|declaration| (declaration.name.as_str(), declaration))
            .collect();
        let names: Arc<BeanNames> = Arc::new(by_name.keys().copied().collect());
        let mut readers = Vec::new();
        for declaration in declarations {
            if let Some(starter) = declaration
                .starter
                .map(|starter| &starters[starter])
                .filter(|starter| starter.is_excluded)
            {
                let reason = format!("the starter `{}` is in `app.autoconfigure.exclude`", starter.name);
                self.leave_out(&declaration.name, format!("is left out: {reason}"), None);
                self.outcomes.push(Outcome::new(&declaration.name, false, reason));
                continue;
            }
            match Reader::new(
                declaration,
                &by_name,
                &names,
                self.environment.trusted(),
                &mut self.problems,
            ) {
                Ok(reader) if reader.settings.is_abstract => self.absent.push(Absent::of_abstract(&declaration.name)),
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

    /// They are checked before building, so that what is left out is never built, and again with the
    /// component's metadata. The first time is recorded only if it fails.
    fn passes_static_conditions(&mut self, reader: &Reader<'_>, starters: &[Starter], is_first_time: bool) -> bool {
        let starter = reader.declaration.starter.map(|starter| &starters[starter]);
        let reach = reader.has_supplied_conditions.then_some(&reader.reach);
        let outcomes = check_static(
            &reader.declaration.name,
            &reader.settings,
            starter,
            &self.environment,
            reach,
            &mut self.problems,
        );
        let failed = outcomes
            .iter()
            .find(|outcome| !outcome.holds)
            .map(|outcome| format!("is left out: {}", outcome.reason));
        if failed.is_some() || !is_first_time {
            self.outcomes.extend(outcomes);
        }
        failed
            .map(|reason| self.leave_out(&reader.declaration.name, reason, None))
            .is_none()
    }

    fn define<'a>(
        &mut self,
        readers: Vec<Reader<'a>>,
        sources: &Sources,
        starters: &[Starter],
        around: &Surroundings,
    ) -> (Vec<Reader<'a>>, Vec<Entry>) {
        let mut defined = (Vec::new(), Vec::new());
        for mut reader in readers {
            match reader.define(sources, self.environment.trusted(), around, &mut self.problems) {
                Ok(_) if !self.passes_static_conditions(&reader, starters, false) => {}
                Ok(definition) => {
                    let starter = reader.declaration.starter;
                    defined.extend([(reader, Entry { definition, starter })]);
                }
                Err(problem) => self.fail(reader.declaration, problem),
            }
        }
        defined
    }

    /// Keeps what the selection says of each bean, and gives the chosen ones with their positions.
    fn take(&mut self, selection: Selection) -> (Vec<usize>, Vec<Definition>) {
        self.outcomes.extend(selection.outcomes);
        self.problems.extend(selection.problems);
        self.unjudged = selection.unjudged;
        for (definition, reason) in selection.left_out {
            self.leave_out(
                &definition.name.clone(),
                format!("is left out: {reason}"),
                Some(definition),
            );
        }
        selection.chosen.into_iter().unzip()
    }

    fn finish(&mut self, readers: Vec<&Reader<'_>>, definitions: &mut [Definition]) {
        for index in 0..definitions.len() {
            if definitions[index].bodies.is_empty() {
                definitions[index].world =
                    provided::from_importers(&definitions[index], definitions, &mut self.problems).into();
            }
        }
        self.learn_secrets(&readers);
        for (reader, definition) in readers.iter().zip(definitions) {
            reader.finish(definition, &self.environment, &mut self.problems);
        }
    }

    fn learn_secrets(&mut self, readers: &[&Reader<'_>]) {
        let mut has_new_secrets = false;
        for reader in readers {
            has_new_secrets |= !reader.settings.properties.is_empty();
            for (setting, _) in reader.settings.settings.iter().filter(|(_, setting)| setting.secret) {
                self.environment.declare_secret(&reader.declaration.name, setting);
                has_new_secrets = true;
            }
        }
        if has_new_secrets {
            self.environment.learn_secrets();
        }
    }

    /// Completes "`name` …", for a name that is declared but is not a bean.
    pub fn why_absent(&self, name: &str) -> Option<&str> {
        self.absent
            .iter()
            .find(|absent| absent.name == name)
            .map(|absent| absent.reason.as_str())
    }

    /// A note for each absent bean that exports an interface, or might.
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

    fn of_abstract(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            reason: Self::ABSTRACT.to_owned(),
            definition: None,
        }
    }
}
