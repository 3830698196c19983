//! Spring's path patterns: `?`, `*`, `**`, `{name}`, `{name:regex}` and `{*name}`.

use std::cmp::Reverse;

use regex_lite::{Regex, RegexBuilder};

use super::RequestPath;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;

/// Each variable's name is compared with all the others, so their number must be bounded.
const MAX_VARIABLES: usize = 100;
/// The time of a match is proportional to the compiled size times the path's length, and any client can ask for one.
const MAX_COMPILED_REGEX_SIZE: usize = 64 << 10;

#[derive(Debug)]
pub struct Pattern {
    pub text: String,
    /// The variables in the order in which they are captured, each with its regular expression if it has one.
    pub(crate) variables: Vec<(String, Option<String>)>,
    /// All segments but the catch-all.
    segments: Vec<Segment>,
    catch_all: Option<CatchAll>,
    wildcards: usize,
    /// The length by which Spring compares patterns, in which a variable counts as one character.
    length: usize,
}

/// `**` or `{*name}`, which stands for any number of segments.
#[derive(Debug, Clone, Copy)]
struct CatchAll {
    index: usize,
    is_captured: bool,
}

#[derive(Debug)]
enum Segment {
    Literal(String),
    Star,
    Variable,
    /// A segment with variables does not match empty text.
    Regex {
        regex: Regex,
        has_variables: bool,
    },
}

/// A lower rank is more specific.
pub(crate) type Rank = (Option<Reverse<usize>>, usize, Reverse<usize>);

#[derive(Debug, thiserror::Error)]
pub(super) enum PatternError {
    #[error("it must start with a slash")]
    NotAbsolute,
    #[error("`{0}` can stand only once, at the start or at the end")]
    MisplacedCatchAll(String),
    #[error("`{0}` cannot be the name of a variable")]
    InvalidVariable(String),
    #[error("it has more than {MAX_VARIABLES} variables")]
    TooManyVariables,
    #[error("it has the variable `{0}` twice")]
    DuplicateVariable(String),
    #[error("a `{{` is not closed within its segment")]
    UnclosedBrace,
    #[error("a `}}` has no `{{`")]
    UnopenedBrace,
    #[error("a regular expression is empty")]
    EmptyRegex,
    #[error("`{0}` is not a regular expression: {1}")]
    InvalidRegex(String, regex_lite::Error),
    #[error("`{0}` has a capturing group; write `(?:…)`")]
    CapturingGroup(String),
    #[error(transparent)]
    InvalidSegment(#[from] regex_lite::Error),
}

impl Pattern {
    /// Parses a pattern that a user has written.
    pub fn from_setting(text: &Located<String>) -> Result<Self, Problem> {
        let pattern = if text.starts_with('/') {
            Self::parse(text)
        } else {
            Err(PatternError::NotAbsolute)
        };
        pattern.map_err(|error| {
            Problem::error(
                "invalid-pattern",
                format!("`{}` is not a path pattern: {error}", text.value),
            )
            .at(&text.place)
            .fix("write it like /orders/{id}, /files/{*path}, /*.css or /admin/**")
        })
    }

    /// Returns the valid patterns of a list, and reports the others.
    pub(crate) fn all_from_settings(texts: &[Located<String>], problems: &mut Problems) -> Vec<Self> {
        let parse = |text| problems.capture(Self::from_setting(text));
        texts.iter().filter_map(parse).collect()
    }

    /// Returns the pattern for exactly this path, whichever characters it has.
    pub fn literal(path: &str) -> Self {
        Self {
            text: path.to_owned(),
            variables: Vec::new(),
            segments: path.split('/').map(|name| Segment::Literal(name.to_owned())).collect(),
            catch_all: None,
            wildcards: 0,
            length: path.len(),
        }
    }

    /// Returns the pattern for this path and all that are below it.
    pub fn subtree(path: &str) -> Self {
        let mut pattern = Self::literal(path);
        pattern.text += "/**";
        pattern.catch_all = Some(CatchAll {
            index: pattern.segments.len(),
            is_captured: false,
        });
        pattern
    }

    pub(super) fn parse(text: &str) -> Result<Self, PatternError> {
        let mut pattern = Self {
            text: text.to_owned(),
            variables: Vec::new(),
            segments: Vec::new(),
            catch_all: None,
            wildcards: 0,
            length: 0,
        };
        let count = text.split('/').count();
        for (index, segment) in text.split('/').enumerate() {
            pattern.length += 1;
            let captured = segment.strip_prefix("{*").and_then(|name| name.strip_suffix('}'));
            if segment != "**" && captured.is_none() {
                let segment = pattern.parse_segment(segment)?;
                pattern.segments.push(segment);
                continue;
            }
            if pattern.catch_all.is_some() || (index != 1 && index + 1 != count) {
                return Err(PatternError::MisplacedCatchAll(segment.to_owned()));
            }
            let is_captured = captured.is_some();
            pattern.catch_all = Some(CatchAll { index, is_captured });
            if let Some(name) = captured {
                pattern.add_variable(name, None)?;
            }
        }
        Ok(pattern)
    }

