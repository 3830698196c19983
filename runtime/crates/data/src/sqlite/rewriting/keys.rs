//! Makes a statement sort and group times and UUIDs by their values.

use super::{Rewriter, extent};
use crate::sqlite::columns::Spelled;
use crate::sqlite::uuid_spellings::Spellings;
use crate::statement::comparisons::Operand;
use crate::statement::tree::{self, Node};

impl Rewriter<'_> {
    /// Rewrites each `order by`, `group by` and `partition by` among the nodes of one level.
    pub(super) fn rewrite_keys(&mut self, level: &[Node<'_>]) {
        for (clause, key) in tree::keys(level) {
            let is_sorted = clause.eq_ignore_ascii_case("order");
            let key = tree::until(key, &["asc", "desc", "nulls"]);
            let spelled = match numbered_item(level, key) {
                Some(([star], position)) if star.is(&["*"]) => self.spelled_at(position, is_sorted),
                Some((item, _)) => self.collation_for(item, is_sorted),
                None => self.collation_for(key, is_sorted),
            };
            self.collate(key, spelled);
        }
    }

    pub(super) fn sort_by_value(&mut self, key: Operand<'_, '_>) {
        self.collate(key, self.collation_for(key, true));
    }

    pub(super) fn group_by_value(&mut self, key: Operand<'_, '_>) {
        self.collate(key, self.collation_for(key, false));
    }

    fn collation_for(&self, key: Operand<'_, '_>, is_sorted: bool) -> Option<Spelled> {
        match self.spelled(key)? {
            // Without a collation, an index has the order.
            Spelled::Uuid if !self.is_uuid(key) || (is_sorted && self.is_canonical(key)) => None,
            spelled => Some(spelled),
        }
    }

    /// Returns the collation for a column of `select *`, if the statement has only one table.
    fn spelled_at(&self, position: usize, is_sorted: bool) -> Option<Spelled> {
        let column = self.columns.get(position)?;
        let is_in_order = is_sorted && column.is_stored_uuid() && self.uuids.spellings == Spellings::Canonical;
        let is_certain = self.columns.iter().all(|other| other.table == column.table);
        column.spelled().filter(|_| is_certain && !is_in_order)
    }

    pub(super) fn collate(&mut self, operand: Operand<'_, '_>, spelled: Option<Spelled>) {
        let Some(spelled) = spelled else { return };
        self.edits.compares_times |= spelled != Spelled::Uuid;
        self.edits.collates_uuids |= spelled == Spelled::Uuid;
        self.insert(extent(operand).end, spelled.collate());
    }
}

/// For a key that is a number, returns the item of the `select` before it that it stands for, and its index. A `*`
/// that is the only item stands for all.
fn numbered_item<'t, 'a>(level: &'t [Node<'a>], key: Operand<'_, '_>) -> Option<(Operand<'t, 'a>, usize)> {
    let [number] = key else { return None };
    let position = number.token.text.parse::<usize>().ok()?.checked_sub(1)?;
    let is_before = |node: &Node<'_>| node.token.offset < number.token.offset;
    let select = level.iter().rposition(|node| node.is(&["select"]) && is_before(node))?;
    let list = tree::until(&level[select + 1..], &["from", "where", "group", "order"]);
    let list = &list[usize::from(list.first()?.is(&["distinct", "all"]))..];
    if matches!(list, [star] if star.is(&["*"])) {
        return Some((list, position));
    }
    let is_star = |item: &Operand<'_, '_>| item.last().is_some_and(|last| last.is(&["*"]));
    let item = tree::split_at_commas(list)
        .take_while(|item| !is_star(item))
        .nth(position)?;
    Some((tree::until(item, &["as"]), position))
}
