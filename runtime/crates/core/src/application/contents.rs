//! Finds the files that an application consists of, under every profile that it may run with.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use indexmap::{IndexMap, IndexSet};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Builder;
use super::settings::Settings;
use crate::plan::{Registry, SourceRequest};
use wasmboot_config::diagnostics::{Place, Problems, Secrets};
use wasmboot_config::environment::{ConfigSettings, Environment, Found, Kind, Located};
use wasmboot_config::policy::Policy;

const CONFIG_EXTENSIONS: [&str; 5] = ["properties", "xml", "yml", "yaml", "toml"];

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct PackageSettings {
    /// More files and folders for `wasmboot package`.
    pub include: Vec<Located<PathBuf>>,
    /// Patterns of the paths that it leaves out, such as `application-local.*`. A bean that the active profiles need stays in.
    pub exclude: Vec<Located<String>>,
}

/// What `wasmboot package` needs to know about an application's files.
#[derive(Default)]
pub struct Contents {
    /// The manifest's folder.
    pub folder: PathBuf,
    /// Files and whole folders to package. It is no error if one does not exist.
    pub read: BTreeSet<PathBuf>,
    /// Folders whose links are followed only within them.
    pub confined: BTreeSet<PathBuf>,
    /// Scanned folders, which must exist in the package but may be empty.
    pub scanned: BTreeSet<PathBuf>,
    /// Files and folders that the application writes, which are never packaged.
    pub written: BTreeSet<PathBuf>,
    /// The beans' sources, each with its path as the manifest has it.
    pub sources: IndexMap<SourceRequest, Located<PathBuf>>,
    /// The secrets that are written out in a file, by key.
    pub secrets: IndexMap<String, Place>,
}

impl Builder {
    /// Also returns the settings under the profiles that are active now. Problems are ignored, since `check` reports
    /// them.
    pub fn contents(&self) -> (Contents, Settings) {
        let mut contents = Contents::default();
        let mut profiles = IndexSet::new();
        let settings = self.add_contents(None, &mut contents, &mut profiles);
        let mut next = 0;
        while let Some(profile) = profiles.get_index(next).cloned() {
            self.add_contents(Some(profile), &mut contents, &mut profiles);
            next += 1;
        }
        (contents, settings)
    }

    fn add_contents(
        &self,
        profile: Option<String>,
        contents: &mut Contents,
        profiles: &mut IndexSet<String>,
    ) -> Settings {
        let mut inputs = self.inputs.clone();
        let problems = &mut Problems::default();
        inputs
            .overrides
            .extend(profile.map(|profile| ("app.profiles.active".to_owned(), profile)));
        let environment = Environment::load(&inputs, inputs.policy.secrets.clone(), problems);
        let mut registry = Registry::new(
            environment,
            &inputs.manifest,
            self.starters.schema().clone(),
            self.source_builder.clone(),
            problems,
        );
        problems.capture(super::format_1::add_upgrade_steps(
            &mut registry.environment,
            &inputs,
            false,
        ));
        registry.declare(problems);
        contents.add_referenced_files(&registry);

        let environment = &registry.environment;
        let folder = inputs.manifest_folder();
        let view = environment.trusted();
        profiles.extend(find_profiles(environment, folder));
        contents.read.extend(environment.files.iter().cloned());
        contents.add_secrets(environment);
        let settings = Settings::bind(view, self.starters.schema(), problems);
        contents.folder = folder.to_owned();
        contents.add_settings(&settings);
        self.starters.package(&settings, contents);
        settings
    }
}

/// Returns the profiles that have a configuration file or a document of their own.
fn find_profiles(environment: &Environment, folder: &Path) -> Vec<String> {
    let view = environment.trusted();
    let names: Option<_> = view.bind(&view.at("app.config.name"), &mut Problems::default());
    let names = names.unwrap_or(ConfigSettings::default().name);

    let config = folder.join("config");
    let subfolders = Policy::process().list(&config).unwrap_or_default();
    let mut folders = vec![folder.to_owned(), config];
    folders.extend(subfolders.into_iter().filter(|path| path.is_dir()));

    let mut base_files = Vec::new();
    for folder in folders {
        base_files.extend(names.iter().map(|name| folder.join(format!("{name}.toml"))));
    }
    base_files.extend_from_slice(&environment.files);

    let files = base_files
        .iter()
        .flat_map(|base| variants(base, "-", &CONFIG_EXTENSIONS));
    let mut profiles: Vec<String> = files.map(|(profile, _)| profile).collect();
    profiles.extend_from_slice(&environment.named_profiles);
    profiles
}

