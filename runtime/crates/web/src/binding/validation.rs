//! The rules of `validate`.

use super::parameters::{Parameter, choose_from};

use super::uploads::is_upload;
use std::time::Instant;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Located, TextPattern};
use wasmboot_config::tenancy;
use wasmboot_core::plan::web::RuleSettings;
use wasmboot_sandbox::{Flaw, Shape, Trail, Type, ValueRef, is_same_name};

/// A rule's texts are copied for each value that breaks it.
const LONGEST_OF_A_TENANT: usize = 1024;

pub(crate) struct Rule {
    pub parameter: usize,
    /// The position of each field or case on the way.
    pub path: Vec<usize>,
    pub min: Option<Measure>,
    pub max: Option<Measure>,
    pattern: Option<TextPattern>,
    pub settings: RuleSettings,
}

/// One rule has one variant throughout.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Measure {
    Whole(i128),
    Fraction(f64),
}

/// What the items of any lists and options come to.
fn innermost(shape: &Shape) -> &Shape {
    shape.inner().map_or(shape, innermost)
}

impl Rule {
    pub(super) fn new(
        subject: &str,
        settings: &Located<RuleSettings>,
        parameters: &[Parameter],
    ) -> Result<Self, Problem> {
        let field = &settings.field;
        let invalid = |what: String| {
            Problem::error("invalid-rule", format!("the rule for `{field}` of {subject} {what}")).at(&settings.place)
        };
        let unknown = |name: &str, known: Vec<String>| {
            invalid(format!("names `{name}`, which is not there")).fix(choose_from(name, &known))
        };
        let mut names = field.split('.');
        let first = names.next().unwrap_or_default();
        let parameter = parameters
            .iter()
            .position(|parameter| is_same_name(&parameter.name, first));
        let parameter = parameter.ok_or_else(|| {
            match parameters
                .iter()
                .find(|parameter| innermost(&parameter.shape).position(first).is_some())
            {
                Some(holder) => {
                    unknown(first, Vec::new()).fix(format!("begin with the parameter: `{}.{field}`", holder.name))
                }
                None => unknown(
                    first,
                    parameters.iter().map(|parameter| parameter.name.clone()).collect(),
                ),
            }
        })?;
        let (mut shape, mut path) = (&parameters[parameter].shape, Vec::new());
        for name in names {
            let outer = innermost(shape);
            let found = outer
                .position(name)
                .and_then(|at| Some((at, outer.parts[at].shape.as_ref()?)));
            let (at, inner) =
                found.ok_or_else(|| unknown(name, outer.fields().map(|(part, _)| part.name.clone()).collect()))?;
            path.push(at);
            shape = inner;
        }

        if settings.not_null && !shape.is_nullable() {
            return Err(invalid(format!(
                "has `not-null`, and a {} cannot tell null from absent",
                shape.ty
            ))
            .fix("make it an option<option<…>>; what is no option is required anyway"));
        }
        let shape = match shape.required().inner() {
            Some(item) if settings.each => item.required(),
            None if settings.each => {
                return Err(invalid(format!("has `each`, and a {} has no items", shape.ty)).fix("remove `each`"));
            }
            _ => shape.required(),
        };
        let bound = |key: &str, text: &Option<String>| {
            let Some(text) = text else { return Ok(None) };
            let (measure, expected) = match shape.ty {
                Type::F32 | Type::F64 => (
                    text.parse()
                        .ok()
                        .filter(|number: &f64| number.is_finite())
                        .map(Measure::Fraction),
                    "a number",
                ),
                _ if shape.range().is_some() => (text.parse().ok().map(Measure::Whole), "a whole number"),
                _ if is_upload(&shape.ty) || matches!(shape.ty, Type::String | Type::List(_)) => (
                    text.parse::<u64>().ok().map(|length| Measure::Whole(length.into())),
                    "a length",
                ),
                _ => {
                    return Err(invalid(format!("has `{key}`, and a {} has no size", shape.ty))
                        .fix("name a number, a string, a list or an upload"));
                }
            };
            measure
                .map(Some)
                .ok_or_else(|| invalid(format!("has `{text}` as its `{key}`")).fix(format!("write {expected}")))
        };
        let (min, max) = (bound("min", &settings.min)?, bound("max", &settings.max)?);
        if min.zip(max).is_some_and(|(min, max)| min > max) {
            return Err(invalid("has its `min` above its `max`".to_owned()).fix("swap them"));
        }
        match (
            settings.pattern.is_some() || settings.email || settings.not_blank,
            &innermost(shape).ty,
        ) {
            (true, Type::String) => {}
            (true, other) => {
                return Err(invalid(format!("is about text, and the field is a {other}"))
                    .fix("name a string, or a list of them"));
            }
            _ if min.or(max).is_none() && !settings.not_null => {
                return Err(invalid("asks for nothing".to_owned())
                    .fix("add `min`, `max`, `pattern`, `email`, `not-blank` or `not-null`"));
            }
            _ => {}
        }
        let texts = [&settings.pattern, &settings.message, &settings.min, &settings.max];
        if tenancy::current().is_some() && texts.into_iter().flatten().any(|text| text.len() > LONGEST_OF_A_TENANT) {
            return Err(invalid(format!(
                "has a text of over {LONGEST_OF_A_TENANT} bytes, which a tenant's may not"
            ))
            .fix("shorten it"));
        }
        let pattern = settings.pattern.as_deref().map(TextPattern::new);
        let pattern = pattern.transpose().map_err(|error| {
            invalid(format!("has a wrong `pattern`: {error}"))
                .fix("write a regular expression, without look-around or back references")
        })?;
        Ok(Self {
            parameter,
            path,
            min,
            max,
            pattern,
            settings: settings.value.clone(),
        })
    }

