//! `retry`: calls a function again after a failure or an error, with growing pauses.

mod interceptor;
mod settings;

use std::sync::Arc;

use interceptor::RetryInterceptor;
use settings::{ON_FAILURE, RetryFunctionSettings, RetryRuleSettings, RetrySettings};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::Function;
use wasmboot_core::starter::{Declaration, Planning, Setup, Starter};

/// Outside the transaction, so that each attempt has a new one.
const ORDER: i32 = 400;
/// Each attempt gets the bean's whole time-out, and a component's own metadata must not multiply that at will.
const MAX_ATTEMPTS: u32 = 100;

pub struct RetryStarter;

impl Starter for RetryStarter {
    const NAME: &'static str = "retry";

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = RetryFunctionSettings;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.rule_settings::<RetryRuleSettings>();
    }

    fn new(_: &(), _: &mut Setup<'_>) -> Option<Arc<Self>> {
        Some(Arc::new(Self))
    }

    /// A function's own setting wins, and otherwise that of the first rule which has one.
    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for function in plan.functions() {
            let from_rules = || {
                function
                    .rules::<RetryRuleSettings>()
                    .find_map(|rule| rule.retry.as_ref())
            };
            let retry = function.settings.retry.as_ref().or_else(from_rules);
            let Some(retry) = retry.filter(|retry| retry.0.enabled) else {
                continue;
            };
            let settings = retry.0.clone();
            let checked = check(function, &settings).map_err(|problem| problem.at(&retry.place));
            if plan.ok_or_report(function.bean, checked).is_some() {
                let name = format!("retry ({} attempts)", settings.attempts);
                plan.advise(function, ORDER, name, Arc::new(RetryInterceptor { settings }));
            }
        }
    }
}

fn check(function: Function<'_, RetryFunctionSettings>, settings: &RetrySettings) -> Result<(), Problem> {
    if settings.attempts.get() > MAX_ATTEMPTS || settings.multiplier < 1.0 {
        let message = format!("the `retry` of {function} is out of range");
        let fix = format!("keep `attempts` at {MAX_ATTEMPTS} or below, and `multiplier` at 1 or above");
        return Err(Problem::error("invalid-value", message).fix(fix));
    }
    // A rule applies to many functions, which need not all have the error cases that it names.
    let is_from_a_rule = function.settings.retry.is_none();
    if !is_from_a_rule {
        for case in settings.on.iter().filter(|case| case.value != ON_FAILURE) {
            function.check_error_case(case)?;
        }
    }
    function.require_plain_values("retry")
}
