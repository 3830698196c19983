//! Makes a statement compare times by their instant.

use super::{ColumnKind, Rewriter, belongs_to_changed_row, clock, column_name, contains, extent, is_query, items};
use crate::sqlite::times::COLLATE;
use crate::statement::comparisons::{Comparison, Operand, Operator};

impl Rewriter<'_> {
    pub(super) fn compare_times(&mut self, comparison: &Comparison<'_, '_>) {
        let Comparison {
            subject,
            operator,
            others,
        } = comparison;
        let subjects = items(subject);
        if subjects.len() > 1 {
            for item in subjects
                .into_iter()
                .filter(|item| self.is_time(item))
                .collect::<Vec<_>>()
            {
                self.edits.compares_times = true;
                self.insert(extent(item).end, COLLATE);
            }
            return;
        }
        let operands = || std::iter::once(subject).chain(others);
        let is_column = |operand: &Operand<'_, '_>| column_name(operand).is_some();
        if !operands().any(|operand| self.is_time(operand)) {
            return;
        }
        // A trigger that asks whether a statement has set a column needs no more than its text.
        let asks_about_a_change = matches!(operator, Operator::Equal | Operator::Other)
            && operands()
                .all(|operand| belongs_to_changed_row(operand) && column_name(operand) == column_name(subject));
        self.edits.compares_times |= !asks_about_a_change;
        if operands().any(|operand| clock(operand).is_some())
            && let Some(number) = operands().find(|operand| self.holds(operand) == ColumnKind::Integer)
        {
            self.edits.refusal = Some(format!(
                "it compares a time with `{}`, which holds integers; write unixepoch() for the time in seconds",
                &self.text[extent(number)]
            ));
        }
        let (indexed, low, high) = match (operator, &others[..]) {
            (Operator::Less, [other]) if is_column(subject) => (subject, None, Some(other)),
            (Operator::Less, [other]) => (other, Some(subject), None),
            (Operator::Greater, [other]) if is_column(subject) => (subject, Some(other), None),
            (Operator::Greater, [other]) => (other, None, Some(subject)),
            (Operator::Equal, [other]) if is_column(subject) => (subject, Some(other), Some(other)),
            (Operator::Equal, [other]) => (other, Some(subject), Some(subject)),
            (Operator::Between, [low, high]) => (subject, Some(low), Some(high)),
            _ => (subject, None, None),
        };
        // No index supports the collation, so a comparison of plain dates is added. It holds whenever the original
        // does, because an offset moves a time by less than a day.
        let mut bounds = String::new();
        let mut limits = vec![(indexed, low, ">=", -1), (indexed, high, "<=", 2)];
        // In a join, the index of either column may serve.
        if let (Operator::Equal, [other]) = (operator, &others[..])
            && operands().all(is_column)
        {
            limits.extend([(other, Some(subject), ">=", -1), (other, Some(subject), "<=", 2)]);
        }
        for (indexed, bound, sign, days) in limits {
            let bound = bound.filter(|bound| is_column(indexed) && !contains(bound, &is_query));
            if let Some((column, bound)) = bound.and_then(|bound| self.repeat(indexed).zip(self.repeat(bound))) {
                bounds += &format!(" and {column} {sign} wasmboot_day({bound}, {days})");
            }
        }
        self.collate_comparison(comparison, COLLATE, bounds);
    }
}
