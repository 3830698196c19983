//! Each tenant's log lines, levels, secrets and log quota.

use serde_json::Value;

use super::clerks::{CLERK, perform};
use super::platform::{Platform, assert_other_tenant_is_served};
use crate::support::{Mock, Running, answer, assert_contains, get};

crate::trials![
    a_tenants_lines_go_to_its_file_and_to_the_host_under_its_name,
    a_tenant_sets_only_its_own_levels,
    secrets_are_not_shared,
    a_flood_of_lines_is_dropped,
    a_tenant_cannot_export_traces_through_otel_variables,
];

fn file(platform: &Platform, tenant: &str) -> String {
    std::fs::read_to_string(platform.0.path(&format!("data/tenants/{tenant}/logs/log"))).unwrap()
}

fn say(host: &Running, tenant: &str, text: &str) {
    assert_eq!(perform(host.address, tenant, &format!("log [say {text}]")), "");
}

fn a_tenants_lines_go_to_its_file_and_to_the_host_under_its_name() {
    let platform = Platform::new("[logging]\nstructured.format.console = 'json'\nlevel.hushed = 'off'");
    platform.tenant("acme", CLERK).tenant("hushed", CLERK);
    let mut host = platform.serve();
    say(&host, "hushed", "a whisper");
    say(&host, "acme", "a\nshout");
    let line: Value = serde_json::from_str(&host.wait_for("shout")).unwrap();
    assert_eq!((&line["tenant"], &line["bean"]), (&"acme".into(), &"clerk".into()));
    assert!(!host.log.contains("whisper"), "{}", host.log);
    assert_contains(&file(&platform, "hushed"), "a whisper");
    let own = file(&platform, "acme");
    assert!(
        own.lines()
            .any(|line| line.contains("acme/clerk") && line.ends_with("a\\nshout")),
        "{own}"
    );
    assert!(!own.contains("whisper"), "{own}");
}

fn a_tenant_sets_only_its_own_levels() {
    let platform = Platform::new("");
    platform
        .tenant("verbose", &format!("{CLERK}[logging.level]\nroot = 'debug'"))
        .tenant("silent", &format!("{CLERK}[logging.level]\nroot = 'off'"))
        .tenant("usual", CLERK);
    let mut host = platform.serve();
    for tenant in ["verbose", "silent", "usual"] {
        say(&host, tenant, &format!("I am {tenant}"));
        // A 404 is logged at `debug`.
        assert_eq!(get(host.address, &format!("/{tenant}/nothing")).0, 404);
    }
    say(&host, "usual", "the end");
    host.wait_for("the end");
    let log = &host.log;
    assert_contains(log, "I am usual");
    assert!(!log.contains("I am silent") && !log.contains("DEBUG"), "{log}");
    assert_contains(&file(&platform, "verbose"), "DEBUG");
    assert!(!file(&platform, "usual").contains("DEBUG"));
}

fn a_tenant_cannot_export_traces_through_otel_variables() {
    let collector = Mock::new(|_, _| answer("200 OK", ""));
    let platform = Platform::new("");
    platform.tenant("acme", CLERK);
    let variable = format!("OTEL_EXPORTER_OTLP_ENDPOINT=http://{}", collector.address);
    platform.0.write("tenants/acme/.env", variable);
    let host = platform.serve();
    say(&host, "acme", "untraced");
    // Stopping flushes any spans, and a traced line would have its trace's id before the message.
    assert_contains(&host.stop(), "acme/clerk   untraced");
    assert_eq!(collector.heads().len(), 0);
}

fn secrets_are_not_shared() {
    let platform = Platform::new("[vault]\npassword = 'of-the-host'");
    platform
        .tenant("acme", &format!("{CLERK}[vault]\npassword = 'of-acme'"))
        .tenant("prober", CLERK);
    let mut host = platform.serve();
    say(&host, "acme", "mine is of-acme");
    assert_contains(&host.wait_for("mine is"), "mine is ******");
    assert_contains(&file(&platform, "acme"), "mine is ******");
    say(&host, "prober", "guesses: of-acme of-the-host wrong");
    assert_contains(&host.wait_for("guesses"), "guesses: of-acme ****** wrong");
    assert_contains(&file(&platform, "prober"), "guesses: of-acme of-the-host wrong");
}

fn a_flood_of_lines_is_dropped() {
    let platform = Platform::new("limits.log = '4KiB'");
    platform.tenant("loud", CLERK).tenant("acme", CLERK);
    let mut host = platform.serve();
    let line = format!("log [say {}]", "noise ".repeat(20));
    for _ in 0..50 {
        perform(host.address, "loud", &[line.as_str(); 20].join("|"));
    }
    say(&host, "acme", "still heard");
    assert_other_tenant_is_served(host.address);
    host.wait_for("still heard");
    for text in [&host.log, &file(&platform, "loud")] {
        // A thousand lines were logged, and the quota refills by 24 a minute.
        let kept = text.lines().filter(|line| line.contains("noise")).count();
        assert!((10..200).contains(&kept), "{text}");
        assert!((1..5).contains(&text.matches("`tenants.limits.log`").count()), "{text}");
    }
}
