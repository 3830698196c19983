//! What one transactional call does about its caller's transaction, and how its outcome ends its part.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use super::physical::{Level, Transaction};
use crate::source::DataSource;
use crate::unknown_outcome::UnknownOutcome;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::environment::Duration;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Aftermath, Caller, Failure, Happening, Unit, Within};
use wasmboot_core::plan::advice::{Isolation, Phase, Propagation};

pub(crate) struct Options {
    pub propagation: Propagation,
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub timeout: Duration,
}

/// Carried with a call. The innermost one of a data source counts.
pub(crate) struct Scope {
    source: Arc<DataSource>,
    /// `bean.function`.
    name: Arc<str>,
    part: Part,
    /// It has asked for a rollback itself, so that is no surprise to it.
    wants_rollback: AtomicBool,
}

enum Part {
    Without,
    New(Level),
    Joined(Level),
    /// With the unit around it.
    Nested(Level, Arc<Unit>),
    /// The listeners after a transaction's end run without one, and see its last status.
    Completed(serde_json::Value),
}

/// The duty to end a scope. If it is dropped before that, the transaction rolls back.
pub(crate) struct Open {
    scope: Arc<Scope>,
    has_ended: AtomicBool,
}

impl Scope {
    fn own_level(&self) -> Option<&Level> {
        match &self.part {
            Part::New(level) | Part::Joined(level) | Part::Nested(level, _) => Some(level),
            Part::Without | Part::Completed(_) => None,
        }
    }

    fn on<'a>(caller: &'a Caller, source: &DataSource) -> impl Iterator<Item = &'a Self> {
        caller
            .carried::<Self>()
            .filter(move |scope| std::ptr::eq(&*scope.source, source))
    }

    /// Where the caller's statements on a data source run.
    pub fn level<'a>(caller: &'a Caller, source: &DataSource) -> Option<&'a Level> {
        Self::on(caller, source).next()?.own_level()
    }

    /// The caller's transactions that hold a connection of a data source, with the suspended ones.
    pub fn transactions<'a>(caller: &'a Caller, source: &DataSource) -> impl Iterator<Item = &'a Arc<Transaction>> {
        let begun = Self::on(caller, source).filter_map(|scope| {
            if let Part::New(level) = &scope.part {
                Some(&level.transaction)
            } else {
                None
            }
        });
        begun.filter(|transaction| !transaction.is_lost())
    }

    /// Gives the caller for the calls within it.
    fn enter(caller: &Caller, source: &Arc<DataSource>, name: &Arc<str>, part: Part) -> (Arc<Self>, Caller) {
        let scope = Arc::new(Self {
            source: source.clone(),
            name: name.clone(),
            part,
            wants_rollback: AtomicBool::new(false),
        });
        let hidden = Self::level(caller, source).map(|level| &level.unit);
        let others = caller
            .units()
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
            caller.clone().carrying(scope).carrying(Arc::new(Within(units))),
        )
    }

    /// The record `state` of `wasmboot:data/transaction`, or null.
    pub fn status(&self) -> serde_json::Value {
        match (&self.part, self.own_level()) {
            (Part::Completed(status), _) => status.clone(),
            (_, None) => serde_json::Value::Null,
            (part, Some(Level { transaction, unit, .. })) => json!({
                "name": &*transaction.name,
                "isNew": matches!(part, Part::New(_)),
                "hasSavepoint": matches!(part, Part::Nested(..)),
                "isReadOnly": transaction.is_read_only,
                "isRollbackOnly": self.wants_rollback.load(Ordering::Relaxed) || unit.why_doomed().is_some() || transaction.is_lost(),
                "isCompleted": false,
            }),
        }
    }

    /// Without a transaction it does nothing, as in Spring.
    pub fn set_rollback_only(&self) -> Result<(), SqlError> {
        if let Part::Completed(_) = self.part {
            return Err(ErrorKind::Invalid.because("the transaction has ended"));
        }
        self.wants_rollback.store(true, Ordering::Relaxed);
        self.own_level()
            .inspect(|level| level.unit.doom(format!("{} marked it rollback-only", self.name)));
        Ok(())
    }
}

