//! Stock HTTP handlers behind the server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::{App, Running, assert_contains, connect, eventually, get, output, request, send};

crate::trials![
    a_handler_gets_a_new_instance_for_each_request_unless_it_is_pooled,
    more_requests_run_at_once_than_instances_are_recycled,
    the_longest_mount_wins_and_its_prefix_is_stripped,
    a_trap_or_a_timeout_fails_one_request_and_the_next_one_works,
    a_trap_halfway_through_a_body_breaks_the_connection,
    bodies_stream_in_both_directions,
    a_response_that_is_complete_at_once_has_a_length,
    a_call_runs_to_its_end_when_the_client_hangs_up,
    a_handler_forwards_a_request_to_the_handler_that_it_imports,
    a_port_in_use_is_reported_with_the_other_problems,
    the_port_refuses_connections_until_the_beans_are_ready,
    a_malformed_request_gets_a_400,
];

const HANDLER: &str = "[beans.web]\nsource = 'handler.wasm'\n";

fn ok(body: &str) -> (u16, String) {
    (200, body.to_owned())
}

fn a_handler_gets_a_new_instance_for_each_request_unless_it_is_pooled() {
    let server = App::new(HANDLER).serve();
    for _ in 0..50 {
        assert_eq!(get(server.address, "/count"), ok("1"));
    }

    let server = App::new(&format!("{HANDLER}scope = 'singleton'")).serve();
    assert_eq!([(); 2].map(|()| get(server.address, "/count")), [ok("1"), ok("2")]);

    let server = App::new(&format!("{HANDLER}scope = 'pooled'")).serve();
    assert_eq!(get(server.address, "/count"), ok("1"));
    // An instance returns to its pool only after its response is sent, so the next request may get a new one.
    eventually("an instance is reused", || get(server.address, "/count") == ok("2"));
}

fn more_requests_run_at_once_than_instances_are_recycled() {
    let server = App::new(HANDLER).serve();
    let hold_an_instance = |_| {
        let mut stream = connect(server.address).unwrap();
        stream
            .write_all(b"POST /echo HTTP/1.1\r\nhost: test\r\ncontent-length: 100\r\n\r\nfirst")
            .unwrap();
        assert!(BufReader::new(&stream).lines().any(|line| line.unwrap() == "first"));
        stream
    };
    let held = Vec::from_iter((0..300).map(hold_an_instance));
    assert_eq!(get(server.address, "/count"), ok("1"));
    drop(held);
    // Each of these instances reuses a memory that has served a request before.
    for _ in 0..300 {
        assert_eq!(get(server.address, "/count"), ok("1"));
    }
}

fn the_longest_mount_wins_and_its_prefix_is_stripped() {
    let server = App::new(&format!(
        "{HANDLER}mount = '/a'\n[beans.deep]\nsource = 'handler.wasm'\nmount = '/a/b/'"
    ))
    .serve();
    assert_eq!(get(server.address, "/a/bc?x=1"), ok("/bc?x=1 below \"/a\""));
    assert_eq!(get(server.address, "/a/b"), ok("/ below \"/a/b\""));
    assert_eq!(get(server.address, "/ab").0, 404);
}

fn a_trap_or_a_timeout_fails_one_request_and_the_next_one_works() {
    let server = App::new(&format!("{HANDLER}scope = 'singleton'\nlimits.timeout = '1s'")).serve();
    for path in ["/trap", "/spin", "/sleep?60000"] {
        let (status, problem) = get(server.address, path);
        assert!(status == 500 && problem.contains(r#""code":"failed""#), "{problem}");
        assert_eq!(get(server.address, "/count"), ok("1"));
    }
    assert_eq!(get(server.address, "/silent").0, 500);
    let log = server.stop();
    for part in [
        "as asked",
        "`web` trapped in `handle`",
        "at wasi:http/incoming-handler",
        "longer than its limit of 1s",
        "without setting a response",
    ] {
        assert_contains(&log, part);
    }
}

fn a_trap_halfway_through_a_body_breaks_the_connection() {
    let server = App::new(HANDLER).serve();
    assert!(request(server.address, "GET", "/half", "").is_err());
}

fn a_response_that_is_complete_at_once_has_a_length() {
    let server = App::new(HANDLER).serve();
    // A guest's time slice may end between the head and the body, and the response is then streamed.
    eventually("a response has a length", || {
        let response = send(server.address, "GET /count", &[], b"").unwrap();
        assert_eq!(response.text(), "1");
        response.header("content-length") == "1"
    });
}

fn bodies_stream_in_both_directions() {
    let server = App::new(&format!("{HANDLER}limits.memory = '4MiB'")).serve();
    let mut stream = TcpStream::connect(server.address).unwrap();
    stream
        .write_all(b"POST /echo HTTP/1.1\r\nhost: test\r\ncontent-length: 100\r\n\r\nfirst")
        .unwrap();
    assert!(BufReader::new(stream).lines().any(|line| line.unwrap() == "first"));
    let larger_than_its_memory = "0123456789abcdef".repeat(8 << 16);
    assert!(request(server.address, "POST", "/echo", &larger_than_its_memory).unwrap() == ok(&larger_than_its_memory));
}

fn a_call_runs_to_its_end_when_the_client_hangs_up() {
    let mut server = App::new(&format!("{HANDLER}scope = 'singleton'")).serve();
    let mut stream = TcpStream::connect(server.address).unwrap();
    // The call must outlast the connection, and a guest cannot see when that has closed.
    stream
        .write_all(b"GET /sleep?300 HTTP/1.1\r\nhost: test\r\n\r\n")
        .unwrap();
    server.wait_for("sleeping");
    drop(stream);
    assert_eq!(get(server.address, "/count"), ok("2"));
    server.wait_for("awake");
}

fn a_handler_forwards_a_request_to_the_handler_that_it_imports() {
    let mut server = App::new(&format!("{HANDLER}[beans.gateway]\nsource = 'gateway.wasm'")).serve();
    assert_eq!(
        request(server.address, "POST", "/echo", "through both").unwrap(),
        ok("through both")
    );
    server.wait_for("passing on /echo");
}

fn a_port_in_use_is_reported_with_the_other_problems() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let app = App::new(&format!("{HANDLER}[server]\nport = {port}\n"));
    for (more, errors) in [("--a.b=c", 1), ("--beans.web.depends-on=ghost", 2)] {
        let (code, _, log) = output(&mut app.command(&["run", more]));
        assert_eq!((code, log.matches("error[").count()), (1, errors), "{log}");
        assert_contains(
            &log,
            &format!("error[port-in-use]: port {port} is already in use on 127.0.0.1\n --> app.toml:4:8"),
        );
    }
}

fn the_port_refuses_connections_until_the_beans_are_ready() {
    let address = crate::support::free_address();
    let slow = "source = 'actor+lifecycle.wasm'\nconfig.on.init = 'sleep 25000'";
    let app = App::new(&format!(
        "{HANDLER}[beans.slow]\n{slow}\n[server]\nport = {}",
        address.port()
    ));
    let mut server = Running::new(app.command(&["run"]));
    server.wait_for("init");
    assert_eq!(
        TcpStream::connect(address).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionRefused
    );
}

fn a_malformed_request_gets_a_400() {
    let server = App::new(HANDLER).serve();
    for text in ["hello\r\n\r\n", "GET / HTTP/1.1\r\nconnection: close\r\n\r\n"] {
        let mut stream = TcpStream::connect(server.address).unwrap();
        let mut answer = String::new();
        stream.write_all(text.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 400"), "{answer}");
    }
}
