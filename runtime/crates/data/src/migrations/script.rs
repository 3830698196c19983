//! One file of SQL, with the kind that its name gives it and its checksum.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use regex_lite::Regex;

use wasmboot_config::diagnostics::{Problem, TextFile, display_path};
use wasmboot_config::files;
use wasmboot_config::policy::Policy;

/// A version such as 1.10, which comes after 1.9. Trailing zero parts are ignored.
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

/// Identifies a script: two files with an equal value conflict.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Versioned(Version),
    /// Replaces all versions up to its own in a database that has had none.
    Baseline(Version),
    /// Holds the description.
    Repeatable(String),
    Callback(Event, String),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    Before,
    AfterApplied,
    After,
}

const EVENTS: [(&str, Event); 3] = [
    ("beforeMigrate", Event::Before),
    ("afterMigrateApplied", Event::AfterApplied),
    ("afterMigrate", Event::After),
];

pub(super) struct Script {
    pub kind: Kind,
    pub description: String,
    pub file: Arc<TextFile>,
    pub checksum: String,
    /// Whether it is in a subfolder, not counting a dialect's folder at the top.
    pub is_nested: bool,
}

/// Hashes the decoded text, so that an editor's encoding, line endings and final newline make no difference.
pub(super) fn checksum(text: &str) -> String {
    blake3::hash(text.trim_end().as_bytes()).to_string()
}

impl Script {
    /// Returns `None` for one of Flyway's undo migrations, which a start never runs.
    pub fn read(path: &Path, is_nested: bool, policy: &Policy) -> Result<Option<Self>, Problem> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let (head, description) = stem.split_once("__").unwrap_or((&stem, ""));
        let description = description.replace('_', " ");
        let version = |letters: &[char]| head.strip_prefix(letters).and_then(Version::parse);
        let kind = if let Some(version) = version(&['V', 'v']) {
            Kind::Versioned(version)
        } else if let Some(version) = version(&['B']) {
            Kind::Baseline(version)
        } else if head == "R" && !description.is_empty() {
            Kind::Repeatable(description.clone())
        } else if let Some((_, event)) = EVENTS.iter().find(|(name, _)| *name == head) {
            Kind::Callback(*event, description.clone())
        } else if version(&['U']).is_some() {
            return Ok(None);
        } else {
            return Err(misnamed(path, head, is_nested));
        };
        let file = policy.read_text(path)?;
        Ok(Some(Self {
            kind,
            description,
            checksum: checksum(&file.text),
            file,
            is_nested,
        }))
    }

    pub fn version(&self) -> Option<&Version> {
        match &self.kind {
            Kind::Versioned(version) | Kind::Baseline(version) => Some(version),
            Kind::Repeatable(_) | Kind::Callback(..) => None,
        }
    }

    /// Whether `is_recorded` holds for its text, or for the text before a harmless edit: escaping a placeholder, or
    /// saving the file as UTF-8.
    pub fn is_unchanged(&self, is_recorded: impl Fn(&str) -> bool) -> bool {
        let text = &self.file.text;
        let unescaped = text.replace("\\${", "${");
        [text, &unescaped].into_iter().any(|text| {
            is_recorded(text) || files::format_1::legacy_decodings(text).any(|misread| is_recorded(&misread))
        })
    }

    pub fn display_name(&self) -> String {
        display_path(&self.file.path)
    }

    /// Warns of a `serial` primary key. SQLite accepts any word as a type, and leaves such a column null.
    pub fn serial_column(&self) -> Option<Problem> {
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
}

/// `head` is the part of the file's name before two underscores.
fn misnamed(path: &Path, head: &str, is_nested: bool) -> Problem {
    let display_name = display_path(path);
    let goes_on =
        |start: &str, with: fn(char) -> bool| head.strip_prefix(start).is_some_and(|rest| rest.starts_with(with));
    if goes_on("before", char::is_uppercase) || goes_on("after", char::is_uppercase) {
        return Problem::error(
            "invalid-migration",
            format!("{display_name} is a callback that wasmboot does not run"),
        )
        .fix("move its statements to beforeMigrate.sql, afterMigrate.sql or afterMigrateApplied.sql");
    }
    let fix = "write a V, its version, two underscores and what it does: V1__create_orders.sql";
    let is_meant_as_one = ["V", "v", "B", "R"]
        .iter()
        .any(|letter| goes_on(letter, |next| next.is_ascii_digit() || next == '_'));
    if is_nested && !is_meant_as_one {
        return Problem::warning(
            "invalid-migration",
            format!("{display_name} is not named as a migration is, and is not applied"),
        )
        .fix(format!("{fix}; or name its folder in `app.migrations.exclude`"));
    }
    Problem::error(
        "invalid-migration",
        format!("{display_name} is not named as a migration is"),
    )
    .fix(fix)
}
