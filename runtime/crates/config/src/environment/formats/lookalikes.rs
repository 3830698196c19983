//! Keys and values without quotes, in which a false space or quote would parse, and be misread.
//!
//! Inside a value such characters are the user's text. They count only where their plain twins would be syntax.

use std::ops::Range;
use std::sync::Arc;

use crate::diagnostics::{Lookalike, Problem, Problems, TextFile};
use crate::files::format_1;

/// The angle quotes of French and Russian look like no straight quote, and so count as text.
const ANGLE_QUOTES: [char; 4] = ['«', '»', '‹', '›'];

pub(in crate::environment) fn in_key(key: &str) -> Option<Lookalike> {
    Lookalike::all(key).find(|found| {
        let is_at_an_end = found.span.start == 0 || found.span.end == key.len();
        found.is_blank() || found.resembles_any(&[':', '=', '#', '-']) || (found.is_quote() && is_at_an_end)
    })
}

/// Finds a false space or quote around a value, in a format that drops the real ones.
pub(in crate::environment) fn around_value(value: &str) -> Option<Lookalike> {
    let first = Lookalike::at_start(value);
    let last = Lookalike::at_end(value);
    let ends_in_a_quote = value.ends_with(['"', '\'']) || last.as_ref().is_some_and(Lookalike::is_quote);
    let opens_a_string = |first: &Lookalike| {
        let is_alone = first.span.end == value.len();
        first.is_quote() && !ANGLE_QUOTES.contains(&first.character) && ends_in_a_quote && !is_alone
    };
    first
        .filter(|first| first.is_blank() || opens_a_string(first))
        .or(last.filter(Lookalike::is_blank))
}

/// As `around_value`, in a format where ` #` begins a comment. A false space would make the comment a part of the
/// value.
pub(super) fn in_value_before_comment(value: &str) -> Option<Lookalike> {
    let precedes_a_comment = |found: &Lookalike| found.is_blank() && value[found.span.end..].starts_with("# ");
    around_value(value).or_else(|| Lookalike::all(value).find(precedes_a_comment))
}

/// Finds the lookalike in a line that YAML reads as text, though it looks like `key: value` or `- item`.
pub(super) fn in_yaml_line(line: &str) -> Option<Lookalike> {
    let found = Lookalike::find(line)?;
    let before = line[..found.span.start].trim_start();
    let after = &line[found.span.end..];
    let is_key = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let is_syntax = if found.is_blank() {
        before.is_empty() || before == "-" || before.strip_suffix(':').is_some_and(is_key)
    } else if found.resembles_any(&['-']) {
        before.is_empty() && after.starts_with(' ')
    } else {
        found.resembles_any(&[':']) && is_key(before)
    };
    is_syntax.then_some(found)
}

/// Reports what `find` finds in a span of a file. `escape` says how the format writes such a character on purpose.
pub(super) fn check(
    file: &Arc<TextFile>,
    span: Range<usize>,
    find: impl Fn(&str) -> Option<Lookalike>,
    escape: &str,
    problems: &mut Problems,
) {
    if let Some(found) = file.text.get(span.clone()).and_then(find) {
        let found = found.shifted(span.start);
        let problem = found.problem().at(&file.place(found.span.clone()));
        let fix = format!("{}; if it belongs to the text, {escape}", found.fix());
        problems.push(format_1::downgrade_to_warning(problem.fix(fix)));
    }
}

/// The problem for a text that did not parse because of a lookalike.
pub(super) fn syntax_error(format: &str, found: &Lookalike) -> Problem {
    let message = format!("this is not valid {format}: there is {}", found.description());
    Problem::error("syntax", message).fix(found.fix())
}
