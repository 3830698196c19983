//! Arrays, which beans read and write as JSON. Numbers keep all their digits, and bytes are in base64.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Buf;
use serde_json::json;
use serde_json::value::RawValue;
use tokio_postgres::types::{FromSql, Type};

use super::types::{class_of, widen_nearest_f32};
use crate::value::{TypeClass, Value};
use wasmboot_config::diagnostics::BoxError;

/// PostgreSQL allows no more.
const MAX_DIMENSIONS: u8 = 6;

/// Returns the text that the server reads as an array of `item`, if `json` is an array.
pub(super) fn from_json(item: &Type, json: &str, is_compared_with_f32: bool) -> Option<String> {
    literal(class_of(item), json, is_compared_with_f32, 1)
}

fn literal(class: TypeClass, json: &str, is_compared_with_f32: bool, dimension: u8) -> Option<String> {
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    let items = items.iter().map(|item| match (item.get(), class) {
        ("null", _) => Some("null".to_owned()),
        (json, TypeClass::Any) => Some(quoted(json)),
        ("true", TypeClass::Number | TypeClass::Float) => Some("1".to_owned()),
        ("false", TypeClass::Number | TypeClass::Float) => Some("0".to_owned()),
        (json, _) if json.starts_with('[') && dimension < MAX_DIMENSIONS => {
            literal(class, json, is_compared_with_f32, dimension + 1)
        }
        (json, TypeClass::Blob) => {
            let mut hex = "\\x".to_owned();
            for byte in STANDARD.decode(serde_json::from_str::<String>(json).ok()?).ok()? {
                write!(hex, "{byte:02x}").ok()?;
            }
            Some(quoted(&hex))
        }
        (json, TypeClass::Float) if is_compared_with_f32 && !json.starts_with('"') => {
            Some(widen_nearest_f32(json.parse().ok()?).to_string())
        }
        (json, _) if json.starts_with('"') => Some(quoted(&serde_json::from_str::<String>(json).ok()?)),
        (json, _) => Some(quoted(json)),
    });
    Some(format!("{{{}}}", items.collect::<Option<Vec<_>>>()?.join(",")))
}

/// Converts the binary form: the number of dimensions, two more words, the length and the first index of each
/// dimension, and then the items, each after its size.
pub(super) fn to_json(item: &Type, mut raw: &[u8]) -> Result<String, BoxError> {
    let dimensions = raw.try_get_u32()?;
    let _has_nulls = raw.try_get_u32()?;
    let _item = raw.try_get_u32()?;
    let mut lengths = Vec::new();
    for _ in 0..dimensions.min(MAX_DIMENSIONS.into()) {
        let length = raw.try_get_u32()?;
        let _first = raw.try_get_i32()?;
        lengths.push(length);
    }
    if lengths.is_empty() {
        Ok("[]".to_owned())
    } else {
        read(item, &lengths, &mut raw)
    }
}

fn read(item: &Type, lengths: &[u32], raw: &mut &[u8]) -> Result<String, BoxError> {
    if let [length, inner @ ..] = lengths {
        let items = (0..*length).map(|_| read(item, inner, raw));
        return Ok(format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(",")));
    }
    let value = match usize::try_from(raw.try_get_i32()?) {
        Ok(size) => Value::from_sql(item, raw.split_off(..size).ok_or("an array is cut short")?)?,
        Err(_) => Value::Null,
    };
    Ok(match (value, class_of(item)) {
        (Value::Null, _) => "null".to_owned(),
        (Value::Blob(bytes), _) => json!(STANDARD.encode(bytes)).to_string(),
        (Value::Boolean(flag), _) => flag.to_string(),
        (Value::Integer(number), _) => number.to_string(),
        (Value::Real(number), _) if number.is_finite() => json!(number).to_string(),
        (Value::Real(number), _) => json!(number.to_string().replace("inf", "Infinity")).to_string(),
        (Value::Text(json), TypeClass::Any) => json,
        (Value::Text(digits), TypeClass::Number) if digits.ends_with(|c: char| c.is_ascii_digit()) => digits,
        (Value::Text(text), _) => json!(text).to_string(),
    })
}
