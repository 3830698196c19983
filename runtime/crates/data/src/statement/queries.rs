//! The parts of a query that `writes` follows: its rows, their items, and the names that they are given.

use std::sync::Arc;

use super::tree::{Node, split_at_commas, until};
use super::writes::Flow;

pub(super) type Nodes<'t, 'a> = &'t [Node<'a>];

/// The keywords that end the columns of a `select`, or the assignments of a `set`.
pub(super) const CLAUSES: [&str; 13] = [
    "from",
    "where",
    "group",
    "order",
    "limit",
    "union",
    "intersect",
    "except",
    "on",
    "when",
    "returning",
    "select",
    "set",
];

/// Whether there is an arithmetic operator between two values. Subqueries are skipped, since they may be of any type.
pub(super) fn has_arithmetic(nodes: &[Node<'_>]) -> bool {
    let inner = &nodes[1.min(nodes.len())..nodes.len().saturating_sub(1).max(1.min(nodes.len()))];
    let returns_text = nodes.iter().any(|node| node.is(&["|", ">"]));
    let is_passed_on = |at: usize| at == 0 || nodes[at - 1].is(&["coalesce", "ifnull", "abs", "min", "max"]);
    let within = |at: usize| !is_query(&nodes[at]) && is_passed_on(at) && has_arithmetic(&nodes[at].children);
    (inner.iter().any(|node| node.is(&["+", "-", "*", "/"])) && !returns_text) || (0..nodes.len()).any(within)
}

/// Returns the placeholder's index for `$1`, and for a cast of it that rounds nothing.
pub(super) fn placeholder_in(expression: Nodes<'_, '_>) -> Option<usize> {
    let (value, ty) = match expression {
        [value, sign, ty @ ..] if sign.is(&["::"]) => (value, ty),
        [cast, group] if cast.is(&["cast"]) => match &group.children[..] {
            [value, word, ty @ ..] if word.is(&["as"]) => (value, ty),
            _ => return None,
        },
        [value] => (value, &[][..]),
        _ => return None,
    };
    let is_exact = ty
        .iter()
        .all(|node| node.is(&["numeric", "decimal", "float8", "double", "precision", "["]));
    value.token.placeholder().filter(|_| is_exact)
}

/// Returns the arguments of the first `unnest` among these nodes, and the names that its columns are given.
pub(super) fn unnested<'t, 'a>(nodes: Nodes<'t, 'a>) -> Option<(Vec<Nodes<'t, 'a>>, Vec<Arc<str>>)> {
    let at = nodes.iter().position(|node| node.is(&["unnest"]))?;
    let arguments = split_at_commas(&nodes.get(at + 1)?.children).collect();
    let alias = until(&nodes[at + 2..], &CLAUSES)
        .iter()
        .take(5)
        .find(|node| node.is_parenthesized());
    Some((arguments, alias.map(column_names).unwrap_or_default()))
}

pub(super) fn is_query(node: &Node<'_>) -> bool {
    node.is_parenthesized() && (node.children.first()).is_some_and(|first| first.is(&["select", "values", "with"]))
}

pub(super) fn is_alias(node: &Node<'_>) -> bool {
    node.token.name().is_some() && !node.is(&CLAUSES) && !node.is(&["and", "or", "in", "join", "using"])
}

pub(super) fn column_names(group: &Node<'_>) -> Vec<Arc<str>> {
    let name = |item: Nodes<'_, '_>| Some(item.first()?.token.name()?.into());
    split_at_commas(&group.children)
        .map(|item| name(item).unwrap_or_default())
        .collect()
}

pub(super) fn without_alias<'t, 'a>(item: Nodes<'t, 'a>) -> (Nodes<'t, 'a>, Option<&'t str>) {
    match item {
        [expression @ .., word, alias] if word.is(&["as"]) => (expression, alias.token.name()),
        [value, alias] if value.token.placeholder().is_some() && alias.token.name().is_some() => {
            (&item[..1], alias.token.name())
        }
        _ => (item, None),
    }
}

/// Returns the items of a query's rows, each with its position.
pub(super) fn items<'t, 'a>(query: Nodes<'t, 'a>) -> Vec<(usize, Nodes<'t, 'a>, Flow)> {
    let mut items = Vec::new();
    let mut add = |row, flow| items.extend(split_at_commas(row).enumerate().map(|(at, item)| (at, item, flow)));
    if let Some(inner) = query.first().filter(|first| is_query(first)) {
        return self::items(&inner.children);
    }
    for (at, node) in query.iter().enumerate() {
        let rest = &query[at + 1..];
        if node.is(&["values"]) {
            let rows = rest
                .iter()
                .take_while(|node| node.is_parenthesized() || node.is(&[","]));
            for row in rows.filter(|row| row.is_parenthesized()) {
                add(&row.children[..], Flow::Direct);
            }
        } else if node.is(&["select"]) {
            let skipped = usize::from(rest.first().is_some_and(|first| first.is(&["distinct", "all"])));
            add(until(&rest[skipped..], &CLAUSES), Flow::Passed);
        }
    }
    items
}
