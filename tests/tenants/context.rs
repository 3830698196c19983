//! Limits within a tenant's context: events, look-ups, messages, calls and advice.

use super::fronts::{FRONT, perform};
use super::platform::{Platform, assert_other_tenant_is_served};
use crate::support::assert_contains;

crate::trials![
    a_tenants_events_reach_only_its_own_listeners,
    queued_events_count_against_its_memory,
    message_expansion_is_limited,
    an_endless_chain_of_listeners_is_stopped,
    advice_nesting_is_limited,
];

fn a_tenants_events_reach_only_its_own_listeners() {
    let listener = "[beans.ear]\nsource = 'actor.wasm'\nfunctions.hear.listen = 'news'\nconfig.on.heard = 'count'\n";
    let platform = Platform::new(&format!("share = ['ear']\n{listener}"));
    for name in ["ada", "bob"] {
        let own = listener.replace("beans.ear", "beans.own");
        platform.tenant(
            name,
            &format!("{FRONT}wire = {{ first = 'own', second = 'ear' }}\n{own}"),
        );
    }
    let host = platform.serve();
    assert_eq!(perform(host.address, "bob", "first count"), "1");
    assert_eq!(
        perform(host.address, "ada", "publish news {}; first count; second count"),
        "2; 1"
    );
    assert_eq!(perform(host.address, "bob", "first count"), "2");
}

fn queued_events_count_against_its_memory() {
    let platform = Platform::new("limits = { memory = '24MiB', timeout = '5m' }");
    platform.tenant(
        "ada",
        &format!(
            "{FRONT}[beans.slow]\nsource = 'actor.wasm'\nlimits.timeout = '5m'\n\
             functions.perform.listen = {{ event = 'work', queue = 1000000 }}"
        ),
    );
    let host = platform.serve();
    let publish = |script: &str| perform(host.address, "ada", &format!("try publish work \"{script}\""));
    assert_eq!(publish("sleep 200000"), "");
    let large = "x".repeat(200_000);
    let answers = (0..200).map(|_| publish(&large));
    let accepted = answers.take_while(String::is_empty).count();
    assert!((20..=125).contains(&accepted), "{accepted}");
    assert_other_tenant_is_served(host.address);
}

fn message_expansion_is_limited() {
    let platform = Platform::new("");
    platform.tenant("ada", FRONT);
    platform.0.write(
        "tenants/ada/messages.properties",
        format!("twice={{0}}{{0}}\nmany={}", "{0}".repeat(200_000)),
    );
    let host = platform.serve();
    assert_eq!(perform(host.address, "ada", "message twice - ab"), "abab");
    // In full it would be 100 GB.
    assert_eq!(
        perform(host.address, "ada", &format!("message many - {}", "x".repeat(500_000))),
        "500"
    );
    assert_other_tenant_is_served(host.address);
}

fn an_endless_chain_of_listeners_is_stopped() {
    let platform = Platform::new("limits = { instances = 1000, memory = '1GiB', timeout = '5m' }");
    platform.tenant(
        "ada",
        &format!(
            "app.max-call-depth = 4000000000\n{FRONT}limits.timeout = '5m'\n[beans.echo]\nsource = 'actor.wasm'\nscope = 'prototype'\n\
             functions.hear.listen = 'again'\nconfig.on.heard = 'publish again {{}}'"
        ),
    );
    let host = platform.serve();
    assert_contains(
        &perform(host.address, "ada", "try publish again {}"),
        "calls are nested more than 256 deep",
    );
    assert_eq!(perform(host.address, "ada", "say well"), "well");
    assert_other_tenant_is_served(host.address);
}

fn advice_nesting_is_limited() {
    let platform = Platform::new("");
    for (name, count) in [("ada", 45), ("mal", 100)] {
        let aspect = |number| {
            format!(
                "[beans.a{number}]\nsource = 'actor.wasm'\nrole = 'infrastructure'\nfunctions.warm-up.before = 'bean(inner)'\n"
            )
        };
        let aspects: String = (0..count).map(aspect).collect();
        platform.tenant(
            name,
            &format!("{FRONT}wire.first = 'inner'\n[beans.inner]\nsource = 'actor.wasm'\n{aspects}"),
        );
    }
    let host = platform.serve();
    assert_eq!(perform(host.address, "ada", "first say through"), "through");
    assert_contains(
        &perform(host.address, "mal", "try first say through"),
        "more than 48 interceptors",
    );
    assert_other_tenant_is_served(host.address);
    host.stop();
}
