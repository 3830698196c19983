//! Traces an expression back to the place in a JSON argument that it is taken from.

use std::collections::HashMap;

use super::queries::{Nodes, column_names, is_alias};
use super::tree::{Node, split_at_commas};
use crate::json_path::{self, Step};

/// Names may refer to each other in a loop, and a statement may be hostile.
const MAX_DEPTH: usize = 24;
const MAX_STEPS: usize = 1 << 20;

/// A cast to one of these types changes no value.
const EXACT_TYPES: [&str; 9] = [
    "json",
    "jsonb",
    "text",
    "varchar",
    "numeric",
    "decimal",
    "float8",
    "double",
    "precision",
];

/// A placeholder's index, and a path into its argument.
pub(super) type Origin = (usize, Vec<Step>);

/// A function in `from` that makes rows of JSON.
struct TableFunction<'t, 'a> {
    alias: Option<&'t str>,
    document: Nodes<'t, 'a>,
    /// Each column's name, with its path from the document.
    columns: Vec<(String, Vec<Step>)>,
    /// The path to each record, if the columns are those of a type that the statement only names.
    records: Option<Vec<Step>>,
}

#[derive(Default)]
pub(super) struct Tracer<'t, 'a> {
    functions: Vec<TableFunction<'t, 'a>>,
    steps_taken: usize,
}

/// The expressions that subqueries give each name, in lower case.
pub(super) type Definitions<'t, 'a> = HashMap<String, Vec<Nodes<'t, 'a>>>;

impl<'t, 'a> Tracer<'t, 'a> {
    pub fn note_table_functions(&mut self, level: Nodes<'t, 'a>) {
        for at in 0..level.len() {
            self.functions.extend(TableFunction::parse(&level[at..]));
        }
    }

    /// Returns what `select *` takes from the last table function: the origins of each of its columns, and those of
    /// the columns that are matched by name.
    pub fn trace_star(&mut self, definitions: &Definitions<'t, 'a>) -> (Vec<Vec<Origin>>, Vec<Origin>) {
        let Some(function) = self.functions.last() else {
            return (Vec::new(), Vec::new());
        };
        let paths = Vec::from_iter(function.columns.iter().map(|(_, path)| path.clone()));
        let records = function.records.clone();
        let documents = self.trace_at(function.document, definitions, 0);
        let by_position = paths.iter().map(|path| extended(documents.clone(), path)).collect();
        let by_name = records.map(|path| extended(extended(documents, &path), &[Step::ColumnName]));
        (by_position, by_name.unwrap_or_default())
    }

    /// Returns the parts of arguments that an expression stands for. A whole argument is not among them.
    pub fn trace(&mut self, expression: Nodes<'t, 'a>, definitions: &Definitions<'t, 'a>) -> Vec<Origin> {
        let mut origins = self.trace_at(expression, definitions, 0);
        origins.retain(|(_, path)| !path.is_empty());
        origins
    }

    fn trace_at(&mut self, expression: Nodes<'t, 'a>, definitions: &Definitions<'t, 'a>, depth: usize) -> Vec<Origin> {
        self.steps_taken += expression.len() + 1;
        if depth > MAX_DEPTH || self.steps_taken > MAX_STEPS {
            return Vec::new();
        }
        match expression {
            [only] if let Some(placeholder) = only.token.placeholder() => return vec![(placeholder, Vec::new())],
            [column] if column.token.name().is_some() => return self.trace_name(None, column, definitions, depth),
            [table, dot, column] if dot.is(&["."]) => {
                return self.trace_name(table.token.name(), column, definitions, depth);
            }
            _ => {}
        }
        match extraction(expression) {
            Some((document, path)) => extended(self.trace_at(document, definitions, depth + 1), &path),
            None => Vec::new(),
        }
    }

    fn trace_name(
        &mut self,
        qualifier: Option<&str>,
        column: &Node<'_>,
        definitions: &Definitions<'t, 'a>,
        depth: usize,
    ) -> Vec<Origin> {
        let name = column.token.name().unwrap_or_default();
        self.steps_taken += self
            .functions
            .iter()
            .map(|function| function.columns.len() + 1)
            .sum::<usize>();
        let is_qualifier = |function: &TableFunction<'_, '_>| {
            (function.alias.zip(qualifier)).is_some_and(|(alias, qualifier)| alias.eq_ignore_ascii_case(qualifier))
        };
        let names_a_function = self.functions.iter().any(is_qualifier);
        let mut sources = Vec::new();
        for function in &self.functions {
            if !names_a_function || is_qualifier(function) {
                sources.extend(function.path_of(name).map(|path| (function.document, path)));
            }
        }
        if !names_a_function {
            let defined = definitions.get(&name.to_lowercase()).into_iter().flatten();
            sources.extend(defined.map(|expression| (*expression, Vec::new())));
        }
        // An expression cannot be its own source, though `json_each(value)` and `select doc -> 'a' as doc` look so.
        let holds_the_name = |expression: Nodes<'_, '_>| {
            let ends = expression.first().zip(expression.last());
            ends.is_some_and(|(first, last)| (first.token.offset..last.end).contains(&column.token.offset))
        };
        let mut origins = Vec::new();
        self.steps_taken += sources.len();
        for (expression, path) in sources {
            if !holds_the_name(expression) {
                origins.extend(extended(self.trace_at(expression, definitions, depth + 1), &path));
            }
        }
        origins
    }
}

