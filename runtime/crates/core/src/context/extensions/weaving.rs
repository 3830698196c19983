//! Weaving: matches the pointcuts of all aspects against the planned beans, once, and adds their advice.

use std::collections::HashMap;
use std::sync::Arc;

use super::aspect::AspectAdvice;
use super::guest_advice::GuestAdvice;
use super::{Advice, Aspect, Function};
use crate::context::planned::PlannedBean;
use crate::context::{Bean, Context};
use crate::plan::Pointcut;
use wasmboot_config::diagnostics::{Problem, Problems};

/// Weaves the aspects into the beans of one round of planning.
pub(in crate::context) struct Weaver<'a> {
    context: &'a Context,
    /// This round's beans, by their identity.
    planned: HashMap<usize, &'a mut PlannedBean>,
    is_last_round: bool,
    problems: &'a mut Problems,
}

impl<'a> Weaver<'a> {
    pub fn new(
        context: &'a Context,
        planned: &'a mut [PlannedBean],
        is_last_round: bool,
        problems: &'a mut Problems,
    ) -> Self {
        Self {
            context,
            planned: planned
                .iter_mut()
                .map(|planned| (planned.bean.identity(), planned))
                .collect(),
            is_last_round,
            problems,
        }
    }

    /// The host's aspects apply in every round. Aspects that are beans exist only in the last.
    pub fn weave(mut self, host_aspects: &[Aspect]) {
        let is_aspect = |bean: &&Arc<Bean>| bean.definition.is_aspect && !bean.definition.bodies.is_empty();
        let mut beans = Vec::new();
        if self.is_last_round {
            beans.extend(self.context.beans().filter(is_aspect));
            beans.sort_by_key(|bean| bean.position);
        }
        let guest_aspects: Vec<_> = beans.iter().map(|bean| read_aspect(bean, self.problems)).collect();

        for aspect in host_aspects {
            self.weave_aspect(aspect, false);
        }
        for aspect in &guest_aspects {
            self.weave_aspect(aspect, true);
        }
    }

    fn weave_aspect(&mut self, aspect: &Aspect, is_bean: bool) {
        let mut sorted: Vec<_> = aspect.advice.iter().collect();
        sorted.sort_by_key(|advice| (advice.kind, &advice.name));
        for advice in sorted {
            self.weave_advice(aspect, advice, is_bean);
        }
    }

    fn weave_advice(&mut self, aspect: &Aspect, source: &AspectAdvice, is_bean: bool) {
        let context = self.context;
        let named_pointcuts = &context.shared.options.weaving.pointcuts;
        let Some(pointcut) = self.problems.capture(named_pointcuts.parse(&source.pointcut)) else {
            return;
        };
        let advice = Advice {
            order: aspect.order,
            name: format!("{}.{} ({})", aspect.name, source.name, source.kind.key()),
            action: super::Action::Intercept(source.interceptor.clone()),
        };
        let find_definition = |name: &str| {
            let mut definitions = context.beans().map(|bean| &**bean.definition);
            definitions.find(|definition| definition.is_called(name))
        };
        let mut has_matched = false;
        for bean in context.beans() {
            let functions = pointcut.select(&bean.definition, find_definition);
            if functions.is_empty() {
                continue;
            }
            has_matched = true;
            if let Some(planned) = self.planned.get_mut(&bean.identity()) {
                for function in functions {
                    planned.advise(function, advice.clone());
                }
            } else if is_bean {
                self.problems
                    .push(wired_too_early(bean, &aspect.name).at(&source.pointcut.place));
            }
        }
        if self.is_last_round && !has_matched {
            self.problems.push(Pointcut::unmatched(&source.pointcut));
        }
    }
}

/// Collects the advice that a bean's functions declare.
fn read_aspect(bean: &Arc<Bean>, problems: &mut Problems) -> Aspect {
    let definition = &bean.definition;
    let mut aspect = Aspect::new(bean.name()).order(definition.order());
    for id in definition.world.exported_functions() {
        let Some(settings) = definition.functions.get(&id) else {
            continue;
        };
        let function = Function { bean, id, settings };
        for (kind, pointcut) in settings.advice() {
            let advice = check_role(bean)
                .and_then(|()| GuestAdvice::of(function, kind).map_err(|problem| problem.at(&pointcut.place)));
            match advice {
                Ok(advice) => aspect.advice.push(AspectAdvice {
                    kind,
                    name: function.name().to_owned(),
                    pointcut: pointcut.clone(),
                    interceptor: Arc::new(advice),
                }),
                Err(problem) => problems.push(problem.at(&definition.place)),
            }
        }
    }
    aspect
}

fn check_role(bean: &Bean) -> Result<(), Problem> {
    if bean.definition.is_infrastructure() {
        return Ok(());
    }
    let name = bean.name();
    let message = format!(
        "`{name}` is an aspect, which lets it see and change other beans' calls, and it lacks the role for that"
    );
    let fix = format!("if you trust it, add to [beans.{name}]: role = \"infrastructure\"");
    Err(Problem::error("needs-role", message).fix(fix))
}

fn wired_too_early(bean: &Bean, aspect: &str) -> Problem {
    let name = bean.name();
    let message =
        format!("`{name}` starts early, as an extension or for one, so the aspect `{aspect}` does not advise it");
    let fix = format!("add `&& !bean({name})` to the pointcut, or give the extension a bean of its own to import");
    Problem::warning("not-advised", message).fix(fix)
}
