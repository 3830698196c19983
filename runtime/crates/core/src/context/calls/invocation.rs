//! What the host carries beside a call, so that guests need to pass nothing along.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, Weak};

use tokio::time::Instant;

use super::carried::Carried;
use super::{Frame, LateCalls, deadline_after};
use crate::context::instances::{Gate, Slot};
use crate::context::{Bean, lock};
use wasmboot_config::tenancy;
use wasmboot_sandbox::BoxFuture;

/// One call from outside, with all the calls that it leads to. It does one thing at a time, except for its late calls.
#[derive(Default)]
pub(in crate::context) struct Invocation {
    /// Changed only under the lock that the search for loops of waits holds.
    pub waiting_for: Mutex<Option<Arc<Gate>>>,
    /// The fork whose outcome it waits for.
    awaits: Mutex<Weak<Invocation>>,
    /// What starters carry along, such as the HTTP request. A later one of a type hides an earlier one.
    attachments: Vec<Attachment>,
    /// Its forks share them.
    pub owned: Arc<Owned>,
    /// The pooled instances that made resources for it. Its next resources come from the same ones,
    /// so that they can be used together.
    pub affinity: Mutex<Vec<Weak<Slot>>>,

    /// How many instances of each bean it is in the middle of making.
    creating: Mutex<HashMap<usize, u32>>,
}

/// The instances that end with an invocation: those of the request scope, and prototypes that it looked up.
#[derive(Default)]
pub(in crate::context) struct Owned {
    pub slots: Mutex<Vec<Arc<Slot>>>,
    /// The beans whose instances it has begun to end. A new one could start that all over again.
    ended: Mutex<Vec<usize>>,
    /// These may still use the instances.
    pub late_calls: LateCalls,
}

type Attachment = Arc<dyn Any + Send + Sync>;

/// Marks a bean as being made by an invocation.
pub(in crate::context) struct Creating(Arc<Invocation>, usize);

impl Invocation {
    /// A part of the same request that can run beside this one. This one counts as waiting for it.
    pub fn fork(&self, attachments: impl IntoIterator<Item = Attachment>) -> Arc<Self> {
        let fork = Arc::new(Self {
            attachments: self.attachments.iter().cloned().chain(attachments).collect(),
            owned: self.owned.clone(),

            affinity: Mutex::new(lock(&self.affinity).clone()),
            creating: Mutex::new(lock(&self.creating).clone()),
            waiting_for: Mutex::default(),
            awaits: Mutex::default(),
        });
        *lock(&self.awaits) = Arc::downgrade(&fork);
        fork
    }

    /// Itself, or the fork that it cannot go on without.
    pub fn innermost(self: &Arc<Self>) -> Arc<Self> {
        let forks = std::iter::successors(Some(self.clone()), |outer| lock(&outer.awaits).upgrade());
        forks.last().unwrap_or_else(|| self.clone())
    }

    pub fn begin_creating(self: &Arc<Self>, bean: &Bean) -> Creating {
        *lock(&self.creating).entry(bean.identity()).or_default() += 1;
        Creating(self.clone(), bean.identity())
    }

    pub fn has_ended(&self, bean: &Bean) -> bool {
        lock(&self.owned.ended).contains(&bean.identity())
    }

    /// Of the instances that no other needs, the one whose bean started last.
    fn next_to_end(&self) -> Option<Arc<Slot>> {
        let mut owned = Some(lock(&self.owned.slots)).filter(|owned| !owned.is_empty())?;
        let beans: Vec<_> = owned.iter().map(|slot| slot.bean()).collect();
        let others = beans.iter().flatten().filter(|_| beans.len() > 1);
        let needed = others
            .flat_map(|bean| [bean.dependencies(false), bean.dependencies(true)])
            .flatten();
        let needed: HashSet<usize> = needed.map(|bean| bean.identity()).collect();
        let rank = |at: &usize| {
            beans[*at]
                .as_ref()
                .map(|bean| (!needed.contains(&bean.identity()), bean.started_at()))
        };
        let next = (0..beans.len()).max_by_key(rank)?;
        lock(&self.owned.ended).extend(beans[next].as_ref().map(|bean| bean.identity()));
        Some(owned.remove(next))
    }

