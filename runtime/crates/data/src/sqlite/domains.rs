//! The values that a declared type allows. SQLite itself stores and compares anything, whatever the type, so this
//! refuses what PostgreSQL would, and makes the conversions that a `cast` to such a type asks for.

use jiff::civil::{Date, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{Timestamp, Unit};
use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};
use serde_json::value::RawValue;

use super::errors::invalid_value;
use super::{PURE_FUNCTION, columns, heap, times, uuids};
use crate::numeral::Numeral;
use crate::value::TypeClass;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Domain {
    /// Holds the number of digits before the point, if that is limited.
    Number(Option<i32>),
    /// Holds the maximum length.
    Text(usize),
    Timestamp,
    Date,
    Time,
    Uuid,
    Boolean,
    Json,
}

/// Why a value is not in a domain. No message shows the value.
#[derive(Debug, thiserror::Error)]
pub(super) enum DomainError {
    #[error("it is not a number")]
    Number,
    #[error("it has more than {0} digits before its point")]
    Overflow(i32),
    #[error("it is longer than {0} characters")]
    TooLong(usize),
    #[error("write it as RFC 3339 does, such as 2027-03-01T12:00:00Z")]
    Timestamp,
    #[error("write it as 2027-03-01, or cast it in the statement")]
    Date,
    #[error("write it as 12:00:00")]
    Time,
    #[error("it is not a UUID")]
    Uuid,
    #[error("this spelling would make look-ups slower; write it in lower case, as 8-4-4-4-12 digits")]
    UuidSpelling,
    #[error("it is neither true nor false")]
    Boolean,
    #[error("SQLite would not read this text as true or false; pass a bool, or cast it in the statement")]
    BooleanText,
    #[error("it is not valid JSON")]
    Json,
}

/// `wasmboot_check(value, type, column)` fails if a column of that type may not store the value.
/// `wasmboot_cast(value, type, is_literal)` converts a value to a type that SQLite lacks.
pub(super) fn install(connection: &Connection) -> rusqlite::Result<()> {
    connection.create_scalar_function("wasmboot_check", 3, PURE_FUNCTION, |call| {
        heap::without_refusals(|| {
            let value = call.get_raw(0);
            let declared = call.get_raw(1).as_str().unwrap_or_default();
            let Some(Err(error)) = Domain::parse(declared).map(|domain| domain.check_stored(value)) else {
                return Ok(Value::Null);
            };
            let column = call.get_raw(2).as_str().unwrap_or_default();
            let kind = if value.as_str().is_ok() { "text" } else { "a value" };
            Err(invalid_value(&format!(
                "{kind} does not fit the column `{column}` of the type {declared}: {error}"
            )))
        })
    })?;
    connection.create_scalar_function("wasmboot_cast", 3, PURE_FUNCTION, |call| {
        heap::without_refusals(|| {
            let declared = call.get_raw(1).as_str().unwrap_or_default();
            let Some(domain) = Domain::parse(declared) else {
                return call.get(0);
            };
            (domain.convert(call.get(0)?, call.get(2)?))
                .map_err(|error| invalid_value(&format!("a value cannot be cast to {declared}: {error}")))
        })
    })
}

/// Parses the spellings of a time that `times` compares correctly. A zone's name is refused, since it would be ignored.
fn parse_time(text: &str) -> Option<Pieces<'_>> {
    let is_supported = text.as_bytes().get(4) == Some(&b'-') && !text.contains('[');
    is_supported.then(|| Pieces::parse(text).ok())?
}

/// Accepts the spellings that `times` compares correctly.
fn is_time_of_day(text: &str) -> bool {
    times::minute_of_day(text).is_some() && (text.parse::<Time>().is_ok() || text == "24:00:00")
}

fn is_infinity(text: &str) -> bool {
    matches!(text, "infinity" | "-infinity")
}

impl Domain {
    /// `declared` is in lower case.
    pub fn parse(declared: &str) -> Option<Self> {
        let (name, numbers) = declared.split_once('(').unwrap_or((declared, ""));
        let size: Option<u16> = numbers
            .split([',', ')'])
            .next()
            .and_then(|size| size.trim().parse().ok());
        Some(match name.split_whitespace().next()? {
            "timestamp" | "timestamptz" | "datetime" => Self::Timestamp,
            "date" => Self::Date,
            "time" => Self::Time,
            "uuid" => Self::Uuid,
            "bool" | "boolean" => Self::Boolean,
            "json" | "jsonb" => Self::Json,
            "char" | "character" | "varchar" | "nchar" | "nvarchar" => Self::Text(size?.into()),
            _ if columns::type_of(declared).is_number() => {
                let sizes = size.zip(columns::scale_of(declared));
                Self::Number(sizes.map(|(precision, scale)| i32::from(precision) - i32::from(scale)))
            }
            _ => return None,
        })
    }

