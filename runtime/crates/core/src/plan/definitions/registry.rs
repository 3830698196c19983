//! All declarations of a context, which extensions may still change.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::declaration::{Declaration, declare, report_without_source};
use super::manifests::Manifests;
use super::reader::Reader;
use super::sources::Sources;
use super::{Definition, Resolved, Schema, SourceBuilder, SourceRequest, Weaving, variables};
use crate::plan::conditions::{Selection, Verdicts};
use wasmboot_config::diagnostics::Problems;
use wasmboot_config::environment::{Environment, Located};

type BeansTest = dyn Fn(&[&Definition]) -> bool + Send + Sync;

/// What resolving needs to know about the context.
pub struct ResolveOptions {
    pub is_lazy_by_default: bool,
    pub allows_overriding: bool,
    /// The names of the factories and scopes that host code adds.
    pub factories: Vec<String>,
    pub scopes: Vec<String>,
    /// Whether these beans make a web application.
    pub is_web: Box<BeansTest>,
    /// The beans that the parent context shares.
    pub inherited: Vec<Arc<Definition>>,
    pub weaving: Weaving,
}

/// The files and folders that the definitions refer to.
pub struct ReferencedFiles {
    pub sources: Vec<(SourceRequest, Located<PathBuf>)>,
    /// Imported manifests, and the beans' files of properties.
    pub files: Vec<PathBuf>,
    pub scanned: Vec<PathBuf>,
    /// The granted folders, each with whether it is read-only.
    pub folders: Vec<(PathBuf, bool)>,
}

/// Extensions change the declarations or the environment, and the registry then resolves everything again. Components are
/// read only once, so that is cheap, and no kind of change needs code of its own.
pub struct Registry {
    pub environment: Environment,
    pub schema: Arc<Schema>,
    pub verdicts: Verdicts,
    /// The beans that exist already, whose definitions stay as they were.
    pub fixed: HashMap<Arc<str>, Arc<Definition>>,
    pub(super) declarations: Vec<Declaration>,
    /// The beans that post-processors removed, each with the name of the post-processor.
    pub(super) removed: Vec<(String, String)>,
    /// The tables without a source, which code or a post-processor may yet define.
    undefined: Vec<String>,
    manifests: Manifests,
    builder: Arc<dyn SourceBuilder>,
    sources: Sources,
}

