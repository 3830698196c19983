//! Keeps the allocations of finished calls for the next calls on the same thread, so that a call allocates nothing.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::thread::LocalKey;

use tokio_util::sync::ReusableBoxFuture;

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

/// The spare boxes of one type of future. A box is reused only for a future of the same size.
pub type SpareFutures<T> = Spares<ReusableBoxFuture<'static, T>>;

/// A boxed future whose box becomes a spare when it completes.
#[must_use]
pub struct RecycledFuture<T: 'static> {
    /// It is `None` once the future has completed.
    future: Option<ReusableBoxFuture<'static, T>>,
    spares: &'static LocalKey<SpareFutures<T>>,
}

impl<T> RecycledFuture<T> {
    /// `future` must hold nothing once it has completed, as is true of any `async` block or function.
    #[inline]
    pub fn new(spares: &'static LocalKey<SpareFutures<T>>, future: impl Future<Output = T> + Send + 'static) -> Self {
        let future = match Spares::take(spares) {
            Some(mut spare) => {
                spare.set(future);
                spare
            }
            None => ReusableBoxFuture::new(future),
        };
        Self {
            future: Some(future),
            spares,
        }
    }
}

impl<T> Future for RecycledFuture<T> {
    type Output = T;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(future) = &mut self.future else {
            return Poll::Pending;
        };
        let output = ready!(future.poll(context));
        if let Some(spare) = self.future.take() {
            Spares::put(self.spares, spare);
        }
        Poll::Ready(output)
    }
}
