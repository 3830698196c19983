//! Keeps the allocations of finished calls for the next calls on the same thread, so that a call allocates nothing.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::thread::LocalKey;

const MAX_SPARES: usize = 64;

/// One thread's spare values of a type. They must hold nothing but their allocation.
pub struct Spares<T>(RefCell<Vec<T>>);

// These are not inlined, because a guest's stack may have moved to another thread since the previous use.
impl<T> Spares<T> {
    pub const fn empty() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    #[inline(never)]
    pub fn take(key: &'static LocalKey<Self>) -> Option<T> {
        key.try_with(|spares| spares.0.borrow_mut().pop()).ok()?
    }

    #[inline(never)]
    pub fn put(key: &'static LocalKey<Self>, value: T) {
        _ = key.try_with(|spares| {
            let mut spares = spares.0.borrow_mut();
            if spares.len() < MAX_SPARES {
                spares.push(value);
            }
        });
    }
}

/// A box for one type of future, which is empty between two uses.
pub trait FutureBox<T>: Any + Send {
    /// Polls the future, and drops it once it has completed.
    fn poll_inner(&mut self, context: &mut Context<'_>) -> Poll<T>;
}

impl<F: Future + Send + 'static> FutureBox<F::Output> for Pin<Box<Option<F>>> {
    fn poll_inner(&mut self, context: &mut Context<'_>) -> Poll<F::Output> {
        let Some(future) = self.as_mut().as_pin_mut() else {
            return Poll::Pending;
        };
        let output = ready!(future.poll(context));
        self.set(None);
        Poll::Ready(output)
    }
}

/// The spare boxes of one type of future.
pub type SpareFutures<T> = Spares<Box<dyn FutureBox<T>>>;

/// A boxed future whose box becomes a spare when it completes.
#[must_use]
pub struct RecycledFuture<T: 'static> {
    /// It is `None` once the future has completed.
    future: Option<Box<dyn FutureBox<T>>>,
    spares: &'static LocalKey<SpareFutures<T>>,
}

impl<T> RecycledFuture<T> {
    /// `make` runs once there is a box, so that the future is built in place. It takes kilobytes, most of them unused at
    /// first, and tokio's `ReusableBoxFuture` would copy them three times.
    #[inline(always)]
    pub fn new<F>(spares: &'static LocalKey<SpareFutures<T>>, make: impl FnOnce() -> F) -> Self
    where
        F: Future<Output = T> + Send + 'static,
    {
        let mut future = Spares::take(spares).unwrap_or_else(empty_box::<F>);
        loop {
            if let Some(place) = (&mut *future as &mut dyn Any).downcast_mut::<Pin<Box<Option<F>>>>() {
                place.set(Some(make()));
                break;
            }
            future = empty_box::<F>();
        }
        Self {
            future: Some(future),
            spares,
        }
    }
}

#[cold]
fn empty_box<F: Future + Send + 'static>() -> Box<dyn FutureBox<F::Output>> {
    Box::new(Box::pin(None::<F>))
}

impl<T> Future for RecycledFuture<T> {
    type Output = T;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(future) = &mut self.future else {
            return Poll::Pending;
        };
        let output = ready!(future.poll_inner(context));
        if let Some(spare) = self.future.take() {
            Spares::put(self.spares, spare);
        }
        Poll::Ready(output)
    }
}
