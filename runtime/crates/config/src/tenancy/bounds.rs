//! `tenants.limits` as plain numbers, for the layers that know nothing of settings.

use std::time::Duration;

/// Sizes are in bytes.
#[derive(Debug, Clone, Default)]
pub struct Bounds {
    pub memory: u64,
    /// Never zero.
    pub timeout: Duration,
    /// Requests under way. It also bounds its calls under way in one shared bean.
    pub calls: u64,
    /// Requests in a second. 0 is no limit.
    pub rate: u64,
    pub storage: u64,
    pub instances: u64,
    pub handles: u64,
    /// In a minute.
    pub log: u64,
    /// Of the arguments or the result of one call.
    pub value_size: u64,
    pub component_size: u64,
    pub compile_time: Duration,
    pub compile_memory: u64,
    /// Of all the files of one version.
    pub version_size: u64,
    pub start_time: Duration,
}

impl Bounds {
    /// For tests.
    pub fn small() -> Self {
        Self {
            memory: 16 << 20,
            timeout: Duration::from_secs(10),
            calls: 16,
            rate: 0,
            storage: 1 << 20,
            instances: 16,
            handles: 16,
            log: 1 << 20,
            value_size: 1 << 20,
            component_size: 1 << 20,
            compile_time: Duration::from_secs(10),
            compile_memory: 1 << 30,
            version_size: 1 << 20,
            start_time: Duration::from_secs(10),
        }
    }
}