fn extended(mut origins: Vec<Origin>, steps: &[Step]) -> Vec<Origin> {
    for (_, path) in &mut origins {
        path.extend(steps.iter().take(MAX_DEPTH).cloned());
    }
    origins
}

/// Returns a function's name without `json_` or `jsonb_`, and without `_text`.
fn json_function(name: &Node<'_>) -> Option<String> {
    let name = name.token.name()?.to_ascii_lowercase();
    let rest = name.strip_prefix("json_").or(name.strip_prefix("jsonb_"))?;
    Some(rest.trim_end_matches("_text").to_owned())
}

/// Whether the node at `at` is part of `->`, `->>`, `#>` or `#>>`.
pub(crate) fn is_in_an_arrow(nodes: Nodes<'_, '_>, at: usize) -> bool {
    let starts_one = |at: usize| matches!(&nodes[at..], [shaft, head, ..] if shaft.is(&["-", "#"]) && head.is(&[">"]) && shaft.end == head.token.offset);
    starts_one(at) || (nodes[at].is(&[">"]) && (at.saturating_sub(2)..at).any(starts_one))
}

/// Splits an expression into the one that it takes a value from, and the path to that value.
fn extraction<'t, 'a>(expression: Nodes<'t, 'a>) -> Option<(Nodes<'t, 'a>, Vec<Step>)> {
    let is_exact = |ty: Nodes<'_, '_>| ty.iter().all(|word| word.is(&EXACT_TYPES));
    if let Some(head) = (0..expression.len()).rfind(|at| is_in_an_arrow(expression, *at)) {
        let shaft = (0..head).rfind(|at| !expression[*at].is(&[">"]))?;
        let key = &expression[head + 1..];
        let is_one_key = matches!(key, [_] | [_, _]) || key.get(1).is_some_and(|sign| sign.is(&["::", "."]));
        let path = match string(key) {
            Some(list) if expression[shaft].is(&["#"]) => {
                let names = list.trim_matches(['{', '}']).split(',');
                names
                    .map(|name| Step::Member(name.trim_matches([' ', '"']).to_owned()))
                    .collect()
            }
            _ => steps(key),
        };
        return is_one_key.then_some((&expression[..shaft], path));
    }
    if let Some(at) = expression.iter().rposition(|node| node.is(&["::"])) {
        return is_exact(&expression[at + 1..]).then_some((&expression[..at], Vec::new()));
    }
    match expression {
        [group] if group.is_parenthesized() => Some((&group.children, Vec::new())),
        [document @ .., subscript] if subscript.is(&["["]) => Some((document, steps(&subscript.children))),
        [cast, group] if cast.is(&["cast"]) => {
            let at = group.children.iter().rposition(|node| node.is(&["as"]))?;
            is_exact(&group.children[at + 1..]).then_some((&group.children[..at], Vec::new()))
        }
        [function, group] if group.is_parenthesized() => {
            let mut arguments = split_at_commas(&group.children);
            let document = arguments.next()?;
            if function.is(&["json", "jsonb", "to_json", "to_jsonb", "coalesce", "ifnull", "nullif"]) {
                return Some((document, Vec::new()));
            }
            let path = match &*json_function(function)? {
                "extract" | "value" | "query" | "path_query" | "path_query_first" => steps(arguments.next()?.get(..1)?),
                "extract_path" => arguments.flat_map(steps).collect(),
                "array_elements" => vec![Step::Each],
                "object_keys" => vec![Step::Keys],
                _ => return None,
            };
            Some((document, path))
        }
        _ => None,
    }
}

fn string<'a>(expression: Nodes<'_, 'a>) -> Option<&'a str> {
    expression.first()?.token.text.strip_prefix('\'')?.strip_suffix('\'')
}

