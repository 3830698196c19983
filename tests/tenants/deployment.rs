//! Deploying a tenant's new versions, through its folder and through the command.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::process::Signal;

use super::platform::Platform;
use super::speaker::{TOKEN, ask, describe, path, speaker, wait_for_state};
use crate::support::{App, Running, assert_contains, eventually, free_address, get, output, request};

crate::trials![
    a_changed_folder_is_deployed_and_no_request_is_dropped,
    a_version_that_fails_leaves_the_old_one,
    an_earlier_folder_can_be_restored,
    a_dormant_tenant_is_served_while_its_new_version_hangs,
    removing_a_folder_removes_its_tenant_and_keeps_the_data,
    the_command_deploys_lists_rolls_back_and_removes,
    nothing_is_changed_without_the_token,
    a_crash_in_mid_deploy_leaves_one_whole_version,
    an_unreadable_state_file_is_not_changed,
    a_granted_registry_serves_by_digest,
];

const NOTES: &str = "allow.files = { '/notes' = 'notes' }";

fn tenant_command(platform: &Platform, host: &Running, words: &[&str]) -> std::process::Command {
    let mut command = platform
        .0
        .command(&[&["tenant"], words, &["--url", &format!("http://{}", host.address)]].concat());
    command.env("MANAGEMENT_TOKEN", "open-sesame");
    command
}

fn a_changed_folder_is_deployed_and_no_request_is_dropped() {
    let platform = Platform::new("");
    platform.tenant("acme", &speaker("1", "scope = 'pooled'"));
    let host = platform.serve();
    let is_done = AtomicBool::new(false);
    let address = host.address;
    assert_eq!(ask(address, "acme", "config word"), "1");
    std::thread::scope(|scope| {
        let client = || {
            let mut latest = String::new();
            while !is_done.load(Ordering::Relaxed) {
                let word = ask(address, "acme", "sleep 20; config word");
                assert!(word >= latest);
                latest = word;
            }
        };
        let changing = scope.spawn(|| {
            for word in ["2", "3", "4"] {
                platform.tenant("acme", &speaker(word, "scope = 'pooled'"));
                eventually("it has changed", || ask(address, "acme", "config word") == word);
            }
        });
        for _ in 0..4 {
            scope.spawn(client);
        }
        let changed = changing.join();
        is_done.store(true, Ordering::Relaxed);
        changed.unwrap();
    });
}

fn a_version_that_fails_leaves_the_old_one() {
    let platform = Platform::new(TOKEN);
    platform.tenant("acme", &speaker("old", ""));
    let mut host = platform.serve();
    assert_eq!(ask(host.address, "acme", "count"), "1");
    // In this order, the folder never holds a new version that works.
    platform.0.write("tenants/acme/actor.wasm", "half a file");
    platform.tenant("acme", &speaker("new", ""));
    host.wait_for("so it stays at version");
    assert_contains(describe(&host, "acme")["problem"].as_str().unwrap(), "acme/actor.wasm");
    assert_eq!(ask(host.address, "acme", "config word; count"), "old; 2");
    host.stop();
    assert_eq!(ask(platform.serve().address, "acme", "config word"), "old");
}

fn an_earlier_folder_can_be_restored() {
    let platform = Platform::new("");
    platform
        .tenant("acme", &speaker("old", ""))
        .tenant(".new", &speaker("new", ""));
    let mut host = platform.serve();
    // The host must have seen acme's folder before any request. It has, once it runs a tenant that was added later.
    platform.tenant(
        "later",
        "[beans.job]\nsource = 'actor.wasm'\nfunctions.warm-up.schedule.initial-delay = 0",
    );
    host.wait_for("custom-init");
    assert_eq!(ask(host.address, "acme", "config word"), "old");
    for (away, back, word) in [(".old", ".new", "new"), (".new", ".old", "old")] {
        for (from, to) in [("acme", away), (back, "acme")] {
            std::fs::rename(
                platform.0.path("tenants").join(from),
                platform.0.path("tenants").join(to),
            )
            .unwrap();
        }
        eventually("it has changed", || ask(host.address, "acme", "config word") == word);
    }
}

fn a_dormant_tenant_is_served_while_its_new_version_hangs() {
    let platform = Platform::new(&format!("idle = '1ms'\nlimits.timeout = '10m'\n{TOKEN}"));
    platform.tenant("acme", &speaker("old", ""));
    let mut host = platform.serve();
    assert_eq!(ask(host.address, "acme", "config word"), "old");
    wait_for_state(&host, "acme", "dormant");
    let hanging = "functions.warm-up.schedule.fixed-rate = '1ms'\n[beans.slow]\nsource = 'actor+runner.wasm'\nconfig.on.run = 'print say hanging; sleep 500000'";
    let app = App::new(&speaker("new", hanging));
    let _deploying = Running::new(tenant_command(
        &platform,
        &host,
        &["deploy", "acme", app.folder().to_str().unwrap()],
    ));
    host.wait_for("hanging");
    assert_eq!(ask(host.address, "acme", "print say served; config word"), "old");
    host.wait_for("served");
    assert!(
        !host.log.contains("custom-init"),
        "a version that is not taken has run a job"
    );
}

