//! Applies what the application says by pointcut to the definitions: introductions, and built-in advice.

use std::sync::Arc;

use super::advice::{AdviceRule, Introduction, Switch, TransactionSettings};
use super::{Definition, FunctionSettings};
use crate::plan::{Pointcut, Pointcuts};
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::{Port, World, is_same_name};

/// The tables of `[app]` that hold pointcuts.
#[derive(Clone, Default)]
pub struct Weaving {
    pub pointcuts: Pointcuts,
    pub introductions: Vec<Introduction>,
    pub rules: Vec<AdviceRule>,
}

impl Weaving {
    pub(super) fn apply(&self, definitions: &mut [Definition], problems: &mut Problems) {
        problems.extend(self.pointcuts.problems());
        for introduction in &self.introductions {
            let introduced = self.introduce(introduction, definitions);
            problems.keep(introduced);
        }
        for definition in &mut *definitions {
            problems.extend(unknown_parameters(definition));
            spread_own_advice(definition);
        }
        for rule in &self.rules {
            let applied = self.apply_rule(rule, definitions);
            problems.keep(applied);
        }
        for settings in definitions
            .iter_mut()
            .flat_map(|definition| definition.functions.values_mut())
        {
            settle(settings);
        }
    }

    fn introduce(&self, introduction: &Introduction, definitions: &mut [Definition]) -> Result<(), Problem> {
        let pointcut = self.pointcuts.parse(&introduction.pointcut)?;
        let (port, delegate) = implementation(introduction, definitions)?;
        let mut matches = definitions
            .iter_mut()
            .filter(|definition| {
                let mut functions = definition.world.select("*").into_iter();
                definition.world.export(&port.name).is_none()
                    && !definition.is_infrastructure()
                    && functions.any(|function| pointcut.matches(definition, function))
            })
            .peekable();
        matches
            .peek()
            .ok_or_else(|| Pointcut::unmatched(&introduction.pointcut))?;
        for definition in matches {
            let (world, delegate) = (&definition.world, delegate.clone());
            definition.introduced.push((
                world.exports.len(),
                Located {
                    value: delegate,
                    place: introduction.bean.place.clone(),
                },
            ));
            definition.world = Arc::new(World {
                imports: world.imports.clone(),
                exports: world.exports.iter().chain([&port]).cloned().collect(),
                metadata: None,
                is_concurrent: world.is_concurrent,
                footprint: world.footprint,
            });
        }
        Ok(())
    }

    fn apply_rule(&self, rule: &AdviceRule, definitions: &mut [Definition]) -> Result<(), Problem> {
        let (pointcut, mut has_matched) = (self.pointcuts.parse(&rule.pointcut)?, false);
        let (transactional, mut retry) = (shared(&rule.transactional), rule.retry.clone());
        retry.iter_mut().for_each(|retry| retry.value.0.is_shared = true);
        for at in 0..definitions.len() {
            let matched = pointcut.select(&definitions[at], |name| {
                definitions.iter().find(|other| other.is_called(name))
            });
            for function in matched {
                has_matched = true;
                let settings = definitions[at].functions.entry(function).or_default();
                fill(&mut settings.transactional, &transactional);
                fill(&mut settings.retry, &retry);
                fill(&mut settings.timed, &rule.timed);
                fill(&mut settings.logged, &rule.logged);
                settings.required_roles.push(rule.roles.clone());
                settings.rules.push(rule.of_starters.clone());
            }
        }
        has_matched
            .then_some(())
            .ok_or_else(|| Pointcut::unmatched(&rule.pointcut))
    }
}

fn shared(transactional: &Switch<TransactionSettings>) -> Switch<TransactionSettings> {
    let mut shared = transactional.clone()?;
    shared.value.0.is_shared = true;
    Some(shared)
}

fn fill<T: Clone>(own: &mut Option<T>, wider: &Option<T>) {
    if own.is_none() {
        own.clone_from(wider);
    }
}

/// The export that an introduction hands out, and its bean's name.
fn implementation(introduction: &Introduction, definitions: &[Definition]) -> Result<(Port, String), Problem> {
    let Introduction {
        pointcut,
        interface,
        bean,
    } = introduction;
    let delegate = definitions
        .iter()
        .find(|definition| definition.is_called(bean))
        .ok_or_else(|| {
            let near = nearest(bean, definitions.iter().flat_map(Definition::names));
            Problem::error(
                "no-such-bean",
                format!(
                    "an introduction names the bean `{}`, and there is no such bean",
                    bean.value
                ),
            )
            .at(&bean.place)
            .at(&pointcut.place)
            .fix(near.map_or(
                "set `bean` to the one that implements the interface".to_owned(),
                |near| format!("did you mean `{near}`?"),
            ))
        })?;
    let ports = || delegate.world.exports.iter().filter(|port| !port.is_plumbing());
    let problem = |what: &str| {
        Problem::error(
            "invalid-value",
            format!("`{}` is to introduce `{}`, {what}", delegate.name, interface.value),
        )
        .at(&interface.place)
        .at(&pointcut.place)
    };
    match ports().find(|port| port.name.is_called(interface)) {
        None => Err(problem("which it does not export")
            .fix(format!("name one of {}", quoted_list(ports().map(|port| &port.name))))),
        Some(port) if !port.handles().is_empty() => {
            Err(problem("which has resources").fix("introduce an interface of plain values"))
        }
        Some(port) => Ok((port.clone(), delegate.name.to_string())),
    }
}

/// What a bean says for all of its own functions.
fn spread_own_advice(definition: &mut Definition) {
    let (transactional, roles) = (&shared(&definition.settings.transactional), &definition.settings.roles);
    if transactional.is_none() && roles.is_empty() {
        return;
    }
    for function in definition.world.select("*") {
        let is_own = definition.delegate_of(function).is_none();
        let settings = definition.functions.entry(function).or_default();
        settings.required_roles.push(roles.clone());
        if is_own {
            fill(&mut settings.transactional, transactional);
        }
    }
}

/// Leaves only the advice that is on.
fn settle(settings: &mut FunctionSettings) {
    fn keep<T>(switch: &mut Switch<T>, is_on: impl Fn(&T) -> bool) {
        switch.take_if(|settings| !is_on(&settings.0));
    }
    keep(&mut settings.transactional, |settings| settings.enabled);
    keep(&mut settings.cache, |settings| settings.enabled);
    keep(&mut settings.retry, |settings| settings.enabled);
    keep(&mut settings.timed, |settings| settings.enabled);
    keep(&mut settings.schedule, |settings| {
        settings.cron.as_ref().is_none_or(|cron| cron.value != "-")
    });
    settings.required_roles.push(settings.roles.clone());
    settings.required_roles.retain(|roles| !roles.is_empty());
}

fn unknown_parameters(definition: &Definition) -> Vec<Problem> {
    let mut problems = Vec::new();
    for function in definition.world.exported_functions() {
        let (name, signature) = definition.world.exported(function);
        let parameters = definition
            .functions
            .get(&function)
            .into_iter()
            .flat_map(|settings| &settings.params);
        for (typed, settings) in parameters.filter(|(_, settings)| !settings.0.annotations.0.is_empty()) {
            if !signature.names.iter().any(|name| is_same_name(name, typed)) {
                let message = format!(
                    "`{name}` of `{}` has no parameter `{typed}` to annotate",
                    definition.name
                );
                problems.push(
                    Problem::error("invalid-value", message)
                        .at(&settings.place)
                        .fix(format!("name one of those of {signature}")),
                );
            }
        }
    }
    problems
}
