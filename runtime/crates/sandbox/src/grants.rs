//! What a bean may reach outside its sandbox.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path};
use wasmboot_config::environment::{Environment, Located, Shorthand};
use wasmboot_config::files;
use wasmboot_config::policy::Policy;

use super::host::{AllowList, Endpoint, Origin};
use super::{Binary, GrantLimits, Port};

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

/// A bean's checked `allow` table.
#[derive(Debug, Clone)]
pub struct Grants {
    /// The policy of the bean's own application. It pays for the bean's instances, whoever calls them.
    pub(super) policy: Arc<Policy>,
    pub(super) allow_list: AllowList,
    pub(super) folders: Vec<Folder>,
    /// In a test, writable folders are redirected into this.
    pub(super) scratch: Option<Arc<files::Scratch>>,
    /// The granted environment variables, each with its value if it is set.
    pub(super) variables: Vec<(String, Option<String>)>,
    pub(super) stdio: bool,
    /// `None` if the manifest does not have the key.
    datasources: Option<Vec<String>>,
    keyvalue: Option<Vec<String>>,
    /// Whether the bean is the application's own code, which gets the default data source and bucket without a grant.
    pub is_own: bool,
    pub passwords: bool,
    pub tokens: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Folder {
    pub guest_path: String,
    pub path: PathBuf,
    pub is_read_only: bool,
    place: Option<Place>,
}

/// Grants nothing, under the policy of the process.
impl Default for Grants {
    fn default() -> Self {
        Self::none(Policy::process().clone())
    }
}

impl Grants {
    pub fn new(
        bean: &str,
        settings: &AllowSettings,
        is_own: bool,
        environment: &Environment,
        problems: &mut Problems,
    ) -> Self {
        let policy = &environment.policy;
        let grant_limits = GrantLimits::of(policy);
        let mut variables = Vec::new();
        for name in &settings.env {
            let value = environment.variable_for_guest(name);
            variables.push((name.clone(), value.and_then(|value| problems.capture(value))));
        }
        let mut folders = Vec::new();
        for (guest_path, Shorthand(folder)) in &settings.files {
            folders.extend(problems.capture(Folder::new(bean, guest_path, folder, policy)));
        }
        let grants = Self {
            policy: policy.clone(),
            allow_list: AllowList {
                granted: settings.origins().map(|(origin, _)| origin.clone()).collect(),
                host_limit: grant_limits.as_ref().map(|limits| limits.origins()),
            },
            folders,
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
                problems.capture(scratch.add(&folder).map_err(|error| policy.unreadable(&folder, &error)));
            }
        }
        if let Some(limits) = grant_limits {
            settings.check_within(bean, &limits, problems);
        }
        if settings.stdio.value && !policy.shares_process_resources {
            let message = format!("`{bean}` is granted the host's standard input and output, which no tenant may have");
            let problem = Problem::error("refused", message).at(&settings.stdio.place);
            problems.push(problem.fix("remove `allow.stdio`; its output then goes to the tenant's log"));
        }
        grants
    }

    fn none(policy: Arc<Policy>) -> Self {
        Self {
            policy,
            allow_list: AllowList::default(),
            folders: Vec::new(),
            scratch: None,
            variables: Vec::new(),
            stdio: false,
            datasources: None,
            keyvalue: None,
            is_own: false,
            passwords: false,
            tokens: false,
        }
    }

    /// Grants only the origin of `uri`.
    pub(super) fn for_origin(uri: &http::Uri, policy: Arc<Policy>) -> Self {
        let mut grants = Self::none(policy);
        grants.allow_list.granted.extend(Origin::of(uri));
        grants
    }

