//! A setting that a bean declares, so that a wrong value stops the start.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::TextPattern;
use super::cursor::{Cursor, List};
use super::{View, units};
use crate::diagnostics::{MASK, Problem, counted, is_secret_key, quoted_list};
use crate::policy::Policy;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DeclaredSetting {
    /// What the value must be. The bean reads it in one plain form.
    #[serde(rename = "type")]
    kind: Kind,
    /// The value when none is set. A setting without one is required, unless it is `optional`.
    default: Option<String>,
    /// Whether the setting may have no value.
    optional: bool,
    /// The least value; for a string or a list, the least length.
    min: Option<String>,
    /// The greatest value; for a string or a list, the greatest length.
    max: Option<String>,
    /// A regular expression that the whole value must match.
    pattern: Option<String>,
    /// The only values allowed.
    one_of: Vec<String>,
    /// Masks the value wherever it is printed, whatever its key.
    pub secret: bool,
    /// What the setting is for, shown when its value is wrong or missing.
    description: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
enum Kind {
    #[default]
    String,
    Integer,
    Number,
    Boolean,
    Duration,
    Size,
    List,
}

/// The quantity that `min` and `max` are compared with. One setting uses one variant throughout.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
enum Magnitude {
    Whole(i128),
    Fraction(f64),
}

impl Kind {
    /// Returns the normalized form of a value and its magnitude. The error says what it should be, and how to write
    /// that.
    fn read(self, text: &str) -> Result<(String, Magnitude), (&'static str, &'static str)> {
        let whole = |number: i128| (number.to_string(), Magnitude::Whole(number));
        let counted = |text: String, count: usize| Ok((text, Magnitude::Whole(count as i128)));
        let (expected, read) = match self {
            Self::String => return counted(text.to_owned(), text.chars().count()),
            Self::List => {
                let items: Vec<_> = items(text).collect();
                return counted(items.join(","), items.len());
            }
            Self::Integer => ("a whole number", units::integer(text).map(whole)),
            Self::Number => (
                "a number",
                units::number(text).map(|n| (n.to_string(), Magnitude::Fraction(n))),
            ),
            Self::Boolean => (
                "true or false",
                units::boolean(text).map(|b| (b.to_string(), Magnitude::Whole(b.into()))),
            ),
            Self::Size => ("a size", units::size(text, 1).map(|bytes| whole(bytes.into()))),
            Self::Duration => {
                let nanos = units::duration(text, units::MILLISECOND);
                ("a duration", nanos.map(|nanos| whole(nanos / units::MILLISECOND)))
            }
        };
        read.map_err(|fix| (expected, fix))
    }

    fn has_length(self) -> bool {
        matches!(self, Self::String | Self::List)
    }
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

impl DeclaredSetting {
    /// Returns the checked value in its normalized form, or `None` for an optional setting that is not set.
    pub(super) fn value<'a>(
        &self,
        view: View<'a>,
        cursor: &Cursor<'a>,
        bean: &str,
        name: &str,
    ) -> Result<Option<String>, Problem> {
        let described = |problem: Problem| match &self.description {
            Some(description) => problem.note(format!("{name}: {description}")),
            None => problem,
        };
        let rules = Rules::parse(self, view.policy()).map_err(|reason| {
            Problem::error(
                "invalid-setting",
                format!("the setting `{name}` of `{bean}` is declared wrongly"),
            )
            .fix(reason)
        })?;
        let found = match cursor.list()? {
            List::Items(items) => items.first().and_then(Cursor::value),
            _ => cursor.value(),
        };
        let set = view
            .comma_joined(cursor)?
            .filter(|text| self.kind.has_length() || !text.is_empty());
        let place = found.filter(|_| set.is_some()).map(|found| &found.property.place);
        let Some(text) = set.or_else(|| self.default.clone()) else {
            if self.optional {
                return Ok(None);
            }
            let problem = Problem::error(
                "missing-setting",
                format!("`{bean}` needs a value for its setting `{name}`"),
            );
            return Err(described(problem).fix(format!("set `{bean}.{name}`, or `{name}` in the bean's `config`")));
        };
        rules.check(&text).map(Some).map_err(|(expected, fix)| {
            let is_secret =
                self.secret || is_secret_key(name) || found.is_some_and(|found| view.environment.is_secret(found));
            let shown = if is_secret { MASK } else { &text };
            let message = format!("the setting `{name}` of `{bean}` must be {expected}, but is `{shown}`");
            described(Problem::error("invalid-value", message).at(place)).fix(fix)
        })
    }
}

/// A declaration's constraints, parsed.
struct Rules<'a> {
    setting: &'a DeclaredSetting,
    min: Option<(&'a str, Magnitude)>,
    max: Option<(&'a str, Magnitude)>,
    pattern: Option<(&'a str, TextPattern)>,
}

impl<'a> Rules<'a> {
    fn parse(setting: &'a DeclaredSetting, policy: &Policy) -> Result<Self, String> {
        let kind = if setting.kind.has_length() {
            Kind::Integer
        } else {
            setting.kind
        };
        let bound = |name: &str, text: &'a Option<String>| {
            let read = text
                .as_deref()
                .map(|text| kind.read(text).map(|(_, magnitude)| (text, magnitude)));
            read.transpose()
                .map_err(|(expected, fix)| format!("its `{name}` must be {expected}: {fix}"))
        };
        let pattern = setting
            .pattern
            .as_deref()
            .map(|text| TextPattern::compile(text, policy).map(|pattern| (text, pattern)));
        let rules = Self {
            setting,
            min: bound("min", &setting.min)?,
            max: bound("max", &setting.max)?,
            pattern: pattern
                .transpose()
                .map_err(|error| format!("correct its `pattern`: {error}"))?,
        };
        if let (Some((_, min)), Some((_, max))) = (rules.min, rules.max)
            && min > max
        {
            return Err("its `min` must not be above its `max`".into());
        }
        match setting.default.as_deref().map(|default| rules.check(default)) {
            Some(Err((expected, _))) => Err(format!("its `default` must be {expected}")),
            _ => Ok(rules),
        }
    }

    fn check(&self, text: &str) -> Result<String, (String, &'static str)> {
        const FIX: &str = "change the value";
        let kind = self.setting.kind;
        let (plain, magnitude) = kind.read(text).map_err(|(expected, fix)| (expected.to_owned(), fix))?;
        let with_unit = |bound| match kind {
            Kind::String => counted(bound, "character") + " long",
            Kind::List => counted(bound, "item") + " long",
            _ => ToString::to_string(bound),
        };
        if let Some((min, _)) = self.min.filter(|(_, min)| magnitude < *min) {
            return Err((format!("at least {}", with_unit(min)), FIX));
        }
        if let Some((max, _)) = self.max.filter(|(_, max)| magnitude > *max) {
            return Err((format!("at most {}", with_unit(max)), FIX));
        }
        let allowed = &self.setting.one_of;
        let is_allowed = |part: &str| {
            allowed
                .iter()
                .any(|one| kind.read(one).is_ok_and(|(one, _)| one == part))
        };
        let parts = if kind == Kind::List {
            items(&plain).collect()
        } else {
            vec![plain.as_str()]
        };
        for part in parts {
            if let Some((pattern, _)) = self.pattern.as_ref().filter(|(_, pattern)| !pattern.matches(part)) {
                return Err((format!("like `{pattern}`"), FIX));
            }
            if !allowed.is_empty() && !is_allowed(part) {
                return Err((format!("one of {}", quoted_list(allowed)), FIX));
            }
        }
        Ok(plain)
    }
}
