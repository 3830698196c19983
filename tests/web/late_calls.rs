//! An instance with state finishes a call that its caller has given up on.
//!
//! Time-outs are the subject here, so each `sleep` in a script is chosen to outlast one.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::{App, Cookies, assert_contains, block_on, clerk, get, perform, send};

crate::trials![
    a_singleton_keeps_its_state_when_its_caller_times_out,
    a_singleton_keeps_its_state_when_queued_calls_time_out,
    a_late_call_is_not_retried,
    a_session_keeps_its_instance,
    the_callers_transaction_lasts_until_the_late_call_ends,
    a_transactions_time_out_ends_it_and_spares_the_singleton,
    a_late_call_continues_in_a_transaction_that_has_timed_out,
    a_late_call_still_has_the_requests_instances,
    a_late_write_keeps_stale_results_out_of_the_cache,
    a_singletons_own_failure_is_logged_as_a_loss,
    closing_cancels_a_late_call,
];

const LOSS: &str = "Its state is lost";

const ACTORS: &str = r#"
    [beans.hasty]
    source = "actor.wasm"
    scope = "pooled"
    limits.timeout = "300ms"
    wire.first = "counter"
    functions.perform.route = "GET /hasty"

    [beans.counter]
    source = "actor.wasm"
    wire.first = "owned"
    wire.second = "of-request"
    functions.perform.route = "GET /counter"

    [beans.owned]
    source = "actor.wasm"
    scope = "prototype"

    [beans.of-request]
    source = "actor+lifecycle.wasm"
    scope = "request"
"#;

fn a_singleton_keeps_its_state_when_its_caller_times_out() {
    let app = App::new(ACTORS);
    let server = app.serve();
    let counts = || get(server.address, "/counter?script=count;first+count").1;
    assert_eq!(counts(), "1; 1");
    // The second script sleeps in the singleton's own prototype.
    for (script, after) in [("sleep+900|count", "3; 2"), ("first+sleep+900", "4; 3")] {
        assert_eq!(get(server.address, &format!("/hasty?script=first+{script}")).0, 500);
        assert_eq!(counts(), after);
    }
    let log = server.stop();
    assert_contains(&log, "took longer than its limit of 300ms");
    assert!(!log.contains(LOSS), "{log}");
}

fn a_singleton_keeps_its_state_when_queued_calls_time_out() {
    let app = App::new(ACTORS);
    block_on(async {
        let application = app.builder().start().await.unwrap();
        assert_eq!(perform(&application, "counter", "count; count").await.unwrap(), "1; 2");
        let burst = (0..64).map(|_| perform(&application, "hasty", "first sleep 70"));
        assert!(join_all(burst).await.iter().any(Result::is_err));
        assert_eq!(perform(&application, "counter", "count").await.unwrap(), "3");

        // The same holds when an embedder drops the call's future.
        let slow = perform(&application, "counter", "sleep 500");
        _ = tokio::time::timeout(Duration::from_millis(50), slow).await;
        assert_eq!(perform(&application, "counter", "count").await.unwrap(), "4");
        application.close().await;
    });
}

fn a_late_call_is_not_retried() {
    let app = App::new(ACTORS);
    let server = app.serve_with(&["--beans.hasty.functions.perform.retry.delay=900ms"]);
    assert_eq!(get(server.address, "/hasty?script=first+sleep+900|count").0, 500);
    assert_eq!(get(server.address, "/counter?script=count").1, "2");
}

fn a_session_keeps_its_instance() {
    let app = App::new(ACTORS);
    let server = app.serve_with(&["--beans.counter.scope=session"]);
    let mut cookies = Cookies::default();
    cookies.update(&send(server.address, "GET /counter?script=count", &[], b"").unwrap());
    let ask = |target| send(server.address, target, &[&cookies.header()], b"").unwrap();
    assert_eq!(ask("GET /hasty?script=first+sleep+900").status, 500);
    assert_eq!(ask("GET /counter?script=count").text(), "2");
}

fn clerks() -> App {
    let app = App::new(
        r#"
        [beans.hasty]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        scope = "pooled"
        limits.timeout = "500ms"
        functions.perform.route = "GET /hasty"
        functions.change.evict = "patient"

        [beans.patient]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        scope = "pooled"
        functions.look-up.cache.key = "id"
        functions.perform.route = "GET /patient"

        [beans.user]
        source = "clerk.wasm"
        allow.datasources = ["default"]

        [beans.counter]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        functions.change.transactional = true
        "#,
    );
    app.write("migrations/V1__items.sql", "create table items (id integer)");
    app
}

