//! Formats a value for the log, much as WAVE would, with secrets masked and long text truncated.

use std::fmt::Write;

use wasmboot_config::diagnostics::{MASK, is_secret_key};
use wasmboot_sandbox::{Type, ValueRef};

/// The limit for a call's arguments, and separately for its result.
const MAX_CHARS: usize = 500;
/// Text of this length has at least `MAX_CHARS` characters, so formatting can stop there.
const MAX_BYTES: usize = 4 * MAX_CHARS;

/// Formats a record of arguments, as `(id: 1, name: "tea")`.
pub(super) fn format_arguments(arguments: ValueRef<'_>) -> String {
    let mut text = String::new();
    write_sequence(&mut text, ['(', ')'], named_fields(arguments));
    truncate(text)
}

pub(super) fn format_value(value: ValueRef<'_>) -> String {
    let mut text = String::new();
    write_value(&mut text, value);
    truncate(text)
}

fn truncate(text: String) -> String {
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

fn named_fields(record: ValueRef<'_>) -> impl Iterator<Item = (&str, ValueRef<'_>)> {
    record.fields().map(|(field, value)| (field.name.as_str(), value))
}

fn write_value(text: &mut String, value: ValueRef<'_>) {
    match &value.shape.ty {
        _ if value.shape.is_bytes() => _ = write!(text, "<{} bytes>", value.bytes().len()),
        Type::String => {
            let string = value.text();
            _ = write!(text, "{:?}", &string[..string.floor_char_boundary(MAX_BYTES)]);
        }
        Type::List(_) | Type::FixedList(..) => write_sequence(text, ['[', ']'], value.items().map(|item| ("", item))),
        Type::Record(_) => write_sequence(text, ['{', '}'], named_fields(value)),
        Type::Tuple(_) => write_sequence(text, ['(', ')'], value.fields().map(|(_, item)| ("", item))),
        Type::Variant(_) | Type::Enum(_) | Type::Option(_) | Type::Result(_) => write_case(text, value),
        _ => text.push_str(&serde_json::to_string(&value).unwrap_or_else(|_| "<resource>".to_owned())),
    }
}

/// Writes items between brackets. An item's name may be empty.
fn write_sequence<'a>(
    text: &mut String,
    [open, close]: [char; 2],
    items: impl Iterator<Item = (&'a str, ValueRef<'a>)>,
) {
    text.push(open);
    for (index, (name, item)) in items.enumerate() {
        if text.len() > MAX_BYTES {
            break;
        }
        if index > 0 {
            text.push_str(", ");
        }
        if !name.is_empty() {
            _ = write!(text, "{name}: ");
        }
        if is_secret_key(name) || name.split('-').any(is_secret_key) {
            text.push_str(MASK);
        } else {
            write_value(text, item);
        }
    }
    text.push(close);
}

fn write_case(text: &mut String, value: ValueRef<'_>) {
    let (case, payload) = value.case();
    text.push_str(case);
    let Some(payload) = payload else { return };
    text.push('(');
    if is_secret_key(case) {
        text.push_str(MASK);
    } else {
        write_value(text, payload);
    }
    text.push(')');
}
