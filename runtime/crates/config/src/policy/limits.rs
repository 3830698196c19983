//! A policy's limits as plain numbers. The greatest value of a type means that there is no limit.

use std::time::{Duration, Instant};

/// The values of `tenants.limits`. Sizes are in bytes.
///
/// A time may be `Duration::MAX`, so add it to an instant only with `checked_add`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Limits {
    pub memory: u64,
    /// The maximum duration of a call. It is never zero.
    pub timeout: Duration,
    /// The requests in progress, and the calls in progress in one shared bean.
    pub calls: u64,
    /// The requests in a second. 0 is no limit.
    pub rate: u64,
    pub storage: u64,
    pub instances: u64,
    pub handles: u64,
    /// The bytes logged in a minute.
    pub log: u64,
    /// The size of the arguments, or of the result, of one call.
    pub value_size: u64,
    pub component_size: u64,
    pub compile_time: Duration,
    pub compile_memory: u64,
    /// The size of all the files of one version.
    pub version_size: u64,
    pub start_time: Duration,
}

impl Limits {
    pub const UNLIMITED: Self = Self {
        memory: u64::MAX,
        timeout: Duration::MAX,
        calls: u64::MAX,
        rate: 0,
        storage: u64::MAX,
        instances: u64::MAX,
        handles: u64::MAX,
        log: u64::MAX,
        value_size: u64::MAX,
        component_size: u64::MAX,
        compile_time: Duration::MAX,
        compile_memory: u64::MAX,
        version_size: u64::MAX,
        start_time: Duration::MAX,
    };

    /// Limits that a test can reach quickly.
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

    /// `timeout`, or `None` if calls may take any time.
    pub fn call_timeout(&self) -> Option<Duration> {
        Some(self.timeout).filter(|timeout| *timeout != Duration::MAX)
    }

    /// When a call that starts now must end. The clock is read only if there is a limit.
    pub fn call_deadline(&self) -> Option<Instant> {
        self.call_timeout()
            .and_then(|timeout| Instant::now().checked_add(timeout))
    }

    /// `value_size`, or `None` if values may have any size.
    pub fn max_value_size(&self) -> Option<u64> {
        Some(self.value_size).filter(|size| *size != u64::MAX)
    }
}

/// Fixed limits on work that no quota counts, or that cannot be interrupted. A feature applies the lower of its own
/// limit and the cap.
#[derive(Debug, Clone, Copy)]
pub struct Caps {
    /// One text file, in mebibytes. Parsed text takes many times its size.
    pub text_file_mib: u64,
    /// The beans of the application. Parts of planning take more than linear time, and cannot be interrupted.
    pub beans: usize,
    /// The depth of calls between beans. Each call has a stack of its own, which no quota counts.
    pub call_depth: u32,
    /// The calls and interceptors that are nested on one stack of the host's.
    pub nested_calls: u32,
    /// One compiled regular expression. A match takes as long as this size times the length of the text.
    pub pattern_bytes: usize,
    /// The capturing groups of one regular expression.
    pub pattern_groups: usize,
    /// The text that a regular expression is matched against.
    pub pattern_input_bytes: usize,
    /// The data sources beside the default one. Each takes file descriptors and a cache.
    pub named_data_sources: usize,
    /// The reading connections to one embedded database. Each takes file descriptors, a cache and a thread.
    pub database_readers: u16,
    /// The text of a statement whose plan is cached.
    pub cached_statement_bytes: usize,
    /// The text of a JSON value that is turned into a tree, which takes tens of times as much.
    pub json_tree_bytes: usize,
    /// A text of a validation rule. It is copied for each value that breaks the rule.
    pub rule_text_bytes: usize,
    /// A message from a bundle, with its arguments filled in.
    pub message_bytes: usize,
    /// The memory that checking one password hash may take, in kibibytes.
    pub hash_memory_kib: u32,
    /// The passes of an Argon2 hash.
    pub hash_passes: u32,
    /// The cost of a bcrypt hash.
    pub bcrypt_cost: u32,
    /// The password hashes that are computed at one time.
    pub concurrent_hashes: usize,
    /// The entries in a table of failed logins.
    pub failed_login_entries: usize,
}

impl Caps {
    pub const UNLIMITED: Self = Self {
        text_file_mib: u64::MAX,
        beans: usize::MAX,
        call_depth: u32::MAX,
        nested_calls: u32::MAX,
        pattern_bytes: usize::MAX,
        pattern_groups: usize::MAX,
        pattern_input_bytes: usize::MAX,
        named_data_sources: usize::MAX,
        database_readers: u16::MAX,
        cached_statement_bytes: usize::MAX,
        json_tree_bytes: usize::MAX,
        rule_text_bytes: usize::MAX,
        message_bytes: usize::MAX,
        hash_memory_kib: u32::MAX,
        hash_passes: u32::MAX,
        bcrypt_cost: u32::MAX,
        concurrent_hashes: usize::MAX,
        failed_login_entries: usize::MAX,
    };

    pub const RESTRICTED: Self = Self {
        text_file_mib: 1,
        beans: 256,
        call_depth: 256,
        nested_calls: 48,
        pattern_bytes: 64 << 10,
        pattern_groups: 32,
        pattern_input_bytes: 64 << 10,
        named_data_sources: 7,
        database_readers: 4,
        cached_statement_bytes: 4096,
        json_tree_bytes: 64 << 10,
        rule_text_bytes: 1024,
        message_bytes: 64 << 10,
        hash_memory_kib: 64 << 10,
        hash_passes: 4,
        bcrypt_cost: 12,
        concurrent_hashes: 1,
        failed_login_entries: 4_000,
    };
}
