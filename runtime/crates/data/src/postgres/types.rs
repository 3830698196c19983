//! Converts values to and from PostgreSQL's types. They are sent as text, and received in binary form.

use std::fmt::Write;

use bytes::BytesMut;
use jiff::SignedDuration;
use jiff::civil::{DateTime, Time, date};
use tokio_postgres::types::{FromSql, Kind, Type};

use super::{arrays, statement};
use crate::destination::ColumnType;
use crate::table::{Cell, Table};
use crate::value::{Column, ErrorKind, SqlError, TypeClass, Value};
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
pub(super) struct Argument<'a> {
    pub value: &'a Value,
    /// Whether it is compared with a `real`. A `real` is read as its shortest text, so that text must match it again.
    pub is_compared_with_f32: bool,
}

pub(super) fn is_sent_as_bytes(ty: &Type) -> bool {
    *base(ty) == Type::BYTEA
}

impl Argument<'_> {
    /// Writes the value as a parameter of this type, and returns `false` if it is null.
    pub fn write(&self, ty: &Type, out: &mut BytesMut) -> Result<bool, std::fmt::Error> {
        let is_number = || [TypeClass::Number, TypeClass::Float].contains(&class_of(ty));
        match self.value {
            Value::Null => return Ok(false),
            Value::Boolean(flag) if is_number() => write!(out, "{}", u8::from(*flag))?,
            Value::Boolean(flag) => write!(out, "{flag}")?,
            Value::Integer(number) => write!(out, "{number}")?,
            Value::Real(number) if self.is_compared_with_f32 => write!(out, "{}", widen_nearest_f32(*number))?,
            Value::Real(number) => write!(out, "{number}")?,
            Value::Blob(bytes) => out.extend_from_slice(bytes),
            Value::Text(text) => {
                let array = match base(ty).kind() {
                    Kind::Array(item) => arrays::from_json(item, text, self.is_compared_with_f32),
                    _ => None,
                };
                out.extend_from_slice(array.as_ref().unwrap_or(text).as_bytes());
            }
        }
        Ok(true)
    }
}

/// Returns the exact value of the `real` that is read as `number`, if there is one.
pub(super) fn widen_nearest_f32(number: f64) -> f64 {
    let nearest = number as f32;
    if nearest.to_string().parse() == Ok(number) {
        nearest.into()
    } else {
        number
    }
}

/// `modifier` is the server's encoding of the numbers in the type's parentheses, or -1.
pub(super) fn column_type(ty: &Type, modifier: i32) -> ColumnType {
    // The modifier of a length or a scale includes a header of four bytes.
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

pub(super) fn class_of(ty: &Type) -> TypeClass {
    let ty = base(ty);
    match (ty, ty.kind()) {
        (&Type::BOOL | &Type::INT2 | &Type::INT4 | &Type::INT8 | &Type::OID | &Type::NUMERIC, _) => TypeClass::Number,
        (&Type::FLOAT4 | &Type::FLOAT8, _) => TypeClass::Float,
        (&Type::BYTEA, _) => TypeClass::Blob,
        (&Type::UUID | &Type::DATE | &Type::TIME | &Type::TIMESTAMP | &Type::TIMESTAMPTZ | &Type::CHAR, _)
        | (_, Kind::Enum(_)) => TypeClass::Word,
        (&Type::VOID | &Type::JSON | &Type::JSONB, _) => TypeClass::Any,
        (_, Kind::Array(item)) if class_of(item) != TypeClass::Unreadable => TypeClass::Array,
        _ if <&str as FromSql>::accepts(ty) || *ty == Type::XML => TypeClass::Text,
        _ => TypeClass::Unreadable,
    }
}

pub(super) fn describe(column: &statement::Column) -> Column {
    Column {
        name: column.name.clone(),
        class: class_of(&column.ty),
        type_name: column.ty.name().to_owned(),
    }
}

/// Returns the error for the first column that no `Value` stands for.
pub(super) fn find_unreadable(columns: &[statement::Column]) -> Option<SqlError> {
    let is_unreadable = |column: &&statement::Column| class_of(&column.ty) == TypeClass::Unreadable;
    let statement::Column { name, ty, .. } = columns.iter().find(is_unreadable)?;
    Some(ErrorKind::Invalid.because(format!(
        "the column `{name}` is of the type {ty}, which cannot be read; write cast({name} as text)"
    )))
}

/// Adds a value in the server's binary form to a table. The usual kinds of text and bytes are copied only once.
pub(super) fn read(column: &statement::Column, raw: Option<&[u8]>, table: &mut Table) -> Result<(), SqlError> {
    let unreadable =
        |error: BoxError| ErrorKind::Invalid.because(format!("the column `{}` cannot be read: {error}", column.name));
    match (raw, &column.ty) {
        (None, _) => table.push(Cell::Null),
        (Some(raw), &Type::TEXT | &Type::VARCHAR) => {
            table.push(Cell::Text(<&str>::from_sql(&column.ty, raw).map_err(unreadable)?))
        }
        (Some(raw), &Type::BYTEA) => table.push(Cell::Blob(raw)),
        (Some(raw), ty) => table.push(Cell::from(&Value::from_sql(ty, raw).map_err(unreadable)?)),
    }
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
            // It goes through its shortest text, so that 0.1 does not become 0.10000000149011612.
            (&Type::FLOAT4, _) => Self::Real(f32::from_sql(ty, raw)?.to_string().parse()?),
            (&Type::FLOAT8, _) => Self::Real(f64::from_sql(ty, raw)?),
            (&Type::NUMERIC, _) => {
                let text = numeric(raw).ok_or("a numeric is cut short")?;
                text.parse().map_or(Self::Text(text), Self::Integer)
            }
            (&Type::BYTEA, _) => Self::Blob(raw.to_vec()),
            // The server has padded it with spaces.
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

/// Formats a date or a time as in RFC 3339. A time with a zone is in UTC.
fn time(ty: &Type, raw: &[u8]) -> Result<String, BoxError> {
    let (count, max) = if *ty == Type::DATE {
        (i32::from_sql(ty, raw)?.into(), i32::MAX.into())
    } else {
        (i64::from_sql(ty, raw)?, i64::MAX)
    };
    Ok(match *ty {
        _ if count == max => "infinity".to_owned(),
        _ if count == -max - 1 => "-infinity".to_owned(),
        Type::DATE => after_the_epoch(SignedDuration::from_hours(24 * count), |time| time.date().to_string())?,
        Type::TIME => Time::midnight()
            .checked_add(SignedDuration::from_micros(count))
            .map_or("24:00:00".to_owned(), |time| time.to_string()),
        // All six decimals are written, so that times sort correctly as text.
        Type::TIMESTAMP => after_the_epoch(SignedDuration::from_micros(count), |time| format!("{time:.6}"))?,
        _ => after_the_epoch(SignedDuration::from_micros(count), |time| format!("{time:.6}Z"))?,
    })
}

/// jiff's years end at 9999 and PostgreSQL's do not. The calendar repeats every 400 years, so a later date is shifted
/// back.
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

/// Converts the binary form of a `numeric`. Four words hold the number of digits, the power of the first, the sign and
/// the number of decimals. The digits follow in base 10,000.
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
    for power in (0..weight).rev() {
        write!(text, "{:04}", digit(power)).ok()?;
    }
    if scale > 0 {
        let decimals: String = (1..=scale.div_ceil(4))
            .map(|place| format!("{:04}", digit(-i32::from(place))))
            .collect();
        write!(text, ".{}", &decimals[..scale.into()]).ok()?;
    }
    Some(text)
}
