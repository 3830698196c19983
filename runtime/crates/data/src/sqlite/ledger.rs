//! Counts a database's files against its account's storage quota.
//!
//! A statement may add pages for half of the remaining quota, since a new page is also in the write-ahead log for a
//! while. Changing pages is always allowed, so that a tenant at its quota can delete. That fills the log, which is
//! counted and is truncated after the transaction. So the files exceed the quota only briefly, and by at most the
//! database's size.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rusqlite::Connection;

use super::file::with_companions;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::policy::{Account, Quota, QuotaExceeded};

pub(super) const PAGE: u64 = 4096;
/// A larger write-ahead log is truncated.
pub(super) const MAX_WAL_BYTES: u64 = 1 << 20;

/// This belongs to the account, since two versions of a tenant use the same files during a deployment.
#[derive(Default)]
struct Ledgers {
    by_path: Mutex<HashMap<PathBuf, Weak<Ledger>>>,
    /// The bytes that the running statements may still add.
    reserved: Mutex<u64>,
}

pub(super) struct Ledger {
    all: Arc<Ledgers>,
    storage: Arc<Quota>,
    paths: [PathBuf; 3],
    counted: Mutex<u64>,
}

/// Storage that no other statement gets until this is dropped.
pub(super) struct Reservation<'a>(&'a Ledgers, u64);

pub(super) fn full() -> SqlError {
    ErrorKind::Unavailable.because(format!(
        "{}; delete rows or files to make room",
        QuotaExceeded("storage")
    ))
}

fn page_count(connection: &Connection) -> rusqlite::Result<u64> {
    let count: i64 = connection.query_row("pragma page_count", [], |row| row.get(0))?;
    Ok(count.unsigned_abs())
}

impl Ledger {
    /// Returns the ledger of a file. What is already on disk was counted at the tenant's start.
    pub fn for_file(account: &Account, path: &Path) -> Arc<Self> {
        let all = account.state.get_or_insert_with(Ledgers::default);
        let mut by_path = all.by_path.lock();
        by_path.retain(|_, ledger| ledger.strong_count() > 0);
        by_path.get(path).and_then(Weak::upgrade).unwrap_or_else(|| {
            let ledger = Arc::new(Self {
                all: all.clone(),
                storage: account.storage.clone(),
                paths: with_companions(path),
                counted: Mutex::default(),
            });
            *ledger.counted.lock() = ledger.sizes().iter().sum();
            by_path.insert(path.to_owned(), Arc::downgrade(&ledger));
            ledger
        })
    }

    /// Returns the sizes of the database, its write-ahead log and the log's index.
    fn sizes(&self) -> [u64; 3] {
        self.paths
            .each_ref()
            .map(|path| path.metadata().map_or(0, |file| file.len()))
    }

    /// Updates the quota from the files' sizes. `pages` is what the database will have after a checkpoint.
    pub fn count(&self, pages: u64) -> [u64; 3] {
        let mut counted = self.counted.lock();
        let sizes @ [database, log, index] = self.sizes();
        let now = database.max(pages * PAGE) + log + index;
        self.storage.force_acquire(now.saturating_sub(*counted));
        self.storage.release(counted.saturating_sub(now));
        *counted = now;
        sizes
    }

    /// Call this before anything that may write.
    pub fn reserve(&self, connection: &Connection) -> Result<Reservation<'_>, SqlError> {
        let pages = page_count(connection)?;
        // Readers can keep the log from being truncated, and it would then grow with every change.
        if connection.is_autocommit() && self.storage.remaining() == 0 && self.count(pages)[1] > MAX_WAL_BYTES {
            connection.execute_batch("pragma wal_checkpoint(truncate)")?;
            if self.count(pages)[1] > MAX_WAL_BYTES && self.storage.remaining() == 0 {
                return Err(full());
            }
        }
        let reservation = {
            let mut reserved = self.all.reserved.lock();
            let room = self.storage.remaining().saturating_sub(*reserved) / 2;
            *reserved += room;
            Reservation(&self.all, room)
        };
        // SQLite treats a limit of 0 as a query for the current one.
        let max_pages = (pages + reservation.1 / PAGE).clamp(1, u64::from(u32::MAX - 1));
        connection.execute_batch(&format!("pragma max_page_count = {max_pages}"))?;
        Ok(reservation)
    }

    /// Call this after anything that may write. `busy_timeout` is the connection's usual one.
    pub fn settle(&self, connection: &Connection, busy_timeout: Duration) {
        let pages = page_count(connection).unwrap_or_default();
        let [database, log, _] = self.count(pages);
        let is_worth_emptying =
            log > MAX_WAL_BYTES.min(self.storage.remaining() / 4) || database > pages * PAGE + MAX_WAL_BYTES;
        if connection.is_autocommit() && is_worth_emptying {
            // If a reader blocks the checkpoint, a later statement tries again.
            _ = connection.busy_timeout(Duration::ZERO);
            _ = connection.execute_batch("pragma wal_checkpoint(truncate)");
            _ = connection.busy_timeout(busy_timeout);
            self.count(pages);
        }
    }
}

impl Drop for Ledger {
    /// A temporary database has been deleted by now, so this releases its storage.
    fn drop(&mut self) {
        self.count(0);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        *self.0.reserved.lock() -= self.1;
    }
}