/// Whether a value contains a secret: as a whole, as a placeholder's default, or inside a URL. A hash or a boolean does
/// not count.
fn reveals_secret(text: &str, has_secret_key: bool, secrets: &Secrets) -> bool {
    if !has_secret_key {
        // A mask that hides a placeholder hides no literal secret.
        let masked = secrets.mask(text);
        return masked != text && masked.matches("${").count() == text.matches("${").count();
    }
    let literal = match text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
        Some(placeholder) => placeholder.split_once(':').map_or("", |(_, default)| default),
        None => text,
    };
    let is_hash = literal.starts_with(['$', '{']) && !literal.starts_with("{noop}");
    !is_hash && !literal.contains("${") && !["", "true", "false"].contains(&literal)
}

/// A value from the command line or from a variable does not belong to the package.
fn is_in_a_file<T>(value: &Located<T>) -> bool {
    matches!(value.place, Some(Place::File(..)))
}

/// Returns the files beside `base` whose stem is its stem, a separator and a suffix, each with that suffix.
fn variants(base: &Path, separator: &str, extensions: &[&str]) -> Vec<(String, PathBuf)> {
    let prefix = format!("{}{separator}", base.file_stem().unwrap_or_default().display());
    let siblings = Policy::process()
        .list(base.parent().unwrap_or(base))
        .unwrap_or_default();
    let variant = |path: PathBuf| {
        if !extensions.contains(&path.extension()?.to_str()?) {
            return None;
        }
        let suffix = path.file_stem()?.to_str()?.strip_prefix(&prefix)?.to_owned();
        Some((suffix, path))
    };
    siblings.into_iter().filter_map(variant).collect()
}

/// Returns a setting's path, if a file sets it. What the command line or a variable sets is not the package's.
pub fn path_in_file(path: &Option<Located<PathBuf>>) -> Option<PathBuf> {
    let path = path.as_ref()?;
    (is_in_a_file(path) && !path.as_os_str().is_empty()).then(|| path.resolve(Policy::process()))
}

impl Contents {
    /// Returns a setting's path if a file sets it, and otherwise `default` beside the manifest.
    pub fn path_or(&self, path: &Option<Located<PathBuf>>, default: &str) -> PathBuf {
        path_in_file(path).unwrap_or_else(|| self.folder.join(default))
    }

    fn add_referenced_files(&mut self, registry: &Registry) {
        let referenced = registry.referenced_files();
        for (request, mut path) in referenced.sources {
            let is_scanned = referenced
                .scanned
                .iter()
                .any(|folder| request.path.parent() == Some(folder));
            if is_in_a_file(&path) {
                self.sources.insert(request, path);
            } else if is_scanned {
                path.value = request.path.file_name().unwrap_or_default().into();
                self.sources.insert(request, path);
            }
        }
        self.scanned.extend(referenced.scanned);
        self.read.extend(referenced.files);
        for (folder, is_read_only) in referenced.folders {
            if is_read_only {
                self.confined.insert(folder);
            } else {
                self.written.insert(folder);
            }
        }
    }

    fn add_secrets(&mut self, environment: &Environment) {
        let sources = environment.trusted().sources();
        for source in sources.filter(|source| matches!(source.kind, Kind::Manifest | Kind::File)) {
            for (_, property) in source.properties() {
                let is_secret = environment.is_secret(Found { source, property });
                if reveals_secret(&property.text, is_secret, &environment.secrets) {
                    self.secrets.insert(property.name.clone(), property.place.clone());
                }
            }
        }
    }

    fn add_settings(&mut self, settings: &Settings) {
        let app = &settings.app;
        self.read.insert(self.path_or(&app.banner.location, "banner.txt"));
        self.read
            .extend(app.package.include.iter().map(|path| path.resolve(Policy::process())));
        for basename in &app.messages.basename {
            let base = self.folder.join(format!("{basename}.properties"));
            let translations = variants(&base, "_", &["properties"]);
            self.read.extend(translations.into_iter().map(|(_, path)| path));
            self.read.insert(base);
        }
        self.written.extend(path_in_file(settings.logging.file_name()));
    }
}
