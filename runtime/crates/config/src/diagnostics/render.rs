//! Problems as text for a person and as JSON for a program, with secrets masked in both.

use std::io::IsTerminal;

use annotate_snippets::renderer::DecorStyle;
use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use serde_json::{Value, json};

use super::{Lookalike, MASK, Place, Problem, Problems, Secrets, Severity, display_path, escape_controls};

/// A longer report would bury its first problems, which usually cause the rest.
const MAX_SHOWN: usize = 100;

/// The codes for a text that does not parse. There, a false quote is a likely cause too.
const PARSER_CODES: [&str; 4] = ["syntax", "invalid-wit", "invalid-test", "invalid-template"];

pub fn stderr_has_colour() -> bool {
    let is_disabled = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    std::io::stderr().is_terminal() && !is_disabled && !is_dumb
}

/// Makes all masks in a prefix of a line equally long, since a secret's length says much about it.
fn with_uniform_masks(written: &str, masked: &str) -> String {
    let mut shown = String::new();
    let mut is_in_mask = false;
    for (at, character) in masked.char_indices() {
        let is_masked = character == '*' && (is_in_mask || written.as_bytes()[at] != b'*');
        if !is_masked {
            shown.push(character);
        } else if !is_in_mask {
            shown.push_str(MASK);
        }
        is_in_mask = is_masked;
    }
    shown
}

impl Problems {
    pub fn render(&self, secrets: &Secrets, colour: bool) -> String {
        let mut problems: Vec<&Problem> = self.iter().collect();
        let hidden = problems.len().saturating_sub(MAX_SHOWN);
        if hidden > 0 {
            problems.sort_by_key(|problem| problem.severity == Severity::Warning);
            problems.truncate(MAX_SHOWN);
        }
        let mut blocks: Vec<String> = problems
            .iter()
            .map(|problem| problem.render(secrets, colour) + "\n")
            .collect();
        if hidden > 0 {
            blocks.push(format!("and {hidden} more\n"));
        }
        blocks.join("\n")
    }
}

impl Problem {
    pub fn render(&self, secrets: &Secrets, colour: bool) -> String {
        let clean = |text: &str| {
            let masked = secrets.mask(text);
            let lines: Vec<_> = masked.split('\n').map(escape_controls).collect();
            lines.join("\n")
        };
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
        };
        let message = escape_controls(&secrets.mask(&self.message)).into_owned();
        let mut group = Group::with_title(level.primary_title(message).id(self.code));
        let mut footers = Vec::new();
        match &self.place {
            Some(Place::File(file, span)) => {
                let (number, line) = file.line_at(span.start);
                let marked = span.start - line.start..span.end.min(line.end) - line.start;
                let written = &file.text[line.clone()];
                let masked = secrets.mask_source_line_after(&file.text[..line.start], written);
                let shown = |end: usize| escape_controls(&with_uniform_masks(written, &masked[..end])).into_owned();
                // A mark that begins inside a mask covers all of it.
                let start = if masked[marked.start..].starts_with('*') {
                    masked[..marked.start].trim_end_matches('*').len()
                } else {
                    marked.start
                };
                let marked = shown(start).len()..shown(marked.end).len();
                let snippet = Snippet::source(shown(masked.len()))
                    .line_start(number)
                    .path(escape_controls(&display_path(&file.path)).into_owned())
                    .annotation(AnnotationKind::Primary.span(marked));
                group = group.element(snippet);
            }
            Some(named) => footers.push(Level::NOTE.with_name("from").message(clean(&named.to_string()))),
            None => {}
        }
        for note in self.notes.iter().chain(&self.lookalike_note(secrets)) {
            footers.push(Level::NOTE.no_name().message(clean(note)));
        }
        if let Some(fix) = &self.fix {
            footers.push(Level::HELP.with_name("fix").message(clean(fix)));
        }
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        renderer
            .decor_style(DecorStyle::Ascii)
            .render(&[group.elements(footers)])
    }

    /// Names a character that makes the quoted line or value look right, whichever format it is in.
    fn lookalike_note(&self, secrets: &Secrets) -> Option<String> {
        if self.message.contains("(U+") || self.notes.iter().any(|note| note.contains("(U+")) {
            return None;
        }
        if let Some(Place::File(file, span)) = &self.place {
            let line = file.line_at(span.start).1;
            let line = secrets.mask_source_line_after(&file.text[..line.start], &file.text[line]);
            let is_parse_error = PARSER_CODES.contains(&self.code);
            if let Some(found) = Lookalike::all(&line).find(|found| is_parse_error || found.is_blank()) {
                let column = line[..found.span.start].chars().count() + 1;
                return Some(format!("column {column} has {}", found.description()));
            }
        }
        let message = secrets.mask(&self.message);
        let found = Lookalike::all(&message).find(|found| found.is_blank() || found.is_quote())?;
        Some(format!("it has {}", found.description()))
    }

    pub fn to_json(&self, secrets: &Secrets) -> Value {
        let lookalike = self.lookalike_note(secrets);
        let notes = self.notes.iter().chain(&lookalike);
        let notes: Vec<_> = notes.map(|note| secrets.mask(note)).collect();
        json!({
            "code": self.code,
            "severity": if self.severity == Severity::Error { "error" } else { "warning" },
            "message": secrets.mask(&self.message),
            "place": self.place.as_ref().map(Place::to_string),
            "notes": notes,
            "fix": self.fix.as_deref().map(|fix| secrets.mask(fix)),
        })
    }
}
