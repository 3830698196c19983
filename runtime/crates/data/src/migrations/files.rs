//! Finds a data source's migrations, in its folder and in those below it.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use super::placeholders;
use super::script::{self, Event, Kind, Script};
use crate::DEFAULT;
use crate::connection::Dialect;
use crate::settings::MigrationSettings;
use wasmboot_config::diagnostics::{Place, Problem, Problems, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::files;

/// The folders in which a Spring application keeps what is for other databases.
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
    /// Where it is named, if it is not the usual one.
    place: Option<Place>,
    /// The folders in it that belong to other data sources.
    others: Vec<String>,
}

/// A data source's scripts, each kind in its order.
#[derive(Default)]
pub(crate) struct Scripts {
    pub(super) versioned: Vec<Script>,
    /// The latest one.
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
    /// It is below a folder of the database's dialect.
    is_for_the_dialect: bool,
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
    ) -> Self {
        let usual = application.join("migrations");
        let path = match named {
            Some(named) => (!named.as_os_str().is_empty()).then(|| named.resolved()),
            None => Some(if source == DEFAULT { usual } else { usual.join(source) }).filter(|path| path.exists()),
        };
        Self {
            path,
            place: named.and_then(|named| named.place.clone()),
            others: others.cloned().collect(),
        }
    }

    pub fn is_for_a_dialect(name: &str) -> bool {
        dialect_of(name).is_some()
    }

    /// Whether there is anything in it but other data sources' folders, or it cannot be read.
    pub fn are_expected(&self) -> bool {
        let has_any = |path| {
            files::list(path).map_or(true, |entries| {
                entries
                    .iter()
                    .any(|entry| !self.others.iter().any(|other| entry.ends_with(other)))
            })
        };
        self.path.as_deref().is_some_and(has_any)
    }

    /// One in a dialect's folder takes the place of a common one of its version. `all` are the folders of every data source.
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
            .partition(|entry| entry.is_for_the_dialect);
        let mut found = read_all(&common, problems);
        found.extend(read_all(&own, problems));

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
                    // It is applied again when a placeholder's value changes, too.
                    if let Some(text) = problems.keep(placeholders::replace_all(&script.file, dialect, settings)) {
                        script.checksum = script::checksum(&text);
                        scripts.repeatable.push(script);
                    }
                }
            }
        }
        // An editor makes the file before there is anything in it, and a reload must not use its version up.
        if let Some(empty) = scripts.versioned.pop_if(|last| last.file.text.trim().is_empty()) {
            let problem = Problem::warning(
                "invalid-migration",
                format!("{} is empty, so it is not applied", empty.shown()),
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
            .filter_map(|folder| files::identity(folder.path.as_deref()?))
            .collect();
        let mut found = Vec::new();
        let mut folders = vec![Entry {
            path: root.clone(),
            is_for_the_dialect: false,
            is_nested: false,
        }];
        while let Some(folder) = folders.pop() {
            let is_root = folder.path == *root;
            let listed = files::list(&folder.path).map_err(|problem| problem.at(&self.place));
            for path in problems.keep(listed).unwrap_or_default() {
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
                    || (is_nested && files::identity(&path).is_some_and(|identity| !taken.insert(identity)));
                if !is_left_out {
                    folders.push(Entry {
                        path,
                        is_for_the_dialect: folder.is_for_the_dialect || theirs.is_some(),
                        is_nested,
                    });
                }
            }
        }
        found
    }
}

fn read_all(entries: &[Entry], problems: &mut Problems) -> BTreeMap<Kind, Script> {
    let mut scripts = BTreeMap::new();
    for entry in entries {
        let Some(script) = problems.keep(Script::read(&entry.path, entry.is_nested)).flatten() else {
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
        let message = format!("{} and {} both have {what}", other.shown(), display_path(&entry.path));
        let mut problem = Problem::error("invalid-migration", message).fix(fix);
        if entry.is_nested || other.is_nested {
            problem = problem.note("subfolders are read too, unless `app.migrations.exclude` names them");
        }
        problems.push(problem);
    }
    scripts
}