fn removing_a_folder_removes_its_tenant_and_keeps_the_data() {
    let platform = Platform::new(TOKEN);
    platform.tenant("acme", &speaker("", NOTES));
    let host = platform.serve();
    ask(host.address, "acme", "write /notes/a kept");
    std::fs::rename(platform.0.path("tenants/acme"), platform.0.path("away")).unwrap();
    wait_for_state(&host, "acme", "removed");
    assert_eq!(get(host.address, &path("acme", "")).0, 404);
    std::fs::rename(platform.0.path("away"), platform.0.path("tenants/acme")).unwrap();
    eventually("it is back", || {
        get(host.address, &path("acme", "read /notes/a")) == (200, "kept".to_owned())
    });
}

fn the_command_deploys_lists_rolls_back_and_removes() {
    let platform = Platform::new(&format!("{TOKEN}server.port = {}", free_address().port()));
    let tenant = |words: &[&str]| output(&mut platform.0.command(&[&["tenant"], words].concat()));
    let deploy = |manifest: &str| tenant(&["deploy", "acme", App::new(manifest).folder().to_str().unwrap()]);
    assert_contains(&tenant(&["list"]).2, "see that the host runs");
    platform.tenant("acme", &speaker("folder", NOTES));
    let mut host = platform.serve();
    ask(host.address, "acme", "write /notes/a kept; print say hello");

    assert_eq!(deploy(&speaker("second", NOTES)).1, "acme is at version 2\n");
    let third = App::new(&speaker("third", NOTES));
    assert_eq!(output(&mut third.command(&["package", "-o", "third.wapp"])).0, 0);
    assert_eq!(
        tenant(&["deploy", "acme", third.path("third.wapp").to_str().unwrap()]).1,
        "acme is at version 3\n"
    );
    let (code, _, log) = deploy(&speaker("fourth", "[server]\nport = 1"));
    assert_eq!(code, 1);
    assert_contains(&log, "a tenant cannot set `server.port`");
    assert_eq!(ask(host.address, "acme", "config word; read /notes/a"), "third; kept");

    let words =
        |text: &str, line: usize| Vec::from_iter(text.lines().nth(line).unwrap().split_whitespace().take(3)).join(" ");
    let list = tenant(&["list"]).1;
    assert_eq!([words(&list, 1), words(&list, 2)], ["acme live 3", "quiet dormant -"]);
    assert!(words(&tenant(&["list", "acme"]).1, 2).ends_with(" command"));
    assert_contains(&tenant(&["logs", "acme"]).1, "hello");
    assert_eq!(tenant(&["logs", "acme", "-n", "1"]).1.lines().count(), 1);
    assert_eq!(tenant(&["rollback", "acme"]).1, "acme is at version 2\n");
    assert_contains(&tenant(&["rollback", "acme", "9"]).2, "it has: 1, 2, 3");

    // The folder's contents have not changed, so it is not deployed again, though its timestamps have.
    host.stop();
    platform.tenant("acme", &speaker("folder", NOTES));
    host = platform.serve();
    assert_eq!(ask(host.address, "acme", "config word"), "second");

    assert_eq!(tenant(&["remove", "acme"]).1, "acme is removed, and its data is kept\n");
    host.stop();
    host = platform.serve();
    assert_eq!(get(host.address, &path("acme", "")).0, 404);
    assert_eq!(deploy(&speaker("back", NOTES)).0, 0);
    assert_eq!(ask(host.address, "acme", "read /notes/a"), "kept");
    assert_eq!(tenant(&["remove", "acme", "--delete-data"]).0, 0);
    assert_eq!(deploy(&speaker("anew", NOTES)).1, "acme is at version 1\n");
    assert_eq!(ask(host.address, "acme", "try read /notes/a"), "[entity not found]");
    assert_contains(&tenant(&["remove", "../quiet"]).2, "cannot be the name of a tenant");
}

fn nothing_is_changed_without_the_token() {
    for (management, status) in [
        (TOKEN, 401),
        ("[management]\nendpoints.web.exposure.include = 'tenants'", 403),
        ("", 404),
    ] {
        let platform = Platform::new(management);
        let host = platform.serve();
        for (method, path) in [("PUT", "new"), ("DELETE", "quiet"), ("POST", "quiet/rollback")] {
            assert_eq!(
                request(host.address, method, &format!("/actuator/tenants/{path}"), "")
                    .unwrap()
                    .0,
                status
            );
        }
        let (code, _, log) =
            output(tenant_command(&platform, &host, &["remove", "quiet"]).env("MANAGEMENT_TOKEN", "a guess"));
        assert_eq!(code, 1);
        assert_contains(&log, "management.token");
    }
}

