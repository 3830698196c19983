//! Loads the configuration files, and what they import, each at its rank.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::activation::{check_profile_keys, condition};
use super::location::{self, Location, Resource};
use super::{ConfigSettings, Inputs, config_tree, source_from_document};
use crate::diagnostics::{Place, Problem, Problems, display_path};
use crate::environment::formats;
use crate::environment::{Environment, Kind, Located, ProfileExpression, Profiles, Rank, Source};

pub(super) struct Loader<'a> {
    inputs: &'a Inputs,
    manifest: Option<PathBuf>,
    /// Each file is parsed once, though there are two passes.
    parsed: HashMap<PathBuf, (Vec<Arc<Source>>, Problems)>,
}

/// A document whose imports are still to be loaded.
#[derive(Clone)]
struct Importer {
    document: Arc<Source>,
    /// The files that led to it, ending with its own.
    chain: Vec<PathBuf>,
    is_for_profile: bool,
}

/// One pass over the files.
struct Pass<'a, 'b> {
    loader: &'a mut Loader<'b>,
    environment: &'a mut Environment,
    profiles: Option<&'a Profiles>,
    problems: &'a mut Problems,
    names: Vec<String>,
    loaded: HashSet<Option<PathBuf>>,
    /// The pending importers, strongest last.
    importers: Vec<Importer>,
}

impl<'a> Loader<'a> {
    pub fn new(inputs: &'a Inputs) -> Self {
        Self {
            inputs,
            manifest: inputs.policy.canonicalize(&inputs.manifest),
            parsed: HashMap::new(),
        }
    }

    /// Without profiles, this skips everything that needs one.
    pub fn load(&mut self, environment: &mut Environment, profiles: Option<&Profiles>, problems: &mut Problems) {
        let view = environment.trusted();
        // The manifest's imports wait for the files, whose properties their placeholders may need.
        let early = |key: &str| view.at("app.config").child(key);
        let settings = ConfigSettings {
            name: view
                .bind::<Option<_>>(&early("name"), problems)
                .unwrap_or(ConfigSettings::default().name),
            location: view.bind(&early("location"), problems),
            additional_location: view.bind(&early("additional-location"), problems),
            import: view.bind(&early("import").only(|source| source.kind != Kind::Manifest), problems),
            ..ConfigSettings::default()
        };
        let mut pass = Pass {
            loaded: HashSet::from([self.manifest.clone()]),
            names: settings.name.clone(),
            importers: Vec::new(),
            loader: self,
            environment,
            profiles,
            problems,
        };
        pass.load_locations(&settings);
        pass.load_imports();
    }

    fn documents(&mut self, resource: &Resource, problems: &mut Problems) -> Vec<Arc<Source>> {
        let path = &resource.path;
        let policy = &self.inputs.policy;
        let is_overlay = self.inputs.overlay.as_ref() == Some(path);
        let (documents, found) = self.parsed.entry(path.clone()).or_insert_with(|| {
            let mut found = Problems::default();
            let (kind, documents) = match resource.parser {
                None => (Kind::Tree, vec![config_tree::read(path, policy, &mut found)]),
                Some(parse) => {
                    let file = found.capture(policy.read_text(path));
                    (
                        Kind::File,
                        file.map(|file| parse(&file, &mut found)).unwrap_or_default(),
                    )
                }
            };
            let sources = documents
                .into_iter()
                .map(|document| source_from_document(display_path(path), kind, document, policy, &mut found))
                .map(|mut source| {
                    source.is_overlay = is_overlay;
                    source
                });
            (sources.map(Arc::new).collect(), found)
        });
        problems.extend(found.iter().cloned());
        documents.clone()
    }
}

