//! Checks a request's bound arguments against the rules of `validate`.

use std::time::Instant;

use super::rules::innermost;
use super::{Bound, MAX_FIELD_ERRORS, Parameters, Rule};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{FieldError, FieldPath, Shape, Type, ValueRef, ValuesBuilder};

impl Parameters {
    /// Returns the fields that could not be bound, followed by those that break a rule.
    pub(super) fn validate(&self, builder: &mut ValuesBuilder, policy: &Policy) -> Vec<FieldError> {
        let mut field_errors = std::mem::take(&mut builder.errors);
        let arguments = builder.view(&self.shape);
        for (parameter, (_, value)) in self.all.iter().zip(arguments.fields()) {
            refuse_nul_characters(value, parameter.field_path(), &mut field_errors);
        }
        if self.rules.is_empty() {
            return field_errors;
        }
        let mut validator = Validator {
            unbound_count: field_errors.len(),
            field_errors,
            deadline: policy.limits.call_deadline(),
        };
        for rule in &self.rules {
            if validator.is_late() {
                break;
            }
            if let Some(value) = arguments.field(rule.parameter) {
                validator.check(rule, value, &rule.path, self.all[rule.parameter].field_path());
            }
        }
        if validator.is_late() {
            validator.field_errors.push(FieldError {
                field: String::new(),
                code: "too-slow",
                message: "takes longer to check than the tenant's time limit".to_owned(),
                argument: String::new(),
            });
        }
        validator.field_errors
    }
}

struct Validator {
    field_errors: Vec<FieldError>,
    /// The first so many of `field_errors` are fields that could not be bound.
    unbound_count: usize,
    /// Past this, the remaining values are left unchecked and the request is refused.
    deadline: Option<Instant>,
}

impl Validator {
    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= Instant::now())
    }

    /// A field that could not be bound is zero, so it is not reported again for breaking a rule.
    fn report(&mut self, rule: &Rule, field_path: FieldPath<'_>, code: &'static str, argument: &str, message: String) {
        let field = field_path.to_text();
        let contains_field = |unbound: &FieldError| {
            let rest = field.strip_prefix(&unbound.field);
            rest.is_some_and(|rest| unbound.field.is_empty() || rest.is_empty() || rest.starts_with(['.', '[']))
        };
        if self.field_errors.len() >= MAX_FIELD_ERRORS
            || self.field_errors[..self.unbound_count].iter().any(contains_field)
        {
            return;
        }
        let (code, message) = match &rule.settings.message {
            Some(custom) => ("own", custom.clone()),
            None => (code, message),
        };
        self.field_errors.push(FieldError {
            field,
            code,
            message,
            argument: argument.to_owned(),
        });
    }

    fn report_blank(&mut self, rule: &Rule, field_path: FieldPath<'_>) {
        self.report(rule, field_path, "not-blank", "", "must not be blank".to_owned());
    }

    /// Calls `check` for each item of a list, until the deadline.
    fn check_items(
        &mut self,
        list: ValueRef<'_>,
        field_path: FieldPath<'_>,
        check: impl Fn(&mut Self, ValueRef<'_>, FieldPath<'_>),
    ) {
        for (index, item) in list.items().enumerate() {
            if self.is_late() {
                return;
            }
            check(self, item, FieldPath::Index(&field_path, index));
        }
    }

    /// `path` is the rest of the way from `value` to the rule's field. An option that is `none` passes.
    fn check(&mut self, rule: &Rule, value: ValueRef<'_>, path: &[usize], field_path: FieldPath<'_>) {
        let Some(value) = value.present() else {
            let is_null = value.shape.is_nullable() && value.as_member().is_some();
            if path.is_empty() && is_null && rule.settings.not_blank {
                self.report_blank(rule, field_path);
            } else if path.is_empty() && is_null && rule.settings.not_null {
                self.report(rule, field_path, "not-null", "", "must not be null".to_owned());
            }
            return;
        };
        let Some((&next, rest)) = path.split_first() else {
            if rule.settings.each {
                self.check_items(value, field_path, |this, item, field_path| {
                    if let Some(item) = item.present() {
                        this.check_size(rule, item, field_path);
                    }
                });
            } else {
                self.check_size(rule, value, field_path);
            }
            return self.check_text(rule, value, field_path);
        };
        if value.shape.inner().is_some() {
            return self.check_items(value, field_path, |this, item, field_path| {
                this.check(rule, item, path, field_path)
            });
        }
        let part = &value.shape.parts[next];
        let has_part = matches!(value.shape.ty, Type::Record(_)) || value.case().0 == part.name;
        if has_part && let Some(field) = value.field(next) {
            self.check(rule, field, rest, FieldPath::Key(&field_path, &part.key));
        }
    }

    fn check_size(&mut self, rule: &Rule, value: ValueRef<'_>, field_path: FieldPath<'_>) {
        // Blank text is reported only as blank.
        let is_blank = || rule.settings.not_blank && value.shape.ty == Type::String && value.text().trim().is_empty();
        if rule.min.or(rule.max).is_none() || is_blank() {
            return;
        }
        let (size, unit) = measure(value);
        let [min_code, max_code] = unit.codes();
        // NaN is within no bounds.
        let (code, side, bound) = if !rule.min.is_none_or(|min| size >= min) {
            (min_code, "least", &rule.settings.min)
        } else if !rule.max.is_none_or(|max| size <= max) {
            (max_code, "most", &rule.settings.max)
        } else {
            return;
        };
        let bound = bound.as_deref().unwrap_or_default();
        let message = match unit.noun() {
            None => format!("must be at {side} {bound}"),
            Some(noun) if bound == "1" => format!("must have at {side} 1 {noun}"),
            Some(noun) => format!("must have at {side} {bound} {noun}s"),
        };
        self.report(rule, field_path, code, bound, message);
    }

    /// Checks a string, or each string in a list.
    fn check_text(&mut self, rule: &Rule, value: ValueRef<'_>, field_path: FieldPath<'_>) {
        let Some(value) = value
            .present()
            .filter(|value| innermost(value.shape).ty == Type::String)
        else {
            return;
        };
        if value.shape.ty != Type::String {
            return self.check_items(value, field_path, |this, item, field_path| {
                this.check_text(rule, item, field_path)
            });
        }
        let text = value.text();
        if rule.settings.not_blank && text.trim().is_empty() {
            self.report_blank(rule, field_path);
        } else if rule.settings.email && !is_email(text) {
            self.report(rule, field_path, "email", "", "must be an e-mail address".to_owned());
        } else if rule.pattern.as_ref().is_some_and(|pattern| !pattern.matches(text)) {
            let pattern = rule.settings.pattern.as_deref().unwrap_or_default();
            self.report(rule, field_path, "pattern", pattern, format!("must match {pattern}"));
        }
    }
}