fn a_crash_in_mid_deploy_leaves_one_whole_version() {
    let platform = Platform::new(TOKEN);
    let mut random = fastrand::Rng::with_seed(9);
    let mut acknowledged = 0;
    let version = |number: u32| {
        let app = App::new(&speaker(
            &number.to_string(),
            "allow.files = { '/own' = { path = 'own', read-only = true } }",
        ));
        for file in 0..30 {
            app.write(&format!("own/{file}"), number.to_string());
        }
        app
    };
    let deploy = |host: &Running, app: &App| {
        tenant_command(&platform, host, &["deploy", "acme", app.folder().to_str().unwrap()])
    };
    let mut host = platform.serve();
    assert_eq!(output(&mut deploy(&host, &version(0))).0, 0);
    let versions = || {
        let folders = std::fs::read_dir(platform.0.path("data/tenants/acme/versions")).unwrap();
        Vec::from_iter(folders.flatten().map(|folder| {
            (
                folder.file_name(),
                folder.metadata().and_then(|own| own.modified()).ok(),
            )
        }))
    };
    for number in 1..=12 {
        let app = version(number);
        let before = versions();
        let mut command = deploy(&host, &app);
        let deploying = std::thread::spawn(move || output(&mut command).0);
        // This polls far more often than `eventually`, which would miss most of the deployment.
        while versions() == before && !deploying.is_finished() {
            std::thread::sleep(Duration::from_micros(200));
        }
        // A random delay makes each round crash at another step of the deployment.
        std::thread::sleep(Duration::from_micros(random.u64(..100 << number)));
        host.signal(Signal::KILL);
        let has_succeeded = deploying.join().unwrap() == 0;
        drop(host);
        host = platform.serve();
        let answer = ask(
            host.address,
            "acme",
            "config word; read /own/0; read /own/17; read /own/29",
        );
        let whole = |number: u32| [(); 4].map(|()| number.to_string()).join("; ");
        assert!(
            answer == whole(number) || (answer == whole(acknowledged) && !has_succeeded),
            "{answer} in round {number}"
        );
        acknowledged = if answer == whole(number) { number } else { acknowledged };
    }
}

fn an_unreadable_state_file_is_not_changed() {
    let platform = Platform::new(TOKEN);
    for (tenant, record) in [("newer", r#"{"format": 3}"#), ("torn", r#"{"format": 1, "curr"#)] {
        platform
            .tenant(tenant, &speaker("", ""))
            .0
            .write(&format!("data/tenants/{tenant}/state.json"), record);
    }
    let mut host = platform.serve();
    assert_contains(
        &super::platform::refusal(&mut host, "newer"),
        "is of the format 3, and this wasmboot reads 2",
    );
    assert_contains(&super::platform::refusal(&mut host, "torn"), "state.json is damaged");
    assert_eq!(
        output(&mut tenant_command(
            &platform,
            &host,
            &["remove", "newer", "--delete-data"]
        ))
        .0,
        1
    );
    assert_eq!(
        std::fs::read_to_string(platform.0.path("data/tenants/newer/state.json")).unwrap(),
        r#"{"format": 3}"#
    );
}

fn a_granted_registry_serves_by_digest() -> Result<(), String> {
    let config = "version: 0.1\nstorage:\n  inmemory: {}\nhttp:\n  addr: ADDRESS\n";
    let registry = crate::support::Server::new("docker-registry", "serve config", config)?;
    let platform = Platform::new(&format!("allow.registries = ['{}/granted']", registry.address));
    let app = App::new("# actor.wasm");
    let push = |repository: &str| {
        output(&mut app.command(&[
            "push",
            "actor.wasm",
            &format!("oci://{}/{repository}:1", registry.address),
        ]))
        .1
    };
    let granted = push("granted/actor");
    let other = push("other/actor");
    for (tenant, source) in [
        ("pinned", granted.trim()),
        ("tagged", granted.split('@').next().unwrap()),
        ("other", other.trim()),
    ] {
        platform.tenant(tenant, &speaker("pulled", "").replace("actor.wasm", source));
    }
    let mut host = platform.serve();
    assert_eq!(ask(host.address, "pinned", "config word"), "pulled");
    assert_contains(&super::platform::refusal(&mut host, "tagged"), "has no digest");
    assert_contains(
        &super::platform::refusal(&mut host, "other"),
        "the host has not granted",
    );
    Ok(())
}
