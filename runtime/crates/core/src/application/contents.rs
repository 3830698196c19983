//! Finds the files that an application consists of, under every profile that it may run with.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use indexmap::{IndexMap, IndexSet};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Builder;
use super::settings::Settings;
use crate::logging;
use crate::plan::{Registry, SourceRequest};
use wasmboot_config::diagnostics::{Place, Problems};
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
        let environment = Environment::load(&inputs, logging::secrets(), problems);
        let mut registry = Registry::new(
            environment,
            &inputs.manifest,
            self.starters.schema().clone(),
            self.source_builder.clone(),
            problems,
        );
        problems.keep(super::format_1::add_upgrade_steps(
            &mut registry.environment,
            &inputs,
            false,
        ));
        registry.declare(problems);
        let referenced = registry.referenced_files();
        for (request, mut written) in referenced.sources {
            if is_in_a_file(&written) {
                contents.sources.insert(request, written);
            } else if referenced
                .scanned
                .iter()
                .any(|folder| request.path.parent() == Some(folder))
            {
                written.value = request.path.file_name().unwrap_or_default().into();
                contents.sources.insert(request, written);
            }
        }
        contents.scanned.extend(referenced.scanned);
        contents.read.extend(referenced.files);
        for (folder, is_read_only) in referenced.folders {
            if is_read_only {
                contents.confined.insert(folder);
            } else {
                contents.written.insert(folder);
            }
        }

        let environment = &registry.environment;
        let folder = inputs.manifest_folder();
        let view = environment.trusted();
        let names = view
            .bind::<Option<_>>(&view.at("app.config.name"), problems)
            .unwrap_or(ConfigSettings::default().name);
        let subfolders = Policy::process()
            .list(&folder.join("config"))
            .unwrap_or_default()
            .into_iter()
            .filter(|path| path.is_dir());
        let default_folders = [folder.to_owned(), folder.join("config")].into_iter().chain(subfolders);
        let bases =
            default_folders.flat_map(|folder| names.iter().map(move |name| folder.join(format!("{name}.toml"))));
        profiles.extend(
            bases
                .chain(environment.files.iter().cloned())
                .flat_map(|base| variants(&base, "-", &CONFIG_EXTENSIONS))
                .map(|(profile, _)| profile),
        );
        profiles.extend(environment.named_profiles.iter().cloned());
        contents.read.extend(environment.files.iter().cloned());
        for source in view
            .sources()
            .filter(|source| matches!(source.kind, Kind::Manifest | Kind::File))
        {
            for (_, property) in source.properties() {
                if reveals_secret(&property.text, environment.is_secret(Found { source, property })) {
                    contents.secrets.insert(property.name.clone(), property.place.clone());
                }
            }
        }
        let settings = Settings::bind(view, self.starters.schema(), problems);
        contents.folder = folder.to_owned();
        contents.add_settings(&settings);
        self.starters.package(&settings, contents);
        settings
    }
}

/// Whether a value contains a secret: as a whole, as a placeholder's default, or inside a URL. A hash or a boolean does
/// not count.
fn reveals_secret(text: &str, is_secret: bool) -> bool {
    let literal = match text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
        Some(inner) => inner.split_once(':').map_or("", |(_, default)| default),
        None => text,
    };
    let is_hash = literal.starts_with(['$', '{']) && !literal.starts_with("{noop}");
    let masked = logging::secrets().mask(text);
    let placeholders = |text: &str| text.matches("${").count();
    (is_secret && !is_hash && !literal.contains("${") && !["", "true", "false"].contains(&literal))
        || (!is_secret && masked != text && placeholders(&masked) == placeholders(text))
}

/// A value from the command line or from a variable does not belong to the package.
fn is_in_a_file<T>(value: &Located<T>) -> bool {
    matches!(value.place, Some(Place::File(..)))
}

/// Returns the files beside `base` whose stem is its stem, a separator and a suffix, each with that suffix.
fn variants(base: &Path, separator: &str, extensions: &[&str]) -> Vec<(String, PathBuf)> {
    let start = format!("{}{separator}", base.file_stem().unwrap_or_default().display());
    let siblings = Policy::process()
        .list(base.parent().unwrap_or(base))
        .unwrap_or_default()
        .into_iter();
    let siblings = siblings.filter(|path| {
        path.extension()
            .is_some_and(|own| extensions.iter().any(|extension| own == *extension))
    });
    siblings
        .filter_map(|path| Some((path.file_stem()?.to_str()?.strip_prefix(&start)?.to_owned(), path)))
        .collect()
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