impl Registry {
    /// Follows the manifest's imports.
    pub fn new(
        mut environment: Environment,
        manifest: &Path,
        schema: Arc<Schema>,
        builder: Arc<dyn SourceBuilder>,
        problems: &mut Problems,
    ) -> Self {
        let manifests = Manifests::load(&mut environment, manifest, problems);
        environment.collect_secrets();
        Self {
            environment,
            schema,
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

    /// Returns the environment with the beans' own property sources, without building anything.
    pub fn full_environment(&self, problems: &mut Problems) -> Environment {
        let mut resolved = Resolved::new(self.environment.clone(), self.schema.clone());
        let readers = resolved.read_settings(&self.declarations, &self.manifests.starters);
        resolved.learn_secrets(&readers.iter().collect::<Vec<_>>());
        problems.extend(resolved.problems);
        resolved.environment
    }

    /// Builds the sources of the beans that profiles and properties do not exclude. Returns each bean with its
    /// component.
    pub fn build(&mut self, problems: &mut Problems) -> Vec<(String, PathBuf)> {
        self.declare(problems);
        let mut resolved = Resolved::new(self.environment.clone(), self.schema.clone());
        let starters = &self.manifests.starters;
        let mut readers = resolved.read_settings(&self.declarations, starters);
        readers.retain(|reader| resolved.passes_static_conditions(reader, starters, true));
        problems.extend(resolved.problems);
        let requests = readers.iter().flat_map(Reader::requests).map(|(_, _, request)| request);
        self.sources.load(requests, &*self.builder, &self.environment.policy);
        let mut components = Vec::new();
        for reader in &readers {
            for (_, path, request) in reader.requests() {
                let loaded = self.sources.get(&request).map_err(|problem| problem.at(&path.place));
                if let Some(loaded) = problems.capture(loaded) {
                    components.push((reader.declaration.name.clone(), loaded.binary.path.clone()));
                }
            }
        }
        components
    }

    /// Returns the files of all beans, whether or not their conditions hold.
    pub fn referenced_files(&self) -> ReferencedFiles {
        let mut resolved = Resolved::new(self.environment.clone(), self.schema.clone());
        let readers = resolved.read_settings(&self.declarations, &self.manifests.starters);
        let policy = &self.environment.policy;
        let requests = readers.iter().flat_map(Reader::requests);
        let scans = self.manifests.manifests.iter().flat_map(|manifest| &manifest.scan);
        let properties = readers
            .iter()
            .flat_map(|reader| &reader.settings.properties)
            .map(|path| path.resolve(policy));
        ReferencedFiles {
            sources: requests
                .map(|(_, written, request)| (request, written.clone()))
                .collect(),
            files: properties.chain(self.manifests.files.iter().cloned()).collect(),
            scanned: scans.map(|scan| scan.0.path.resolve(policy)).collect(),
            folders: readers
                .iter()
                .flat_map(|reader| reader.settings.allow.resolve_folders(policy))
                .collect(),
        }
    }

    pub fn resolve(&mut self, options: &ResolveOptions) -> Resolved {
        let mut resolved = Resolved::new(self.environment.clone(), self.schema.clone());
        let of_starters = options.factories.iter().filter(|name| !name.starts_with("host:"));
        resolved.factories = of_starters.cloned().collect();
        resolved.factories.sort();
        let starters = &self.manifests.starters;
        self.check_unmatched_settings(options, &mut resolved.problems);
        for (name, processor) in &self.removed {
            resolved.leave_out(name, format!("was removed by {processor}"), None);
        }
        let mut readers = resolved.read_settings(&self.declarations, starters);
        readers.retain(|reader| resolved.passes_static_conditions(reader, starters, true));

        let requests = readers.iter().flat_map(Reader::requests).map(|(_, _, request)| request);
        self.sources.load(requests, &*self.builder, &self.environment.policy);
        let (readers, entries) = resolved.define(readers, &self.sources, starters, options);

        let selection = Selection::new(entries, starters, options, &self.verdicts);
        let (chosen, mut definitions) = resolved.apply_selection(selection);
        resolved.finish(chosen.iter().map(|&index| &readers[index]).collect(), &mut definitions);

        resolved.weave(&options.weaving, &mut definitions);
        resolved.definitions = self.with_fixed(definitions);
        resolved
    }

    /// Reports the tables and the variables below `beans` that belong to no declaration.
    fn check_unmatched_settings(&self, options: &ResolveOptions, problems: &mut Problems) {
        for name in &self.undefined {
            let is_added = self
                .declarations
                .iter()
                .any(|known| known.name == *name && known.reads_as.is_none());
            if !is_added {
                report_without_source(
                    self.environment.trusted(),
                    &self.schema,
                    name,
                    &self.declarations,
                    problems,
                );
            }
        }
        let declared = self.declarations.iter().filter(|known| known.reads_as.is_none());
        let beans: Vec<&str> = declared
            .map(|known| known.name.as_str())
            .chain(self.removed.iter().map(|(name, _)| name.as_str()))
            .chain(options.inherited.iter().map(|shared| &*shared.name))
            .collect();
        variables::check_beans(self.environment.trusted(), &self.schema, &beans, problems);
    }

    /// A bean that exists already keeps its definition, even if it would now be defined differently or not at all.
    fn with_fixed(&self, definitions: Vec<Definition>) -> Vec<Arc<Definition>> {
        let mut all = Vec::new();
        let mut names = HashSet::new();
        for definition in definitions {
            names.insert(definition.name.clone());
            let fixed = self.fixed.get(&definition.name).cloned();
            all.push(fixed.unwrap_or_else(|| Arc::new(definition)));
        }
        all.extend(
            self.fixed
                .values()
                .filter(|fixed| !names.contains(&fixed.name))
                .cloned(),
        );
        all
    }
}