    /// Returns the domain of a cast's type, unless SQLite converts to that type correctly by itself.
    pub fn for_cast(declared: &str) -> Option<Self> {
        Self::parse(declared).filter(|domain| !matches!(domain, Self::Number(_) | Self::Text(_)))
    }

    /// Whether SQLite would cast to this type as to a number, although the type is none that is known here.
    pub fn is_unknown_cast(declared: &str) -> bool {
        Self::parse(declared).is_none() && (columns::class_of(declared) == TypeClass::Any || declared == "interval")
    }

    /// Whether the values that are written to a column are checked.
    pub fn restricts_columns(self) -> bool {
        !matches!(self, Self::Number(None) | Self::Json)
    }

    /// Checks text that is compared or computed with. Any text can be compared with a UUID, so that a row with an invalid
    /// one can still be found.
    pub fn check_operand(self, text: &str) -> Result<(), DomainError> {
        match self {
            Self::Number(_) if Numeral::parse(text).is_none() => Err(DomainError::Number),
            Self::Timestamp if parse_time(text).is_none() && !is_infinity(text) => Err(DomainError::Timestamp),
            Self::Date if (text.len() != 10 || parse_time(text).is_none()) && !is_infinity(text) => {
                Err(DomainError::Date)
            }
            Self::Time if !is_time_of_day(text) => Err(DomainError::Time),
            Self::Boolean if !matches!(text, "0" | "1") => Err(DomainError::BooleanText),
            _ => Ok(()),
        }
    }

    /// Checks a value after the column's affinity has been applied. A time may be a number and a UUID a blob, as other
    /// programs store them.
    fn check_stored(self, value: ValueRef<'_>) -> Result<(), DomainError> {
        let magnitude = match value {
            ValueRef::Null | ValueRef::Blob(_) => return Ok(()),
            ValueRef::Integer(number) => number.unsigned_abs() as f64,
            ValueRef::Real(number) => number.abs(),
            ValueRef::Text(bytes) => return self.check_stored_text(&String::from_utf8_lossy(bytes)),
        };
        match self {
            Self::Number(Some(digits)) if magnitude >= 10_f64.powi(digits) => Err(DomainError::Overflow(digits)),
            Self::Uuid => Err(DomainError::Uuid),
            _ => Ok(()),
        }
    }

    fn check_stored_text(self, text: &str) -> Result<(), DomainError> {
        match self {
            Self::Text(length) if text.chars().count() > length => Err(DomainError::TooLong(length)),
            Self::Uuid => {
                let uuid = uuids::parse(text.as_bytes()).ok_or(DomainError::Uuid)?;
                if (1..=4).all(|number| uuids::spell(uuid, number) != text) {
                    return Err(DomainError::UuidSpelling);
                }
                Ok(())
            }
            _ => self.check_operand(text),
        }
    }

    /// As on PostgreSQL, the date of an argument or a literal is the one that it spells, and that of a stored time is
    /// the one in UTC.
    fn convert(self, value: Value, is_literal: bool) -> Result<Value, DomainError> {
        let text = match (&value, self) {
            (Value::Null, _) | (Value::Integer(_) | Value::Real(_), Self::Json) => return Ok(value),
            (Value::Integer(number), Self::Boolean) => return Ok(Value::Integer((*number != 0).into())),
            (Value::Text(text), _) => text.trim(),
            _ => "",
        };
        let in_utc = || times::instant(text).map(|time| Offset::UTC.to_datetime(time));
        let converted = match self {
            Self::Date | Self::Timestamp if is_infinity(text) => text.to_owned(),
            Self::Date => {
                let spelled = parse_time(text).ok_or(DomainError::Timestamp)?.date();
                let date: Date = in_utc().filter(|_| !is_literal).map_or(spelled, |time| time.date());
                date.to_string()
            }
            Self::Timestamp => {
                parse_time(text).ok_or(DomainError::Timestamp)?;
                let rounded = times::instant(text).and_then(|time: Timestamp| time.round(Unit::Microsecond).ok());
                rounded.map_or_else(|| text.to_owned(), |time| format!("{time:.6}"))
            }
            Self::Time => {
                let time = in_utc().map(|time| time.time()).or_else(|| text.parse::<Time>().ok());
                time.ok_or(DomainError::Time)?.to_string()
            }
            Self::Uuid => uuids::spell(uuids::parse(text.as_bytes()).ok_or(DomainError::Uuid)?, 1),
            Self::Boolean => {
                return match &*text.to_ascii_lowercase() {
                    "t" | "true" | "y" | "yes" | "on" | "1" => Ok(Value::Integer(1)),
                    "f" | "false" | "n" | "no" | "off" | "0" => Ok(Value::Integer(0)),
                    _ => Err(DomainError::Boolean),
                };
            }
            Self::Json if serde_json::from_str::<&RawValue>(text).is_err() => return Err(DomainError::Json),
            Self::Json | Self::Number(_) | Self::Text(_) => return Ok(value),
        };
        Ok(Value::Text(converted))
    }
}
