//! Aspects, of host code and of beans: advice of five kinds, around the functions that pointcuts match.

use std::sync::Arc;

use async_trait::async_trait;

use super::guest_advice::GuestAdvice;
use super::{Function, Round, Service};
use crate::context::{Bean, Call, Failure, Interceptor, Reply};
use crate::plan::advice::Kind;
use crate::plan::{Pointcut, Pointcuts};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::{Located, Order};

/// Advice in host code, each piece with a name and a pointcut such as `execution(shop:pay/*#charge-*)`.
///
/// Within an aspect, advice nests by kind (around, before, after, after-returning, after-throwing)
/// and then by name. A call throws if it fails or returns an `err`.
#[derive(Clone)]
pub struct Aspect {
    name: String,
    order: Order,
    advice: Vec<Piece>,
}

/// A piece of advice: its kind, its name, its pointcut and its code.
type Piece = (Kind, String, Located<String>, Arc<dyn Interceptor>);

/// Runs after a call, with its arguments and what it came to.
struct After<F>(Kind, F);

#[async_trait]
impl<F: Fn(&Call, Result<&Reply, &Failure>) -> Result<(), Failure> + Send + Sync> Interceptor for After<F> {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let seen = call.to_look_at();
        let outcome = call.proceed().await;
        if follows(self.0, &outcome) {
            (self.1)(&seen, outcome.as_ref())?;
        }
        outcome
    }
}

/// Whether advice of one of the kinds that run after a call does so after this outcome.
pub(super) fn follows(kind: Kind, outcome: &Result<Reply, Failure>) -> bool {
    let has_returned = outcome.as_ref().is_ok_and(|reply| !reply.is_err());
    kind == Kind::After || has_returned == (kind == Kind::AfterReturning)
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
        self.with(Kind::Around, name, pointcut, advice)
    }

    /// Adds advice that runs first. Its failure is the call's, which then does not happen.
    pub fn before(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.with(Kind::Before, name, pointcut, move |call: Call| {
            let verdict = advice(&call);
            async move {
                verdict?;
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
        self.with(Kind::After, name, pointcut, After(Kind::After, advice))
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
        self.with(
            Kind::AfterReturning,
            name,
            pointcut,
            After(Kind::AfterReturning, advice),
        )
    }

    /// As [`after`](Self::after), for a call that throws.
    pub fn after_throwing(
        self,
        name: &str,
        pointcut: &str,
        advice: impl Fn(&Call, Result<&Reply, &Failure>) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Self {
        self.with(Kind::AfterThrowing, name, pointcut, After(Kind::AfterThrowing, advice))
    }

    fn with(mut self, kind: Kind, name: &str, pointcut: &str, advice: impl Interceptor + 'static) -> Self {
        let place = Some(Place::named(format!(
            "the advice `{name}` of the host's aspect `{}`",
            self.name
        )));
        self.advice.push((
            kind,
            name.to_owned(),
            Located {
                value: pointcut.to_owned(),
                place,
            },
            Arc::new(advice),
        ));
        self
    }

    fn of_bean(bean: &Arc<Bean>, round: &mut Round<'_>) -> Self {
        let mut aspect = Self::new(bean.name()).order(bean.definition.order());
        for function in Function::all_of(bean) {
            for (kind, pointcut) in function.settings.advice() {
                let advice = check_role(bean)
                    .and_then(|()| GuestAdvice::of(function, kind).map_err(|problem| problem.at(&pointcut.place)));
                let advice = round.keep(bean, advice);
                aspect.advice.extend(advice.map(|advice| {
                    (
                        kind,
                        function.name().to_owned(),
                        pointcut.clone(),
                        Arc::new(advice) as _,
                    )
                }));
            }
        }
        aspect
    }
}

fn check_role(bean: &Bean) -> Result<(), Problem> {
    let name = bean.name();
    bean.definition.is_infrastructure().then_some(()).ok_or_else(|| {
        Problem::error(
            "needs-role",
            format!(
                "`{name}` is an aspect, which lets it see and change other beans' calls, and it lacks the role for that"
            ),
        )
        .fix(format!(
            "if you trust it, add to [beans.{name}]: role = \"infrastructure\""
        ))
    })
}

/// Matches the aspects' pointcuts, once.
pub(in crate::context) struct Weaver {
    pub of_host: Vec<Aspect>,
    pub named: Pointcuts,
}

impl Service for Weaver {
    fn plan(&self, round: &mut Round<'_>) {
        let context = round.context;
        let mut beans: Vec<_> = context
            .beans()
            .filter(|bean| round.is_last && bean.definition.is_aspect && !bean.definition.bodies.is_empty())
            .collect();
        beans.sort_by_key(|bean| bean.position);
        let of_beans: Vec<_> = beans
            .into_iter()
            .map(|bean| (Aspect::of_bean(bean, round), true))
            .collect();

        for (mut aspect, is_bean) in self
            .of_host
            .iter()
            .map(|aspect| (aspect.clone(), false))
            .chain(of_beans)
        {
            aspect
                .advice
                .sort_by(|first, second| (first.0, &first.1).cmp(&(second.0, &second.1)));
            for (kind, name, text, interceptor) in aspect.advice {
                let Some(pointcut) = round.problems.keep(self.named.parse(&text)) else {
                    continue;
                };
                let mut has_matched = false;
                for bean in context.beans() {
                    let find = |name: &str| {
                        context
                            .beans()
                            .map(|bean| &*bean.definition)
                            .find(|other| other.is_called(name))
                    };
                    let functions = pointcut.select(&bean.definition, find);
                    has_matched |= !functions.is_empty();
                    if is_bean && !functions.is_empty() && bean.advice.get().is_some() {
                        round.problems.push(too_early(bean, &aspect.name).at(&text.place));
                    }
                    for function in functions {
                        round.advise(
                            bean,
                            function,
                            aspect.order,
                            format!("{}.{name} ({})", aspect.name, kind.key()),
                            interceptor.clone(),
                        );
                    }
                }
                if round.is_last && !has_matched {
                    round.problems.push(Pointcut::unmatched(&text));
                }
            }
        }
    }
}

fn too_early(bean: &Bean, aspect: &str) -> Problem {
    let name = bean.name();
    Problem::warning(
        "not-advised",
        format!("`{name}` starts early, as an extension or for one, so the aspect `{aspect}` does not advise it"),
    )
    .fix(format!(
        "add `&& !bean({name})` to the pointcut, or give the extension a bean of its own to import"
    ))
}
