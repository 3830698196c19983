//! What advice carries inward with a call, such as its transaction. Unlike an attachment, it ends with that call.

use std::any::Any;
use std::sync::Arc;

use tokio::time::Instant;

use super::{Caller, Failure, FailureKind, Frame};
use crate::context::{Bean, lock};

const MOST_KEPT: usize = 64;

/// A stack whose lower part is shared with the calls around this one.
#[derive(Clone, Default)]
pub(in crate::context) struct Carried(Option<Arc<(Arc<dyn Any + Send + Sync>, Carried)>>);

/// A deadline that is no bean's own limit.
pub(super) struct Hurry {
    pub deadline: Instant,
    pub reason: String,
}

impl Carried {
    fn of<T: Any>(&self) -> impl Iterator<Item = &T> {
        let layers = std::iter::successors(self.0.as_deref(), |(_, below)| below.0.as_deref());
        layers.filter_map(|(value, _)| value.downcast_ref())
    }
}

impl Caller {
    pub fn carrying(mut self, value: Arc<dyn Any + Send + Sync>) -> Self {
        self.carried = Carried(Some(Arc::new((value, self.carried))));
        self
    }

    /// Innermost first.
    pub fn carried<T: Any>(&self) -> impl Iterator<Item = &T> {
        self.carried.of()
    }

    /// Its calls end by a deadline. `reason` is what one that does not is told.
    pub fn hurried(mut self, deadline: Option<Instant>, reason: impl FnOnce() -> String) -> Self {
        let Some(deadline) = deadline else {
            return self;
        };
        self.deadline = Some(self.deadline.map_or(deadline, |own| own.min(deadline)));
        self.carrying(Arc::new(Hurry {
            deadline,
            reason: reason(),
        }))
    }

    /// For a bean without instances, whose call has passed `deadline_for`.
    pub fn late(&self, bean: &Bean) -> Failure {
        let hurry = self.carried::<Hurry>().find(|hurry| hurry.deadline <= Instant::now());
        let own = || {
            format!(
                "it took longer than its caller's time or its own `limits.timeout` of {}",
                bean.definition.settings.limits.timeout
            )
        };
        Failure::new(
            FailureKind::Timeout,
            bean,
            hurry.map_or_else(own, |hurry| hurry.reason.clone()),
        )
    }

    /// Has the instance that is calling carry all this in its further calls, until `let_go`.
    pub fn keep(&self) -> Result<(), String> {
        let frame = self.frame.as_ref().ok_or("no bean is calling")?;
        let mut kept = lock(frame.kept.get_or_init(Default::default));
        (kept.len() < MOST_KEPT)
            .then(|| kept.push(self.carried.clone()))
            .ok_or_else(|| format!("it has begun {MOST_KEPT} times without ending"))
    }

    /// Undoes this call's latest `keep`. Gives whether there was one.
    pub fn let_go(&self) -> bool {
        self.frame
            .as_ref()
            .and_then(|frame| lock(frame.kept.get()?).pop())
            .is_some()
    }
}

impl Frame {
    pub(super) fn carried(&self) -> Carried {
        let kept = self.kept.get().and_then(|kept| lock(kept).last().cloned());
        kept.unwrap_or_else(|| self.caller.carried.clone())
    }

    /// What it keeps may hurry the calls that it makes.
    pub(super) fn deadline_of_calls(&self) -> Option<Instant> {
        let Some(kept) = self.kept.get().map(lock) else {
            return self.deadline;
        };
        let hurries = kept.last().into_iter().flat_map(Carried::of::<Hurry>);
        // Those of its caller are in its own deadline, unless it is to outlast them.
        let is_own = |hurry: &&Hurry| !self.caller.carried::<Hurry>().any(|outer| std::ptr::eq(outer, *hurry));
        hurries
            .filter(is_own)
            .map(|hurry| hurry.deadline)
            .chain(self.deadline)
            .min()
    }

    /// At the call's end. Gives whether it still kept anything.
    pub(in crate::context) fn drop_kept(&self) -> bool {
        let kept = self.kept.get().map(|kept| std::mem::take(&mut *lock(kept)));
        kept.is_some_and(|kept| !kept.is_empty())
    }
}
