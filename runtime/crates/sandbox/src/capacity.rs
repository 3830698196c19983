//! Limits the number of instances to what the operating system lets one process hold.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, getrlimit, setrlimit};

/// An instance takes 7 to 10 memory maps. The rest is headroom for everything else.
const MAPS_PER_INSTANCE: usize = 12;
/// Each memory reserves 4 GiB of a 128 TiB address space.
const MAX_IN_ADDRESS_SPACE: usize = 25_000;

static LIVE_INSTANCES: AtomicUsize = AtomicUsize::new(0);
static MAX_INSTANCES: LazyLock<usize> = LazyLock::new(|| {
    let maps = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    let maps = maps.and_then(|text| text.trim().parse().ok()).unwrap_or(usize::MAX);
    (maps / MAPS_PER_INSTANCE).min(MAX_IN_ADDRESS_SPACE)
});

pub fn max_instances() -> usize {
    *MAX_INSTANCES
}

#[derive(Debug, thiserror::Error)]
#[error("the process already holds {max} instances, the most that {cause} allows")]
pub(crate) struct CapacityError {
    max: usize,
    cause: &'static str,
}

/// Counts one instance until it is dropped.
pub(super) struct InstancePermit(());

impl InstancePermit {
    pub fn acquire() -> Result<Self, CapacityError> {
        let live = LIVE_INSTANCES.fetch_add(1, Ordering::Relaxed);
        let permit = Self(());
        let max = *MAX_INSTANCES;
        if live < max {
            return Ok(permit);
        }
        let cause = match max {
            MAX_IN_ADDRESS_SPACE => "its address space",
            _ => "`vm.max_map_count`",
        };
        Err(CapacityError { max, cause })
    }
}

impl Drop for InstancePermit {
    fn drop(&mut self) {
        LIVE_INSTANCES.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Each component keeps a file open, and the usual soft limit is 1,024.
pub(super) fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    _ = setrlimit(Resource::Nofile, limit);
}
