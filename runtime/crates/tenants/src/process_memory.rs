//! How much memory the process uses and may use. Only Linux reports these.

/// The resident set, in bytes.
pub(crate) fn resident() -> Option<u64> {
    let pages = read_number("/proc/self/statm", |text| text.split(' ').nth(1))?;
    Some(pages * rustix::param::page_size() as u64)
}

/// The machine's memory or the container's limit, whichever is less.
pub(crate) fn available() -> Option<u64> {
    let machine_kib = read_number("/proc/meminfo", |text| {
        text.strip_prefix("MemTotal:")?.split(" kB").next()
    });
    let limits = [
        machine_kib.map(|kib| kib << 10),
        read_number("/sys/fs/cgroup/memory.max", |text| Some(text)),
        read_number("/sys/fs/cgroup/memory/memory.limit_in_bytes", |text| Some(text)),
    ];
    limits.into_iter().flatten().min()
}

/// Returns freed memory to the system. By itself, glibc keeps what has been freed in the middle of its heaps.
pub(crate) fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

fn read_number(path: &str, find: impl Fn(&str) -> Option<&str>) -> Option<u64> {
    find(&std::fs::read_to_string(path).ok()?)?.trim().parse().ok()
}
