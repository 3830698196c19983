//! A bean's function as advice, or as the interceptor of a bean post-processor.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use serde_json::Value;

use super::aspect::follows;
use super::{Function, guests};
use crate::context::calls::Advised;
use crate::context::{Bean, Call, Failure, Interceptor, Reply, lock};
use crate::plan::advice::Kind;
use crate::plan::interfaces;
use wasmboot_config::diagnostics::Problem;
use wasmboot_sandbox::{FunctionId, Type, Values};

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
    kind: Kind,
}

impl GuestAdvice {
    pub fn interceptor(bean: &Arc<Bean>) -> Self {
        let function = bean
            .definition
            .world
            .exported_function(interfaces::INTERCEPTOR, "intercept");
        Self {
            bean: Arc::downgrade(bean),
            function,
            kind: Kind::Around,
        }
    }

    pub fn of(function: Function<'_>, kind: Kind) -> Result<Self, Problem> {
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
        let gives_result = ok
            .as_ref()
            .is_none_or(|ok| kind == Kind::Around && *ok == Type::Option(Type::String.into()));
        if takes_call && gives_result {
            return Ok(Self {
                bean: Arc::downgrade(function.bean),
                function: Some(function.id),
                kind,
            });
        }
        let ok = if kind == Kind::Around { "option<string>" } else { "_" };
        Err(Problem::error(
            "type-mismatch",
            format!("{function} cannot be `{}` advice, since it is {signature}", kind.key()),
        )
        .fix(format!(
            "make it func(call: call) -> result<{ok}, string>, with `use wasmboot:extension/types@0.1.0.{{call}}`"
        )))
    }

    /// Gives the result that the advice has put in the call's place, if it has.
    async fn ask(
        &self,
        aspect: &Arc<Bean>,
        function: FunctionId,
        advised: &Arc<Advised>,
    ) -> Result<Option<String>, Failure> {
        let types = &aspect.signature(function).params;
        let described = lock(&advised.call)
            .as_ref()
            .map(|call| (call.describe(), call.caller.clone()));
        let (described, caller) = described.unwrap_or_default();
        let arguments =
            Values::from_json(types, &[described][..types.len()]).map_err(|reason| Failure::failed(aspect, reason))?;
        let mut asking = Call::new(aspect.clone(), function, arguments, caller);
        asking.advised = Some(advised.clone());
        Ok(asking.ask::<Value>().await?.as_str().map(str::to_owned))
    }
}

#[async_trait]
impl Interceptor for GuestAdvice {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let (aspect, own) = self
            .bean
            .upgrade()
            .zip(self.function)
            .ok_or_else(|| call.fail("the context of an aspect is closed"))?;
        // Or advice that uses a bean which its own pointcut matches would never end.
        if aspect.definition.is_aspect && call.caller.is_for_advice_of(&aspect) {
            return call.proceed().await;
        }
        let (bean, function) = (call.bean.clone(), call.function);
        let advised = match self.kind {
            Kind::Around | Kind::Before => Advised::new(call, None, self.kind == Kind::Around),
            _ => {
                let seen = call.to_look_at();
                let outcome = call.proceed().await;
                if !follows(self.kind, &outcome) {
                    return outcome;
                }
                Advised::new(seen, Some(outcome), false)
            }
        };

        let result = self.ask(&aspect, own, &advised).await;
        let (call, outcome) = (lock(&advised.call).take(), lock(&advised.outcome).take());
        match (result, outcome, call) {
            // It has only passed on the failure that `proceed` gave it.
            (Err(own), Some(Err(failure)), _) if own.to_string().ends_with(&failure.to_string()) => Err(failure),
            (Err(own), ..) => Err(own),
            (Ok(Some(text)), ..) => guests::reply(&aspect, &bean, function, &text),
            (_, Some(outcome), _) => outcome,
            (.., Some(call)) if self.kind == Kind::Before => call.proceed().await,
            _ => Err(Failure::failed(&aspect, "it neither proceeded nor gave a result")
                .in_function(aspect.definition.world.exported(own).0)),
        }
    }
}