    fn add_variable(&mut self, name: &str, regex: Option<&str>) -> Result<(), PatternError> {
        if !name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            || !name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        {
            return Err(PatternError::InvalidVariable(name.to_owned()));
        }
        if self.variables.len() == MAX_VARIABLES {
            return Err(PatternError::TooManyVariables);
        }
        if self.variables.iter().any(|(existing, _)| existing == name) {
            return Err(PatternError::DuplicateVariable(name.to_owned()));
        }
        self.variables.push((name.to_owned(), regex.map(str::to_owned)));
        Ok(())
    }

    fn parse_segment(&mut self, text: &str) -> Result<Segment, PatternError> {
        let earlier_variables = self.variables.len();
        let mut regex = String::new();
        let mut rest = text;
        while let Some(character) = rest.chars().next() {
            let mut consumed = character.len_utf8();
            match character {
                '{' => {
                    consumed = closing_brace(rest).ok_or(PatternError::UnclosedBrace)? + 1;
                    regex += &self.parse_variable(&rest[1..consumed - 1])?;
                }
                '}' => return Err(PatternError::UnopenedBrace),
                '*' => {
                    if !regex.ends_with(".*") {
                        self.wildcards += 1;
                    }
                    regex += ".*";
                }
                '?' => regex.push('.'),
                _ => regex += &regex_lite::escape(&rest[..consumed]),
            }
            rest = &rest[consumed..];
            self.length += 1;
        }
        if !text.contains(['{', '*', '?']) {
            return Ok(Segment::Literal(text.to_owned()));
        }
        Ok(match regex.as_str() {
            ".*" => Segment::Star,
            "(.*)" => Segment::Variable,
            _ => Segment::Regex {
                regex: compile(&format!("(?s)^{regex}$"))?,
                has_variables: self.variables.len() > earlier_variables,
            },
        })
    }

    /// Takes `name` or `name:regex`, and returns the group that captures it.
    fn parse_variable(&mut self, text: &str) -> Result<String, PatternError> {
        let Some((name, regex)) = text.split_once(':') else {
            self.add_variable(text, None)?;
            return Ok("(.*)".to_owned());
        };
        check_regex(regex)?;
        self.add_variable(name, Some(regex))?;
        Ok(format!("({regex})"))
    }

    /// Returns the variables' values if the path matches.
    pub(crate) fn captures(&self, path: &RequestPath<'_>) -> Option<Vec<String>> {
        let mut values = Vec::new();
        self.match_path(path, Some(&mut values)).then_some(values)
    }

    pub fn matches(&self, path: &RequestPath<'_>) -> bool {
        match path.plain_text() {
            Some(text) if self.is_literal() => self.text == text,
            _ => self.match_path(path, None),
        }
    }

    fn is_literal(&self) -> bool {
        self.catch_all.is_none() && self.segments.iter().all(|segment| segment.literal().is_some())
    }

    /// Adds the variables' values to `values`, if they are wanted.
    fn match_path(&self, path: &RequestPath<'_>, mut values: Option<&mut Vec<String>>) -> bool {
        let count = path.segment_count();
        let Some(caught) = count.checked_sub(self.segments.len()) else {
            return false;
        };
        if caught > 0 && self.catch_all.is_none() {
            return false;
        }
        let mut texts = path.segments().enumerate();
        for index in 0..=self.segments.len() {
            if self.catch_all.is_some_and(|catch_all| catch_all.index == index) {
                let rest = texts.by_ref().take(caught);
                match values.as_deref_mut().filter(|_| self.captures_the_rest()) {
                    Some(values) => values.push(rest.flat_map(|(_, text)| ["/", text]).collect()),
                    None => rest.for_each(drop),
                }
            }
            if let Some(segment) = self.segments.get(index)
                && let Some((position, text)) = texts.next()
                && !segment.matches(text, position + 1 == count, values.as_deref_mut())
            {
                return false;
            }
        }
        true
    }

