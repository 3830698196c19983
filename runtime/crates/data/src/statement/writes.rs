//! Finds the columns that a statement stores its placeholders and its strings in. Neither database reports that.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::comparisons;
use super::json::{self, Definitions, Origin, Tracer};
use super::queries::{
    CLAUSES, Nodes, column_names, has_arithmetic, is_alias, is_query, items, placeholder_in, unnested, without_alias,
};
use super::tokens::Token;
use super::tree::{self, Node, split_at_commas, until};
use crate::json_path::Step;

/// A subquery's expression is read again for each use of its name, and a statement may be hostile.
const MAX_FOLLOWED_BYTES: usize = 1 << 20;

/// What one statement, or one of its common table expressions, writes to one table.
pub(crate) struct Write {
    /// The table as the statement writes it, with any schema and quotes.
    pub table: String,
    /// The table's name without a schema or quotes.
    pub name: String,
    pub stores: Vec<Store>,
    /// The extents of the values that have arithmetic in them.
    pub computed: Vec<(ColumnRef, Range<usize>)>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Store {
    pub column: ColumnRef,
    pub source: Source,
    pub flow: Flow,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum ColumnRef {
    Named(Arc<str>),
    /// A column's position in an `insert` that names no columns.
    At(usize),
    /// Each column of the table.
    All,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    Placeholder(usize),
    /// The items of the array in a placeholder.
    Items(usize),
    /// The values at a path in the JSON in a placeholder.
    Json(usize, Vec<Step>),
    String(String),
}

/// How a value gets to its column, from the most direct way to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Flow {
    /// It is the whole of an assignment, or of an item in `values`.
    Direct,
    /// It passes through `select`, `coalesce`, `case` or the like.
    Passed,
    Added,
    Multiplied,
}

impl ColumnRef {
    /// Returns the positions of the columns that it stands for among a table's `names`.
    pub fn positions<'a>(&self, mut names: impl Iterator<Item = &'a str> + Clone) -> Range<usize> {
        let position = match self {
            Self::All => return 0..names.count(),
            Self::At(position) => names.nth(*position).map(|_| *position),
            Self::Named(name) => (names.clone().position(|known| known == &**name))
                .or_else(|| names.position(|known| known.eq_ignore_ascii_case(name))),
        };
        position.map_or(0..0, |at| at..at + 1)
    }
}

