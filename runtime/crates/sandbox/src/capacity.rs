//! What the operating system lets one process hold: instances, memory and open files.

use std::path::Path;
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

pub(super) fn is_near_max_instances() -> bool {
    LIVE_INSTANCES.load(Ordering::Relaxed) > max_instances() / 8 * 7
}

/// Half of a container's memory leaves the rest to machine code, buffers and SQLite. A machine is shared with other
/// programs too, so the share of it is a quarter.
pub(super) fn default_memory_limit() -> u64 {
    let machine = machine_memory();
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let bytes = match cgroup_limit(Path::new("/sys/fs/cgroup"), &groups) {
        Some(container) if container < machine => container / 2,
        _ => machine / 4,
    };
    // Messages show the limit in whole MiB.
    bytes >> 20 << 20
}

fn machine_memory() -> u64 {
    // SAFETY: `sysconf` only reads a setting of the system.
    let read = |name| u64::try_from(unsafe { libc::sysconf(name) }).unwrap_or(u64::MAX);
    read(libc::_SC_PHYS_PAGES).saturating_mul(read(libc::_SC_PAGESIZE))
}

/// Returns the lowest memory limit of the process's control groups and their parents. `groups` has a line such as
/// `0::/path` for version 2, or `9:memory:/path` for version 1.
fn cgroup_limit(mount: &Path, groups: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (folder, file) = match controllers {
            "" => ("", "memory.max"),
            "memory" => ("memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| std::fs::read_to_string(mount.join(folder).join(group).join(file)).ok();
        let limits = Path::new(group).ancestors().filter_map(read);
        limits.filter_map(|limit| limit.trim().parse::<u64>().ok()).min()
    };
    groups.lines().filter_map(limit_of).min()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_control_group_and_its_parents_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pods/memory.max", "3000\n"),
            ("pods/shop/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "2000\n"),
        ] {
            let path = mount.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        }
        assert_eq!(cgroup_limit(mount.path(), "0::/pods/shop\n"), Some(3000));
        assert_eq!(
            cgroup_limit(mount.path(), "4:cpu:/pods\n9:memory:/docker/1f\n"),
            Some(2000)
        );
        assert_eq!(cgroup_limit(mount.path(), "0::/\n"), None);
    }
}
