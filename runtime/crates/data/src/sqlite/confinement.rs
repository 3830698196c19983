//! Holds a connection to its policy's quotas of memory and storage.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::limits::Limit;

use super::authorizer::Author;
use super::heap::{Heap, Refusal};
use super::ledger::{Ledger, MAX_WAL_BYTES, PAGE};
use super::{CallbackState, errors, ledger, search_limits};
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::policy::Policy;

const CACHE_KIB: u32 = 512;
const MAX_CACHED_STATEMENTS: usize = 32;
/// A match takes time in proportion to the pattern's length times the text's, and cannot be interrupted.
const MAX_PATTERN_LENGTH: i32 = 256;

pub(super) struct Confinement {
    heap: Heap,
    ledger: Arc<Ledger>,
    state: Arc<CallbackState>,
    /// The busy timeout, if this connection is the writer.
    writer: Option<Duration>,
}

/// Returns the limit on a value, which SQLite also applies to a whole stored row.
pub(super) fn max_value_length(policy: &Policy) -> usize {
    policy
        .limits
        .value_size
        .saturating_mul(2)
        .try_into()
        .unwrap_or(usize::MAX)
}

/// Sets the limits. Call it before the database is switched to WAL mode, after which its layout is fixed.
pub(super) fn prepare(connection: &Connection, state: &Arc<CallbackState>, max_length: usize) -> rusqlite::Result<()> {
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, max_length.try_into().unwrap_or(i32::MAX))?;
    connection.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, MAX_PATTERN_LENGTH)?;
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    connection.set_prepared_statement_cache_capacity(MAX_CACHED_STATEMENTS);
    search_limits::install(connection, state)?;
    if connection.query_row("pragma page_count", [], |row| row.get::<_, i64>(0))? == 0 {
        // Auto-vacuum makes deleted rows release their storage.
        connection.execute_batch(&format!("pragma page_size = {PAGE}; pragma auto_vacuum = full"))?;
    }
    // Sorts and temporary tables then count as memory, and create no file.
    connection.execute_batch(&format!(
        "pragma temp_store = memory; pragma cache_size = -{CACHE_KIB}; pragma journal_size_limit = {MAX_WAL_BYTES}"
    ))
}

impl Confinement {
    pub fn new(ledger: Arc<Ledger>, state: Arc<CallbackState>, writer: Option<Duration>) -> Self {
        Self {
            heap: Heap::new(state.policy.memory.empty_charge(), state.clone()),
            ledger,
            state,
            writer,
        }
    }

    /// Every use of the connection except closing it must go through here, or its memory would be miscounted.
    pub fn count<T>(&mut self, work: impl FnOnce() -> Result<T, SqlError>) -> Result<T, SqlError> {
        match self.heap.count(work) {
            (Err(_), Some(Refusal::Memory(exceeded))) => Err(ErrorKind::Unavailable.because(exceeded.to_string())),
            (Err(_), Some(Refusal::Stack)) => Err(ErrorKind::Invalid.because("it is nested too deeply")),
            // The ledger limits the number of pages, which SQLite reports as a full disk.
            (Err(error), None) if error.message == errors::DISK_FULL => Err(ledger::full()),
            (outcome, _) => outcome,
        }
    }

    pub fn run<T>(
        &mut self,
        connection: &Connection,
        work: impl FnOnce() -> Result<T, SqlError>,
    ) -> Result<T, SqlError> {
        let Some(busy_timeout) = self.writer else {
            return self.count(work);
        };
        let ledger = self.ledger.clone();
        let state = self.state.clone();
        self.count(|| {
            let _room = state.with_author(Author::Host, || ledger.reserve(connection))?;
            let outcome = work();
            state.with_author(Author::Host, || ledger.settle(connection, busy_timeout));
            outcome
        })
    }
}

impl Drop for Confinement {
    /// Closing the last connection deletes the write-ahead log, so the files are counted again.
    fn drop(&mut self) {
        self.ledger.count(0);
    }
}
