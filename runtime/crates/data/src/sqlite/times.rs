//! Times, which SQLite keeps and compares as text. Its own are `2027-03-01 12:00:00`, while `now()` and beans write
//! `2027-03-01T12:00:00.000000Z`, and as text the first is always the earlier on its day. Databases hold both. So
//! where a statement compares a time, `rewriting` gives it a collation that reads them.

use std::cmp::Ordering;
use std::sync::Arc;

use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};
use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

use super::{Flags, heap};
use wasmboot_core::context::lock;

pub(super) const COLLATE: &str = " collate wasmboot_time";

pub(super) fn install(connection: &Connection, flags: Arc<Flags>) -> rusqlite::Result<()> {
    let harmless = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    // As PostgreSQL's, so that one statement serves both.
    connection.create_scalar_function("now", 0, harmless, move |_| {
        Ok(format!("{:.6}", *lock(&flags.now).get_or_insert_with(Timestamp::now)))
    })?;
    connection.create_scalar_function(
        "wasmboot_day",
        2,
        harmless | FunctionFlags::SQLITE_DETERMINISTIC,
        |call| {
            let days = call.get(1)?;
            Ok(heap::without_refusals(|| day_near(call.get_raw(0), days)))
        },
    )?;
    connection.create_collation("wasmboot_time", compare)
}

/// One without an offset is in UTC.
fn instant(text: &str) -> Option<Timestamp> {
    let pieces = Pieces::parse(Some(text).filter(|text| text.as_bytes().get(4) == Some(&b'-'))?).ok()?;
    let time = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    pieces
        .to_numeric_offset()
        .unwrap_or(Offset::UTC)
        .to_timestamp(time)
        .ok()
}

fn compare(first: &str, second: &str) -> Ordering {
    // Two that are in UTC and in one format are in the order of their text, and most are.
    let format =
        |text: &str| Some((text.len(), *text.as_bytes().get(10)?)).filter(|_| text.len() == 19 || text.ends_with('Z'));
    if format(first).is_none_or(|one| format(second) != Some(one))
        && let Some((first, second)) = instant(first).zip(instant(second))
    {
        return first.cmp(&second);
    }
    first.cmp(second)
}

/// The date so many days from a time. Anything else stays as it is.
fn day_near(value: ValueRef<'_>, days: i64) -> Value {
    let text = match value {
        ValueRef::Null => return Value::Null,
        ValueRef::Integer(number) => return Value::Integer(number),
        ValueRef::Real(number) => return Value::Real(number),
        ValueRef::Blob(bytes) => return Value::Blob(bytes.to_vec()),
        ValueRef::Text(bytes) => String::from_utf8_lossy(bytes),
    };
    let Some(time) = instant(&text) else {
        return Value::Text(text.into_owned());
    };
    let day = Span::new()
        .try_days(days)
        .and_then(|days| Offset::UTC.to_datetime(time).date().checked_add(days));
    // After the year 9999 comes any text that begins with a colon.
    Value::Text(day.map_or(":".to_owned(), |day| day.to_string()))
}
