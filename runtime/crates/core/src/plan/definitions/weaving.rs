//! Applies the tables that select by pointcut to the definitions: introductions, and the rules of `app.advice`.

use std::sync::Arc;

use super::Definition;
use super::advice::{AdviceRule, Introduction};
use crate::plan::{Pointcut, Pointcuts};
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_config::files::format_1;
use wasmboot_sandbox::{Port, World, is_same_name};

/// The tables of `[app]` that hold pointcuts.
#[derive(Clone, Default)]
pub struct Weaving {
    pub pointcuts: Pointcuts,
    pub introductions: Vec<Introduction>,
    pub rules: Vec<AdviceRule>,
}

impl Weaving {
    /// `absent` names the beans that conditions have left out.
    pub(super) fn apply(&self, definitions: &mut [Definition], absent: &[&str], problems: &mut Problems) {
        problems.extend(self.pointcuts.problems());
        for introduction in &self.introductions {
            let introduced = self.introduce(introduction, definitions);
            problems.capture(introduced);
        }
        for definition in &*definitions {
            problems.extend(unknown_parameters(definition));
        }
        for rule in &self.rules {
            let applied = self.apply_rule(rule, definitions, absent);
            problems.capture(applied);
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
        if matches.peek().is_none() {
            return Err(Pointcut::unmatched(&introduction.pointcut));
        }
        for definition in matches {
            let world = &definition.world;
            definition.introduced.push((
                world.exports.len(),
                Located {
                    value: delegate.clone(),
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

    /// Attaches a rule to each function that it matches. The starters act on its keys.
    fn apply_rule(&self, rule: &AdviceRule, definitions: &mut [Definition], absent: &[&str]) -> Result<(), Problem> {
        let pointcut = self.pointcuts.parse(&rule.pointcut)?;
        let mut has_matched = false;
        for index in 0..definitions.len() {
            let find = |name: &str| definitions.iter().find(|other| other.is_called(name));
            for function in pointcut.select(&definitions[index], find) {
                has_matched = true;
                let settings = definitions[index].functions.entry(function).or_default();
                settings.rules.push(rule.of_starters.clone());
            }
        }
        if has_matched {
            return Ok(());
        }
        if rule.is_guard
            && let Some((written, similar)) = pointcut.near_miss(definitions, absent)
        {
            let message = format!(
                "the pointcut `{}` matches nothing, so its rule protects nothing",
                rule.pointcut.value
            );
            let problem = Problem::error("unmatched-pointcut", message)
                .at(&rule.pointcut.place)
                .fix(format!("did you mean `{similar}` in place of `{written}`?"));
            return Err(format_1::downgrade_to_warning(problem));
        }
        Err(Pointcut::unmatched(&rule.pointcut))
    }
}

/// Returns the export that an introduction adds, and the name of the bean that implements it.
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
    let ports = || delegate.world.exports.iter().filter(|port| !port.is_infrastructure());
    let problem = |what: &str| {
        Problem::error(
            "invalid-value",
            format!("`{}` is to introduce `{}`, {what}", delegate.name, interface.value),
        )
        .at(&interface.place)
        .at(&pointcut.place)
    };
    match ports().find(|port| port.name.matches(interface)) {
        None => Err(problem("which it does not export")
            .fix(format!("name one of {}", quoted_list(ports().map(|port| &port.name))))),
        Some(port) if !port.handles().is_empty() => {
            Err(problem("which has resources").fix("introduce an interface of plain values"))
        }
        Some(port) => Ok((port.clone(), delegate.name.to_string())),
    }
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
        for (typed, settings) in parameters.filter(|(_, settings)| !settings.annotations.0.is_empty()) {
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
