//! Advice under concurrency and over time. The tests that need only a command are in `cases/aspects`.

use futures_util::future::join_all;
use serde_json::json;
use wasmboot::{Aspect, Bootstrap, Event};

use crate::support::{App, Running, Trace, assert_contains, block_on, clerk, eventually_async, get, output};

crate::trials![
    advice_applies_to_every_entry_point,
    concurrent_misses_share_one_load,
    a_load_is_not_cached_after_a_concurrent_eviction,
    schedules_keep_running_after_failures,
    scheduled_calls_never_overlap_and_stop_with_the_application,
    host_advice_sees_annotations_and_may_change_arguments,
];

fn advice_applies_to_every_entry_point() {
    let app = App::new(
        r#"
        [beans.user]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        functions.perform.route = "GET /user"

        [beans.target]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        config.tick = "status"
        transactional = true
        functions.perform.route = "GET /target"
        functions.hear.listen = "news"
        functions.tick.schedule.initial-delay = "1ms"

        [beans.watcher]
        source = "watcher.wasm"
        role = "infrastructure"
        functions.praise.after-returning = "bean(target)"
        "#,
    );
    let mut server = app.serve();
    if !server.log.contains("tick returned") {
        server.wait_for("tick returned");
    }
    assert_eq!(
        get(server.address, "/target?script=say+route|status").1,
        "route; target.perform new"
    );
    assert_eq!(
        get(
            server.address,
            "/user?script=call+target+[say+bean|status]|publish+news+[status]"
        )
        .1,
        "bean; target.perform new"
    );
    let (_, result, log) = output(&mut app.command(&["call", "target", r#"perform("say command|status")"#]));
    assert_contains(&result, "target.perform new");
    assert!(!log.contains("tick"), "{log}");

    let log = server.stop() + &log;
    for part in [
        "target.tick new",
        "target.hear new",
        "hear returned",
        r#"{"ok":"route"#,
        r#"{"ok":"bean"#,
        r#"{"ok":"command"#,
    ] {
        assert_contains(&log, part);
    }
}

const CACHED: &str = "[beans.a]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.look-up.cache.key = 'id'\nfunctions.change.evict = [{ name = 'a', key = 'id' }]";

fn concurrent_misses_share_one_load() {
    let app = App::new(CACHED);
    let loads = Trace::default();
    let shared = loads.clone();
    let builder = app.builder().listener(move |event: &Event, _: &Bootstrap| {
        if let Some(id) = event.payload.as_str() {
            shared.push(id);
        }
    });
    block_on(async {
        let application = builder.start().await.unwrap();
        // The load takes time, so that the other calls miss while it runs.
        let look_up = async |id: u32, end: &str| {
            application
                .call(
                    "a",
                    "look-up",
                    &[json!(id), json!(format!("publish load [{id}] | sleep 200 | {end}"))],
                )
                .await
        };
        let results = join_all((0..40).map(|at| look_up(at % 2, "say found"))).await;
        assert!(results.iter().all(|result| result.as_ref().unwrap()["ok"] == "found"));
        let mut ids = loads.take();
        ids.sort();
        assert_eq!(ids, ["0", "1"]);

        // A caller that waits for a load that fails loads again itself. It neither hangs nor gets the other's error.
        let (failed, found) = tokio::join!(look_up(2, "trap"), async {
            while loads.take().is_empty() {
                tokio::task::yield_now().await;
            }
            look_up(2, "say found").await
        });
        assert!(failed.is_err() && found.unwrap()["ok"] == "found");
        application.close().await;
    });
}

fn a_load_is_not_cached_after_a_concurrent_eviction() {
    let app = App::new(&format!(
        "{CACHED}\n[beans.user]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'"
    ));
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let script = "call a look-up 1 [say stale | call user [call a change 1 []]] | call a look-up 1 [say fresh] | call a look-up 1 [say unused]";
        assert_eq!(
            clerk(&application, "user", script).await.unwrap(),
            "stale; fresh; fresh"
        );
        // A load that looks up its own key does not wait for itself.
        assert_eq!(
            clerk(
                &application,
                "user",
                "call a look-up 2 [call user [call a look-up 2 [say inner]]]"
            )
            .await
            .unwrap(),
            "inner"
        );
        application.close().await;
    });
}

fn schedules_keep_running_after_failures() {
    let app = App::new(
        r#"
        [beans.by-cron]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        config.tick = "fail-until 2"
        functions.tick.schedule = "* * * * * *"

        [beans.by-delay]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        config.tick = "log [who] | trap"
        functions.tick = { schedule.fixed-delay = "300ms", roles = ["batch"] }

        [beans.once]
        source = "clerk.wasm"
        allow.datasources = ["default"]
        config.tick = "say only this"
        functions.tick.schedule.initial-delay = 0

        [app.security]
        system-roles = ["batch"]
        "#,
    );
    let mut running = Running::new(app.command(&["run"]));
    running.wait_for("at 2");
    while running.log.matches("system batch").count() < 2 {
        running.wait_for("system batch");
    }
    let log = running.stop();
    assert_contains(
        &log,
        r#"A scheduled call failed: `by-cron` failed in `tick`: {"declined":"not yet"}"#,
    );
    assert_contains(&log, "A scheduled call failed: `by-delay` trapped");
    assert_eq!(log.matches("only this").count(), 1);
}

fn scheduled_calls_never_overlap_and_stop_with_the_application() {
    let app = App::new(
        "[beans.a]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nconfig.tick = 'publish step [in] | sleep 30 | publish step [out]'\nfunctions.tick.schedule.fixed-rate = '5ms'",
    );
    let steps = Trace::default();
    let mut seen = Vec::new();
    let shared = steps.clone();
    let builder = app.builder().listener(move |event: &Event, _: &Bootstrap| {
        if let Some(step) = event.payload.as_str() {
            shared.push(step);
        }
    });
    block_on(async {
        let application = builder.start().await.unwrap();

        for goal in [7, 15] {
            eventually_async("the schedule has run often enough", async || {
                seen.extend(steps.take());
                seen.len() >= goal
            })
            .await;
            application.stop().await;
            seen.extend(steps.take());
            // Nothing may happen for ten periods of the schedule.
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            assert!(
                steps.take().is_empty() && seen.chunks(2).all(|pair| pair == ["in", "out"]),
                "{seen:?}"
            );
            application.start().await.unwrap();
        }
        application.close().await;
    });
}

fn host_advice_sees_annotations_and_may_change_arguments() {
    let app = App::new(
        "[beans.a]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nannotations.layer = 'service'\nfunctions.perform = { annotations.audit = 'full', params.script.annotations.free = true }",
    );
    let aspect = Aspect::new("echo").around("describe", "@args(free)", |mut call: wasmboot::Call| async move {
        let seen = format!(
            "say {:?} {:?} {:?}",
            call.annotations(),
            call.bean_annotations(),
            Vec::from_iter(
                call.parameters()
                    .into_iter()
                    .map(|name| (name, call.parameter_annotations(name)))
            )
        );
        call.set_arguments(&[json!(seen)])?;
        call.proceed().await
    });
    let start = |aspect: Aspect| app.builder().extend(|extensions| _ = extensions.aspect(aspect)).start();
    block_on(async {
        let application = start(aspect).await.unwrap();
        assert_eq!(
            clerk(&application, "a", "trap").await.unwrap(),
            r#"[("audit", "full")] [("layer", "service")] [("script", [("free", "true")])]"#
        );
        application.close().await;

        let error = start(Aspect::new("broken").before("first", "bean(a", |_| Ok(())))
            .await
            .err()
            .unwrap();
        assert_contains(&error.to_string(), "the advice `first` of the host's aspect `broken`");
    });
}
