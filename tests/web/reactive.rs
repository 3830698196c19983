//! WASI 0.3 guests under concurrent requests.

use std::collections::BTreeSet;

use crate::support::{App, Running, get, request};

crate::trials![
    one_instance_serves_many_requests_concurrently,
    a_middleware_keeps_concurrent_requests_apart,
    streams_larger_than_the_beans_memory_pass_through_two_of_them,
    a_trap_or_a_runaway_ends_the_instance_and_the_next_one_works,
];

fn serve(more: &str) -> Running {
    App::new(&format!("[beans.tally]\nsource = 'tally.wasm'\n[beans.shouter]\nsource = 'shouter.wasm'\nlimits.memory = '4MiB'\n[beans.web]\nsource = 'reactive.wasm'\n{more}")).serve()
}

fn concurrently(count: usize, ask: impl Fn(usize) -> String + Sync) -> Vec<String> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count)
            .map(|number| (&ask, number))
            .map(|(ask, number)| scope.spawn(move || ask(number)))
            .collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// No request returns until all have arrived.
fn one_instance_serves_many_requests_concurrently() {
    let server = serve("");
    let numbers = concurrently(32, |_| get(server.address, "/meet?32").1)
        .iter()
        .map(|number| number.parse().unwrap())
        .collect::<BTreeSet<u32>>();
    assert_eq!(numbers, (0..32).collect());
    assert_eq!(get(server.address, "/count").1, "33");
}

fn a_middleware_keeps_concurrent_requests_apart() {
    let more = "mount = '/new'\n[beans.old]\nsource = 'controller.wasm'\n[beans.front]\nsource = 'middleware.wasm'\nrole = 'infrastructure'\nfilter = '/**'\n\
                [beans.own]\nsource = 'filter+filter.wasm'\nrole = 'infrastructure'\norder = 1";
    let server = serve(more);
    // The attribute does not pass through the middleware, so it shows which request the host took it to be.
    let about = |number| {
        crate::support::send(server.address, "GET /about", &[&format!("x-own: user u{number}")], b"")
            .unwrap()
            .text()
    };
    for (number, text) in concurrently(32, about).iter().enumerate() {
        assert!(text.ends_with(&format!("\"u{number}\",\"middleware\"]")), "{text}");
    }
    assert_eq!(
        concurrently(8, |_| get(server.address, "/new/meet?8").0.to_string()),
        ["200"; 8]
    );
}

fn streams_larger_than_the_beans_memory_pass_through_two_of_them() {
    let server = serve("limits.memory = '4MiB'");
    let text = "abcdefgh".repeat(1 << 20);
    assert!(request(server.address, "POST", "/shout", &text).unwrap() == (200, text.to_uppercase()));
}

fn a_trap_or_a_runaway_ends_the_instance_and_the_next_one_works() {
    let mut server = serve("limits.timeout = '1s'");
    for (path, logged) in [("/half", "panicked or aborted"), ("/runaway", "without a pause")] {
        assert!(request(server.address, "GET", path, "").is_err(), "{path}");
        server.wait_for(logged);
        assert_eq!(get(server.address, "/count").1, "1");
    }
    for path in ["/spin", "/meet?2"] {
        assert_eq!(
            [get(server.address, path).0.to_string(), get(server.address, "/count").1],
            ["500", "1"]
        );
    }
}
