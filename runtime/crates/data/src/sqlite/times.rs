//! Times, which SQLite keeps and compares as text. Its own are `2027-03-01 12:00:00`, while `now()` and beans write
//! `2027-03-01T12:00:00.000000Z`, and as text the first is always the earlier on its day. Databases hold both. So
//! where a statement compares a time, `rewriting` gives it a collation that reads them. It also reads times of day,
//! which a browser sends as `09:30` and SQLite gives as `09:30:00`.

use std::cmp::Ordering;
use std::sync::Arc;

use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};
use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value, ValueRef};

use super::errors::invalid_value;
use super::{CallbackState, PURE_FUNCTION, heap};

pub(super) const COLLATE: &str = " collate wasmboot_time";

pub(super) fn install(connection: &Connection, state: Arc<CallbackState>) -> rusqlite::Result<()> {
    let harmless = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    // It behaves as PostgreSQL's `now()` does, so that one statement works on both.
    connection.create_scalar_function("now", 0, harmless, move |_| {
        Ok(format!("{:.6}", *state.now.lock().get_or_insert_with(Timestamp::now)))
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
    connection.create_scalar_function("wasmboot_time_ranges", 1, PURE_FUNCTION, |call| {
        heap::without_refusals(|| other_spellings(call.get_raw(0).as_str().unwrap_or_default()))
    })?;
    connection.create_collation("wasmboot_time", compare)
}

/// Parses a time. One without an offset is in UTC.
pub(super) fn instant(text: &str) -> Option<Timestamp> {
    let pieces = Pieces::parse(Some(text).filter(|text| text.as_bytes().get(4) == Some(&b'-'))?).ok()?;
    let time = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    pieces
        .to_numeric_offset()
        .unwrap_or(Offset::UTC)
        .to_timestamp(time)
        .ok()
}

fn compare(first: &str, second: &str) -> Ordering {
    // Most pairs are in UTC and in one format, and those are in the order of their text.
    let format =
        |text: &str| Some((text.len(), *text.as_bytes().get(10)?)).filter(|_| text.len() == 19 || text.ends_with('Z'));
    if format(first).is_none_or(|one| format(second) != Some(one))
        && let Some((first, second)) = instant(first).zip(instant(second))
    {
        return first.cmp(&second);
    }
    shortest(first).cmp(shortest(second))
}

/// Returns the hours and minutes of a time of day. All its spellings begin with them.
pub(super) fn minute_of_day(text: &str) -> Option<&str> {
    let is_plain = |byte: u8| byte.is_ascii_digit() || byte == b':' || byte == b'.';
    text.get(..5)
        .filter(|start| start.as_bytes()[2] == b':' && text.bytes().all(is_plain))
}

/// Drops the seconds and the decimals of a time of day as far as they are zero, and leaves other text as it is.
fn shortest(text: &str) -> &str {
    if minute_of_day(text).is_none() {
        return text;
    }
    let text = match text.find('.') {
        Some(_) => text.trim_end_matches('0').trim_end_matches('.'),
        None => text,
    };
    text.strip_suffix(":00").filter(|rest| rest.len() == 5).unwrap_or(text)
}

/// Returns a JSON object of the ranges of text, each from a key up to its value, that hold the other spellings of a
/// time. An index finds those in a few steps, however many rows a day has. Fails for a spelling that they would miss.
fn other_spellings(text: &str) -> rusqlite::Result<String> {
    /// These offsets are in minutes. All others that are in use are multiples of half an hour.
    const QUARTER_HOUR_OFFSETS: [i32; 4] = [345, 525, 765, 825];
    if let Some(minute) = minute_of_day(text) {
        let ranges = [
            (minute.to_owned(), text.to_owned()),
            (format!("{text} "), format!("{minute}~")),
        ];
        return Ok(serde_json::Value::from_iter(ranges).to_string());
    }
    let Some(time) = instant(text) else {
        return Ok("{}".to_owned());
    };
    let mut ranges = Vec::new();
    for minutes in (-12 * 60..=14 * 60).step_by(30).chain(QUARTER_HOUR_OFFSETS) {
        let local = Offset::from_seconds(minutes * 60)
            .unwrap_or(Offset::UTC)
            .to_datetime(time);
        let date = local.date().to_string();
        let mut clock = local.time().to_string();
        if local.second() == 0 && local.subsec_nanosecond() == 0 {
            clock.truncate("00:00".len());
        }
        for separator in ['T', ' '] {
            let start = format!("{date}{separator}{clock}");
            let end = format!("{start}~");
            ranges.push((start, end));
        }
        if minutes == 0 && local.time() == Time::midnight() {
            ranges.push((date.clone(), date + " "));
        }
    }
    // Many rows may share the time's own spelling, so the range that holds it is split around it.
    let Some((_, end)) = ranges
        .iter_mut()
        .find(|(start, end)| (&**start..&**end).contains(&text))
    else {
        return Err(invalid_value(
            "a time in a unique column has an unusual spelling or offset; write it as in 2027-03-01T12:00:00Z",
        ));
    };
    let end = std::mem::replace(end, text.to_owned());
    ranges.push((format!("{text} "), end));
    Ok(serde_json::Value::from_iter(ranges).to_string())
}

/// Returns the date that is `days` days from a time. For a time of day, it returns text before or after all its
/// spellings. Any other value is returned unchanged.
fn day_near(value: ValueRef<'_>, days: i64) -> Value {
    let text = match value {
        ValueRef::Null => return Value::Null,
        ValueRef::Integer(number) => return Value::Integer(number),
        ValueRef::Real(number) => return Value::Real(number),
        ValueRef::Blob(bytes) => return Value::Blob(bytes.to_vec()),
        ValueRef::Text(bytes) => String::from_utf8_lossy(bytes),
    };
    if let Some(minute) = minute_of_day(&text) {
        return Value::Text(format!("{minute}{}", if days < 0 { "" } else { "~" }));
    }
    let Some(time) = instant(&text) else {
        return Value::Text(text.into_owned());
    };
    let day = Span::new()
        .try_days(days)
        .and_then(|days| Offset::UTC.to_datetime(time).date().checked_add(days));
    // A colon sorts after every digit, so it stands for a date after the year 9999.
    Value::Text(day.map_or(":".to_owned(), |day| day.to_string()))
}
