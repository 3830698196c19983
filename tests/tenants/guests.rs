//! Guests that exceed a tenant's quotas.

use super::lodgers::{assert_returns, lodger, perform};
use super::platform::{Platform, assert_other_tenant_is_served};
use crate::support::{Running, eventually, get};

crate::trials![
    a_guest_that_never_returns_is_stopped,
    memory_is_summed_over_a_tenants_instances,
    tables_and_further_memories_count,
    instances_are_bounded,
    values_are_bounded,
    a_small_value_cannot_expand_into_a_huge_one,
    handles_are_summed_over_a_tenants_instances,
    the_buffers_behind_handles_count_as_memory,
    a_wasi_0_3_guest_has_the_same_quotas,
];

#[track_caller]
fn assert_stopped(host: &mut Running, (status, body): (u16, String), reason: &str) {
    assert!(status >= 500, "{status} {body:.200}");
    host.wait_for(reason);
    assert_other_tenant_is_served(host.address);
}

#[track_caller]
fn assert_fails(host: &mut Running, bean: &str, script: &str, reason: &str) {
    let response = perform(host.address, bean, script);
    assert_stopped(host, response, reason);
}

/// Returns a platform with a tenant `wild` that has these limits.
fn platform_with_limits(limits: &str, manifest: &str) -> Platform {
    let platform = Platform::new(&format!("overrides.wild.limits = {{ {limits} }}"));
    platform.tenant("wild", manifest);
    platform
}

fn a_guest_that_never_returns_is_stopped() {
    let platform = platform_with_limits("timeout = '2s'", &lodger("a", ""));
    let mut host = platform.serve();
    assert_fails(&mut host, "wild/a", "spin", "it took longer than");
    assert_fails(&mut host, "wild/a", "sleep 1000000000", "it took longer than");
    assert_fails(&mut host, "wild/a", "recurse", "call stack exhausted");
    assert_returns(&host, "wild/a", "sleep 1", "ok");
}

fn memory_is_summed_over_a_tenants_instances() {
    let platform = platform_with_limits("memory = '32MiB'", &(lodger("a", "") + &lodger("b", "")));
    let mut host = platform.serve();
    assert_returns(&host, "wild/a", "allocate 20", "ok");
    assert_fails(&mut host, "wild/b", "allocate 20", "`tenants.limits.memory`");
    // The trap ends the instance that has the memory.
    assert_fails(&mut host, "wild/a", "allocate 20", "`tenants.limits.memory`");
    assert_returns(&host, "wild/b", "allocate 20", "ok");
}

/// Builds a component that exports the core module's `run` with the type `function`. `types` declares what that type
/// uses.
fn component(module: &str, types: &str, function: &str) -> Vec<u8> {
    let text = format!(
        r#"(component (core module $m (memory (export "memory") 1) {module}) (core instance $i (instantiate $m)) {types}
           (func (export "run") {function} (canon lift (core func $i "run") (memory (core memory $i "memory")))))"#
    );
    wat::parse_str(text).unwrap()
}

const RUN: &str = "[beans.a]\nsource = 'own.wasm'\nfunctions.run.route = 'GET /'";

