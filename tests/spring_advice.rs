//! Each row of `spring/advice-order.tsv`, with the aspects as beans and as host code.

use std::future::ready;

use serde_json::{Value, json};
use wasmboot::{Aspect, Builder, Call, Failure, Order, Reply};

use crate::support::{App, Trace, block_on, clerk, table};

crate::trials![
    aspects_that_are_beans_run_in_springs_order,
    aspects_of_the_host_run_in_springs_order
];

const POINTCUT: &str = "bean(target) && execution(perform)";

fn aspects_that_are_beans_run_in_springs_order() {
    each_row(true, |builder, aspect, _| {
        let advice = aspect["advice"].as_array().unwrap();
        let does = advice
            .iter()
            .flat_map(|it| [text(&it["does"]), text(&it["kind"])].map(|what| format!("{}:{what}", text(&it["name"]))));
        let mut settings = vec![
            ("parent".to_owned(), "adviser".to_owned()),
            ("config.does".to_owned(), Vec::from_iter(does).join(",")),
        ];
        settings.extend(
            aspect["order"]
                .as_i64()
                .map(|order| ("order".to_owned(), order.to_string())),
        );
        settings.extend(advice.iter().map(|it| {
            (
                format!("functions.{}.{}", text(&it["name"]), text(&it["kind"])),
                POINTCUT.to_owned(),
            )
        }));
        builder.extend(|extensions| _ = extensions.define(text(&aspect["name"]), settings))
    });
}

fn aspects_of_the_host_run_in_springs_order() {
    each_row(false, |builder, written, trace| {
        let order = written["order"]
            .as_i64()
            .map_or(Order::Last, |order| Order::Ordered(order as i32));
        let aspect = written["advice"].as_array().unwrap().iter().fold(
            Aspect::new(text(&written["name"])).order(order),
            |aspect, it| {
                let name = text(&it["name"]);
                let does = text(&it["does"]).to_owned();
                let trace = trace.clone();
                let label = format!("{}.{name}", text(&written["name"]));
                if it["kind"] == "around" {
                    return aspect.around(name, POINTCUT, move |call| {
                        around(call, label.clone(), does.clone(), trace.clone())
                    });
                }
                let advice = move |call: &Call| {
                    trace.push(&label);
                    if does == "fail" {
                        Err(call.fail("advice-failure"))
                    } else {
                        Ok(())
                    }
                };
                match text(&it["kind"]) {
                    "before" => aspect.before(name, POINTCUT, advice),
                    "after" => aspect.after(name, POINTCUT, move |call, _| advice(call)),
                    "after-returning" => aspect.after_returning(name, POINTCUT, move |call, _| advice(call)),
                    _ => aspect.after_throwing(name, POINTCUT, move |call, _| advice(call)),
                }
            },
        );
        builder.extend(|extensions| _ = extensions.aspect(aspect))
    });
}

async fn around(call: Call, label: String, does: String, trace: Trace) -> Result<Reply, Failure> {
    trace.push(format!("{label}:enter"));
    let throws = |outcome: &Result<Reply, Failure>| outcome.as_ref().map_or(true, Reply::is_err);
    let mut outcome = if does == "skip" {
        call.reply(json!({ "ok": "" }))
    } else {
        call.try_clone().unwrap().proceed().await
    };
    if throws(&outcome) && does == "retry" {
        outcome = call.proceed().await;
    } else if throws(&outcome) && does == "recover" {
        outcome = call.reply(json!({ "ok": "" }));
    }
    trace.push(format!("{label}:{}", if throws(&outcome) { "throw" } else { "return" }));
    outcome
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A row whose target fails runs twice, once with an `err` and once with a trap.
fn each_row(are_beans: bool, add: impl Fn(Builder, &Value, &Trace) -> Builder) {
    let app = App::new(
        "[beans.target]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\n[beans.adviser]\nabstract = true\nsource = 'adviser.wasm'\nrole = 'infrastructure'",
    );
    let rows = table("advice-order.tsv");
    assert_eq!(rows.len(), 31);
    for row in rows {
        let [id, aspects, target, sequence, caller_saw] = &row[..] else {
            panic!("{row:?}")
        };
        let trace = Trace::default();
        let aspects = aspects.parse::<Value>().unwrap();
        let advice_trace = trace.clone();
        let target_trace = trace.clone();
        let builder = app
            .builder()
            .listener(move |event: &wasmboot::Event, _: &wasmboot::Bootstrap| {
                if event.name == "target" {
                    target_trace.push("target");
                }
            });
        let builder = builder.extend(|extensions| {
            if !are_beans {
                return;
            }
            extensions.host_bean("trace", "test:adviser/trace", move |call: Call| {
                advice_trace.push(text(&call.arguments().unwrap()[0]));
                ready(call.reply(Value::Null))
            });
        });
        let builder = aspects
            .as_array()
            .unwrap()
            .iter()
            .fold(builder, |builder, aspect| add(builder, aspect, &trace));
        block_on(async {
            let application = builder.start().await.unwrap();
            for end in if target == "fails" {
                &["fail target-failure", "trap"][..]
            } else {
                &[""]
            } {
                let saw = match clerk(&application, "target", &format!("publish target | {end}")).await {
                    Ok(_) => "ok".to_owned(),
                    Err(error) if error.contains("advice-failure") => "error:advice-failure".to_owned(),
                    Err(error) if error.contains("target-failure") || error.contains("`target` trapped") => {
                        "error:target-failure".to_owned()
                    }
                    Err(other) => other,
                };
                assert_eq!(
                    (&json!(trace.take()).to_string(), &saw),
                    (sequence, caller_saw),
                    "row {id}, {end}"
                );
            }
            application.close().await;
        });
    }
}
