//! Just enough of SQL's syntax to tell strings, names and comments from placeholders and the ends of statements.

use crate::connection::Dialect;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// A string, or a name in quotes.
    Quoted,
    /// `?`, `?1`, `$1` or `:name`.
    Placeholder,
    Symbol,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    /// Whether it is one of these keywords or symbols.
    pub fn is(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.text.eq_ignore_ascii_case(word))
    }

    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }

    pub fn is_string(&self) -> bool {
        self.kind == Kind::Quoted && !self.text.starts_with(['"', '`', '['])
    }

    /// Returns the name that it spells, without any quotes. A keyword counts as a name, and a number does not.
    pub fn name(&self) -> Option<&str> {
        match self.kind {
            Kind::Word if !self.text.starts_with(|c: char| c.is_ascii_digit()) => Some(self.text),
            Kind::Quoted if !self.is_string() => self.text.get(1..self.text.len() - 1),
            _ => None,
        }
    }

    /// Returns the index of a placeholder in a database's own form, where a `?` alone is an operator.
    pub fn placeholder(&self) -> Option<usize> {
        let digits = self.text.get(1..).filter(|_| self.kind == Kind::Placeholder)?;
        digits.parse::<usize>().ok()?.checked_sub(1)
    }
}

fn is_letter(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii()
}

fn length(text: &str, keep: impl Fn(char) -> bool) -> usize {
    text.find(|c| !keep(c)).unwrap_or(text.len())
}

/// Returns the offset after the next `end`. An unclosed token runs to the end of the text, and the database reports it.
fn through(text: &str, from: usize, end: &str) -> usize {
    text[from..].find(end).map_or(text.len(), |at| from + at + end.len())
}

/// Splits text into tokens, leaving out white space and comments.
pub(crate) fn tokens(text: &str, dialect: Dialect) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut at = 0;
    while let Some(first) = text[at..].chars().next() {
        // In `a[1:n]` the colon belongs to a slice.
        let follows_a_value = text[..at].ends_with(|c| is_letter(c) || c == ']' || c == ')');
        let (kind, length) = next(&text[at..], first, follows_a_value, dialect);
        tokens.extend(kind.map(|kind| Token {
            kind,
            text: &text[at..at + length],
            offset: at,
        }));
        at += length;
    }
    tokens
}

fn next(text: &str, first: char, follows_a_value: bool, dialect: Dialect) -> (Option<Kind>, usize) {
    let rest = &text[first.len_utf8()..];
    let is_postgres = dialect == Dialect::Postgres;
    let digits = 1 + length(rest, |c| c.is_ascii_digit());
    let (kind, length) = match (first, rest.chars().next()) {
        (' ' | '\t'..='\r', _) => return (None, 1),
        ('\u{feff}', _) if !is_postgres => return (None, first.len_utf8()),
        ('-', Some('-')) => return (None, length(text, |c| c != '\n' && (c != '\r' || !is_postgres))),
        ('/', Some('*')) if is_postgres => return (None, nested_comment(text)),
        ('/', Some('*')) => return (None, through(text, 2, "*/")),
        ('e' | 'E', Some('\'')) if is_postgres => (Kind::Quoted, escaped_string(text)),
        ('\'' | '"', _) => (Kind::Quoted, through(text, 1, &text[..1])),
        ('`', _) if !is_postgres => (Kind::Quoted, through(text, 1, "`")),
        ('[', _) if !is_postgres => (Kind::Quoted, through(text, 1, "]")),
        ('?', Some('?')) | (':', Some(':')) => (Kind::Symbol, 2),
        ('?', _) | ('$', Some('0'..='9')) => (Kind::Placeholder, digits),
        ('$', _) if is_postgres && rest[length(rest, is_letter)..].starts_with('$') => {
            let tag = &text[..length(rest, is_letter) + 2];
            (Kind::Quoted, through(text, tag.len(), tag))
        }
        (':', Some(next)) if is_letter(next) && !next.is_ascii_digit() && !follows_a_value => (
            Kind::Placeholder,
            1 + rest[..length(rest, |c| is_letter(c) || c == '.')]
                .trim_end_matches('.')
                .len(),
        ),
        _ if is_letter(first) => (Kind::Word, length(text, |c| is_letter(c) || c == '$')),
        _ => (Kind::Symbol, 1),
    };
    (Some(kind), length)
}

fn nested_comment(text: &str) -> usize {
    let bytes = text.as_bytes();
    let mut at = 2;
    let mut depth = 1;
    while depth > 0 && at < bytes.len() {
        let step = i32::from(bytes[at..].starts_with(b"/*")) - i32::from(bytes[at..].starts_with(b"*/"));
        depth += step;
        at += 1 + step.unsigned_abs() as usize;
    }
    at
}

fn escaped_string(text: &str) -> usize {
    let bytes = text.as_bytes();
    let mut at = 2;
    loop {
        at += match bytes.get(at..).unwrap_or_default() {
            [] => return bytes.len(),
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return at + 1,
            _ => 1,
        };
    }
}

/// Returns the statements that are not empty. A trigger's or a function's body has semicolons of its own, and ends at
/// `; END`.
pub(super) fn statements<'t, 'a>(tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let mut all = Vec::new();
    let mut start = 0;
    let mut depth = 0;
    let mut is_in_body = false;
    for (at, token) in tokens.iter().enumerate() {
        let earlier = &tokens[start..at];
        let next = tokens.get(at + 1);
        let starts_a_body = || {
            let is_trigger = earlier.iter().take(3).any(|word| word.is(&["trigger"]))
                && next.is_some_and(|next| {
                    next.is(&["insert", "update", "delete", "select", "replace", "with", "values"])
                });
            earlier.first().is_some_and(|first| first.is(&["create"]))
                && (is_trigger || next.is_some_and(|next| next.is(&["atomic"])))
        };
        match token.text {
            "(" => depth += 1,
            ")" => depth -= 1,
            ";" if depth <= 0 && !is_in_body => {
                all.push(earlier);
                start = at + 1;
                depth = 0;
            }
            _ if token.is(&["begin"]) && starts_a_body() => is_in_body = true,
            _ if token.is(&["end"]) && earlier.last().is_some_and(|last| last.is(&[";", "atomic"])) => {
                is_in_body = false
            }
            _ => {}
        }
    }
    all.push(&tokens[start..]);
    all.retain(|statement| !statement.is_empty());
    all
}
