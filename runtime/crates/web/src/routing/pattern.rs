//! Spring's path patterns: `?`, `*`, `**`, `{name}`, `{name:regex}` and `{*name}`.

use std::borrow::Cow;
use std::cmp::Reverse;

use percent_encoding::percent_decode_str;
use regex_lite::{Regex, RegexBuilder};

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;

/// Each is compared with all the others.
const MOST_VARIABLES: usize = 100;

/// A request's path as its segments, decoded and without matrix parameters. Routes, filters and files
/// all match this, so that none reads a path differently from another.
pub(crate) struct Path<'a>(pub Vec<Cow<'a, str>>);

impl<'a> Path<'a> {
    /// `None` if its percent-encoding is wrong, or is not of UTF-8.
    pub fn parse(path: &'a str) -> Option<Self> {
        let decode = |segment: &'a str| {
            let segment = segment.split(';').next().unwrap_or_default();
            let is_escape = |rest: &str| {
                rest.as_bytes()
                    .get(..2)
                    .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
            };
            segment
                .split('%')
                .skip(1)
                .all(is_escape)
                .then(|| percent_decode_str(segment).decode_utf8().ok())?
        };
        path.split('/').map(decode).collect::<Option<_>>().map(Self)
    }

    /// As a handler reads it that joins the segments, or passes over empty ones, if that differs.
    pub fn flattened(&self) -> Option<Path<'_>> {
        let inner = self.0.get(1..self.0.len().saturating_sub(1)).unwrap_or_default();
        if !inner.iter().any(|segment| segment.is_empty()) && !self.0.iter().any(|segment| segment.contains('/')) {
            return None;
        }
        let parts: Vec<&str> = self.0.iter().flat_map(|segment| segment.split('/')).collect();
        let is_kept = |(at, part): &(usize, &&str)| !part.is_empty() || [0, parts.len() - 1].contains(at);
        Some(Path(
            parts
                .iter()
                .enumerate()
                .filter(is_kept)
                .map(|(_, part)| (*part).into())
                .collect(),
        ))
    }

    /// The path of the file that a folder's path stands for.
    pub fn of_index(&self) -> Option<Path<'_>> {
        let (_, folder) = self.0.split_last().filter(|(last, _)| last.is_empty())?;
        Some(Path(
            folder
                .iter()
                .map(|name| &**name)
                .chain(["index.html"])
                .map(Cow::from)
                .collect(),
        ))
    }
}

#[derive(Debug)]
pub(crate) struct Pattern {
    pub text: String,
    /// In the order they are captured, each with its regular expression if it has one.
    pub variables: Vec<(String, Option<String>)>,
    segments: Vec<Segment>,
    /// The segment that stands for any number of them, and whether it is captured.
    rest: Option<(usize, bool)>,
    wildcards: usize,
    length: usize,
}

#[derive(Debug)]
enum Segment {
    Literal(String),
    Star,
    Variable,
    /// With whether it needs at least one character.
    Regex(Regex, bool),
}

/// Less is more specific.
pub(crate) type Rank = (Option<Reverse<usize>>, usize, Reverse<usize>);

impl Pattern {
    pub fn of(text: &Located<String>) -> Result<Self, Problem> {
        let pattern = if text.starts_with('/') {
            Self::parse(text)
        } else {
            Err("it must start with a slash".to_owned())
        };
        pattern.map_err(|reason| {
            Problem::error(
                "invalid-pattern",
                format!("`{}` is not a path pattern: {reason}", text.value),
            )
            .at(&text.place)
            .fix("write it like /orders/{id}, /files/{*path}, /*.css or /admin/**")
        })
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut pattern = Self {
            text: text.to_owned(),
            variables: Vec::new(),
            segments: Vec::new(),
            rest: None,
            wildcards: 0,
            length: 0,
        };
        let count = text.split('/').count();
        for (at, segment) in text.split('/').enumerate() {
            pattern.length += 1;
            let captured = segment.strip_prefix("{*").and_then(|name| name.strip_suffix('}'));
            if segment != "**" && captured.is_none() {
                let segment = pattern.segment(segment)?;
                pattern.segments.push(segment);
            } else if pattern.rest.replace((at, captured.is_some())).is_some() || (at != 1 && at + 1 != count) {
                return Err(format!("`{segment}` can stand only once, at the start or at the end"));
            } else if let Some(name) = captured {
                pattern.add_variable(name, None)?;
            }
        }
        Ok(pattern)
    }

