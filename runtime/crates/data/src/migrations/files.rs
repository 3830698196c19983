//! Finds a data source's migrations, in its folder and in those below it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::placeholders;
use super::script::{self, Event, Kind, Script};
use crate::DEFAULT;
use crate::connection::Dialect;
use crate::settings::MigrationSettings;
use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

/// The folders in which a Spring application keeps the migrations for other databases.
const OTHER_VENDORS: [&str; 9] = [
    "db2",
    "derby",
    "firebird",
    "h2",
    "hsqldb",
    "mariadb",
    "mysql",
    "oracle",
    "sqlserver",
];

#[derive(Clone)]
pub(crate) struct Folder {
    path: Option<PathBuf>,
    /// Where the manifest names the folder, unless it is the default one.
    place: Option<Place>,
    /// The subfolders that belong to other data sources.
    others: Vec<String>,
    policy: Arc<Policy>,
}

/// A data source's scripts. Each kind is in the order in which it is applied.
#[derive(Default)]
pub(crate) struct Scripts {
    pub(super) versioned: Vec<Script>,
    /// The baseline migration with the latest version.
    pub(super) baseline: Option<Script>,
    pub(super) repeatable: Vec<Script>,
    callbacks: Vec<Script>,
}

impl Scripts {
    pub fn is_empty(&self) -> bool {
        self.versioned.is_empty() && self.baseline.is_none() && self.repeatable.is_empty() && self.callbacks.is_empty()
    }

    pub(super) fn callbacks(&self, event: Event) -> Vec<&Script> {
        let is_for_it = |script: &&Script| matches!(script.kind, Kind::Callback(own, _) if own == event);
        self.callbacks.iter().filter(is_for_it).collect()
    }
}

/// A file of SQL, or a folder that is still to be listed.
struct Entry {
    path: PathBuf,
    /// Whether it is below a folder that is named after the database's dialect.
    is_dialect_specific: bool,
    is_nested: bool,
}

fn dialect_of(folder: &str) -> Option<Dialect> {
    match folder.to_lowercase().as_str() {
        "sqlite" => Some(Dialect::Sqlite),
        "postgres" | "postgresql" => Some(Dialect::Postgres),
        _ => None,
    }
}