    /// Returns its segments between the leading slash and the catch-all, and those after the catch-all. Each is the
    /// text of a literal, or `None` if it matches more than one text.
    pub(super) fn literals(&self) -> [impl DoubleEndedIterator<Item = Option<&str>> + ExactSizeIterator; 2] {
        let split = self.catch_all.map_or(self.segments.len(), |catch_all| catch_all.index);
        let (before, after) = self.segments.split_at(split);
        [before.get(1..).unwrap_or_default(), after].map(|segments| segments.iter().map(Segment::literal))
    }

    pub(super) fn has_catch_all(&self) -> bool {
        self.catch_all.is_some()
    }

    pub(crate) fn matches_everything(&self) -> bool {
        // The one segment is the empty one before the leading slash.
        self.catch_all.is_some() && self.segments.len() == 1
    }

    /// Whether some path may match both patterns. Two segments that are not literals are assumed to overlap.
    pub fn overlaps(&self, other: &Self) -> bool {
        // With two catch-alls, a path of this length leaves room for the start and the end of both.
        let length = match (self.catch_all, other.catch_all) {
            (Some(_), Some(_)) => self.segments.len() + other.segments.len(),
            (Some(_), None) => other.segments.len(),
            (None, _) => self.segments.len(),
        };
        let fits = |pattern: &Self| match pattern.catch_all {
            Some(_) => pattern.segments.len() <= length,
            None => pattern.segments.len() == length,
        };
        let overlaps_at = |index| match (self.segment_at(index, length), other.segment_at(index, length)) {
            (Some(Segment::Literal(text)), Some(segment)) | (Some(segment), Some(Segment::Literal(text))) => {
                segment.matches(text, index + 1 == length, None)
            }
            _ => true,
        };
        fits(self) && fits(other) && (0..length).all(overlaps_at)
    }

    /// Returns what must match one segment of a path that has `length` of them, or `None` where the catch-all does.
    fn segment_at(&self, index: usize, length: usize) -> Option<&Segment> {
        let split = self.catch_all.map_or(self.segments.len(), |catch_all| catch_all.index);
        if index < split {
            return self.segments.get(index);
        }
        let shifted = (index + self.segments.len()).checked_sub(length)?;
        self.segments.get(shifted).filter(|_| shifted >= split)
    }

    fn captures_the_rest(&self) -> bool {
        self.catch_all.is_some_and(|catch_all| catch_all.is_captured)
    }

    pub(crate) fn rank(&self) -> Rank {
        let variables = self.variables.len() - usize::from(self.captures_the_rest());
        (
            self.catch_all.map(|_| Reverse(self.length)),
            variables + 100 * self.wildcards,
            Reverse(self.length),
        )
    }

    /// Counts its regular expressions. Among patterns of one rank, the one with more is tried first.
    pub(crate) fn constraints(&self) -> usize {
        self.variables.iter().filter(|(_, regex)| regex.is_some()).count()
    }

    /// Whether some path matches both patterns, and neither is more specific. Two different regular expressions are
    /// assumed not to overlap.
    pub(crate) fn collides_with(&self, other: &Self) -> bool {
        let overlap = |pair: (&Segment, &Segment)| match pair {
            (Segment::Literal(text), other) | (other, Segment::Literal(text)) => other.matches(text, false, None),
            (Segment::Regex { regex: first, .. }, Segment::Regex { regex: second, .. }) => {
                first.as_str() == second.as_str()
            }
            _ => true,
        };
        let catch_all_index = |pattern: &Self| pattern.catch_all.map(|catch_all| catch_all.index);
        self.rank() == other.rank()
            && self.constraints() == other.constraints()
            && self.segments.len() == other.segments.len()
            && catch_all_index(self) == catch_all_index(other)
            && self.segments.iter().zip(&other.segments).all(overlap)
    }

    /// Replaces each variable with text. Returns `None` if the pattern has wildcards. `value` gets the variable's index,
    /// and whether it is a catch-all.
    pub(crate) fn expand(&self, mut value: impl FnMut(usize, bool) -> String) -> Option<String> {
        let mut expanded = String::new();
        let mut rest = self.text.as_str();
        for index in 0..=self.variables.len() {
            let (literal, variable) = rest.split_at(rest.find('{').unwrap_or(rest.len()));
            if literal.contains(['*', '?']) {
                return None;
            }
            expanded += literal;
            if let Some(end) = closing_brace(variable) {
                expanded += &value(index, variable.starts_with("{*"));
                rest = &variable[end + 1..];
            }
        }
        Some(expanded)
    }

    pub(crate) fn has_wildcards(&self) -> bool {
        self.expand(|_, _| String::new()).is_none()
    }
}

impl Segment {
    fn literal(&self) -> Option<&str> {
        match self {
            Self::Literal(text) => Some(text),
            _ => None,
        }
    }