    pub fn is_about_text(&self) -> bool {
        self.pattern.is_some() || self.settings.email || self.settings.not_blank
    }

    pub fn refuses_null(&self) -> bool {
        self.settings.not_null || self.settings.not_blank
    }

    /// `path` is what is left of the way from `value` to the field. An option that is none passes. Past the deadline,
    /// the rest is left unchecked.
    pub(super) fn check(
        &self,
        value: ValueRef<'_>,
        path: &[usize],
        trail: Trail<'_>,
        deadline: Option<Instant>,
        report: &mut impl FnMut(Flaw),
    ) {
        let Some(value) = value.present() else {
            if path.is_empty() && self.refuses_null() && value.shape.is_nullable() && value.as_member().is_some() {
                report(match self.settings.not_blank {
                    true => self.blank(trail),
                    false => self.flaw(trail, "not-null", &None, "must not be null".to_owned()),
                });
            }
            return;
        };
        let Some((&next, rest)) = path.split_first() else {
            match self.settings.each {
                true => value
                    .items()
                    .enumerate()
                    .take_while(|_| !is_late(deadline))
                    .filter_map(|(index, item)| Some((index, item.present()?)))
                    .for_each(|(index, item)| self.check_size(item, Trail::Index(&trail, index), report)),
                false => self.check_size(value, trail, report),
            }
            return self.check_text(value, trail, deadline, report);
        };
        if value.shape.inner().is_some() {
            return value
                .items()
                .enumerate()
                .take_while(|_| !is_late(deadline))
                .for_each(|(index, item)| self.check(item, path, Trail::Index(&trail, index), deadline, report));
        }
        let part = &value.shape.parts[next];
        let is_there = matches!(value.shape.ty, Type::Record(_)) || value.case().0 == part.name;
        if let Some(field) = value.field(next).filter(|_| is_there) {
            self.check(field, rest, Trail::Key(&trail, &part.key), deadline, report);
        }
    }

    fn flaw(&self, trail: Trail<'_>, code: &'static str, argument: &Option<String>, message: String) -> Flaw {
        let (code, message) = self
            .settings
            .message
            .clone()
            .map_or((code, message), |own| ("own", own));
        Flaw {
            field: trail.to_text(),
            code,
            message,
            argument: argument.clone().unwrap_or_default(),
        }
    }

    fn blank(&self, trail: Trail<'_>) -> Flaw {
        self.flaw(trail, "not-blank", &None, "must not be blank".to_owned())
    }

