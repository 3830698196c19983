//! The functions for numbers that rewritten statements call.

use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::conversions;
use crate::destination::NEGATIVE_ROW_COUNT;
use crate::numeral::Numeral;
use crate::sqlite::errors::invalid_value;
use crate::sqlite::{PURE_FUNCTION, domains, heap};

/// `wasmboot_like(other, text)` returns the number that the text spells if `other` is a number, and otherwise the text.
pub(in crate::sqlite) fn install(connection: &Connection) -> rusqlite::Result<()> {
    domains::install(connection)?;
    for count in [1, 2] {
        connection.create_scalar_function("wasmboot_round", count, PURE_FUNCTION, |call| {
            heap::without_refusals(|| {
                let scale = match call.len() {
                    1 => Some(0),
                    _ => match call.get(1)? {
                        Value::Text(text) => text.trim().parse().ok(),
                        _ => call.get::<Option<f64>>(1)?.map(|scale| scale as i32),
                    },
                };
                conversions::round(call.get(0)?, scale)
            })
        })?;
    }
    // Returns a computed `limit` or `offset` unless it is negative. Null is none, which SQLite spells -1.
    connection.create_scalar_function(
        "wasmboot_row_count",
        1,
        PURE_FUNCTION,
        |call| match heap::without_refusals(|| call.get(0))? {
            Value::Null => Ok(Value::Integer(-1)),
            count @ (Value::Integer(0..) | Value::Real(0.0..)) => Ok(count),
            Value::Text(text) if text.parse::<u64>().is_ok() => Ok(Value::Text(text)),
            _ => Err(invalid_value(NEGATIVE_ROW_COUNT)),
        },
    )?;
    connection.create_scalar_function("wasmboot_like", 2, PURE_FUNCTION, |call| {
        heap::without_refusals(|| {
            let is_a_number = matches!(call.get_raw(0), ValueRef::Integer(_) | ValueRef::Real(_));
            Ok(match call.get(1)? {
                Value::Text(text) if is_a_number && Numeral::parse(&text).is_some() => {
                    let real = || text.trim().parse().map(Value::Real);
                    (text.parse().map(Value::Integer).or_else(|_| real())).unwrap_or(Value::Text(text))
                }
                other => other,
            })
        })
    })
}
