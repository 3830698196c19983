//! The conditions that need no other bean: profiles, properties, files, versions and expressions.

use std::path::Component;
use std::sync::Arc;

use minijinja::{Value, context};

use super::{Expression, Outcome, Verdict, When};
use crate::plan::BeanSettings;
use crate::plan::definitions::StarterManifest;
use wasmboot_config::diagnostics::{MASK, Problem, Problems, display_path, quoted_list};
use wasmboot_config::environment::{ConfigAccess, Environment, Located, View, boolean};

/// Returns which properties a condition may read, if a bean wrote its key of `when`.
type Reaches<'a> = dyn Fn(&str) -> Option<&'a Arc<ConfigAccess>> + 'a;

pub(in crate::plan) fn check_static<'a>(
    bean: &str,
    settings: &BeanSettings,
    starter: Option<&StarterManifest>,
    environment: &'a Environment,
    reaches: &Reaches<'a>,
    problems: &mut Problems,
) -> Vec<Outcome> {
    let mut checks = Vec::new();
    if !settings.profile.is_empty() {
        let holds = environment.profiles.accept(&settings.profile);
        let expressions = quoted_list(settings.profile.iter().map(|expression| &expression.text));
        let verb = if holds { "match" } else { "do not match" };
        checks.push(Ok(Verdict::new(
            holds,
            format!("the active profiles {verb} {expressions}"),
        )));
    }
    let evaluator = Evaluator {
        environment,
        // No bean may switch an extension on or off.
        is_trusted_only: settings.is_infrastructure(),
        reach: None,
    };
    if let Some(starter) = starter {
        evaluator.check(&starter.settings.when, &|_| None, &mut checks);
    }
    evaluator.check(&settings.when, reaches, &mut checks);
    let mut outcomes = Vec::new();
    for check in checks {
        let invalid = || Verdict::new(false, "one of its conditions is not valid");
        let verdict = problems.capture(check).unwrap_or_else(invalid);
        outcomes.push(Outcome::new(bean, verdict.holds, verdict.reason));
    }
    outcomes
}

type Check = Result<Verdict, Problem>;

#[derive(Clone, Copy)]
struct Evaluator<'a> {
    environment: &'a Environment,
    is_trusted_only: bool,
    reach: Option<&'a Arc<ConfigAccess>>,
}

impl<'a> Evaluator<'a> {
    fn check(self, when: &When, reaches: &Reaches<'a>, checks: &mut Vec<Check>) {
        let within = |key| Self {
            reach: reaches(key),
            ..self
        };
        for condition in &when.property {
            checks.push(within("property").property(condition));
        }
        for path in &when.resource {
            // A bean may not probe for files outside the folder of its definition.
            let stays_inside = path
                .components()
                .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
            let resolved = path.resolve(&self.environment.policy);
            let exists = (reaches("resource").is_none() || stays_inside) && resolved.exists();
            let verb = if exists { "exists" } else { "does not exist" };
            checks.push(Ok(Verdict::new(exists, format!("{} {verb}", display_path(&resolved)))));
        }
        if let Some(requirement) = &when.version {
            checks.push(check_version(requirement));
        }
        if let Some(text) = &when.expression {
            let check = within("expression").expression(text);
            checks.push(check.map_err(|problem| problem.at(&text.place)));
        }
    }

    fn view(self) -> View<'a> {
        if self.is_trusted_only {
            self.environment.trusted()
        } else {
            self.environment.all()
        }
    }

    fn get(self, view: View<'_>, key: &str) -> Result<Option<String>, Problem> {
        match self.reach {
            Some(reach) => view.get_within(key, reach),
            None => view.get(key),
        }
    }

    fn property(self, condition: &str) -> Check {
        let (key, wanted) = match condition.split_once('=') {
            Some((key, value)) => (key.trim(), Some(value.trim())),
            None => (condition, None),
        };
        let Some(value) = self.get(self.view(), key)? else {
            let mut reason = format!("the property `{key}` is not set");
            if self.reach.is_some() {
                reason += ", or the bean may not read it (see `allow.config`)";
            }
            return Ok(Verdict::new(false, reason));
        };
        let holds = match wanted {
            Some(wanted) => {
                value.trim().eq_ignore_ascii_case(wanted)
                    || boolean(wanted).is_ok_and(|wanted| boolean(&value) == Ok(wanted))
            }
            None => boolean(&value) != Ok(false),
        };
        let shown = self.get(self.view().masked(), key)?.unwrap_or_default();
        let mut reason = format!("the property `{key}` is `{shown}`");
        if let Some(wanted) = wanted
            && !holds
            && shown != MASK
        {
            reason += &format!(", not `{wanted}`");
        }
        Ok(Verdict::new(holds, reason))
    }

    fn expression(self, text: &str) -> Check {
        let environment = self.environment.clone();
        let reach = self.reach.cloned();
        let is_trusted_only = self.is_trusted_only;
        let property = Value::from_function(move |key: String, default: Option<Value>| {
            let evaluator = Evaluator {
                environment: &environment,
                is_trusted_only,
                reach: reach.as_ref(),
            };
            let value = evaluator.get(evaluator.view(), &key);
            let value = value.map_err(|problem| {
                minijinja::Error::new(minijinja::ErrorKind::InvalidOperation, problem.to_string())
            })?;
            Ok::<_, minijinja::Error>(value.map(to_typed_value).or(default).unwrap_or(Value::from(())))
        });
        let profiles = self.environment.profiles.effective().to_vec();
        let holds = Expression::compile(text, &self.environment.policy)?
            .holds(context! { property, profiles })
            .map_err(|reason| {
                Problem::error(
                    "invalid-expression",
                    format!("this expression cannot be evaluated: {reason}"),
                )
                .fix("read properties with `property(\"key\", default)`, and put text in quotes")
            })?;
        Ok(Verdict::new(holds, format!("the expression `{text}` is {holds}")))
    }
}

/// A property is text, but in an expression `3 > 20` and `"false"` must not be true.
fn to_typed_value(text: String) -> Value {
    let trimmed = text.trim();
    if let Ok(integer) = trimmed.parse::<i64>() {
        Value::from(integer)
    } else if let Some(number) = trimmed.parse::<f64>().ok().filter(|number| number.is_finite()) {
        Value::from(number)
    } else if let Ok(flag) = boolean(trimmed) {
        Value::from(flag)
    } else {
        Value::from(text)
    }
}

fn check_version(requirement: &Located<String>) -> Check {
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    let parsed = semver::VersionReq::parse(requirement).map_err(|error| {
        Problem::error(
            "invalid-value",
            format!("`{}` is not a version requirement: {error}", requirement.value),
        )
        .at(&requirement.place)
        .fix("write one such as `>=0.1` or `>=0.1, <2`")
    })?;
    let holds = VERSION.parse().is_ok_and(|version| parsed.matches(&version));
    let verb = if holds { "fits" } else { "does not fit" };
    Ok(Verdict::new(
        holds,
        format!("wasmboot {VERSION} {verb} `{}`", requirement.value),
    ))
}