    fn check_size(&self, value: ValueRef<'_>, trail: Trail<'_>, report: &mut impl FnMut(Flaw)) {
        // A blank text has that one flaw.
        if self.min.or(self.max).is_none()
            || (self.settings.not_blank && value.shape.ty == Type::String && value.text().trim().is_empty())
        {
            return;
        }
        let count = |count: usize| Measure::Whole(count as i128);
        let (measure, codes, verb, unit) = match value.shape.ty {
            Type::String => (
                count(value.text().chars().count()),
                ["min-length", "max-length"],
                "have",
                " character",
            ),
            Type::List(_) if value.shape.is_bytes() => {
                (count(value.bytes().len()), ["min-size", "max-size"], "have", " byte")
            }
            Type::List(_) => (count(value.items().len()), ["min-items", "max-items"], "have", " item"),
            Type::Record(_) => (
                Measure::Whole(value.field(3).map_or(0, ValueRef::integer)),
                ["min-size", "max-size"],
                "have",
                " byte",
            ),
            Type::F32 | Type::F64 => (Measure::Fraction(value.float()), ["min", "max"], "be", ""),
            _ => (Measure::Whole(value.integer()), ["min", "max"], "be", ""),
        };
        // NaN is within no bounds.
        let breaks = |bound: Option<Measure>, holds: fn(&Measure, &Measure) -> bool| {
            bound.is_some_and(|bound| !holds(&measure, &bound))
        };
        let (code, side, bound) = match (breaks(self.min, Measure::ge), breaks(self.max, Measure::le)) {
            (true, _) => (codes[0], "least", &self.settings.min),
            (_, true) => (codes[1], "most", &self.settings.max),
            _ => return,
        };
        let shown = bound.as_deref().unwrap_or_default();
        let plural = if unit.is_empty() || shown == "1" { "" } else { "s" };
        report(self.flaw(
            trail,
            code,
            bound,
            format!("must {verb} at {side} {shown}{unit}{plural}"),
        ));
    }

    fn check_text(
        &self,
        value: ValueRef<'_>,
        trail: Trail<'_>,
        deadline: Option<Instant>,
        report: &mut impl FnMut(Flaw),
    ) {
        let Some(value) = value
            .present()
            .filter(|value| innermost(value.shape).ty == Type::String)
        else {
            return;
        };
        if value.shape.ty != Type::String {
            return value
                .items()
                .enumerate()
                .take_while(|_| !is_late(deadline))
                .for_each(|(index, item)| self.check_text(item, Trail::Index(&trail, index), deadline, report));
        }
        let (text, RuleSettings { pattern, .. }) = (value.text(), &self.settings);
        if self.settings.not_blank && text.trim().is_empty() {
            report(self.blank(trail));
        } else if self.settings.email && !is_email(text) {
            report(self.flaw(trail, "email", &None, "must be an e-mail address".to_owned()));
        } else if self.pattern.as_ref().is_some_and(|pattern| !pattern.matches(text)) {
            report(self.flaw(
                trail,
                "pattern",
                pattern,
                format!("must match {}", pattern.as_deref().unwrap_or_default()),
            ));
        }
    }
}

/// What a browser's `<input type="email">` takes, with letters of any script.
fn is_email(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.chars().count())
            && label.trim_matches('-') == label
            && label.chars().all(|c| c.is_alphanumeric() || c == '-')
    };
    text.split_once('@').is_some_and(|(local, domain)| {
        !local.is_empty()
            && local
                .chars()
                .all(|c| c.is_alphanumeric() || ".!#$%&'*+/=?^_`{|}~-".contains(c))
            && domain.split('.').all(is_label)
    })
}

pub(super) fn is_late(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Instant::now())
}

/// No database takes such text, and the client could not be told later which of its fields was at fault.
pub(super) fn refuse_nuls(value: ValueRef<'_>, trail: Trail<'_>, flaws: &mut Vec<Flaw>) {
    let may_hold_text = |shape: &Shape| shape.ty == Type::String || !shape.is_scalar();
    match value.shape.ty {
        Type::String if value.bytes().contains(&0) && flaws.len() < super::MAX_FIELD_ERRORS => flaws.push(Flaw {
            field: trail.to_text(),
            code: "type",
            message: "must not hold a NUL character".to_owned(),
            argument: String::new(),
        }),
        Type::List(_) | Type::FixedList(..) if value.shape.inner().is_some_and(may_hold_text) => {
            for (index, item) in value.items().enumerate() {
                refuse_nuls(item, Trail::Index(&trail, index), flaws);
            }
        }
        Type::Record(_) => {
            for (part, field) in value.fields() {
                refuse_nuls(field, Trail::Key(&trail, &part.key), flaws);
            }
        }
        Type::Tuple(_) => {
            for (index, (_, item)) in value.fields().enumerate() {
                refuse_nuls(item, Trail::Index(&trail, index), flaws);
            }
        }
        Type::Option(_) | Type::Variant(_) | Type::Result(_) => match value.case() {
            (_, Some(payload)) if value.shape.is_optional() => refuse_nuls(payload, trail, flaws),
            (case, Some(payload)) => refuse_nuls(payload, Trail::Key(&trail, case), flaws),
            (_, None) => {}
        },
        _ => {}
    }
}
