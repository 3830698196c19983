//! TOML, with `#---` between documents, and `True` or `yes` accepted as values.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::{Budget, Document, is_document_separator, join, lints, lookalikes};
use crate::diagnostics::{Lookalike, Place, Problem, Problems, TextFile};
use crate::environment::source::{MAX_DEPTH, Property, too_deep};
use crate::environment::units;

pub(in crate::environment) fn parse(file: &Arc<TextFile>, problems: &mut Problems) -> Vec<Document> {
    let prepared = Prepared::new(&file.text);
    let mut flattener = Flattener {
        file,
        words: &prepared.words,
        offset: 0,
        budget: Budget::new(),
        document: Vec::new(),
        problems,
    };
    let ends = prepared.separators.iter().copied().chain([file.text.len()]);
    let mut documents = Vec::new();
    for end in ends {
        let (table, errors) = DeTable::parse_recoverable(&prepared.text[flattener.offset..end]);
        if errors.is_empty() {
            let flattened = flattener.table("", table.get_ref(), 0);
            flattener.problems.capture(flattened);
        }
        flattener.report(&errors);
        documents.push(std::mem::take(&mut flattener.document));
        flattener.offset = end;
    }
    documents.retain(|document| !document.is_empty());
    documents
}

/// A file's text made acceptable to a strict parser, with every offset unchanged.
struct Prepared {
    text: String,
    /// Where a word such as `yes` was replaced by as many digits.
    words: HashSet<usize>,
    separators: Vec<usize>,
}

impl Prepared {
    fn new(original: &str) -> Self {
        let mut prepared = Self {
            text: String::with_capacity(original.len()),
            words: HashSet::new(),
            separators: Vec::new(),
        };
        // For each open bracket, whether it holds values rather than keys.
        let mut brackets = Vec::new();
        let mut expects_value = false;
        for token in toml_parser::Source::new(original).lex() {
            let start = token.span().start();
            // The lexer passes over a byte-order mark, which metadata may have.
            prepared.text.push_str(&" ".repeat(start - prepared.text.len()));
            let written = &original[start..token.span().end()];
            let is_word = written.starts_with(char::is_alphabetic) && units::boolean(written).is_ok();
            let is_pasted_space = token.kind() == TokenKind::Atom && written.trim().is_empty();
            if token.kind() == TokenKind::Atom && expects_value && is_word {
                prepared.words.insert(start);
                prepared.text.push_str(&"1".repeat(written.len()));
            } else if is_pasted_space {
                prepared.text.push_str(&" ".repeat(written.len()));
                continue;
            } else {
                prepared.text.push_str(written);
            }
            match token.kind() {
                TokenKind::Whitespace | TokenKind::Newline => {}
                TokenKind::Comment => {
                    let starts_line = start == 0 || original[..start].ends_with('\n');
                    if starts_line && brackets.is_empty() && is_document_separator(written) {
                        prepared.separators.push(start);
                    }
                }
                TokenKind::Equals => expects_value = true,
                TokenKind::LeftSquareBracket => brackets.push(expects_value),
                TokenKind::LeftCurlyBracket => {
                    brackets.push(false);
                    expects_value = false;
                }
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                    brackets.pop();
                    expects_value = false;
                }
                TokenKind::Comma => expects_value = brackets.last() == Some(&true),
                _ => expects_value = false,
            }
        }
        prepared
    }
}

struct Flattener<'a> {
    file: &'a Arc<TextFile>,
    words: &'a HashSet<usize>,
    /// Where the current document starts.
    offset: usize,
    budget: Budget,
    document: Document,
    problems: &'a mut Problems,
}

