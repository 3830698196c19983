//! Converts a function's arguments to the values of its statement's placeholders.

use std::fmt::Write;

use crate::connection::Dialect;
use crate::statement::tokens::tokens;
use crate::statement::usage::{self, Role};
use crate::statement::{Items, Statement};
use crate::value::{NulInText, ParameterType, Value, ValueKind};
use wasmboot_sandbox::{Selector, SelectorError, Signature, Type, ValueRef};

/// Why a statement's placeholders do not match its function's parameters.
#[derive(Debug, thiserror::Error)]
pub(super) enum ParameterError {
    #[error(transparent)]
    Unknown(#[from] SelectorError),
    #[error("several parameters have a field `{0}`; write `:parameter.{0}`")]
    Ambiguous(String),
    #[error("it has {0} placeholders, and the function has fewer parameters")]
    TooFew(usize),
    #[error("it does not use `:{0}`")]
    Unused(String),
}

/// Why an argument has no value in SQL.
#[derive(Debug, thiserror::Error)]
pub(super) enum ArgumentError {
    #[error(transparent)]
    Nul(#[from] NulInText),
    #[error("{0} holds a NaN, which SQLite would take for null")]
    NaN(String),
    #[error("{0} is too large for SQL, whose integers end at {max}", max = i64::MAX)]
    TooLarge(String),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

/// What a placeholder stands for.
pub(super) struct Argument {
    pub name: String,
    pub role: Role,
    /// Whether it stands alone in `in (…)`.
    pub is_in_a_list: bool,
    /// Its description in messages.
    subject: String,
    selector: Selector,
    /// `:bio.given` is whether an option is `some`, which distinguishes absent from null in an option of an option.
    asks_if_given: bool,
    dialect: Dialect,
}

impl Argument {
    fn new(
        signature: &Signature,
        name: &str,
        role: Role,
        is_in_a_list: bool,
        dialect: Dialect,
    ) -> Result<Self, ParameterError> {
        let found = find(signature, name);
        let option = name.strip_suffix(".given").filter(|_| found.is_err());
        Ok(Self {
            name: name.to_owned(),
            role,
            is_in_a_list,
            subject: format!("the argument `:{name}`"),
            selector: option.map_or(found, |option| find(signature, option))?,
            asks_if_given: option.is_some(),
            dialect,
        })
    }

    /// Returns its type without any option around it.
    pub fn ty(&self) -> &Type {
        if self.asks_if_given {
            &Type::Bool
        } else {
            &self.selector.ty
        }
    }

    /// Whether a list stands for its items. Otherwise a `list<u8>` is a blob.
    pub fn means_items(&self) -> bool {
        (self.is_in_a_list || self.role == Role::Items) && item_of(self.ty()).is_some()
    }

    pub fn parameter_type(&self) -> ParameterType {
        match item_of(self.ty()).map(kind_of) {
            Some(kind) if kind != ValueKind::Json && (self.means_items() || kind_of(self.ty()) != ValueKind::Blob) => {
                ParameterType { kind, is_list: true }
            }
            _ => ParameterType {
                kind: kind_of(self.ty()),
                is_list: false,
            },
        }
    }

    pub fn value(&self, arguments: ValueRef<'_>) -> Result<Value, ArgumentError> {
        if self.asks_if_given {
            let value = self.selector.get_exactly(arguments);
            return Ok(Value::Boolean(
                value.is_some_and(|value| !value.shape.is_optional() || value.case().1.is_some()),
            ));
        }
        let is_for_sqlites_in = self.is_in_a_list && self.dialect == Dialect::Sqlite;
        match self.selector.get(arguments) {
            // A missing list is unknown, as on PostgreSQL. An empty list would make `not in` true for every row.
            None if is_for_sqlites_in => Ok(Value::Text("[null]".to_owned())),
            None => Ok(Value::Null),
            Some(list)
                if self.means_items() && !matches!(self.ty(), Type::Flags(_)) && self.parameter_type().is_list =>
            {
                self.items_as_json(list, is_for_sqlites_in).map(Value::Text)
            }
            Some(value) => value_of(value, &self.subject),
        }
    }

    /// Each item is checked as a single argument would be. SQLite reads bytes from hexadecimal digits.
    fn items_as_json(&self, list: ValueRef<'_>, is_for_sqlites_in: bool) -> Result<String, ArgumentError> {
        let mut json = String::from("[");
        for item in list.items() {
            let value = item
                .present()
                .map_or(Ok(Value::Null), |item| value_of(item, &self.subject))?;
            if json.len() > 1 {
                json.push(',');
            }
            match value {
                Value::Blob(bytes) if is_for_sqlites_in => {
                    json.push('"');
                    for byte in bytes {
                        _ = write!(json, "{byte:02x}");
                    }
                    json.push('"');
                }
                Value::Real(number) if self.dialect == Dialect::Sqlite && number.is_nan() => {
                    return Err(ArgumentError::NaN(self.subject.clone()));
                }
                Value::Real(number) if self.dialect == Dialect::Sqlite && number.is_infinite() => {
                    json.push_str(if number > 0.0 { "9e999" } else { "-9e999" });
                }
                _ => json.push_str(&serde_json::to_string(&item.present())?),
            }
        }
        Ok(json + "]")
    }
}

/// Returns a list's item type without any option around it. Flags count as a list of their names.
pub(super) fn item_of(ty: &Type) -> Option<&Type> {
    let mut item = match ty {
        Type::List(item) | Type::FixedList(item, _) => &**item,
        Type::Flags(_) => &Type::String,
        _ => return None,
    };
    while let Type::Option(inner) = item {
        item = inner;
    }
    Some(item)
}

pub(super) fn kind_of(ty: &Type) -> ValueKind {
    match ty {
        Type::Bool => ValueKind::Boolean,
        Type::U8 | Type::U16 | Type::U32 | Type::U64 | Type::S8 | Type::S16 | Type::S32 | Type::S64 => {
            ValueKind::Integer
        }
        Type::F32 | Type::F64 => ValueKind::Real,
        Type::Char | Type::String | Type::Enum(_) => ValueKind::Text,
        Type::List(item) if **item == Type::U8 => ValueKind::Blob,
        _ => ValueKind::Json,
    }
}

/// Returns the kind of the items, if the argument with this position or name is a list whose items SQL can compare.
pub(super) fn items(signature: &Signature, position: usize, name: Option<&str>) -> Option<Items> {
    let name = name.or(signature.names.get(position).map(String::as_str))?;
    match kind_of(item_of(&find(signature, name).ok()?.ty)?) {
        ValueKind::Json => None,
        ValueKind::Blob => Some(Items::Blobs),
        _ => Some(Items::Others),
    }
}

/// Finds a parameter, a path into one, or a field that just one parameter has.
fn find(signature: &Signature, name: &str) -> Result<Selector, ParameterError> {
    Selector::parse(signature, name).or_else(|reason| {
        let mut inside = signature
            .names
            .iter()
            .filter_map(|parameter| Selector::parse(signature, &format!("{parameter}.{name}")).ok());
        match (inside.next(), inside.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(_)) => Err(ParameterError::Ambiguous(name.to_owned())),
            _ => Err(reason.into()),
        }
    })
}

/// Returns the argument for each placeholder. An unused parameter is refused, because a forgotten condition could
/// change every row.
pub(super) fn select(
    statement: &Statement,
    signature: &Signature,
    dialect: Dialect,
) -> Result<Vec<Argument>, ParameterError> {
    let names = if statement.names.is_empty() {
        signature.names.get(..statement.count)
    } else {
        Some(&statement.names[..])
    };
    let names = names.ok_or(ParameterError::TooFew(statement.count))?;
    let usages = usage::find(&tokens(&statement.text, dialect), statement.placeholders.len());
    let argument = |(at, name): (usize, &usize)| {
        let is_in_a_list = statement.lists.binary_search(&at).is_ok();
        Argument::new(signature, &names[*name], usages[at].role, is_in_a_list, dialect)
    };
    let arguments = statement.placeholders.iter().enumerate().map(argument);
    let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
    let is_used = |at: usize| arguments.iter().any(|argument| argument.selector.parameter() == at);
    match (0..signature.names.len()).find(|at| !is_used(*at)) {
        Some(unused) => Err(ParameterError::Unused(signature.names[unused].replace('-', "_"))),
        None => Ok(arguments),
    }
}

/// A value without a corresponding SQL type becomes JSON.
fn value_of(value: ValueRef<'_>, subject: &str) -> Result<Value, ArgumentError> {
    let nul_error = || NulInText {
        argument: subject.to_owned(),
    };
    Ok(match value.shape.ty {
        Type::Bool => Value::Boolean(value.is_true()),
        Type::F32 | Type::F64 => Value::Real(value.float()),
        Type::String if value.text().contains('\0') => return Err(nul_error().into()),
        Type::String => Value::Text(value.text().to_owned()),
        _ if value.shape.is_bytes() => Value::Blob(value.bytes().to_vec()),
        _ if value.shape.range().is_some() => Value::Integer(
            value
                .integer()
                .try_into()
                .map_err(|_| ArgumentError::TooLarge(subject.to_owned()))?,
        ),
        _ => match serde_json::to_value(value)? {
            json if has_nul(&json) => return Err(nul_error().into()),
            serde_json::Value::String(text) => Value::Text(text),
            other => Value::Text(other.to_string()),
        },
    })
}

/// PostgreSQL also refuses a NUL in an array and in `jsonb`.
fn has_nul(json: &serde_json::Value) -> bool {
    match json {
        serde_json::Value::String(text) => text.contains('\0'),
        serde_json::Value::Array(items) => items.iter().any(has_nul),
        serde_json::Value::Object(members) => members.iter().any(|(key, value)| key.contains('\0') || has_nul(value)),
        _ => false,
    }
}
