//! UUIDs, which SQLite stores and compares as text, while PostgreSQL ignores their case and their hyphens.
//!
//! A UUID is stored as it is written, because a foreign key to a stored row needs that row's spelling. A comparison
//! gets a collation that reads UUIDs. No index serves that collation, so a look-up also lists the spellings that
//! `uuid_spellings` says the column may have.

use std::cmp::Ordering;

use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::{PURE_FUNCTION, heap};

pub(super) const COLLATE: &str = " collate wasmboot_uuid";

/// Numbers the spellings for `wasmboot_uuid`, in the column `column1`. Spelling 0 is the value itself.
pub(super) const SPELLING_NUMBERS: &str = "(values (0), (1), (2), (3), (4))";

/// `wasmboot_uuid(value, n)` returns the n-th spelling of a UUID, and any other value unchanged.
pub(super) fn install(connection: &Connection) -> rusqlite::Result<()> {
    connection.create_scalar_function("wasmboot_uuid", 2, PURE_FUNCTION, |call| {
        heap::without_refusals(|| {
            let uuid = match call.get_raw(0) {
                ValueRef::Text(bytes) => parse(bytes),
                _ => None,
            };
            match (uuid, call.get::<i64>(1)?) {
                (Some(uuid), number @ 1..) => Ok(Value::Text(spell(uuid, number))),
                _ => call.get(0),
            }
        })
    })?;
    connection.create_collation("wasmboot_uuid", compare)
}

/// Returns SQL for the usual spellings of `value`, separated by commas.
pub(super) fn usual_spellings(value: &str) -> String {
    let spellings = [1, 2, 3, 4].map(|number| format!("wasmboot_uuid({value}, {number})"));
    spellings.join(", ")
}

/// Accepts what PostgreSQL does: 32 digits, optionally in braces, with a hyphen after any group of four.
pub(super) fn parse(text: &[u8]) -> Option<u128> {
    let in_braces = text.strip_prefix(b"{").and_then(|rest| rest.strip_suffix(b"}"));
    let mut rest = in_braces.unwrap_or(text);
    let mut uuid = 0;
    for group in 0..8 {
        if group > 0 {
            rest = rest.strip_prefix(b"-").unwrap_or(rest);
        }
        for digit in rest.split_off(..4)? {
            uuid = uuid << 4 | u128::from(char::from(*digit).to_digit(16)?);
        }
    }
    rest.is_empty().then_some(uuid)
}

/// Spellings 1 and 2 have hyphens, and 2 and 4 are in upper case.
pub(super) fn spell(uuid: u128, number: i64) -> String {
    let mut text = format!("{uuid:032x}");
    if number <= 2 {
        for at in [20, 16, 12, 8] {
            text.insert(at, '-');
        }
    }
    if number % 2 == 0 {
        text.make_ascii_uppercase();
    }
    text
}

/// Sorts each UUID where its canonical text would be, so a column of canonical ones has this order without it.
fn compare(first: &str, second: &str) -> Ordering {
    match (parse(first.as_bytes()), parse(second.as_bytes())) {
        (Some(first), Some(second)) => first.cmp(&second),
        (Some(first), None) => spell(first, 1).as_str().cmp(second),
        (None, Some(second)) => first.cmp(spell(second, 1).as_str()),
        (None, None) => first.cmp(second),
    }
}
