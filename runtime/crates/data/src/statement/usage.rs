//! What a statement does with each placeholder, as far as the tokens around it tell.

use super::tokens::Token;

const ARITHMETIC: [&str; 7] = ["+", "-", "*", "/", "%", "^", "|"];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// It is tested for equality as it is.
    Compared,
    /// It is compared by order as it is.
    Ordered,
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
pub(crate) struct Usage {
    pub role: Role,
    /// The placeholder's offset in the statement.
    pub offset: usize,
}

/// Returns the usage of each of the `count` placeholders of a statement in a database's own form.
pub(crate) fn find(tokens: &[Token<'_>], count: usize) -> Vec<Usage> {
    let mut usages = vec![Usage::default(); count];
    // This stack holds the token before each open parenthesis.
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
                offset: token.offset,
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
    } else if comparison(before, after).is_some_and(|comparison| comparison.is_ordered) {
        Role::Ordered
    } else if follows(&["=", ">", "from"]) || precedes(&["=", "<", "!", "in"]) || (is_argument && callee == "in") {
        Role::Compared
    } else {
        Role::Other
    }
}

/// What a placeholder is compared with.
pub(crate) struct Comparison<'t> {
    /// The nearest name on the other side. It is empty if something else is there.
    pub name: &'t str,
    /// Whether the operator is `<`, `<=`, `>`, `>=` or `between`.
    pub is_ordered: bool,
}

/// `before` and `after` are the tokens around a placeholder. An assignment counts too.
pub(crate) fn comparison<'t>(before: &'t [Token<'_>], after: &'t [Token<'_>]) -> Option<Comparison<'t>> {
    let with = |token: &'t Token<'_>, is_ordered| {
        let name = token.name().unwrap_or_default();
        Some(Comparison { name, is_ordered })
    };
    let is_sign = |token: &&Token<'_>| token.is(&["<", ">", "=", "!", "@", "#", "-"]);
    // Returns whether an operator compares by order, or `None` if it is no comparison, such as a JSON arrow.
    let orders = |signs: &[Token<'_>]| match &*String::from_iter(signs.iter().map(|sign| sign.text)) {
        "<" | "<=" | ">" | ">=" => Some(true),
        "=" | "==" | "<>" | "!=" => Some(false),
        _ => None,
    };

    let (rest, signs) = before.split_at(before.len() - before.iter().rev().take(3).take_while(is_sign).count());
    if let Some(is_ordered) = orders(signs) {
        return with(rest.last()?, is_ordered);
    }
    let keyword = match before {
        [rest @ .., between] | [rest @ .., between, _, _] if between.is(&["between"]) => Some((rest, true)),
        // A list begins with `in (`, which on SQLite is followed by a query of `json_each`.
        [rest @ .., word, open] if word.is(&["in"]) && open.is(&["("]) => Some((rest, false)),
        [.., each, _] if each.is(&["json_each"]) => {
            let start = (before.iter().rev().take(11)).position(|token| token.is(&["in"]));
            let start = start.filter(|back| {
                before[before.len() - 1 - back..]
                    .iter()
                    .any(|token| token.is(&["+", "unhex"]))
            });
            start.map(|back| (&before[..before.len() - 1 - back], false))
        }
        _ => None,
    };
    match keyword {
        Some(([.., other, not], is_ordered)) if not.is(&["not"]) => return with(other, is_ordered),
        Some(([.., other], is_ordered)) => return with(other, is_ordered),
        _ => {}
    }

    let (signs, other) = after.split_at(after.iter().take(3).take_while(is_sign).count());
    let (other, is_ordered) = match after {
        [between, other @ ..] if between.is(&["between"]) => (other, true),
        _ => (other, orders(signs)?),
    };
    match other {
        [_, dot, column, ..] if dot.is(&["."]) => with(column, is_ordered),
        [_, open, ..] if open.is(&["("]) => with(open, is_ordered),
        _ => with(other.first()?, is_ordered),
    }
}
