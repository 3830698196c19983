//! The patterns of Java's `MessageFormat`: `{0}`, `{0,number,…}` and `{0,choice,…}`.
//!
//! An apostrophe is text, unless it is doubled or opens a quotation that begins with a brace, as in `'{0}'`. Braces
//! that hold no argument are text too.

use std::ops::Range;

use super::number::NumberStyle;

const MAX_NESTED_CHOICES: usize = 8;

pub(super) struct Pattern<'a> {
    pieces: Vec<Piece<'a>>,
}

enum Piece<'a> {
    Text(&'a str),
    Argument {
        index: usize,
        format: Format<'a>,
        /// What is shown if there is no such argument.
        source: &'a str,
    },
}

enum Format<'a> {
    Plain,
    Number(Box<NumberStyle>),
    /// Each choice has the smallest number that selects it, and they are in ascending order.
    Choice(Vec<(f64, Pattern<'a>)>),
}

/// An argument that cannot be formatted.
pub(super) struct Unsupported {
    pub span: Range<usize>,
    pub reason: FormatError,
}

/// Why an argument cannot be formatted.
#[derive(Debug, thiserror::Error)]
pub(super) enum FormatError {
    #[error("it is ICU's, not MessageFormat's")]
    Icu,
    #[error("its argument has a name, not a number")]
    NamedArgument,
    #[error("arguments are text, and hold no date or time")]
    DateOrTime,
    #[error("its type is not `number` or `choice`")]
    UnknownType,
    #[error("its brace is not closed")]
    UnclosedBrace,
    #[error("its choices are nested too deep")]
    ChoicesTooDeep,
    #[error("a choice does not begin with a number and `#` or `<`")]
    MissingLimit,
    #[error("the numbers of its choices do not rise")]
    LimitOrder,
    #[error("a locale does not say which currency an amount is in")]
    Currency,
    #[error("a locale does not say which currency `¤` stands for")]
    CurrencySign,
    #[error("its digits are not in the order `#,##0.00#`")]
    DigitOrder,
    #[error("its style is not `integer`, `percent`, or a pattern with `#` or `0`")]
    UnknownStyle,
    #[error("it has an exponent")]
    Exponent,
}

impl<'a> Pattern<'a> {
    /// Also returns the first argument that cannot be formatted. From there on, arguments with a type stay text.
    pub fn parse(text: &'a str, has_quotations: bool) -> (Self, Option<Unsupported>) {
        let mut parser = Parser {
            text,
            has_quotations,
            position: 0,
            unsupported: None,
        };
        let pattern = parser.pattern(0);
        (pattern, parser.unsupported)
    }

    /// Formats in one pass, so that an argument stays text even if it holds `{1}`. It stops once `out` is longer than
    /// `limit`.
    pub fn write(&self, arguments: &[String], locale: &str, limit: usize, out: &mut String) {
        for piece in &self.pieces {
            if out.len() > limit {
                return;
            }
            match piece {
                Piece::Text(text) => out.push_str(text),
                Piece::Argument { index, format, source } => match (arguments.get(*index), format) {
                    (None, _) => out.push_str(source),
                    (Some(argument), Format::Plain) => out.push_str(argument),
                    (Some(argument), Format::Number(style)) => {
                        out.push_str(style.format(argument, locale).as_ref().unwrap_or(argument));
                    }
                    (Some(argument), Format::Choice(choices)) => match choose(choices, argument) {
                        Some(chosen) => chosen.write(arguments, locale, limit, out),
                        None => out.push_str(argument),
                    },
                },
            }
        }
    }
}

/// Returns `None` if the argument is not a number.
fn choose<'p, 'a>(choices: &'p [(f64, Pattern<'a>)], argument: &str) -> Option<&'p Pattern<'a>> {
    let number: f64 = argument.trim().parse().ok()?;
    let chosen = choices.iter().rfind(|(limit, _)| *limit <= number);
    chosen.or(choices.first()).map(|(_, pattern)| pattern)
}

