//! Finds a placeholder that is meant as a column's name. In `order by :column` it is a value, and sorts nothing.

use super::tokens::{Kind, Token};
use super::tree::{self, Node};

/// The words that can stand in a key without naming a column.
const KEYWORDS: [&str; 19] = [
    "asc", "desc", "nulls", "first", "last", "case", "when", "then", "else", "and", "or", "not", "is", "in", "null",
    "true", "false", "as", "collate",
];

/// Says what is wrong with the first key that has a placeholder and is the same for every row.
pub(super) fn find_constant(tokens: &[Token<'_>]) -> Option<String> {
    if !tokens.iter().any(|token| token.is(&["by", "distinct"])) {
        return None;
    }
    let nodes = tree::parse(tokens);
    let mut keys = Vec::new();
    tree::for_each_level(&nodes, &mut |level| {
        for (clause, key) in tree::keys(level) {
            keys.push((format!("{} by", clause.to_lowercase()), key));
        }
        for three in level.windows(3) {
            if three[0].is(&["distinct"]) && three[1].is(&["on"]) {
                keys.extend(tree::split_at_commas(&three[2].children).map(|key| ("distinct on".to_owned(), key)));
            }
        }
    });
    keys.into_iter().find_map(|(clause, key)| {
        let placeholder = first_placeholder(key).filter(|_| !varies(key))?;
        Some(format!(
            "in `{clause}`, `{placeholder}` is a value that is the same for every row, and not a column's name"
        ))
    })
}

fn first_placeholder<'a>(nodes: &[Node<'a>]) -> Option<&'a str> {
    nodes.iter().find_map(|node| match node.token.kind {
        Kind::Placeholder => Some(node.token.text),
        _ => first_placeholder(&node.children),
    })
}

/// Whether an expression names a column, or calls a function such as `random()` or `count(*)`.
fn varies(nodes: &[Node<'_>]) -> bool {
    nodes.iter().enumerate().any(|(at, node)| {
        let names_a_type = at > 0 && nodes[at - 1].is(&["::", "as", "collate"]);
        let arguments = nodes.get(at + 1).filter(|next| next.is_parenthesized());
        let is_name = node.token.name().is_some() && !node.is(&KEYWORDS) && !names_a_type;
        match arguments {
            Some(arguments) if is_name => arguments.children.is_empty() || node.is(&["count"]),
            _ => is_name || varies(&node.children),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Dialect;
    use crate::statement::tokens::tokens;

    fn is_refused(ending: &str) -> bool {
        find_constant(&tokens(&format!("select a from t {ending}"), Dialect::Postgres)).is_some()
    }

    #[test]
    fn a_key_without_a_column_is_found_however_it_is_dressed() {
        for ending in [
            "order by :c",
            "ORDER BY a, ? DESC NULLS LAST limit 1",
            "order by (:c) collate nocase",
            "order by lower(:c::text)",
            "order by :c || ' desc'",
            "group by cast($1 as text) having 1",
            "where a in (select rank() over (partition by :c order by a))",
            "union select distinct on (:c) a from u",
        ] {
            assert!(is_refused(ending), "{ending}");
        }
    }

    #[test]
    fn a_key_that_depends_on_the_row_is_left_alone() {
        for ending in [
            "order by case when :c = 'a' then a else \"b\" end",
            "order by abs(a - :near) limit :n offset :m",
            "order by count(*) * :sign",
            "order by random() * :weight",
            "order by 1 limit :n",
            "order by a for update",
        ] {
            assert!(!is_refused(ending), "{ending}");
        }
    }
}
