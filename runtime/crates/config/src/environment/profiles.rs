//! Which profiles are active, and expressions over them.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_NESTING: usize = 64;

#[derive(Debug, Clone, Default)]
pub struct Profiles {
    pub active: Vec<String>,
    /// The profiles that apply while none is active.
    pub default: Vec<String>,
}

impl Profiles {
    /// The profiles that apply, weakest first.
    pub fn effective(&self) -> &[String] {
        if self.active.is_empty() {
            &self.default
        } else {
            &self.active
        }
    }

    /// Whether any of the expressions holds. No expression at all is no condition.
    pub fn accept(&self, any_of: &[ProfileExpression]) -> bool {
        any_of.is_empty() || any_of.iter().any(|expression| expression.tree.holds(self.effective()))
    }
}

/// Each profile followed by the members of its group, each once.
pub(super) fn expand_groups(names: Vec<String>, members: impl Fn(&str) -> Vec<String>) -> Vec<String> {
    let mut pending: Vec<String> = names.into_iter().rev().collect();
    let mut expanded = Vec::new();
    let mut seen = HashSet::new();
    while let Some(name) = pending.pop() {
        if seen.insert(name.clone()) {
            pending.extend(members(&name).into_iter().rev());
            expanded.push(name);
        }
    }
    expanded
}

/// A profile's name. It becomes part of a file name, so it cannot hold a path.
#[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline)]
pub struct ProfileName(pub String);

impl TryFrom<String> for ProfileName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        if name.starts_with(char::is_alphanumeric) && name.chars().all(is_name_character) {
            Ok(Self(name))
        } else {
            Err("a profile's name has letters, digits and `-_.+@`; separate several with commas")
        }
    }
}

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || "-_.+@".contains(c)
}

/// An expression over profiles, such as `prod & !(eu | uk)`.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub struct ProfileExpression {
    pub text: String,
    tree: Tree,
}

#[derive(Debug, Clone)]
enum Tree {
    Profile(String),
    Not(Box<Tree>),
    All(Vec<Tree>),
    Any(Vec<Tree>),
}

impl ProfileExpression {
    /// The subsets of the profiles in the expression under which it holds, each joined by commas. Only its first
    /// eight profiles are tried.
    pub fn examples(&self) -> Vec<String> {
        let words = self.text.split(|c| !is_name_character(c));
        let names: Vec<&str> = words.filter(|name| !name.is_empty()).take(8).collect();
        let mut examples = Vec::new();
        for mask in 0..1_u32 << names.len() {
            let chosen = names.iter().enumerate().filter(|(at, _)| mask >> at & 1 == 1);
            let subset: Vec<String> = chosen.map(|(_, name)| (*name).to_owned()).collect();
            if self.tree.holds(&subset) {
                examples.push(subset.join(","));
            }
        }
        examples
    }
}

impl Tree {
    fn holds(&self, profiles: &[String]) -> bool {
        match self {
            Self::Profile(name) => profiles.contains(name),
            Self::Not(inner) => !inner.holds(profiles),
            Self::All(parts) => parts.iter().all(|part| part.holds(profiles)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(profiles)),
        }
    }
}

impl TryFrom<String> for ProfileExpression {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.trim().is_empty() {
            return Err("the profile expression is empty");
        }
        let mut parser = Parser { rest: &text };
        let tree = parser.expression(0)?;
        if !parser.rest.trim().is_empty() {
            return Err("expected `&`, `|` or the end after a profile");
        }
        Ok(Self { text, tree })
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl Parser<'_> {
    fn eat(&mut self, token: &str) -> bool {
        let Some(after) = self.rest.trim_start().strip_prefix(token) else {
            return false;
        };
        self.rest = after;
        true
    }

    fn expression(&mut self, depth: usize) -> Result<Tree, &'static str> {
        let mut parts = vec![self.operand(depth)?];
        let mut all = false;
        let mut any = false;
        loop {
            if self.eat("&&") || self.eat("&") {
                all = true;
            } else if self.eat("||") || self.eat("|") {
                any = true;
            } else {
                return Ok(if any { Tree::Any(parts) } else { Tree::All(parts) });
            }
            if all && any {
                return Err("`&` and `|` cannot be mixed without parentheses");
            }
            parts.push(self.operand(depth)?);
        }
    }

    fn operand(&mut self, depth: usize) -> Result<Tree, &'static str> {
        if depth > MAX_NESTING {
            return Err("the expression is nested more than 64 levels deep");
        }
        if self.eat("!") {
            return Ok(Tree::Not(Box::new(self.operand(depth + 1)?)));
        }
        if self.eat("(") {
            let inner = self.expression(depth + 1)?;
            if !self.eat(")") {
                return Err("a `(` is not closed");
            }
            return Ok(inner);
        }
        let rest = self.rest.trim_start();
        let (name, after) = rest.split_at(rest.find(|c| !is_name_character(c)).unwrap_or(rest.len()));
        if name.is_empty() {
            return Err("expected a profile's name, `!` or `(`");
        }
        self.rest = after;
        Ok(Tree::Profile(name.to_owned()))
    }
}
