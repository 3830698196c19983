//! Builds an environment from a manifest, the files around it, variables and arguments.

mod activation;
mod config_tree;
mod loader;
mod location;
mod settings;
mod supplied;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;

pub use settings::{ConfigSettings, ProfileSettings};

use super::formats::{self, Document};
use super::{Environment, Kind, Property, Rank, Source, shell_input};
use crate::diagnostics::{Place, Problem, Problems, Secrets, TextFile, display_path};
use crate::policy::Policy;
use loader::Loader;

/// Everything outside the files that an environment is made from.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    pub manifest: PathBuf,
    /// It is empty for the working folder of the process.
    pub working_folder: PathBuf,
    pub variables: Vec<(String, String)>,
    pub arguments: Vec<(String, String)>,
    pub overrides: Vec<(String, String)>,
    /// A tenant's own manifest, where `manifest` is the template's.
    pub overlay: Option<PathBuf>,
    /// The folder of the user's `dev` files, where they apply.
    pub user_settings: Option<PathBuf>,
    /// The application's policy. The default is unlimited.
    pub policy: Arc<Policy>,
}

impl Inputs {
    pub fn manifest_folder(&self) -> &Path {
        self.manifest.parent().unwrap_or(Path::new(""))
    }
}

impl Environment {
    pub fn load(inputs: &Inputs, secrets: Secrets, problems: &mut Problems) -> Self {
        let mut environment = Self::with_policy(inputs.policy.clone(), secrets);
        environment.add_manifest(&inputs.manifest, problems);
        environment.add_dot_env(inputs, problems);
        environment.add_variables_and_arguments(inputs, problems);
        environment.add_inline_json(problems);

        // The files say which profiles are active, and the profiles say which files are loaded. So there are two passes
        // over the files, and only the second counts.
        let mut loader = Loader::new(inputs);
        let mut without_profiles = environment.clone();
        loader.load(&mut without_profiles, None, &mut Problems::default());
        let profiles = activation::activate(without_profiles.trusted(), problems);
        loader.load(&mut environment, Some(&profiles), problems);
        environment.profiles = profiles;
        environment.collect_secrets();
        environment
    }

    fn add_manifest(&mut self, path: &Path, problems: &mut Problems) {
        if let Some(file) = problems.capture(self.policy.read_text(path)) {
            self.add(Rank::Manifest, Source::from_manifest(&file, &self.policy, problems));
        }
    }

    fn add_dot_env(&mut self, inputs: &Inputs, problems: &mut Problems) {
        let mut paths = vec![
            inputs.manifest_folder().join(".env"),
            inputs.working_folder.join(".env"),
        ];
        paths.dedup();
        // Python's virtual environments are often folders of this name.
        paths.retain(|path| path.is_file());
        paths.dedup_by_key(|path| self.policy.canonicalize(path));
        for path in paths {
            if let Some(file) = problems.capture(self.policy.read_text(&path)) {
                let document = formats::dotenv::parse(&file, problems);
                self.add(
                    Rank::DotEnv,
                    source_from_document(display_path(&path), Kind::Variables, document, &self.policy, problems),
                );
            }
        }
    }

    fn add_variables_and_arguments(&mut self, inputs: &Inputs, problems: &mut Problems) {
        let named =
            |prefix: &str, name: &str, text: &str| Property::new(name, text, Place::named(format!("{prefix}{name}")));

        let mut variables = Source::new("environment variables", Kind::Variables, &self.policy);
        for (name, text) in &inputs.variables {
            let variable = named("environment variable ", name, text);
            problems.capture(shell_input::check_variable_name(&variable));
            // A name with too many parts for a key is some other program's variable, so the error is ignored.
            _ = variables.insert(variable);
        }
        self.add(Rank::Variables, variables);

        let mut repeated: IndexMap<&str, Vec<&str>> = IndexMap::new();
        for (name, text) in &inputs.arguments {
            repeated.entry(name).or_default().push(text);
        }
        let arguments: Document = repeated
            .iter()
            .map(|(name, texts)| named("argument --", name, &texts.join(",")))
            .collect();
        for argument in &arguments {
            problems.capture(shell_input::check_argument(argument));
        }
        self.add(
            Rank::CommandLine,
            source_from_document("command line", Kind::Inline, arguments, &self.policy, problems),
        );

        let overrides = inputs
            .overrides
            .iter()
            .map(|(name, text)| named("override of ", name, text));
        self.add(
            Rank::Overrides,
            source_from_document("overrides", Kind::Inline, overrides.collect(), &self.policy, problems),
        );
    }

    fn add_inline_json(&mut self, problems: &mut Problems) {
        let json = self.trusted().at("app.json").value();
        let json = json.filter(|found| problems.capture(shell_input::check_variable_value(*found)).is_some());
        let json = json.map(|found| found.property);
        if let Some(json) = json.filter(|json| !json.text.trim().is_empty())
            && let Some(document) = problems.capture(formats::json::parse(&json.text, "", &json.place))
        {
            self.add(
                Rank::InlineJson,
                source_from_document("APP_JSON", Kind::Inline, document, &self.policy, problems),
            );
        }
    }
}

impl Source {
    /// Reads text in the manifest's format, in which all documents count as one.
    pub fn from_manifest(file: &Arc<TextFile>, policy: &Arc<Policy>, problems: &mut Problems) -> Self {
        let properties = formats::toml::parse(file, problems).into_iter().flatten().collect();
        let source = source_from_document(display_path(&file.path), Kind::Manifest, properties, policy, problems);
        if let Some((place, _)) = source.at("app.config.activate").key_place() {
            let message = "a manifest applies as a whole, so `app.config.activate` cannot switch a part of it off";
            let fix = "move that part to application.toml, or to application-PROFILE.toml";
            problems.push(Problem::error("key-not-allowed-here", message).at(place).fix(fix));
        } else {
            activation::check_unsupported_conditions(&source, problems);
        }
        source
    }

    /// A source of values that were computed, and so hold no placeholders.
    pub fn from_pairs(
        name: &str,
        kind: Kind,
        pairs: impl IntoIterator<Item = (String, String)>,
        policy: &Arc<Policy>,
    ) -> Result<Self, Problem> {
        let mut source = Self::new(name, kind, policy);
        let place = Place::named(name);
        for (key, text) in pairs {
            source.insert(Property {
                literal: true,
                ..Property::new(key, text, place.clone())
            })?;
        }
        Ok(source)
    }
}

fn source_from_document(
    name: impl Into<String>,
    kind: Kind,
    document: Document,
    policy: &Arc<Policy>,
    problems: &mut Problems,
) -> Source {
    let mut source = Source::new(name, kind, policy);
    for property in document {
        problems.capture(source.insert(property));
    }
    source
}
