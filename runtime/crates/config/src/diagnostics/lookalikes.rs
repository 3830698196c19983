//! Characters that look like a space, a quote or ASCII's punctuation, or that cannot be seen. Web pages, word
//! processors and input methods put them where a format wants the plain one.

use std::fmt;
use std::ops::Range;

use super::Problem;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Resembles {
    Space,
    Nothing,
    Quote,
    Punctuation(char),
}

#[derive(Debug, Clone)]
pub struct Lookalike {
    /// Its position in the text that was searched.
    pub span: Range<usize>,
    pub character: char,
    name: &'static str,
    resembles: Resembles,
}

fn classify(character: char) -> Option<(&'static str, Resembles)> {
    Some(match character {
        '\0'..='\u{7f}' => return None,
        '\u{a0}' => ("a no-break space", Resembles::Space),
        '\u{202f}' => ("a narrow no-break space", Resembles::Space),
        '\u{3000}' => ("an ideographic space", Resembles::Space),
        '\u{85}' | '\u{2028}' | '\u{2029}' => ("a Unicode line separator", Resembles::Space),
        '\u{1680}' | '\u{2000}'..='\u{200a}' | '\u{205f}' => ("a typographic space", Resembles::Space),
        '\u{2800}' | '\u{3164}' | '\u{ffa0}' => ("a blank character", Resembles::Space),
        '\u{180e}' | '\u{200b}' => ("a zero-width space", Resembles::Nothing),
        '\u{200c}' | '\u{200d}' | '\u{2060}'..='\u{2064}' => ("an invisible joiner", Resembles::Nothing),
        '\u{feff}' => ("a byte-order mark", Resembles::Nothing),
        '\u{ad}' => ("a soft hyphen", Resembles::Nothing),
        '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            ("an invisible mark of direction", Resembles::Nothing)
        }
        '\u{2018}'..='\u{201f}' => ("a curly quote", Resembles::Quote),
        '«' | '»' | '‹' | '›' => ("an angle quote", Resembles::Quote),
        '＂' | '＇' => ("a full-width quote", Resembles::Quote),
        '′' | '″' => ("a prime", Resembles::Quote),
        '´' => ("an acute accent", Resembles::Quote),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", Resembles::Punctuation('-')),
        '：' => ("a full-width colon", Resembles::Punctuation(':')),
        '＝' => ("a full-width equals sign", Resembles::Punctuation('=')),
        '＃' => ("a full-width number sign", Resembles::Punctuation('#')),
        '，' => ("a full-width comma", Resembles::Punctuation(',')),
        '；' => ("a full-width semicolon", Resembles::Punctuation(';')),
        '（' => ("a full-width parenthesis", Resembles::Punctuation('(')),
        '）' => ("a full-width parenthesis", Resembles::Punctuation(')')),
        _ => return None,
    })
}

/// Persian, the Indic scripts and emoji are spelt with joiners and marks of direction.
fn is_part_of_spelling(text: &str, at: usize, character: char) -> bool {
    let follows_non_ascii = text[..at].ends_with(|before: char| !before.is_ascii());
    matches!(character, '\u{200c}'..='\u{200f}') && follows_non_ascii
}

impl Lookalike {
    fn at(text: &str, at: usize, character: char) -> Option<Self> {
        let (name, resembles) = classify(character)?;
        if is_part_of_spelling(text, at, character) {
            return None;
        }
        Some(Self {
            span: at..at + character.len_utf8(),
            character,
            name,
            resembles,
        })
    }

    pub fn all(text: &str) -> impl Iterator<Item = Self> {
        text.char_indices()
            .filter_map(|(at, character)| Self::at(text, at, character))
    }

    /// Finds the first lookalike in a text that is all syntax.
    pub fn find(text: &str) -> Option<Self> {
        Self::all(text).next()
    }

