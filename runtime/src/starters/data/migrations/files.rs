//! Finds and reads a data source's migrations: `V1__name.sql`, in its folder and in that of its dialect.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::LazyLock;

use regex_lite::Regex;

use crate::diagnostics::{Place, Problem, Problems, TextFile, display_path};
use crate::environment::Located;
use crate::files;
use crate::starters::data::DEFAULT;
use crate::starters::data::connection::Dialect;

/// Such as 1.10, which comes after 1.9. Zeroes at its end do not count.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(Vec<u64>);

impl Version {
    pub fn parse(text: &str) -> Option<Self> {
        let number = |part: &str| part.parse().ok().filter(|_| !part.starts_with('+'));
        let mut parts: Vec<u64> = text.split(['.', '_']).map(number).collect::<Option<_>>()?;
        while parts.len() > 1 && parts.last() == Some(&0) {
            parts.pop();
        }
        Some(Self(parts))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(u64::to_string)).join("."))
    }
}

pub(in crate::starters::data) struct Script {
    pub(super) version: Version,
    pub(super) description: String,
    pub(super) file: Arc<TextFile>,
}

impl Script {
    /// SQLite takes any word for a type, and leaves such a column null.
    fn serial_column(&self) -> Option<Problem> {
        static SERIAL: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r"(?i)\b(big|small)?serial\s+(not\s+null\s+)?primary\s+key").ok());
        let found = SERIAL.as_ref()?.find(&self.file.text)?;
        let problem = Problem::warning("invalid-migration", "SQLite does not number a `serial` column");
        Some(
            problem
                .at(&self.file.place(found.range()))
                .fix("write `integer primary key` in migrations/sqlite, and keep this one in migrations/postgres"),
        )
    }

    /// Of the decoded text, so that an editor's encoding, line endings and last newline do not count.
    pub(super) fn checksum(&self) -> String {
        blake3::hash(self.file.text.trim_end().as_bytes()).to_string()
    }

    pub(super) fn shown(&self) -> String {
        display_path(&self.file.path)
    }
}

#[derive(Clone)]
pub(in crate::starters::data) struct Folder {
    path: Option<PathBuf>,
    /// Where it is named, if it is not the usual one.
    place: Option<Place>,
    /// The folders in it that belong to other data sources.
    others: Vec<String>,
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

    /// In their order. One in the dialect's folder takes the place of a common one of its version.
    pub fn read(&self, dialect: Dialect, problems: &mut Problems) -> Option<Vec<Script>> {
        let Some(path) = &self.path else {
            return Some(Vec::new());
        };
        let errors = problems.error_count();
        let entries = problems.keep(files::list(path).map_err(|problem| problem.at(&self.place)))?;
        let (folders, common): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.is_dir());
        let mut own = Vec::new();
        for folder in folders {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            match dialect_of(&name) {
                Some(theirs) if theirs == dialect => {
                    own.extend(problems.keep(files::list(&folder)).unwrap_or_default())
                }
                None if !self.others.iter().any(|other| *other == name) => problems.push(
                    Problem::warning(
                        "invalid-migration",
                        format!("the migrations in {} are not applied", display_path(&folder)),
                    )
                    .fix("call it `sqlite` or `postgres`, or after a data source"),
                ),
                _ => {}
            }
        }
        let mut scripts = read_all(common, problems);
        scripts.extend(read_all(own, problems));
        problems.extend(
            scripts
                .values()
                .filter(|_| dialect == Dialect::Sqlite)
                .filter_map(Script::serial_column),
        );
        // An editor makes the file before there is anything in it, and a reload must not use its version up.
        if let Some(empty) = scripts
            .last_entry()
            .filter(|last| last.get().file.text.trim().is_empty())
        {
            let problem = Problem::warning(
                "invalid-migration",
                format!("{} is empty, so it is not applied", empty.remove().shown()),
            );
            problems.push(problem.fix("write its statements, or a comment if it is to do nothing"));
        }
        (problems.error_count() == errors).then(|| scripts.into_values().collect())
    }
}

fn read_all(paths: Vec<PathBuf>, problems: &mut Problems) -> BTreeMap<Version, Script> {
    let mut scripts = BTreeMap::new();
    for path in paths.iter().filter(|path| {
        path.extension()
            .is_some_and(|ending| ending.eq_ignore_ascii_case("sql"))
    }) {
        let Some(script) = problems.keep(read(path)) else {
            continue;
        };
        if files::is_of_unknown_encoding(path) {
            let problem = Problem::warning(
                "encoding",
                format!("{} is not UTF-8, and is read as Windows-1252", script.shown()),
            );
            problems.push(problem.fix("save it as UTF-8, or its text may be stored wrongly"));
        }
        if let Some(other) = scripts.insert(script.version.clone(), script) {
            let message = format!(
                "{} and {} both have the version {}",
                other.shown(),
                display_path(path),
                other.version
            );
            problems.push(
                Problem::error("invalid-migration", message)
                    .fix("give the one that has not been applied a later version"),
            );
        }
    }
    scripts
}

fn read(path: &Path) -> Result<Script, Problem> {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let parts = stem
        .strip_prefix(['V', 'v'])
        .map(|rest| rest.split_once("__").unwrap_or((rest, "")));
    let (version, description) = parts
        .and_then(|(version, name)| Some((Version::parse(version)?, name.replace('_', " "))))
        .ok_or_else(|| {
            Problem::error(
                "invalid-migration",
                format!("{} is not named as a migration is", display_path(path)),
            )
            .fix("write a V, its version, two underscores and what it does: V1__create_orders.sql")
        })?;
    Ok(Script {
        version,
        description,
        file: files::read_text(path)?,
    })
}
