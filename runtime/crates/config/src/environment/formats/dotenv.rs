//! `.env`: one `NAME=value` a line, as shells and Compose read it.

use std::sync::Arc;

use super::{Document, lints, lookalikes};
use crate::diagnostics::{Problem, Problems, TextFile};
use crate::environment::source::Property;

pub(in crate::environment) fn parse(file: &Arc<TextFile>, problems: &mut Problems) -> Document {
    let mut document = Vec::new();
    let mut at = 0;
    while at < file.text.len() {
        let line = line_from(&file.text, at).trim();
        if !line.is_empty() && !line.starts_with('#') {
            let property = variable(file, &mut at, problems);
            document.extend(property.inspect(|property| lints::check_shell_default(property, problems)));
        }
        at += line_from(&file.text, at).len() + 1;
    }
    document
}

fn line_from(text: &str, at: usize) -> &str {
    text[at..].split('\n').next().unwrap_or_default()
}

/// Reads one assignment, and leaves `at` on its last line.
fn variable(file: &Arc<TextFile>, at: &mut usize, problems: &mut Problems) -> Option<Property> {
    let line = line_from(&file.text, *at);
    let line_end = *at + line.len();
    let line_place = file.place(*at..line_end);
    let syntax = |message: &str, fix: &str| Problem::error("syntax", message).at(&line_place).fix(fix);
    let assignment = line.split_once('=').map(|(name, value)| {
        let name = name.trim();
        (name.strip_prefix("export ").unwrap_or(name).trim(), value)
    });
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    let (name, written) = problems.capture(
        assignment
            .filter(|(name, _)| is_name(name))
            .ok_or_else(|| syntax("this line is not an assignment", "write NAME=value")),
    )?;
    let start = line_end - written.trim_start().len();
    let quote = written.trim_start().chars().next().filter(|c| matches!(c, '"' | '\''));
    let Some(quote) = quote else {
        let value = written.split(" #").next().unwrap_or_default().trim();
        let span = start..start + value.len();
        let escape = "put straight quotes around the value";
        lookalikes::check(
            file,
            span.clone(),
            lookalikes::in_value_before_comment,
            escape,
            problems,
        );
        return Some(Property::new(name, value, file.place(span)));
    };
    let (text, length) = problems
        .capture(quoted(&file.text[start..], quote).ok_or_else(|| syntax("a quote is not closed", "close it")))?;
    *at = start + length;
    let after = line_from(&file.text, *at).trim();
    if !after.is_empty() && !after.starts_with('#') {
        problems.push(syntax(
            "there is text after the closing quote",
            "put the whole value in one pair of quotes",
        ));
        return None;
    }
    let property = Property {
        literal: quote == '\'',
        ..Property::new(name, text, file.place(start..*at))
    };
    if quote == '"' {
        lints::check_backslashes(&property, problems);
    }
    Some(property)
}

/// The text inside the quotes that `written` starts with, and their length in the file.
fn quoted(written: &str, quote: char) -> Option<(String, usize)> {
    let mut text = String::new();
    let mut characters = written.char_indices().skip(1);
    loop {
        match characters.next()? {
            (at, c) if c == quote => return Some((text, at + 1)),
            (_, '\\') if quote == '"' => match characters.next()?.1 {
                'n' => text.push('\n'),
                'r' => text.push('\r'),
                't' => text.push('\t'),
                c @ ('"' | '\\') => text.push(c),
                // This keeps `\${…}` an escaped placeholder.
                c => text.extend(['\\', c]),
            },
            (_, c) => text.push(c),
        }
    }
}
