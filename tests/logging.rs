//! The log and its reader: a terminal, which gets colours and progress bars, and a pipe that is slow or blocked.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::support::{App, PendingRequest, assert_contains, eventually, get, output};

crate::trials![
    a_terminal_gets_colour_and_a_progress_bar,
    a_backtrace_names_the_guests_functions,
    a_blocked_log_drops_lines_and_counts_them,
    a_blocked_log_does_not_hold_up_a_signal,
    a_slow_reader_gets_every_line_in_order,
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

/// The lines of a request have 10 kB each.
const LINE_BYTES: usize = 10_000;

/// A server whose log is read only when the test says so.
struct Unread {
    child: Child,
    log: BufReader<ChildStderr>,
    address: SocketAddr,
    _app: App,
}

impl Unread {
    fn start() -> Self {
        let app = App::new(
            "management.endpoints.web.exposure.include = ['health', 'metrics']\n[beans.web]\nsource = 'handler.wasm'",
        );
        let mut command = app.command(&["run", "--server.port=0"]);
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap());
        let mut lines = log.by_ref().lines().map(Result::unwrap);
        let listening = lines.find(|line| line.contains("Listening on")).unwrap();
        lines.find(|line| line.contains("Started ")).unwrap();
        let port = listening.rsplit(':').next().unwrap().trim_end_matches('/');
        let address = ([127, 0, 0, 1], port.parse().unwrap()).into();
        Self {
            child,
            log,
            address,
            _app: app,
        }
    }

    /// Has the guest print this many lines, which are numbered from 0.
    fn print(address: SocketAddr, lines: usize) {
        assert_eq!(get(address, &format!("/print?{lines}x{LINE_BYTES}")).0, 200);
    }

    fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    fn exit_code(&mut self) -> Option<i32> {
        eventually("it has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Returns the number of a line that the guest has printed, after checking that it is whole.
fn number_of(line: &str) -> Option<usize> {
    let (number, filler) = line.split_once("line ")?.1.split_once(' ')?;
    assert_eq!(filler.len(), LINE_BYTES, "{line}");
    number.parse().ok()
}

fn a_blocked_log_drops_lines_and_counts_them() {
    let mut server = Unread::start();
    Unread::print(server.address, 600);
    assert_eq!(get(server.address, "/actuator/health/liveness").0, 200);
    let metric: serde_json::Value = get(server.address, "/actuator/metrics/process.log.dropped")
        .1
        .parse()
        .unwrap();
    let dropped = metric["measurements"][0]["value"].as_f64().unwrap() as usize;
    assert!((1..300).contains(&dropped), "{dropped}");

    let mut lines = server.log.by_ref().lines().map(Result::unwrap);
    for expected in 0..600 - dropped {
        assert_eq!(number_of(&lines.next().unwrap()), Some(expected));
    }
    assert_contains(&lines.next().unwrap(), &format!(" {dropped} lines were dropped here"));
    Unread::print(server.address, 1);
    assert_eq!(number_of(&lines.next().unwrap()), Some(0));
}

fn a_blocked_log_does_not_hold_up_a_signal() {
    let mut server = Unread::start();
    Unread::print(server.address, 20);
    server.terminate();
    eventually("the port is closed", || {
        std::net::TcpStream::connect(server.address).is_err()
    });
    assert_eq!(server.exit_code(), Some(0));

    let mut server = Unread::start();
    // The request keeps the first signal from ending the process.
    let _pending = PendingRequest::start(server.address, "POST /wait");
    Unread::print(server.address, 600);
    server.terminate();
    eventually("the port is closed", || {
        std::net::TcpStream::connect(server.address).is_err()
    });
    server.terminate();
    assert_eq!(server.exit_code(), Some(143));
}

fn a_slow_reader_gets_every_line_in_order() {
    const LINES: usize = 1200;
    let mut server = Unread::start();
    let address = server.address;
    let pid = Pid::from_child(&server.child);
    let writer = std::thread::spawn(move || {
        Unread::print(address, LINES);
        kill_process(pid, Signal::TERM).unwrap();
    });
    let mut numbers = Vec::new();
    let mut last = String::new();
    for line in server.log.by_ref().lines().map(Result::unwrap) {
        // The reader's pace is the subject. It is below the guest's, so lines are still waiting when the process ends.
        std::thread::sleep(Duration::from_millis(4));
        numbers.extend(number_of(&line));
        last = line;
    }
    writer.join().unwrap();
    assert_eq!(numbers, Vec::from_iter(0..LINES));
    assert_contains(&last, "Closed");
    assert_eq!(server.exit_code(), Some(0));
}
