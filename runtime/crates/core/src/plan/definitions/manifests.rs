//! The manifests that an application is made of: its own, those that it imports, and its starters.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::scanning::ScanSettings;
use crate::plan::conditions::When;
use wasmboot_config::diagnostics::{Place, Problem, Problems, nearest};
use wasmboot_config::environment::{Cursor, Environment, Located, Rank, Shorthand, Source, View};

/// The keys of `[app]` that each manifest has for itself.
struct ImportSettings {
    scan: Vec<Shorthand<ScanSettings>>,
    import: Vec<Located<PathBuf>>,
}

impl ImportSettings {
    fn read<'a>(view: View<'a>, app: &Cursor<'a>, problems: &mut Problems) -> Self {
        Self {
            scan: view.bind(&app.child("scan"), problems),
            import: view.bind(&app.child("import"), problems),
        }
    }
}

/// `[starter]`, in a starter's manifest.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct StarterSettings {
    /// The starters that it is applied before, if they are there.
    pub before: Vec<String>,
    /// The starters that it is applied after, if they are there.
    pub after: Vec<String>,
    /// Files that it supplies as property sources, just above the manifest.
    pub properties: Vec<Located<PathBuf>>,
    pub when: When,
}

/// A folder of beans with an `app.toml`, which users call a starter too. Unlike a `Starter`, it has no code in the host.
pub(in crate::plan) struct StarterManifest {
    /// The name of its folder.
    pub name: String,
    pub place: Option<Place>,
    pub settings: StarterSettings,
    pub is_excluded: bool,
}

pub(super) struct Manifest {
    /// `None` for the application's own, which all other sources of properties add to.
    pub source: Option<Arc<Source>>,
    pub scan: Vec<Shorthand<ScanSettings>>,
    pub starter: Option<usize>,
}

#[derive(Default)]
pub(super) struct Manifests {
    /// In the order their beans are registered.
    pub manifests: Vec<Manifest>,
    pub starters: Vec<StarterManifest>,
    pub files: Vec<PathBuf>,
    seen: HashSet<Option<PathBuf>>,
}

impl Manifests {
    /// Follows the imports, and adds each manifest to the environment as its weakest source.
    pub fn load(environment: &mut Environment, own: &Path, problems: &mut Problems) -> Self {
        let mut all = Self::default();
        let view = environment.trusted();
        let excluded: Vec<Located<String>> = view.bind(&view.at("app.autoconfigure.exclude"), problems);
        let settings = ImportSettings::read(view, &view.at("app"), problems);
        let mut walk = ImportWalk {
            view,
            excluded: &excluded,
            chain: vec![own.to_owned()],
            problems,
        };
        all.add(&mut walk, None, settings, None);
        all.warn_of_unknown_exclusions(&excluded, problems);

        let positions = all.starter_positions(problems);
        all.manifests
            .sort_by_key(|manifest| manifest.starter.map(|starter| positions[starter]));
        // A later source is stronger, so the application's imports override its starters.
        let from_starters = all
            .manifests
            .iter()
            .filter(|manifest| manifest.starter.is_some() && !all.is_excluded(manifest));
        let from_application = all.manifests.iter().filter(|manifest| manifest.starter.is_none());
        for source in from_starters
            .chain(from_application)
            .filter_map(|manifest| manifest.source.clone())
        {
            environment.add(Rank::Defaults, source);
        }
        for starter in all.starters.iter().filter(|starter| !starter.is_excluded) {
            for path in &starter.settings.properties {
                environment.add_bean_file(path, None, problems);
            }
        }
        all
    }

    pub fn is_excluded(&self, manifest: &Manifest) -> bool {
        manifest
            .starter
            .is_some_and(|starter| self.starters[starter].is_excluded)
    }

    /// Adds a manifest after those that it imports, so that its definitions can override theirs.
    fn add(
        &mut self,
        walk: &mut ImportWalk<'_>,
        source: Option<Arc<Source>>,
        settings: ImportSettings,
        starter: Option<usize>,
    ) {
        for import in &settings.import {
            let imported = self.import(walk, import, starter);
            walk.problems
                .capture(imported.map_err(|problem| problem.at(&import.place)));
        }
        let scan = settings.scan;
        self.manifests.push(Manifest { source, scan, starter });
    }

