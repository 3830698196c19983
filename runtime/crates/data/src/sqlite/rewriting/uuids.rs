//! Makes a statement compare UUIDs by their values, and still use an index.

use super::uuid_columns::{WITH_SOUGHT, comparable_uuid};
use super::{ColumnKind, Rewriter, belongs_to_changed_row, contains, extent, is_query, items};
use crate::sqlite::columns::Spelled;
use crate::sqlite::uuid_spellings::Spellings;
use crate::sqlite::uuids;
use crate::statement::comparisons::{Comparison, Operand, Operator};
use crate::statement::tree::Node;

/// Whether an operand means the same if its text is copied, without the edits that are made inside it.
fn is_simple(operand: Operand<'_, '_>) -> bool {
    !contains(operand, &|node| is_query(node) || node.is(&["case", "=", "in"]))
}

fn holds_a_query(group: &Node<'_>) -> bool {
    group.is_parenthesized() && group.children.first().is_some_and(is_query)
}

impl Rewriter<'_> {
    pub(super) fn compare_uuids(&mut self, comparison: &Comparison<'_, '_>) {
        let Comparison { subject, others, .. } = comparison;
        if items(subject).len() > 1 {
            return self.compare_rows(comparison);
        }
        if !others.iter().all(|other| self.are_comparable(subject, other))
            || !others.iter().chain([subject]).any(|operand| self.is_uuid(operand))
        {
            return;
        }
        self.edits.compares_uuids = true;
        match (comparison.operator, &others[..]) {
            (Operator::In | Operator::Other, [[group]]) if self.tests_membership(subject, group) => {
                self.test_membership(comparison, group);
            }
            (Operator::Equal, [other]) => self.test_equality(comparison, other),
            (Operator::Less | Operator::Greater | Operator::Between, _)
                if self.uuids.spellings == Spellings::Canonical =>
            {
                for operand in others.iter().chain([subject]) {
                    self.make_canonical(operand);
                }
            }
            _ => self.compare_values(comparison),
        }
    }

    pub(super) fn is_uuid(&self, operand: Operand<'_, '_>) -> bool {
        self.spelled(operand) == Some(Spelled::Uuid) && !self.uuids.is_of_another_type(operand)
    }

    /// Whether an operand is a column that an index may serve.
    fn is_uuid_column(&self, operand: Operand<'_, '_>) -> bool {
        self.holds(operand) == ColumnKind::Spelled(Spelled::Uuid)
            && self.is_uuid(operand)
            && !belongs_to_changed_row(operand)
    }

    /// Whether an operand is a column whose text has the order of its UUIDs.
    pub(super) fn is_canonical(&self, operand: Operand<'_, '_>) -> bool {
        self.uuids.spellings == Spellings::Canonical && self.is_uuid_column(operand) && !self.uuids.is_alias(operand)
    }

    /// A comparison such as `id <> lower(id)` is about the spelling, and is left alone.
    fn are_comparable(&self, first: Operand<'_, '_>, second: Operand<'_, '_>) -> bool {
        let changes_case = |operand: Operand<'_, '_>| matches!(operand, [name, argument] if name.is(&["lower", "upper"]) && self.is_uuid(&argument.children));
        let is_left_alone = |operand| changes_case(operand) || self.is_time(operand);
        !is_left_alone(first) && !is_left_alone(second)
    }

    /// Whether the operator before `group` is `in` or `not in`.
    fn tests_membership(&self, subject: Operand<'_, '_>, group: &Node<'_>) -> bool {
        let operator = self.text[extent(subject).end..group.token.offset].trim_end();
        group.is_parenthesized() && operator.to_ascii_lowercase().ends_with("in")
    }

    fn wrap(&mut self, operand: Operand<'_, '_>, before: String, after: impl Into<String>) {
        self.edits.always.push_front((extent(operand).start, before));
        self.insert(extent(operand).end, after);
    }

    fn make_canonical(&mut self, operand: Operand<'_, '_>) {
        if !self.is_canonical(operand) {
            self.wrap(operand, " wasmboot_uuid(".to_owned(), ", 1) ");
        }
    }

    /// An aggregate cannot move into a subquery.
    fn can_use_plain_sql(&self, comparison: &Comparison<'_, '_>) -> bool {
        let has_aggregate = |operand: &Operand<'_, '_>| {
            let is_subquery = matches!(operand, [group] if holds_a_query(group));
            !is_subquery
                && contains(operand, &|node| {
                    node.is(&["min", "max", "sum", "count", "total", "avg", "over"])
                })
        };
        self.uuids.spellings == Spellings::AnyInPlainSql
            && !comparison.others.iter().chain([&comparison.subject]).any(has_aggregate)
    }

    fn make_comparable_in_plain_sql(&mut self, operand: Operand<'_, '_>) {
        self.wrap(
            operand,
            format!(" (select {} from (select ", comparable_uuid()),
            " as uuid)) ",
        );
    }

    /// Makes a comparison right in a way that no index serves.
    fn compare_values(&mut self, comparison: &Comparison<'_, '_>) {
        if !self.can_use_plain_sql(comparison) || comparison.operator == Operator::In {
            return self.collate(comparison.subject, Some(Spelled::Uuid));
        }
        for operand in comparison.others.iter().chain([&comparison.subject]) {
            self.make_comparable_in_plain_sql(operand);
        }
    }

    /// Compares `(a, b)` with one or more such rows.
    fn compare_rows(&mut self, comparison: &Comparison<'_, '_>) {
        let subjects = items(comparison.subject);
        let others = match comparison.operator {
            Operator::Less | Operator::Greater => comparison.others.first().map(|other| items(other)),
            _ => None,
        };
        let others = others.filter(|others| others.len() == subjects.len());
        for (at, item) in subjects.into_iter().enumerate() {
            let other = others.as_ref().map(|others| others[at]);
            if !self.is_uuid(item) && !other.is_some_and(|other| self.is_uuid(other)) {
                continue;
            }
            match other.filter(|_| self.uuids.spellings == Spellings::Canonical) {
                Some(other) => {
                    self.make_canonical(item);
                    self.make_canonical(other);
                }
                None => self.collate(item, Some(Spelled::Uuid)),
            }
        }
    }

    fn test_equality(&mut self, comparison: &Comparison<'_, '_>, other: Operand<'_, '_>) {
        let subject = comparison.subject;
        if let [query] = other
            && holds_a_query(query)
            && let Some(spellings) = self.spellings_in(subject)
        {
            self.edits.removed.push(extent(subject).end..query.token.offset);
            self.insert(query.token.offset, format!(" in {WITH_SOUGHT}(select "));
            return self.insert(query.end, format!("){spellings}"));
        }
        let searches = String::from_iter(
            [self.search(subject, other), self.search(other, subject)]
                .into_iter()
                .flatten(),
        );
        self.compare_values(comparison);
        if !searches.is_empty() {
            self.edits.always.push_front((extent(subject).start, " (".to_owned()));
            self.insert(extent(other).end, searches + ") ");
        }
    }

    fn spellings_in(&self, column: Operand<'_, '_>) -> Option<String> {
        self.is_uuid_column(column)
            .then(|| self.uuids.select_spellings(column))?
    }

    /// Returns a condition that follows from `column = value`, and that the column's index serves.
    fn search(&mut self, column: Operand<'_, '_>, value: Operand<'_, '_>) -> Option<String> {
        let spellings = self.spellings_in(column).filter(|_| is_simple(value))?;
        let is_listed = self.uuids.lists_usual_spellings();
        // A subquery cannot hold an aggregate, and a trigger in plain SQL has none of wasmboot's conversions.
        let words = ["min", "max", "sum", "count", "total", "avg", "over", "round"];
        if !is_listed && contains(value, &|node| node.is(&words)) {
            return None;
        }
        let column = self.repeat(column)?;
        let value = self.repeat(value)?;
        Some(if is_listed {
            format!(" and {column} in ({value}, {})", uuids::usual_spellings(&value))
        } else {
            format!(" and {column} in {WITH_SOUGHT}(select {value}){spellings}")
        })
    }

    /// Rewrites `in` or `not in`. `group` is a list or a query.
    fn test_membership(&mut self, comparison: &Comparison<'_, '_>, group: &Node<'_>) {
        let subject = comparison.subject;
        let other = std::slice::from_ref(group);
        let is_plain = self.can_use_plain_sql(comparison);
        let spellings = self
            .spellings_in(subject)
            .filter(|_| comparison.operator == Operator::In || is_plain);
        match spellings {
            _ if group.children.is_empty() => {}
            Some(spellings) if holds_a_query(group) || is_plain => self.select_from_group(group, &spellings),
            Some(_) if self.uuids.lists_usual_spellings() && is_simple(other) => {
                let listed = items(other).into_iter().filter(|item| !item.is_empty());
                let spellings = listed.map(|item| Some(format!(", {}", uuids::usual_spellings(&self.repeat(item)?))));
                match spellings.collect::<Option<String>>() {
                    Some(spellings) => self.insert(extent(&group.children).end, spellings),
                    None => self.collate(subject, Some(Spelled::Uuid)),
                }
            }
            Some(spellings) if group.children.iter().all(|node| node.children.is_empty()) => {
                self.select_from_group(group, &spellings);
            }
            None if is_plain => self.test_membership_in_plain_sql(comparison, group),
            _ => self.collate(subject, Some(Spelled::Uuid)),
        }
    }

    fn test_membership_in_plain_sql(&mut self, comparison: &Comparison<'_, '_>, group: &Node<'_>) {
        let subject = comparison.subject;
        self.make_comparable_in_plain_sql(subject);
        self.select_from_group(group, &format!(" select {} from wasmboot_found)", comparable_uuid()));
        // That reads all of a query's rows, so the same spelling is first looked for in the index.
        if let [select, _, from, _] = &group.children[..]
            && select.is(&["select"])
            && from.is(&["from"])
            && is_simple(subject)
        {
            let whole = &self.text[extent(subject).start..group.end];
            let word = if comparison.operator == Operator::In {
                "or"
            } else {
                "and"
            };
            self.edits
                .always
                .push_front((extent(subject).start, format!(" ({whole} {word} ")));
            self.insert(group.end, ") ");
        }
    }

    /// Replaces a list or a query by `selection`, which reads its values from the table that `WITH_SOUGHT` names.
    fn select_from_group(&mut self, group: &Node<'_>, selection: &str) {
        if holds_a_query(group) {
            self.insert(group.token.offset, WITH_SOUGHT);
            return self.insert(group.end, selection);
        }
        self.insert(group.token.offset, format!("{WITH_SOUGHT}(values "));
        for comma in group.children.iter().filter(|node| node.is(&[","])) {
            self.edits.prefixes.push((comma.token.offset, ")".to_owned()));
            self.edits.always.push_front((comma.end, "(".to_owned()));
        }
        self.insert(group.end, format!("){selection}"));
    }
}