struct Parser<'a> {
    text: &'a str,
    has_quotations: bool,
    position: usize,
    unsupported: Option<Unsupported>,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.position..]
    }

    fn take(&mut self, length: usize) -> &'a str {
        self.position += length;
        &self.text[self.position - length..self.position]
    }

    fn take_while(&mut self, predicate: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest().len() - self.rest().trim_start_matches(predicate).len())
    }

    fn skip(&mut self, expected: &str) -> bool {
        let is_next = self.rest().starts_with(expected);
        if is_next {
            self.position += expected.len();
        }
        is_next
    }

    /// Inside a choice, it reads up to the `|` or the `}` that ends the text.
    fn pattern(&mut self, depth: usize) -> Pattern<'a> {
        let mut pieces = Vec::new();
        loop {
            pieces.push(Piece::Text(self.take_while(|c| !matches!(c, '{' | '}' | '|' | '\''))));
            pieces.push(match self.rest().chars().next() {
                None => break,
                Some('|' | '}') if depth > 0 => break,
                Some('\'')
                    if depth == 0
                        && let Some(quoted) = self.quotation() =>
                {
                    let parts = quoted.split_inclusive("''");
                    pieces.extend(parts.map(|part| Piece::Text(part.strip_suffix('\'').unwrap_or(part))));
                    continue;
                }
                Some('\'') => Piece::Text(self.apostrophe(depth)),
                Some('{') => self.argument(depth),
                Some(_) => Piece::Text(self.take(1)),
            });
        }
        Pattern { pieces }
    }

    /// Takes a quotation that begins with a brace, and returns what is inside, where `''` is one apostrophe.
    fn quotation(&mut self) -> Option<&'a str> {
        let inside = self.rest().strip_prefix('\'')?;
        if !self.has_quotations || !inside.starts_with(['{', '}']) {
            return None;
        }
        let mut end = inside.find('\'')?;
        while inside[end..].starts_with("''") {
            end += 2 + inside[end + 2..].find('\'')?;
        }
        let quoted = &inside[..end];
        // The apostrophes of `l'{0} et l'{1}` belong to their words.
        let is_elision = self.text[..self.position].ends_with(char::is_alphabetic) && !quoted.ends_with(['{', '}']);
        if is_elision {
            return None;
        }
        self.take(end + 2);
        Some(quoted)
    }

    fn apostrophe(&mut self, depth: usize) -> &'a str {
        // Java reads a choice's text twice, so its bundles double an apostrophe twice there.
        if (depth > 0 && self.skip("''''")) || self.skip("''") {
            return "'";
        }
        let syntax: &[u8] = if depth > 0 { b"{}|#<" } else { b"{}" };
        match self.rest().as_bytes() {
            [_, quoted, b'\'', ..] if syntax.contains(quoted) => &self.take(3)[1..2],
            _ => self.take(1),
        }
    }

    fn argument(&mut self, depth: usize) -> Piece<'a> {
        let start = self.position;
        match self.try_argument(depth) {
            Ok(Some((index, format))) => {
                let source = &self.text[start..self.position];
                return Piece::Argument { index, format, source };
            }
            Ok(None) => {}
            Err(reason) => {
                let end = self
                    .rest()
                    .find('}')
                    .map_or(self.text.len(), |offset| self.position + offset + 1);
                let span = start..end;
                self.unsupported.get_or_insert(Unsupported { span, reason });
            }
        }
        self.position = start;
        Piece::Text(self.take(1))
    }

    /// Returns `None` if the brace begins no argument, as in `[a-z]{2,3}`.
    fn try_argument(&mut self, depth: usize) -> Result<Option<(usize, Format<'a>)>, FormatError> {
        self.take(1);
        let index = self.take_while(|c| c.is_ascii_alphanumeric() || c == '_').parse().ok();
        if self.skip("}") {
            return Ok(index.map(|index| (index, Format::Plain)));
        }
        self.take_while(|c| c == ' ');
        if self.unsupported.is_some() || !self.skip(",") {
            return Ok(None);
        }
        self.take_while(|c| c == ' ');
        let kind = self.take_while(|c| c.is_ascii_alphabetic()).to_ascii_lowercase();
        self.take_while(|c| c == ' ');
        let has_style = self.skip(",");
        let format = match (index, kind.as_str()) {
            (_, "plural" | "select" | "selectordinal") if has_style => return Err(FormatError::Icu),
            (None, "number" | "choice") if has_style => return Err(FormatError::NamedArgument),
            (None, _) | (_, "") => return Ok(None),
            (_, "number") => Format::Number(Box::new(NumberStyle::parse(self.take_while(|c| c != '}'))?)),
            (_, "choice") => Format::Choice(self.choices(depth + 1)?),
            (_, "date" | "time") => return Err(FormatError::DateOrTime),
            _ => return Err(FormatError::UnknownType),
        };
        if !self.skip("}") {
            return Err(FormatError::UnclosedBrace);
        }
        Ok(index.map(|index| (index, format)))
    }

    fn choices(&mut self, depth: usize) -> Result<Vec<(f64, Pattern<'a>)>, FormatError> {
        if depth > MAX_NESTED_CHOICES {
            return Err(FormatError::ChoicesTooDeep);
        }
        let mut choices: Vec<(f64, Pattern<'a>)> = Vec::new();
        loop {
            let limit = self.limit().ok_or(FormatError::MissingLimit)?;
            if choices.last().is_some_and(|(previous, _)| *previous >= limit) {
                return Err(FormatError::LimitOrder);
            }
            choices.push((limit, self.pattern(depth)));
            if !self.skip("|") || self.rest().starts_with('}') {
                return Ok(choices);
            }
        }
    }

    fn limit(&mut self) -> Option<f64> {
        let number = match self.take_while(|c| !"#<≤|{}".contains(c)).trim() {
            "∞" => f64::INFINITY,
            "-∞" => f64::NEG_INFINITY,
            number => number.parse().ok().filter(|number: &f64| number.is_finite())?,
        };
        if self.skip("<") {
            return Some(number.next_up());
        }
        (self.skip("#") || self.skip("≤")).then_some(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format(locale: &str, text: &str, argument: &str) -> String {
        let (pattern, unsupported) = Pattern::parse(text, true);
        assert!(unsupported.is_none(), "{text}");
        let mut out = String::new();
        pattern.write(&[argument.to_owned()], locale, usize::MAX, &mut out);
        out
    }

    /// The results are those of OpenJDK 17 for a `BigDecimal`.
    #[test]
    fn numbers_and_choices_are_as_in_java() {
        for (locale, text, argument, expected) in [
            ("en", "{0,number}", "1234567.8915", "1,234,567.892"),
            ("en", "{0,number}", "9.9996", "10"),
            ("de", "{0,number}", "1234.5", "1.234,5"),
            ("sv", "{0,number}", "-1234", "−1\u{a0}234"),
            ("zh_tw", "{0,number}", "1234.5", "1,234.5"),
            ("fr", "{0,number,integer}", "1234.5", "1\u{202f}234"),
            ("en", "{0, number, integer}", "3.5", "4"),
            ("en", "{0,number,percent}", "0.256", "26%"),
            ("de", "{0,number,percent}", "0.256", "26\u{a0}%"),
            ("tr", "{0,number,percent}", "0.256", "%26"),
            ("de_ch", "{0,number,#,##0.00}", "-1234.5", "-1’234.50"),
            ("en", "{0,number,#}", "12345", "12345"),
            ("en", "{0,number,000}", "7", "007"),
            ("en", "{0,number,#.##}", "0.5", "0.5"),
            ("en", "{0,number,#.00}", "0.5", ".50"),
            ("en", "{0,number,0.0%}", "0.256", "25.6%"),
            ("en", "{0,number,$#,##0.00;($#)}", "-1234.5", "($1,234.50)"),
            ("en", "{0,number,$0.00}", "-1.5", "-$1.50"),
            ("en", "{0,number,'#'0}", "3", "#3"),
            (
                "en",
                "{0,choice,0#no|1#one|1<{0,number,integer} files}",
                "1234",
                "1,234 files",
            ),
            ("en", "{0,choice,0#no|1#one|1<many}", "-1", "no"),
            ("en", "{0,choice,0#it''s|1#it''''s {0}}", "0", "it's"),
            ("en", "{0,choice,0#it''s|1#it''''s {0}}", "1", "it's 1"),
            ("en", "{0,choice,0#a'|'b|1#c}", "0", "a|b"),
            ("en", "{0,choice, 0#a | 1 # b }", "1", " b "),
            ("en", "{0,choice,-∞#a|0≤b|∞#c}", "5", "b"),
            ("en", "'{'{0}'}'", "5", "{5}"),
        ] {
            assert_eq!(format(locale, text, argument), expected, "{text}");
        }
    }

    #[test]
    fn no_digit_and_no_text_is_lost() {
        let largest = u64::MAX.to_string();
        assert_eq!(format("en", "{0,number}", &largest), "18,446,744,073,709,551,615");
        assert_eq!(format("en_in", "{0,number}", "12345678"), "1,23,45,678");
        assert_eq!(format("en", "{0,number} {0,choice,0#a}", "n/a"), "n/a n/a");
        assert_eq!(
            format("fr", "l'{0} {1} [a]{2,3} {x} |}", "eau"),
            "l'eau {1} [a]{2,3} {x} |}"
        );
    }

    #[test]
    fn a_message_of_format_1_has_no_quotations() {
        let mut out = String::new();
        Pattern::parse("'{0}'", false)
            .0
            .write(&["a".to_owned()], "en", usize::MAX, &mut out);
        assert_eq!(out, "'a'");
    }

    #[test]
    fn unsupported_formats_are_reported() {
        for text in [
            "{0,date,short}",
            "{0,number,currency}",
            "{0,number,integr}",
            "{0,number,0.0E0}",
            "{0,number,0#}",
            "{0,nubmer}",
            "{0,number",
            "{count, plural, one {# file} other {# files}}",
            "{0,choice,1#a|0#b}",
            "{0,choice,none|one}",
            "{0,choice,0#{0,time}}",
            &"{0,choice,0#".repeat(1000),
        ] {
            assert!(Pattern::parse(text, true).1.is_some(), "{text}");
        }
    }
}
