//! `timed` and `logged`: a line in the log for each call.

mod format;
mod interceptor;
mod settings;

use std::sync::Arc;

use interceptor::{LoggedInterceptor, TimedInterceptor};
use settings::{CallLogFunctionSettings, CallLogRuleSettings};
use wasmboot_core::starter::{Declaration, Planning, Setup, Starter};

/// Outside retries and the cache, so that a call has one line however it is answered.
const ORDER: i32 = 300;

pub struct CallLogStarter;

impl Starter for CallLogStarter {
    const NAME: &'static str = "call-log";

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = CallLogFunctionSettings;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.rule_settings::<CallLogRuleSettings>();
    }

    fn new(_: &(), _: &mut Setup<'_>) -> Option<Arc<Self>> {
        Some(Arc::new(Self))
    }

    /// A function's own setting wins, and otherwise that of the first rule which has one.
    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for function in plan.functions() {
            let own = function.settings;
            let rules = || function.rules::<CallLogRuleSettings>();

            let timed = own
                .timed
                .as_ref()
                .or_else(|| rules().find_map(|rule| rule.timed.as_ref()));
            if let Some(timed) = timed.filter(|timed| timed.0.enabled) {
                let threshold = timed.0.over.0;
                plan.advise(function, ORDER, "timed", Arc::new(TimedInterceptor { threshold }));
            }

            let logged = own.logged.or_else(|| rules().find_map(|rule| rule.logged));
            if logged == Some(true) {
                let interceptor = LoggedInterceptor::new(function.name(), function.signature());
                plan.advise(function, ORDER, "logged", Arc::new(interceptor));
            }
        }
    }
}