impl Flattener<'_> {
    fn place(&self, span: Range<usize>) -> Place {
        self.file.place(self.offset + span.start..self.offset + span.end)
    }

    fn table(&mut self, prefix: &str, table: &DeTable<'_>, depth: usize) -> Result<(), Problem> {
        // The parser moves a table when it is reopened; registration order is file order.
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let span = self.offset + key.span().start..self.offset + key.span().end;
            let invisible = |key: &str| Lookalike::all(key).find(Lookalike::is_invisible);
            lookalikes::check(self.file, span, invisible, "write it as a `\\u` escape", self.problems);
            self.value(join(prefix, key.get_ref()), &self.place(key.span()), value, depth + 1)?;
        }
        Ok(())
    }

    fn value(
        &mut self,
        name: String,
        key_place: &Place,
        value: &Spanned<DeValue<'_>>,
        depth: usize,
    ) -> Result<(), Problem> {
        if depth > MAX_DEPTH {
            return Err(too_deep().at(key_place));
        }
        self.budget.spend(name.len()).map_err(|problem| problem.at(key_place))?;
        let start = self.offset + value.span().start;
        let written = &self.file.text[start..self.offset + value.span().end];
        let text = match value.get_ref() {
            DeValue::Table(table) if !table.is_empty() => {
                let first = self.document.len();
                self.table(&name, table, depth)?;
                // A problem with the table as a whole points at its own key.
                self.document[first].table_places.push(key_place.clone());
                return Ok(());
            }
            DeValue::Array(items) if !items.is_empty() => {
                let first = self.document.len();
                for (index, item) in items.iter().enumerate() {
                    self.value(format!("{name}[{index}]"), &self.place(item.span()), item, depth + 1)?;
                }
                self.document[first].table_places.push(key_place.clone());
                return Ok(());
            }
            DeValue::Table(_) | DeValue::Array(_) => String::new(),
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) if !self.words.contains(&start) => {
                let decimal = i128::from_str_radix(number.as_str(), number.radix());
                decimal.map_or_else(|_| written.to_owned(), |number| number.to_string())
            }
            DeValue::Float(number) => number.as_str().to_owned(),
            _ => written.to_owned(),
        };
        let property = Property {
            key_place: key_place.clone(),
            ..Property::new(name, text, self.place(value.span()))
        };
        if written.starts_with('"') {
            lints::check_backslashes(&property, self.problems);
        }
        self.document.push(property);
        Ok(())
    }

    /// Reports the first error of each line, since the others there follow from it.
    fn report(&mut self, errors: &[toml::de::Error]) {
        let mut lines = HashSet::new();
        let mut errors: Vec<_> = errors
            .iter()
            .map(|error| (error.span().unwrap_or(0..0), error))
            .collect();
        errors.sort_by_key(|(span, _)| span.start);
        for (span, error) in errors {
            let (number, line) = self.file.line_at(self.offset + span.start);
            if lines.insert(number) {
                let text = &self.file.text[line.clone()];
                self.problems.push(match Lookalike::outside_strings(text) {
                    Some(found) => {
                        lookalikes::syntax_error("TOML", &found).at(&self.file.place(found.shifted(line.start).span))
                    }
                    None => explain(error.message(), text).at(&self.place(span)),
                });
            }
        }
    }
}

fn explain(message: &str, line: &str) -> Problem {
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let first_word = value.split_whitespace().next().unwrap_or_default();
    let syntax = |message: &str| Problem::error("syntax", message);
    if message.contains("escape") || message.contains("unicode") {
        syntax("a backslash in double quotes starts an escape, and this is not one").fix(format!(
            "for a Windows path, {}, or use 'single quotes'",
            lints::PATH_FIX
        ))
    } else if first_word.split_once(',').is_some_and(|(a, b)| digits(a) && digits(b)) {
        syntax("this number has a decimal comma or a thousands separator").fix("write 1.5 or 1500")
    } else if message.contains("duplicate") {
        Problem::error("duplicate-key", "this key is set twice").fix("remove or merge one of the two")
    } else if first_word.starts_with(|c: char| c.is_alphanumeric() || "$/.".contains(c)) {
        syntax(&format!("this is not valid TOML: {message}")).fix("put text in quotes: key = \"value\"")
    } else {
        syntax(&format!("this is not valid TOML: {message}"))
            .fix("write `key = \"value\"` or `[table]`, and close every quote and bracket")
    }
}
