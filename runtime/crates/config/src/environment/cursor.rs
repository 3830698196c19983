//! A position in all sources at once: the one place where precedence and relaxed names are decided.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;

use super::ConfigAccess;
use super::key::{Key, index, uniform, words};
use super::source::{Kind, Node, Property, Source};
use super::variables::after_name;
use crate::diagnostics::{Place, Problem};
use crate::policy::Policy;

/// A property with the source that holds it.
#[derive(Debug, Clone, Copy)]
pub struct Found<'a> {
    pub source: &'a Source,
    pub property: &'a Property,
}

#[derive(Debug, Clone, Copy)]
struct Position<'a> {
    source: &'a Source,
    node: &'a Node,
    /// Hides the values that are not meant for this bean.
    reader: Option<&'a ConfigAccess>,
    /// Its strength among the positions of the table that was `ranked`. Lower is stronger.
    rank: usize,
}

impl<'a> Position<'a> {
    fn found(self) -> Option<Found<'a>> {
        let property = self.node.property.as_ref()?;
        Some(Found {
            source: self.source,
            property,
        })
        .filter(|found| self.reader.is_none_or(|access| access.owns(*found)))
    }

    fn is_variable(self) -> bool {
        self.source.kind == Kind::Variables
    }

    fn has_items(self) -> bool {
        let mut children = self.node.children.iter();
        children.any(|child| index(&child.spelling).is_some())
    }
}

/// A list, which comes whole from the strongest source that has it.
pub enum List<'a> {
    Absent,
    /// Items separated by commas.
    Joined(Found<'a>),
    Items(Vec<Cursor<'a>>),
}

#[derive(Debug, Clone)]
pub struct Cursor<'a> {
    pub key: Key,
    /// The nodes at this key, strongest first.
    positions: Vec<Position<'a>>,
    policy: &'a Arc<Policy>,
}

impl<'a> Cursor<'a> {
    pub(super) fn root(sources: impl Iterator<Item = &'a Source>, policy: &'a Arc<Policy>) -> Self {
        let positions = sources.map(|source| Position {
            source,
            node: &source.root,
            reader: None,
            rank: 0,
        });
        Self {
            key: Key::default(),
            positions: positions.collect(),
            policy,
        }
    }