/// Reads a member's name, an index or a path. One that is computed stands for every child.
fn steps(key: Nodes<'_, '_>) -> Vec<Step> {
    match string(key) {
        Some(path) if ["$", "lax $", "strict $"].iter().any(|start| path.starts_with(start)) => json_path::parse(path),
        Some(name) => vec![Step::Member(name.to_owned())],
        None => {
            let number = String::from_iter(key.iter().map(|node| node.token.text));
            vec![number.parse().map_or(Step::Each, Step::Index)]
        }
    }
}

/// Adds the columns in the `columns (…)` of a `json_table`, or of a `nested path` in one, whose rows are at `rows`.
fn add_table_columns(clause: Nodes<'_, '_>, rows: &[Step], columns: &mut Vec<(String, Vec<Step>)>) {
    let Some(list) = clause.windows(2).find(|pair| pair[0].is(&["columns"])) else {
        return;
    };
    for definition in split_at_commas(&list[1].children) {
        let Some(name) = definition.first().and_then(|first| first.token.name()) else {
            continue;
        };
        let own = match definition.iter().position(|node| node.token.is_string()) {
            Some(at) if definition[..at].last().is_some_and(|word| word.is(&["path", "nested"])) => {
                steps(&definition[at..])
            }
            _ => vec![Step::Member(name.to_owned())],
        };
        let path = Vec::from_iter(rows.iter().chain(&own).take(MAX_DEPTH).cloned());
        if definition[0].is(&["nested"]) {
            add_table_columns(definition, &path, columns);
        } else {
            columns.push((name.to_owned(), path));
        }
    }
}

impl<'t, 'a> TableFunction<'t, 'a> {
    /// `nodes` begin with the function's name.
    fn parse(nodes: Nodes<'t, 'a>) -> Option<Self> {
        let [name, group, rest @ ..] = nodes else {
            return None;
        };
        let kind = group.is_parenthesized().then(|| json_function(name))??;
        let arguments = Vec::from_iter(split_at_commas(&group.children));
        let skipped = rest
            .iter()
            .take(3)
            .take_while(|word| word.is(&["with", "ordinality", "as"]));
        let rest = &rest[skipped.count()..];
        let alias = rest
            .first()
            .filter(|node| is_alias(node))
            .and_then(|node| node.token.name());
        let names = rest
            .get(usize::from(alias.is_some()))
            .filter(|node| node.is_parenthesized());
        let names = names.map(column_names).unwrap_or_default();

        let root = arguments
            .get(1)
            .and_then(|path| path.get(..1))
            .map(steps)
            .unwrap_or_default();
        let column = |name: &str, steps: &[Step]| (name.to_owned(), [&root, steps].concat());
        let rows = if kind.ends_with("set") {
            vec![Step::Each]
        } else {
            Vec::new()
        };
        let mut function = Self {
            alias,
            document: arguments[0],
            columns: Vec::new(),
            records: None,
        };
        function.columns = match &*kind {
            "each" => vec![
                column("key", &[Step::Keys]),
                column("value", &[Step::Each]),
                column("atom", &[Step::Each, Step::Scalar]),
            ],
            "tree" => vec![
                column("key", &[Step::Descendants, Step::Keys]),
                column("value", &[Step::Descendants, Step::Scalar]),
                column("atom", &[Step::Descendants, Step::Scalar]),
            ],
            "array_elements" => vec![column("value", &[Step::Each])],
            "path_query" => vec![column("value", &[])],
            "object_keys" => vec![column("value", &[Step::Keys])],
            "to_record" | "to_recordset" => {
                let member = |name: &str| [&rows[..], &[Step::Member(name.to_owned())]].concat();
                names.iter().map(|name| (name.to_string(), member(name))).collect()
            }
            "table" => {
                let mut columns = Vec::new();
                add_table_columns(&group.children, &root, &mut columns);
                columns
            }
            "populate_record" | "populate_recordset" => {
                function.document = arguments.get(1)?;
                function.records = Some(rows);
                Vec::new()
            }
            _ => return None,
        };
        for ((own, _), given) in function.columns.iter_mut().zip(&names) {
            *own = given.to_string();
        }
        Some(function)
    }

    fn path_of(&self, name: &str) -> Option<Vec<Step>> {
        if let Some(records) = &self.records {
            return Some([&records[..], &[Step::Member(name.to_owned())]].concat());
        }
        match &self.columns[..] {
            // The alias of a function with one column also names that column.
            [(_, path)] if self.alias.is_some_and(|alias| alias.eq_ignore_ascii_case(name)) => Some(path.clone()),
            columns => (columns.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))).map(|(_, path)| path.clone()),
        }
    }
}
