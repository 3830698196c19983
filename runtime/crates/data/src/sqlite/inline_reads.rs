//! A read that has been quick runs on its caller's thread the next time, since handing it to another thread takes
//! longer than the read. If it then turns out slow or meets a lock, it is interrupted and run again on a thread that
//! may block.
//!
//! A tenant's reads never run inline, since a single step of a hostile statement can take long.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use super::execution::run;
use super::{CallbackState, OpenConnection};
use crate::connection::Request;
use crate::table::Table;

const QUICK: Duration = Duration::from_micros(250);
/// A read also looks slow if its thread has been preempted, so it takes several slow runs in a row to count as slow.
const SLOW_RUNS_ALLOWED: u8 = 3;

/// How many more slow runs a statement may have on its caller's thread. It is 0 until the statement has been quick.
#[derive(Default)]
pub(super) struct Allowance(AtomicU8);

impl Allowance {
    fn is_left(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }

    pub fn note(&self, took: Duration) {
        let left = if took < QUICK {
            SLOW_RUNS_ALLOWED
        } else {
            self.0.load(Ordering::Relaxed).saturating_sub(1)
        };
        self.0.store(left, Ordering::Relaxed);
    }
}

/// Runs a read that is known to be quick. SQLite leaves a transaction intact when a read in it is interrupted.
/// `busy_timeout` is the connection's usual one.
pub(super) fn try_inline(
    open: &mut OpenConnection,
    state: &CallbackState,
    request: &Request,
    busy_timeout: Duration,
) -> Option<Table> {
    let OpenConnection { connection, plans, .. } = open;
    let plan = plans.cached(&request.text).filter(|plan| plan.allowance.is_left())?;
    connection.busy_timeout(Duration::ZERO).ok()?;
    state.begin_statement(connection);
    let began = Instant::now();
    *state.deadline.lock() = Some(began + QUICK);
    let table = if plan.is_current(connection) {
        run(connection, plan, request, usize::MAX, state).ok()
    } else {
        None
    };
    *state.deadline.lock() = None;
    _ = connection.busy_timeout(busy_timeout);
    plan.allowance
        .note(if table.is_some() { began.elapsed() } else { QUICK });
    table
}
