//! Holds a tenant's connection to its memory and its storage.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::limits::Limit;

use super::authority::Author;
use super::heap::{Heap, Refusal};
use super::ledger::{LONGEST_LOG, Ledger, PAGE};
use super::{Flags, searches};
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::tenancy::Tenancy;

const CACHE_KIB: u32 = 512;
const MOST_PREPARED: usize = 32;
/// A match takes as long as the pattern times the text, and cannot be interrupted.
const LONGEST_PATTERN: i32 = 256;

pub(super) struct Confinement {
    heap: Heap,
    ledger: Arc<Ledger>,
    flags: Arc<Flags>,
    /// How long it waits for a lock, if it is the writer.
    writer: Option<Duration>,
}

/// Of a value, or of a whole row as it is stored.
pub(super) fn longest_value(tenancy: &Tenancy) -> usize {
    tenancy
        .bounds()
        .value_size
        .saturating_mul(2)
        .try_into()
        .unwrap_or(usize::MAX)
}

/// Before the database is switched to its log, after which its layout is fixed.
pub(super) fn prepare(connection: &Connection, flags: &Arc<Flags>, longest: usize) -> rusqlite::Result<()> {
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, longest.try_into().unwrap_or(i32::MAX))?;
    connection.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, LONGEST_PATTERN)?;
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    connection.set_prepared_statement_cache_capacity(MOST_PREPARED);
    searches::bound(connection, flags)?;
    if connection.query_row("pragma page_count", [], |row| row.get::<_, i64>(0))? == 0 {
        // So that deleted rows give their storage back.
        connection.execute_batch(&format!("pragma page_size = {PAGE}; pragma auto_vacuum = full"))?;
    }
    // Sorts and temporary tables then count as memory, and make no file.
    connection.execute_batch(&format!(
        "pragma temp_store = memory; pragma cache_size = -{CACHE_KIB}; pragma journal_size_limit = {LONGEST_LOG}"
    ))
}

impl Confinement {
    pub fn new(tenancy: &Tenancy, ledger: Arc<Ledger>, flags: Arc<Flags>, writer: Option<Duration>) -> Self {
        Self {
            heap: Heap::new(tenancy.memory.empty_charge(), flags.clone()),
            ledger,
            flags,
            writer,
        }
    }

    /// All use of the connection but closing it goes through here, or its memory would be miscounted.
    pub fn count<T>(&mut self, work: impl FnOnce() -> Result<T, SqlError>) -> Result<T, SqlError> {
        match self.heap.count(work) {
            (Err(_), Some(Refusal::Memory(exceeded))) => Err(ErrorKind::Unavailable.because(exceeded.to_string())),
            (Err(_), Some(Refusal::Stack)) => Err(ErrorKind::Invalid.because("it is nested too deeply")),
            (outcome, _) => outcome,
        }
    }

    pub fn run<T>(
        &mut self,
        connection: &Connection,
        work: impl FnOnce() -> Result<T, SqlError>,
    ) -> Result<T, SqlError> {
        let Some(patience) = self.writer else {
            return self.count(work);
        };
        let (ledger, flags) = (self.ledger.clone(), self.flags.clone());
        self.count(|| {
            let _room = flags.written_by(Author::Host, || ledger.make_room(connection))?;
            let outcome = work();
            flags.written_by(Author::Host, || ledger.settle(connection, patience));
            outcome
        })
    }
}

impl Drop for Confinement {
    /// The last connection takes the log with it.
    fn drop(&mut self) {
        self.ledger.count(0);
    }
}
