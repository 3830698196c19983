//! Waking, going dormant, and failing to start.

use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use super::speaker::{TOKEN, WITH_TOKEN, ask, describe, speaker, wait_for_state};
use crate::support::{assert_contains, eventually, get, send};

crate::trials![
    an_idle_tenant_goes_dormant_and_keeps_its_sessions,
    no_request_is_lost_as_a_tenant_goes_dormant,
    a_tenant_wakes_with_its_current_folder,
    a_tenant_goes_dormant_when_memory_is_short,
    schedules_fire_without_requests_and_while_dormant,
    a_broken_tenant_backs_off_until_it_is_fixed,
    the_endpoint_shows_state_use_and_metrics,
];

fn an_idle_tenant_goes_dormant_and_keeps_its_sessions() {
    let platform = Platform::new(&format!("idle = '300ms'\noverrides.always.idle = 0\n{TOKEN}"));
    platform
        .tenant("acme", &speaker("", "[beans.last]\nsource = 'actor+lifecycle.wasm'"))
        .tenant("always", &speaker("", ""));
    let mut host = platform.serve();
    assert_eq!(
        (&describe(&host, "acme")["state"], &describe(&host, "acme")["starts"]),
        (&"dormant".into(), &0.into())
    );
    assert_eq!(ask(host.address, "always", "count"), "1");
    // A call that lasts longer than `idle` keeps its tenant live.
    assert_eq!(ask(host.address, "acme", "count; sleep 900; count"), "1; 2");
    let cookie = send(host.address, "GET /quiet/session/set?text=kept", &[], b"")
        .unwrap()
        .header("set-cookie");
    host.wait_for("destroy");
    for tenant in ["acme", "quiet"] {
        wait_for_state(&host, tenant, "dormant");
    }
    assert_eq!(ask(host.address, "acme", "count"), "1");
    assert_eq!(ask(host.address, "always", "count"), "2");
    let cookie = format!("cookie: {}", cookie.split(';').next().unwrap());
    assert_eq!(
        send(host.address, "GET /quiet/session/get", &[&cookie], b"")
            .unwrap()
            .text(),
        "kept"
    );
}

fn no_request_is_lost_as_a_tenant_goes_dormant() {
    let host = Platform::new(&format!("idle = '1ms'\n{TOKEN}"));
    let host = host.serve();
    let mut random = fastrand::Rng::with_seed(9);
    eventually("it has woken often", || {
        let address = host.address;
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(move || assert_other_tenant_is_served(address));
            }
        });
        // A random delay makes the next requests arrive at different steps of going dormant.
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..20)));
        describe(&host, "quiet")["starts"].as_u64() > Some(10)
    });
}

fn a_tenant_wakes_with_its_current_folder() {
    let platform = Platform::new(&format!("idle = '1ms'\n{TOKEN}"));
    let version = |word: &str| {
        let runner = format!("[beans.greeter]\nsource = 'actor+runner.wasm'\nconfig.on.run = 'print say runs-{word}'");
        platform.tenant("acme", &speaker(word, &runner));
    };
    version("old");
    let mut host = platform.serve();
    for _ in 0..3 {
        assert_eq!(ask(host.address, "acme", "config word"), "old");
        wait_for_state(&host, "acme", "dormant");
    }
    version("new");
    assert_eq!(ask(host.address, "acme", "config word"), "new");
    host.wait_for("runs-new");
    assert_eq!(host.log.matches("runs-old").count(), 3, "{}", host.log);
}

fn a_tenant_goes_dormant_when_memory_is_short() {
    let platform = Platform::new(&format!("idle = 0\nmemory = '1MiB'\n{TOKEN}"));
    let mut host = platform.serve();
    assert_other_tenant_is_served(host.address);
    host.wait_for("short of memory");
    wait_for_state(&host, "quiet", "dormant");
    assert_other_tenant_is_served(host.address);
}

