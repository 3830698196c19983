//! `transactional`: runs a function's calls in a scope, which their outcome ends.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use super::{Open, Options};
use crate::DEFAULT;
use crate::source::DataSource;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Located, Shorthand};
use wasmboot_core::context::{Call, Failure, Function, Happening, Interceptor, Reply};
use wasmboot_core::plan::advice::{Propagation, TransactionSettings};
use wasmboot_sandbox::is_same_name;

pub(crate) struct Transactional {
    source: Arc<DataSource>,
    name: Arc<str>,
    options: Options,
    /// Each case that is named, with whether it rolls back.
    rules: Vec<(String, bool)>,
}

impl Transactional {
    pub fn new(
        function: Function<'_>,
        settings: &Located<Shorthand<TransactionSettings>>,
        source: Arc<DataSource>,
    ) -> Result<Self, Problem> {
        let settings = &settings.0;
        let rules = || {
            settings
                .rollback_for
                .iter()
                .map(|case| (case, true))
                .chain(settings.no_rollback_for.iter().map(|case| (case, false)))
        };
        // What a bean or a pointcut says is for functions with different errors.
        for (case, _) in rules().filter(|(case, _)| case.value != "*" && !settings.is_shared) {
            function.check_error_case(case)?;
        }
        Ok(Self {
            source,
            name: format!("{}.{}", function.bean.name(), function.name()).into(),
            options: Options {
                propagation: settings.propagation,
                isolation: settings.isolation,
                is_read_only: settings.read_only,
                timeout: settings.timeout,
            },
            rules: rules()
                .map(|(case, rolls_back)| (case.value.clone(), rolls_back))
                .collect(),
        })
    }

    /// `internal` stands for a trap further in, so `*` does not cover it.
    fn commits_after(&self, reply: &Reply) -> bool {
        let rule = |case: &str| {
            self.rules
                .iter()
                .find(|(named, _)| is_same_name(named, case))
                .map(|(_, rolls_back)| !rolls_back)
        };
        !reply.is_err() || {
            let cases = reply.error_cases();
            let named = cases.iter().rev().find_map(|case| rule(case));
            named
                .or_else(|| rule("*").filter(|_| !cases.iter().any(|case| case == "internal")))
                .unwrap_or(false)
        }
    }
}

#[async_trait]
impl Interceptor for Transactional {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let (bean, function) = (call.bean.clone(), call.function().to_owned());
        let fail = |error: SqlError| {
            let failure = Failure::failed(&bean, error.message).in_function(&function);
            failure.fix(match error.kind {
                ErrorKind::RolledBack => {
                    "let that failure end the transaction, or give the function that failed the propagation `nested`"
                }
                ErrorKind::Contention => "add `retry` to the function that begins the transaction",
                ErrorKind::Invalid => "see to the propagations of these functions",
                ErrorKind::Unavailable => "see to the database, or raise its `pool.max` or `pool.timeout`",
                _ => "see to the constraint, which is checked at the commit",
            })
        };
        let (open, within) = Open::begin(&self.source, &call.caller, &self.name, &self.options)
            .await
            .inspect_err(|error| error.report_to(&call.caller))
            .map_err(|error| match error.kind {
                ErrorKind::Unavailable => fail(error).coded("overloaded"),
                _ => fail(error).coded("transaction"),
            })?;
        call.caller = open.hurry(within.clone());
        let outcome = call.proceed().await;
        let has_succeeded = outcome.as_ref().is_ok_and(|reply| self.commits_after(reply));
        open.end(&within, has_succeeded)
            .await
            .inspect_err(|error| error.report_to(&within))
            .map_err(|error| fail(error).coded("transaction"))?;
        if has_succeeded && open.is_new() && outcome.as_ref().is_ok_and(Reply::is_err) {
            within.note(Happening::MayHaveCommitted);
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
