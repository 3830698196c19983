//! YAML with anchors and merges. A scalar stays as it was typed until it is bound.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use indexmap::IndexMap;
use saphyr_parser::{BufferedInput, Event, Parser, ScalarStyle, ScanError, Span, Tag};

use super::{Budget, Document, join, lints, lookalikes};
use crate::diagnostics::{Lookalike, Place, Problem, Problems, TextFile};
use crate::environment::source::{MAX_DEPTH, Property, too_deep};

/// How many values aliases may add to one file.
const MAX_ALIASED: usize = 100_000;

const ESCAPE: &str = "put straight quotes around that";

pub(in crate::environment) fn parse(file: &Arc<TextFile>, problems: &mut Problems) -> Vec<Document> {
    let offsets = if file.text.is_ascii() {
        Vec::new()
    } else {
        file.text.char_indices().map(|(at, _)| at).collect()
    };
    let mut reader = Reader {
        file,
        offsets,
        // Given the text itself, it would count bytes in a directive, and every later place would be off.
        parser: Parser::new_from_iter(file.text.chars()),
        anchors: HashMap::new(),
        aliased: 0,
        budget: Budget::new(),
        lookalike_problems: Problems::default(),
    };
    let documents = reader.documents(problems);
    // Any other error follows from the lookalikes.
    let is_explained = reader.lookalike_problems.has_errors();
    problems.extend(reader.lookalike_problems);
    if is_explained {
        return Vec::new();
    }
    problems.capture(documents).unwrap_or_default()
}

struct Node {
    place: Place,
    /// How many values it holds, with aliases expanded.
    size: usize,
    height: usize,
    content: Content,
}

enum Content {
    Scalar(String, ScalarStyle),
    Sequence(Vec<Rc<Node>>),
    Mapping(IndexMap<String, (Place, Rc<Node>)>),
}

struct Reader<'a> {
    file: &'a Arc<TextFile>,
    /// The parser counts characters. This is each one's offset, unless all are ASCII.
    offsets: Vec<usize>,
    parser: Parser<'a, BufferedInput<std::str::Chars<'a>>>,
    anchors: HashMap<usize, Rc<Node>>,
    aliased: usize,
    budget: Budget,
    /// The problems with false spaces and quotes that have been found so far.
    lookalike_problems: Problems,
}