fn the_callers_transaction_lasts_until_the_late_call_ends() {
    let app = clerks();
    let server = app.serve();
    let ask = |bean: &str, script: &str| get(server.address, &format!("/{bean}?script={}", script.replace(' ', "+")));
    let late =
        "sleep 1000 | sql insert into items values (1) | begin nested [sql insert into items values (2)] | count";
    let callers = [
        format!("begin [call counter [{late}]]"),
        format!("call counter change 0 [{late}]"),
    ];
    for (script, next) in callers.iter().zip([2, 4]) {
        assert_eq!(ask("hasty", script).0, 500);
        // The late call has reached its `count`, and none of its writes is committed.
        let after = "call counter [count] | begin [rows select count(*) as n from items]";
        assert_eq!(ask("patient", after).1, format!("{next}; (n=0)"), "{script}");
    }
}

fn a_transactions_time_out_ends_it_and_spares_the_singleton() {
    let app = clerks();
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let script = "call counter [count] \
            | try [begin 200 [call counter [sql insert into items values (1) | sleep 800 | sql insert into items values (2)]]] \
            | sql insert into items values (3) | call counter [count | rows select id from items]";
        assert_eq!(
            clerk(&application, "patient", script).await.unwrap(),
            "1; caught `counter` timed out in `perform`: the transaction patient.perform took longer than its `timeout` of 200ms; \
             2; (id=3)"
        );
        application.close().await;
    });
}

fn a_late_call_continues_in_a_transaction_that_has_timed_out() {
    let app = clerks();
    let server = app.serve_with(&[
        "--beans.hasty.functions.change.transactional.timeout=300ms",
        "--beans.counter.functions.change.transactional.timeout=300ms",
    ]);
    let ask = |script: &str| get(server.address, &format!("/patient?script={}", script.replace(' ', "+")));
    let late = "sql insert into items values (1) | sleep 900 | begin nested [sql insert into items values (2)] | rows select 1 | count";
    let callers = [
        format!("call hasty change 0 [call counter [{late}]]"),
        format!("call counter change 0 [{late}]"),
        format!("begin 300 [try [call counter [{late}]]]"),
        format!("begin 300 [try [call counter [{late}]] | sql insert into items values (3)]"),
    ];
    for (script, next) in callers.iter().zip([2, 4, 6, 8]) {
        assert_eq!(ask(script).0, 500, "{script}");
        // The late call has reached its `count`, and none of its writes is committed.
        let after = "call counter [count] | begin [rows select count(*) as n from items]";
        assert_eq!(ask(after).1, format!("{next}; (n=0)"), "{script}");
    }
}

fn a_late_call_still_has_the_requests_instances() {
    let app = App::new(ACTORS);
    let mut server = app.serve();
    let script = "/hasty?script=first+second+count|sleep+900|log+2+second+count";
    assert_eq!(get(server.address, script).0, 500);
    assert!(server.wait_for("INFO counter").ends_with(" 2"), "{}", server.log);
    server.wait_for("destroy");
}

fn a_late_write_keeps_stale_results_out_of_the_cache() {
    let app = clerks();
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let look_up = "call patient look-up 1 [rows select count(*) as n from items]";
        let write = "try [call hasty change 0 [call counter [sleep 1500 | sql insert into items values (1)]]]";
        for script in [write, look_up, "call counter []"] {
            clerk(&application, "user", script).await.unwrap();
        }
        assert_eq!(clerk(&application, "user", look_up).await.unwrap(), "(n=1)");
        application.close().await;
    });
}

fn a_singletons_own_failure_is_logged_as_a_loss() {
    let app = App::new(ACTORS);
    let mut server = app.serve_with(&["--beans.counter.limits.timeout=700ms"]);
    // The last call exceeds its own time-out after its caller has given up.
    for target in [
        "/counter?script=abort",
        "/counter?script=spin",
        "/hasty?script=first+sleep+60000",
    ] {
        assert_eq!(get(server.address, target).0, 500);
        assert_contains(&server.wait_for(LOSS), "WARN counter");
        assert_eq!(get(server.address, "/counter?script=count").1, "1");
    }
    assert_eq!(get(server.address, "/hasty?script=abort").0, 500);
    assert_eq!(server.stop().matches(LOSS).count(), 3);
}

fn closing_cancels_a_late_call() {
    let app = App::new(ACTORS);
    let server = app.serve_with(&[
        "--beans.counter.limits.timeout=0",
        "--app.lifecycle.timeout-per-shutdown-phase=300ms",
    ]);
    assert_eq!(get(server.address, "/hasty?script=first+spin").0, 500);
    let log = server.stop();
    assert_contains(&log, "Waiting for a call");
    assert!(!log.contains("still busy"), "{log}");
}
