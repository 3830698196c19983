//! Finds the patterns that a path may match, in a time that depends on the path and not on their number.
//!
//! The index is a trie of segments. It knows only literals: variables, wildcards and regular expressions all share one
//! edge, so a pattern that it finds must still be matched. Patterns that begin with a catch-all, such as `/**/*.css`,
//! are in a second trie, which is walked from the path's end.

use std::collections::HashMap;

use super::{Pattern, RequestPath};

/// A longer pattern is found by this many of its segments, which bounds the recursion.
const MAX_DEPTH: usize = 32;

/// An index of a list of patterns, which it knows by their positions.
#[derive(Default)]
pub struct PatternIndex {
    by_start: Node,
    by_end: Node,
}

#[derive(Default)]
struct Node {
    literals: HashMap<Box<str>, Node>,
    any_text: Option<Box<Node>>,
    /// The patterns for paths that end here.
    exact: Vec<usize>,
    /// The patterns for paths that end here or go on.
    open: Vec<usize>,
}

impl PatternIndex {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a Pattern>) -> Self {
        let mut index = Self::default();
        for (position, pattern) in patterns.into_iter().enumerate() {
            let [start, end] = pattern.literals();
            if end.len() > 0 {
                index.by_end.descendant(end.rev()).open.push(position);
            } else if pattern.has_catch_all() || start.len() > MAX_DEPTH {
                index.by_start.descendant(start).open.push(position);
            } else {
                index.by_start.descendant(start).exact.push(position);
            }
        }
        index
    }

    /// Visits the position of each pattern that may match, once and in no particular order.
    pub(super) fn for_each_candidate(&self, path: &RequestPath<'_>, mut visit: impl FnMut(usize)) {
        let mut segments = path.segments();
        // Every pattern begins with the empty segment before the leading slash.
        segments.next();
        self.by_end.walk(segments.clone().rev(), &mut visit);
        self.by_start.walk(segments, &mut visit);
    }

    /// Returns the lowest position that `is_match` accepts. It is asked only about patterns that may match the path,
    /// and must check that they do.
    pub fn first(&self, path: &RequestPath<'_>, mut is_match: impl FnMut(usize) -> bool) -> Option<usize> {
        let mut first = None;
        self.for_each_candidate(path, |position| {
            if first.is_none_or(|first| position < first) && is_match(position) {
                first = Some(position);
            }
        });
        first
    }
}

impl Node {
    fn descendant<'a>(&mut self, segments: impl Iterator<Item = Option<&'a str>>) -> &mut Self {
        let mut node = self;
        for segment in segments.take(MAX_DEPTH) {
            node = match segment {
                Some(literal) => node.literals.entry(literal.into()).or_default(),
                None => node.any_text.get_or_insert_default(),
            };
        }
        node
    }

    fn walk<'a>(&self, mut segments: impl Iterator<Item = &'a str> + Clone, visit: &mut impl FnMut(usize)) {
        for position in &self.open {
            visit(*position);
        }
        let Some(segment) = segments.next() else {
            for position in &self.exact {
                visit(*position);
            }
            return;
        };
        if let Some(child) = self.literals.get(segment) {
            child.walk(segments.clone(), visit);
        }
        if let Some(child) = &self.any_text {
            child.walk(segments, visit);
        }
    }
}

/// Patterns of which it only matters whether any matches.
pub(crate) struct PatternSet {
    patterns: Vec<Pattern>,
    index: PatternIndex,
}

impl PatternSet {
    pub fn new(patterns: Vec<Pattern>) -> Self {
        let index = PatternIndex::new(&patterns);
        Self { patterns, index }
    }

    pub fn patterns(&self) -> &[Pattern] {
        &self.patterns
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn matches(&self, path: &RequestPath<'_>) -> bool {
        let is_match = |position: usize| self.patterns[position].matches(path);
        !self.is_empty() && self.index.first(path, is_match).is_some()
    }
}
