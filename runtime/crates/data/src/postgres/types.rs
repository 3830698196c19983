//! Values to and from PostgreSQL's types. They go out as text, and come back in its binary form.

use std::fmt::Write;

use bytes::BytesMut;
use jiff::SignedDuration;
use jiff::civil::{DateTime, Time, date};
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};

use super::arrays;
use crate::destination::ColumnType;
use crate::value::{Class, Column, ErrorKind, SqlError, Value};
use wasmboot_config::diagnostics::BoxError;

const EPOCH: DateTime = date(2000, 1, 1).at(0, 0, 0, 0);

pub(super) fn base(ty: &Type) -> &Type {
    if let Kind::Domain(inner) = ty.kind() {
        base(inner)
    } else {
        ty
    }
}

/// A value on its way to the server.
#[derive(Debug)]
pub(super) struct Argument<'a> {
    pub value: &'a Value,
    /// It is compared with a `real`, which is read as its shortest text. So that text must find it again.
    pub meets_a_float32: bool,
}

impl ToSql for Argument<'_> {
    fn to_sql(&self, ty: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let is_number = [Class::Number, Class::Float].contains(&class_of(ty));
        match self.value {
            Value::Null => return Ok(IsNull::Yes),
            Value::Boolean(flag) if is_number => write!(out, "{}", u8::from(*flag))?,
            Value::Boolean(flag) => write!(out, "{flag}")?,
            Value::Integer(number) => write!(out, "{number}")?,
            Value::Real(number) if self.meets_a_float32 => write!(out, "{}", as_a_float32_has_it(*number))?,
            Value::Real(number) => write!(out, "{number}")?,
            Value::Blob(_) if *base(ty) != Type::BYTEA => return Err(format!("a blob is no {ty}").into()),
            Value::Blob(bytes) => out.extend_from_slice(bytes),
            Value::Text(text) => {
                let array = match base(ty).kind() {
                    Kind::Array(item) => arrays::from_json(item, text, self.meets_a_float32),
                    _ => None,
                };
                out.extend_from_slice(array.as_ref().unwrap_or(text).as_bytes());
            }
        }
        Ok(IsNull::No)
    }

    fn encode_format(&self, ty: &Type) -> Format {
        if *base(ty) == Type::BYTEA {
            Format::Binary
        } else {
            Format::Text
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// The exact value of the `real` that is read as `number`, if there is one.
pub(super) fn as_a_float32_has_it(number: f64) -> f64 {
    let nearest = number as f32;
    if nearest.to_string().parse() == Ok(number) {
        nearest.into()
    } else {
        number
    }
}

/// `modifier` is what stands in a type's parentheses, as the server encodes it, or -1.
pub(super) fn column_type(ty: &Type, modifier: i32) -> ColumnType {
    // That of a length or a scale counts a header of four bytes.
    let packed = Some(modifier - 4).filter(|packed| *packed >= 0);
    let decimals = usize::try_from(modifier).unwrap_or(6);
    let ty = base(ty);
    match (ty, ty.kind()) {
        (&Type::BOOL, _) => ColumnType::Boolean,
        (&Type::INT2 | &Type::INT4 | &Type::INT8 | &Type::OID, _) => ColumnType::Integer,
        (&Type::FLOAT4, _) => ColumnType::Float32,
        (&Type::FLOAT8, _) => ColumnType::Float64,
        // The scale is in the lowest 11 bits, with a sign.
        (&Type::NUMERIC, _) => ColumnType::Decimal(packed.map(|packed| (((packed & 0x7ff) ^ 0x400) - 0x400).into())),
        (&Type::BYTEA, _) => ColumnType::Blob,
        (&Type::BPCHAR, _) => ColumnType::PaddedText,
        (&Type::VARCHAR, _) => ColumnType::Text(packed.and_then(|length| length.try_into().ok())),
        (&Type::CHAR, _) => ColumnType::Text(Some(1)),
        (&Type::NAME, _) => ColumnType::Text(Some(63)),
        (&Type::DATE, _) => ColumnType::Date,
        (&Type::TIME, _) => ColumnType::Time(decimals),
        (&Type::TIMESTAMP | &Type::TIMESTAMPTZ, _) => ColumnType::Timestamp(decimals),
        (&Type::UUID, _) => ColumnType::Uuid,
        (&Type::JSON | &Type::JSONB, _) => ColumnType::Json,
        (_, Kind::Enum(labels)) => ColumnType::Enum(labels[..].into()),
        (_, Kind::Array(item)) => ColumnType::Array(column_type(item, modifier).into()),
        _ if <&str as FromSql>::accepts(ty) => ColumnType::Text(None),
        _ => ColumnType::Other,
    }
}

pub(super) fn class_of(ty: &Type) -> Class {
    let ty = base(ty);
    match (ty, ty.kind()) {
        (&Type::BOOL | &Type::INT2 | &Type::INT4 | &Type::INT8 | &Type::OID | &Type::NUMERIC, _) => Class::Number,
        (&Type::FLOAT4 | &Type::FLOAT8, _) => Class::Float,
        (&Type::BYTEA, _) => Class::Blob,
        (&Type::UUID | &Type::DATE | &Type::TIME | &Type::TIMESTAMP | &Type::TIMESTAMPTZ | &Type::CHAR, _)
        | (_, Kind::Enum(_)) => Class::Word,
        (&Type::VOID | &Type::JSON | &Type::JSONB, _) => Class::Any,
        (_, Kind::Array(item)) if class_of(item) != Class::Unreadable => Class::Array,
        _ if <&str as FromSql>::accepts(ty) || *ty == Type::XML => Class::Text,
        _ => Class::Unreadable,
    }
}

pub(super) fn describe(column: &tokio_postgres::Column) -> Column {
    Column {
        name: column.name().to_owned(),
        class: class_of(column.type_()),
        type_name: column.type_().name().to_owned(),
    }
}

/// Before the statement runs, so that it changes nothing.
pub(super) fn refuse_unreadable(columns: &[tokio_postgres::Column]) -> Result<(), SqlError> {
    columns
        .iter()
        .find(|column| class_of(column.type_()) == Class::Unreadable)
        .map_or(Ok(()), |column| {
            let (name, ty) = (column.name(), column.type_());
            Err(ErrorKind::Invalid.because(format!(
                "the column `{name}` is of the type {ty}, which cannot be read; write cast({name} as text)"
            )))
        })
}

impl FromSql<'_> for Value {
    fn from_sql(ty: &Type, raw: &[u8]) -> Result<Self, BoxError> {
        let ty = base(ty);
        Ok(match (ty, ty.kind()) {
            (&Type::VOID, _) => Self::Null,
            (&Type::BOOL, _) => Self::Boolean(bool::from_sql(ty, raw)?),
            (&Type::INT2, _) => Self::Integer(i16::from_sql(ty, raw)?.into()),
            (&Type::INT4, _) => Self::Integer(i32::from_sql(ty, raw)?.into()),
            (&Type::INT8, _) => Self::Integer(i64::from_sql(ty, raw)?),
            (&Type::OID, _) => Self::Integer(u32::from_sql(ty, raw)?.into()),
            // By way of its shortest text, so that 0.1 does not become 0.10000000149011612.
            (&Type::FLOAT4, _) => Self::Real(f32::from_sql(ty, raw)?.to_string().parse()?),
            (&Type::FLOAT8, _) => Self::Real(f64::from_sql(ty, raw)?),
            (&Type::NUMERIC, _) => {
                let text = numeric(raw).ok_or("a numeric is cut short")?;
                text.parse().map_or(Self::Text(text), Self::Integer)
            }
            (&Type::BYTEA, _) => Self::Blob(raw.to_vec()),
            // The server has padded it.
            (&Type::BPCHAR, _) => Self::Text(<&str>::from_sql(ty, raw)?.trim_end_matches(' ').to_owned()),
            (&Type::UUID, _) => {
                let hex = format!("{:032x}", u128::from_be_bytes(raw.try_into()?));
                Self::Text([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
            }
            (&Type::DATE | &Type::TIME | &Type::TIMESTAMP | &Type::TIMESTAMPTZ, _) => Self::Text(time(ty, raw)?),
            // Its first byte is the version of the format.
            (&Type::JSONB, _) => Self::Text(String::from_utf8(raw.get(1..).unwrap_or_default().to_vec())?),
            (_, Kind::Array(item)) => Self::Text(arrays::to_json(item, raw)?),
            _ => Self::Text(String::from_sql(ty, raw)?),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, BoxError> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// As RFC 3339 has it. A time with a zone is in UTC.
fn time(ty: &Type, raw: &[u8]) -> Result<String, BoxError> {
    let (count, most) = if *ty == Type::DATE {
        (i32::from_sql(ty, raw)?.into(), i32::MAX.into())
    } else {
        (i64::from_sql(ty, raw)?, i64::MAX)
    };
    Ok(match *ty {
        _ if count == most => "infinity".to_owned(),
        _ if count == -most - 1 => "-infinity".to_owned(),
        Type::DATE => after_the_epoch(SignedDuration::from_hours(24 * count), |time| time.date().to_string())?,
        Type::TIME => Time::midnight()
            .checked_add(SignedDuration::from_micros(count))
            .map_or("24:00:00".to_owned(), |time| time.to_string()),
        // With all six decimals, so that they sort as text.
        Type::TIMESTAMP => after_the_epoch(SignedDuration::from_micros(count), |time| format!("{time:.6}"))?,
        _ => after_the_epoch(SignedDuration::from_micros(count), |time| format!("{time:.6}Z"))?,
    })
}

/// jiff's years end at 9999, and PostgreSQL's go on. The calendar repeats after 400 of them.
fn after_the_epoch(time: SignedDuration, show: fn(DateTime) -> String) -> Result<String, BoxError> {
    const CYCLE_HOURS: i64 = 146_097 * 24;
    if let Ok(time) = EPOCH.checked_add(time) {
        return Ok(show(time));
    }
    let cycles = time.as_hours() / CYCLE_HOURS;
    let like = EPOCH.checked_add(time - SignedDuration::from_hours(cycles * CYCLE_HOURS))?;
    Ok(format!(
        "{:+07}{}",
        i64::from(like.year()) + 400 * cycles,
        &show(like)[4..]
    ))
}

/// Four words, and then the digits in base 10,000: how many there are, the power of the first, the sign, and the
/// number of decimals.
fn numeric(raw: &[u8]) -> Option<String> {
    let words: Vec<u16> = raw.as_chunks().0.iter().map(|word| u16::from_be_bytes(*word)).collect();
    let [_, weight, sign, scale, ref digits @ ..] = words[..] else {
        return None;
    };
    let mut text = match sign {
        0xc000 => return Some("NaN".to_owned()),
        0xd000 => return Some("Infinity".to_owned()),
        0xf000 => return Some("-Infinity".to_owned()),
        0x4000 => "-".to_owned(),
        _ => String::new(),
    };
    let weight = i32::from(weight.cast_signed());
    let digit = |power: i32| {
        usize::try_from(weight - power)
            .ok()
            .and_then(|at| digits.get(at))
            .unwrap_or(&0)
    };
    write!(text, "{}", digit(weight.max(0))).ok()?;
    (0..weight)
        .rev()
        .try_for_each(|power| write!(text, "{:04}", digit(power)))
        .ok()?;
    if scale > 0 {
        let decimals: String = (1..=scale.div_ceil(4))
            .map(|place| format!("{:04}", digit(-i32::from(place))))
            .collect();
        write!(text, ".{}", &decimals[..scale.into()]).ok()?;
    }
    Some(text)
}
