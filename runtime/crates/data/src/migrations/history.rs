//! The table of the migrations that have been applied, and the computation of those that are pending.

use std::collections::BTreeMap;

use super::files::Scripts;
use super::script::{Kind, Script, Version, checksum};
use crate::connection::Dialect;
use crate::own_table::OwnTable;
use crate::pool::Lease;
use crate::statement::host_request;
use crate::value::{SqlError, Value};
use wasmboot_config::diagnostics::Problem;

pub(super) const TABLE: OwnTable = OwnTable {
    name: "wasmboot_migrations",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_migrations \
         (version text primary key, description text not null, checksum text not null, applied_at text not null)"
            .to_owned()
    },
};

/// A row of the table. Every release ignores the rows whose key it does not know.
pub(super) struct Row {
    key: String,
    description: String,
    checksum: String,
}

impl Row {
    pub fn applied(script: &Script) -> Self {
        match script.version() {
            Some(version) => Self::new(version.to_string(), script),
            None => Self::new(format!("repeatable:{}", script.description), script),
        }
    }

    pub fn skipped(script: &Script) -> Self {
        Self::new(format!("skipped:{}", Self::applied(script).key), script)
    }

    /// Records a statement that has run outside a transaction, until the rest of its script has run too.
    pub fn partial(script: &Script, statement: &str) -> Self {
        let key = format!("partial:{}:{}", Self::applied(script).key, checksum(statement));
        Self::new(key, script)
    }

    fn new(key: String, script: &Script) -> Self {
        Self {
            key,
            description: script.description.clone(),
            checksum: script.checksum.clone(),
        }
    }

    pub async fn write(&self, lease: &mut Lease, dialect: Dialect) -> Result<(), SqlError> {
        let text = "insert into wasmboot_migrations (version, description, checksum, applied_at) values (?, ?, ?, ?) \
                    on conflict (version) do update set checksum = excluded.checksum, applied_at = excluded.applied_at";
        let now = format!("{:.6}", jiff::Timestamp::now());
        let values = [&self.key, &self.description, &self.checksum, &now].map(|text| Value::Text(text.clone()));
        lease.run(host_request(text, dialect, values.into())).await.map(drop)
    }

    pub async fn delete(&self, lease: &mut Lease, dialect: Dialect) -> Result<(), SqlError> {
        let key = vec![Value::Text(self.key.clone())];
        let request = host_request("delete from wasmboot_migrations where version = ?", dialect, key);
        lease.run(request).await.map(drop)
    }
}

#[derive(Default)]
pub(super) struct History {
    /// The checksum of each version.
    versions: BTreeMap<Version, String>,
    /// The checksum of each other row, by its key.
    others: BTreeMap<String, String>,
    /// The latest version, if all rows were written by wasmboot 0.1, which did not read subfolders.
    skipped_below: Option<Version>,
}

#[derive(Default)]
pub(super) struct Pending<'a> {
    /// The scripts to apply, in order.
    pub scripts: Vec<&'a Script>,
    /// The scripts in subfolders that wasmboot 0.1 skipped. Later versions have been applied, so these never are.
    pub skipped: Vec<&'a Script>,
}

impl History {
    pub async fn read(lease: &mut Lease, dialect: Dialect) -> Result<Self, SqlError> {
        let text = "select version, checksum, applied_at from wasmboot_migrations";
        let rows = lease.run(host_request(text, dialect, Vec::new())).await?.to_rows();
        let mut history = Self::default();
        for row in &rows {
            history.insert(&text_of(&row[0]), &text_of(&row[1]));
        }
        // wasmboot 0.1 wrote its times in whole seconds.
        if rows.iter().all(|row| !row[2].bytes().contains(&b'.')) {
            history.skipped_below = history.latest().cloned();
        }
        Ok(history)
    }

    fn insert(&mut self, key: &str, checksum: &str) {
        match Version::parse(key) {
            Some(version) => self.versions.insert(version, checksum.to_owned()),
            None => self.others.insert(key.to_owned(), checksum.to_owned()),
        };
    }