fn schedules_fire_without_requests_and_while_dormant() {
    let platform = Platform::new(&format!("idle = '100ms'\n{TOKEN}"));
    let job = |name: &str, schedule: &str| {
        format!("[beans.{name}]\nsource = 'actor.wasm'\nfunctions.warm-up.schedule = {schedule}\n")
    };
    let seldom = job("once", "{ initial-delay = '1ms' }") + &job("hourly", "{ fixed-rate = '1h' }");
    platform
        .tenant("rated", &(job("tick", "{ fixed-rate = '3s' }") + &seldom))
        .tenant("timed", &job("tick", "'*/3 * * * * *'"));
    let mut host = platform.serve();
    for tenant in ["rated", "timed"] {
        eventually("it has woken", || describe(&host, tenant)["starts"].as_u64() >= Some(3));
    }
    assert_eq!(describe(&host, "quiet")["starts"], 0);
    let log = host.stop();
    let calls = |bean: &str| {
        log.lines()
            .filter(|line| line.contains(bean) && line.contains("custom-init"))
            .count()
    };
    assert_eq!([calls("rated/once"), calls("rated/hourly")], [1, 1], "{log}");
    assert!(calls("rated/tick") >= 2 && calls("timed/tick") >= 1, "{log}");

    host = platform.serve();
    host.wait_for("timed/tick");
}

fn a_broken_tenant_backs_off_until_it_is_fixed() {
    let platform = Platform::new(TOKEN);
    platform.tenant(
        "acme",
        "[beans.bad]\nsource = 'actor+lifecycle.wasm'\nconfig.on.init = 'fail out of order'",
    );
    let mut host = platform.serve();
    assert_contains(&refusal(&mut host, "acme"), "out of order");
    let mut response = None;
    eventually("it waits longer", || {
        response
            .insert(send(host.address, "GET /acme/", &[], b"").unwrap())
            .header("retry-after")
            == "4"
    });
    assert!(!response.unwrap().text().contains("out of order"));
    let description = describe(&host, "acme");
    assert_eq!(description["state"], "broken");
    assert_contains(description["problem"].as_str().unwrap(), "out of order");
    assert_other_tenant_is_served(host.address);

    platform.tenant("acme", &speaker("mended", ""));
    wait_for_state(&host, "acme", "live");
    assert_eq!(ask(host.address, "acme", "config word"), "mended");
    assert_eq!(host.stop().matches("The tenant acme cannot start").count(), 3);
}

fn the_endpoint_shows_state_use_and_metrics() {
    let platform = Platform::new(&format!(
        "overrides.quiet.limits.memory = '32MiB'\n{TOKEN}endpoints.web.exposure.include = 'prometheus'"
    ));
    platform.tenant("acme", &speaker("", ""));
    let host = platform.serve();
    assert_other_tenant_is_served(host.address);
    assert_eq!(get(host.address, "/actuator/tenants").0, 401);
    assert_eq!(get(host.address, "/quiet/actuator/health").0, 404);
    let fetch = |path: &str| {
        send(host.address, &format!("GET /actuator/{path}"), WITH_TOKEN, b"")
            .unwrap()
            .text()
    };
    let all: serde_json::Value = serde_json::from_str(&fetch("tenants")).unwrap();
    let quiet = &all["tenants"]["quiet"];
    let acme = &all["tenants"]["acme"];
    assert_eq!([&quiet["state"], &acme["state"]], ["live", "dormant"]);
    assert_eq!(
        [&quiet["quotas"]["memory"]["limit"], &acme["quotas"]["memory"]["limit"]],
        [32 << 20, 256 << 20]
    );
    assert!(quiet["quotas"]["memory"]["used"].as_u64() > Some(64 << 10) && quiet["cpuSeconds"].as_f64() > Some(0.0));
    assert_contains(
        &fetch("prometheus"),
        "wasmboot_tenant_requests_total{tenant=\"quiet\",outcome=\"taken\"} 2",
    );
    assert!(!fetch("prometheus").contains("/hello/"));
    assert_contains(&fetch("tenants/quiet/prometheus"), "uri=\"/hello/{name}\"");
    assert_contains(&fetch("tenants/quiet/health"), "\"UP\"");
    assert_contains(&fetch("tenants/quite"), "Did you mean `quiet`?");
}
