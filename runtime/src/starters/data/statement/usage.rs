//! What a statement does with each placeholder, as far as the tokens around it tell.

use super::tokens::Token;

const ARITHMETIC: [&str; 7] = ["+", "-", "*", "/", "%", "^", "|"];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::starters::data) enum Role {
    /// It is compared as it is.
    Compared,
    /// Its items are used: `any(…)`, `all(…)`, `unnest(…)` or `json_each(…)`.
    Items,
    /// It is an argument of a function or an operator for JSON.
    Json,
    /// The statement says which type it is to have, and so asks for any conversion.
    Cast,
    TestedForNull,
    /// It is the number in `limit` or `offset`.
    RowCount,
    #[default]
    Other,
}

#[derive(Debug, Clone, Copy, Default)]
pub(in crate::starters::data) struct Usage {
    pub role: Role,
    /// Its offset in the statement.
    pub at: usize,
}

/// For each of the `count` placeholders of a statement in a database's own form.
pub(in crate::starters::data) fn find(tokens: &[Token<'_>], count: usize) -> Vec<Usage> {
    let mut usages = vec![Usage::default(); count];
    // The token before each parenthesis that is open.
    let mut callees = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        match token.text {
            "(" => callees.push(at.checked_sub(1).map_or("", |before| tokens[before].text)),
            ")" => _ = callees.pop(),
            _ => {}
        }
        if let Some(usage) = token.placeholder().and_then(|index| usages.get_mut(index)) {
            *usage = Usage {
                role: role(&tokens[..at], &tokens[at + 1..], callees.last().unwrap_or(&"")),
                at: token.at,
            };
        }
    }
    usages
}

fn role(before: &[Token<'_>], after: &[Token<'_>], callee: &str) -> Role {
    let follows = |words: &[&str]| before.last().is_some_and(|token| token.is(words));
    let precedes = |words: &[&str]| after.first().is_some_and(|token| token.is(words));
    let callee = callee.to_ascii_lowercase();
    let is_argument = follows(&["(", ","]) && precedes(&[")", ","]);
    if precedes(&["::"]) || (callee == "cast" && follows(&["("]) && precedes(&["as"])) {
        Role::Cast
    } else if precedes(&["is"]) && after.iter().take(3).any(|token| token.is(&["null"])) {
        Role::TestedForNull
    } else if is_argument && ["any", "all", "some", "unnest", "json_each"].contains(&&*callee) {
        Role::Items
    } else if (is_argument && callee.starts_with("json"))
        || matches!(after, [a, b, ..] if a.text == "-" && b.text == ">")
    {
        Role::Json
    } else if follows(&ARITHMETIC) || precedes(&ARITHMETIC) {
        Role::Other
    } else if follows(&["limit", "offset"]) {
        Role::RowCount
    } else if follows(&["=", "<", ">", "between", "and", "from"])
        || precedes(&["=", "<", ">", "!", "between", "in"])
        || (is_argument && callee == "in")
    {
        Role::Compared
    } else {
        Role::Other
    }
}