fn tables_and_further_memories_count() {
    let platform = Platform::new("limits = { memory = '16MiB', instances = 4 }");
    let growing = r#"(table 1 funcref) (func (export "run") (param i32) (result i32) (table.grow (ref.null func) (local.get 0)))"#;
    for (name, memories) in [("tables", 3), ("memories", 4)] {
        let module = format!("{growing} {}", "(memory 1)".repeat(memories));
        platform.0.write(
            &format!("tenants/{name}/own.wasm"),
            component(&module, "", r#"(param "by" u32) (result s32)"#),
        );
        platform.tenant(name, RUN);
    }
    let mut host = platform.serve();
    assert_eq!(get(host.address, "/tables/?by=1500000").1, "1");
    assert_eq!(get(host.address, "/tables/?by=500000").1, "-1");
    let response = get(host.address, "/memories/?by=1");
    assert_stopped(&mut host, response, "`tenants.limits.instances`");
}

fn instances_are_bounded() {
    let platform = platform_with_limits(
        "instances = 2, timeout = '10m'",
        &lodger("a", "scope = 'request'\nlimits.timeout = '10m'"),
    );
    let mut host = platform.serve();
    for _ in 0..5 {
        assert_returns(&host, "wild/a", "give 1", "x");
    }
    for _ in 0..2 {
        let address = host.address;
        // The thread ends when the host does.
        std::thread::spawn(
            move || {
                while crate::support::request(address, "GET", "/wild/a?script=sleep+500000", "").is_ok() {}
            },
        );
        host.wait_for("sleeping");
    }
    assert_fails(&mut host, "wild/a", "give 1", "`tenants.limits.instances`");
}

fn values_are_bounded() {
    let platform = platform_with_limits("value-size = '64KiB'", &lodger("a", ""));
    let mut host = platform.serve();
    assert_returns(
        &host,
        "wild/a",
        "random 60000;give 60000",
        &format!("ok;{}", "x".repeat(60000)),
    );
    assert_fails(&mut host, "wild/a", "give 70000", "`tenants.limits.value-size`");
    assert_fails(&mut host, "wild/a", "random 70000", "`tenants.limits.value-size`");
}

fn a_small_value_cannot_expand_into_a_huge_one() {
    let platform = Platform::new("limits.value-size = '64KiB'");
    // `run` returns a list of `count` items at address 8. Each item is, or points at, the same 1,000 bytes.
    let listing = |fill: &str| {
        format!(
            r#"(func (export "run") (param $count i32) (result i32) (local $at i32)
                 (i32.store (i32.const 0) (i32.const 8)) (i32.store (i32.const 4) (local.get $count)) {fill} (i32.const 0))"#
        )
    };
    let aliases = "(loop (i64.store offset=8 (local.get $at) (i64.const 0x3e8_0000_8000))
        (br_if 0 (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 8000))))";
    let long_name = format!(
        r#"(type $e (enum "{}")) (export $named "named" (type $e))"#,
        "n".repeat(1000)
    );
    let function = |item| format!(r#"(param "count" u32) (result (list {item}))"#);
    platform.0.write(
        "tenants/aliases/own.wasm",
        component(&listing(aliases), "", &function("(list u8)")),
    );
    platform.0.write(
        "tenants/names/own.wasm",
        component(&listing(""), &long_name, &function("$named")),
    );
    platform.tenant("aliases", RUN).tenant("names", RUN);
    let mut host = platform.serve();
    for tenant in ["aliases", "names"] {
        let (status, body) = get(host.address, &format!("/{tenant}/?count=50"));
        assert!(status == 200 && body.len() > 50_000, "{status} {body:.200}");
        let response = get(host.address, &format!("/{tenant}/?count=1000"));
        assert_stopped(&mut host, response, "`tenants.limits.value-size`");
    }
}

fn handles_are_summed_over_a_tenants_instances() {
    let reading = "allow.files.'/own' = { path = '.', read-only = true }";
    let platform = platform_with_limits("handles = 100", &(lodger("a", reading) + &lodger("b", reading)));
    let mut host = platform.serve();
    // The handles that `b` releases here must become available to other instances.
    assert_returns(&host, "wild/b", "open /own/app.toml 60;release", "ok;ok");
    assert_returns(&host, "wild/a", "open /own/app.toml 60", "ok");
    assert_fails(&mut host, "wild/b", "open /own/app.toml 60", "`tenants.limits.handles`");
    assert_returns(&host, "wild/a", "release", "ok");
    assert_returns(&host, "wild/b", "open /own/app.toml 60", "ok");
    assert_fails(&mut host, "wild/b", "fields 1000000", "`tenants.limits.handles`");
}

fn the_buffers_behind_handles_count_as_memory() {
    let platform = platform_with_limits("memory = '16MiB'", &lodger("a", ""));
    let mut host = platform.serve();
    assert_returns(&host, "wild/a", "fields 150;release;fields 150", "ok;ok;ok");
    assert_fails(&mut host, "wild/a", "fields 150", "`tenants.limits.memory`");
}

fn a_wasi_0_3_guest_has_the_same_quotas() {
    let platform = platform_with_limits(
        "timeout = '2s', memory = '32MiB', handles = 100",
        "[beans.web]\nsource = 'roamer.wasm'",
    );
    let mut host = platform.serve();
    for (honest, wild, reason) in [
        ("sleep?1", "sleep?1000000000", "longer than"),
        ("allocate?8", "allocate?40", "`tenants.limits.memory`"),
        ("streams?10", "streams?1000", "`tenants.limits.handles`"),
        ("sleep?1", "spin", "longer than"),
    ] {
        // An abandoned instance is dropped a moment after its last call.
        eventually("it answers again", || {
            get(host.address, &format!("/wild/{honest}")).1 == "ok"
        });
        let response = get(host.address, &format!("/wild/{wild}"));
        assert_stopped(&mut host, response, reason);
    }
}
