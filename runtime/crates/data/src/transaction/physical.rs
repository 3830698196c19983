//! A transaction as the database has it: a connection, with savepoints.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::Options;
use crate::connection::Dialect;
use crate::pool::Lease;
use crate::source::{DataSource, beside};
use crate::statement::own;
use crate::value::{ErrorKind, SqlError, Value};
use wasmboot_config::environment::Duration;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Caller, Unit, deadline_after, until};

pub(crate) struct Transaction {
    /// `bean.function`.
    pub name: Arc<str>,
    pub is_read_only: bool,
    /// Taken out while it is used, so that a statement that is cut short takes the connection with it.
    lease: Mutex<Option<Lease>>,
    /// Why it has no connection any more.
    loss: OnceLock<SqlError>,
    /// How many savepoints are open.
    depth: AtomicU32,
    timeout: Duration,
    deadline: Option<Instant>,
    /// That of its outermost level.
    unit: Arc<Unit>,
}

/// The whole of a transaction, or what follows one of its savepoints.
#[derive(Clone)]
pub(crate) struct Level {
    pub transaction: Arc<Transaction>,
    pub(super) unit: Arc<Unit>,
    depth: u32,
}

/// One use of a transaction's connection.
pub(crate) struct Turn<'a> {
    pub lease: Lease,
    home: MutexGuard<'a, Option<Lease>>,
    level: &'a Level,
}

impl Transaction {
    pub(super) fn why_late(&self) -> String {
        format!(
            "the transaction {} took longer than its `timeout` of {}",
            self.name, self.timeout
        )
    }

    /// Rolls back at once, without waiting for that.
    pub(super) fn abandon(self: &Arc<Self>, why: SqlError) {
        _ = self.loss.set(why);
        if let Ok(mut lease) = self.lease.try_lock() {
            *lease = None;
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let transaction = self.clone();
            runtime.spawn(tenancy::inherit(async move { *transaction.lease.lock().await = None }));
        }
    }

    pub fn is_lost(&self) -> bool {
        self.loss.get().is_some()
    }

    /// Whether another of PostgreSQL's processes waits for one of its locks, or behind one that does.
    pub async fn blocks(&self, process: i64) -> bool {
        let mut home = self.lease.lock().await;
        let Some(mut lease) = home.take() else { return false };
        let answer = lease
            .run(own(
                "with recursive blockers (pid) as (select unnest(pg_blocking_pids(?)) union select unnest(pg_blocking_pids(pid)) from blockers) \
                 select exists (select from blockers where pid = pg_backend_pid())",
                Dialect::Postgres,
                vec![Value::Integer(process)],
            ))
            .await;
        *home = Some(lease).filter(Lease::is_in_transaction);
        answer.is_ok_and(|table| table.into_first() == Some(Value::Boolean(true)))
    }
}

