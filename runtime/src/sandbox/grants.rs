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
        }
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
            .chain(self.stdio.then(|| "stdio".to_owned()))
            .collect()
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
        let path = written.resolved();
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
