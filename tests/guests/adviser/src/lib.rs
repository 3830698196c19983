//! An aspect whose functions get their kinds and pointcuts from a manifest, and report each step to the trace.

use wasmboot_sdk::context;
use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:adviser@1.0.0;
    interface trace { note: func(line: string); }
    interface advice {
        use wasmboot:extension/types@0.1.0.{call};

        around: func(call: call) -> result<option<string>, string>;
        before: func(call: call) -> result<_, string>;
        after: func() -> result<_, string>;
        after-returning: func() -> result<_, string>;
        after-throwing: func() -> result<_, string>;
        x: func();
        y: func();
        z: func();
    }
    world adviser { import trace; import wasmboot:extension/invocation@0.1.0; export advice; }"
);

#[derive(Settings)]
struct Config {
    /// Such as `before:fail`, and `x:around` for one of the three that is of that kind.
    #[setting(default = [])]
    does: Vec<String>,
}

fn does(name: &str, what: &str) -> bool {
    Config::get().does.contains(&format!("{name}:{what}"))
}

fn note(what: &str) {
    trace::note(&format!("{}.{what}", context::bean_name()));
}

fn simple(name: &str) -> Result<(), String> {
    note(name);
    if does(name, "fail") {
        Err("advice-failure".to_owned())
    } else {
        Ok(())
    }
}

fn around(name: &str) -> Option<String> {
    note(&format!("{name}:enter"));
    let returns = || {
        invocation::proceed(None)
            .and_then(|()| invocation::returned())
            .is_ok_and(|result| result.starts_with("{\"ok\""))
    };
    let has_returned = !does(name, "skip") && (returns() || (does(name, "retry") && returns()));
    let replies = !has_returned && (does(name, "skip") || does(name, "recover"));
    note(&format!(
        "{name}:{}",
        if has_returned || replies { "return" } else { "throw" }
    ));
    replies.then(|| r#"{"ok": ""}"#.to_owned())
}

fn either(name: &str) {
    if does(name, "around") {
        _ = around(name)
    } else {
        note(name)
    }
}

struct Adviser;

#[bean]
impl advice::Guest for Adviser {
    fn around(_: advice::Call) -> Result<Option<String>, String> {
        Ok(around("around"))
    }

    fn before(_: advice::Call) -> Result<(), String> {
        simple("before")
    }

    fn after() -> Result<(), String> {
        simple("after")
    }

    fn after_returning() -> Result<(), String> {
        simple("after-returning")
    }

    fn after_throwing() -> Result<(), String> {
        simple("after-throwing")
    }

    fn x() {
        either("x");
    }

    fn y() {
        either("y");
    }

    fn z() {
        either("z");
    }
}
