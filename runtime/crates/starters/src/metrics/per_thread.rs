//! Gives the threads copies of a value, so that cores do not take turns at one line of their caches.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

const MAX_COPIES: usize = 64;

/// It is a power of two. There are more copies than cores, since threads other than the runtime's workers take some.
static COPIES: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    (2 * cores).next_power_of_two().min(MAX_COPIES)
});

/// Each copy is made when it is first used. Threads share them if there are more threads than copies.
pub(super) struct PerThread<T>(Box<[OnceLock<Box<Padded<T>>>]>);

/// Processors fetch their cache's lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

// It is not inlined, because a guest's stack may have moved to another thread since the previous call.
#[inline(never)]
fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, Ordering::Relaxed));
    NUMBER.with(|number| *number)
}

impl<T> Default for PerThread<T> {
    fn default() -> Self {
        Self((0..*COPIES).map(|_| OnceLock::new()).collect())
    }
}

impl<T: Default> PerThread<T> {
    pub fn local(&self) -> &T {
        &self.0[thread_number() & (self.0.len() - 1)].get_or_init(Box::default).0
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(|copy| Some(&copy.get()?.0))
    }
}
