//! What is known of the columns of UUIDs in one statement, and the SQL that finds the spellings which they may hold.

use std::collections::{HashMap, HashSet};

use super::operands::column_name;
use crate::sqlite::columns::{Spelled, TableColumn};
use crate::sqlite::uuid_spellings::{Spellings, digits, is_unusual, is_uuid};
use crate::sqlite::{quote_name, uuids};
use crate::statement::comparisons::Operand;
use crate::statement::tree::{self, Node};

/// Begins a query that has the values to look up in a table. Their own query must follow.
pub(super) const WITH_SOUGHT: &str = "(with wasmboot_found (uuid) as ";

pub(super) struct UuidColumns<'a> {
    pub spellings: Spellings,
    columns: &'a [TableColumn],
    /// The names in lower case that the statement gives to anything but a column of that name.
    aliases: HashSet<String>,
    /// The tables that each name before a dot may stand for.
    qualifiers: HashMap<String, HashSet<String>>,
}

impl<'a> UuidColumns<'a> {
    pub fn new(nodes: &[Node<'_>], columns: &'a [TableColumn], spellings: Spellings) -> Self {
        let mut qualifiers: HashMap<String, HashSet<String>> = HashMap::new();
        if columns.iter().any(|column| column.spelled() == Some(Spelled::Uuid)) {
            let tables: HashSet<_> = columns.iter().map(|column| column.table.to_ascii_lowercase()).collect();
            let name = |node: &Node<'_>| node.token.name().map(str::to_ascii_lowercase);
            tree::for_each_level(nodes, &mut |level| {
                for (at, node) in level.iter().enumerate() {
                    let Some(table) = name(node).filter(|name| tables.contains(name)) else {
                        continue;
                    };
                    let alias = level[at + 1..].iter().take(2).find(|next| !next.is(&["as"]));
                    for qualifier in alias.and_then(name).into_iter().chain([table.clone()]) {
                        qualifiers.entry(qualifier).or_default().insert(table.clone());
                    }
                }
            });
        }
        Self {
            spellings,
            columns,
            aliases: HashSet::new(),
            qualifiers,
        }
    }

    pub fn note_alias(&mut self, name: &str) {
        self.aliases.insert(name.to_ascii_lowercase());
    }

    pub fn is_alias(&self, operand: Operand<'_, '_>) -> bool {
        column_name(operand).is_some_and(|name| self.aliases.contains(&name))
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &TableColumn> {
        (self.columns.iter()).filter(move |column| column.name.eq_ignore_ascii_case(name))
    }

    /// Whether an operand is `table.name`, and that table's column has another type than its namesakes.
    pub fn is_of_another_type(&self, operand: Operand<'_, '_>) -> bool {
        let ([.., qualifier, _, _], Some(name)) = (operand, column_name(operand)) else {
            return false;
        };
        let qualifier = qualifier.token.name().unwrap_or_default().to_ascii_lowercase();
        let Some(tables) = self.qualifiers.get(&qualifier) else {
            return false;
        };
        let is_meant = |column: &&TableColumn| tables.contains(&column.table.to_ascii_lowercase());
        let mut meant = self.named(&name).filter(is_meant).peekable();
        meant.peek().is_some() && meant.all(|column| !column.declared.is_empty() && column.spelled().is_none())
    }

    pub fn lists_usual_spellings(&self) -> bool {
        matches!(self.spellings, Spellings::Canonical | Spellings::Usual)
    }

    /// Returns the end of a query that `WITH_SOUGHT` has begun: it selects all spellings that `column` may hold of the
    /// values. Returns `None` if those are not known.
    pub fn select_spellings(&self, column: Operand<'_, '_>) -> Option<String> {
        let numbers = uuids::SPELLING_NUMBERS;
        let usual = format!(" select wasmboot_uuid(uuid, column1) from wasmboot_found, {numbers}");
        if self.lists_usual_spellings() {
            return Some(usual + ")");
        }
        let name = column_name(column)?;
        if self.is_alias(column) || self.named(&name).any(|column| column.is_in_a_view) {
            return None;
        }
        let is_plain = self.spellings == Spellings::AnyInPlainSql;
        let mut query = if is_plain { select_usual_in_plain_sql() } else { usual };
        // A column that a stored trigger names cannot be dropped.
        let is_searched = |column: &&TableColumn| !is_plain || column.name.eq_ignore_ascii_case(&name);
        for column in self
            .columns
            .iter()
            .filter(|column| column.is_stored_uuid())
            .filter(is_searched)
        {
            // A trigger that names its schema could not be attached under another name.
            let schema = if is_plain { "" } else { "main." };
            let table = quote_name(&column.table);
            let stored = quote_name(&column.name);
            query += &format!(
                " union all select {stored} from {schema}{table} where {} and {} in (select {} from wasmboot_found where {})",
                is_unusual(&stored),
                digits(&stored),
                digits("uuid"),
                is_uuid("uuid"),
            );
        }
        Some(query + ")")
    }
}

fn select_usual_in_plain_sql() -> String {
    let groups = ["1, 8", "9, 4", "13, 4", "17, 4", "21"].map(|part| format!("substr(digits, {part})"));
    format!(
        " select uuid from wasmboot_found union all \
         select case column1 when 1 then hyphenated when 2 then upper(hyphenated) when 3 then digits else upper(digits) end \
         from (select digits, {} as hyphenated from (select {} as digits from wasmboot_found where {})), \
         (values (1), (2), (3), (4))",
        groups.join(" || '-' || "),
        digits("uuid"),
        is_uuid("uuid"),
    )
}

/// Returns plain SQL for the column `uuid` that has one spelling for each UUID, and leaves other values as they are.
pub(super) fn comparable_uuid() -> String {
    format!("case when {} then {} else uuid end", is_uuid("uuid"), digits("uuid"))
}
