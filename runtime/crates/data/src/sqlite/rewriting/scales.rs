//! Finds how many decimals a computed column of a result has, so that a sum is read as `1.10` and not as `1.1`.

use super::conversions::parse_cast;
use super::{ColumnKind, Rewriter, SELECTING_FUNCTIONS, column_name};
use crate::sqlite::columns;
use crate::statement::comparisons::Operand;
use crate::statement::tree::{self, Node};

impl Rewriter<'_> {
    /// Returns the scale of each column of a statement's result, up to the first `*`.
    pub(super) fn result_scales(&self, statement: &[Node<'_>]) -> Vec<Option<u8>> {
        let start = |word| statement.iter().position(|node| node.is(&[word]));
        let Some(start) = start("returning").or_else(|| start("select")) else {
            return Vec::new();
        };
        let list = tree::until(
            &statement[start + 1..],
            &["from", "where", "union", "intersect", "except"],
        );
        let list = &list[usize::from(list.first().is_some_and(|first| first.is(&["distinct", "all"])))..];
        let items = tree::split_at_commas(list).take_while(|item| !item.last().is_some_and(|last| last.is(&["*"])));
        items.map(|item| self.scale(tree::until(item, &["as"]))).collect()
    }

    /// Follows PostgreSQL: a sum has the largest scale of its terms, and a product the sum of its factors' scales.
    pub(super) fn scale(&self, operand: Operand<'_, '_>) -> Option<u8> {
        let has = |operators: &[&str]| operand.iter().any(|node| node.is(operators));
        if has(&["+", "-"]) {
            let mut terms = operand
                .split(|node| node.is(&["+", "-"]))
                .filter(|term| !term.is_empty());
            return terms.try_fold(0, |scale, term| Some(self.scale(term)?.max(scale)));
        }
        if has(&["*"]) {
            let mut factors = operand.split(|node| node.is(&["*"]));
            return factors.try_fold(0_u8, |scale, factor| self.scale(factor)?.checked_add(scale));
        }
        match operand {
            [number] if number.token.text.parse::<u64>().is_ok() => Some(0),
            [group] if group.is_parenthesized() => match &group.children[..] {
                [select, rest @ ..] if select.is(&["select"]) => self.scale(tree::until(rest, &["from", "as"])),
                inner => self.scale(inner),
            },
            _ if let Some((_, ty)) = parse_cast(operand, self.text) => columns::scale_of(&ty),
            [name, _] if name.is(&["count"]) => Some(0),
            [name, arguments] if name.is(&["round"]) => match &arguments.children[..] {
                [.., comma, scale] if comma.is(&[","]) => scale.token.text.parse().ok(),
                _ => None,
            },
            [name, arguments] if name.is(&SELECTING_FUNCTIONS) || name.is(&["sum", "total", "abs"]) => {
                self.scale(tree::until(&arguments.children, &[","]))
            }
            _ => match self.holds(operand) {
                ColumnKind::Decimal(scale) => scale?.try_into().ok(),
                ColumnKind::Integer => Some(0),
                _ => self.alias_scales.get(&column_name(operand)?).copied(),
            },
        }
    }
}
