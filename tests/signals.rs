//! Ending an application with a signal.

use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::{App, PendingRequest, Running, assert_contains, eventually, request};

crate::trials![
    a_signal_drains_requests_and_then_closes_in_order,
    a_second_signal_ends_at_once,
    a_request_that_outlasts_the_drain_is_aborted,
    a_signal_during_the_start_destroys_what_had_started,
    a_signal_ends_a_runner_and_closes_the_rest,
];

const MANIFEST: &str = "
[beans.a]
source = 'actor+lifecycle.wasm'
wire.first = 'b'
[beans.b]
source = 'actor+lifecycle.wasm'
[beans.web]
source = 'handler.wasm'
";

#[track_caller]
fn assert_in_order(log: &str, parts: &[&str]) {
    let squeezed = log.split_whitespace().collect::<Vec<_>>().join(" ");
    let positions: Vec<_> = parts.iter().map(|part| squeezed.find(part)).collect();
    assert!(
        positions[0].is_some() && positions.is_sorted(),
        "expected {parts:?} in:\n{log}"
    );
}

fn a_signal_drains_requests_and_then_closes_in_order() {
    for signal in [Signal::TERM, Signal::INT] {
        let server = App::new(MANIFEST).serve();
        let address = server.address;
        let _idle = TcpStream::connect(server.address).unwrap();
        let pending = PendingRequest::start(server.address, "POST /wait");
        server.signal(signal);
        eventually("the port is closed", || TcpStream::connect(address).is_err());
        let response = pending.finish();
        let (code, log) = server.finish();
        assert_eq!((code, response.status, response.text()), (0, 200, "1".to_owned()));
        assert_in_order(&log, &["Shutting down", "resumed", "a destroy", "b destroy", "Closed"]);
        assert!(!log.contains("cut off"), "{log}");
    }
}

fn with_a_long_request(manifest: &str) -> Running {
    let mut server = App::new(manifest).serve();
    let address = server.address;
    std::thread::spawn(move || request(address, "GET", "/sleep?25000", ""));
    server.wait_for("sleeping");
    server.signal(Signal::TERM);
    server.wait_for("Shutting down");
    server
}

fn a_second_signal_ends_at_once() {
    let server = with_a_long_request(MANIFEST);
    server.signal(Signal::INT);
    let (code, log) = server.finish();
    assert!(
        code == 130 && !log.contains("awake") && !log.contains("destroy"),
        "{code}: {log}"
    );
}

fn a_request_that_outlasts_the_drain_is_aborted() {
    let (code, log) = with_a_long_request(&format!(
        "app.lifecycle.timeout-per-shutdown-phase = '200ms'\n{MANIFEST}"
    ))
    .finish();
    assert!(code == 0 && !log.contains("awake"), "{code}: {log}");
    assert_in_order(&log, &["cut off", "a destroy", "b destroy"]);
}

fn a_signal_during_the_start_destroys_what_had_started() {
    let app = App::new(&format!("{MANIFEST}[beans.never]\nsource = 'actor+lifecycle.wasm'"));
    // The signal must take effect during this sleep. Nothing shows from outside when it has, so `init` cannot wait for it.
    let mut running = Running::new(app.command(&["run", "--server.port=0", "--b.on.init=sleep 1500"]));
    running.wait_for("init");
    running.signal(Signal::TERM);
    let (code, log) = running.finish();
    assert!(
        code == 1 && !log.contains("never") && !log.contains("Listening"),
        "{code}: {log}"
    );
    assert_in_order(
        &log,
        &["b init", "a init", "a destroy", "b destroy", "a signal ended the start"],
    );
}

fn a_signal_ends_a_runner_and_closes_the_rest() {
    let app = App::new("[beans.a]\nsource = 'actor+lifecycle.wasm'\n[beans.job]\nsource = 'command.wasm'");
    let mut running = Running::new(app.command(&["run", "--", "sleep"]));
    running.wait_for("arguments");
    running.signal(Signal::INT);
    let (code, log) = running.finish();
    assert_eq!(code, 1);
    assert_in_order(&log, &["a destroy", "interrupted"]);
    assert_contains(&log, "a signal ended the runner `job`");
}
