//! Counts a tenant's database against its storage.
//!
//! A statement may add pages for half of what is left, since a new page is in the write-ahead log as well for a while.
//! Changing pages is always allowed, so that a full tenant can delete. That fills the log, which counts and is emptied
//! after the transaction: so the files exceed the quota by at most the database's size, and briefly.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rusqlite::Connection;

use super::file::with_companions;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::tenancy::{Account, Exceeded, Quota};
use wasmboot_core::context::lock;

pub(super) const PAGE: u64 = 4096;
/// A longer log is emptied.
pub(super) const LONGEST_LOG: u64 = 1 << 20;

/// A part of an account, since two versions use the same files during a deployment.
#[derive(Default)]
struct Ledgers {
    by_path: Mutex<HashMap<PathBuf, Weak<Ledger>>>,
    /// What the statements that are running may still add.
    promised: Mutex<u64>,
}

pub(super) struct Ledger {
    all: Arc<Ledgers>,
    storage: Arc<Quota>,
    paths: [PathBuf; 3],
    counted: Mutex<u64>,
}

/// Room that no other statement gets until this is dropped.
pub(super) struct Promise<'a>(&'a Ledgers, u64);

pub(super) fn full() -> SqlError {
    ErrorKind::Unavailable.because(format!("{}; delete rows or files to make room", Exceeded("storage")))
}

fn page_count(connection: &Connection) -> rusqlite::Result<u64> {
    let count: i64 = connection.query_row("pragma page_count", [], |row| row.get(0))?;
    Ok(count.unsigned_abs())
}

impl Ledger {
    /// What is on disk already was counted at the tenant's start.
    pub fn of(account: &Account, path: &Path) -> Arc<Self> {
        let all = account.parts.get_or(Ledgers::default);
        let mut by_path = lock(&all.by_path);
        by_path.retain(|_, ledger| ledger.strong_count() > 0);
        by_path.get(path).and_then(Weak::upgrade).unwrap_or_else(|| {
            let ledger = Arc::new(Self {
                all: all.clone(),
                storage: account.storage.clone(),
                paths: with_companions(path),
                counted: Mutex::default(),
            });
            *lock(&ledger.counted) = ledger.sizes().iter().sum();
            by_path.insert(path.to_owned(), Arc::downgrade(&ledger));
            ledger
        })
    }

    /// Of the database, its log and the log's index.
    fn sizes(&self) -> [u64; 3] {
        self.paths
            .each_ref()
            .map(|path| path.metadata().map_or(0, |file| file.len()))
    }

    /// `pages` is what the database will have once its log is emptied.
    pub fn count(&self, pages: u64) -> [u64; 3] {
        let mut counted = lock(&self.counted);
        let sizes @ [database, log, index] = self.sizes();
        let now = database.max(pages * PAGE) + log + index;
        self.storage.force(now.saturating_sub(*counted));
        self.storage.give_back(counted.saturating_sub(now));
        *counted = now;
        sizes
    }

    /// Before anything that may write.
    pub fn make_room(&self, connection: &Connection) -> Result<Promise<'_>, SqlError> {
        let pages = page_count(connection)?;
        // Readers can keep the log from being emptied, and it would then grow with every change.
        if connection.is_autocommit() && self.storage.left() == 0 && self.count(pages)[1] > LONGEST_LOG {
            connection.execute_batch("pragma wal_checkpoint(truncate)")?;
            if self.count(pages)[1] > LONGEST_LOG && self.storage.left() == 0 {
                return Err(full());
            }
        }
        let promise = {
            let mut promised = lock(&self.all.promised);
            let room = self.storage.left().saturating_sub(*promised) / 2;
            *promised += room;
            Promise(&self.all, room)
        };
        // SQLite takes 0 for a question.
        let most = (pages + promise.1 / PAGE).clamp(1, u64::from(u32::MAX - 1));
        connection.execute_batch(&format!("pragma max_page_count = {most}"))?;
        Ok(promise)
    }

    /// After it. `patience` is the connection's usual wait for a lock.
    pub fn settle(&self, connection: &Connection, patience: Duration) {
        let pages = page_count(connection).unwrap_or_default();
        let [database, log, _] = self.count(pages);
        let is_worth_emptying = log > LONGEST_LOG.min(self.storage.left() / 4) || database > pages * PAGE + LONGEST_LOG;
        if connection.is_autocommit() && is_worth_emptying {
            // If a reader is in the way, a later statement tries again.
            _ = connection.busy_timeout(Duration::ZERO);
            _ = connection.execute_batch("pragma wal_checkpoint(truncate)");
            _ = connection.busy_timeout(patience);
            self.count(pages);
        }
    }
}

impl Drop for Ledger {
    /// A temporary database is gone by now.
    fn drop(&mut self) {
        self.count(0);
    }
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        *lock(&self.0.promised) -= self.1;
    }
}
