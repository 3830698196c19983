//! Makes a statement find a UUID in any spelling, and still use an index.

use super::{ColumnKind, Rewriter, UUID_PATTERN, belongs_to_changed_row, contains, extent, is_query, items};
use crate::sqlite::columns::Spelled;
use crate::sqlite::uuids;
use crate::statement::comparisons::{Comparison, Operand, Operator};
use crate::statement::tree::Node;

/// Whether an operand means the same if its text is copied, without the edits that are made inside it.
fn is_simple(operand: Operand<'_, '_>) -> bool {
    !contains(operand, &|node| is_query(node) || node.is(&["case", "=", "in"]))
}

impl Rewriter<'_> {
    /// UUIDs are ordered by their text, as their indexes are, so only tests for equality are rewritten.
    pub(super) fn compare_uuids(&mut self, comparison: &Comparison<'_, '_>) {
        let Comparison {
            subject,
            operator,
            others,
        } = comparison;
        let (Operator::Equal | Operator::In | Operator::Other, [other]) = (operator, &others[..]) else {
            return;
        };
        let subjects = items(subject);
        if subjects.len() > 1 {
            for item in subjects {
                if self.is_uuid(item) {
                    self.insert(extent(item).end, uuids::COLLATE);
                }
            }
            return;
        }
        if !self.is_about_uuids(subject, other) {
            return;
        }
        self.edits.compares_uuids = true;
        let is_indexed = self.is_uuid_column(subject) && *operator != Operator::Other;
        match other {
            [group] if is_indexed && group.children.first().is_some_and(is_query) => {
                return self.look_up_in_query(subject, *operator, group);
            }
            [group] if is_indexed && *operator == Operator::In && group.is_parenthesized() && is_simple(other) => {
                let listed = items(other).into_iter().filter(|item| !item.is_empty());
                let spellings = listed.map(|item| Some(format!(", {}", uuids::usual_spellings(&self.repeat(item)?))));
                if let Some(spellings) = spellings.collect::<Option<String>>() {
                    return self.insert(extent(&group.children).end, spellings);
                }
            }
            _ => {}
        }
        let mut searches = String::new();
        for (column, value) in [(subject, other), (other, subject)] {
            if *operator == Operator::Equal
                && self.is_uuid_column(column)
                && is_simple(value)
                && let Some((column, value)) = self.repeat(column).zip(self.repeat(value))
            {
                searches += &format!(" and {column} in ({value}, {})", uuids::usual_spellings(&value));
            }
        }
        self.collate_comparison(comparison, uuids::COLLATE, searches);
    }

    fn is_uuid(&self, operand: Operand<'_, '_>) -> bool {
        self.spelled(operand) == Some(Spelled::Uuid)
    }

    fn is_uuid_column(&self, operand: Operand<'_, '_>) -> bool {
        self.holds(operand) == ColumnKind::Spelled(Spelled::Uuid)
    }

    /// A comparison such as `id <> lower(id)` is about the spelling, and is left alone.
    fn is_about_uuids(&self, first: Operand<'_, '_>, second: Operand<'_, '_>) -> bool {
        let changes_case = |operand: Operand<'_, '_>| matches!(operand, [name, argument] if name.is(&["lower", "upper"]) && self.is_uuid(&argument.children));
        let is_left_alone = |operand| changes_case(operand) || self.is_time(operand);
        (self.is_uuid(first) || self.is_uuid(second)) && !is_left_alone(first) && !is_left_alone(second)
    }

    /// Makes `column in (query)` or `column = (query)` search the index for each spelling of the query's values.
    fn look_up_in_query(&mut self, column: Operand<'_, '_>, operator: Operator, query: &Node<'_>) {
        let (opening, closing) = if operator == Operator::Equal {
            self.edits.removed.push(extent(column).end..query.token.offset);
            (" in (with wasmboot_found (uuid) as (select ", ")")
        } else {
            ("(with wasmboot_found (uuid) as ", "")
        };
        self.insert(query.token.offset, opening);
        let numbers = uuids::SPELLING_NUMBERS;
        self.insert(
            query.end,
            format!("{closing} select wasmboot_uuid(uuid, column1) from wasmboot_found, {numbers})"),
        );
    }

    pub(super) fn compare_uuids_in_plain_sql(
        &mut self,
        Comparison {
            subject,
            operator,
            others,
        }: &Comparison<'_, '_>,
    ) {
        let (Operator::Equal, [other]) = (operator, &others[..]) else {
            return;
        };
        let is_stored = |operand| self.is_uuid_column(operand) && !belongs_to_changed_row(operand);
        let (column, value) = if is_stored(subject) {
            (subject, other)
        } else {
            (other, subject)
        };
        if is_stored(column)
            && !contains(value, &|node| node.is(&["cast", "round"]))
            && self.is_about_uuids(column, value)
            && is_simple(value)
            && let Some((column, value)) = self.repeat(column).zip(self.repeat(value))
        {
            self.edits.always.push_front((extent(subject).start, " (".to_owned()));
            let in_either_case = format!("{column} in (lower({value}), upper({value}))");
            self.insert(
                extent(other).end,
                format!(" or {value} like {UUID_PATTERN} and {in_either_case}) "),
            );
        }
    }
}
