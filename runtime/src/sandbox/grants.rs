//! What a bean may reach outside its sandbox.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::host::Origin;
use crate::diagnostics::{Problem, Problems, display_path};
use crate::environment::{Environment, Located, Shorthand};
use crate::files;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct AllowSettings {
    /// The origins that it may send requests to, such as `https://api.example.com`,
    /// `https://*.example.com` or `http://localhost:*`.
    http: Vec<Origin>,
    /// The folders that it may use, by the path under which it sees them.
    files: IndexMap<String, Shorthand<FolderSettings>>,
    /// The environment variables that it sees.
    env: Vec<String>,
    /// The prefixes of further properties that it may read.
    pub config: Vec<String>,
    /// Gives it the process's standard input and output, unfiltered, in place of the log.
    stdio: bool,
    /// The data sources that it may send SQL to. The default is `default`.
    data: Option<Vec<String>>,
    /// The buckets of `wasi:keyvalue` that it may open, or `*`. The default is `default`.
    keyvalue: Option<Vec<String>>,
    /// Lets it have passwords hashed and verified.
    passwords: bool,
    /// Lets it have tokens signed, for any user and any role.
    tokens: bool,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
struct FolderSettings {
    /// The folder on this machine. A writable one is made if it is missing.
    path: Option<Located<PathBuf>>,
    /// Whether the bean may only read it.
    read_only: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Grants {
    pub(super) http: Vec<Origin>,
    pub(super) folders: Vec<Folder>,
    pub(super) variables: Vec<(String, String)>,
    pub(super) stdio: bool,
    /// `None` leaves it the default one.
    data: Option<Vec<String>>,
    keyvalue: Option<Vec<String>>,
    pub passwords: bool,
    pub tokens: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Folder {
    pub seen_as: String,
    pub path: PathBuf,
    pub is_read_only: bool,
}

impl Grants {
    pub fn new(bean: &str, settings: &AllowSettings, environment: &Environment, problems: &mut Problems) -> Self {
        let variable = |name: &String| Some((name.clone(), problems.keep(environment.variable_for_guest(name)?)?));
        let variables = settings.env.iter().filter_map(variable).collect();
        let folders = settings
            .files
            .iter()
            .map(|(seen_as, Shorthand(folder))| Folder::new(bean, seen_as, folder));
        Self {
            http: settings.http.clone(),
            folders: folders.filter_map(|folder| problems.keep(folder)).collect(),
            variables,
            stdio: settings.stdio,
            data: settings.data.clone(),
            keyvalue: settings.keyvalue.clone(),
            passwords: settings.passwords,
            tokens: settings.tokens,
        }
    }

    /// For the host's own requests, to a server that the application's settings name.
    pub fn for_server(uri: &http::Uri) -> Self {
        Self {
            http: Origin::of(uri).into_iter().collect(),
            ..Self::default()
        }
    }

    pub fn data_sources(&self) -> impl Iterator<Item = &str> {
        or_default(&self.data)
    }

    pub fn buckets(&self) -> impl Iterator<Item = &str> {
        or_default(&self.keyvalue)
    }

    pub fn writable_folders(&self) -> impl Iterator<Item = PathBuf> {
        self.folders
            .iter()
            .filter(|folder| !folder.is_read_only)
            .map(|folder| folder.path.clone())
    }

    /// One line for each grant.
    pub fn describe(&self) -> Vec<String> {
        let http = self.http.iter().map(|origin| format!("http {origin}"));
        let folders = self.folders.iter().map(|folder| {
            let access = if folder.is_read_only { "read-only" } else { "writable" };
            format!("files {} = {} ({access})", folder.seen_as, display_path(&folder.path))
        });
        let variables = self.variables.iter().map(|(name, _)| format!("env {name}"));
        http.chain(folders)
            .chain(variables)
            .chain(self.data.iter().flatten().map(|name| format!("data {name}")))
            .chain(self.keyvalue.iter().flatten().map(|name| format!("keyvalue {name}")))
            .chain(
                [
                    ("stdio", self.stdio),
                    ("passwords", self.passwords),
                    ("tokens", self.tokens),
                ]
                .into_iter()
                .filter(|(_, is_on)| *is_on)
                .map(|(name, _)| name.to_owned()),
            )
            .collect()
    }
}

fn or_default(names: &Option<Vec<String>>) -> impl Iterator<Item = &str> {
    names
        .iter()
        .flatten()
        .map(String::as_str)
        .chain(names.is_none().then_some("default"))
}

impl FolderSettings {
    fn resolved(&self, path: &Located<PathBuf>) -> PathBuf {
        if self.read_only {
            path.resolved()
        } else {
            path.resolved_for_writing()
        }
    }
}

impl AllowSettings {
    /// Each with whether it is read-only.
    pub fn folders(&self) -> impl Iterator<Item = (PathBuf, bool)> {
        self.files
            .values()
            .filter_map(|folder| Some((folder.0.resolved(folder.0.path.as_ref()?), folder.0.read_only)))
    }
}

impl Folder {
    fn new(bean: &str, seen_as: &str, settings: &FolderSettings) -> Result<Self, Problem> {
        let Some(written) = settings.path.as_ref().filter(|path| !path.as_os_str().is_empty()) else {
            return Err(Problem::error(
                "invalid-value",
                format!("`{bean}` is granted {seen_as}, but no folder for it"),
            )
            .at(settings.path.as_ref().and_then(|path| path.place.as_ref()))
            .fix(format!(
                "write allow.files = {{ \"{seen_as}\" = \"path/on/this/machine\" }}"
            )));
        };
        let path = settings.resolved(written);
        let problem = match path.metadata() {
            Ok(metadata) if metadata.is_dir() => None,
            Ok(_) => Some(
                Problem::error("invalid-value", format!("{} is not a folder", display_path(&path)))
                    .fix("grant the folder that holds it"),
            ),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound && !settings.read_only => None,
            Err(error) => Some(files::unreadable(&path, &error)),
        };
        if let Some(problem) = problem {
            return Err(problem.at(&written.place));
        }
        Ok(Self {
            seen_as: seen_as.to_owned(),
            path,
            is_read_only: settings.read_only,
        })
    }
}
