//! Pools under load: how they grow beside slow calls, and what happens at `app.limits.memory`.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use serde_json::json;
use tokio::sync::Semaphore;
use wasmboot::{Call, Extensions, Scope};

use crate::support::{
    App, PendingRequest, Trace, assert_contains, block_on, connect, eventually_async, get, output, perform,
};

crate::trials![
    other_routes_go_on_beside_a_thousand_subscribers,
    a_stock_handler_goes_on_beside_slow_requests,
    subscribers_leave_memory_for_the_other_routes,
    a_queue_at_pool_max_is_reported,
    calls_that_compute_do_not_grow_the_pool,
    at_the_memory_limit_calls_wait_for_each_other,
    at_the_memory_limit_idle_instances_go,
    a_pools_last_instance_goes_if_its_memory_is_needed,
    large_calls_leave_room_for_small_ones,
    an_instance_with_state_grows_past_the_memory_limit,
    a_memory_limit_without_a_unit_is_refused,
    a_call_that_gets_no_memory_is_overloaded_and_a_singleton_keeps_its_state,
];

/// Returns the status line, and the connection once it has had its first event or its refusal.
fn subscribe(address: std::net::SocketAddr) -> (String, impl Read) {
    let mut stream = connect(address).unwrap();
    stream
        .write_all(b"GET /ticks?count=2 HTTP/1.1\r\nhost: test\r\nx-pause: 600000\r\n\r\n")
        .unwrap();
    let mut reader = BufReader::new(stream);
    let mut lines = reader.by_ref().lines().map(Result::unwrap);
    let status = lines.next().unwrap();
    assert!(!status.contains("200") || lines.any(|line| line == "data: 0"));
    (status, reader)
}

const CONTROLLER: &str = "[beans.web]\nsource = 'controller.wasm'\nlimits.timeout = 0\n";

fn other_routes_go_on_beside_a_thousand_subscribers() {
    let server = App::new(&format!("app.limits.memory = '4GiB'\n{CONTROLLER}")).serve();
    let subscribers = Vec::from_iter((0..1000).map(|_| subscribe(server.address)));
    assert!(subscribers.iter().all(|(status, _)| status == "HTTP/1.1 200 OK"));
    assert_eq!(get(server.address, "/hello/a").0, 200);
    assert_eq!(get(server.address, "/ticks?count=1").0, 200);
}

fn a_stock_handler_goes_on_beside_slow_requests() {
    let server = App::new("[beans.web]\nsource = 'handler.wasm'\nscope = 'pooled'").serve();
    let slow = Vec::from_iter((0..200).map(|_| PendingRequest::start(server.address, "POST /wait")));
    assert_eq!(get(server.address, "/count").0, 200);
    assert!(slow.into_iter().all(|request| request.finish().status == 200));
}

fn subscribers_leave_memory_for_the_other_routes() {
    // Each instance has a little over 1 MiB, and a function admits 16 calls for each core before any counts as slow.
    let cores = std::thread::available_parallelism().unwrap().get();
    let mut server = App::new(&format!("app.limits.memory = '{}MiB'\n{CONTROLLER}", 256 * cores)).serve();
    let mut subscribers = Vec::new();
    let refusal = loop {
        let (status, connection) = subscribe(server.address);
        if !status.contains("200") {
            break status;
        }
        subscribers.push(connection);
        assert!(subscribers.len() < 256 * cores);
    };
    assert_contains(&refusal, "503");
    assert_contains(
        &server.wait_for("slow calls of this function"),
        "no room for more instances",
    );
    assert_eq!(get(server.address, "/hello/a").0, 200);
}

fn a_queue_at_pool_max_is_reported() {
    let mut server = App::new("[beans.web]\nsource = 'handler.wasm'\nscope = 'pooled'\npool.max = 1").serve();
    let address = server.address;
    std::thread::scope(|scope| {
        let blocking = PendingRequest::start(address, "POST /wait");
        for _ in 0..24 {
            scope.spawn(move || assert_eq!(get(address, "/count").0, 200));
        }
        server.wait_for("raise or remove `pool.max` in [beans.web]");
        assert_eq!(blocking.finish().status, 200);
    });
}

