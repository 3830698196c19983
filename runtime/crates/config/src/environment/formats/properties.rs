//! Java's `.properties`, with `#---` between documents.

use std::sync::Arc;

use indexmap::IndexMap;

use super::{Document, is_document_separator, lints, lookalikes};
use crate::diagnostics::{Lookalike, Place, Problem, Problems, TextFile};
use crate::environment::source::Property;

const BLANKS: [char; 3] = [' ', '\t', '\u{c}'];

const ESCAPE: &str = "write it as a `\\u` escape";

pub(in crate::environment) fn parse(file: &Arc<TextFile>, problems: &mut Problems) -> Vec<Document> {
    read(file, problems, |property, problems| {
        lints::check_quotes(property, problems);
        if let Place::File(_, span) = &property.place {
            lookalikes::check(file, span.clone(), around_setting, ESCAPE, problems);
        }
    })
}

/// A message is prose, which may begin with any space or quote.
pub(super) fn parse_bundle(file: &Arc<TextFile>, problems: &mut Problems) -> Vec<Document> {
    read(file, problems, |property, problems| {
        // In `key =_text`, the false space is where a plain one would be, and so was not meant as text.
        if let Place::File(_, span) = &property.place
            && file.text[..span.start].ends_with(" =")
        {
            let leading = |value: &str| Lookalike::at_start(value).filter(Lookalike::is_blank);
            lookalikes::check(file, span.clone(), leading, ESCAPE, problems);
        }
    })
}

/// A false space at either end of a value, or in the indentation of a line that continues it.
fn around_setting(value: &str) -> Option<Lookalike> {
    Lookalike::all(value).filter(Lookalike::is_blank).find(|found| {
        let before = value[..found.span.start].trim_end_matches(BLANKS);
        before.is_empty() || before.ends_with('\n') || found.span.end == value.len()
    })
}

fn read(
    file: &Arc<TextFile>,
    problems: &mut Problems,
    check_value: impl Fn(&Property, &mut Problems),
) -> Vec<Document> {
    let mut documents = Vec::new();
    let mut current = IndexMap::new();
    let mut reader = Reader { file, at: 0 };
    while !reader.rest().is_empty() {
        let line = reader.rest().split('\n').next().unwrap_or_default();
        if is_document_separator(line) {
            documents.push(std::mem::take(&mut current));
        }
        if !line.trim().is_empty()
            && !line.trim_start().starts_with(['#', '!'])
            && let Some(property) = problems.capture(reader.property())
        {
            lints::check_backslashes(&property, problems);
            if let Place::File(_, span) = &property.key_place {
                lookalikes::check(file, span.clone(), lookalikes::in_key, ESCAPE, problems);
            }
            check_value(&property, problems);
            current.insert(property.name.clone(), property);
        }
        reader.at += reader.rest().find('\n').map_or(reader.rest().len(), |end| end + 1);
    }
    documents.push(current);
    let filled = documents.into_iter().filter(|document| !document.is_empty());
    filled.map(|document| document.into_values().collect()).collect()
}

struct Reader<'a> {
    file: &'a Arc<TextFile>,
    at: usize,
}

impl<'a> Reader<'a> {
    fn rest(&self) -> &'a str {
        &self.file.text[self.at..]
    }

    fn property(&mut self) -> Result<Property, Problem> {
        self.skip_blanks();
        let key_start = self.at;
        let name = self.text(|c| c == '=' || c == ':' || BLANKS.contains(&c))?;
        let key_place = self.file.place(key_start..self.at);
        self.skip_blanks();
        if self.rest().starts_with(['=', ':']) {
            self.at += 1;
            self.skip_blanks();
        }
        let start = self.at;
        let text = self.text(|_| false)?;
        Ok(Property {
            key_place,
            ..Property::new(name, text, self.file.place(start..self.at))
        })
    }

    fn skip_blanks(&mut self) {
        loop {
            self.skip_indentation();
            if !self.rest().starts_with("\\\n") {
                return;
            }
            self.at += 2;
        }
    }

    fn skip_indentation(&mut self) {
        self.at = self.file.text.len() - self.rest().trim_start_matches(BLANKS).len();
    }

    fn take(&mut self) -> Option<char> {
        let c = self.rest().chars().next()?;
        self.at += c.len_utf8();
        Some(c)
    }

    /// Reads up to the end of the logical line or an unescaped character that `ends` it.
    fn text(&mut self, ends: impl Fn(char) -> bool) -> Result<String, Problem> {
        // Java escapes UTF-16 code units, so a character may take two escapes.
        let mut units = Vec::new();
        let start = self.at;
        while self.rest().starts_with(|c| c != '\n' && !ends(c)) {
            let c = match self.take() {
                Some('\\') => match self.take() {
                    Some('t') => '\t',
                    Some('n') => '\n',
                    Some('r') => '\r',
                    Some('f') => '\u{c}',
                    Some('u') => {
                        units.push(self.code_unit()?);
                        continue;
                    }
                    Some('\n') | None => {
                        self.skip_indentation();
                        continue;
                    }
                    Some(other) => other,
                },
                other => other.unwrap_or_default(),
            };
            units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
        }
        String::from_utf16(&units).map_err(|_| {
            Problem::error("bad-unicode-escape", "a `\\u` escape is half of a surrogate pair")
                .at(&self.file.place(start..self.at))
                .fix("add the other half, or write the character itself")
        })
    }

    fn code_unit(&mut self) -> Result<u16, Problem> {
        let digits = self.rest().get(..4);
        let digits = digits.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let Some(unit) = digits.and_then(|digits| u16::from_str_radix(digits, 16).ok()) else {
            return Err(
                Problem::error("bad-unicode-escape", "`\\u` needs four hexadecimal digits")
                    .at(&self.file.place(self.at - 2..self.at))
                    .fix(format!("if this is a Windows path, {}", lints::PATH_FIX)),
            );
        };
        self.at += 4;
        Ok(unit)
    }
}