    pub fn add(&mut self, row: &Row) {
        self.insert(&row.key, &row.checksum);
    }

    pub fn has(&self, row: &Row) -> bool {
        match Version::parse(&row.key) {
            Some(version) => self.versions.contains_key(&version),
            None => self.others.contains_key(&row.key),
        }
    }

    pub fn latest(&self) -> Option<&Version> {
        self.versions.keys().next_back()
    }

    /// Whether a later release of the application has migrated the database.
    pub fn is_ahead_of(&self, scripts: &Scripts) -> bool {
        let known = scripts.versioned.last().into_iter().chain(&scripts.baseline);
        let known = known.filter_map(Script::version).max();
        known.is_some() && self.latest() > known
    }

    /// Returns what is still to be applied, or a problem if the files disagree with the history.
    pub fn pending<'a>(&self, scripts: &'a Scripts) -> Result<Pending<'a>, Problem> {
        self.compare(scripts)?;
        let mut pending = Pending::default();
        let baseline = scripts.baseline.as_ref().filter(|_| self.versions.is_empty());
        pending.scripts.extend(baseline);
        for script in &scripts.versioned {
            if self.has(&Row::applied(script)) || script.version() <= baseline.and_then(Script::version) {
                continue;
            }
            let Some(latest) = self.latest().filter(|latest| script.version() < Some(latest)) else {
                pending.scripts.push(script);
                continue;
            };
            let was_skipped = script.is_nested && script.version() < self.skipped_below.as_ref();
            if !was_skipped && !self.has(&Row::skipped(script)) {
                let message = format!(
                    "{} has not been applied, and the later version {latest} has",
                    script.display_name()
                );
                return Err(invalid(message).fix("give it a version after that one"));
            }
            pending.skipped.push(script);
        }
        // An older release must not restore its own views and functions.
        if !self.is_ahead_of(scripts) {
            let has_changed = |script: &&Script| self.others.get(&Row::applied(script).key) != Some(&script.checksum);
            pending.scripts.extend(scripts.repeatable.iter().filter(has_changed));
        }
        Ok(pending)
    }

    fn compare(&self, scripts: &Scripts) -> Result<(), Problem> {
        let baseline = scripts.baseline.as_ref().and_then(Script::version);
        let last = scripts.versioned.last().and_then(Script::version).max(baseline);
        for (version, recorded) in &self.versions {
            let version = Some(version);
            let found = scripts.versioned.binary_search_by_key(&version, Script::version);
            if let Ok(script) = found.map(|at| &scripts.versioned[at]) {
                if script.checksum != *recorded && !script.is_unchanged(|text| checksum(text) == *recorded) {
                    return Err(invalid(format!("{} has changed since it was applied", script.display_name())).fix(
                        "put it back as it was, and make the change in a new migration; in development, delete the database",
                    ));
                }
                continue;
            }
            let is_replaced = version <= baseline && baseline <= self.latest();
            // A version after the last file belongs to a newer release, which may run beside this one.
            if let Some(version) = version.filter(|_| version < last && !is_replaced) {
                let message = format!("the migration of version {version} has been applied, and its file is gone");
                return Err(invalid(message).fix("put it back"));
            }
        }
        Ok(())
    }
}

/// Returns the rows that record a script as applied. A baseline also records the versions up to its own.
pub(super) fn rows_for(script: &Script, scripts: &Scripts) -> Vec<Row> {
    let mut applied = vec![script];
    if matches!(script.kind, Kind::Baseline(_)) {
        applied = Vec::from_iter(
            scripts
                .versioned
                .iter()
                .filter(|other| other.version() <= script.version()),
        );
        if applied.last().is_none_or(|last| last.version() != script.version()) {
            applied.push(script);
        }
    }
    applied.into_iter().map(Row::applied).collect()
}

pub(super) fn text_of(value: &Value) -> String {
    String::from_utf8_lossy(value.bytes()).into_owned()
}

fn invalid(message: String) -> Problem {
    Problem::error("invalid-migration", message)
}