fn calls_that_compute_do_not_grow_the_pool() {
    let app = App::new("[beans.a]\nsource = 'actor+lifecycle.wasm'\nscope = 'pooled'\nlimits.queue = 100000");
    let admitted = 16 * std::thread::available_parallelism().unwrap().get();
    let trace = Trace::default();
    // On one thread, a call that computes is always seen preempted.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.unwrap().block_on(async {
        let builder = app.builder();
        let builder = builder.extend(|extensions| trace.add_to(extensions, |line| Some(line.to_owned())));
        let application = builder.start().await.unwrap();
        let other_function = async {
            for _ in 0..20 {
                let answer = application
                    .call("a", "perform-too", &[json!("sleep 2; say done")])
                    .await;
                assert_eq!(answer.unwrap()["ok"], "done");
            }
        };
        tokio::select! {
            biased;
            _ = join_all((0..4 * admitted).map(|_| perform(&application, "a", "spin"))) => panic!("they have ended"),
            () = other_function => {}
        }
        let instances = trace.take().iter().filter(|line| *line == "init a").count();
        assert!((admitted..2 * admitted).contains(&instances), "{instances}");
    });
}

/// A host bean for `second`, in which each call waits for a permit.
struct Waypoint {
    permits: Semaphore,
    inside: AtomicUsize,
    max_inside: AtomicUsize,
}

impl Waypoint {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            permits: Semaphore::new(0),
            inside: AtomicUsize::new(0),
            max_inside: AtomicUsize::new(0),
        })
    }

    fn add_to(self: &Arc<Self>, extensions: &mut Extensions) {
        let waypoint = self.clone();
        extensions.host_bean("waypoint", "test:actor/second", move |call: Call| {
            let waypoint = waypoint.clone();
            async move {
                let inside = waypoint.inside.fetch_add(1, Ordering::SeqCst) + 1;
                waypoint.max_inside.fetch_max(inside, Ordering::SeqCst);
                waypoint.permits.acquire().await.unwrap().forget();
                waypoint.inside.fetch_sub(1, Ordering::SeqCst);
                call.reply(json!({ "ok": "" }))
            }
        });
    }

    async fn has_inside(&self, count: usize) {
        eventually_async("the calls have arrived", async || {
            self.inside.load(Ordering::SeqCst) == count
        })
        .await;
    }
}

/// Three instances that have run `LARGE` fit in what the limit allows large ones, and four do not.
fn limited(beans: &[(&str, &str)]) -> App {
    let bean = |(name, scope): &(&str, &str)| {
        let wire = if *scope == "singleton" {
            "wire.first = 'a'\n"
        } else {
            ""
        };
        format!("[beans.{name}]\nsource = 'actor+lifecycle.wasm'\nscope = '{scope}'\nwire.second = 'waypoint'\n{wire}")
    };
    App::new(&format!(
        "app.limits.memory = '88MiB'\n{}",
        String::from_iter(beans.iter().map(bean))
    ))
}

const LARGE: &str = "allocate 20; second wait";

fn at_the_memory_limit_calls_wait_for_each_other() {
    for scope in ["pooled", "request"] {
        let app = limited(&[("a", scope)]);
        let waypoint = Waypoint::new();
        block_on(async {
            let builder = app.builder().extend(|extensions| waypoint.add_to(extensions));
            let application = builder.start().await.unwrap();
            let release = async {
                waypoint.has_inside(3).await;
                waypoint.permits.add_permits(9);
            };
            let (answers, ()) = tokio::join!(join_all((0..9).map(|_| perform(&application, "a", LARGE))), release);
            assert!(answers.iter().all(Result::is_ok), "{answers:?}");
            assert_eq!(waypoint.max_inside.load(Ordering::SeqCst), 3);
        });
    }
}

fn at_the_memory_limit_idle_instances_go() {
    let app = limited(&[("a", "pooled"), ("b", "pooled")]);
    let waypoint = Waypoint::new();
    let trace = Trace::default();
    block_on(async {
        let builder = app.builder().extend(|extensions| {
            waypoint.add_to(extensions);
            trace.add_to(extensions, |line| Some(line.to_owned()));
        });
        let application = builder.start().await.unwrap();
        for (bean, calls) in [("a", 3), ("b", 2)] {
            let release = async {
                waypoint.has_inside(calls).await;
                waypoint.permits.add_permits(calls);
            };
            let calls = join_all((0..calls).map(|_| perform(&application, bean, LARGE)));
            let (answers, ()) = tokio::join!(calls, release);
            assert!(answers.iter().all(Result::is_ok), "{answers:?}");
        }
        assert!(trace.take().iter().filter(|line| *line == "destroy a").count() >= 2);
    });
}