    /// Adds the values of its variables to `values`, if they are wanted.
    fn matches(&self, text: &str, is_last: bool, values: Option<&mut Vec<String>>) -> bool {
        match self {
            // `==` would call `memcmp`, which is slow for an empty `String` on some processors.
            Self::Literal(literal) => literal.bytes().eq(text.bytes()),
            Self::Star => is_last || !text.is_empty(),
            Self::Variable
            | Self::Regex {
                has_variables: true, ..
            } if text.is_empty() => false,
            Self::Variable => {
                if let Some(values) = values {
                    values.push(text.to_owned());
                }
                true
            }
            Self::Regex { regex, .. } => {
                let Some(values) = values else {
                    return regex.is_match(text);
                };
                let Some(groups) = regex.captures(text) else {
                    return false;
                };
                values.extend(groups.iter().skip(1).flatten().map(|group| group.as_str().to_owned()));
                true
            }
        }
    }
}

/// Finds the brace that closes the `{` at the start of `text`. A regular expression inside may have braces of its own.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 0;
    let mut is_escaped = false;
    text.find(|character| {
        match character {
            '{' if !is_escaped => depth += 1,
            '}' if !is_escaped => depth -= 1,
            _ => {}
        }
        is_escaped = character == '\\';
        depth == 0
    })
}

fn compile(text: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).size_limit(MAX_COMPILED_REGEX_SIZE).build()
}

fn check_regex(text: &str) -> Result<(), PatternError> {
    if text.is_empty() {
        return Err(PatternError::EmptyRegex);
    }
    let regex = compile(text).map_err(|error| PatternError::InvalidRegex(text.to_owned(), error))?;
    // The whole match counts as a group.
    if regex.captures_len() > 1 {
        return Err(PatternError::CapturingGroup(text.to_owned()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cmp::Ordering;

    use serde_json::{Value, json};

    use super::{Pattern, PatternError, RequestPath};

    #[test]
    fn patterns_match_and_compare_as_springs_do() {
        let table = include_str!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../../tests/spring/path-patterns.tsv"
        ));
        let rows: Vec<Vec<&str>> = table
            .lines()
            .filter(|line| !line.starts_with('#'))
            .skip(1)
            .map(|line| line.split('\t').collect())
            .collect();
        assert_eq!(rows.len(), 155);
        for row in rows {
            let text = |column: usize| serde_json::from_str::<String>(row[column]).unwrap();
            let pattern = Pattern::parse(&text(2));
            let path = text(4);
            let actual = match (pattern, RequestPath::parse(&path)) {
                (Err(PatternError::CapturingGroup(_)), _) => ("error:regex-has-group", Value::Null),
                (Err(_), _) => ("error:bad-pattern", Value::Null),
                (_, None) => ("error:bad-path-encoding", Value::Null),
                (Ok(pattern), Some(path)) if row[1] == "compare" => {
                    let other = Pattern::parse(&text(3)).unwrap();
                    assert!(pattern.matches(&path) && other.matches(&path), "{row:?}");
                    let order = pattern.rank().cmp(&other.rank());
                    let is_ambiguous = order.is_eq() && pattern.constraints() == other.constraints();
                    assert_eq!(pattern.collides_with(&other), is_ambiguous, "{row:?}");
                    let word = match order {
                        Ordering::Less => "first",
                        Ordering::Equal => "tie",
                        Ordering::Greater => "second",
                    };
                    (word, Value::Null)
                }
                (Ok(pattern), Some(path)) if pattern.matches(&path) != pattern.captures(&path).is_some() => {
                    panic!("matching and capturing disagree: {row:?}")
                }
                (Ok(pattern), Some(path)) => pattern.captures(&path).map_or(("false", Value::Null), |values| {
                    (
                        "true",
                        Value::Object(
                            pattern
                                .variables
                                .iter()
                                .zip(values)
                                .map(|((name, _), value)| (name.clone(), json!(value)))
                                .collect(),
                        ),
                    )
                }),
            };
            assert_eq!(actual, (row[5], row[6].parse().unwrap()), "{row:?}");
        }
    }

    #[test]
    fn a_segment_that_would_be_slow_to_match_is_refused() {
        let pattern = |length| Pattern::parse(&format!("/{{name}}{}", "a".repeat(length)));
        assert!(pattern(255).is_ok() && pattern(16 << 10).is_err());
    }

    #[test]
    fn a_pattern_has_at_most_a_hundred_variables() {
        let with = |count| Pattern::parse(&String::from_iter((0..count).map(|at| format!("/{{v{at}}}"))));
        assert_eq!(with(100).unwrap().variables.len(), 100);
        assert_eq!(with(101).unwrap_err().to_string(), "it has more than 100 variables");
    }
}