impl Folder {
    pub fn new<'a>(
        source: &str,
        named: Option<&Located<PathBuf>>,
        application: &Path,
        others: impl Iterator<Item = &'a String>,
        policy: &Arc<Policy>,
    ) -> Self {
        let usual = application.join("migrations");
        let path = match named {
            Some(named) => (!named.as_os_str().is_empty()).then(|| named.resolve(policy)),
            None => Some(if source == DEFAULT { usual } else { usual.join(source) }).filter(|path| path.exists()),
        };
        Self {
            path,
            place: named.and_then(|named| named.place.clone()),
            others: others.cloned().collect(),
            policy: policy.clone(),
        }
    }

    pub fn is_dialect_name(name: &str) -> bool {
        dialect_of(name).is_some()
    }

    /// Whether the folder holds anything but other data sources' folders, or cannot be read.
    pub fn are_expected(&self) -> bool {
        let has_any = |path| {
            self.policy.list(path).map_or(true, |entries| {
                entries
                    .iter()
                    .any(|entry| !self.others.iter().any(|other| entry.ends_with(other)))
            })
        };
        self.path.as_deref().is_some_and(has_any)
    }

    /// Reads the scripts. One in a dialect's folder replaces a common one of the same version. `all` are the folders of
    /// every data source.
    pub fn read(
        &self,
        dialect: Dialect,
        settings: &MigrationSettings,
        all: &[&Self],
        problems: &mut Problems,
    ) -> Option<Scripts> {
        let errors = problems.error_count();
        let (own, common): (Vec<_>, Vec<_>) = self
            .find(dialect, settings, all, problems)
            .into_iter()
            .partition(|entry| entry.is_dialect_specific);
        let mut found = read_all(&common, &self.policy, problems);
        found.extend(read_all(&own, &self.policy, problems));

        let mut scripts = Scripts::default();
        for mut script in found.into_values() {
            if dialect == Dialect::Sqlite {
                problems.extend(script.serial_column());
            }
            match script.kind {
                Kind::Versioned(_) => scripts.versioned.push(script),
                Kind::Baseline(_) => scripts.baseline = Some(script),
                Kind::Callback(..) => scripts.callbacks.push(script),
                Kind::Repeatable(_) => {
                    // The checksum includes the placeholders' values, so that a change of one applies the script again.
                    if let Some(text) =
                        problems.capture(placeholders::replace_all(&script.file, dialect, settings, &self.policy))
                    {
                        script.checksum = script::checksum(&text);
                        scripts.repeatable.push(script);
                    }
                }
            }
        }
        // An editor creates the file before it has any content, and a reload must not use up its version.
        if let Some(empty) = scripts.versioned.pop_if(|last| last.file.text.trim().is_empty()) {
            let problem = Problem::warning(
                "invalid-migration",
                format!("{} is empty, so it is not applied", empty.display_name()),
            );
            problems.push(problem.fix("write its statements, or a comment if it is to do nothing"));
        }
        (problems.error_count() == errors).then_some(scripts)
    }

    fn find(
        &self,
        dialect: Dialect,
        settings: &MigrationSettings,
        all: &[&Self],
        problems: &mut Problems,
    ) -> Vec<Entry> {
        let Some(root) = &self.path else {
            return Vec::new();
        };
        // A link may lead back to a folder that has been listed.
        let mut taken: HashSet<PathBuf> = all
            .iter()
            .filter_map(|folder| self.policy.canonicalize(folder.path.as_deref()?))
            .collect();
        let mut found = Vec::new();
        let mut folders = vec![Entry {
            path: root.clone(),
            is_dialect_specific: false,
            is_nested: false,
        }];
        while let Some(folder) = folders.pop() {
            let is_root = folder.path == *root;
            let listed = self
                .policy
                .list(&folder.path)
                .map_err(|problem| problem.at(&self.place));
            for path in problems.capture(listed).unwrap_or_default() {
                if !path.is_dir() {
                    if path
                        .extension()
                        .is_some_and(|ending| ending.eq_ignore_ascii_case("sql"))
                    {
                        found.push(Entry { path, ..folder });
                    }
                    continue;
                }
                let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                let theirs = dialect_of(&name);
                let is_nested = !is_root || theirs.is_none();
                let is_left_out = theirs.is_some_and(|theirs| theirs != dialect)
                    || OTHER_VENDORS.contains(&name.to_lowercase().as_str())
                    || (is_root && self.others.contains(&name))
                    || (is_nested && settings.excludes(path.strip_prefix(root).unwrap_or(&path)))
                    || (is_nested
                        && self
                            .policy
                            .canonicalize(&path)
                            .is_some_and(|identity| !taken.insert(identity)));
                if !is_left_out {
                    folders.push(Entry {
                        path,
                        is_dialect_specific: folder.is_dialect_specific || theirs.is_some(),
                        is_nested,
                    });
                }
            }
        }
        found
    }
}

fn read_all(entries: &[Entry], policy: &Policy, problems: &mut Problems) -> BTreeMap<Kind, Script> {
    let mut scripts = BTreeMap::new();
    for entry in entries {
        let Some(script) = problems
            .capture(Script::read(&entry.path, entry.is_nested, policy))
            .flatten()
        else {
            continue;
        };
        let Some(other) = scripts.insert(script.kind.clone(), script) else {
            continue;
        };
        let (what, fix) = match other.version() {
            Some(version) => (
                format!("the version {version}"),
                "give the one that has not been applied a later version",
            ),
            None => ("the same name".to_owned(), "rename one of them"),
        };
        let message = format!(
            "{} and {} both have {what}",
            other.display_name(),
            display_path(&entry.path)
        );
        let mut problem = Problem::error("invalid-migration", message).fix(fix);
        if entry.is_nested || other.is_nested {
            problem = problem.note("subfolders are read too, unless `app.migrations.exclude` names them");
        }
        problems.push(problem);
    }
    scripts
}
