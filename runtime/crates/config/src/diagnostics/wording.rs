//! The small pieces that messages are made of.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;
use std::path::{Component, Path, PathBuf};

/// The known name that `typed` is most likely a misspelling of.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The comparison takes time in proportion to the square of the length.
    if typed.len() > 256 {
        return None;
    }
    let typed = typed.to_lowercase();
    let length = typed.chars().count();
    let max_distance = length.div_ceil(3).min(4);
    known
        .into_iter()
        .filter(|name| name.chars().count().abs_diff(length) <= max_distance)
        .map(|name| (strsim::osa_distance(&typed, &name.to_lowercase()), name))
        .filter(|(distance, _)| *distance <= max_distance && *distance < length)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// Formats items as "`a`, `b`, `c`", and cuts off a list that is too long to help.
pub fn quoted_list(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<String> = items.by_ref().take(30).map(|item| format!("`{item}`")).collect();
    match items.count() {
        0 => {}
        more => shown.push(format!("and {more} more")),
    }
    shown.join(", ")
}

/// Formats a count with its noun, as in "1 bean" and "2 beans".
pub fn counted(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// Makes text safe for one line of a terminal or a log: it cannot end the line, move the cursor or
/// reorder what follows.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    fn is_unsafe(c: char) -> bool {
        (c.is_control() && c != '\t') || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    }
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_unsafe(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// A path as the user would type it.
pub fn display_path(path: &Path) -> String {
    if let Some(package) = super::Unpacked::containing(path) {
        return display_path(&Path::new(&package.name).join(package.relative_path(path)));
    }
    if let Some(url) = path.to_str().filter(|text| text.starts_with("oci://")) {
        return url.to_owned();
    }
    let path: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
    if path.as_os_str().is_empty() {
        return ".".to_owned();
    }
    path.display().to_string()
}

/// The system's message for an error, without its number.
pub fn io_reason(error: &io::Error) -> String {
    // Creating a folder fails with this error where a file has its name.
    if error.raw_os_error().is_some() && error.kind() == io::ErrorKind::AlreadyExists {
        return "a file is in the way".to_owned();
    }
    let text = error.to_string();
    let mut letters = text.split(" (os error").next().unwrap_or(&text).chars();
    let first = letters.next().map(|first| first.to_lowercase().to_string());
    first.unwrap_or_default() + letters.as_str()
}
