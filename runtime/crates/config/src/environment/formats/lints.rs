//! Values that parse, but probably not as their writer meant.

use crate::diagnostics::{Place, Problem, Problems};
use crate::environment::source::Property;
use crate::files::format_1;

const CURLY_QUOTES: [char; 5] = ['“', '”', '„', '‘', '’'];
pub(super) const PATH_FIX: &str = "use forward slashes, or double each backslash";

/// Warns of a Windows path, in a format that gives backslashes a meaning.
pub(super) fn check_backslashes(property: &Property, problems: &mut Problems) {
    let Place::File(file, span) = &property.place else {
        return;
    };
    if is_windows_path(&file.text[span.clone()]) {
        let name = &property.name;
        let message = format!("`{name}` looks like a Windows path, and its single backslashes are read as escapes");
        problems.push(Problem::warning("backslash", message).at(&property.place).fix(PATH_FIX));
    }
}

/// Whether a value starts like `C:\x`, `.\x` or `..\x`, or is `dir\file.ext`, with a lone backslash.
pub(super) fn is_windows_path(written: &str) -> bool {
    let written = written.trim_matches('"');
    let Some((first, rest)) = written.split_once('\\') else {
        return false;
    };
    let has_lone_backslash = written.replace("\\\\", "").contains('\\');
    let is_drive = matches!(first.as_bytes(), [letter, b':'] if letter.is_ascii_alphabetic());
    let is_name = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.\\".contains(c));
    let is_file = !first.is_empty() && is_name(written) && rest.contains('.') && !rest.starts_with("u0");
    has_lone_backslash && (is_drive || is_file || matches!(first, "." | ".."))
}

/// Warns of curly quotes around a value, in a format that has no quotes at all.
pub(super) fn check_quotes(property: &Property, problems: &mut Problems) {
    let text = property.text.trim();
    if text.starts_with(CURLY_QUOTES) && text.ends_with(CURLY_QUOTES) {
        let message = format!("`{}` is in curly quotes, which become part of its value", property.name);
        let problem = Problem::warning("curly-quotes", message).at(&property.place);
        problems.push(problem.fix("remove them, unless they belong to the text"));
    }
}

/// Refuses `${A:-b}` in a file that shells read too. To a shell its default is `b`, and to wasmboot `-b`.
pub(super) fn check_shell_default(property: &Property, problems: &mut Problems) {
    let mut placeholders = property
        .text
        .split("${")
        .skip(1)
        .filter_map(|rest| rest.split_once('}'));
    if !property.literal && placeholders.any(|(inside, _)| inside.contains(":-")) {
        let message = format!(
            "in `{}`, a shell drops the `-` after the colon, and wasmboot would keep it",
            property.name
        );
        let problem = Problem::error("shell-default", message).at(&property.place);
        let fix = "write `${NAME:default}`; for a negative default, put a space before its sign";
        problems.push(format_1::downgrade_to_warning(problem.fix(fix)));
    }
}
