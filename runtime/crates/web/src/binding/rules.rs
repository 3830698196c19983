//! Plans the rules of `validate`: finds each rule's field, and checks that the rule suits its type.

use super::parameters::{Parameter, suggest_name};
use super::uploads::is_upload;
use crate::settings::RuleSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Located, TextPattern};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{Shape, Type, is_same_name};

pub(crate) struct Rule {
    /// The index of the parameter that holds the field.
    pub parameter: usize,
    /// The index of each field or case on the way from the parameter to the field.
    pub path: Vec<usize>,
    pub min: Option<Bound>,
    pub max: Option<Bound>,
    pub(super) pattern: Option<TextPattern>,
    pub settings: RuleSettings,
}

/// A number or a length. A rule's bounds and the values that it checks are always of the same variant.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Bound {
    Integer(i128),
    Float(f64),
}

/// Looks through any lists and options.
pub(super) fn innermost(shape: &Shape) -> &Shape {
    shape.inner().map_or(shape, innermost)
}

/// A rule as it is written, while it is checked.
struct RulePlanner<'a> {
    /// Names the function in messages.
    subject: &'a str,
    settings: &'a Located<RuleSettings>,
}

impl Rule {
    pub(super) fn new(
        subject: &str,
        settings: &Located<RuleSettings>,
        parameters: &[Parameter],
        policy: &Policy,
    ) -> Result<Self, Problem> {
        let planner = RulePlanner { subject, settings };
        let parameter = planner.find_parameter(parameters)?;
        let (path, field) = planner.find_field(&parameters[parameter].shape)?;
        let shape = planner.checked_shape(field)?;
        let min = planner.parse_bound("min", settings.min.as_deref(), shape)?;
        let max = planner.parse_bound("max", settings.max.as_deref(), shape)?;
        if min.zip(max).is_some_and(|(min, max)| min > max) {
            return Err(planner.invalid("has its `min` above its `max`").fix("swap them"));
        }
        planner.check_has_effect(shape)?;
        Ok(Self {
            parameter,
            path,
            min,
            max,
            pattern: planner.compile_pattern(policy)?,
            settings: settings.value.clone(),
        })
    }

    pub fn is_about_text(&self) -> bool {
        self.settings.is_about_text()
    }

    pub fn refuses_null(&self) -> bool {
        self.settings.not_null || self.settings.not_blank
    }
}

impl RuleSettings {
    fn is_about_text(&self) -> bool {
        self.pattern.is_some() || self.email || self.not_blank
    }
}