impl<'a> Reader<'a> {
    fn documents(&mut self, problems: &mut Problems) -> Result<Vec<Document>, Problem> {
        let mut documents = Vec::new();
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => return Ok(documents),
                (Event::DocumentStart(_), _) => {}
                _ => continue,
            }
            let first = self.next()?;
            let root = self.value(first, 0)?;
            let mut document = Vec::new();
            match &root.content {
                Content::Mapping(entries) if entries.is_empty() => continue,
                Content::Scalar(text, _) if text.is_empty() => continue,
                Content::Mapping(_) => self.flatten(String::new(), &root.place, &root, &mut document, problems)?,
                _ => {
                    return Err(Problem::error("syntax", "this YAML document has no keys, only text or a list")
                        .at(&root.place)
                        .fix("write `key: value`, with a colon and a space; `key=value` belongs in a .properties file"));
                }
            }
            documents.push(document);
        }
    }

    fn next(&mut self) -> Result<(Event<'a>, Span), Problem> {
        match self.parser.next_event() {
            Some(next) => next.map_err(|error| self.explain(&error)),
            None => Ok((Event::StreamEnd, Span::default())),
        }
    }

    fn offset(&self, character: usize) -> usize {
        if self.offsets.is_empty() {
            return character.min(self.file.text.len());
        }
        self.offsets.get(character).copied().unwrap_or(self.file.text.len())
    }

    /// Where a scalar without quotes is written, if it can hold a lookalike.
    fn unquoted(&self, (event, span): &(Event<'a>, Span)) -> Option<Range<usize>> {
        let may_hold_lookalike = matches!(event, Event::Scalar(text, ScalarStyle::Plain, ..) if !text.is_ascii());
        may_hold_lookalike.then(|| self.offset(span.start.index())..self.offset(span.end.index()))
    }

    /// Reads a node that is not a key.
    fn value(&mut self, event: (Event<'a>, Span), depth: usize) -> Result<Rc<Node>, Problem> {
        if let Some(span) = self.unquoted(&event) {
            let text = &self.file.text;
            let begins_a_line = text[..span.start].trim_end_matches([' ', '-']).ends_with('\n') || span.start == 0;
            let find = |value: &str| {
                let mut lines = value.split_inclusive('\n').scan(0, |end, line| {
                    *end += line.len();
                    Some((*end - line.len(), line))
                });
                if !begins_a_line {
                    lines.next();
                }
                lookalikes::in_value_before_comment(value)
                    .or_else(|| lines.find_map(|(start, line)| Some(lookalikes::in_yaml_line(line)?.shifted(start))))
            };
            lookalikes::check(self.file, span, find, ESCAPE, &mut self.lookalike_problems);
        }
        self.node(event, depth)
    }

    fn node(&mut self, (event, span): (Event<'a>, Span), depth: usize) -> Result<Rc<Node>, Problem> {
        let place = self
            .file
            .place(self.offset(span.start.index())..self.offset(span.end.index()));
        if depth > MAX_DEPTH {
            return Err(too_deep().at(&place));
        }
        let (anchor, tag, content) = match event {
            Event::Alias(anchor) => return self.alias(anchor, depth).map_err(|problem| problem.at(&place)),
            Event::Scalar(text, style, anchor, tag) => {
                let is_null =
                    style == ScalarStyle::Plain && tag.is_none() && matches!(&*text, "~" | "null" | "Null" | "NULL");
                let text = if is_null { String::new() } else { text.into_owned() };
                (anchor, tag, Content::Scalar(text, style))
            }
            Event::SequenceStart(anchor, tag) => (anchor, tag, self.sequence(depth)?),
            Event::MappingStart(anchor, tag) => (anchor, tag, self.mapping(depth)?),
            _ => return Err(Problem::error("syntax", "expected a value").at(&place)),
        };
        refuse_unknown(tag.as_deref()).map_err(|problem| problem.at(&place))?;
        let children: Vec<&Rc<Node>> = match &content {
            Content::Scalar(..) => Vec::new(),
            Content::Sequence(items) => items.iter().collect(),
            Content::Mapping(entries) => entries.values().map(|(_, value)| value).collect(),
        };
        let node = Rc::new(Node {
            place,
            size: 1 + children.iter().map(|child| child.size).sum::<usize>(),
            height: children.iter().map(|child| child.height + 1).max().unwrap_or(0),
            content,
        });
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, depth: usize) -> Result<Rc<Node>, Problem> {
        let node = self.anchors.get(&anchor).cloned().ok_or_else(|| {
            Problem::error("unknown-alias", "this alias is inside the value that it refers to")
                .fix("refer to a value that ends before it")
        })?;
        self.aliased += node.size;
        if self.aliased > MAX_ALIASED {
            let message = format!("aliases expand to more than {MAX_ALIASED} values");
            return Err(Problem::error("too-large", message).fix("nest fewer aliases"));
        }
        if depth + node.height > MAX_DEPTH {
            return Err(too_deep());
        }
        Ok(node)
    }

    fn sequence(&mut self, depth: usize) -> Result<Content, Problem> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Content::Sequence(items)),
                item => items.push(self.value(item, depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Content, Problem> {
        let mut entries = IndexMap::new();
        let mut written = HashSet::new();
        loop {
            let (name, key) = match self.next()? {
                (Event::MappingEnd, _) => return Ok(Content::Mapping(entries)),
                // A key called `null` keeps its name.
                (Event::Scalar(name, style, anchor, tag), span) => {
                    (Some(name.to_string()), (Event::Scalar(name, style, anchor, tag), span))
                }
                other => (None, other),
            };
            if let Some(span) = self.unquoted(&key) {
                lookalikes::check(
                    self.file,
                    span,
                    lookalikes::in_key,
                    ESCAPE,
                    &mut self.lookalike_problems,
                );
            }
            let key = self.node(key, depth + 1)?;
            let Content::Scalar(text, style) = &key.content else {
                let problem = Problem::error("syntax", "a key must be plain text").at(&key.place);
                return Err(problem.fix("put quotes around a key or value that starts with `{` or `[`"));
            };
            let name = name.unwrap_or_else(|| text.clone());
            let value = self.next()?;
            let value = self.value(value, depth + 1)?;
            if name == "<<" && *style == ScalarStyle::Plain {
                merge(&value, &mut entries).map_err(|problem| problem.at(&key.place))?;
            } else if written.insert(name.clone()) {
                entries.insert(name, (key.place.clone(), value));
            } else {
                let problem = Problem::error("duplicate-key", format!("`{name}` is set twice"));
                return Err(problem.at(&key.place).fix("remove or merge one of the two"));
            }
        }
    }

    fn flatten(
        &mut self,
        name: String,
        key_place: &Place,
        node: &Node,
        out: &mut Document,
        problems: &mut Problems,
    ) -> Result<(), Problem> {
        let first = out.len();
        let (text, style) = match &node.content {
            Content::Scalar(text, style) => (text.as_str(), Some(*style)),
            Content::Sequence(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.flatten(format!("{name}[{index}]"), &item.place, item, out, problems)?;
                }
                ("", None)
            }
            Content::Mapping(entries) => {
                for (key, (place, value)) in entries {
                    self.flatten(join(&name, key), place, value, out, problems)?;
                }
                ("", None)
            }
        };
        self.budget
            .spend(name.len() + text.len())
            .map_err(|problem| problem.at(key_place))?;
        if let Some(inner) = out.get_mut(first) {
            inner.table_places.push(key_place.clone());
            return Ok(());
        }
        // The parser puts an absent value where the next token starts, often on a later line.
        let place = if text.is_empty() { key_place } else { &node.place };
        let property = Property {
            key_place: key_place.clone(),
            ..Property::new(name, text, place.clone())
        };
        if style == Some(ScalarStyle::DoubleQuoted) {
            lints::check_backslashes(&property, problems);
        }
        out.push(property);
        Ok(())
    }

    /// The parser often notices a line that has lost its structure only at the next one.
    fn lookalike_before(&self, at: usize) -> Option<Lookalike> {
        let mut end = self.file.line_at(at).1.end;
        let lines = self.file.text[..end].rsplit('\n').map(|line| {
            let start = end - line.len();
            end = start.saturating_sub(1);
            (start, line)
        });
        let mut latest = lines.filter(|(_, line)| !line.is_empty()).take(2);
        latest.find_map(|(start, line)| {
            let has_open_string = line.matches('"').count() % 2 == 1;
            let closing = Lookalike::at_end(line).filter(|last| last.is_quote() && has_open_string);
            Some(lookalikes::in_yaml_line(line).or(closing)?.shifted(start))
        })
    }

    fn explain(&self, error: &ScanError) -> Problem {
        let at = self.offset(error.marker().index());
        if let Some(found) = self.lookalike_before(at) {
            return lookalikes::syntax_error("YAML", &found).at(&self.file.place(found.span.clone()));
        }
        let line = &self.file.text[self.file.line_at(at).1];
        let indentation = &line[..line.len() - line.trim_start().len()];
        let reason = error.info();
        let problem = if indentation.contains('\t') || reason.contains("tab") {
            Problem::error("syntax", "YAML does not allow tabs for indentation").fix("indent with spaces")
        } else if reason.contains("unknown anchor") {
            Problem::error("unknown-alias", "this alias has no anchor before it")
                .fix("define it with `&name`, or put quotes around a value that starts with `*`")
        } else if reason.contains("escape") || reason.contains("hexadecimal") {
            Problem::error(
                "syntax",
                "a backslash in double quotes starts an escape, and this is not one",
            )
            .fix(format!(
                "for a Windows path, {}, or use 'single quotes'",
                lints::PATH_FIX
            ))
        } else if reason.contains("recursion") {
            too_deep()
        } else {
            Problem::error("syntax", format!("this is not valid YAML: {reason}")).fix(
                "check the indentation, and put straight quotes around a value that holds `: ` or starts with a symbol",
            )
        };
        problem.at(&self.file.place(at..at + 1))
    }
}

/// Adds the entries of a mapping, or of a list of mappings, that are not there yet.
fn merge(value: &Rc<Node>, entries: &mut IndexMap<String, (Place, Rc<Node>)>) -> Result<(), Problem> {
    let mappings = match &value.content {
        Content::Sequence(items) => items.as_slice(),
        _ => std::slice::from_ref(value),
    };
    for mapping in mappings {
        let Content::Mapping(more) = &mapping.content else {
            return Err(Problem::error("syntax", "`<<` merges mappings only").fix("write `<<: *name`"));
        };
        for (key, entry) in more {
            entries.entry(key.clone()).or_insert_with(|| entry.clone());
        }
    }
    Ok(())
}

fn refuse_unknown(tag: Option<&Tag>) -> Result<(), Problem> {
    match tag.filter(|tag| !tag.is_yaml_core_schema()) {
        None => Ok(()),
        // The tag is not quoted: it may be a password that starts with `!`.
        Some(_) => Err(Problem::error(
            "unknown-tag",
            "a value that starts with `!` is a YAML tag, and this one is unknown",
        )
        .fix("put quotes around the value")),
    }
}
