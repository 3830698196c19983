//! A logical transaction: how one transactional call relates to its caller's transaction, and how its outcome ends its
//! part.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Serialize, Serializer};

use super::physical::{Level, Transaction};
use super::uninterrupted::Uninterrupted;
use crate::source::DataSource;
use crate::transaction::{Isolation, Propagation};
use crate::unknown_outcome::UnknownOutcome;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::environment::Duration;
use wasmboot_core::context::{
    ActiveTransactions, AfterCompletion, CallEvent, CallLocal, Caller, Failure, TransactionSynchronization,
};
use wasmboot_core::plan::advice::TransactionPhase;

pub(crate) struct Options {
    pub propagation: Propagation,
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub timeout: Duration,
}

/// It travels with a call. The innermost scope of a data source applies.
pub(crate) struct Scope {
    source: Arc<DataSource>,
    /// The function that it belongs to, as `bean.function`.
    name: Arc<str>,
    part: Participation,
    /// Whether it has asked for a rollback itself, which is then not reported as unexpected.
    wants_rollback: AtomicBool,
}

enum Participation {
    Without,
    New(Level),
    Joined(Level),
    /// Holds the savepoint's level, and the synchronization of the level around it.
    Nested(Level, Arc<TransactionSynchronization>),
    /// The listeners after a transaction's end run without one, and see its last status.
    Completed(Status),
}

/// The record `status` of `wasmboot:data/transaction`.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Status {
    #[serde(serialize_with = "serialize_name")]
    name: Arc<str>,
    is_new: bool,
    has_savepoint: bool,
    is_read_only: bool,
    is_rollback_only: bool,
    is_completed: bool,
}

fn serialize_name<S: Serializer>(name: &Arc<str>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(name)
}

/// Ends a scope. If it is dropped before `end` is called, the transaction rolls back.
pub(crate) struct ScopeGuard {
    scope: Arc<Scope>,
    has_ended: AtomicBool,
}

impl CallLocal for Scope {}
impl CallLocal for ScopeGuard {}

impl Scope {
    fn own_level(&self) -> Option<&Level> {
        match &self.part {
            Participation::New(level) | Participation::Joined(level) | Participation::Nested(level, _) => Some(level),
            Participation::Without | Participation::Completed(_) => None,
        }
    }

    fn on<'a>(caller: &'a Caller, source: &DataSource) -> impl Iterator<Item = &'a Self> {
        caller
            .get_all::<Self>()
            .filter(move |scope| std::ptr::eq(&*scope.source, source))
    }

    /// Returns the level at which the caller's statements on a data source run.
    pub fn level<'a>(caller: &'a Caller, source: &DataSource) -> Option<&'a Level> {
        Self::on(caller, source).next()?.own_level()
    }

    /// Returns the caller's transactions that hold a connection of a data source, including suspended ones.
    pub fn transactions<'a>(caller: &'a Caller, source: &DataSource) -> impl Iterator<Item = &'a Arc<Transaction>> {
        let begun = Self::on(caller, source).filter_map(|scope| {
            if let Participation::New(level) = &scope.part {
                Some(&level.transaction)
            } else {
                None
            }
        });
        begun.filter(|transaction| !transaction.is_lost())
    }

    /// Creates a scope, and returns it with the caller for the calls inside it.
    fn enter(caller: &Caller, source: &Arc<DataSource>, name: &Arc<str>, part: Participation) -> (Arc<Self>, Caller) {
        let scope = Arc::new(Self {
            source: source.clone(),
            name: name.clone(),
            part,
            wants_rollback: AtomicBool::new(false),
        });
        let hidden = Self::level(caller, source).map(|level| &level.unit);
        let others = caller
            .transactions()
            .iter()
            .filter(|unit| !hidden.is_some_and(|hidden| Arc::ptr_eq(hidden, unit)));
        let units = scope
            .own_level()
            .map(|level| &level.unit)
            .into_iter()
            .chain(others)
            .cloned()
            .collect();
        (
            scope.clone(),
            caller.clone().with(scope).with(Arc::new(ActiveTransactions(units))),
        )
    }

    pub fn status(&self) -> Option<Status> {
        match &self.part {
            Participation::Completed(status) => Some(status.clone()),
            _ => self.own_level().map(|level| self.status_at(level)),
        }
    }

    fn status_at(&self, Level { transaction, unit, .. }: &Level) -> Status {
        let wants_rollback = self.wants_rollback.load(Ordering::Relaxed);
        Status {
            name: transaction.name.clone(),
            is_new: matches!(self.part, Participation::New(_)),
            has_savepoint: matches!(self.part, Participation::Nested(..)),
            is_read_only: transaction.is_read_only,
            is_rollback_only: wants_rollback || unit.rollback_reason().is_some() || transaction.is_lost(),
            is_completed: false,
        }
    }

    /// Without a transaction it does nothing, as in Spring.
    pub fn set_rollback_only(&self) -> Result<(), SqlError> {
        if let Participation::Completed(_) = self.part {
            return Err(ErrorKind::Invalid.because("the transaction has ended"));
        }
        self.wants_rollback.store(true, Ordering::Relaxed);
        if let Some(level) = self.own_level() {
            level
                .unit
                .set_rollback_only(format!("{} marked it rollback-only", self.name));
        }
        Ok(())
    }
}

