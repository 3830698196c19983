//! Checks that an argument keeps its meaning where a statement uses it. Both databases silently round, truncate and
//! reinterpret values to make them fit a column.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::numeral::{Numeral, is_decorated};
use super::statement::writes::Flow;
use super::value::{ErrorKind, SqlError, Value};

/// SQLite keeps this many digits of a number that it reads from text, unless the number is a 64-bit integer.
const SQLITE_DIGITS: usize = 15;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum ColumnType {
    Boolean,
    Integer,
    Float32,
    Float64,
    /// Holds the scale, if one is declared.
    Decimal(Option<i64>),
    /// Holds the maximum length, if one is declared.
    Text(Option<usize>),
    /// `char(n)`, in which trailing spaces are not significant.
    PaddedText,
    Date,
    /// Holds the number of decimals of the seconds.
    Time(usize),
    Timestamp(usize),
    Uuid,
    /// Holds the labels.
    Enum(Arc<[String]>),
    Json,
    Blob,
    Array(Box<Self>),
    /// A type that is not checked.
    Other,
}

/// What SQLite does to text that looks like a number.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Affinity {
    Keeps,
    Converts,
}

#[derive(Debug, Clone)]
pub(super) struct Destination {
    pub placeholder: usize,
    /// The column that the argument is stored in, and how it gets there. `None` means that it is compared or computed
    /// with.
    pub column: Option<(Arc<str>, Flow)>,
    /// Whether the argument is compared by order.
    pub is_ordered: bool,
    pub ty: ColumnType,
    /// The database's name for the type.
    pub type_name: Arc<str>,
    pub affinity: Affinity,
}

impl Destination {
    /// Completes "it does not fit …".
    pub fn describe(&self) -> String {
        match &self.column {
            Some((name, _)) => format!("the column `{name}` of the type {}", self.type_name),
            None => format!("the type {}, which the statement needs there", self.type_name),
        }
    }

    /// Refuses a value that would change its meaning here. The message never shows the value.
    pub fn validate(&self, value: &Value) -> Result<(), SqlError> {
        let verdict = match &self.column {
            None if self.is_ordered && self.ty.is_text() && matches!(value, Value::Integer(_) | Value::Real(_)) => {
                Err("as text, 100 is less than 20; cast the other side to a number".to_owned())
            }
            None => check_interpretation(&self.ty, value),
            Some((_, Flow::Multiplied)) if self.ty == ColumnType::Integer && matches!(value, Value::Real(_)) => {
                Err("what is computed from it would be rounded; write round(…) around that".to_owned())
            }
            Some((_, Flow::Multiplied)) => Ok(()),
            // An empty string is usually on its way to a `nullif`, which turns it into null.
            Some((_, Flow::Passed)) if matches!(value, Value::Text(text) if text.is_empty()) => Ok(()),
            // The value is an interval, or only a part of what is stored.
            Some((_, Flow::Added)) if !self.ty.is_number() => Ok(()),
            Some(_) => check_round_trip(&self.ty, value).and_then(|()| self.check_affinity(value)),
        };
        verdict.map_err(|reason| {
            ErrorKind::InvalidValue.because(format!("{} does not fit {}: {reason}", value.kind(), self.describe()))
        })
    }

    /// Refuses a string literal of the statement that the column's affinity would change.
    pub fn validate_literal(&self, text: String) -> Result<(), SqlError> {
        // A literal that is no number at all is its author's choice, such as a marker for a missing value.
        if Numeral::parse(&text).is_none() {
            return Ok(());
        }
        self.check_affinity(&Value::Text(text)).map_err(|reason| {
            ErrorKind::InvalidValue.because(format!("a string in it does not fit {}: {reason}", self.describe()))
        })
    }

    fn check_affinity(&self, value: &Value) -> Result<(), String> {
        let (Affinity::Converts, Value::Text(text)) = (self.affinity, value) else {
            return Ok(());
        };
        let Some(numeral) = Numeral::parse(text) else {
            // SQLite would store `NaN` or `Infinity` as text.
            return require(!self.ty.is_number(), || "it is not a number".to_owned());
        };
        let integer = text.parse::<i64>();
        if integer.is_err() && (numeral.significant_digits() > SQLITE_DIGITS || !numeral.survives_as::<f64>()) {
            return Err(format!(
                "SQLite would keep only {SQLITE_DIGITS} of its digits; declare the column `text`"
            ));
        }
        let is_meant_as_a_number = self.ty.is_number() || self.ty == ColumnType::Json;
        let comes_back = match integer {
            Ok(number) => number.to_string() == *text,
            Err(_) => text.contains('.') && text.parse::<f64>().is_ok_and(|number| number.to_string() == *text),
        };
        if comes_back || (is_meant_as_a_number && !is_decorated(text)) {
            return Ok(());
        }
        Err("SQLite would store it as a number, which is spelt otherwise; declare the column `text`".to_owned())
    }
}

impl ColumnType {
    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text(_) | Self::PaddedText)
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Integer | Self::Float32 | Self::Float64 | Self::Decimal(_))
    }
}

fn require(holds: bool, reason: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(reason()) }
}

