//! Where an argument goes, and whether it stays what it is there. Both databases round, cut and reinterpret values
//! to make them fit a column, and neither says so.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::numeral::{Numeral, is_decorated};
use super::statement::writes::Flow;
use super::value::{ErrorKind, SqlError, Value};

/// SQLite keeps no more of a number that it reads from text, unless that is a 64-bit integer.
const SQLITE_DIGITS: usize = 15;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum ColumnType {
    Boolean,
    Integer,
    Float32,
    Float64,
    /// With its number of decimals, if it has one.
    Decimal(Option<i64>),
    /// With its greatest length, if it has one.
    Text(Option<usize>),
    /// `char(n)`, in which blanks at the end mean nothing.
    PaddedText,
    Date,
    /// With the decimals of its seconds.
    Time(usize),
    Timestamp(usize),
    Uuid,
    /// With its labels.
    Enum(Arc<[String]>),
    Json,
    Blob,
    Array(Box<Self>),
    /// Nothing is known of it.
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
    /// The column that it is stored in, and how it gets there. Without one, it is compared or computed with.
    pub column: Option<(Arc<str>, Flow)>,
    /// It is compared by order.
    pub is_ordered: bool,
    pub ty: ColumnType,
    /// As the database calls it.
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

    /// The message shows no value.
    pub fn admit(&self, value: &Value) -> Result<(), SqlError> {
        let verdict = match &self.column {
            None if self.is_ordered && self.ty.is_text() && matches!(value, Value::Integer(_) | Value::Real(_)) => {
                Err("as text, 100 is less than 20; cast the other side to a number".to_owned())
            }
            None => is_read_rightly(&self.ty, value),
            Some((_, Flow::Multiplied)) if self.ty == ColumnType::Integer && matches!(value, Value::Real(_)) => {
                Err("what is computed from it would be rounded; write round(…) around that".to_owned())
            }
            Some((_, Flow::Multiplied)) => Ok(()),
            // That is what `nullif` is there to turn into null.
            Some((_, Flow::Passed)) if matches!(value, Value::Text(text) if text.is_empty()) => Ok(()),
            // It is an interval, or a part of what is stored.
            Some((_, Flow::Added)) if !self.ty.is_number() => Ok(()),
            Some(_) => is_kept(&self.ty, value).and_then(|()| self.is_kept_by_affinity(value)),
        };
        verdict.map_err(|reason| {
            ErrorKind::InvalidValue.because(format!("{} does not fit {}: {reason}", value.kind(), self.describe()))
        })
    }

    pub fn is_kept_by_affinity(&self, value: &Value) -> Result<(), String> {
        let (Affinity::Converts, Value::Text(text)) = (self.affinity, value) else {
            return Ok(());
        };
        let Some(numeral) = Numeral::parse(text) else {
            return Ok(());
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

/// Whether a value means as this type what it says.
fn is_read_rightly(ty: &ColumnType, value: &Value) -> Result<(), String> {
    let text = match (ty, value) {
        (ColumnType::Array(item), Value::Text(json)) => return each_item(json, &|value| is_read_rightly(item, value)),
        (ColumnType::Date | ColumnType::Time(_) | ColumnType::Timestamp(_), Value::Text(text)) => text.trim(),
        _ => return Ok(()),
    };
    if let ColumnType::Time(_) = ty {
        let offset = text.find(['+', '-']).map_or("", |at| &text[at..]);
        return require(!has_a_digit_above_zero(offset), || {
            "its offset would be dropped".to_owned()
        });
    }
    let begins_with_the_year = text.bytes().take_while(u8::is_ascii_digit).count() >= 4;
    require(begins_with_the_year || text.ends_with("infinity"), || {
        "write it as RFC 3339 does, such as 2027-03-01 or 2027-03-01T12:00:00Z".to_owned()
    })?;
    let time = text.find(['T', 't', ' ']).map_or("", |at| &text[at..]);
    require(*ty != ColumnType::Date || !has_a_digit_above_zero(time), || {
        "its time of day would be dropped; pass only the date, or cast it in the statement".to_owned()
    })
}

fn has_a_digit_above_zero(text: &str) -> bool {
    text.contains(|c| matches!(c, '1'..='9'))
}

/// Whether a value that is stored as this type is read back with the same meaning.
fn is_kept(ty: &ColumnType, value: &Value) -> Result<(), String> {
    is_read_rightly(ty, value)?;
    match (ty, value) {
        (_, Value::Null | Value::Boolean(_)) => Ok(()),
        (ColumnType::Array(item), Value::Text(json)) => each_item(json, &|value| is_kept(item, value)),
        _ if ty.is_number() => is_number_kept(ty, value),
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

fn is_number_kept(ty: &ColumnType, value: &Value) -> Result<(), String> {
    let Some(numeral) = Numeral::of(value) else {
        let is_infinite_or_nan = match value {
            Value::Text(text) => text.parse::<f64>().is_ok(),
            other => matches!(other, Value::Real(_)),
        };
        return require(is_infinite_or_nan && *ty != ColumnType::Integer, || {
            "it is not a number".to_owned()
        });
    };
    if matches!(value, Value::Text(text) if is_decorated(text)) {
        return Err("its leading zeros, plus sign or blanks would be dropped; declare the column `text`".to_owned());
    }
    let (is_exact, kept) = match ty {
        ColumnType::Integer => (numeral.decimals() <= 0, "a whole number".to_owned()),
        ColumnType::Decimal(Some(scale)) => (numeral.decimals() <= *scale, format!("{scale} decimals")),
        ColumnType::Float32 => (numeral.survives_as::<f32>(), "about 7 digits".to_owned()),
        ColumnType::Float64 => (numeral.survives_as::<f64>(), "about 16 digits".to_owned()),
        _ => return Ok(()),
    };
    require(is_exact, || {
        format!("it would have to be rounded to {kept}; round it, or cast it in the statement")
    })
}

/// Text that is no JSON array is in PostgreSQL's own notation.
fn each_item(json: &str, check: &dyn Fn(&Value) -> Result<(), String>) -> Result<(), String> {
    /// PostgreSQL's limit.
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
pub(super) fn admit_row_count(value: &Value) -> Result<(), SqlError> {
    let is_count = match value {
        Value::Null => true,
        Value::Integer(number) => *number >= 0,
        Value::Real(number) => *number >= 0.0 && number.fract() == 0.0,
        Value::Text(text) => text.parse::<u64>().is_ok(),
        Value::Boolean(_) | Value::Blob(_) => false,
    };
    require(is_count, || NEGATIVE_ROW_COUNT.to_owned()).map_err(|reason| ErrorKind::InvalidValue.because(reason))
}
