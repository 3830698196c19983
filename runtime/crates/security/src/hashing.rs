//! Runs password hashes a few at a time, with a bounded queue, in memory that goes back to the system.

use std::ptr::NonNull;
use std::sync::{Arc, LazyLock};

use argon2::Block;
use tokio::sync::Semaphore;

use super::requester::{Refusal, Requester};
use wasmboot_config::tenancy;

/// For each hash that can run. That many take about two seconds.
const MAX_WAITING: usize = 64;

struct Queue {
    running: Arc<Semaphore>,
    /// For those that run and those that wait.
    places: Arc<Semaphore>,
}

impl Queue {
    fn new(running: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(running)),
            places: Arc::new(Semaphore::new(running * (1 + MAX_WAITING))),
        }
    }
}

/// Each hash takes a core. Half of the cores stay free for all else.
static OF_THE_HOST: LazyLock<Arc<Queue>> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Arc::new(Queue::new(cores.div_ceil(2)))
});

/// `kib` is the memory that `work` takes.
pub(super) async fn run<T: Send + 'static>(
    kib: u32,
    requester: Option<&Requester>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    // In the host's queue, a tenant could keep all others from logging in.
    let tenancy = tenancy::current();
    let queue = match &tenancy {
        Some(tenancy) => tenancy.account.parts.get_or(|| Queue::new(1)),
        None => OF_THE_HOST.clone(),
    };
    let Ok(place) = queue.places.clone().try_acquire_owned() else {
        return Err(Refusal::Overloaded("too many are waiting for that".to_owned()));
    };
    let waiting = queue.running.clone().acquire_owned();
    let permit = match requester {
        Some(requester) => requester.unless_gone(waiting).await?,
        None => waiting.await,
    };
    let memory = tenancy
        .map(|tenancy| tenancy.memory.charge(u64::from(kib) << 10))
        .transpose()
        .map_err(|exceeded| Refusal::Overloaded(exceeded.to_string()))?;
    let outcome = tenancy::run_blocking(move || {
        let _held = (place, permit, memory);
        work()
    });
    Ok(outcome.await)
}

/// Argon2's memory, mapped for one hash. glibc's allocator would keep that much for each thread that has ever hashed.
pub(super) struct Blocks {
    start: NonNull<Block>,
    count: usize,
}

impl Blocks {
    pub fn new(count: usize) -> std::io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let size = count.saturating_mul(size_of::<Block>());
        // SAFETY: a new anonymous mapping, at an address that the system chooses, touches no memory that is in use.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), size, access, kind, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(first) if start != libc::MAP_FAILED => Ok(Self { start: first, count }),
            _ => Err(std::io::Error::last_os_error()),
        }
    }
}

impl AsMut<[Block]> for Blocks {
    fn as_mut(&mut self) -> &mut [Block] {
        // SAFETY: the mapping is this value's alone, has room for `count` blocks, and is aligned to a page. It begins as
        // zeros, and a block is an array of integers.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.count) }
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping that `new` made, and no borrow of it is left.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.count * size_of::<Block>()) };
    }
}