    fn import(
        &mut self,
        walk: &mut ImportWalk<'_>,
        import: &Located<PathBuf>,
        mut starter: Option<usize>,
    ) -> Result<(), Problem> {
        let policy = walk.view.policy();
        let target = import.resolve(policy);
        let path = if target.is_dir() {
            target.join("app.toml")
        } else {
            target.clone()
        };
        let file = policy.read_text(&path)?;
        policy.check_import(&walk.chain, &path)?;
        if !self.seen.insert(policy.canonicalize(&path)) {
            return Ok(());
        }
        self.files.push(path.clone());
        let source = Arc::new(Source::from_manifest(&file, policy, walk.problems));
        let mut settings = ImportSettings::read(walk.view, &source.at("app"), walk.problems);
        warn_of_late_keys(&source, walk.problems);
        if target.is_dir() {
            let name = policy
                .canonicalize(&target)
                .and_then(|folder| Some(folder.file_name()?.to_string_lossy().into_owned()));
            let name = name.unwrap_or_default();
            let is_excluded = walk.excluded.iter().any(|excluded| excluded.value == name);
            if is_excluded {
                settings.import.clear();
            }
            starter = Some(self.starters.len());
            self.starters.push(StarterManifest {
                name,
                place: import.place.clone(),
                settings: walk.view.bind(&source.at("starter"), walk.problems),
                is_excluded,
            });
        }
        walk.chain.push(path);
        self.add(walk, Some(source), settings, starter);
        walk.chain.pop();
        Ok(())
    }

    /// Returns each starter's position: the order of import, except where `before` and `after` say otherwise.
    fn starter_positions(&self, problems: &mut Problems) -> Vec<usize> {
        let precedes = |first: &StarterManifest, second: &StarterManifest| {
            first.settings.before.contains(&second.name) || second.settings.after.contains(&first.name)
        };
        let mut waiting: Vec<usize> = (0..self.starters.len()).collect();
        let mut positions = vec![0; waiting.len()];
        for position in 0..positions.len() {
            let is_ready = |&next: &usize| {
                !waiting
                    .iter()
                    .any(|&other| other != next && precedes(&self.starters[other], &self.starters[next]))
            };
            let Some(ready) = waiting.iter().position(is_ready) else {
                let names: Vec<_> = waiting
                    .iter()
                    .map(|&starter| self.starters[starter].name.as_str())
                    .collect();
                let message = format!(
                    "`before` and `after` form a cycle among the starters {}",
                    names.join(", ")
                );
                let problem = Problem::error("cycle", message).at(&self.starters[waiting[0]].place);
                problems.push(problem.fix("remove one of them from a [starter] table"));
                break;
            };
            positions[waiting.remove(ready)] = position;
        }
        positions
    }

    fn warn_of_unknown_exclusions(&self, excluded: &[Located<String>], problems: &mut Problems) {
        let names = || self.starters.iter().map(|starter| starter.name.as_str());
        for name in excluded.iter().filter(|name| !names().any(|known| known == name.value)) {
            let fix = match nearest(name, names()) {
                Some(near) => format!("did you mean `{near}`?"),
                None => "use the name of a starter's folder".to_owned(),
            };
            let problem = Problem::warning(
                "unknown-starter",
                format!("there is no starter `{}` to exclude", name.value),
            );
            problems.push(problem.at(&name.place).fix(fix));
        }
    }
}

/// What following the imports needs at every level.
struct ImportWalk<'a> {
    view: View<'a>,
    excluded: &'a [Located<String>],
    /// The chain of imports that led to the current manifest.
    chain: Vec<PathBuf>,
    problems: &'a mut Problems,
}

fn warn_of_late_keys(source: &Source, problems: &mut Problems) {
    for key in ["app.profiles", "app.config", "app.autoconfigure"] {
        if let Some((place, _)) = source.at(key).key_place() {
            let message =
                format!("`{key}` has no effect in an imported manifest, since it is read before the imports are");
            problems.push(
                Problem::warning("key-not-allowed-here", message)
                    .at(place)
                    .fix("set it in the application's own manifest"),
            );
        }
    }
}
