//! Call-local values: the one way in which a call's context travels with it.
//!
//! Guests pass nothing along. The host keeps a stack of typed values on each [`Caller`], and every call that the callee
//! makes starts from that stack. A starter stores values of its own types there, such as a request or a transaction.

use std::any::{Any, TypeId};
use std::sync::Arc;

use super::{Caller, Frame};
use wasmboot_config::diagnostics::Trace;

const MAX_PUSHED: usize = 64;
/// The values that a request starts with fit in one node.
const ENTRIES_PER_NODE: usize = 4;

/// A type whose values travel with a call, as a thread-local's stay with a thread.
///
/// A value that is added by [`Caller::with`] is seen by the calls that the new caller makes, at any depth, and by no
/// call around them. The constants say whether it also reaches a new invocation.
pub trait CallLocal: Any + Send + Sync {
    /// Whether it describes the client's request and not one call within it, so that [`Caller::renewed`] keeps it.
    const IS_REQUEST_WIDE: bool = false;
    /// Whether background work inherits it through [`Caller::detached`].
    const IS_INHERITED: bool = false;
}

/// The log and WASI's HTTP client see no caller, so they read a copy of the innermost one from a task-local.
impl CallLocal for Trace {
    const IS_INHERITED: bool = true;
}

/// Why [`Caller::push_locals`] failed.
#[derive(Debug, thiserror::Error)]
pub enum PushLocalsError {
    #[error("no bean is calling")]
    NoGuest,
    #[error("it has begun {MAX_PUSHED} times without ending")]
    TooMany,
}

/// A persistent stack, whose lower part is shared with the enclosing calls.
#[derive(Clone, Default)]
pub(super) struct Locals(Option<Arc<Node>>);

struct Node {
    /// The innermost is last, before the empty ones.
    entries: [Option<Entry>; ENTRIES_PER_NODE],
    below: Locals,
}

#[derive(Clone)]
struct Entry {
    value: Arc<dyn Any + Send + Sync>,
    /// A look-up compares this, and so makes no virtual call for the values that it skips.
    type_id: TypeId,
    is_request_wide: bool,
    is_inherited: bool,
}

impl Locals {
    fn push(mut self, entry: Entry) -> Self {
        if let Some(node) = self.0.as_mut().and_then(Arc::get_mut)
            && let Some(empty) = node.entries.iter_mut().find(|entry| entry.is_none())
        {
            *empty = Some(entry);
            return self;
        }
        let mut entries = [const { None }; ENTRIES_PER_NODE];
        entries[0] = Some(entry);
        Self(Some(Arc::new(Node { entries, below: self })))
    }

    #[inline]
    fn entries(&self) -> impl Iterator<Item = &Entry> {
        let nodes = std::iter::successors(self.0.as_deref(), |node| node.below.0.as_deref());
        nodes.flat_map(|node| node.entries.iter().rev().flatten())
    }

    fn entries_of<T: Any>(&self) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| entry.type_id == TypeId::of::<T>())
    }

    #[inline]
    fn innermost<T: Any>(&self) -> Option<&Entry> {
        self.entries().find(|entry| entry.type_id == TypeId::of::<T>())
    }

    pub fn all<T: Any>(&self) -> impl Iterator<Item = &T> {
        self.entries_of::<T>().filter_map(|entry| entry.value.downcast_ref())
    }

    pub fn request_wide(&self) -> Self {
        self.innermost_where(|entry| entry.is_request_wide)
    }

    pub fn inherited(&self) -> Self {
        self.innermost_where(|entry| entry.is_inherited)
    }

    /// Copies only the innermost value of each type, so that a chain of background calls does not grow the stack.
    fn innermost_where(&self, is_wanted: impl Fn(&Entry) -> bool) -> Self {
        let mut copy = Self::default();
        for entry in self.entries().filter(|entry| is_wanted(entry)) {
            if copy.entries().all(|copied| copied.type_id != entry.type_id) {
                copy = copy.push(entry.clone());
            }
        }
        copy
    }
}

