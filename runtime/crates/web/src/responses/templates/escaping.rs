//! How a value is written into a view, which the ending of its template decides.

use std::path::Path;

use minijinja::{AutoEscape, Error, Output, State, Value};

use super::engine::current;
use super::table;

const TABLE: &str = "table";
const CONTENT_LINES: &str = "content lines";

fn ending(name: &str) -> String {
    let ending = Path::new(name).extension().and_then(|ending| ending.to_str());
    ending.unwrap_or_default().to_ascii_lowercase()
}

pub(super) fn is_table(name: &str) -> bool {
    ["csv", "tsv"].contains(&ending(name).as_str())
}

pub(super) fn of_template(name: &str) -> AutoEscape {
    match ending(name).as_str() {
        "txt" | "md" => AutoEscape::None,
        "csv" | "tsv" => AutoEscape::Custom(TABLE.into()),
        "ics" | "vcf" => AutoEscape::Custom(CONTENT_LINES.into()),
        "json" | "js" | "mjs" | "yaml" | "yml" => AutoEscape::Json,
        _ => AutoEscape::Html,
    }
}

pub(super) fn write(out: &mut Output<'_>, state: &mut State<'_, '_>, value: &Value) -> Result<(), Error> {
    let text = match state.auto_escape() {
        // An option that is none is shown as nothing, not as a word.
        escape if value.is_none() && *escape != AutoEscape::Json => return Ok(()),
        AutoEscape::Custom(_) if value.is_safe() => value.to_string(),
        AutoEscape::Custom(kind) if *kind == CONTENT_LINES => in_content_line(&value.to_string()),
        AutoEscape::Custom(_) if current(state)?.is_table => table::protect(&value.to_string()),
        // A table that another kind of view includes is only a piece of text in that.
        AutoEscape::Custom(_) => minijinja::HtmlEscape(&value.to_string()).to_string(),
        _ => return minijinja::escape_formatter(out, state, value),
    };
    Ok(out.write_str(&text)?)
}

/// The last step of rendering a view.
pub(super) fn finish(name: &str, rendered: String) -> String {
    if !is_table(name) {
        return rendered;
    }
    table::finish(&rendered, ending(name) == "tsv")
}

/// Text as iCalendar and vCard escape it.
fn in_content_line(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace(';', "\\;").replace(',', "\\,");
    text.replace("\r\n", "\n").replace(['\r', '\n'], "\\n")
}
