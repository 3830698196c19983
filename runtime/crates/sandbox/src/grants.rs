//! What a bean may reach outside its sandbox.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::host::{Endpoint, Origin, Reach};
use super::{Binary, Ceilings, Port};
use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path};
use wasmboot_config::environment::{Environment, Located, Shorthand};
use wasmboot_config::files;
use wasmboot_config::tenancy::{self, Tenancy};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AllowSettings {
    /// The origins that it may send requests to, such as `https://api.example.com`,
    /// `https://*.example.com` or `http://localhost:*`.
    http: Vec<Located<Origin>>,
    /// The hosts and ports that it may connect or send datagrams to, such as `tcp://db.example.com:5432` or
    /// `udp://10.0.0.5:*`.
    sockets: Vec<Located<Endpoint>>,
    /// The folders that it may use, by the path under which it sees them.
    files: IndexMap<String, Shorthand<FolderSettings>>,
    /// The environment variables that it sees.
    env: Vec<String>,
    /// The prefixes of further properties that it may read.
    pub config: Vec<String>,
    /// Gives it the process's standard input and output, unfiltered, in place of the log.
    stdio: Located<bool>,
    /// The data sources that it may send SQL to. The default is `default` for a project's bean and a tenant's own. Any other
    /// component that imports SQL needs this key.
    pub datasources: Option<Vec<String>>,
    /// The buckets of `wasi:keyvalue` that it may open, or `*`. The default is `default` for a project's bean and a
    /// tenant's own. Any other component that imports buckets needs this key.
    pub keyvalue: Option<Vec<String>>,
    /// Lets it have passwords hashed and verified.
    passwords: Located<bool>,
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
pub struct Grants {
    /// Whose bean it is.
    tenant: Option<Weak<Tenancy>>,
    pub(super) reach: Reach,
    pub(super) folders: Vec<Folder>,
    /// In a test, it takes the place of those that are written.
    pub(super) scratch: Option<Arc<files::Scratch>>,
    /// Each with its value, if it is set.
    pub(super) variables: Vec<(String, Option<String>)>,
    pub(super) stdio: bool,
    /// `None` if the manifest does not say.
    datasources: Option<Vec<String>>,
    keyvalue: Option<Vec<String>>,
    /// Whether it has the default data source and bucket where the manifest does not say.
    pub is_own: bool,
    pub passwords: bool,
    pub tokens: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Folder {
    pub seen_as: String,
    pub path: PathBuf,
    pub is_read_only: bool,
    place: Option<Place>,
}

impl Grants {
    pub fn new(
        bean: &str,
        settings: &AllowSettings,
        is_own: bool,
        environment: &Environment,
        problems: &mut Problems,
    ) -> Self {
        let variable = |name: &String| {
            (
                name.clone(),
                environment
                    .variable_for_guest(name)
                    .and_then(|value| problems.keep(value)),
            )
        };
        let variables = settings.env.iter().map(variable).collect();
        let folders = settings
            .files
            .iter()
            .map(|(seen_as, Shorthand(folder))| Folder::new(bean, seen_as, folder));
        let tenancy = tenancy::current();
        let grants = Self {
            tenant: tenancy.as_ref().map(Arc::downgrade),
            reach: Reach {
                granted: settings.origins().map(|(origin, _)| origin.clone()).collect(),
                ceiling: tenancy.as_ref().map(|tenancy| Ceilings::of(tenancy).origins()),
            },
            folders: folders.filter_map(|folder| problems.keep(folder)).collect(),
            scratch: environment.scratch.clone(),
            variables,
            stdio: settings.stdio.value,
            datasources: settings.datasources.clone(),
            keyvalue: settings.keyvalue.clone(),
            is_own,
            passwords: settings.passwords.value,
            tokens: settings.tokens,
        };
        if let Some(scratch) = &grants.scratch {
            for folder in grants.writable_folders() {
                problems.keep(scratch.add(&folder).map_err(|error| files::unreadable(&folder, &error)));
            }
        }
        if let Some(tenancy) = tenancy {
            settings.check_within(bean, &Ceilings::of(&tenancy), problems);
        }
        grants
    }

    pub(super) fn is_of_a_tenant(&self) -> bool {
        self.tenant.is_some()
    }

    /// Who pays for the bean's instances. That is not whoever calls it.
    pub(super) fn tenancy(&self) -> Result<Option<Arc<Tenancy>>, String> {
        let alive = |tenant: &Weak<Tenancy>| tenant.upgrade().ok_or_else(|| "its tenant has been closed".to_owned());
        self.tenant.as_ref().map(alive).transpose()
    }

    /// Only WASI 0.2's calls are counted. Even reading would let a guest keep removed files open, unseen.
    pub fn check_world(&self, binary: &Binary) -> Result<(), Problem> {
        let Ok(Some(tenancy)) = self.tenancy() else {
            return Ok(());
        };
        let is_uncounted =
            |port: &Port| port.name.is_of_wasi_0_3() && port.name.as_str().starts_with("wasi:filesystem/");
        let is_written = |folder: &&Folder| folder.path.starts_with(tenancy.account.files());
        match self.folders.iter().find(is_written) {
            Some(folder) if binary.world.imports.iter().any(is_uncounted) => {
                let message = format!(
                    "{} imports wasi:filesystem 0.3, through which a tenant cannot use its writable folder {}",
                    display_path(&binary.path),
                    folder.seen_as
                );
                Err(Problem::error("unsupported", message)
                    .at(&folder.place)
                    .fix("use wasi:filesystem 0.2, as Rust's std::fs does, or leave the files to another bean"))
            }
            _ => Ok(()),
        }
    }

    /// For the host's own requests, to a server that the application's settings name.
    pub fn for_server(uri: &http::Uri) -> Self {
        Self {
            reach: Reach {
                granted: Origin::of(uri).into_iter().collect(),
                ceiling: None,
            },
            ..Self::default()
        }
    }

    pub fn data_sources(&self) -> impl Iterator<Item = &str> {
        self.or_default(&self.datasources)
    }

    pub fn buckets(&self) -> impl Iterator<Item = &str> {
        self.or_default(&self.keyvalue)
    }

    fn or_default<'a>(&self, names: &'a Option<Vec<String>>) -> impl Iterator<Item = &'a str> + use<'a> {
        let default = (self.is_own && names.is_none()).then_some("default");
        names.iter().flatten().map(String::as_str).chain(default)
    }

    pub fn writable_folders(&self) -> impl Iterator<Item = PathBuf> {
        self.folders
            .iter()
            .filter(|folder| !folder.is_read_only)
            .map(|folder| folder.path.clone())
    }

    /// One line for each grant.
    pub fn describe(&self) -> Vec<String> {
        let origins = self
            .reach
            .granted
            .iter()
            .map(|origin| format!("{} {origin}", origin.scheme().key()));
        let folders = self.folders.iter().map(|folder| {
            let access = if folder.is_read_only { "read-only" } else { "writable" };
            format!("files {} = {} ({access})", folder.seen_as, display_path(&folder.path))
        });
        let variables = self.variables.iter().map(|(name, _)| format!("env {name}"));
        origins
            .chain(folders)
            .chain(variables)
            .chain(
                self.datasources
                    .iter()
                    .flatten()
                    .map(|name| format!("datasource {name}")),
            )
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
    fn origins(&self) -> impl Iterator<Item = (&Origin, Option<&Place>)> {
        let http = self.http.iter().map(|origin| (&origin.value, origin.place.as_ref()));
        http.chain(
            self.sockets
                .iter()
                .map(|endpoint| (&endpoint.value.0, endpoint.place.as_ref())),
        )
    }

    /// For a tenant. Its fence sees to the folders.
    fn check_within(&self, bean: &str, ceilings: &Ceilings, problems: &mut Problems) {
        for (origin, place) in self.origins() {
            problems.keep(ceilings.check_origin(bean, origin, place));
        }
        problems.keep(ceilings.check_passwords(bean, &self.passwords));
        if self.stdio.value {
            let message = format!("`{bean}` is granted the host's standard input and output, which no tenant may have");
            let problem = Problem::error("refused", message).at(&self.stdio.place);
            problems.push(problem.fix("remove `allow.stdio`; its output then goes to the tenant's log"));
        }
    }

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
            place: written.place.clone(),
        })
    }
}
