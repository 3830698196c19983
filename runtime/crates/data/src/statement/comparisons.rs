//! Finds the comparisons among the nodes of one level of a statement.

use super::tokens::Kind;
use super::tree::Node;

/// The tokens that stand between expressions, or bind less tightly than a comparison.
const BOUNDARIES: [&str; 39] = [
    ",",
    ";",
    "and",
    "or",
    "not",
    "when",
    "then",
    "else",
    "select",
    "distinct",
    "all",
    "as",
    "from",
    "join",
    "inner",
    "left",
    "right",
    "full",
    "cross",
    "natural",
    "on",
    "using",
    "where",
    "group",
    "having",
    "window",
    "order",
    "by",
    "asc",
    "desc",
    "nulls",
    "limit",
    "offset",
    "union",
    "intersect",
    "except",
    "set",
    "returning",
    "do",
];
const SIGNS: [&str; 4] = ["<", ">", "=", "!"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    /// `<` or `<=`.
    Less,
    Greater,
    Equal,
    Between,
    /// The only other operand is the group in parentheses.
    In,
    /// An operator that no index supports, such as `<>` or `not between`.
    Other,
}

pub(crate) type Operand<'t, 'a> = &'t [Node<'a>];

pub(crate) struct Comparison<'t, 'a> {
    pub subject: Operand<'t, 'a>,
    pub operator: Operator,
    pub others: Vec<Operand<'t, 'a>>,
}

pub(crate) fn find<'t, 'a>(level: &'t [Node<'a>]) -> Vec<Comparison<'t, 'a>> {
    let mut comparisons = Vec::new();
    let mut start = 0;
    let mut is_in_a_set = false;
    let mut awaits_an_and = false;
    for at in 0..=level.len() {
        if at < level.len() && !is_boundary(level, at) {
            awaits_an_and |= level[at].is(&["between"]);
            continue;
        }
        if std::mem::take(&mut awaits_an_and) && level.get(at).is_some_and(|node| node.is(&["and"])) {
            continue;
        }
        let is_an_assignment = is_in_a_set && level[start - 1].is(&["set", ","]);
        let expression = level.get(start + 2 * usize::from(is_an_assignment)..at);
        comparisons.extend(expression.and_then(parse));
        if let Some(boundary) = level
            .get(at)
            .filter(|node| node.is(&["set", "from", "where", "returning", ";"]))
        {
            is_in_a_set = boundary.is(&["set"]);
        }
        start = at + 1;
    }
    comparisons
}

pub(crate) fn is_keyword(node: &Node<'_>) -> bool {
    node.is(&BOUNDARIES)
}

fn is_boundary(level: &[Node<'_>], at: usize) -> bool {
    let follows = |words: &[&str]| at > 0 && level[at - 1].is(words);
    let node = &level[at];
    let is_in_an_operator = (node.is(&["not"])
        && level
            .get(at + 1)
            .is_some_and(|next| next.is(&["in", "between", "like"])))
        || (node.is(&["not", "distinct"]) && follows(&["is"]))
        || (node.is(&["distinct"]) && follows(&["not"]))
        || (node.is(&["from"]) && follows(&["distinct"]));
    is_keyword(node) && !follows(&["."]) && !is_in_an_operator
}

fn parse<'t, 'a>(expression: &'t [Node<'a>]) -> Option<Comparison<'t, 'a>> {
    let (subject, rest) = expression.split_at(operand_length(expression)?);
    let is_part = |node: &&Node<'_>| node.is(&SIGNS) || node.is(&["is", "not", "distinct", "from", "in", "between"]);
    let words: Vec<_> = rest.iter().take(4).take_while(is_part).collect();
    let spelling: String = words.iter().map(|word| word.token.text.to_ascii_lowercase()).collect();
    let operator = match &*spelling {
        "<" | "<=" => Operator::Less,
        ">" | ">=" => Operator::Greater,
        "=" | "==" => Operator::Equal,
        "between" => Operator::Between,
        "in" => Operator::In,
        "<>" | "!=" | "notin" | "notbetween" | "is" | "isnot" | "isdistinctfrom" | "isnotdistinctfrom" => {
            Operator::Other
        }
        _ => return None,
    };
    let others: Vec<_> = rest[words.len()..].split(|node| node.is(&["and"])).collect();
    let is_whole = |operand: &Operand<'_, '_>| operand_length(operand) == Some(operand.len());
    let is_null = matches!(others[..], [[word]] if word.is(&["null", "true", "false"]));
    (others.iter().all(is_whole) && !is_null).then_some(Comparison {
        subject,
        operator,
        others,
    })
}

/// Returns how many nodes make up the first operand: values, and the operators between them that bind more tightly than
/// a comparison. Returns `None` for an operand that names its own collation, so that it is left alone.
pub(super) fn operand_length(nodes: &[Node<'_>]) -> Option<usize> {
    let mut wants_a_value = true;
    let mut at = 0;
    while let Some(node) = nodes.get(at) {
        let touches = |before: &Node<'_>| before.end == node.token.offset;
        let before = at.checked_sub(1).map(|before| &nodes[before]);
        // A JSON arrow, and a string with a doubled quote, each consist of several tokens.
        let is_in_an_arrow =
            node.is(&[">"]) && wants_a_value && before.is_some_and(|before| touches(before) && before.is(&["-", ">"]));
        let goes_on_a_string =
            node.token.is_string() && before.is_some_and(|before| touches(before) && before.token.is_string());
        let is_a_call = node.is_parenthesized() && before.is_some_and(|before| before.token.name().is_some());
        if node.is(&["collate"]) {
            return None;
        } else if node.is(&["+", "-", "*", "/", "%", "|", "."]) || is_in_an_arrow {
            wants_a_value = true;
        } else if wants_a_value && (node.token.kind != Kind::Symbol || node.is_parenthesized()) {
            wants_a_value = false;
        } else if !is_a_call && !goes_on_a_string {
            break;
        }
        at += 1;
    }
    (!wants_a_value).then_some(at)
}
