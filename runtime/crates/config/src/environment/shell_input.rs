//! Checks variables and arguments for lookalike spaces and quotes, which a shell passes on as text.

use super::cursor::Found;
use super::formats::lookalikes;
use super::{Key, Kind, Property, RESERVED_TABLES, uniform};
use crate::diagnostics::{Lookalike, Place, Problem, Severity};

fn problem(found: &Lookalike, part: &str, property: &Property) -> Problem {
    let message = format!("the {part} of `{}` has {}", property.name, found.description());
    let problem = Problem::error("lookalike-character", message).at(&property.place);
    if part == "name" {
        return problem.fix(found.fix());
    }
    problem.fix(format!(
        "{}; if it belongs to the text, set the value in APP_JSON or a file",
        found.fix()
    ))
}

pub(super) fn check_argument(property: &Property) -> Result<(), Problem> {
    if let Some(found) = lookalikes::in_key(&property.name) {
        return Err(problem(&found, "name", property));
    }
    let text = &property.text;
    let joins_arguments = |found: &Lookalike| found.is_blank() && text[found.span.end..].starts_with("--");
    match lookalikes::around_value(text).or_else(|| Lookalike::all(text).find(joins_arguments)) {
        Some(found) => Err(problem(&found, "value", property)),
        None => Ok(()),
    }
}

/// A lookalike in a name is an error only in one of wasmboot's own variables, since any other may be another program's.
pub(super) fn check_variable_name(property: &Property) -> Result<(), Problem> {
    let Some(found) = lookalikes::in_key(&property.name) else {
        return Ok(());
    };
    let key = Key::from_variable(&property.name.replace(|c: char| !c.is_ascii(), ""));
    let table = key.elements().first().map(|first| uniform(first)).unwrap_or_default();
    let severity = if RESERVED_TABLES.contains(&table.as_str()) {
        Severity::Error
    } else {
        Severity::Warning
    };
    Err(problem(&found, "name", property).with_severity(severity))
}

/// A variable's value is checked only when it is used, since most variables are other programs'.
pub(super) fn check_variable_value(found: Found<'_>) -> Result<(), Problem> {
    let property = found.property;
    let is_process_variable = found.source.kind == Kind::Variables && matches!(property.place, Place::Named(_));
    if !is_process_variable || property.text.is_ascii() {
        return Ok(());
    }
    if property.text.contains(char::REPLACEMENT_CHARACTER) {
        let message = format!("the value of `{}` is not valid UTF-8", property.name);
        let problem = Problem::error("encoding", message).at(&property.place);
        return Err(problem.fix("set it in UTF-8; if it comes from a file, save it as UTF-8"));
    }
    match lookalikes::around_value(&property.text) {
        Some(lookalike) => Err(problem(&lookalike, "value", property)),
        None => Ok(()),
    }
}