    /// Refuses `wasi:filesystem` 0.3 for folders under a storage quota, since the ledger sees only the calls of WASI 0.2.
    /// Even read access would let a guest keep removed files open without a charge.
    pub fn check_world(&self, binary: &Binary) -> Result<(), Problem> {
        let Some(account) = self.policy.metered_storage() else {
            return Ok(());
        };
        let Some(folder) = self
            .folders
            .iter()
            .find(|folder| folder.path.starts_with(account.files()))
        else {
            return Ok(());
        };
        let is_unmetered = |port: &Port| port.name.is_wasi_0_3() && port.name.as_str().starts_with("wasi:filesystem/");
        if !binary.world.imports.iter().any(is_unmetered) {
            return Ok(());
        }
        let message = format!(
            "{} imports wasi:filesystem 0.3, through which a tenant cannot use its writable folder {}",
            display_path(&binary.path),
            folder.guest_path
        );
        Err(Problem::error("unsupported", message)
            .at(&folder.place)
            .fix("use wasi:filesystem 0.2, as Rust's std::fs does, or leave the files to another bean"))
    }

    pub fn has_network_access(&self) -> bool {
        !self.allow_list.granted.is_empty()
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

    /// Returns one line for each grant.
    pub fn describe(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for origin in &self.allow_list.granted {
            lines.push(format!("{} {origin}", origin.scheme().key()));
        }
        for folder in &self.folders {
            let access = if folder.is_read_only { "read-only" } else { "writable" };
            lines.push(format!(
                "files {} = {} ({access})",
                folder.guest_path,
                display_path(&folder.path)
            ));
        }
        lines.extend(self.variables.iter().map(|(name, _)| format!("env {name}")));
        lines.extend(
            self.datasources
                .iter()
                .flatten()
                .map(|name| format!("datasource {name}")),
        );
        lines.extend(self.keyvalue.iter().flatten().map(|name| format!("keyvalue {name}")));
        for (name, is_granted) in [
            ("stdio", self.stdio),
            ("passwords", self.passwords),
            ("tokens", self.tokens),
        ] {
            if is_granted {
                lines.push(name.to_owned());
            }
        }
        lines
    }
}

impl FolderSettings {
    fn resolve(&self, path: &Located<PathBuf>, policy: &Policy) -> PathBuf {
        if self.read_only {
            path.resolve(policy)
        } else {
            path.resolve_for_writing(policy)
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

    /// Folders are not checked here, since the policy's confinement covers them.
    fn check_within(&self, bean: &str, limits: &GrantLimits, problems: &mut Problems) {
        for (origin, place) in self.origins() {
            problems.capture(limits.check_origin(bean, origin, place));
        }
        problems.capture(limits.check_passwords(bean, &self.passwords));
    }

    /// Returns the granted folders, each with whether it is read-only.
    pub fn resolve_folders(&self, policy: &Policy) -> Vec<(PathBuf, bool)> {
        self.files
            .values()
            .filter_map(|Shorthand(folder)| Some((folder.resolve(folder.path.as_ref()?, policy), folder.read_only)))
            .collect()
    }
}

impl Folder {
    fn new(bean: &str, guest_path: &str, settings: &FolderSettings, policy: &Policy) -> Result<Self, Problem> {
        let Some(declared) = settings.path.as_ref().filter(|path| !path.as_os_str().is_empty()) else {
            let message = format!("`{bean}` is granted {guest_path}, but no folder for it");
            return Err(Problem::error("invalid-value", message)
                .at(settings.path.as_ref().and_then(|path| path.place.as_ref()))
                .fix(format!(
                    "write allow.files = {{ \"{guest_path}\" = \"path/on/this/machine\" }}"
                )));
        };
        let path = settings.resolve(declared, policy);
        match path.metadata() {
            Ok(metadata) if metadata.is_dir() => {}
            Ok(_) => {
                let problem = Problem::error("invalid-value", format!("{} is not a folder", display_path(&path)));
                return Err(problem.at(&declared.place).fix("grant the folder that holds it"));
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound && !settings.read_only => {}
            Err(error) => return Err(policy.unreadable(&path, &error).at(&declared.place)),
        }
        Ok(Self {
            guest_path: guest_path.to_owned(),
            path,
            is_read_only: settings.read_only,
            place: declared.place.clone(),
        })
    }
}
