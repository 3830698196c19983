//! SQLite where the disk is full, the folder is read-only, or the file is damaged.

use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::process::Command;

use super::{CLERK, perform};
use crate::support::{App, Running, WASMBOOT, assert_contains, get, output, tools};

const SMALL_DISK: &str = "mkdir -p data && mount -t tmpfs -o size=1m tmpfs data";

crate::trials![
    a_full_disk_refuses_writes_until_there_is_room,
    a_start_reports_a_full_disk,
    a_start_reports_a_read_only_folder_or_file,
    a_damaged_file_is_reported_and_left_as_it_is,
];

/// In `script`, `$0` is the `wasmboot` command.
fn with_own_mounts(app: &App, script: &str) -> Command {
    let mut command = tools::with_own_mounts(script);
    command.arg(WASMBOOT).current_dir(app.folder());
    command
}

/// Returns the output of each step. In a step, `clerk SCRIPT` starts the application and runs that script.
fn steps<const N: usize>(app: &App, steps: [&str; N]) -> [String; N] {
    let clerk = r#"exec 2>&1; command=$0; clerk() { "$command" call clerk "perform(\"$1\")"; }"#;
    let (_, text, _) = output(&mut with_own_mounts(
        app,
        &format!("{clerk}; {}", steps.join("; echo NEXT; ")),
    ));
    Vec::from_iter(text.split("NEXT\n").map(str::to_owned))
        .try_into()
        .unwrap()
}

fn app_with_a_table() -> App {
    let app = App::new(CLERK);
    app.write(
        "migrations/V1__log.sql",
        "create table log (line); insert into log values (1)",
    );
    app
}

fn a_full_disk_refuses_writes_until_there_is_room() -> Result<(), String> {
    tools::can_mount()?;
    let app = app_with_a_table();
    let run = format!("{SMALL_DISK} && exec \"$0\" run --server.port=0 '--beans.clerk.functions.perform.route=GET /'");
    let server = Running::serving(with_own_mounts(&app, &run));
    let ask = |script: &str| get(server.address, &format!("/?script={}", script.replace(' ', "+"))).1;
    let ballast = format!("/proc/{}/root{}", server.pid(), app.path("data/ballast").display());
    assert!(fs::write(&ballast, vec![1; 2 << 20]).is_err());

    let large = "insert into log values (zeroblob(200000))";
    assert_eq!(ask(&format!("kind {large}")), "Unavailable");
    let attempt = format!("try [begin [sql insert into log values (2) | sql {large}]]");
    assert_eq!(ask(&attempt), "The database has refused this.");
    let count = "rows select count(*) as n from log | rows pragma integrity_check";
    assert_eq!(ask(count), "(n=1); (integrity_check='ok')");

    fs::remove_file(ballast).unwrap();
    assert_eq!(ask(&attempt), "");
    assert_eq!(ask(count), "(n=3); (integrity_check='ok')");
    assert_contains(&server.stop(), "disk is full");
    Ok(())
}

fn a_start_reports_a_full_disk() -> Result<(), String> {
    tools::can_mount()?;
    let app = app_with_a_table();
    app.write(
        "V2__large.sql",
        "insert into log values (2); insert into log values (zeroblob(1500000))",
    );
    let full = "cat /dev/zero > data/ballast; clerk ''; rm data/ballast";
    let count = "clerk 'rows select count(*) as n from log'";
    let [_, first, created, later, migration, undone, applied] = steps(
        &app,
        [
            SMALL_DISK,
            full,
            count,
            full,
            "cp V2__large.sql migrations; clerk ''",
            &format!("rm migrations/V2*; {count}"),
            &format!("mount -o remount,size=8m tmpfs data; cp V2__large.sql migrations; {count}"),
        ],
    );
    assert_contains(&first, "(data/default.db) cannot be used: its disk is full");
    assert_contains(&created, "(n=1)");
    assert_contains(&later, "(data/default.db) cannot be used: its disk is full");
    assert_contains(&migration, "cannot be used: database or disk is full");
    assert_contains(&migration, "that stopped migrations/V2__large.sql");
    assert_contains(&undone, "(n=1)");
    assert_contains(&applied, "(n=3)");
    Ok(())
}

fn a_start_reports_a_read_only_folder_or_file() -> Result<(), String> {
    tools::can_mount()?;
    let app = app_with_a_table();
    let while_read_only = |path: &str| format!("mount --bind -o ro {path} {path}; clerk ''; umount {path}");
    let [_, folder, created, file, writable_again] = steps(
        &app,
        [
            "mkdir data",
            &while_read_only("data"),
            "clerk ''",
            &while_read_only("data/default.db"),
            "ls data; clerk 'sql insert into log values (2) | rows select count(*) as n from log'",
        ],
    );
    assert_contains(&folder, "its folder cannot be written");
    assert_contains(&created, "Applied");
    assert_contains(&file, "its file cannot be written: read-only file system");
    assert_eq!(writable_again, "default.db\nok(\"(n=2)\")\n");
    Ok(())
}

fn a_damaged_file_is_reported_and_left_as_it_is() {
    let app = app_with_a_table();
    let read = "try [rows select * from log] | kind select * from log";
    let page = perform(&app, "rows select rootpage from sqlite_schema where name = 'log'", &[]);
    let page: u64 = page.rsplit(['=', ')']).find_map(|part| part.parse().ok()).unwrap();
    let path = app.path("data/default.db");
    let backup = fs::read(&path).unwrap();
    let mut file = fs::OpenOptions::new().write(true).open(&path).unwrap();

    file.seek(SeekFrom::Start((page - 1) * 4096)).unwrap();
    file.write_all(&[0x55; 4096]).unwrap();
    let damaged = fs::read(&path).unwrap();
    let answer = perform(&app, read, &[]);
    assert_contains(&answer, "file is damaged");
    assert_contains(&answer, "; Unavailable");
    assert!(fs::read(&path).unwrap() == damaged);

    file.set_len(5000).unwrap();
    assert_contains(
        &perform(&app, read, &[]),
        "cannot be used: the database's file is damaged",
    );
    assert!(fs::read(&path).unwrap() == damaged[..5000]);

    fs::write(&path, backup).unwrap();
    assert_contains(&perform(&app, read, &[]), "(line=1)");
}
