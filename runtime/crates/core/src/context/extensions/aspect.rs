//! Aspects: advice of five kinds, around the functions that pointcuts match.

use std::sync::Arc;

use async_trait::async_trait;

use crate::context::{Call, Failure, Interceptor, Reply};
use crate::plan::advice::AdviceKind;
use wasmboot_config::diagnostics::Place;
use wasmboot_config::environment::{Located, Order};

/// Advice in host code, each piece with a name and a pointcut such as `execution(shop:pay/*#charge-*)`.
///
/// Within an aspect, advice nests by kind (around, before, after, after-returning, after-throwing)
/// and then by name. A call throws if it fails or returns an `err`.
#[derive(Clone)]
pub struct Aspect {
    pub(super) name: String,
    pub(super) order: Order,
    pub(super) advice: Vec<AspectAdvice>,
}

/// One piece of an aspect's advice, before it is matched against any bean.
#[derive(Clone)]
pub(super) struct AspectAdvice {
    pub kind: AdviceKind,
    pub name: String,
    pub pointcut: Located<String>,
    pub interceptor: Arc<dyn Interceptor>,
}

/// Runs a closure after a call, with the call's arguments and its outcome.
struct After<F> {
    kind: AdviceKind,
    advice: F,
}

#[async_trait]
impl<F: Fn(&Call, Result<&Reply, &Failure>) -> Result<(), Failure> + Send + Sync> Interceptor for After<F> {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let snapshot = call.snapshot();
        let outcome = call.proceed().await;
        if runs_after(self.kind, &outcome) {
            (self.advice)(&snapshot, outcome.as_ref())?;
        }
        outcome
    }
}

/// Whether `after`, `after-returning` or `after-throwing` advice runs after this outcome.
pub(super) fn runs_after(kind: AdviceKind, outcome: &Result<Reply, Failure>) -> bool {
    let has_returned = outcome.as_ref().is_ok_and(|reply| !reply.is_err());
    kind == AdviceKind::After || has_returned == (kind == AdviceKind::AfterReturning)
}

impl Aspect {
    /// An aspect without advice, which is inside all that have an order.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            order: Order::Last,
            advice: Vec::new(),
        }
    }

    /// Its place among aspects and the built-in advice. An earlier one is around a later one.
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Adds advice that may change the arguments or the result, and skip or repeat the call.
    pub fn around(self, name: &str, pointcut: &str, advice: impl Interceptor + 'static) -> Self {
        self.with(AdviceKind::Around, name, pointcut, advice)
    }

    /// Adds advice that runs first. Its failure is the call's, which then does not happen.
    pub fn before(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.with(AdviceKind::Before, name, pointcut, move |call: Call| {
            let outcome = advice(&call);
            async move {
                outcome?;
                call.proceed().await
            }
        })
    }

    /// Adds advice that runs however the call ends. Its failure takes the outcome's place.
    pub fn after(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call, Result<&Reply, &Failure>) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        let kind = AdviceKind::After;
        self.with(kind, name, pointcut, After { kind, advice })
    }

    /// As [`after`](Self::after), for a call that does not throw.
    pub fn after_returning(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call, &Reply) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        let advice =
            move |call: &Call, outcome: Result<&Reply, &Failure>| outcome.map_or(Ok(()), |reply| advice(call, reply));
        let kind = AdviceKind::AfterReturning;
        self.with(kind, name, pointcut, After { kind, advice })
    }

    /// As [`after`](Self::after), for a call that throws.
    pub fn after_throwing(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call, Result<&Reply, &Failure>) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        let kind = AdviceKind::AfterThrowing;
        self.with(kind, name, pointcut, After { kind, advice })
    }

    fn with(mut self, kind: AdviceKind, name: &str, pointcut: &str, advice: impl Interceptor + 'static) -> Self {
        let place = Some(Place::named(format!(
            "the advice `{name}` of the host's aspect `{}`",
            self.name
        )));
        self.advice.push(AspectAdvice {
            kind,
            name: name.to_owned(),
            pointcut: Located {
                value: pointcut.to_owned(),
                place,
            },
            interceptor: Arc::new(advice),
        });
        self
    }
}