impl RulePlanner<'_> {
    fn invalid(&self, what: impl std::fmt::Display) -> Problem {
        let message = format!("the rule for `{}` of {} {what}", self.settings.field, self.subject);
        Problem::error("invalid-rule", message).at(&self.settings.place)
    }

    fn unknown_name(&self, name: &str) -> Problem {
        self.invalid(format!("names `{name}`, which is not there"))
    }

    fn find_parameter(&self, parameters: &[Parameter]) -> Result<usize, Problem> {
        let field = &self.settings.field;
        let name = field.split('.').next().unwrap_or_default();
        if let Some(index) = parameters
            .iter()
            .position(|parameter| is_same_name(&parameter.name, name))
        {
            return Ok(index);
        }
        let has_such_a_field = |parameter: &&Parameter| innermost(&parameter.shape).position(name).is_some();
        let fix = match parameters.iter().find(has_such_a_field) {
            Some(holder) => format!("begin with the parameter: `{}.{field}`", holder.name),
            None => suggest_name(
                name,
                &Vec::from_iter(parameters.iter().map(|parameter| parameter.name.clone())),
            ),
        };
        Err(self.unknown_name(name).fix(fix))
    }

    /// Returns the path from a parameter to the rule's field, and the field's shape.
    fn find_field<'s>(&self, parameter: &'s Shape) -> Result<(Vec<usize>, &'s Shape), Problem> {
        let mut path = Vec::new();
        let mut shape = parameter;
        for name in self.settings.field.split('.').skip(1) {
            let outer = innermost(shape);
            let found = outer
                .position(name)
                .and_then(|index| Some((index, outer.parts[index].shape.as_ref()?)));
            let Some((index, inner)) = found else {
                let names: Vec<String> = outer.fields().map(|(part, _)| part.name.clone()).collect();
                return Err(self.unknown_name(name).fix(suggest_name(name, &names)));
            };
            path.push(index);
            shape = inner;
        }
        Ok((path, shape))
    }

    /// Returns the shape of the values that `min` and `max` apply to: the field's own, or with `each` that of its items.
    fn checked_shape<'s>(&self, field: &'s Shape) -> Result<&'s Shape, Problem> {
        if self.settings.not_null && !field.is_nullable() {
            let problem = self.invalid(format!(
                "has `not-null`, and a {} cannot tell null from absent",
                field.ty
            ));
            return Err(problem.fix("make it an option<option<…>>; a value that is not an option is required anyway"));
        }
        if !self.settings.each {
            return Ok(field.required());
        }
        let no_items = || {
            self.invalid(format!("has `each`, and a {} has no items", field.ty))
                .fix("remove `each`")
        };
        field.required().inner().map(Shape::required).ok_or_else(no_items)
    }

    fn parse_bound(&self, key: &str, text: Option<&str>, shape: &Shape) -> Result<Option<Bound>, Problem> {
        let Some(text) = text else { return Ok(None) };
        let (bound, expected) = if matches!(shape.ty, Type::F32 | Type::F64) {
            let number = text.parse().ok().filter(|number: &f64| number.is_finite());
            (number.map(Bound::Float), "a number")
        } else if shape.range().is_some() {
            (text.parse().ok().map(Bound::Integer), "a whole number")
        } else if is_upload(&shape.ty) || matches!(shape.ty, Type::String | Type::List(_)) {
            let length = text.parse::<u64>().ok();
            (length.map(|length| Bound::Integer(length.into())), "a length")
        } else {
            let problem = self.invalid(format!("has `{key}`, and a {} has no size", shape.ty));
            return Err(problem.fix("name a number, a string, a list or an upload"));
        };
        if bound.is_none() {
            return Err(self
                .invalid(format!("has `{text}` as its `{key}`"))
                .fix(format!("write {expected}")));
        }
        Ok(bound)
    }

    fn check_has_effect(&self, shape: &Shape) -> Result<(), Problem> {
        let settings = self.settings;
        let ty = &innermost(shape).ty;
        if settings.is_about_text() && *ty != Type::String {
            let problem = self.invalid(format!("is about text, and the field is a {ty}"));
            return Err(problem.fix("name a string, or a list of them"));
        }
        if !settings.is_about_text() && settings.min.is_none() && settings.max.is_none() && !settings.not_null {
            let fix = "add `min`, `max`, `pattern`, `email`, `not-blank` or `not-null`";
            return Err(self.invalid("asks for nothing").fix(fix));
        }
        Ok(())
    }

    /// Also limits the rule's texts, since they are copied for each value that breaks the rule.
    fn compile_pattern(&self, policy: &Policy) -> Result<Option<TextPattern>, Problem> {
        let settings = self.settings;
        let max_length = policy.caps.rule_text_bytes;
        let texts = [&settings.pattern, &settings.message, &settings.min, &settings.max];
        if texts.into_iter().flatten().any(|text| text.len() > max_length) {
            let problem = self.invalid(format!(
                "has a text of over {max_length} bytes, which a tenant's may not"
            ));
            return Err(problem.fix("shorten it"));
        }
        let pattern = settings
            .pattern
            .as_deref()
            .map(|text| TextPattern::compile(text, policy));
        pattern.transpose().map_err(|error| {
            self.invalid(format!("has a wrong `pattern`: {error}"))
                .fix("write a regular expression, without look-around or back references")
        })
    }
}