fn a_pools_last_instance_goes_if_its_memory_is_needed() {
    let app = limited(&[("a", "pooled"), ("b", "pooled")]);
    let waypoint = Waypoint::new();
    block_on(async {
        let builder = app.builder().extend(|extensions| waypoint.add_to(extensions));
        let application = builder.start().await.unwrap();
        perform(&application, "a", "allocate 100").await.unwrap();
        let release = async {
            waypoint.has_inside(10).await;
            waypoint.permits.add_permits(10);
        };
        let calls = join_all((0..10).map(|_| perform(&application, "b", "second wait")));
        let (answers, ()) = tokio::join!(calls, release);
        assert!(answers.iter().all(Result::is_ok), "{answers:?}");
    });
}

fn large_calls_leave_room_for_small_ones() {
    let app = limited(&[("a", "pooled"), ("b", "pooled")]);
    let waypoint = Waypoint::new();
    block_on(async {
        let builder = app.builder().extend(|extensions| waypoint.add_to(extensions));
        let application = builder.start().await.unwrap();
        let small = async {
            waypoint.has_inside(3).await;
            let release = async {
                waypoint.has_inside(3 + 8).await;
                waypoint.permits.add_permits(4 + 8);
            };
            tokio::join!(
                join_all((0..8).map(|_| perform(&application, "b", "second wait"))),
                release
            )
            .0
        };
        // Four of these would fit in the limit, and leave nothing.
        let (large, small) = tokio::join!(join_all((0..4).map(|_| perform(&application, "a", LARGE))), small);
        assert!(large.iter().chain(&small).all(Result::is_ok), "{large:?} {small:?}");
    });
}

/// Gives a call to the instance that the first word of its `say` names.
struct BySpeaker;

impl Scope for BySpeaker {
    fn key(&self, call: &Call) -> Option<String> {
        Some(call.arguments().ok()?[0].as_str()?.split(';').next()?.to_owned())
    }
}

fn an_instance_with_state_grows_past_the_memory_limit() {
    let app = App::new("app.limits.memory = '32MiB'\n[beans.a]\nsource = 'actor.wasm'\nscope = 'speaker'");
    block_on(async {
        let builder = app
            .builder()
            .extend(|extensions| _ = extensions.scope("speaker", BySpeaker));
        let application = builder.start().await.unwrap();
        for speaker in ["ada", "bob"] {
            let counted = perform(&application, "a", &format!("say {speaker}; count")).await;
            assert_eq!(counted.unwrap(), format!("{speaker}; 1"));
        }
        let counted = perform(&application, "a", "say bob; allocate 40; count").await.unwrap();
        assert!(counted.ends_with("; 2"), "{counted}");
    });
}

fn a_memory_limit_without_a_unit_is_refused() {
    let (code, _, log) = output(&mut App::new("app.limits.memory = 512").command(&["check"]));
    assert_ne!(code, 0);
    assert_contains(&log, "`app.limits.memory` is 512 bytes");
}

fn a_call_that_gets_no_memory_is_overloaded_and_a_singleton_keeps_its_state() {
    let app = limited(&[("a", "pooled"), ("counter", "singleton")]);
    let waypoint = Waypoint::new();
    block_on(async {
        let builder = app.builder().extend(|extensions| waypoint.add_to(extensions));
        let application = builder.start().await.unwrap();
        assert_eq!(perform(&application, "counter", "count").await.unwrap(), "1");
        let beside = async {
            waypoint.has_inside(3).await;
            let refusal = application.call("a", "perform", &[json!(LARGE)]).await.unwrap_err();
            assert_contains(&refusal.to_string(), "are at `app.limits.memory`, which is 88MiB");
            assert_contains(&format!("{refusal:?}"), "overloaded");
            let through = perform(&application, "counter", "first allocate 20").await;
            assert!(through.is_ok(), "{through:?}");
            let counted = perform(&application, "counter", "allocate 40; count").await.unwrap();
            assert!(counted.ends_with("; 2"), "{counted}");
            waypoint.permits.add_permits(3);
        };
        let (answers, ()) = tokio::join!(join_all((0..3).map(|_| perform(&application, "a", LARGE))), beside);
        assert!(answers.iter().all(Result::is_ok), "{answers:?}");
    });
}