/// The statement must be in a database's own form.
pub(crate) fn find(tokens: &[Token<'_>]) -> Vec<Write> {
    let verbs = ["insert", "replace", "update", "delete", "merge", "with"];
    if !tokens.first().is_some_and(|first| first.is(&verbs)) {
        return Vec::new();
    }
    let nodes = tree::parse(tokens);
    let mut finder = Finder {
        writes: Vec::new(),
        definitions: HashMap::new(),
        arrays: HashMap::new(),
        json: Tracer::default(),
        budget: MAX_FOLLOWED_BYTES,
    };
    tree::for_each_level(&nodes, &mut |level| finder.note_definitions(level));
    tree::for_each_level(&nodes, &mut |level| finder.read_statement(level));
    finder.writes
}

/// Whether an item of a `select` is `*` or `table.*`.
fn is_star(item: Nodes<'_, '_>) -> bool {
    item.last().is_some_and(|last| last.is(&["*"]))
}

struct Finder<'t, 'a> {
    writes: Vec<Write>,
    definitions: Definitions<'t, 'a>,
    json: Tracer<'t, 'a>,
    /// The placeholder whose items `unnest` gives each name.
    arrays: HashMap<String, usize>,
    /// How many more bytes of `definitions` may be read.
    budget: usize,
}

impl<'t, 'a> Finder<'t, 'a> {
    fn note_definitions(&mut self, level: Nodes<'t, 'a>) {
        self.json.note_table_functions(level);
        let (arrays, names) = unnested(level).unwrap_or_default();
        for (name, array) in names.iter().zip(arrays) {
            self.arrays
                .extend(placeholder_in(array).map(|index| (name.to_lowercase(), index)));
        }
        for (at, node) in level.iter().enumerate().filter(|(_, node)| is_query(node)) {
            let names = match (&level[..at], &level[at + 1..]) {
                ([.., names, word], _) if word.is(&["as"]) && names.is_parenthesized() => Some(names),
                (_, [word, _, names, ..]) if word.is(&["as"]) && names.is_parenthesized() => Some(names),
                (_, [alias, names, ..]) if names.is_parenthesized() && !is_query(names) && is_alias(alias) => {
                    Some(names)
                }
                _ => None,
            };
            let names = names.map(column_names).unwrap_or_default();
            for (position, item, _) in items(&node.children) {
                let (expression, alias) = without_alias(item);
                let name = names.get(position).map(|name| &**name).or(alias);
                let name = name.map_or(format!("column{}", position + 1), str::to_lowercase);
                self.definitions.entry(name).or_default().push(expression);
            }
        }
    }

    fn read_statement(&mut self, level: Nodes<'t, 'a>) {
        let first = self.writes.len();
        for (at, node) in level.iter().enumerate() {
            let follows = |words: &[&str]| at > 0 && level[at - 1].is(words);
            let rest = &level[at + 1..];
            let has_table = self.writes.len() > first;
            if has_table {
                if node.is(&["set"]) {
                    self.read_assignments(until(rest, &CLAUSES));
                } else if node.is(&["insert"]) && follows(&["then"]) {
                    self.read_rows(until(rest, &["when", "insert"]), level);
                }
            } else if node.is(&["into"]) {
                let rest = self.read_table(rest);
                if !follows(&["merge"]) {
                    self.read_rows(rest, level);
                }
            } else if node.is(&["from"]) && follows(&["delete"]) {
                self.read_table(rest);
            } else if node.is(&["update"]) && !follows(&["for", "key"]) {
                let has_conflict_clause = rest.first().is_some_and(|next| next.is(&["or"]));
                self.read_table(rest.get(if has_conflict_clause { 2 } else { 0 }..).unwrap_or_default());
            } else if node.is(&["select"]) {
                return;
            }
        }
    }

    /// Starts a write, and returns what follows the table's name and alias.
    fn read_table(&mut self, mut nodes: Nodes<'t, 'a>) -> Nodes<'t, 'a> {
        if nodes.first().is_some_and(|first| first.is(&["only"])) {
            nodes = &nodes[1..];
        }
        let dots = nodes
            .iter()
            .skip(1)
            .step_by(2)
            .take_while(|node| node.is(&["."]))
            .count();
        let (path, rest) = nodes.split_at((2 * dots + 1).min(nodes.len()));
        self.writes.push(Write {
            table: path.iter().map(|node| node.token.text).collect(),
            name: (path.last().and_then(|last| last.token.name())).map_or(String::new(), str::to_owned),
            stores: Vec::new(),
            computed: Vec::new(),
        });
        match rest {
            [word, _, rest @ ..] if word.is(&["as"]) => rest,
            _ => rest,
        }
    }

    /// `statement` may define the rows beforehand, in a `with`.
    fn read_rows(&mut self, nodes: Nodes<'t, 'a>, statement: Nodes<'t, 'a>) {
        let (names, query) = match nodes {
            [names, query @ ..] if names.is_parenthesized() && !is_query(names) => (Some(column_names(names)), query),
            query => (None, query),
        };
        let column = |position| match &names {
            Some(names) => names.get(position).cloned().map(ColumnRef::Named),
            None => Some(ColumnRef::At(position)),
        };
        let mut found = items(query);
        if matches!(found[..], [(_, item, _)] if is_star(item)) {
            let (arrays, _) = unnested(query).unwrap_or_default();
            for (position, array) in arrays.into_iter().enumerate() {
                if let Some((index, column)) = placeholder_in(array).zip(column(position)) {
                    self.push(Source::Items(index), &column, Flow::Passed);
                }
            }
            let source = query.iter().chain(statement).find(|node| is_query(node));
            found = source.map(|source| items(&source.children)).unwrap_or_default();
            for (.., flow) in &mut found {
                *flow = Flow::Passed;
            }
            if found.iter().all(|(_, item, _)| is_star(item)) {
                let (by_position, by_name) = self.json.trace_star(&self.definitions);
                for (position, origins) in by_position.into_iter().enumerate() {
                    if let Some(column) = column(position) {
                        self.push_json(origins, &column, Flow::Passed);
                    }
                }
                self.push_json(by_name, &ColumnRef::All, Flow::Passed);
            }
        }
        for (position, item, flow) in found {
            if let Some(column) = column(position) {
                self.follow_whole(without_alias(item).0, &column, flow);
            }
        }
    }

    fn read_assignments(&mut self, nodes: Nodes<'t, 'a>) {
        for assignment in split_at_commas(nodes) {
            match assignment {
                [names, sign, .., row] if names.is_parenthesized() && sign.is(&["="]) => {
                    let values: Vec<_> = if is_query(row) {
                        items(&row.children).into_iter().map(|(_, item, _)| item).collect()
                    } else {
                        split_at_commas(&row.children).collect()
                    };
                    for (name, value) in column_names(names).into_iter().zip(values) {
                        self.follow(value, &ColumnRef::Named(name), Flow::Passed, true);
                    }
                }
                [name, sign, value @ ..] if sign.is(&["="]) => {
                    let column = ColumnRef::Named(name.token.name().unwrap_or_default().into());
                    self.follow_whole(value, &column, Flow::Direct);
                }
                _ => {}
            }
        }
    }

    fn follow_whole(&mut self, value: Nodes<'t, 'a>, column: &ColumnRef, flow: Flow) {
        if let Some((write, (first, last))) = self.writes.last_mut().zip(value.first().zip(value.last()))
            && has_arithmetic(value)
            && comparisons::operand_length(value) == Some(value.len())
        {
            write.computed.push((column.clone(), first.token.offset..last.end));
        }
        self.follow(value, column, flow, true);
    }

    /// Records the parts of an expression that reach its column unchanged. A cast or a function ends the search,
    /// because the statement then asks for a conversion.
    fn follow(&mut self, expression: Nodes<'t, 'a>, column: &ColumnRef, flow: Flow, resolves_names: bool) {
        let passed = flow.max(Flow::Passed);
        let mut parts: Vec<(Nodes<'t, 'a>, Flow)> = Vec::new();
        let origins = self.json.trace(expression, &self.definitions);
        let is_from_json = !origins.is_empty();
        self.push_json(origins, column, passed);
        let has_operator =
            |signs: &[&str], at: usize| expression[at].is(signs) && !json::is_in_an_arrow(expression, at);
        match expression {
            [node] if node.token.placeholder().is_some() || node.token.is_string() => self.store(node, column, flow),
            _ if let Some(index) = placeholder_in(expression) => self.push(Source::Placeholder(index), column, passed),
            [function, arguments] if function.is(&["unnest"]) => {
                if let Some(index) = placeholder_in(&arguments.children) {
                    self.push(Source::Items(index), column, passed);
                }
            }
            [query] if is_query(query) => {
                let first_column = items(&query.children)
                    .into_iter()
                    .filter(|(position, ..)| *position == 0);
                parts.extend(first_column.map(|(_, item, _)| (without_alias(item).0, passed)));
            }
            [group] if group.is_parenthesized() => parts.push((&group.children, passed)),
            [case] if case.is(&["case"]) => {
                for (at, _) in (case.children.iter().enumerate()).filter(|(_, node)| node.is(&["then", "else"])) {
                    parts.push((until(&case.children[at + 1..], &["when", "then", "else"]), passed));
                }
            }
            [function, arguments] if arguments.is_parenthesized() && function.token.name().is_some() => {
                let chosen = match function.token.text.to_ascii_lowercase().as_str() {
                    "coalesce" | "ifnull" | "greatest" | "least" | "max" | "min" => 0..usize::MAX,
                    "nullif" | "lower" | "upper" | "abs" => 0..1,
                    "iif" | "if" => 1..3,
                    _ => 0..0,
                };
                let arguments = split_at_commas(&arguments.children).take(chosen.end).skip(chosen.start);
                parts.extend(arguments.map(|argument| (argument, passed)));
            }
            [name] | [_, _, name] if expression.len() == 1 || expression[1].is(&["."]) => {
                let name = name.token.name().filter(|_| resolves_names).map(str::to_lowercase);
                if let Some(index) = name.as_ref().and_then(|name| self.arrays.get(name)) {
                    self.push(Source::Items(*index), column, passed);
                }
                let definitions = name.and_then(|name| self.definitions.get(&name)).into_iter().flatten();
                let definitions: Vec<_> = definitions.take(self.budget).copied().collect();
                for definition in definitions {
                    let ends = definition.first().zip(definition.last());
                    let length = ends.map_or(1, |(first, last)| last.end - first.token.offset);
                    self.budget = self.budget.saturating_sub(length);
                    if self.budget > 0 {
                        self.follow(definition, column, passed, false);
                    }
                }
            }
            _ if is_from_json => {}
            _ if (0..expression.len()).any(|at| has_operator(&["|", "=", "<", ">", "is", "in", "like"], at)) => {}
            _ => {
                for (signs, way) in [(&["+", "-"][..], Flow::Added), (&["*", "/", "%"], Flow::Multiplied)] {
                    let mut start = 0;
                    for at in (0..expression.len()).filter(|at| has_operator(signs, *at)) {
                        parts.push((&expression[start..at], flow.max(way)));
                        start = at + 1;
                    }
                    if start > 0 {
                        parts.push((&expression[start..], flow.max(way)));
                        break;
                    }
                }
            }
        }
        for (part, flow) in parts {
            self.follow(part, column, flow, resolves_names);
        }
    }

    fn store(&mut self, node: &Node<'_>, column: &ColumnRef, flow: Flow) {
        let string = || Some(node.token.text.strip_prefix('\'')?.strip_suffix('\'')?.to_owned());
        let source = (node.token.placeholder().map(Source::Placeholder)).or_else(|| string().map(Source::String));
        if let Some(source) = source {
            self.push(source, column, flow);
        }
    }

    fn push_json(&mut self, origins: Vec<Origin>, column: &ColumnRef, flow: Flow) {
        for (placeholder, path) in origins {
            let source = Source::Json(placeholder, path);
            // An expression in parentheses or in `coalesce` is traced once with them and once without.
            let latest = self.writes.last().and_then(|write| write.stores.last());
            if latest.is_none_or(|latest| latest.source != source || latest.column != *column) {
                self.push(source, column, flow);
            }
        }
    }

    fn push(&mut self, source: Source, column: &ColumnRef, flow: Flow) {
        if let Some(write) = self.writes.last_mut() {
            let column = column.clone();
            write.stores.push(Store { column, source, flow });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Dialect;
    use crate::statement::tokens::tokens;

    /// Formats each store as `table.column<number`, with a letter for any but a direct flow.
    fn stores(text: &str) -> String {
        let mut shown = Vec::new();
        for write in find(&tokens(text, Dialect::Postgres)) {
            for Store { column, source, flow } in write.stores {
                let column = match column {
                    ColumnRef::Named(name) => name.to_string(),
                    ColumnRef::At(position) => position.to_string(),
                    ColumnRef::All => "*".to_owned(),
                };
                let source = match source {
                    Source::Placeholder(index) => (index + 1).to_string(),
                    Source::Items(index) => format!("{}[]", index + 1),
                    Source::Json(index, path) => format!("{}{path:?}", index + 1).replace(['"', ' '], ""),
                    Source::String(text) => format!("'{text}'"),
                };
                shown.push(format!(
                    "{}.{column}<{source}{}",
                    write.table,
                    ["", "p", "a", "m"][flow as usize]
                ));
            }
        }
        shown.join(" ")
    }

    #[test]
    fn each_value_is_followed_to_its_column() {
        for (text, expected) in [
            (
                "insert into t values ($1, 2, '007'), ($2, $3, f($4))",
                "t.0<1 t.2<'007' t.0<2 t.1<3",
            ),
            (
                "insert or replace into s.\"T\" as x (a, \"b\") select $1 as y, $2 from u where c = $3",
                "s.\"T\".a<1p s.\"T\".b<2p",
            ),
            (
                "insert into t (a) values ($1) on conflict (a) do update set b = $2, c = excluded.c where d = $3",
                "t.a<1 t.b<2",
            ),
            (
                "update only t set a = coalesce($1, a), b = case when $2 then $3 else nullif($4, '') end where c = $5",
                "t.a<1p t.b<3p t.b<4p",
            ),
            (
                "update t set a = a - $1, b = (b + $2) * $3, c = $4::int, d = round($5), e = e > $6, (f, g) = ($7, 1)",
                "t.a<1a t.b<2m t.b<3m t.f<7p",
            ),
            (
                "update t set a = v.x from (values ($1, $2), ($3, $4)) as v (id, x) where t.id = v.id",
                "t.a<2p t.a<4p",
            ),
            (
                "with v as (select $1 as x, $2 y) insert into t (a, b) select y, x from v",
                "t.a<2p t.b<1p",
            ),
            ("with v (x) as (values ($1)) insert into t select * from v", "t.0<1p"),
            (
                "with n as (insert into t (a) values ($1) returning id) update u set b = $2 from n",
                "u.b<2 t.a<1",
            ),
            (
                "merge into t using u on t.id = $1 when matched then update set a = $2 when not matched then insert (b) values ($3)",
                "t.a<2 t.b<3",
            ),
            (
                "insert into t select * from unnest($1::int[], $2::numeric[])",
                "t.1<2[]p",
            ),
            (
                "insert into t (a, b) select u.y, $2::numeric from unnest(cast($1 as numeric[])) as u (y)",
                "t.a<1[]p t.b<2p",
            ),
            (
                "insert into t (a, b) select (l.value ->> 'x')::numeric, round(l.value ->> 'y') from json_each($1, '$.all') o, json_each(o.value) l",
                "t.a<1[Member(all),Each,Each,Member(x)]p",
            ),
            (
                "with d as (select $1::jsonb -> 'a' as doc) update t set a = a + (doc #>> '{b,c}')::numeric from d",
                "t.a<1[Member(a),Member(b),Member(c)]a",
            ),
            (
                "insert into t select * from jsonb_to_recordset($1) as r (x numeric, y text)",
                "t.0<1[Each,Member(x)]p t.1<1[Each,Member(y)]p",
            ),
            (
                "insert into t select r.* from jsonb_populate_record(null::t, $1) r",
                "t.*<1[ColumnName]p",
            ),
            (
                "insert into t select * from json_table($1, '$[*]' columns (x numeric, nested path '$.l[*]' columns (y numeric path '$.z')))",
                "t.0<1[Each,Member(x)]p t.1<1[Each,Member(l),Each,Member(z)]p",
            ),
            ("with x as (select $1 from t for update) select * from x", ""),
        ] {
            assert_eq!(stores(text), expected, "{text}");
        }
    }
}
