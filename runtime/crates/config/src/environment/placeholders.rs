//! `${key:default}` in a text: nesting, escapes, loops and limits.

use std::collections::HashMap;
use std::ops::Range;

use crate::diagnostics::{Problem, quoted_list};

const MAX_DEPTH: usize = 128;
const MAX_LOOKUPS: usize = 10_000;
const MAX_GROWTH_MIB: usize = 16;

/// Supplies the values for the placeholders in one text.
pub(super) trait Scope: Sized {
    /// `at` tells two placeholders of one text apart.
    fn lookup(&self, key: &str, at: usize) -> Option<Lookup<'_, Self>>;

    /// Adds what the scope knows to a problem with one of its placeholders.
    fn explain(&self, _key: &str, problem: Problem) -> Problem {
        problem
    }
}

pub(super) enum Lookup<'a, S> {
    Final(String),
    /// A text that may hold placeholders itself, and their scope.
    Nested(&'a str, S),
    /// The key has a value, but that cannot be used.
    Refused(Problem),
}

pub(super) fn resolve(text: &str, scope: &impl Scope) -> Result<String, Problem> {
    let mut resolver = Resolver {
        open: Vec::new(),
        depth: 0,
        lookups: 0,
        remaining_bytes: text.len() + (MAX_GROWTH_MIB << 20),
    };
    let mut resolved = String::new();
    resolver.text(text, scope, &mut resolved)?;
    Ok(resolved)
}

struct Resolver {
    /// The keys being resolved, outermost first.
    open: Vec<String>,
    depth: usize,
    lookups: usize,
    /// How many more bytes may be read, which bounds both time and the result.
    remaining_bytes: usize,
}

/// A text, with the position of the brace that closes each opening one.
struct Template<'a> {
    text: &'a str,
    closing_braces: HashMap<usize, usize>,
}

impl<'a> Template<'a> {
    fn new(text: &'a str) -> Self {
        let mut closing_braces = HashMap::new();
        let mut open = Vec::new();
        for (at, brace) in text.match_indices(['{', '}']) {
            if brace == "{" {
                open.push(at);
            } else if let Some(opener) = open.pop() {
                closing_braces.insert(opener, at);
            }
        }
        Self { text, closing_braces }
    }

    /// The colon that starts the default: the first that is neither escaped nor nested.
    fn separator(&self, inside: Range<usize>) -> Option<usize> {
        let bytes = self.text.as_bytes();
        let mut at = inside.start;
        while at < inside.end {
            match bytes[at] {
                b':' if bytes[at - 1] != b'\\' => return Some(at),
                b'{' => at = self.closing_braces.get(&at).copied().unwrap_or(at),
                _ => {}
            }
            at += 1;
        }
        None
    }
}

impl Resolver {
    fn text(&mut self, text: &str, scope: &impl Scope, out: &mut String) -> Result<(), Problem> {
        self.consume(text.len())?;
        self.part(&Template::new(text), 0..text.len(), scope, out)
    }

    fn part(
        &mut self,
        template: &Template<'_>,
        range: Range<usize>,
        scope: &impl Scope,
        out: &mut String,
    ) -> Result<(), Problem> {
        let text = template.text;
        let mut copied_until = range.start;
        while let Some(found) = text[copied_until..range.end].find("${") {
            let start = copied_until + found;
            let before = &text[copied_until..start];
            let Some(&end) = template.closing_braces.get(&(start + 1)) else {
                out.push_str(&text[copied_until..start + 2]);
                copied_until = start + 2;
                continue;
            };
            if let Some(before) = before.strip_suffix('\\') {
                out.push_str(before);
                out.push_str("${");
                copied_until = start + 2;
                continue;
            }
            out.push_str(before);
            self.depth += 1;
            if self.depth > MAX_DEPTH {
                return Err(limit_exceeded(format!("are nested more than {MAX_DEPTH} levels deep")));
            }
            self.placeholder(template, start + 2..end, scope, out)?;
            self.depth -= 1;
            copied_until = end + 1;
        }
        out.push_str(&text[copied_until..range.end]);
        Ok(())
    }

    fn placeholder(
        &mut self,
        template: &Template<'_>,
        inside: Range<usize>,
        scope: &impl Scope,
        out: &mut String,
    ) -> Result<(), Problem> {
        self.lookups += 1;
        if self.lookups > MAX_LOOKUPS {
            return Err(limit_exceeded(format!("take more than {MAX_LOOKUPS} look-ups")));
        }
        let separator = template.separator(inside.clone());
        let mut key = String::new();
        self.part(template, inside.start..separator.unwrap_or(inside.end), scope, &mut key)?;
        let key = key.replace("\\:", ":");
        match (scope.lookup(&key, inside.start), separator) {
            (Some(Lookup::Final(value)), _) => {
                self.consume(value.len())?;
                out.push_str(&value);
            }
            (Some(Lookup::Nested(value, inner)), _) => {
                if let Some(first) = self.open.iter().position(|open| *open == key) {
                    let keys = self.open[first..].iter().chain([&key]);
                    let message = format!("placeholders form a loop: {}", quoted_list(keys).replace(", ", " → "));
                    let problem = Problem::error("circular-placeholder", message);
                    return Err(scope.explain(&key, problem).fix("give one of them a value of its own"));
                }
                self.open.push(key);
                self.text(value, &inner, out)?;
                self.open.pop();
            }
            (Some(Lookup::Refused(problem)), _) => return Err(problem),
            (None, Some(colon)) => self.part(template, colon + 1..inside.end, scope, out)?,
            (None, None) => {
                let problem = Problem::error("unresolved-placeholder", format!("`${{{key}}}` has no value"))
                    .fix(format!("set `{key}`, or give a default: `${{{key}:default}}`"));
                return Err(scope.explain(&key, problem));
            }
        }
        Ok(())
    }

    fn consume(&mut self, bytes: usize) -> Result<(), Problem> {
        let left = self.remaining_bytes.checked_sub(bytes);
        self.remaining_bytes =
            left.ok_or_else(|| limit_exceeded(format!("expand to more than {MAX_GROWTH_MIB} MiB")))?;
        Ok(())
    }
}

fn limit_exceeded(what: String) -> Problem {
    Problem::error("placeholder-limit", format!("the placeholders in this value {what}"))
        .fix("refer to the final value more directly")
}
