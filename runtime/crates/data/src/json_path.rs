//! Checks the values that a statement takes out of a JSON argument and stores, as `destination` checks an argument
//! that is stored whole.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::connection::Dialect;
use crate::destination::Destination;
use crate::numeral::Numeral;
use crate::value::{ErrorKind, SqlError, Value};

/// Each stored value costs a pass over its argument, and a statement may be hostile.
const MAX_PASSES: usize = 512;
const MIN_BUDGET_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Step {
    Member(String),
    /// A negative index counts from the end.
    Index(i64),
    /// Each item of an array or member of an object. For a scalar it is the scalar itself, as in SQLite's `json_each`.
    Each,
    /// The names of an object's members.
    Keys,
    /// The value itself, and all that it holds at any depth.
    Descendants,
    /// The value itself, unless it is an array or an object.
    Scalar,
    /// The member that is named like the column that is written.
    ColumnName,
}

/// The values at `path` in the argument of `destination` are stored in its column.
pub(crate) struct JsonDestination {
    pub path: Vec<Step>,
    pub destination: Destination,
}

/// Refuses the arguments if a column would change a value that is taken out of one.
pub(crate) fn check(destinations: &[JsonDestination], values: &[Value], dialect: Dialect) -> Result<(), SqlError> {
    if destinations.is_empty() {
        return Ok(());
    }
    let size: usize = values.iter().map(|value| value.bytes().len()).sum();
    let mut budget = size.saturating_mul(MAX_PASSES).max(MIN_BUDGET_BYTES);
    for found in destinations {
        if let Some(Value::Text(json)) = values.get(found.destination.placeholder) {
            found.check(json, dialect, &mut budget)?;
        }
    }
    Ok(())
}

impl JsonDestination {
    fn check(&self, json: &str, dialect: Dialect, budget: &mut usize) -> Result<(), SqlError> {
        spend(budget, json)?;
        let root = match serde_json::from_str::<&RawValue>(json) {
            Ok(root) => root.get(),
            // SQLite also reads JSON5, whose values could not be checked.
            Err(_) if dialect == Dialect::Sqlite => {
                return Err(ErrorKind::InvalidValue.because("an argument that is read as JSON is not valid JSON"));
            }
            Err(_) => return Ok(()),
        };
        let mut pending = vec![(root, &self.path[..])];
        while let Some((json, path)) = pending.pop() {
            spend(budget, json)?;
            let Some((step, rest)) = path.split_first() else {
                self.check_value(json, dialect)?;
                continue;
            };
            let is_scalar = !json.starts_with(['[', '{']);
            let (keys, children) = children(json);
            let member = |name: &str| keys.iter().position(|key| key == name);
            let position = match step {
                Step::Member(name) => member(name).or_else(|| name.parse().ok().filter(|_| keys.is_empty())),
                Step::ColumnName => self.destination.column.as_ref().and_then(|(name, _)| member(name)),
                Step::Index(index @ 0..) => usize::try_from(*index).ok(),
                Step::Index(index) => {
                    (isize::try_from(*index).ok()).and_then(|back| children.len().checked_add_signed(back))
                }
                Step::Each | Step::Scalar if is_scalar => {
                    pending.push((json, rest));
                    continue;
                }
                Step::Scalar => continue,
                Step::Each => {
                    pending.extend(children.iter().map(|child| (*child, rest)));
                    continue;
                }
                Step::Descendants => {
                    pending.push((json, rest));
                    pending.extend(children.iter().map(|child| (*child, path)));
                    continue;
                }
                Step::Keys => {
                    for key in &keys {
                        self.validate(&Value::Text(key.clone()))?;
                    }
                    continue;
                }
            };
            pending.extend(position.and_then(|at| children.get(at)).map(|child| (*child, rest)));
        }
        Ok(())
    }

    fn check_value(&self, json: &str, dialect: Dialect) -> Result<(), SqlError> {
        let value = match (json, Numeral::parse(json)) {
            ("null" | "true" | "false", _) => return Ok(()),
            (_, None) => Value::Text(serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())),
            _ if let Ok(integer) = json.parse() => Value::Integer(integer),
            (_, Some(numeral)) if let Some(real) = json.parse().ok().filter(|_| numeral.survives_as::<f64>()) => {
                Value::Real(real)
            }
            // SQLite's JSON spells an infinity as this number.
            ("9e999" | "-9e999", _) if dialect == Dialect::Sqlite => Value::Real(f64::INFINITY),
            _ if dialect == Dialect::Sqlite => {
                return Err(ErrorKind::InvalidValue.because(format!(
                    "in a JSON argument, a number does not fit {}: SQLite would read it as a float and drop digits; \
                     pass it as a string",
                    self.destination.describe()
                )));
            }
            _ => Value::Text(json.to_owned()),
        };
        self.validate(&value)
    }

    fn validate(&self, value: &Value) -> Result<(), SqlError> {
        (self.destination.validate(value)).map_err(|error| error.kind.because(format!("in a JSON argument, {error}")))
    }
}

fn spend(budget: &mut usize, json: &str) -> Result<(), SqlError> {
    *budget = budget.checked_sub(json.len()).ok_or_else(|| {
        ErrorKind::Invalid.because("it takes too many values out of a large JSON argument; pass fewer rows at a time")
    })?;
    Ok(())
}

/// Returns an object's keys and members, or no keys and an array's items.
fn children(json: &str) -> (Vec<String>, Vec<&str>) {
    if json.starts_with('{') {
        let members: IndexMap<String, &RawValue> = serde_json::from_str(json).unwrap_or_default();
        return members.into_iter().map(|(key, member)| (key, member.get())).unzip();
    }
    if json.starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
        return (Vec::new(), items.into_iter().map(RawValue::get).collect());
    }
    (Vec::new(), Vec::new())
}

/// Reads a path such as `$.lines[*].price`. A part that is not understood stands for every child.
pub(crate) fn parse(path: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut rest = path.split_once('$').map_or("", |(_, rest)| rest);
    loop {
        let (step, after) = if let Some(quoted) = rest.strip_prefix(".\"") {
            let (name, after) = quoted.split_once('"').unwrap_or((quoted, ""));
            (Step::Member(name.to_owned()), after)
        } else if let Some(plain) = rest.strip_prefix('.') {
            let (name, after) = plain.split_at(plain.find(['.', '[', '?']).unwrap_or(plain.len()));
            let step = match name.trim_end() {
                "*" => Step::Each,
                "**" => Step::Descendants,
                name => Step::Member(name.to_owned()),
            };
            (step, after)
        } else if let Some((index, after)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            (
                index.trim_start_matches('#').parse().map_or(Step::Each, Step::Index),
                after,
            )
        } else if let Some((_filter, after)) = rest
            .trim_start()
            .strip_prefix('?')
            .and_then(|rest| rest.rsplit_once(')'))
        {
            rest = after;
            continue;
        } else {
            return steps;
        };
        steps.push(step);
        rest = after;
    }
}
