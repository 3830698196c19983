//! The compile cache.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{App, WASMBOOT, assert_contains, output, tools};

crate::trials![
    a_second_start_compiles_nothing,
    a_damaged_entry_is_compiled_again,
    concurrent_starts_share_one_cache,
    an_untrusted_or_unwritable_cache_is_skipped,
    a_failed_compilation_is_not_logged_as_compiled,
    a_full_disk_is_reported_once_and_leaves_no_files,
    a_read_only_cache_is_still_read,
    a_cache_on_a_noexec_mount_is_used,
    a_user_without_a_home_is_told_how_to_get_a_cache,
];

fn app() -> App {
    App::new("[beans.a]\nsource = 'owner.wasm'\n[beans.b]\nsource = 'middle.wasm'")
}

/// Makes a call that must succeed, and returns its log.
fn call(app: &App) -> String {
    let (code, result, log) = output(
        app.command(&["call", "a", "add(1, 2)"])
            .env("WASMBOOT_CACHE_DIR", "cache"),
    );
    assert_eq!((code, result.as_str()), (0, "3\n"), "{log}");
    log
}

fn entries(app: &App) -> Vec<PathBuf> {
    fs::read_dir(app.path("cache/components"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

fn a_second_start_compiles_nothing() {
    let app = app();
    assert_contains(&call(&app), "Compiled a, b in");
    assert_eq!(call(&app), "");

    let mut command = app.command(&["call", "a", "add(1, 2)"]);
    command.envs([("WASMBOOT_CACHE_DIR", "cache"), ("WASMTIME_BACKTRACE_DETAILS", "1")]);
    assert_eq!(output(&mut command), (0, "3\n".to_owned(), String::new()));
}

fn a_damaged_entry_is_compiled_again() {
    let app = app();
    call(&app);
    let [entry, other] = entries(&app).try_into().unwrap();
    let whole = fs::read(&entry).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 4] ^= 1;
    for damaged in [
        Vec::new(),
        whole[..whole.len() / 2].to_vec(),
        flipped,
        [&whole[..], b"more"].concat(),
        vec![0; whole.len()],
        b"garbage".to_vec(),
        fs::read(other).unwrap(),
    ] {
        fs::write(&entry, damaged).unwrap();
        assert_contains(&call(&app), "is damaged, so its component is compiled again");
        assert_eq!(call(&app), "");
    }
}

fn concurrent_starts_share_one_cache() {
    let app = app();
    let logs: Vec<String> = std::thread::scope(|scope| {
        let starts: Vec<_> = (0..6).map(|_| scope.spawn(|| call(&app))).collect();
        starts.into_iter().map(|start| start.join().unwrap()).collect()
    });
    assert!(!logs.concat().contains("WARN"), "{logs:?}");
    assert_eq!((entries(&app).len(), call(&app).as_str()), (2, ""));
}

fn an_untrusted_or_unwritable_cache_is_skipped() {
    let app = app();
    call(&app);
    fs::set_permissions(app.path("cache/components"), fs::Permissions::from_mode(0o777)).unwrap();
    let log = call(&app);
    assert_contains(&log, "another user can write to it");
    assert_contains(&log, "Compiled a, b");

    fs::remove_dir_all(app.path("cache")).unwrap();
    app.write("cache", "a file");
    assert_contains(&call(&app), "cannot keep compiled components");
}

fn a_failed_compilation_is_not_logged_as_compiled() {
    let app = App::new("[beans.a]\nsource = 'owner.wasm'\n[beans.threaded]\nsource = 'threaded.wasm'");
    let threaded = "(component (core module (memory 1 1 shared)))";
    app.write("threaded.wasm", wat::parse_str(threaded).unwrap());
    let (code, _, log) = output(app.command(&["run"]).env("WASMBOOT_CACHE_DIR", "cache"));
    assert_eq!(code, 1, "{log}");
    assert_contains(&log, "Compiled a in");
    assert_contains(&log, "threaded.wasm cannot be compiled");
}

/// Runs a script with the cache on a tmpfs, and returns its output. Each `call` in the script must succeed.
fn on_a_tmpfs(options: &str, script: &str) -> String {
    let app = app();
    let script = format!(
        "exec 2>&1; mkdir cache; mount -t tmpfs -o mode=700,{options} cache cache
        call() {{ test \"$(\"$WASMBOOT\" call a 'add(1, 2)')\" = 3; }}
        {script}"
    );
    let mut shell = tools::with_own_mounts(&format!("set -e; {script}"));
    shell.envs([("WASMBOOT", WASMBOOT), ("WASMBOOT_CACHE_DIR", "cache")]);
    let (code, printed, _) = output(shell.current_dir(app.folder()));
    assert_eq!(code, 0, "{printed}");
    printed
}

fn a_full_disk_is_reported_once_and_leaves_no_files() -> Result<(), String> {
    tools::can_mount()?;
    let script = "call; echo left: $(ls -A cache/components).; mount -o remount,size=64m cache; call; call";
    let printed = on_a_tmpfs("size=8k", script);
    assert_contains(&printed, "no space left on device; make room there");
    assert_contains(&printed, "left: .");
    let count = |part| printed.matches(part).count();
    assert_eq!((count("WARN"), count("Compiled a, b")), (1, 2), "{printed}");
    Ok(())
}

fn a_read_only_cache_is_still_read() -> Result<(), String> {
    tools::can_mount()?;
    let close = "mount -o remount,ro cache";
    let open = "mount -o remount,rw cache";
    let script = format!("{close}; call; {open}; call; {close}; echo then:; call");
    let printed = on_a_tmpfs("size=64m", &script);
    assert_contains(&printed.to_lowercase(), "read-only");
    assert_contains(&printed, "set WASMBOOT_CACHE_DIR");
    assert!(printed.ends_with("then:\n"), "{printed}");
    Ok(())
}

fn a_cache_on_a_noexec_mount_is_used() -> Result<(), String> {
    tools::can_mount()?;
    let printed = on_a_tmpfs("noexec", "call; echo then:; call");
    assert_contains(&printed, "Compiled a, b");
    assert!(printed.ends_with("then:\n"), "{printed}");
    Ok(())
}

fn a_user_without_a_home_is_told_how_to_get_a_cache() -> Result<(), String> {
    tools::can_mount()?;
    let app = app();
    let mut command = Command::new(tools::on_path("unshare").unwrap());
    // No account has this user id, so it has no home folder.
    command.args(["--map-user=54321", WASMBOOT, "call", "a", "add(1, 2)"]);
    let (code, result, log) = output(command.env_clear().current_dir(app.folder()));
    assert_eq!((code, result.as_str()), (0, "3\n"), "{log}");
    assert_contains(&log, "this user has no home folder; set WASMBOOT_CACHE_DIR");
    Ok(())
}
