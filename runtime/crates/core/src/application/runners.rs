//! Runs the beans that export `wasmboot:bean/runner` or `wasi:cli/run`.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::context::{Bean, Call, Caller, Context, Failure, FailureKind, Interrupt};
use crate::plan::interfaces::{COMMAND, RUNNER};
use wasmboot_config::diagnostics::Problem;

/// Returns the first exit code that is not 0. No runner runs after that one.
pub(super) async fn run(context: &Context, arguments: &[String], interrupt: &Interrupt) -> Result<u8, Problem> {
    let mut runners = context.exporting_any(&[RUNNER, COMMAND]);
    runners.sort_by_key(|bean| bean.definition.order());
    for bean in runners {
        let caller = context.caller();
        let outcome = tokio::select! {
            biased;
            () = interrupt.requested() => None,
            outcome = run_one(&bean, arguments, &caller) => Some(outcome),
        };
        caller.finish().await;
        let interrupted = || {
            Problem::error("interrupted", format!("a signal ended the runner `{}`", bean.name())).fix("run it again")
        };
        let exit_code = match outcome.ok_or_else(interrupted)? {
            Ok(exit_code) => exit_code,
            Err(failure) => match failure.kind() {
                FailureKind::Exit(code) if failure.bean() == bean.name() => u8::try_from(code).unwrap_or(1),
                _ => return Err(failure.with_code("run-failed").into()),
            },
        };
        if exit_code != 0 {
            tracing::error!(bean = bean.name(), "It ended with the exit code {exit_code}");
            return Ok(exit_code);
        }
    }
    Ok(0)
}

async fn run_one(bean: &Arc<Bean>, arguments: &[String], caller: &Caller) -> Result<u8, Failure> {
    if bean.definition.exports(RUNNER) {
        return Call::of_export(bean, RUNNER, "run", &[parse_arguments(arguments)], caller)?
            .invoke()
            .await;
    }
    let reply = Call::of_export(bean, COMMAND, "run", &[], caller)?.proceed().await?;
    let has_failed = reply.result()?.get("err").is_some();
    Ok(u8::from(has_failed))
}

/// Builds the `arguments` record. Everything after `--` is positional.
fn parse_arguments(raw: &[String]) -> Value {
    let mut options = Vec::new();
    let mut positional = Vec::new();
    let mut rest = raw.iter();
    while let Some(argument) = rest.next() {
        match argument.strip_prefix("--") {
            Some("") => positional.extend(rest.by_ref()),
            Some(option) => options.push(match option.split_once('=') {
                Some((name, value)) => (name, Some(value)),
                None => (option, None),
            }),
            None => positional.push(argument),
        }
    }
    json!({ "raw": raw, "options": options, "positional": positional })
}
