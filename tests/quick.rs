//! Selects the quick tier, which `QUICK=1` runs: the tests that are fast and need no server or extra tool.
//!
//! A test that needs one is ignored when it asks for it (see `support::tools`), so only slow tests are listed here.

use libtest_mimic::Trial;

/// The starts of the names of the tests that take more than a few seconds.
const SLOW: &[&str] = &[
    "building::",
    "developer_loop::",
    "sdk::",
    "snippets::the_beans_build",
    "transfers::the_total",
];

/// Marks the slow tests as ignored if only the quick tier is to run.
pub fn select(trials: Vec<Trial>) -> Vec<Trial> {
    if !crate::support::tools::is_quick_tier() {
        return trials;
    }
    for prefix in SLOW {
        let exists = trials.iter().any(|trial| trial.name().starts_with(prefix));
        assert!(exists, "no test starts with {prefix}; remove it from tests/quick.rs");
    }
    let mark = |trial: Trial| {
        let is_slow = SLOW.iter().any(|prefix| trial.name().starts_with(prefix));
        trial.with_ignored_flag(is_slow)
    };
    trials.into_iter().map(mark).collect()
}