impl ScopeGuard {
    /// Begins a scope, and also returns the caller for the calls inside it.
    pub async fn begin(
        source: &Arc<DataSource>,
        caller: &Caller,
        name: &Arc<str>,
        options: &Options,
    ) -> Result<(Self, Caller), SqlError> {
        let part = match (options.propagation, Scope::level(caller, source)) {
            (Propagation::Mandatory, None) => {
                return Err(
                    ErrorKind::Invalid.because("its propagation is `mandatory`, and its caller has no transaction")
                );
            }
            (Propagation::Never, Some(level)) => {
                return Err(ErrorKind::Invalid.because(format!(
                    "its propagation is `never`, and its caller is in the transaction {}",
                    level.transaction.name
                )));
            }
            (Propagation::Required | Propagation::Supports | Propagation::Mandatory, Some(level)) => {
                Participation::Joined(level.clone())
            }
            (Propagation::Nested, Some(level)) => {
                Participation::Nested(level.begin_nested(caller).await?, level.unit.clone())
            }
            (Propagation::Required | Propagation::Nested | Propagation::RequiresNew, _) => {
                Participation::New(Level::begin(source, caller, name, options).await?)
            }
            (Propagation::Supports | Propagation::NotSupported | Propagation::Never, _) => Participation::Without,
        };
        let (scope, within) = Scope::enter(caller, source, name, part);
        Ok((
            Self {
                scope,
                has_ended: AtomicBool::new(false),
            },
            within,
        ))
    }

    pub fn is_new(&self) -> bool {
        matches!(self.scope.part, Participation::New(_))
    }

    /// Limits the calls inside a new transaction to its time-out.
    pub fn with_deadline(&self, within: Caller) -> Caller {
        match &self.scope.part {
            Participation::New(level) => {
                within.override_deadline(level.deadline(), || level.transaction.timeout_message())
            }
            _ => within,
        }
    }

    /// `within` is the caller that `begin` returned. This fails only if the call has succeeded and its work could not
    /// be committed.
    pub async fn end(&self, within: &Caller, has_succeeded: bool) -> Result<(), SqlError> {
        let scope = &self.scope;
        let wants_commit = has_succeeded && !scope.wants_rollback.load(Ordering::Relaxed);
        if let Some(level) = self.level_with_late_calls() {
            return leave_to_late_calls(level, within, wants_commit);
        }
        let outcome = match &scope.part {
            Participation::New(level) => {
                let prepared = if wants_commit {
                    level.unit.before_commit(&self.with_deadline(within.clone())).await
                } else {
                    Ok(())
                };
                // A listener may have become a late call.
                if level.unit.late_calls.any() {
                    return leave_to_late_calls(level, within, wants_commit);
                }
                self.end_new(level, within, wants_commit, prepared).await
            }
            Participation::Nested(level, enclosing) => {
                let verdict = check_not_rollback_only(level);
                let should_commit = wants_commit && verdict.is_ok();
                let ended = level.end_nested(within, should_commit).await;
                if let Err(error) = &ended {
                    enclosing.set_rollback_only(error.to_string());
                }
                level.unit.merge_into(enclosing, !should_commit);
                verdict.and(ended)
            }
            Participation::Joined(level) if !wants_commit => {
                level.unit.set_rollback_only(format!("{} failed within it", scope.name));
                Ok(())
            }
            _ => Ok(()),
        };
        if scope.own_level().is_some() && (!wants_commit || outcome.is_err()) {
            within.record(CallEvent::RolledBack);
        }
        self.has_ended.store(true, Ordering::Relaxed);
        if wants_commit { outcome } else { Ok(()) }
    }

    /// Returns the level if a call inside it has outlived its caller. Ending the transaction would fail that call's
    /// statements, which could make it trap.
    fn level_with_late_calls(&self) -> Option<&Level> {
        let (Participation::New(level) | Participation::Nested(level, _)) = &self.scope.part else {
            return None;
        };
        level.unit.late_calls.any().then_some(level)
    }

