//! The compile cache.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::support::{App, assert_contains, output};

crate::trials![
    a_second_start_compiles_nothing,
    a_damaged_entry_is_compiled_again,
    concurrent_starts_share_one_cache,
    a_cache_that_cannot_be_trusted_or_written_is_done_without,
];

fn app() -> App {
    App::new("[beans.a]\nsource = 'owner.wasm'\n[beans.b]\nsource = 'middle.wasm'")
}

/// Gives the log of a call that worked.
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

fn a_cache_that_cannot_be_trusted_or_written_is_done_without() {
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