impl Level {
    pub(super) async fn begin(
        source: &DataSource,
        caller: &Caller,
        name: &Arc<str>,
        options: &Options,
    ) -> Result<Self, SqlError> {
        let (began, mut attempts) = (Instant::now(), 0);
        let lease = loop {
            let mut lease = source.lend(caller, !options.is_read_only).await?;
            let begun = until(caller.deadline, lease.begin(options.isolation, options.is_read_only)).await;
            attempts += 1;
            match begun.ok_or_else(|| ErrorKind::Unavailable.because("the transaction did not begin in time"))? {
                Ok(()) => break lease,
                // Its server went away a moment ago, and may be back.
                Err(_) if lease.connection().is_broken() && attempts < 3 => {}
                Err(error) => return Err(error),
            }
        };
        let unit = Unit::new(began);
        let transaction = Transaction {
            name: name.clone(),
            is_read_only: options.is_read_only,
            lease: Mutex::new(Some(lease)),
            loss: OnceLock::new(),
            depth: AtomicU32::new(0),
            timeout: options.timeout,
            deadline: deadline_after(options.timeout),
            unit: unit.clone(),
        };
        Ok(Self {
            transaction: Arc::new(transaction),
            unit,
            depth: 0,
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.transaction.deadline
    }

    /// A call in an instance with state is free of the deadlines around it, and so are its statements. They are never
    /// committed after the transaction's deadline, since `end` keeps to that.
    pub fn deadline_for(&self, caller: &Caller) -> Option<Instant> {
        let is_held_to = |deadline: &Instant| caller.deadline.is_some_and(|own| own <= *deadline);
        self.deadline().filter(is_held_to)
    }

    /// Gives the transaction up, since its time is over.
    pub fn expire(&self) -> SqlError {
        let error = ErrorKind::RolledBack.because(self.transaction.why_late());
        self.transaction.abandon(error.clone());
        error
    }

    pub async fn turn(&self, deadline: Option<Instant>) -> Result<Turn<'_>, SqlError> {
        let transaction = &self.transaction;
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            // Those still need the connection.
            if transaction.unit.late_calls.any() {
                transaction.unit.doom(transaction.why_late());
                return Err(ErrorKind::RolledBack.because(transaction.why_late()));
            }
            return Err(self.expire());
        }
        let mut home = transaction.lease.lock().await;
        if home.is_some() && transaction.depth.load(Ordering::Relaxed) != self.depth {
            return Err(ErrorKind::Invalid.because(format!(
                "a call beside this one has a savepoint in the transaction {}",
                transaction.name
            )));
        }
        let lease = home.take().ok_or_else(|| {
            let cut_short = || {
                ErrorKind::RolledBack.because(format!(
                    "the transaction {} was rolled back when one of its statements was cut short",
                    transaction.name
                ))
            };
            transaction.loss.get_or_init(cut_short).clone()
        })?;
        Ok(Turn {
            lease,
            home,
            level: self,
        })
    }

    pub(super) async fn begin_nested(&self, caller: &Caller) -> Result<Self, SqlError> {
        let (mut turn, depth) = (self.turn(self.deadline_for(caller)).await?, self.depth + 1);
        let outcome = turn.lease.control(format!("savepoint wasmboot_{depth}")).await;
        self.transaction
            .depth
            .fetch_add(outcome.is_ok().into(), Ordering::Relaxed);
        turn.end(outcome)?;
        Ok(Self {
            transaction: self.transaction.clone(),
            unit: self.unit.new_part(),
            depth,
        })
    }

    pub(super) async fn end_nested(&self, caller: &Caller, keeps: bool) -> Result<(), SqlError> {
        let mut turn = self.turn(self.deadline_for(caller)).await?;
        let name = format!("savepoint wasmboot_{}", self.depth);
        let outcome = turn
            .lease
            .control(if keeps {
                format!("release {name}")
            } else {
                format!("rollback to {name}; release {name}")
            })
            .await;
        self.transaction.depth.store(self.depth - 1, Ordering::Relaxed);
        turn.end(outcome)
    }

    /// The error says whether the outcome is known, which it is unless the connection broke during a commit.
    pub(super) async fn end(&self, commits: bool, suspended: Vec<&Arc<Transaction>>) -> Result<(), (SqlError, bool)> {
        let ended = ErrorKind::Invalid.because(format!("the transaction {} has ended", self.transaction.name));
        let turn = self.turn(self.deadline()).await;
        let outcome = match turn {
            Ok(mut turn) => {
                let process = turn.lease.connection().process();
                let outcome = beside(process, suspended, turn.lease.end(commits)).await;
                let is_known = turn.lease.is_sound();
                // SQLite keeps a transaction open when a deferred constraint stops its commit.
                if turn.lease.is_in_transaction() {
                    _ = turn.lease.end(false).await;
                }
                outcome.map_err(|error| (error, is_known))
            }
            Err(error) => Err((error, true)),
        };
        self.transaction.abandon(ended);
        outcome
    }
}

impl Turn<'_> {
    /// Gives the connection back, unless the database has given the transaction up.
    pub fn end<T>(mut self, outcome: Result<T, SqlError>) -> Result<T, SqlError> {
        if self.lease.is_in_transaction() {
            *self.home = Some(self.lease);
            return outcome;
        }
        let transaction = &self.level.transaction;
        let cause = outcome
            .as_ref()
            .err()
            .map_or("its connection broke", |error| &error.message);
        let reason = format!("the transaction {} was rolled back, since {cause}", transaction.name);
        self.level.unit.doom(reason.clone());
        let loss = transaction.loss.get_or_init(|| ErrorKind::RolledBack.because(reason));
        outcome.and(Err(loss.clone()))
    }
}
