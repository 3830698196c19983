//! Reading and compiling a tenant's components.

use std::fs;

use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use crate::support::{Running, assert_contains, get};

crate::trials![
    identical_components_are_compiled_and_loaded_once,
    a_cached_component_needs_no_compiler,
    a_component_may_be_too_large_or_too_costly_to_compile,
    hostile_types_are_refused_before_the_host_reads_them,
    a_module_counts_as_often_as_it_is_instantiated,
];

/// Builds a component whose `run` returns 7. `code` is added to its core module, and `more` to the component.
fn component(code: &str, more: &str) -> Vec<u8> {
    let text = format!(
        r#"(component (core module $m (func (export "run") (result i32) (i32.const 7)) {code}) (core instance $i (instantiate $m))
           (func (export "run") (result u32) (canon lift (core func $i "run"))) {more})"#
    );
    wat::parse_str(text).unwrap()
}

fn add(platform: &Platform, tenant: &str, component: &[u8]) {
    platform.0.write(&format!("tenants/{tenant}/own.wasm"), component);
    platform.tenant(tenant, "[beans.a]\nsource = 'own.wasm'\nfunctions.run.route = 'GET /'");
}

fn serve_with_own_cache(platform: &Platform, compile_time: &str) -> Running {
    let limit = format!("--tenants.limits.compile-time={compile_time}");
    let mut command = platform
        .0
        .command(&["run", "--server.port=0", "--tenants.limits.start-time=10m", &limit]);
    command.env("WASMBOOT_CACHE_DIR", platform.0.path("cache"));
    Running::serving(command)
}

fn identical_components_are_compiled_and_loaded_once() {
    let platform = Platform::new("");
    let tenants = ["a", "b", "c", "d"];
    for tenant in tenants.iter() {
        add(&platform, tenant, &component("", ""));
    }
    let host = serve_with_own_cache(&platform, "10m");
    let address = host.address;
    let answers = tenants.map(|tenant| std::thread::spawn(move || get(address, &format!("/{tenant}/")).1));
    assert_eq!(answers.map(|answer| answer.join().unwrap()), ["7"; 4]);
    // Each component that is loaded keeps its file open.
    let open = fs::read_dir(format!("/proc/{}/fd", host.pid())).unwrap();
    let open = open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    assert_eq!(open.filter(|path| path.to_string_lossy().contains(".cwasm")).count(), 1);
}

fn a_cached_component_needs_no_compiler() {
    let platform = Platform::new("");
    add(&platform, "known", &component("", ""));
    add(&platform, "new", &component("(func)", ""));
    let host = serve_with_own_cache(&platform, "10m");
    assert_eq!(get(host.address, "/known/").1, "7");
    drop(host);
    // No compiler process can start within a microsecond.
    let mut host = serve_with_own_cache(&platform, "1us");
    assert_eq!(get(host.address, "/known/").1, "7");
    assert_contains(&refusal(&mut host, "new"), "`tenants.limits.compile-time`");
}

fn a_component_may_be_too_large_or_too_costly_to_compile() {
    let platform = Platform::new(
        "overrides.large.limits.component-size = '100KiB'\noverrides.slow.limits.compile-time = '3s'\n\
         overrides.greedy.limits.compile-memory = '64MiB'",
    );
    // Each loop has to carry every local.
    let locals: String = (0..1000)
        .map(|at| format!("(local.set {at} (call $f (local.get {at})))"))
        .collect();
    let costly = format!(
        "(func (local {}) {} {locals} {})",
        "i32 ".repeat(1000),
        "loop ".repeat(2000),
        "(br_if 0 (local.get 0)) end ".repeat(2000)
    );
    let costly = component(
        &format!("(func $f (param i32) (result i32) (local.get 0)) {}", costly.repeat(20)),
        "",
    );
    for tenant in ["large", "slow", "greedy"].iter() {
        add(&platform, tenant, &costly);
    }
    add(
        &platform,
        "invalid",
        &component("(func (result i32) (i64.const 1))", ""),
    );
    let mut host = platform.serve();
    assert_contains(
        &refusal(&mut host, "large"),
        "larger than `tenants.limits.component-size`, 100KiB",
    );
    assert_contains(&refusal(&mut host, "slow"), "longer than `tenants.limits.compile-time`");
    assert_contains(
        &refusal(&mut host, "greedy"),
        "more memory than `tenants.limits.compile-memory`, 64MiB",
    );
    assert_contains(&refusal(&mut host, "invalid"), "type mismatch: expected i32, found i64");
    assert_other_tenant_is_served(host.address);
}

fn hostile_types_are_refused_before_the_host_reads_them() {
    let platform = Platform::new("");
    // One type section, of an instance type that declares an instance type, and so on.
    let types = [&[1][..], &[0x42, 1, 1].repeat(100_000), &[0x42, 0]].concat();
    let mut nested = wasm_encoder::Component::new();
    nested.section(&wasm_encoder::RawSection { id: 7, data: &types });
    add(&platform, "nested", &nested.finish());
    for (tenant, levels) in [("doubled", 17), ("modest", 4)] {
        let doubling: String = (0..levels)
            .map(|at| format!("(type $t{} (tuple $t{at} $t{at}))", at + 1))
            .collect();
        let more = format!(
            r#"(type $t0 u8) {doubling} (instance $e (export "big" (type $t{levels}))) (export "a:b/c" (instance $e))"#
        );
        add(&platform, tenant, &component("", &more));
    }
    add(&platform, "damaged", &component("", "")[..40]);
    let mut host = platform.serve();
    assert_contains(
        &refusal(&mut host, "nested"),
        "its types are too large or nested too deeply",
    );
    assert_contains(&refusal(&mut host, "doubled"), "when each use is spelt out");
    assert_contains(&refusal(&mut host, "damaged"), "own.wasm is truncated");
    assert_eq!(get(host.address, "/modest/").1, "7");
    assert_other_tenant_is_served(host.address);
}

fn a_module_counts_as_often_as_it_is_instantiated() {
    let platform = Platform::new("limits.memory = '16MiB'");
    let globals = "(global (mut i64) (i64.const 0))".repeat(5000);
    for (tenant, times) in [("few", 10), ("many", 500)] {
        add(
            &platform,
            tenant,
            &component(&globals, &"(core instance (instantiate $m))".repeat(times)),
        );
    }
    let mut host = platform.serve();
    assert_eq!(get(host.address, "/few/").1, "7");
    assert_contains(&refusal(&mut host, "many"), "`tenants.limits.memory`");
}
