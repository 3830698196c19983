//! Selects the quick tier, which `QUICK=1` runs: the tests that are fast and need no server or extra tool.
//!
//! A test that asks `support` for a server or a tool is ignored at that moment, so it need not be listed here.

use libtest_mimic::Trial;

/// The starts of the names of the tests that the quick tier leaves out.
const EXCLUDED: &[&str] = &[
    // These build Cargo projects other than the test guests.
    "building::",
    "conduit::",
    "developer_loop::",
    "production::images::",
    "production::packages::the_shop",
    "sdk::",
    "shop",
    "snippets::the_",
    "tenants::example::",
    // These transcripts run Python.
    "cases::data::spellings_stored_in_sqlite",
    "cases::stored::database_",
    "cases::stored::migrations_in_a_package",
    "cases::stored::package_of_format_1_under_old_rules",
    // These take more than about two seconds.
    "cache::a_damaged_entry_is_compiled",
    "cache::concurrent_starts_share_one_cache",
    "cases::data::key_value",
    "cases::extensions::misbehaving",
    "cases::sandbox::a_failure_ends_one_call",
    "cases::transactions::what_rolls_back",
    "concurrency::a_chain_of_a_thousand",
    "pools::a_call_that_gets_no_memory",
    "pools::other_routes_go_on",
    "pools::subscribers_leave",
    "logging::a_blocked",
    "logging::a_slow_reader",
    "migrations::each_kind_of_flyways_rows_is_understood",
    "outbound::a_beans_get_requests",
    "production::health::a_beans_health_check",
    "production::health::a_busy_bean",
    "production::packages::every_command_takes_a_package",
    "production::registry_responses::an_artifact_that_is_not_one_component",
    "production::traces::an_unreachable_collector_loses",
    "random_graphs::",
    "security::expiry::a_socket_closes_when_its_user",
    "security::expiry::an_idle_socket_and_a_stream",
    "security::mistakes::a_package_of_format_1",
    "security::mistakes::a_path_rule_that_leaves",
    "security::tokens::a_key_that_is_withdrawn",
    "security::tokens::keys_are_fetched_from",
    "spring_autowire::",
    "tenants::buffers::a_cache_leaves_its_tenant",
    "tenants::compiling::a_component_may_be_too_large",
    "tenants::data::",
    "tenants::deployment::a_crash_in_mid_deploy",
    "tenants::deployment::removing_a_folder_removes",
    "tenants::guests::a_guest_that_never",
    "tenants::guests::a_wasi_0_3_guest",
    "tenants::lifecycle::a_broken_tenant_backs",
    "tenants::lifecycle::schedules_fire_without_requests",
    "tenants::templates::",
    "transfers::",
    "web::late_calls::a_late_call_continues",
    "web::reactive::a_trap_or_a_runaway",
    "web::sockets::a_client_that_is_slow",
];

/// Marks the excluded tests as ignored if only the quick tier is to run.
pub fn select(trials: Vec<Trial>) -> Vec<Trial> {
    if !crate::support::tools::is_quick_tier() {
        return trials;
    }
    for prefix in EXCLUDED {
        let exists = trials.iter().any(|trial| trial.name().starts_with(prefix));
        assert!(exists, "no test starts with {prefix}; remove it from tests/quick.rs");
    }
    let mark = |trial: Trial| {
        let is_excluded = EXCLUDED.iter().any(|prefix| trial.name().starts_with(prefix));
        trial.with_ignored_flag(is_excluded)
    };
    trials.into_iter().map(mark).collect()
}