    /// The lookalike that a text begins with, if any.
    pub fn at_start(text: &str) -> Option<Self> {
        Self::at(text, 0, text.chars().next()?)
    }

    /// The lookalike that a text ends with, if any.
    pub fn at_end(text: &str) -> Option<Self> {
        let (at, character) = text.char_indices().next_back()?;
        Self::at(text, at, character)
    }

    /// Finds a likely reason why JSON, WAVE or a line of TOML did not parse: the first lookalike outside its strings
    /// and before a `#`, or the false quote that was meant to close a string.
    pub fn outside_strings(text: &str) -> Option<Self> {
        let mut open_quote = None;
        let mut false_closing_quote = None;
        let mut characters = text.char_indices();
        while let Some((at, character)) = characters.next() {
            let lookalike = Self::at(text, at, character);
            match (open_quote, character) {
                (None, '#') => return None,
                (None, '"' | '\'') => open_quote = Some(character),
                (None, _) if lookalike.is_some() => return lookalike,
                (None, _) => {}
                (Some('"'), '\\') => _ = characters.next(),
                (Some(quote), _) if character == quote => open_quote = None,
                (Some(_), _) => false_closing_quote = lookalike.filter(Self::is_quote).or(false_closing_quote),
            }
        }
        open_quote.and(false_closing_quote)
    }

    /// Whether it looks like a space, or like nothing.
    pub fn is_blank(&self) -> bool {
        matches!(self.resembles, Resembles::Space | Resembles::Nothing)
    }

    pub fn is_invisible(&self) -> bool {
        self.resembles == Resembles::Nothing
    }

    pub fn is_quote(&self) -> bool {
        self.resembles == Resembles::Quote
    }

    /// Whether it looks like one of these marks.
    pub fn resembles_any(&self, marks: &[char]) -> bool {
        matches!(self.resembles, Resembles::Punctuation(mark) if marks.contains(&mark))
    }

    /// Moves the span, for a text that has `offset` more bytes before it.
    pub fn shifted(mut self, offset: usize) -> Self {
        self.span = self.span.start + offset..self.span.end + offset;
        self
    }

    pub fn fix(&self) -> String {
        match self.resembles {
            Resembles::Space => "type a plain space in its place".to_owned(),
            Resembles::Nothing => "delete it".to_owned(),
            Resembles::Quote => "type straight quotes in place of curly quotes".to_owned(),
            Resembles::Punctuation(mark) => format!("type a plain `{mark}` in its place"),
        }
    }

    /// Describes the character, in words that complete "there is …".
    pub fn description(&self) -> String {
        match self.resembles {
            Resembles::Space => format!("{self}, which only looks like a space"),
            Resembles::Nothing => format!("{self}, which cannot be seen"),
            Resembles::Quote => format!("{self}, which does not count as a quote"),
            Resembles::Punctuation(mark) => format!("{self}, which only looks like `{mark}`"),
        }
    }

    pub fn problem(&self) -> Problem {
        Problem::error("lookalike-character", format!("there is {}", self.description())).fix(self.fix())
    }
}

impl fmt::Display for Lookalike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (U+{:04X})", self.name, u32::from(self.character))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_space_beyond_ascii_is_known() {
        for space in ('\u{80}'..=char::MAX).filter(|character| character.is_whitespace()) {
            assert!(Lookalike::find(&space.to_string()).is_some_and(|found| found.is_blank()));
        }
    }

    #[test]
    fn strings_comments_and_spelling_are_skipped() {
        let found = |text| Lookalike::outside_strings(text).map(|found| found.character);
        assert_eq!(found("a = \"«\u{a0}\\\"x\u{a0}»\" # l’eau"), None);
        assert_eq!(found("a = '“' ，"), Some('，'));
        assert_eq!(found("a = \"x”"), Some('”'));
        assert_eq!(found("می\u{200c}خواهم"), None);
        assert_eq!(found("a\u{200c}b"), Some('\u{200c}'));
    }
}
