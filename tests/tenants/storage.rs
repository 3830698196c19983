//! A tenant's writable folders.

use super::lodgers::{assert_returns, lodger, perform};
use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use crate::support::{App, Running, assert_contains, get};

crate::trials![
    files_work_as_they_do_for_any_application,
    every_way_to_grow_a_file_counts,
    empty_files_and_folders_count,
    a_removed_file_counts_until_it_is_closed,
    what_is_stored_still_counts_after_a_restart,
    a_tenant_makes_no_links_and_no_deep_folders,
    a_wasi_0_3_guest_may_only_read,
];

const DATA: &str = "allow.files.'/data' = 'data'";

/// Returns a platform whose tenant has room for one file of 600,000 bytes, but not for two.
fn platform_with_limits() -> Platform {
    let platform = Platform::new("limits.storage = '1MiB'");
    platform.tenant("wild", &(lodger("a", DATA) + &lodger("b", DATA)));
    platform
}

#[track_caller]
fn assert_full(host: &mut Running, script: &str) {
    let (_, result) = perform(host.address, "wild/a", script);
    assert!(result.starts_with('['), "{script}: {result}");
    host.wait_for("`tenants.limits.storage`");
}

fn files_work_as_they_do_for_any_application() {
    let script = "folder /data/a/b;write /data/a/f 3;append /data/a/f 2;poke /data/a/f 1;read /data/a/f;move /data/a/f /data/g;\
        move /data/a/b /data/c;list /data;resize /data/g 2;read /data/g;write /data/big 200000;size /data/big;read /data/none;\
        folder /data/g;remove /data/a;move /data/g /data/g;read /data/../app.toml;write /own/new 1;remove /own/app.toml;list /data";
    let manifest = lodger(
        "a",
        "allow.files = { '/data' = 'data', '/own' = { path = '.', read-only = true } }",
    );
    let app = App::new(&manifest);
    let platform = Platform::new("");
    platform.tenant("wild", &manifest);
    let (_, expected) = perform(app.serve().address, "a", script);
    assert_contains(&expected, "ok;xzxyy;ok;ok;a c g;ok;xz;ok;200000;[entity not found]");
    assert_returns(&platform.serve(), "wild/a", script, &expected);
}

/// Asserts that `first` can grow by exactly the space that is left. That varies, because the C library splits a long
/// write into pieces, and those before the refused one stay, as on a full disk.
#[track_caller]
fn fill_up(host: &mut Running) {
    const ENTRIES: u64 = 4 * 4096;
    let (_, written) = perform(host.address, "wild/a", "size /data/f");
    let room = (1 << 20) - ENTRIES - written.parse::<u64>().unwrap();
    assert!(room >= 600_000, "{written} bytes were written");
    assert_returns(host, "wild/b", &format!("resize /data/first {room}"), "ok");
    assert_full(host, &format!("resize /data/first {}", room + 1));
}

fn every_way_to_grow_a_file_counts() {
    let platform = platform_with_limits();
    let mut host = platform.serve();
    assert_returns(
        &host,
        "wild/b",
        "write /data/first 600000;write /data/first 600000",
        "ok;ok",
    );
    for (grow, free) in [
        ("write /data/f 600000", "remove /data/f"),
        ("resize /data/f 600000", "resize /data/f 0"),
        ("poke /data/f 600000", "write /data/f 0"),
        ("append /data/f 600000", "move /data/empty /data/f"),
    ] {
        // These are made first, since a full tenant has no room for even an empty file.
        let prepare = "write /data/f 0;write /data/empty 0";
        assert_returns(&host, "wild/a", prepare, "ok;ok");
        assert_full(&mut host, grow);
        fill_up(&mut host);
        assert_returns(&host, "wild/a", free, "ok");

        assert_returns(&host, "wild/b", "resize /data/first 0", "ok");
        assert_returns(&host, "wild/a", prepare, "ok;ok");
        assert_returns(&host, "wild/a", grow, "ok");
        assert_returns(&host, "wild/a", free, "ok");
        assert_returns(&host, "wild/b", "resize /data/first 600000", "ok");
    }
    assert_other_tenant_is_served(host.address);
}

fn empty_files_and_folders_count() {
    let platform = platform_with_limits();
    let mut host = platform.serve();
    assert_full(&mut host, "touch 100000");
    assert_full(&mut host, "folder /data/more");
    // 256 entries fit, and the granted folder is one.
    assert_returns(&host, "wild/a", "size /data/254;size /data/255", "0;[entity not found]");
    assert_returns(
        &host,
        "wild/a",
        "remove /data/0;folder /data/more;remove /data/more;touch 1",
        "ok;ok;ok;ok",
    );
}

fn a_removed_file_counts_until_it_is_closed() {
    let platform = platform_with_limits();
    let mut host = platform.serve();
    for close in ["release", "recurse"] {
        assert_returns(&host, "wild/b", "resize /data/f 600000;open /data/f 1", "ok;ok");
        assert_returns(&host, "wild/a", "remove /data/f", "ok");
        assert_full(&mut host, "resize /data/g 600000");
        perform(host.address, "wild/b", close);
        assert_returns(&host, "wild/a", "resize /data/g 600000;remove /data/g", "ok;ok");
    }
}

fn what_is_stored_still_counts_after_a_restart() {
    let platform = platform_with_limits();
    let host = platform.serve();
    assert_returns(&host, "wild/a", "folder /data/a/b;resize /data/a/b/f 600000", "ok;ok");
    drop(host);
    let mut host = platform.serve();
    assert_full(&mut host, "resize /data/g 600000");
    assert_returns(&host, "wild/a", "remove /data/a;resize /data/g 1000000", "ok;ok");
}

fn a_tenant_makes_no_links_and_no_deep_folders() {
    let script = "write /data/f 1;link f g";
    let app = App::new(&lodger("a", DATA));
    assert_returns(&app.serve(), "a", script, "ok;true true");
    let platform = platform_with_limits();
    let host = platform.serve();
    assert_returns(&host, "wild/a", script, "ok;false false");
    let deepest = format!("/data{}", "/d".repeat(31));
    assert_returns(
        &host,
        "wild/a",
        &format!("folder {deepest};folder {deepest}/d"),
        "ok;[invalid filename]",
    );
    assert_returns(
        &host,
        "wild/a",
        "folder /data/e;move /data/d /data/e/d",
        "ok;[cross-device link or rename]",
    );
}

fn a_wasi_0_3_guest_may_only_read() {
    let platform = Platform::new("");
    let roamer = |folder| format!("[beans.web]\nsource = 'roamer.wasm'\nallow.files.'/data' = {folder}");
    platform
        .tenant("reader", &roamer("{ path = 'notes', read-only = true }"))
        .tenant("writer", &roamer("'data'"));
    platform.0.write("tenants/reader/notes/note", "kept");
    let mut host = platform.serve();
    assert_eq!(get(host.address, "/reader/read?note").1, "kept");
    assert_contains(&refusal(&mut host, "writer"), "imports wasi:filesystem 0.3");
}
