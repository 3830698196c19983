//! A bean's function as advice, or as the interceptor of a bean post-processor.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use serde_json::Value;

use super::aspect::runs_after;
use super::{Function, guests};
use crate::context::calls::JoinPoint;
use crate::context::{Bean, Call, Failure, Interceptor, Reply};
use crate::plan::advice::AdviceKind;
use crate::plan::interfaces;
use wasmboot_config::diagnostics::Problem;
use wasmboot_sandbox::{FunctionId, Type, Values};

/// The fields of the record `call` of `wasmboot:extension/types`.
const CALL_FIELDS: [&str; 6] = [
    "bean",
    "interface",
    "function",
    "annotations",
    "bean-annotations",
    "parameters",
];

/// It holds its bean weakly, since the beans that it advises hold it.
#[derive(Clone)]
pub(super) struct GuestAdvice {
    bean: Weak<Bean>,
    function: Option<FunctionId>,
    kind: AdviceKind,
}

impl GuestAdvice {
    /// Uses the `intercept` function of a bean post-processor.
    pub fn interceptor(bean: &Arc<Bean>) -> Self {
        let function = bean
            .definition
            .world
            .exported_function(interfaces::INTERCEPTOR, "intercept");
        Self {
            bean: Arc::downgrade(bean),
            function,
            kind: AdviceKind::Around,
        }
    }

    /// Checks that an aspect's function has a type that this kind of advice may have.
    pub fn of(function: Function<'_>, kind: AdviceKind) -> Result<Self, Problem> {
        let signature = function.signature();
        let takes_call = match signature.params.as_slice() {
            [] => true,
            [Type::Record(fields)] => fields.iter().map(|(name, _)| name).eq(CALL_FIELDS),
            _ => false,
        };
        let ok = match &signature.result {
            Some(Type::Result(sides)) => &sides[0],
            other => other,
        };
        let has_valid_result = ok
            .as_ref()
            .is_none_or(|ok| kind == AdviceKind::Around && *ok == Type::Option(Type::String.into()));
        if takes_call && has_valid_result {
            return Ok(Self {
                bean: Arc::downgrade(function.bean),
                function: Some(function.id),
                kind,
            });
        }
        let ok = if kind == AdviceKind::Around {
            "option<string>"
        } else {
            "_"
        };
        Err(Problem::error(
            "type-mismatch",
            format!("{function} cannot be `{}` advice, since it is {signature}", kind.key()),
        )
        .fix(format!(
            "make it func(call: call) -> result<{ok}, string>, with `use wasmboot:extension/types@0.1.0.{{call}}`"
        )))
    }

    /// Calls the advice. Returns the JSON result that it has put in the call's place, if it has.
    async fn run(
        aspect: &Arc<Bean>,
        function: FunctionId,
        join_point: &Arc<JoinPoint>,
    ) -> Result<Option<String>, Failure> {
        let (description, caller) = match &*join_point.call.lock() {
            Some(call) => (call.describe(), call.caller.clone()),
            None => Default::default(),
        };
        let types = &aspect.signature(function).params;
        let arguments = Values::from_json(types, &[description][..types.len()]);
        let arguments = arguments.map_err(|error| Failure::failed(aspect, error.to_string()))?;
        let mut call = Call::new(aspect.clone(), function, arguments, caller);
        call.join_point = Some(join_point.clone());
        Ok(call.invoke::<Value>().await?.as_str().map(str::to_owned))
    }
}

#[async_trait]
impl Interceptor for GuestAdvice {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let Some((aspect, advice_function)) = self.bean.upgrade().zip(self.function) else {
            return Err(call.fail("the context of an aspect is closed"));
        };
        // An aspect does not advise its own calls. Otherwise advice that uses a bean which it matches would never end.
        if aspect.definition.is_aspect && call.caller.is_for_advice_of(&aspect) {
            return call.proceed().await;
        }
        let bean = call.bean.clone();
        let function = call.function;
        let join_point = match self.kind {
            AdviceKind::Around | AdviceKind::Before => JoinPoint::before(call, self.kind == AdviceKind::Around),
            _ => {
                let snapshot = call.snapshot();
                let outcome = call.proceed().await;
                if !runs_after(self.kind, &outcome) {
                    return outcome;
                }
                JoinPoint::after(snapshot, outcome)
            }
        };

        let advice_outcome = Self::run(&aspect, advice_function, &join_point).await;
        let call = join_point.call.lock().take();
        let outcome = join_point.outcome.lock().take();
        match (advice_outcome, outcome) {
            // The advice has only passed on the failure that `proceed` returned.
            (Err(own), Some(Err(failure))) if own.to_string().ends_with(&failure.to_string()) => Err(failure),
            (Err(own), _) => Err(own),
            (Ok(Some(result)), _) => guests::parse_reply(&aspect, &bean, function, &result),
            (Ok(None), Some(outcome)) => outcome,
            (Ok(None), None) => match call {
                Some(call) if self.kind == AdviceKind::Before => call.proceed().await,
                _ => Err(Failure::failed(&aspect, "it neither proceeded nor gave a result")
                    .in_function(aspect.function_name(advice_function))),
            },
        }
    }
}
