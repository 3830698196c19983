//! The advice `transactional`: it runs each call in a scope, and commits or rolls back by the call's outcome.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use super::{Options, ScopeGuard};
use crate::DEFAULT;
use crate::settings::FunctionSettings;
use crate::source::DataSource;
use crate::transaction::{Propagation, TransactionSettings};
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::{Call, CallEvent, Failure, Function, Interceptor, Reply};
use wasmboot_sandbox::is_same_name;

pub(crate) struct Transactional {
    source: Arc<DataSource>,
    name: Arc<str>,
    function: String,
    options: Options,
    /// Each error case that the settings name, with whether it rolls back.
    rules: Vec<(String, bool)>,
}

impl Transactional {
    pub fn new(
        function: Function<'_, FunctionSettings>,
        settings: &TransactionSettings,
        source: Arc<DataSource>,
    ) -> Result<Self, Problem> {
        let rolling_back = settings.rollback_for.iter().map(|case| (case, true));
        let committing = settings.no_rollback_for.iter().map(|case| (case, false));
        let rules = rolling_back.chain(committing);
        // The settings of a bean or a pointcut apply to functions with different errors, so only a function's own are checked.
        if function.settings.transactional.is_some() {
            for (case, _) in rules.clone().filter(|(case, _)| case.value != "*") {
                function.check_error_case(case)?;
            }
        }
        Ok(Self {
            source,
            name: format!("{}.{}", function.bean.name(), function.name()).into(),
            function: function.name().to_string(),
            options: Options {
                propagation: settings.propagation,
                isolation: settings.isolation,
                is_read_only: settings.read_only,
                timeout: settings.timeout,
            },
            rules: rules
                .map(|(case, rolls_back)| (case.value.clone(), rolls_back))
                .collect(),
        })
    }

    /// `internal` stands for a trap in a nested call, so `*` does not cover it.
    fn commits_after(&self, reply: &Reply) -> bool {
        let rule = |case: &str| {
            self.rules
                .iter()
                .find(|(named, _)| is_same_name(named, case))
                .map(|(_, rolls_back)| !rolls_back)
        };
        if !reply.is_err() {
            return true;
        }
        let cases = reply.error_cases();
        let named = cases.iter().rev().find_map(|case| rule(case));
        let is_internal = cases.iter().any(|case| case == "internal");
        named.or_else(|| rule("*").filter(|_| !is_internal)).unwrap_or(false)
    }
}

#[async_trait]
impl Interceptor for Transactional {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let bean = call.bean.clone();
        let fail = |error: SqlError| {
            let failure = Failure::failed(&bean, error.message).in_function(&self.function);
            failure.fix(match error.kind {
                ErrorKind::RolledBack => {
                    "let that failure end the transaction, or give the function that failed the propagation `nested`"
                }
                ErrorKind::Contention => "add `retry` to the function that begins the transaction",
                ErrorKind::Invalid => "check the propagations of these functions",
                ErrorKind::Unavailable => "check the database, or raise its `pool.max` or `pool.timeout`",
                _ => "satisfy the constraint, which is checked at the commit",
            })
        };
        let (scope_guard, within) = ScopeGuard::begin(&self.source, &call.caller, &self.name, &self.options)
            .await
            .inspect_err(|error| error.report_to(&call.caller))
            .map_err(|error| match error.kind {
                ErrorKind::Unavailable => fail(error).with_code("overloaded"),
                _ => fail(error).with_code("transaction"),
            })?;
        call.caller = scope_guard.with_deadline(within.clone());
        let outcome = call.proceed().await;
        let has_succeeded = outcome.as_ref().is_ok_and(|reply| self.commits_after(reply));
        scope_guard
            .end(&within, has_succeeded)
            .await
            .inspect_err(|error| error.report_to(&within))
            .map_err(|error| match error.kind {
                ErrorKind::Unavailable => fail(error).fix("check the database"),
                _ => fail(error),
            })
            .map_err(|failure| failure.with_code("transaction"))?;
        if has_succeeded && scope_guard.is_new() && outcome.as_ref().is_ok_and(Reply::is_err) {
            within.record(CallEvent::MayHaveCommitted);
        }
        outcome
    }
}

impl fmt::Display for Transactional {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options {
            propagation,
            is_read_only,
            ..
        } = self.options;
        let traits = [
            serde_json::json!(propagation)
                .as_str()
                .filter(|_| propagation != Propagation::Required)
                .map(str::to_owned),
            is_read_only.then(|| "read-only".to_owned()),
            (self.source.name != DEFAULT).then(|| format!("on {}", self.source.name)),
        ];
        match Vec::from_iter(traits.into_iter().flatten()).join(", ").as_str() {
            "" => f.write_str("transactional"),
            traits => write!(f, "transactional ({traits})"),
        }
    }
}
