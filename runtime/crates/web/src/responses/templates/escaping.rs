//! Escapes the values in a view, in the way that the extension of its template calls for.

use std::path::Path;

use minijinja::{AutoEscape, Error, Output, State, Value};

use super::engine::render_context;
use super::table;

const TABLE: &str = "table";
const CONTENT_LINES: &str = "content lines";

fn extension(name: &str) -> String {
    let extension = Path::new(name).extension().and_then(|extension| extension.to_str());
    extension.unwrap_or_default().to_ascii_lowercase()
}

pub(super) fn is_table(name: &str) -> bool {
    !name.ends_with(".html") && ["csv", "tsv"].contains(&extension(name).as_str())
}

pub(super) fn for_template(name: &str) -> AutoEscape {
    match extension(name).as_str() {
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
        AutoEscape::Custom(kind) if *kind == CONTENT_LINES => escape_content_line(&value.to_string()),
        AutoEscape::Custom(_) if render_context(state)?.is_table => table::mask(&value.to_string()),
        // A table that another kind of view includes is only a piece of text in that.
        AutoEscape::Custom(_) => minijinja::HtmlEscape(&value.to_string()).to_string(),
        _ => return minijinja::escape_formatter(out, state, value),
    };
    Ok(out.write_str(&text)?)
}

/// Completes a rendered view. Only a table needs this.
pub(super) fn finish(name: &str, rendered: String) -> String {
    if !is_table(name) {
        return rendered;
    }
    table::finish(&rendered, extension(name) == "tsv")
}

/// Escapes text for iCalendar and vCard.
fn escape_content_line(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace(';', "\\;").replace(',', "\\,");
    text.replace("\r\n", "\n").replace(['\r', '\n'], "\\n")
}
