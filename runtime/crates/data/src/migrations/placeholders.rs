//! Replaces `${name}` in a migration.
//!
//! Values come from one table of properties only. Otherwise the text "Hello ${user}" would pick up an environment
//! variable.

use std::ops::Range;
use std::sync::Arc;

use crate::connection::Dialect;
use crate::settings::MigrationSettings;
use crate::statement::tokens::{Kind, Token, tokens};
use wasmboot_config::diagnostics::{Problem, TextFile};
use wasmboot_config::environment::uniform;
use wasmboot_config::policy::Policy;

pub(super) fn replace_all(
    file: &Arc<TextFile>,
    dialect: Dialect,
    settings: &MigrationSettings,
    policy: &Policy,
) -> Result<String, Problem> {
    replace(file, 0..file.text.len(), dialect, settings, policy)
}

/// Returns a part of the file with its placeholders replaced, except in comments. The part must begin between two
/// tokens.
pub(super) fn replace(
    file: &Arc<TextFile>,
    extent: Range<usize>,
    dialect: Dialect,
    settings: &MigrationSettings,
    policy: &Policy,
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
        let Some(token) = next.filter(|token| token.offset <= start && start >= copied) else {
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
        policy.charge_configuration(value.len())?;
        replaced.push_str(&text[copied..start]);
        replaced.push_str(&escaped(value, token));
        copied = end;
    }
    Ok(replaced + &text[copied..])
}

/// Whether the `$` ends the opening tag of a dollar-quoted string, as in the array `$${1,2}$$`.
fn opens_dollar_quotes(token: &Token<'_>, dollar: usize) -> bool {
    let tag_length = token.text.strip_prefix('$').and_then(|rest| rest.find('$'));
    token.kind == Kind::Quoted && tag_length.is_some_and(|length| token.offset + 1 + length == dollar)
}

/// Dots are ignored, because an environment variable splits one name into several words.
fn value_of<'a>(name: &str, settings: &'a MigrationSettings) -> Option<&'a str> {
    let relaxed = |name: &str| uniform(&name.replace('.', ""));
    let mut all = settings.placeholders.0.iter();
    all.find(|(key, _)| relaxed(key) == relaxed(name))
        .map(|(_, value)| value.as_str())
}

/// Escapes a value inside quotes, so that it cannot end them.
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