/// Checks that the database reads a value of this type as its author means it.
fn check_interpretation(ty: &ColumnType, value: &Value) -> Result<(), String> {
    let text = match (ty, value) {
        (ColumnType::Array(item), Value::Text(json)) => {
            return each_item(json, &|value| check_interpretation(item, value));
        }
        // PostgreSQL would accept it, and every sum that includes it would be NaN.
        (ColumnType::Decimal(_), Value::Text(text)) if text.trim().eq_ignore_ascii_case("nan") => {
            return Err("it is not a number".to_owned());
        }
        (ColumnType::Date | ColumnType::Time(_) | ColumnType::Timestamp(_), Value::Text(text)) => text.trim(),
        _ => return Ok(()),
    };
    if let ColumnType::Time(_) = ty {
        let offset = text.find(['+', '-']).map_or("", |at| &text[at..]);
        return require(!has_nonzero_digit(offset), || "its offset would be dropped".to_owned());
    }
    let begins_with_the_year = text.bytes().take_while(u8::is_ascii_digit).count() >= 4;
    require(begins_with_the_year || text.ends_with("infinity"), || {
        "write it as RFC 3339 does, such as 2027-03-01 or 2027-03-01T12:00:00Z".to_owned()
    })?;
    let time = text.find(['T', 't', ' ']).map_or("", |at| &text[at..]);
    require(*ty != ColumnType::Date || !has_nonzero_digit(time), || {
        "its time of day would be dropped; pass only the date, or cast it in the statement".to_owned()
    })
}

fn has_nonzero_digit(text: &str) -> bool {
    text.contains(|c| matches!(c, '1'..='9'))
}

/// Checks that a value that is stored as this type is read back with the same meaning.
fn check_round_trip(ty: &ColumnType, value: &Value) -> Result<(), String> {
    check_interpretation(ty, value)?;
    match (ty, value) {
        (_, Value::Null | Value::Boolean(_)) | (ColumnType::Integer, Value::Integer(_)) => Ok(()),
        (ColumnType::Array(item), Value::Text(json)) => each_item(json, &|value| check_round_trip(item, value)),
        _ if ty.is_number() => check_number(ty, value),
        (ColumnType::Text(Some(length)), Value::Text(text)) => require(text.chars().count() <= *length, || {
            format!("it is longer than {length} characters")
        }),
        (ColumnType::PaddedText, Value::Text(text)) => require(!text.ends_with(' '), || {
            "the blanks at its end would be dropped".to_owned()
        }),
        (ColumnType::Time(decimals) | ColumnType::Timestamp(decimals), Value::Text(text)) => {
            let fraction = text.split_once('.').map_or("", |(_, rest)| rest);
            let mut beyond = fraction.bytes().take_while(u8::is_ascii_digit).skip(*decimals);
            require(beyond.all(|digit| digit == b'0'), || {
                format!("its seconds would be rounded to {decimals} decimals; round it, or cast it in the statement")
            })
        }
        _ => Ok(()),
    }
}

fn check_number(ty: &ColumnType, value: &Value) -> Result<(), String> {
    let Some(numeral) = Numeral::of(value) else {
        let is_infinite_or_nan = match value {
            Value::Text(text) => text.parse::<f64>().is_ok(),
            other => matches!(other, Value::Real(_)),
        };
        let is_float = matches!(ty, ColumnType::Float32 | ColumnType::Float64);
        return require(is_infinite_or_nan && is_float, || "it is not a number".to_owned());
    };
    if matches!(value, Value::Text(text) if is_decorated(text)) {
        return Err(
            "its leading zeros, plus sign or blanks would be dropped; write the number without them".to_owned(),
        );
    }
    let (is_exact, precision) = match ty {
        ColumnType::Integer => (numeral.decimals() <= 0, "a whole number".to_owned()),
        ColumnType::Decimal(Some(scale)) => (numeral.decimals() <= *scale, format!("{scale} decimals")),
        ColumnType::Float32 => (numeral.survives_as::<f32>(), "about 7 digits".to_owned()),
        ColumnType::Float64 => (numeral.survives_as::<f64>(), "about 16 digits".to_owned()),
        _ => return Ok(()),
    };
    require(is_exact, || {
        format!("it would have to be rounded to {precision}; round it, or cast it in the statement")
    })
}

/// Returns the strings among the items of a JSON array.
pub(super) fn strings_in(json: &str) -> impl Iterator<Item = String> {
    let items = serde_json::from_str::<Vec<&RawValue>>(json).unwrap_or_default();
    items
        .into_iter()
        .filter_map(|item| serde_json::from_str(item.get()).ok())
}

/// Checks each item of a JSON array. Other text is in PostgreSQL's own array notation, and is not checked.
fn each_item(json: &str, check: &dyn Fn(&Value) -> Result<(), String>) -> Result<(), String> {
    /// PostgreSQL allows no more.
    const MAX_DIMENSIONS: usize = 6;
    let mut arrays = vec![(json, 1)];
    while let Some((json, dimension)) = arrays.pop() {
        for item in serde_json::from_str::<Vec<&RawValue>>(json).unwrap_or_default() {
            match item.get() {
                "null" | "true" | "false" => {}
                inner if inner.starts_with('[') && dimension < MAX_DIMENSIONS => arrays.push((inner, dimension + 1)),
                scalar => check(&Value::Text(serde_json::from_str(scalar).unwrap_or(scalar.to_owned())))?,
            }
        }
    }
    Ok(())
}

pub(super) const NEGATIVE_ROW_COUNT: &str = "`limit` and `offset` take a whole number that is not negative";

/// A negative `limit` is an error on PostgreSQL, and on SQLite would be no limit at all.
pub(super) fn check_row_count(value: &Value) -> Result<(), SqlError> {
    let is_count = match value {
        Value::Null => true,
        Value::Integer(number) => *number >= 0,
        Value::Real(number) => *number >= 0.0 && number.fract() == 0.0,
        Value::Text(text) => text.parse::<u64>().is_ok(),
        Value::Boolean(_) | Value::Blob(_) => false,
    };
    require(is_count, || NEGATIVE_ROW_COUNT.to_owned()).map_err(|reason| ErrorKind::InvalidValue.because(reason))
}
