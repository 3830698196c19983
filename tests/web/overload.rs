//! The server under more load than it can take: who waits where, who is turned away, and what still gets an answer.

use std::io::{BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use super::controller;
use crate::support::{PendingRequest, Response, assert_contains, connect, get, read_response, send};

crate::trials![
    a_queued_call_never_begins_after_its_client_has_gone,
    a_request_that_has_waited_too_long_gets_a_503,
    a_burst_beyond_the_limits_waits_and_is_served,
    requests_wait_before_they_take_instances,
    probes_are_answered_beyond_the_limits,
    an_invalid_request_reaches_no_error_handler_at_the_limit,
];

/// Each call of `GET /count` adds two to the tally, and returns that.
const SINGLETON: &str = "scope = 'singleton'\n[beans.tally]\nsource = 'tally.wasm'\n";
const FILTER: &str = "[beans.filter]\nsource = 'filter+filter.wasm'\nrole = 'infrastructure'\n";
const LONG_LINE: &str = "calls are waiting for this singleton";

/// Returns a number that is well above that of a route's requests which may wait inside the application.
fn more_than_stand_in_line() -> usize {
    48 + 2 * std::thread::available_parallelism().unwrap().get()
}

/// Sends a GET on each of `count` connections, without waiting for the responses.
fn burst(address: SocketAddr, path: &str, count: usize) -> Vec<TcpStream> {
    let request = format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n");
    let ask = |_| {
        let mut stream = connect(address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    };
    (0..count).map(ask).collect()
}

fn responses(clients: Vec<TcpStream>) -> impl Iterator<Item = Response> {
    let readers = clients.into_iter().map(BufReader::new);
    readers.map(|reader| read_response(reader).unwrap())
}

fn a_queued_call_never_begins_after_its_client_has_gone() {
    for filter in ["", FILTER] {
        let manifest = format!("{SINGLETON}{filter}[server]\naccess-log = true\nlimits.queue-timeout = 0");
        let mut server = controller(&manifest).serve();
        let busy = PendingRequest::start(server.address, "PUT /digest");
        let count = more_than_stand_in_line();
        let clients = burst(server.address, "/count", count);
        server.wait_for(LONG_LINE);

        drop(clients);
        for _ in 0..count {
            server.wait_for("\"GET /count HTTP/1.1\" 499");
        }
        assert_eq!(busy.finish().status, 200);
        assert_eq!(get(server.address, "/count"), (200, "2".to_owned()));
    }
}

fn a_request_that_has_waited_too_long_gets_a_503() {
    for filter in ["", FILTER] {
        let manifest = format!("{SINGLETON}{filter}[server]\nlimits.queue-timeout = '200ms'");
        let mut server = controller(&manifest).serve();
        let busy = PendingRequest::start(server.address, "PUT /digest");
        for response in responses(burst(server.address, "/count", more_than_stand_in_line())) {
            assert_eq!((response.status, response.header("retry-after").as_str()), (503, "1"));
        }
        assert_contains(
            &server.wait_for("refused with 503"),
            "`server.limits.queue-timeout` of 200ms",
        );

        // The call that was running has gone on, and none of the others has begun.
        assert_eq!(busy.finish().status, 200);
        assert_eq!(get(server.address, "/count"), (200, "2".to_owned()));
    }
}

/// A client that is refused at once tries again at once, and takes the processors from those that have been admitted.
fn a_burst_beyond_the_limits_waits_and_is_served() {
    let limit = more_than_stand_in_line();
    let count = limit + 200;
    let app = controller(&format!("{SINGLETON}[server]\nlimits.queue-timeout = 0"));
    for key in ["beans.web.limits.queue", "server.limits.requests"] {
        let mut server = app.serve_with(&[&format!("--{key}={limit}")]);
        let busy = PendingRequest::start(server.address, "PUT /digest");
        let clients = burst(server.address, "/count", count);
        server.wait_for(LONG_LINE);
        // The requests that wait for one route leave room for those of others.
        assert_eq!(get(server.address, "/nowhere").0, 404, "{key}");

        assert_eq!(busy.finish().status, 200);
        let mut tallies: Vec<usize> = responses(clients)
            .map(|response| response.text().parse().unwrap())
            .collect();
        tallies.sort_unstable();
        assert_eq!(tallies, Vec::from_iter((1..=count).map(|call| 2 * call)), "{key}");
    }

    let server = app.serve_with(&["--server.limits.requests=1"]);
    let busy = PendingRequest::start(server.address, "PUT /digest");
    let clients = burst(server.address, "/hello/a", 200);
    assert_eq!(busy.finish().status, 200);
    assert!(responses(clients).all(|response| response.status == 200));
}

/// Each request that waited inside the filter would hold one of its instances, and the other bean needs one too.
fn requests_wait_before_they_take_instances() {
    let instances = 2 * more_than_stand_in_line();
    let manifest = format!(
        "{SINGLETON}{FILTER}pool.max = {instances}\n\
         [beans.other]\nsource = 'controller.wasm'\nprefix = '/other'\n\
         [server]\nlimits.queue-timeout = 0"
    );
    let mut server = controller(&manifest).serve();
    let busy = PendingRequest::start(server.address, "PUT /digest");
    let mut clients = burst(server.address, "/count", more_than_stand_in_line());
    server.wait_for(LONG_LINE);
    for _ in 0..4 {
        clients.extend(burst(server.address, "/count", instances / 2));
        assert_eq!(get(server.address, "/other/hello/a"), (200, "Hello, a!".to_owned()));
    }
    assert_eq!(busy.finish().status, 200);
    assert!(responses(clients).all(|response| response.status == 200));
}

fn probes_are_answered_beyond_the_limits() {
    let app = controller("[server]\ncontext-path = '/shop'\nlimits.queue-timeout = '100ms'");
    for (limit, silent_count) in [("requests", 0), ("connections", 300)] {
        let mut server = app.serve_with(&[&format!("--server.limits.{limit}=1")]);
        let busy = PendingRequest::start(server.address, "PUT /shop/digest");
        // These are more than the server keeps open beyond its limit.
        let _silent = Vec::from_iter((0..silent_count).map(|_| connect(server.address).unwrap()));

        for probe in ["liveness", "readiness"] {
            assert_eq!(
                get(server.address, &format!("/shop/actuator/health/{probe}")).0,
                200,
                "{limit}"
            );
        }
        for target in [
            "GET /shop/hello/a",
            "GET /shop/actuator/health",
            "POST /shop/actuator/health/liveness",
        ] {
            let response = send(server.address, target, &[], b"").unwrap();
            assert_eq!(
                (response.status, response.header("retry-after").as_str()),
                (503, "1"),
                "{limit}, {target}"
            );
        }
        for credentials in ["authorization: Bearer a", "cookie: SESSION=a"] {
            let response = send(
                server.address,
                "GET /shop/actuator/health/liveness",
                &[credentials],
                b"",
            )
            .unwrap();
            assert_eq!(response.status, 503, "{limit}, {credentials}");
        }
        assert_contains(
            &server.wait_for("refused with 503"),
            &format!("`server.limits.{limit}`"),
        );
        assert_eq!(busy.finish().status, 200);
    }
}

fn an_invalid_request_reaches_no_error_handler_at_the_limit() {
    let app = controller(
        "[beans.errors]\nsource = 'filter+error-handler.wasm'\nrole = 'infrastructure'\n\
         [server]\ncontext-path = '/shop'\nlimits.requests = 1",
    );
    let server = app.serve();
    let ask = || {
        send(server.address, "GET /elsewhere", &["x-errors: json"], b"")
            .unwrap()
            .status
    };
    assert_eq!(ask(), 418);
    let busy = PendingRequest::start(server.address, "PUT /shop/digest");
    assert_eq!(ask(), 404);
    assert_eq!(busy.finish().status, 200);
}
