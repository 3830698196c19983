//! How many instances the process can hold before the system refuses it something.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// An instance takes 7 to 10 memory maps. The rest is room for everything else.
const MAPS_PER_INSTANCE: usize = 12;
/// Each memory reserves 4 GiB of a 128 TiB address space.
const MOST_IN_ADDRESS_SPACE: usize = 25_000;

static LIVE: AtomicUsize = AtomicUsize::new(0);
static MOST: LazyLock<usize> = LazyLock::new(|| {
    let maps = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    let maps = maps.and_then(|text| text.trim().parse().ok()).unwrap_or(usize::MAX);
    (maps / MAPS_PER_INSTANCE).min(MOST_IN_ADDRESS_SPACE)
});

pub fn most_instances() -> usize {
    *MOST
}

/// Room for one instance.
pub(super) struct Seat(());

impl Seat {
    pub fn take() -> Result<Self, String> {
        let before = LIVE.fetch_add(1, Ordering::Relaxed);
        let seat = Self(());
        if before >= *MOST {
            let bound = match *MOST {
                MOST_IN_ADDRESS_SPACE => "its address space",
                _ => "`vm.max_map_count`",
            };
            return Err(format!(
                "the process already holds {} instances, the most that {bound} allows",
                *MOST
            ));
        }
        Ok(seat)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Each component keeps a file open, and the usual soft limit is 1,024.
pub(super) fn raise_descriptor_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, getrlimit, setrlimit};
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        _ = setrlimit(Resource::Nofile, limit);
    }
}