    pub fn is_creating(&self, bean: &Bean) -> bool {
        lock(&self.creating)
            .get(&bean.identity())
            .is_some_and(|count| *count > 0)
    }
}

impl Drop for Creating {
    fn drop(&mut self) {
        lock(&self.0.creating).entry(self.1).and_modify(|count| *count -= 1);
    }
}

/// Who makes a call: a running instance, or the host at the start of an invocation.
#[derive(Clone, Default)]
pub struct Caller {
    pub(in crate::context) invocation: Arc<Invocation>,
    pub(in crate::context) frame: Option<Arc<Frame>>,
    pub deadline: Option<Instant>,
    pub(super) carried: Carried,
    /// How many interceptors are at work between the innermost guest and here.
    pub(super) nesting: u32,
}

wasmboot_config::threads::send_and_sync!(Caller: invocation frame deadline carried nesting);

impl Caller {
    /// Starts an invocation that must be over by a deadline. `Caller::default()` has none.
    pub fn with_deadline(deadline: Option<Instant>) -> Self {
        Self {
            deadline,
            ..Self::default()
        }
    }

    /// Starts an invocation with these attachments.
    pub(super) fn with_attachments(attachments: Vec<Attachment>) -> Self {
        Self {
            invocation: Arc::new(Invocation {
                attachments,
                ..Invocation::default()
            }),
            frame: None,
            deadline: None,
            carried: Carried::default(),
            nesting: 0,
        }
    }

    /// A caller for one part of the request, which may outlast this one's wait for it.
    pub fn fork(&self, attachments: impl IntoIterator<Item = Attachment>) -> Self {
        Self {
            invocation: self.invocation.fork(attachments),
            carried: self.carried.clone(),
            nesting: self.nesting,
            frame: None,
            deadline: None,
        }
    }

    /// Says that it goes on beside its latest fork.
    pub fn stop_awaiting(&self) {
        *lock(&self.invocation.awaits) = Weak::new();
    }

    pub fn attachments(&self) -> impl Iterator<Item = Attachment> {
        self.invocation.attachments.iter().cloned()
    }

    pub fn attached<T: Any>(&self) -> Option<&T> {
        self.invocation
            .attachments
            .iter()
            .rev()
            .find_map(|attachment| attachment.downcast_ref())
    }

    /// The bean whose instance makes the call.
    pub fn bean(&self) -> Option<&Bean> {
        self.frame.as_ref().map(|frame| &*frame.bean)
    }

    /// `bean.function`, for the call that makes this one.
    pub fn running_function(&self) -> String {
        self.frame
            .as_ref()
            .map(|frame| format!("{}.{}", frame.bean.name(), frame.function_name()))
            .unwrap_or_default()
    }

    /// Whether this call is part of a bean's own advice, as opposed to a call that the advice proceeds with.
    pub(in crate::context) fn is_for_advice_of(&self, aspect: &Bean) -> bool {
        let mut frames = self.frame.iter().flat_map(|frame| frame.chain());
        frames.any(|frame| {
            std::ptr::eq(&*frame.bean, aspect) && !frame.advised.as_ref().is_some_and(|advised| advised.is_proceeding())
        })
    }

    /// The deadline of a call that this caller makes to `bean` now.
    pub fn deadline_for(&self, bean: &Bean) -> Option<Instant> {
        let own = deadline_after(bean.definition.settings.limits.timeout);
        own.into_iter().chain(self.deadline).min()
    }

    /// The same invocation without its deadline, for cleaning up after that has passed.
    pub(in crate::context) fn unhurried(&self) -> Self {
        Self {
            deadline: None,
            ..self.clone()
        }
    }

    /// Whether `finish` has anything to do.
    pub fn owns_instances(&self) -> bool {
        let owned = &self.invocation.owned;
        owned.late_calls.any() || !lock(&owned.slots).is_empty()
    }

    /// Ends the invocation: destroys the instances that it owns, each before those that it needs.
    pub async fn finish(self) {
        if self.invocation.owned.late_calls.any() {
            drop(tenancy::spawn(self.finish_after_late_calls()));
            return;
        }
        while let Some(slot) = self.invocation.next_to_end() {
            slot.destroy(&self.unhurried()).await;
        }
    }

    fn finish_after_late_calls(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.invocation.owned.late_calls.ended().await;
            self.finish().await;
        })
    }
}