    fn add_variable(&mut self, name: &str, regex: Option<&str>) -> Result<(), String> {
        if !name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            || !name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
        {
            return Err(format!("`{name}` cannot be the name of a variable"));
        }
        if self.variables.len() == MOST_VARIABLES {
            return Err(format!("it has more than {MOST_VARIABLES} variables"));
        }
        if self.variables.iter().any(|(known, _)| known == name) {
            return Err(format!("it has the variable `{name}` twice"));
        }
        self.variables.push((name.to_owned(), regex.map(str::to_owned)));
        Ok(())
    }

    fn segment(&mut self, text: &str) -> Result<Segment, String> {
        let (mut regex, mut rest, before) = (String::new(), text, self.variables.len());
        while let Some(c) = rest.chars().next() {
            let mut used = c.len_utf8();
            match c {
                '{' => {
                    used = closing_brace(rest).ok_or("a `{` is not closed within its segment")? + 1;
                    let inside = &rest[1..used - 1];
                    let (name, own) = inside
                        .split_once(':')
                        .map_or((inside, None), |(name, own)| (name, Some(own)));
                    own.map_or(Ok(()), check_regex)?;
                    self.add_variable(name, own)?;
                    regex += &format!("({})", own.unwrap_or(".*"));
                }
                '}' => return Err("a `}` has no `{`".to_owned()),
                '*' => {
                    self.wildcards += usize::from(!regex.ends_with(".*"));
                    regex += ".*";
                }
                '?' => regex.push('.'),
                _ => regex += &regex_lite::escape(&rest[..used]),
            }
            (rest, self.length) = (&rest[used..], self.length + 1);
        }
        Ok(match regex.as_str() {
            _ if !text.contains(['{', '*', '?']) => Segment::Literal(text.to_owned()),
            ".*" => Segment::Star,
            "(.*)" => Segment::Variable,
            _ => Segment::Regex(
                compile(&format!("(?s)^{regex}$")).map_err(|error| error.to_string())?,
                self.variables.len() > before,
            ),
        })
    }

    /// The variables' values, if the path matches.
    pub fn captures(&self, path: &Path<'_>) -> Option<Vec<String>> {
        let spare = path
            .0
            .len()
            .checked_sub(self.segments.len())
            .filter(|spare| *spare == 0 || self.rest.is_some())?;
        let (split, is_captured) = self.rest.unwrap_or((self.segments.len(), false));
        let mut values = Vec::new();
        let matches = |range: std::ops::Range<usize>, shift: usize, values: &mut Vec<String>| {
            range
                .into_iter()
                .all(|at| self.segments[at].matches(&path.0[at + shift], at + shift + 1 == path.0.len(), values))
                .then_some(())
        };
        matches(0..split, 0, &mut values)?;
        if is_captured {
            values.push(
                path.0[split..split + spare]
                    .iter()
                    .flat_map(|segment| ["/", segment])
                    .collect(),
            );
        }
        matches(split..self.segments.len(), spare, &mut values)?;
        Some(values)
    }

    pub fn matches(&self, path: &Path<'_>) -> bool {
        self.captures(path).is_some()
    }

    pub fn rank(&self) -> Rank {
        let variables = self.variables.len() - usize::from(self.rest.is_some_and(|(_, is_captured)| is_captured));
        (
            self.rest.map(|_| Reverse(self.length)),
            variables + 100 * self.wildcards,
            Reverse(self.length),
        )
    }

