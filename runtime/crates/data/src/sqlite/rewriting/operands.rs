//! Recognizes the forms that an operand can have.

use std::ops::Range;

use crate::statement::comparisons::Operand;
use crate::statement::tree::{self, Node};

pub(super) fn extent(operand: Operand<'_, '_>) -> Range<usize> {
    let ends = operand.first().zip(operand.last());
    ends.map_or(0..0, |(first, last)| first.token.offset..last.end)
}

/// Returns the last part of `name`, `table.name` or `schema.table.name`, in lower case.
pub(super) fn column_name(operand: Operand<'_, '_>) -> Option<String> {
    let is_a_path = operand.len() % 2 == 1 && operand.iter().skip(1).step_by(2).all(|dot| dot.is(&["."]));
    let last = operand
        .last()
        .filter(|last| is_a_path && !last.is(&["case", "current_timestamp"]))?;
    last.token.name().map(str::to_ascii_lowercase)
}

/// Returns the number of nodes in `now()`, `current_timestamp` or `datetime('now', …)`, if they begin with one.
pub(super) fn clock(nodes: &[Node<'_>]) -> Option<usize> {
    match nodes {
        [word, ..] if word.is(&["current_timestamp"]) => Some(1),
        [name, arguments, ..] if arguments.is_parenthesized() => {
            let first = arguments.children.first();
            let is_now = name.is(&["now"]) && first.is_none();
            (is_now || (name.is(&["datetime"]) && first.is_none_or(|first| first.is(&["'now'"])))).then_some(2)
        }
        _ => None,
    }
}

pub(super) fn contains(nodes: &[Node<'_>], is_sought: &impl Fn(&Node<'_>) -> bool) -> bool {
    nodes
        .iter()
        .any(|node| is_sought(node) || contains(&node.children, is_sought))
}

/// Returns the items of `(a, b)`, or else the operand itself.
pub(super) fn items<'t, 'a>(operand: Operand<'t, 'a>) -> Vec<Operand<'t, 'a>> {
    match operand {
        [group] if group.is_parenthesized() && !group.children.first().is_some_and(is_query) => {
            tree::split_at_commas(&group.children).collect()
        }
        _ => vec![operand],
    }
}

pub(super) fn is_query(node: &Node<'_>) -> bool {
    node.is(&["select", "with", "values"])
}

/// Whether an operand is `new.name` or `old.name` in a trigger.
pub(super) fn belongs_to_changed_row(operand: Operand<'_, '_>) -> bool {
    matches!(operand, [row, _, _] if row.is(&["new", "old"])) && column_name(operand).is_some()
}
