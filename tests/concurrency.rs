//! Scopes under concurrent calls, deadlocks, and long chains of beans.

use std::fmt::Write;
use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::json;
use tokio::sync::Barrier;
use wasmboot::{Call, Extensions};

use crate::support::{
    App, PendingRequest, Trace, assert_contains, block_on, eventually, eventually_async, get, perform,
};

crate::trials![
    a_singleton_runs_one_call_at_a_time,
    a_long_queue_suggests_pooling,
    a_pool_grows_to_its_limit_and_shrinks_when_idle,
    resources_are_routed_to_the_pooled_instance_that_owns_them,
    a_deadlock_between_two_calls_fails_at_once,
    a_spinning_guest_does_not_block_the_others,
    a_chain_of_a_thousand_beans_starts_answers_and_closes,
];

/// Adds a host bean for `second` that returns only once `count` calls are waiting in it.
fn barrier_bean(count: usize) -> impl FnOnce(&mut Extensions) {
    let barrier = Arc::new(Barrier::new(count));
    move |extensions| {
        extensions.host_bean("meeting", "test:actor/second", move |call: Call| {
            let barrier = barrier.clone();
            async move {
                barrier.wait().await;
                call.reply(json!({ "ok": "" }))
            }
        });
    }
}

fn a_singleton_runs_one_call_at_a_time() {
    let app = App::new("[beans.a]\nsource = 'actor.wasm'");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let answers = join_all((0..20).map(|_| perform(&application, "a", "count; sleep 2; count"))).await;
        for pair in (1..40).step_by(2).map(|first| Ok(format!("{first}; {}", first + 1))) {
            assert!(answers.contains(&pair), "{answers:?}");
        }
    });
}

fn a_long_queue_suggests_pooling() {
    let mut server = App::new("[beans.web]\nsource = 'handler.wasm'\nscope = 'singleton'").serve();
    let address = server.address;
    std::thread::scope(|scope| {
        let blocking = PendingRequest::start(address, "POST /wait");
        for _ in 0..24 {
            scope.spawn(move || assert_eq!(get(address, "/count").0, 200));
        }
        eventually("the queue is reported", || server.has_logged("set scope"));
        assert_eq!(blocking.finish().status, 200);
    });
    assert_eq!(
        server.stop().matches("set scope = \"pooled\" in [beans.web]").count(),
        1
    );
}

fn a_pool_grows_to_its_limit_and_shrinks_when_idle() {
    let app = App::new("[beans.a]\nsource = 'actor+lifecycle.wasm'\nscope = 'pooled'\npool = { max = 3, idle = '1s' }");
    let trace = Trace::default();
    block_on(async {
        let builder = app
            .builder()
            .extend(barrier_bean(3))
            .extend(|extensions| trace.add_to(extensions, |line| Some(line.to_owned())));
        let application = builder.start().await.unwrap();
        assert_eq!(trace.take(), ["init a"]);
        assert!(
            join_all((0..12).map(|_| perform(&application, "a", "second meet")))
                .await
                .iter()
                .all(Result::is_ok)
        );
        let mut lines = Vec::new();
        eventually_async("the pool has shrunk", async || {
            lines.extend(trace.take());
            lines.len() >= 4
        })
        .await;
        assert_eq!(lines, ["init a", "init a", "destroy a", "destroy a"]);
        application.close().await;
        assert_eq!(trace.take(), ["destroy a"]);
    });
}

fn resources_are_routed_to_the_pooled_instance_that_owns_them() {
    let pooled = |name| format!("[beans.{name}]\nsource = '{name}.wasm'\nscope = 'pooled'\npool.idle = '1ms'\n");
    let app =
        App::new(&(pooled("owner") + &pooled("client") + "[beans.middle]\nsource = 'middle.wasm'\nscope = 'request'"));
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let name = [json!("through")];
        for answer in join_all((0..200).map(|_| application.call("client", "scenario", &name))).await {
            assert_contains(answer.unwrap().as_str().unwrap(), "(Ok(11), Ok(12), Ok(17)) Some(5)");
        }
    });
}

fn a_deadlock_between_two_calls_fails_at_once() {
    let bean = |name, other| format!("[beans.{name}]\nsource = 'actor.wasm'\nwire.first = '{other}'\n");
    let app = App::new(&format!(
        "app.allow-circular-references = true\n{}{}",
        bean("a", "b"),
        bean("b", "a")
    ));
    block_on(async {
        let application = app.builder().extend(barrier_bean(2)).start().await.unwrap();
        let answers =
            join_all(["a", "b"].map(|bean| perform(&application, bean, "second meet; first say through"))).await;
        let (through, refused): (Vec<_>, Vec<_>) = answers.into_iter().partition(Result::is_ok);
        assert_eq!(through, [Ok("through".to_owned())]);
        let error = refused[0].clone().unwrap_err();
        assert!(
            error.ends_with("could never end: a → b → a") || error.ends_with("could never end: b → a → b"),
            "{error}"
        );
    });
}

fn a_spinning_guest_does_not_block_the_others() {
    let app = App::new("[beans.a]\nsource = 'actor.wasm'\nscope = 'pooled'\nlimits.timeout = '25s'");
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(async {
        let application = app.builder().start().await.unwrap();
        tokio::select! {
            biased;
            spun = perform(&application, "a", "spin") => panic!("the only thread was not shared: {spun:?}"),
            answer = perform(&application, "a", "sleep 50; say done") => assert_eq!(answer.unwrap(), "done"),
        }
    });
}

fn a_chain_of_a_thousand_beans_starts_answers_and_closes() {
    let mut manifest = String::new();
    for number in (0..1000).rev() {
        writeln!(
            manifest,
            "[beans.b{number}]\nsource = 'actor+lifecycle.wasm'\nwire.first.qualifier = 'b{}'",
            number - 1
        )
        .unwrap();
    }
    let app = App::new(&manifest);
    let trace = Trace::default();
    block_on(async {
        let builder = app
            .builder()
            .extend(|extensions| trace.add_to(extensions, |line| Some(line.to_owned())));
        let application = builder.start().await.unwrap();
        assert_eq!(perform(&application, "b999", "last name").await.unwrap(), "b0");
        application.close().await;
    });
    let expected = (0..1000)
        .map(|number| format!("init b{number}"))
        .chain((0..1000).rev().map(|number| format!("destroy b{number}")));
    assert!(trace.take().into_iter().eq(expected));
}