    pub fn policy(&self) -> &'a Arc<Policy> {
        self.policy
    }

    /// Steps down to a property, in any spelling.
    pub fn child(&self, element: &str) -> Self {
        self.step(element, |_| true)
    }

    /// Returns `false` if `child` would surely find nothing. It is far cheaper, and most keys are never set.
    pub(super) fn may_have(&self, element: &str) -> bool {
        let mut uniform_element = None;
        let mut parents = self.positions.iter().filter(|at| !at.node.children.is_empty());
        parents.any(|at| {
            at.is_variable()
                || at
                    .node
                    .has_child(uniform_element.get_or_insert_with(|| uniform(element)))
        })
    }

    /// Steps down to a name that keeps its spelling, such as a bean's. Environment variables
    /// cannot spell it exactly, so they still match in any way.
    pub fn named(&self, name: &str) -> Self {
        self.step(name, |spelling| spelling == name)
    }

    pub fn at(&self, key: &Key) -> Self {
        // Each step copies the key so far, which would take quadratic time for a long key.
        let step = |cursor: Self, element: &String| cursor.with_key(Key::default()).child(element);
        let below = key.elements().iter().fold(self.clone(), step);
        below.with_key(self.key.join(key))
    }

    fn step(&self, element: &str, accepts: impl Fn(&str) -> bool) -> Self {
        let mut positions = Vec::new();
        for &position in &self.positions {
            let mut nodes = position.node.matching(element);
            if !position.is_variable() {
                nodes.retain(|node| accepts(&node.spelling));
            } else if let words @ [_, _, ..] = words(element).as_slice() {
                // `max-size` is `MAXSIZE`, and also `MAX_SIZE`, which was read as two elements.
                let start = vec![position.node];
                nodes.extend(words.iter().fold(start, |nodes, word| {
                    nodes.iter().flat_map(|node| node.matching(word)).collect()
                }));
            }
            positions.extend(nodes.into_iter().map(|node| Position { node, ..position }));
        }
        Self {
            key: self.key.child(element),
            positions,
            policy: self.policy,
        }
    }

    /// Steps down from the root to the properties under a bean's own name.
    pub(super) fn owned_by(&self, access: &'a ConfigAccess) -> Self {
        let mut own = self.child(&access.bean);
        if access.is_named_like_reserved_table() {
            own.positions.clear();
        }
        for position in &mut own.positions {
            position.reader = Some(access);
        }
        own
    }

    /// Adds `weaker` behind this cursor, to supply whatever it lacks.
    pub fn over(mut self, weaker: Self) -> Self {
        self.positions.extend(weaker.positions);
        self
    }

    /// Remembers the order of the sources here, for `merged` further down.
    pub fn ranked(mut self) -> Self {
        for (rank, position) in self.positions.iter_mut().enumerate() {
            position.rank = rank;
        }
        self
    }

    /// Joins two names for one thing below a `ranked` table. The stronger source wins, whichever name it uses.
    pub fn merged(self, other: Self) -> Self {
        let mut both = self.over(other);
        both.positions.sort_by_key(|position| position.rank);
        both
    }

    pub fn only(mut self, keep: impl Fn(&Source) -> bool) -> Self {
        self.positions.retain(|position| keep(position.source));
        self
    }

    /// The same values under another key, for messages.
    pub fn with_key(mut self, key: Key) -> Self {
        self.key = key;
        self
    }

    /// The items of the list at this key. Binding it reports what is wrong with a list that has none.
    pub fn items(&self) -> Vec<Self> {
        match self.list() {
            Ok(List::Items(items)) => items,
            _ => Vec::new(),
        }
    }

    pub fn exists(&self) -> bool {
        !self.positions.is_empty()
    }

    /// The values at this key, the winner first.
    pub fn values(&self) -> impl Iterator<Item = Found<'a>> {
        self.positions.iter().filter_map(|position| position.found())
    }

    pub fn value(&self) -> Option<Found<'a>> {
        self.values().next()
    }

    /// The strongest source that has anything at or below this key.
    pub fn strongest_source(&self) -> Option<&'a Source> {
        Some(self.positions.first()?.source)
    }

    /// The value, unless a stronger source has a table here.
    pub(super) fn strongest_value(&self) -> Option<Found<'a>> {
        self.positions.first()?.found()
    }

    /// Where the key is written, with the kind of source: a file that defines it, if any.
    pub fn key_place(&self) -> Option<(&'a Place, Kind)> {
        let mut weakest_first = self.positions.iter().rev();
        weakest_first.find_map(|at| Some((at.node.place.as_ref()?, at.source.kind)))
    }

    /// The elements below this key as files and arguments spell them, in the order they were first
    /// written.
    pub fn written_names(&self) -> Vec<&'a str> {
        let written = self.positions.iter().rev().filter(|at| !at.is_variable());
        let names = written.flat_map(|at| &at.node.children);
        let mut seen = HashSet::new();
        names
            .map(|child| child.spelling.as_str())
            .filter(|name| seen.insert(*name))
            .collect()
    }

    /// The written names, and the first word of each variable that is below none of them, in lower case.
    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<String> = self.written_names().into_iter().map(str::to_owned).collect();
        for (key, _) in self.clone().only(|source| source.kind == Kind::Variables).leaves() {
            if !names.iter().any(|name| after_name(key.elements(), name).is_some()) {
                names.extend(key.elements().first().cloned());
            }
        }
        names
    }

    pub fn list(&self) -> Result<List<'a>, Problem> {
        let mut positions = self.positions.iter();
        let Some(&first) = positions.find(|at| at.has_items() || at.found().is_some()) else {
            return Ok(List::Absent);
        };
        if let Some(found) = first.found().filter(|_| !first.has_items()) {
            return Ok(List::Joined(found));
        }
        let whole = self.clone().only(|source| std::ptr::eq(source, first.source));
        let children = whole.positions.iter().flat_map(|at| &at.node.children);
        let mut indexes: Vec<_> = children
            .filter_map(|child| Some((index(&child.spelling)?, &child.place)))
            .collect();
        indexes.sort_by_key(|(index, _)| *index);
        indexes.dedup_by_key(|(index, _)| *index);
        let mut items = Vec::new();
        for (expected, (index, place)) in indexes.into_iter().enumerate() {
            if index != expected {
                let message = format!("the list `{}` has item {index} but no item {expected}", self.key);
                let fix = "number the items from 0 without gaps, all in one source";
                return Err(Problem::error("index-gap", message).at(place).fix(fix));
            }
            items.push(whole.child(&index.to_string()));
        }
        Ok(List::Items(items))
    }

    /// The winning values below this key, by keys relative to it.
    pub fn leaves(&self) -> Vec<(Key, Found<'a>)> {
        let mut leaves = Vec::new();
        let written = Key::default();
        self.collect_written(&written, &mut leaves);
        // A variable that supplies none of the keys written elsewhere is a key of its own.
        let mut known: HashSet<String> = leaves.iter().map(|(key, _)| key.squashed()).collect();
        for position in self.positions.iter().filter(|at| at.is_variable()) {
            collect_variables(*position, &written, &mut known, &mut leaves);
        }
        leaves
    }

    fn collect_written(&self, relative: &Key, leaves: &mut Vec<(Key, Found<'a>)>) {
        let mut names = IndexMap::new();
        for name in self.written_names() {
            names.entry(uniform(name)).or_insert(name);
        }
        let is_list = !names.is_empty() && names.values().all(|name| index(name).is_some());
        let is_top = relative.elements().is_empty();
        if is_list && !is_top && names.contains_key("0") {
            match self.list() {
                Ok(List::Joined(found)) => return leaves.push((relative.clone(), found)),
                Ok(List::Items(items)) => {
                    for (index, item) in items.iter().enumerate() {
                        item.collect_written(&relative.child(&index.to_string()), leaves);
                    }
                    return;
                }
                // Numbers with gaps are the keys of a map, such as status codes.
                Ok(List::Absent) | Err(_) => {}
            }
        }
        if let Some(found) = self.value().filter(|_| !is_top) {
            leaves.push((relative.clone(), found));
        }
        for name in names.values() {
            self.child(name).collect_written(&relative.child(name), leaves);
        }
    }
}

fn collect_variables<'a>(
    position: Position<'a>,
    relative: &Key,
    known: &mut HashSet<String>,
    leaves: &mut Vec<(Key, Found<'a>)>,
) {
    for node in &position.node.children {
        let key = relative.child(&node.spelling.to_lowercase());
        let child = Position { node, ..position };
        if let Some(found) = child.found().filter(|_| known.insert(key.squashed())) {
            leaves.push((key.clone(), found));
        }
        collect_variables(child, &key, known, leaves);
    }
}