/// What `min` and `max` count.
#[derive(Clone, Copy)]
enum SizeUnit {
    Number,
    Characters,
    Bytes,
    Items,
}

impl SizeUnit {
    /// Returns the codes for a value that is too small and for one that is too large.
    fn codes(self) -> [&'static str; 2] {
        match self {
            Self::Number => ["min", "max"],
            Self::Characters => ["min-length", "max-length"],
            Self::Bytes => ["min-size", "max-size"],
            Self::Items => ["min-items", "max-items"],
        }
    }

    fn noun(self) -> Option<&'static str> {
        match self {
            Self::Number => None,
            Self::Characters => Some("character"),
            Self::Bytes => Some("byte"),
            Self::Items => Some("item"),
        }
    }
}

fn measure(value: ValueRef<'_>) -> (Bound, SizeUnit) {
    let count = |count: usize| Bound::Integer(count as i128);
    match value.shape.ty {
        Type::String => (count(value.text().chars().count()), SizeUnit::Characters),
        Type::List(_) if value.shape.is_bytes() => (count(value.bytes().len()), SizeUnit::Bytes),
        Type::List(_) => (count(value.items().len()), SizeUnit::Items),
        // The only record with a size is an upload, whose fourth field holds that.
        Type::Record(_) => (
            Bound::Integer(value.field(3).map_or(0, ValueRef::integer)),
            SizeUnit::Bytes,
        ),
        Type::F32 | Type::F64 => (Bound::Float(value.float()), SizeUnit::Number),
        _ => (Bound::Integer(value.integer()), SizeUnit::Number),
    }
}

/// Accepts what a browser's `<input type="email">` does, but with letters of any script.
fn is_email(text: &str) -> bool {
    let Some((local, domain)) = text.split_once('@') else {
        return false;
    };
    let is_local_character = |c: char| c.is_alphanumeric() || ".!#$%&'*+/=?^_`{|}~-".contains(c);
    let is_label = |label: &str| {
        (1..=63).contains(&label.chars().count())
            && label.trim_matches('-') == label
            && label.chars().all(|c| c.is_alphanumeric() || c == '-')
    };
    !local.is_empty() && local.chars().all(is_local_character) && domain.split('.').all(is_label)
}

/// No database takes text with a NUL in it, and by then the client could not be told which field was at fault.
fn refuse_nul_characters(value: ValueRef<'_>, field_path: FieldPath<'_>, field_errors: &mut Vec<FieldError>) {
    let may_hold_text = |shape: &Shape| shape.ty == Type::String || !shape.is_scalar();
    match value.shape.ty {
        Type::String if value.bytes().contains(&0) && field_errors.len() < MAX_FIELD_ERRORS => {
            field_errors.push(FieldError {
                field: field_path.to_text(),
                code: "type",
                message: "must not hold a NUL character".to_owned(),
                argument: String::new(),
            })
        }
        Type::List(_) | Type::FixedList(..) if value.shape.inner().is_some_and(may_hold_text) => {
            for (index, item) in value.items().enumerate() {
                refuse_nul_characters(item, FieldPath::Index(&field_path, index), field_errors);
            }
        }
        Type::Record(_) => {
            for (part, field) in value.fields() {
                refuse_nul_characters(field, FieldPath::Key(&field_path, &part.key), field_errors);
            }
        }
        Type::Tuple(_) => {
            for (index, (_, item)) in value.fields().enumerate() {
                refuse_nul_characters(item, FieldPath::Index(&field_path, index), field_errors);
            }
        }
        Type::Option(_) | Type::Variant(_) | Type::Result(_) => match value.case() {
            (_, Some(payload)) if value.shape.is_optional() => refuse_nul_characters(payload, field_path, field_errors),
            (case, Some(payload)) => refuse_nul_characters(payload, FieldPath::Key(&field_path, case), field_errors),
            (_, None) => {}
        },
        _ => {}
    }
}
