//! A read that has been quick runs on its caller's thread the next time, since handing it to another thread takes
//! longer than the read. If it then turns out slow or meets a lock, it is interrupted and run again on a thread that
//! may block.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::execution::run;
use super::{Author, CallbackState, OpenConnection};
use crate::connection::Request;
use crate::value::Table;

const QUICK: Duration = Duration::from_micros(250);
const MAX_KNOWN: usize = 256;

/// The quick reads of one connection. A tenant's connection has none, since a single step of a hostile statement can
/// take long.
pub(super) struct InlineReads {
    known: HashSet<Arc<str>>,
    /// The connection's usual busy timeout.
    busy_timeout: Duration,
}

impl InlineReads {
    pub fn new(busy_timeout: Duration) -> Self {
        Self {
            known: HashSet::new(),
            busy_timeout,
        }
    }

    /// Records a read that has succeeded on another thread.
    pub fn note(&mut self, text: Arc<str>, took: Duration) {
        if self.known.len() >= MAX_KNOWN {
            self.known.clear();
        }
        if took < QUICK {
            self.known.insert(text);
        }
    }

    /// Runs a read that is known to be quick. SQLite leaves a transaction intact when a read in it is interrupted.
    pub fn try_inline(&mut self, open: &mut OpenConnection, state: &CallbackState, request: &Request) -> Option<Table> {
        if !self.known.contains(&request.text) {
            return None;
        }
        let OpenConnection { connection, plans, .. } = open;
        connection.busy_timeout(Duration::ZERO).ok()?;
        state.begin_statement(connection);
        let deadline = Instant::now() + QUICK;
        *state.deadline.lock() = Some(deadline);
        let outcome = state.with_author(Author::Bean, || {
            run(
                connection,
                &*plans.get(connection, request)?,
                request,
                usize::MAX,
                state,
            )
        });
        *state.deadline.lock() = None;
        _ = connection.busy_timeout(self.busy_timeout);
        if outcome.is_err() || Instant::now() > deadline {
            self.known.remove(&request.text);
        }
        outcome.ok()
    }
}
