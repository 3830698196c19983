//! Limits SQLite's functions that compare each part of one text with another. They cannot be interrupted, and take
//! hours for a few megabytes. A tenant gets replacements that refuse long pairs, and pass the others to the real
//! functions on a second connection.

use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Error, Result, params_from_iter};

use super::{CallbackState, heap};

/// Each function with its number of arguments.
const SEARCHES: [(&str, u8); 6] = [
    ("instr", 2),
    ("replace", 3),
    ("trim", 2),
    ("ltrim", 2),
    ("rtrim", 2),
    ("unhex", 2),
];
/// The limit on the product of the two lengths. That many steps take about a second at worst.
const MAX_STEPS: usize = 1 << 28;

pub(super) fn install(connection: &Connection, state: &Arc<CallbackState>) -> Result<()> {
    let second = Arc::new(Mutex::new(None));
    let kind = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    for (name, count) in SEARCHES {
        let second = second.clone();
        let state = state.clone();
        let text = format!("select {name}({})", vec!["?"; count.into()].join(", "));
        connection.create_scalar_function(name, count.into(), kind, move |call| {
            if state.is_closing.load(Ordering::Relaxed) {
                return Err(Error::UserFunctionError("interrupted".into()));
            }
            search(&mut second.lock(), name, &text, call)
        })?;
    }
    Ok(())
}

fn search(second: &mut Option<Connection>, name: &str, text: &str, call: &Context<'_>) -> Result<Value> {
    let arguments = heap::without_refusals(|| Vec::from_iter((0..call.len()).map(|at| call.get_raw(at))));
    let lengths = arguments
        .iter()
        .take(2)
        .map(|argument| argument.as_bytes().map_or(1, <[u8]>::len));
    if lengths.fold(1, usize::saturating_mul) > MAX_STEPS {
        let reason = format!(
            "the lengths of the first two arguments of {name}() multiply to over {MAX_STEPS}, which is too much for a tenant"
        );
        return Err(Error::UserFunctionError(reason.into()));
    }
    let second = match second {
        Some(second) => second,
        None => second.insert(Connection::open_in_memory()?),
    };
    second
        .prepare_cached(text)?
        .query_row(params_from_iter(arguments), |row| {
            Ok(match heap::without_refusals(|| row.get_ref(0))? {
                ValueRef::Null => Value::Null,
                ValueRef::Integer(number) => Value::Integer(number),
                ValueRef::Real(number) => Value::Real(number),
                ValueRef::Text(bytes) => Value::Text(String::from_utf8_lossy(bytes).into_owned()),
                ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
            })
        })
}