    async fn end_new(
        &self,
        level: &Level,
        within: &Caller,
        wants_commit: bool,
        prepared: Result<(), Failure>,
    ) -> Result<(), SqlError> {
        let verdict = prepared
            .map_err(|failure| {
                ErrorKind::RolledBack.because(format!(
                    "the transaction {} was rolled back, since {failure}",
                    level.transaction.name
                ))
            })
            .and_then(|()| check_not_rollback_only(level));

        let mut status = self.scope.status_at(level);
        self.has_ended.store(true, Ordering::Relaxed);
        let unreported = (wants_commit && verdict.is_ok()).then(|| UnknownOutcome::of(within));
        // A time-out of the caller must not separate the commit from the evictions and listeners that follow.
        let source = &self.scope.source;
        let ending = finish(
            level.clone(),
            wants_commit && verdict.is_ok(),
            within.clone(),
            source.clone(),
        );
        let (outcome, phase, after_completion) = Uninterrupted::new(ending, &source.policy).await;

        status.is_completed = true;
        status.is_rollback_only = phase == TransactionPhase::AfterRollback;
        let (_, after) = Scope::enter(
            within,
            &self.scope.source,
            &self.scope.name,
            Participation::Completed(status),
        );
        after_completion.run(after).await;
        if let Some(unreported) = unreported {
            unreported.settle();
        }
        verdict.and(outcome)
    }
}

/// Leaves the rollback to the `ScopeGuard`'s destructor, which waits for the late calls to end.
fn leave_to_late_calls(level: &Level, within: &Caller, wants_commit: bool) -> Result<(), SqlError> {
    within.record(CallEvent::RolledBack);
    let reason = format!("a call within the transaction {} took too long", level.transaction.name);
    level.unit.set_rollback_only(reason.clone());
    if wants_commit {
        Err(ErrorKind::RolledBack.because(reason))
    } else {
        Ok(())
    }
}

fn check_not_rollback_only(level: &Level) -> Result<(), SqlError> {
    match level.unit.rollback_reason() {
        Some(reason) if !level.transaction.is_lost() => Err(ErrorKind::RolledBack.because(format!(
            "its work in the transaction {} was rolled back unexpectedly, since {reason}",
            level.transaction.name
        ))),
        Some(reason) => Err(ErrorKind::RolledBack.because(reason)),
        None => Ok(()),
    }
}

async fn finish(
    level: Level,
    commits: bool,
    caller: Caller,
    source: Arc<DataSource>,
) -> (Result<(), SqlError>, TransactionPhase, AfterCompletion) {
    let name = &level.transaction.name;
    let span = source.span(&caller, if commits { "commit" } else { "rollback" });
    let suspended = Scope::transactions(&caller, &source)
        .filter(|other| !Arc::ptr_eq(other, &level.transaction))
        .collect();
    let (outcome, phase) = match level.end(commits, suspended).await {
        Ok(()) if commits => (Ok(()), TransactionPhase::AfterCommit),
        Err((error, false)) if commits => (
            Err(error.kind.because(format!(
                "it is not known whether the transaction {name} has committed: {error}"
            ))),
            TransactionPhase::AfterCompletion,
        ),
        outcome => (outcome.map_err(|(error, _)| error), TransactionPhase::AfterRollback),
    };
    if phase == TransactionPhase::AfterCompletion {
        caller.record(CallEvent::MayHaveCommitted);
    }
    if let Some(span) = span {
        span.end(outcome.as_ref().err().map(ToString::to_string));
    }
    source.count(phase);
    (outcome, phase, level.unit.complete(phase))
}

impl Drop for ScopeGuard {
    fn drop(&mut self) {
        if *self.has_ended.get_mut() {
            return;
        }
        let scope = &self.scope;
        if let Some(level) = self.level_with_late_calls().cloned() {
            if let Participation::Nested(_, enclosing) = &scope.part {
                enclosing.set_rollback_only(format!("{} was cut short", scope.name));
            }
            let waiting = scope.clone();
            let task = scope.source.policy.try_spawn(async move {
                level.unit.late_calls.ended().await;
                waiting.abort();
            });
            if task.is_some() {
                return;
            }
        }
        scope.abort();
    }
}

impl Scope {
    /// Rolls back a scope that has not been ended.
    fn abort(&self) {
        let Some(level) = self.own_level() else { return };
        let reason = format!(
            "the transaction {} was rolled back, since {} was cut short",
            level.transaction.name, self.name
        );
        level.unit.set_rollback_only(format!("{} was cut short", self.name));
        match &self.part {
            Participation::Joined(_) => return,
            Participation::Nested(_, enclosing) => {
                enclosing.set_rollback_only(reason.clone());
                level.unit.merge_into(enclosing, true);
            }
            _ => {
                self.source.count(TransactionPhase::AfterRollback);
                drop(level.unit.complete(TransactionPhase::AfterRollback));
            }
        }
        level.transaction.abandon(ErrorKind::RolledBack.because(reason));
    }
}
