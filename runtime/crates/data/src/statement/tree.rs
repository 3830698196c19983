//! A statement's tokens, grouped by its parentheses and by `case … end`.

use super::tokens::Token;

/// Deeper groups are left flat. No statement that a person writes comes near this depth.
const MAX_DEPTH: usize = 48;

pub(crate) struct Node<'a> {
    /// For a group, the `(`, `[` or `case` that opens it.
    pub token: Token<'a>,
    /// The contents of a group, without the tokens that open and close it.
    pub children: Vec<Self>,
    /// The offset after its last token.
    pub end: usize,
}

impl Node<'_> {
    pub fn is(&self, words: &[&str]) -> bool {
        self.token.is(words)
    }

    pub fn is_parenthesized(&self) -> bool {
        self.token.text == "("
    }
}

pub(crate) fn parse<'a>(tokens: &[Token<'a>]) -> Vec<Node<'a>> {
    read_until(&mut tokens.iter(), None, 0).0
}

/// Reads nodes up to `closer`, and also returns the offset after that token.
fn read_until<'a>(
    tokens: &mut std::slice::Iter<'_, Token<'a>>,
    closer: Option<&str>,
    depth: usize,
) -> (Vec<Node<'a>>, Option<usize>) {
    let mut nodes = Vec::new();
    while let Some(token) = tokens.next() {
        if closer.is_some_and(|closer| token.is(&[closer])) {
            return (nodes, Some(token.end()));
        }
        let own_closer = match token.text {
            "(" => Some(")"),
            "[" => Some("]"),
            _ => token.is(&["case"]).then_some("end"),
        };
        let (children, end) = match own_closer {
            Some(_) if depth < MAX_DEPTH => read_until(tokens, own_closer, depth + 1),
            _ => (Vec::new(), None),
        };
        let end = end.or(children.last().map(|last| last.end)).unwrap_or(token.end());
        nodes.push(Node {
            token: *token,
            children,
            end,
        });
    }
    (nodes, None)
}

/// Visits the statement's own nodes, and then the contents of each group.
pub(crate) fn for_each_level<'t, 'a>(nodes: &'t [Node<'a>], visit: &mut impl FnMut(&'t [Node<'a>])) {
    visit(nodes);
    for node in nodes.iter().filter(|node| !node.children.is_empty()) {
        for_each_level(&node.children, visit);
    }
}

pub(crate) fn split_at_commas<'t, 'a>(nodes: &'t [Node<'a>]) -> impl Iterator<Item = &'t [Node<'a>]> {
    nodes.split(|node| node.token.text == ",")
}

/// Returns the nodes before the first of these words.
pub(crate) fn until<'t, 'a>(nodes: &'t [Node<'a>], words: &[&str]) -> &'t [Node<'a>] {
    // In `is distinct from`, the last word begins no clause.
    let is_end = |at: &usize| nodes[*at].is(words) && (*at == 0 || !nodes[at - 1].is(&["distinct", "."]));
    &nodes[..(0..nodes.len()).find(is_end).unwrap_or(nodes.len())]
}

/// Returns the keys of each `order by`, `group by` and `partition by` among these nodes, with the first of those words.
pub(crate) fn keys<'t, 'a>(nodes: &'t [Node<'a>]) -> Vec<(&'a str, &'t [Node<'a>])> {
    const CLAUSES: [&str; 3] = ["order", "group", "partition"];
    const ENDS: [&str; 18] = [
        "order",
        "group",
        "partition",
        "having",
        "window",
        "limit",
        "offset",
        "fetch",
        "for",
        "union",
        "intersect",
        "except",
        "rows",
        "range",
        "groups",
        "on",
        "returning",
        ";",
    ];
    let mut keys = Vec::new();
    for (at, pair) in nodes.windows(2).enumerate() {
        if pair[0].is(&CLAUSES) && pair[1].is(&["by"]) {
            keys.extend(split_at_commas(until(&nodes[at + 2..], &ENDS)).map(|key| (pair[0].token.text, key)));
        }
    }
    keys
}