    /// Among patterns of one rank, the one with more regular expressions is tried first.
    pub fn constraints(&self) -> usize {
        self.variables.iter().filter(|(_, regex)| regex.is_some()).count()
    }

    /// Whether some path matches both, and neither is to be preferred. Two different regular
    /// expressions are taken not to overlap.
    pub fn collides_with(&self, other: &Self) -> bool {
        let overlap = |pair: (&Segment, &Segment)| match pair {
            (Segment::Literal(text), other) | (other, Segment::Literal(text)) => {
                other.matches(text, false, &mut Vec::new())
            }
            (Segment::Regex(first, _), Segment::Regex(second, _)) => first.as_str() == second.as_str(),
            _ => true,
        };
        (self.rank(), self.constraints(), self.segments.len())
            == (other.rank(), other.constraints(), other.segments.len())
            && self.rest.map(|(at, _)| at) == other.rest.map(|(at, _)| at)
            && self.segments.iter().zip(&other.segments).all(overlap)
    }

    /// The pattern with text in place of each variable, if it has no wildcards. `value` gets the
    /// variable's position, and whether it stands for several segments.
    pub fn expand(&self, mut value: impl FnMut(usize, bool) -> String) -> Option<String> {
        let (mut text, mut rest) = (String::new(), self.text.as_str());
        for index in 0..=self.variables.len() {
            let (literal, variable) = rest.split_at(rest.find('{').unwrap_or(rest.len()));
            text += Some(literal).filter(|literal| !literal.contains(['*', '?']))?;
            if let Some(end) = closing_brace(variable) {
                text += &value(index, variable.starts_with("{*"));
                rest = &variable[end + 1..];
            }
        }
        Some(text)
    }
}

impl Segment {
    fn matches(&self, text: &str, is_last: bool, values: &mut Vec<String>) -> bool {
        match self {
            // `==` would call `memcmp`, which is slow for an empty `String` on some processors.
            Self::Literal(literal) => literal.bytes().eq(text.bytes()),
            Self::Star => is_last || !text.is_empty(),
            Self::Variable | Self::Regex(_, true) if text.is_empty() => false,
            Self::Variable => {
                values.push(text.to_owned());
                true
            }
            Self::Regex(regex, _) => regex
                .captures(text)
                .map(|groups| values.extend(groups.iter().skip(1).flatten().map(|group| group.as_str().to_owned())))
                .is_some(),
        }
    }
}

/// For text that starts with `{`. A regular expression inside may have braces of its own.
fn closing_brace(text: &str) -> Option<usize> {
    let (mut depth, mut is_escaped) = (0, false);
    text.find(|c| {
        let counts = !std::mem::replace(&mut is_escaped, c == '\\');
        depth += i32::from(counts && c == '{') - i32::from(counts && c == '}');
        depth == 0
    })
}

/// A match takes as long as the compiled size times the path's, and any client can ask for one.
fn compile(text: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).size_limit(64 << 10).build()
}

fn check_regex(text: &str) -> Result<(), String> {
    match compile(text)
        .map_err(|error| format!("`{text}` is not a regular expression: {error}"))?
        .captures_len()
    {
        _ if text.is_empty() => Err("a regular expression is empty".to_owned()),
        1 => Ok(()),
        _ => Err(format!("`{text}` has a capturing group; write `(?:…)`")),
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Ordering;

    use serde_json::{Value, json};

    use super::{Path, Pattern};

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
            let (pattern, path) = (Pattern::parse(&text(2)), text(4));
            let actual = match (pattern, Path::parse(&path)) {
                (Err(reason), _) if reason.contains("capturing group") => ("error:regex-has-group", Value::Null),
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
        assert_eq!(with(101).unwrap_err(), "it has more than 100 variables");
    }
}
