//! Makes a statement divide decimals as fractions, compare numerals as numbers, and refuse a negative number of rows.

use super::{ColumnKind, Rewriter, TEXT_FUNCTIONS, extent, items};
use crate::statement::comparisons::{self, Comparison, Operand};
use crate::statement::tree::{self, Node};

/// Whether a `limit` asks for all rows in SQLite's way, as `-1` and `coalesce(?, -1)` do.
fn spells_no_limit(nodes: &[Node<'_>]) -> bool {
    let mut values = nodes.split(|node| node.is(&[",", "when", "then", "else"]));
    values.any(|value| matches!(value, [sign, one] if sign.is(&["-"]) && one.is(&["1"])))
        || nodes.iter().any(|node| spells_no_limit(&node.children))
}

impl Rewriter<'_> {
    pub(super) fn divide(&mut self, before: &[Node<'_>], sign: &Node<'_>, after: &[Node<'_>]) {
        /// Only this many factors of a long product are examined.
        const MAX_FACTORS: usize = 32;
        let is_in_the_term = |node: &&Node<'_>| {
            node.is(&["*", "/", "."])
                || !(node.is(&["+", "-", ",", "<", ">", "=", "|"]) || comparisons::is_keyword(node))
        };
        let mut term: Vec<_> = before
            .iter()
            .rev()
            .take(MAX_FACTORS)
            .take_while(is_in_the_term)
            .collect();
        term.reverse();
        term.extend(after.iter().take(3).take_while(is_in_the_term));
        if self.has_a_decimal(&term) {
            self.insert(sign.token.offset, "* 1.0 ");
        }
    }

    fn has_a_decimal(&self, nodes: &[&Node<'_>]) -> bool {
        nodes.iter().enumerate().any(|(at, node)| {
            let is_made_whole = at > 0 && nodes[at - 1].is(&["count", "cast", "length"]);
            let inner = tree::until(&node.children, &["from", "where"]);
            matches!(self.holds(std::slice::from_ref(node)), ColumnKind::Decimal(_))
                || (node.is_parenthesized() && !is_made_whole && self.has_a_decimal(&Vec::from_iter(inner)))
        })
    }

    pub(super) fn compare_numerals(&mut self, Comparison { subject, others, .. }: &Comparison<'_, '_>) {
        let placeholder = |operand: Operand<'_, '_>| match operand {
            [only] => only.token.placeholder().map(|index| (index, extent(operand))),
            _ => None,
        };
        let pairs: Vec<_> = match placeholder(subject) {
            Some(_) => Vec::from_iter(items(others[0]).first().map(|other| (*subject, *other))),
            None => others
                .iter()
                .flat_map(|other| items(other))
                .map(|other| (other, *subject))
                .collect(),
        };
        for (argument, other) in pairs {
            let may_be_a_number = self.holds(other) == ColumnKind::Unknown
                && placeholder(other).is_none()
                && items(other).len() == 1
                && !other.first().is_none_or(|first| first.is(&TEXT_FUNCTIONS))
                && !self.is_time(other);
            if let Some((index, extent)) = placeholder(argument).filter(|_| may_be_a_number)
                && let Some(other) = self.repeat(other)
            {
                self.edits.numerals.push(index);
                self.edits
                    .for_numerals
                    .push((extent.start, format!(" wasmboot_like({other}, ")));
                self.edits.for_numerals.push((extent.end, ")".to_owned()));
            }
        }
    }

    /// `clause` follows the word `limit`.
    pub(super) fn check_row_counts(&mut self, clause: &[Node<'_>]) {
        let counts: Vec<_> = clause.split(|node| node.is(&["offset", ","])).collect();
        // In `limit a, b` the offset comes first.
        let limit = usize::from(clause.iter().any(|node| node.is(&[","])));
        for (at, count) in counts.into_iter().enumerate() {
            // A placeholder that stands alone is checked before the statement runs.
            let is_computed = count.len() > 1 || count.iter().any(|node| !node.children.is_empty());
            if is_computed && !(at == limit && spells_no_limit(count)) {
                self.edits
                    .always
                    .push_front((extent(count).start, " wasmboot_row_count(".to_owned()));
                self.insert(extent(count).end, ") ");
            }
        }
    }
}
