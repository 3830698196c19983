//! `${name}` in a migration.
//!
//! Values come from one table of properties and not from all, or the text "Hello ${user}" would take in a variable of the process.

use std::ops::Range;
use std::sync::Arc;

use crate::connection::Dialect;
use crate::settings::MigrationSettings;
use crate::statement::tokens::{Kind, Token, tokens};
use wasmboot_config::diagnostics::{Problem, TextFile};
use wasmboot_config::environment::uniform;
use wasmboot_config::tenancy;

pub(super) fn replace_all(
    file: &Arc<TextFile>,
    dialect: Dialect,
    settings: &MigrationSettings,
) -> Result<String, Problem> {
    replace(file, 0..file.text.len(), dialect, settings)
}

/// Gives a part of the file, which must begin between two tokens. Comments stay as they are.
pub(super) fn replace(
    file: &Arc<TextFile>,
    extent: Range<usize>,
    dialect: Dialect,
    settings: &MigrationSettings,
) -> Result<String, Problem> {
    let text = &file.text[extent.clone()];
    if !settings.replace_placeholders || !text.contains("${") {
        return Ok(text.to_owned());
    }
    let tokens = tokens(text, dialect);
    let mut replaced = String::new();
    let mut copied = 0;
    for (start, _) in text.match_indices("${") {
        let next = tokens.get(tokens.partition_point(|token| token.end() <= start));
        let Some(token) = next.filter(|token| token.at <= start && start >= copied) else {
            continue;
        };
        if text[copied..start].ends_with('\\') {
            replaced.push_str(&text[copied..start - 1]);
            copied = start;
            continue;
        }
        if opens_dollar_quotes(token, start) {
            continue;
        }
        let Some(length) = text[start..].find('}') else {
            break;
        };
        let end = start + length + 1;
        let name = &text[start + 2..end - 1];
        let Some(value) = value_of(name, settings) else {
            let place = file.place(extent.start + start..extent.start + end);
            return Err(unresolved(name).at(&place));
        };
        tenancy::charge_reading(value.len())?;
        replaced.push_str(&text[copied..start]);
        replaced.push_str(&escaped(value, token));
        copied = end;
    }
    Ok(replaced + &text[copied..])
}

/// As in `$${1,2}$$`, which is an array.
fn opens_dollar_quotes(token: &Token<'_>, dollar: usize) -> bool {
    let tag_length = token.text.strip_prefix('$').and_then(|rest| rest.find('$'));
    token.kind == Kind::Quoted && tag_length.is_some_and(|length| token.at + 1 + length == dollar)
}

/// A variable spells one name as several words.
fn value_of<'a>(name: &str, settings: &'a MigrationSettings) -> Option<&'a str> {
    let relaxed = |name: &str| uniform(&name.replace('.', ""));
    let mut all = settings.placeholders.0.iter();
    all.find(|(key, _)| relaxed(key) == relaxed(name))
        .map(|(_, value)| value.as_str())
}

/// Within quotes a value stays text.
fn escaped(value: &str, token: &Token<'_>) -> String {
    match token.text.chars().next().filter(|_| token.kind == Kind::Quoted) {
        Some('\'') => value.replace('\'', "''"),
        Some('"') => value.replace('"', "\"\""),
        Some('e' | 'E') => value.replace('\\', "\\\\").replace('\'', "''"),
        _ => value.to_owned(),
    }
}

fn unresolved(name: &str) -> Problem {
    let is_a_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    let key = if is_a_name { name } else { "NAME" };
    Problem::error("unresolved-placeholder", "this placeholder of a migration has no value").fix(format!(
        "set `app.migrations.placeholders.{key}`; if it belongs to the text, write `\\${{`, which does not count as a change"
    ))
}
