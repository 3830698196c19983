//! Reads the history that Flyway has left in a database.

use std::collections::BTreeMap;

use super::history::text_of;
use super::script::Version;
use crate::connection::Dialect;
use crate::pool::Lease;
use crate::statement::host_request;
use crate::value::{SqlError, Value};

/// Flyway truncates a description of 200 characters or more.
const COMPARED_LENGTH: usize = 190;

#[derive(Default)]
pub(super) struct FlywayHistory {
    /// The latest run of each version. A version that was undone has none.
    pub versions: BTreeMap<Version, Run>,
    /// The latest run of each repeatable migration, by its description.
    pub repeatable: BTreeMap<String, Run>,
    /// The version that the database had when Flyway took it over, or that a baseline migration gave it.
    pub baseline: Option<Version>,
}

pub(super) struct Run {
    pub state: State,
    pub description: String,
    /// Migrations that are written in Java have no checksum.
    pub checksum: Option<i64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Applied,
    Failed,
    /// It was applied, and `flyway repair` later found its file gone.
    Deleted,
}

impl Run {
    pub fn has_description(&self, description: &str) -> bool {
        let start = |text: &str| String::from_iter(text.trim().chars().take(COMPARED_LENGTH));
        start(&self.description) == start(description)
    }
}

/// Returns Flyway's checksum: the signed CRC-32 of the lines without their endings.
pub(super) fn checksum(text: &str) -> i64 {
    let mut crc = flate2::Crc::new();
    for line in text.split(['\n', '\r']) {
        crc.update(line.as_bytes());
    }
    crc.sum().cast_signed().into()
}

impl FlywayHistory {
    /// `table` must already be quoted.
    pub async fn read(lease: &mut Lease, dialect: Dialect, table: &str) -> Result<Self, SqlError> {
        let text = format!(
            "select cast(version as text), description, upper(type), cast(checksum as bigint), \
             lower(cast(success as text)) in ('1', 'true') from {table} order by installed_rank"
        );
        let mut history = Self::default();
        for row in lease.run(host_request(&text, dialect, Vec::new())).await?.to_rows() {
            let has_succeeded = matches!(row[4], Value::Boolean(true) | Value::Integer(1));
            let run = Run {
                state: if has_succeeded { State::Applied } else { State::Failed },
                description: text_of(&row[1]),
                // Only an empty file has the checksum 0.
                checksum: row[3].integer().filter(|checksum| *checksum != 0),
            };
            history.add(Version::parse(&text_of(&row[0])), &text_of(&row[2]), run);
        }
        Ok(history)
    }

    fn add(&mut self, version: Option<Version>, kind: &str, run: Run) {
        let has_succeeded = run.state == State::Applied;
        match (version, kind) {
            (_, "SCHEMA") => {}
            (None, "DELETE") => _ = self.repeatable.remove(&run.description),
            (None, _) => _ = self.repeatable.insert(run.description.clone(), run),
            (Some(version), "DELETE") => {
                let earlier = self.versions.remove(&version);
                if let Some(earlier) = earlier.filter(|earlier| earlier.state != State::Failed) {
                    let state = State::Deleted;
                    self.versions.insert(version, Run { state, ..earlier });
                }
            }
            (Some(version), _) if has_succeeded && kind.starts_with("UNDO_") => _ = self.versions.remove(&version),
            (Some(version), _) if has_succeeded && (kind.ends_with("BASELINE") || kind.ends_with("STATE_SCRIPT")) => {
                self.baseline = self.baseline.take().max(Some(version));
            }
            (Some(version), _) => _ = self.versions.insert(version, run),
        }
    }

    pub fn latest(&self) -> Option<&Version> {
        let mut applied = self.versions.iter().filter(|(_, run)| run.state == State::Applied);
        applied
            .next_back()
            .map(|(version, _)| version)
            .max(self.baseline.as_ref())
    }
}
