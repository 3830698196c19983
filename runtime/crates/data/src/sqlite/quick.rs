//! Reads that have been quick run on their caller's thread, since handing one to another takes longer than it does.
//! One that turns out slow, or meets a lock, is given up and run again on a thread that may block.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::running::run;
use super::{Author, Flags, Open};
use crate::connection::Request;
use crate::value::Table;
use wasmboot_core::context::lock;

const QUICK: Duration = Duration::from_micros(250);
const MOST_KNOWN: usize = 256;

/// One connection's. A tenant's has none, since a single step of a hostile statement can take long.
pub(super) struct QuickReads {
    known: HashSet<Arc<str>>,
    /// The connection's usual wait for a lock.
    patience: Duration,
}

impl QuickReads {
    pub fn new(patience: Duration) -> Self {
        Self {
            known: HashSet::new(),
            patience,
        }
    }

    /// Hears of a read that has succeeded on another thread.
    pub fn note(&mut self, text: Arc<str>, took: Duration) {
        if self.known.len() >= MOST_KNOWN {
            self.known.clear();
        }
        if took < QUICK {
            self.known.insert(text);
        }
    }

    /// SQLite leaves a transaction as it is when a read in it is interrupted.
    pub fn try_here(&mut self, open: &mut Open, flags: &Flags, request: &Request) -> Option<Table> {
        if !self.known.contains(&request.text) {
            return None;
        }
        let Open { connection, plans, .. } = open;
        connection.busy_timeout(Duration::ZERO).ok()?;
        flags.begin_statement(connection);
        let deadline = Instant::now() + QUICK;
        *lock(&flags.deadline) = Some(deadline);
        let outcome = flags.written_by(Author::Bean, || {
            run(connection, &*plans.get(connection, request)?, request, usize::MAX)
        });
        *lock(&flags.deadline) = None;
        _ = connection.busy_timeout(self.patience);
        if outcome.is_err() || Instant::now() > deadline {
            self.known.remove(&request.text);
        }
        outcome.ok()
    }
}
