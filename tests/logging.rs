//! Colours and progress bars, which appear only on a terminal.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::support::{App, assert_contains, output};

crate::trials![
    a_terminal_gets_colour_and_a_progress_bar,
    a_backtrace_names_the_guests_functions
];

fn on_a_terminal(mut command: Command) -> String {
    let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
    let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    let stderr = rustix::fs::open(ptsname(&terminal, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    let mut child = command.env("TERM", "xterm").stderr(stderr).spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // Reading ends with an error once the other side is closed.
    _ = File::from(terminal).read_to_end(&mut shown);
    child.wait().unwrap();
    String::from_utf8(shown).unwrap()
}

fn a_terminal_gets_colour_and_a_progress_bar() {
    let app = App::new("[beans.a]\nsource = 'owner.wasm'\n");
    let run = |no_colour: &str| {
        let mut command = app.command(&["run", "--server.prot=1"]);
        command.env("WASMBOOT_CACHE_DIR", "cache").env("NO_COLOR", no_colour);
        command
    };
    let shown = on_a_terminal(run(""));
    assert_contains(&shown, "Compiling [");
    assert_contains(&shown, "\x1b[32m INFO\x1b[0m");
    for plain in [on_a_terminal(run("1")), output(&mut run("")).2] {
        assert!(
            plain.contains(" INFO") && plain.contains("warning[unknown-key]") && !plain.contains('\x1b'),
            "{plain}"
        );
    }
}

fn a_backtrace_names_the_guests_functions() {
    let app = App::new("[beans.a]\nsource = 'actor.wasm'\n");
    let (_, _, log) = output(&mut app.command(&["call", "a", "perform(\"panic on purpose\")"]));
    assert_contains(&log, "on purpose");
    assert_contains(&log, "= at actor::script::give_up\n");
}