impl Caller {
    /// Adds a call-local value, which hides any earlier one of its type from [`get`](Self::get).
    #[must_use]
    pub fn with<T: CallLocal>(mut self, value: Arc<T>) -> Self {
        self.locals = self.locals.push(Entry {
            value,
            type_id: TypeId::of::<T>(),
            is_request_wide: T::IS_REQUEST_WIDE,
            is_inherited: T::IS_INHERITED,
        });
        self
    }

    /// Returns the innermost value of a type.
    pub fn get<T: CallLocal>(&self) -> Option<&T> {
        self.locals.innermost::<T>()?.value.downcast_ref()
    }

    /// Returns the innermost value of a type, for use beyond the life of this caller.
    pub fn get_shared<T: CallLocal>(&self) -> Option<Arc<T>> {
        self.locals.innermost::<T>()?.value.clone().downcast().ok()
    }

    /// Returns every value of a type, innermost first.
    pub fn get_all<T: CallLocal>(&self) -> impl Iterator<Item = &T> {
        self.locals.all()
    }

    /// Makes these values the ones that the calling guest's further calls start from, until
    /// [`pop_locals`](Self::pop_locals). A host interface needs this for a pair such as `begin` and `commit`.
    pub fn push_locals(&self) -> Result<(), PushLocalsError> {
        let frame = self.frame.as_ref().ok_or(PushLocalsError::NoGuest)?;
        let mut pushed = frame.pushed_locals.get_or_init(Default::default).lock();
        if pushed.len() >= MAX_PUSHED {
            return Err(PushLocalsError::TooMany);
        }
        pushed.push(self.locals.clone());
        Ok(())
    }

    /// Undoes the latest [`push_locals`](Self::push_locals) of the guest's running call. Returns whether there was one.
    pub fn pop_locals(&self) -> bool {
        let Some(pushed) = self.frame.as_ref().and_then(|frame| frame.pushed_locals.get()) else {
            return false;
        };
        let popped = pushed.lock().pop();
        popped.is_some()
    }
}

impl Frame {
    /// Returns the values that the guest has pushed last in this call, if it has pushed any.
    pub(super) fn last_pushed_locals(&self) -> Option<Locals> {
        self.pushed_locals.get()?.lock().last().cloned()
    }

    /// Drops the values that the guest has pushed and not popped. Returns whether there were any.
    pub(super) fn clear_pushed_locals(&self) -> bool {
        let Some(pushed) = self.pushed_locals.get() else {
            return false;
        };
        let left = std::mem::take(&mut *pushed.lock());
        !left.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Span(u32);
    impl CallLocal for Span {}

    struct Request;
    impl CallLocal for Request {
        const IS_REQUEST_WIDE: bool = true;
    }

    struct Baggage(u32);
    impl CallLocal for Baggage {
        const IS_INHERITED: bool = true;
    }

    #[test]
    fn an_inner_value_hides_an_outer_one_only_from_inner_calls() {
        let outer = Caller::default().with(Arc::new(Span(1)));
        let inner = outer.forked().with(Arc::new(Span(2)));
        assert_eq!(inner.get::<Span>().unwrap().0, 2);
        assert_eq!(Vec::from_iter(inner.get_all::<Span>().map(|span| span.0)), [2, 1]);
        assert_eq!(outer.get_shared::<Span>().unwrap().0, 1);
    }

    #[test]
    fn a_new_invocation_keeps_only_the_values_that_ask_for_it() {
        let caller = Caller::default()
            .with(Arc::new(Request))
            .with(Arc::new(Baggage(1)))
            .with(Arc::new(Baggage(2)))
            .with(Arc::new(Span(1)));

        let renewed = caller.renewed();
        assert!(renewed.get::<Request>().is_some());
        assert!(renewed.get::<Baggage>().is_none() && renewed.get::<Span>().is_none());

        let detached = caller.detached();
        assert_eq!(Vec::from_iter(detached.get_all::<Baggage>().map(|value| value.0)), [2]);
        assert!(detached.get::<Request>().is_none() && detached.get::<Span>().is_none());
    }
}