impl Pass<'_, '_> {
    fn load_locations(&mut self, settings: &ConfigSettings) {
        let inputs = self.loader.inputs;
        let mut groups = Vec::new();
        let mut overlay = inputs
            .overlay
            .clone()
            .map(|path| (Rank::Files, vec![Location::File(path, formats::toml::parse)]));
        if settings.location.is_empty() {
            if inputs.manifest_folder() != inputs.working_folder {
                groups.push((
                    Rank::Files,
                    location::default_locations(inputs.manifest_folder(), &self.names, &inputs.policy),
                ));
            }
            groups.extend(overlay.take());
            groups.push((
                Rank::Files,
                location::default_locations(&inputs.working_folder, &self.names, &inputs.policy),
            ));
        }
        groups.extend(overlay);
        for text in settings
            .location
            .iter()
            .chain(&settings.additional_location)
            .chain(&settings.import)
        {
            groups.push((Rank::Files, self.group(text)));
        }
        if let Some(folder) = &inputs.user_settings {
            groups.push((
                Rank::UserSettings,
                vec![Location::Folder(folder.clone(), vec!["dev".into()])],
            ));
        }
        // Strongest first, so that a file that is reached in two ways gets the higher rank.
        let mut importers = Vec::new();
        for (rank, group) in groups.iter().rev() {
            let at = self.environment.sources.partition_point(|(other, _)| other >= rank);
            importers.extend(self.insert(group, *rank, at, None).1);
        }
        let manifest = self
            .environment
            .sources
            .iter()
            .find(|(rank, _)| *rank == Rank::Manifest);
        importers.extend(manifest.map(|(_, document)| Importer {
            document: document.clone(),
            chain: vec![inputs.manifest.clone()],
            is_for_profile: false,
        }));
        self.importers.extend(importers.into_iter().rev());
    }

    fn load_imports(&mut self) {
        while let Some(importer) = self.importers.pop() {
            let cursor = importer.document.at("app.config.import");
            let texts: Vec<Located<String>> = self.environment.trusted().bind(&cursor, self.problems);
            let sources = &self.environment.sources;
            let Some(mut at) = sources
                .iter()
                .position(|(_, source)| Arc::ptr_eq(source, &importer.document))
            else {
                continue;
            };
            let rank = sources[at].0.max(Rank::Files);
            let mut importers = Vec::new();
            for text in texts.iter().rev() {
                let group = self.group(text);
                let (count, more) = self.insert(&group, rank, at, Some((&importer, &text.place)));
                at += count;
                importers.extend(more);
            }
            self.importers.extend(importers.into_iter().rev());
        }
    }

    fn group(&mut self, text: &Located<String>) -> Vec<Location> {
        let group = Location::parse_group(text, self.loader.inputs, &self.names);
        self.problems.capture(group).unwrap_or_default()
    }

    /// Inserts a group's documents at a position. Returns their number, and the ones that import more.
    fn insert(
        &mut self,
        group: &[Location],
        rank: Rank,
        at: usize,
        imported_by: Option<(&Importer, &Option<Place>)>,
    ) -> (usize, Vec<Importer>) {
        let policy = &self.loader.inputs.policy;
        let mut documents = Vec::new();
        let mut importers = Vec::new();
        for resource in location::resources(group, self.profiles.map_or(&[], Profiles::effective)) {
            let mut chain = imported_by.map_or(Vec::new(), |(importer, _)| importer.chain.clone());
            if let Err(problem) = policy.check_import(&chain, &resource.path) {
                self.problems
                    .push(problem.at(imported_by.and_then(|(_, place)| place.as_ref())));
                continue;
            }
            if !self.loaded.insert(policy.canonicalize(&resource.path)) {
                continue;
            }
            chain.push(resource.path.clone());
            self.environment
                .files
                .extend(resource.parser.map(|_| resource.path.clone()));
            let inherits_profile = resource.is_for_profile || imported_by.is_some_and(|(by, _)| by.is_for_profile);
            for document in self.loader.documents(&resource, self.problems).into_iter().rev() {
                let condition = condition(self.environment.trusted(), &document, self.problems);
                self.environment
                    .named_profiles
                    .extend(condition.iter().flat_map(ProfileExpression::examples));
                let is_for_profile = inherits_profile || !condition.is_empty();
                if is_for_profile {
                    check_profile_keys(&document, self.problems);
                }
                if !self
                    .profiles
                    .map_or(condition.is_empty(), |profiles| profiles.accept(&condition))
                {
                    continue;
                }
                warn_of_late_keys(&document, self.problems);
                if document.at("app.config.import").exists() {
                    importers.push(Importer {
                        document: document.clone(),
                        chain: chain.clone(),
                        is_for_profile,
                    });
                }
                documents.push((rank, document));
            }
        }
        let count = documents.len();
        self.environment.sources.splice(at..at, documents);
        (count, importers)
    }
}

fn warn_of_late_keys(document: &Source, problems: &mut Problems) {
    for key in ["config.name", "config.location", "config.additional-location", "json"] {
        let cursor = document.at(&format!("app.{key}"));
        if let Some((place, _)) = cursor.key_place() {
            let message = format!(
                "`{}` has no effect here, since it is read before the files are",
                cursor.key
            );
            let fix = "set it in the manifest, a variable or an argument, or use `app.config.import`";
            problems.push(Problem::warning("key-not-allowed-here", message).at(place).fix(fix));
        }
    }
}