impl Open {
    /// Gives the caller for the calls within it.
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
                Part::Joined(level.clone())
            }
            (Propagation::Nested, Some(level)) => Part::Nested(level.begin_nested(caller).await?, level.unit.clone()),
            (Propagation::Required | Propagation::Nested | Propagation::RequiresNew, _) => {
                Part::New(Level::begin(source, caller, name, options).await?)
            }
            (Propagation::Supports | Propagation::NotSupported | Propagation::Never, _) => Part::Without,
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
        matches!(self.scope.part, Part::New(_))
    }

    /// Cuts its calls off at a new transaction's time-out.
    pub fn hurry(&self, within: Caller) -> Caller {
        match &self.scope.part {
            Part::New(level) => within.hurried(level.deadline(), || level.transaction.why_late()),
            _ => within,
        }
    }

    /// `within` is what `begin` gave. Only a success can fail: by not being committed after all.
    pub async fn end(&self, within: &Caller, has_succeeded: bool) -> Result<(), SqlError> {
        let scope = &self.scope;
        let keeps = has_succeeded && !scope.wants_rollback.load(Ordering::Relaxed);
        if let Some(level) = self.level_with_late_calls() {
            return leave_to_late_calls(level, within, keeps);
        }
        let outcome = match &scope.part {
            Part::New(level) => {
                let prepared = if keeps {
                    level.unit.prepare(&self.hurry(within.clone())).await
                } else {
                    Ok(())
                };
                // A listener may have become one.
                if level.unit.late_calls.any() {
                    return leave_to_late_calls(level, within, keeps);
                }
                self.end_new(level, within, keeps, prepared).await
            }
            Part::Nested(level, whole) => {
                let verdict = unless_doomed(level);
                let is_kept = keeps && verdict.is_ok();
                let ended = level.end_nested(within, is_kept).await;
                if let Err(error) = &ended {
                    whole.doom(error.to_string());
                }
                level.unit.merge_into(whole, !is_kept);
                verdict.and(ended)
            }
            Part::Joined(level) if !keeps => {
                level.unit.doom(format!("{} failed within it", scope.name));
                Ok(())
            }
            _ => Ok(()),
        };
        if scope.own_level().is_some() && (!keeps || outcome.is_err()) {
            within.note(Happening::RolledBack);
        }
        self.has_ended.store(true, Ordering::Relaxed);
        if keeps { outcome } else { Ok(()) }
    }

    /// A late call would find its statements failing if the transaction ended now, and could trap on that.
    fn level_with_late_calls(&self) -> Option<&Level> {
        let (Part::New(level) | Part::Nested(level, _)) = &self.scope.part else {
            return None;
        };
        level.unit.late_calls.any().then_some(level)
    }

    async fn end_new(
        &self,
        level: &Level,
        within: &Caller,
        keeps: bool,
        prepared: Result<(), Failure>,
    ) -> Result<(), SqlError> {
        let verdict = prepared
            .map_err(|failure| {
                ErrorKind::RolledBack.because(format!(
                    "the transaction {} was rolled back, since {failure}",
                    level.transaction.name
                ))
            })
            .and_then(|()| unless_doomed(level));

        let mut status = self.scope.status();
        self.has_ended.store(true, Ordering::Relaxed);
        let unreported = (keeps && verdict.is_ok()).then(|| UnknownOutcome::of(within));
        // In a task of its own, so that a time-out of the caller cannot part a commit from what is to follow it.
        let ending = tenancy::spawn(finish(
            level.clone(),
            keeps && verdict.is_ok(),
            within.clone(),
            self.scope.source.clone(),
        ))
        .await;
        let (outcome, phase, aftermath) = ending.map_err(|error| ErrorKind::Unavailable.because(error.to_string()))?;

        (status["isCompleted"], status["isRollbackOnly"]) = (true.into(), (phase == Phase::AfterRollback).into());
        let (_, after) = Scope::enter(within, &self.scope.source, &self.scope.name, Part::Completed(status));
        aftermath.run(after).await;
        unreported.into_iter().for_each(UnknownOutcome::settle);
        verdict.and(outcome)
    }
}

/// Dropping its `Open` rolls it back, once those calls have ended.
fn leave_to_late_calls(level: &Level, within: &Caller, keeps: bool) -> Result<(), SqlError> {
    within.note(Happening::RolledBack);
    let reason = format!("a call within the transaction {} took too long", level.transaction.name);
    level.unit.doom(reason.clone());
    if keeps {
        Err(ErrorKind::RolledBack.because(reason))
    } else {
        Ok(())
    }
}

fn unless_doomed(level: &Level) -> Result<(), SqlError> {
    match level.unit.why_doomed() {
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
) -> (Result<(), SqlError>, Phase, Aftermath) {
    let name = &level.transaction.name;
    let span = source.span(&caller, if commits { "commit" } else { "rollback" });
    let suspended = Scope::transactions(&caller, &source)
        .filter(|other| !Arc::ptr_eq(other, &level.transaction))
        .collect();
    let (outcome, phase) = match level.end(commits, suspended).await {
        Ok(()) if commits => (Ok(()), Phase::AfterCommit),
        Err((error, false)) if commits => (
            Err(error.kind.because(format!(
                "it is not known whether the transaction {name} has committed: {error}"
            ))),
            Phase::AfterCompletion,
        ),
        outcome => (outcome.map_err(|(error, _)| error), Phase::AfterRollback),
    };
    if phase == Phase::AfterCompletion {
        caller.note(Happening::MayHaveCommitted);
    }
    if let Some(span) = span {
        span.end(outcome.as_ref().err().map(ToString::to_string));
    }
    source.count(phase);
    (outcome, phase, level.unit.complete(phase))
}

impl Drop for Open {
    fn drop(&mut self) {
        let (scope, false) = (&self.scope, *self.has_ended.get_mut()) else {
            return;
        };
        if let Some(level) = self.level_with_late_calls().cloned()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            if let Part::Nested(_, whole) = &scope.part {
                whole.doom(format!("{} was cut short", scope.name));
            }
            let scope = scope.clone();
            runtime.spawn(tenancy::inherit(async move {
                level.unit.late_calls.ended().await;
                scope.cut_short();
            }));
            return;
        }
        scope.cut_short();
    }
}

impl Scope {
    /// Rolls back a scope that has not been ended.
    fn cut_short(&self) {
        let Some(level) = self.own_level() else { return };
        let reason = format!(
            "the transaction {} was rolled back, since {} was cut short",
            level.transaction.name, self.name
        );
        level.unit.doom(format!("{} was cut short", self.name));
        match &self.part {
            Part::Joined(_) => return,
            Part::Nested(_, whole) => {
                whole.doom(reason.clone());
                level.unit.merge_into(whole, true);
            }
            _ => {
                self.source.count(Phase::AfterRollback);
                drop(level.unit.complete(Phase::AfterRollback));
            }
        }
        level.transaction.abandon(ErrorKind::RolledBack.because(reason));
    }
}
