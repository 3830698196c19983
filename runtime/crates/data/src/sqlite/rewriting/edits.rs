//! The changes to a statement's text, which are collected first and made together.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use crate::sqlite::domains::Domain;

/// The texts to insert into a statement, each before an offset.
#[derive(Default)]
pub(in crate::sqlite) struct Edits {
    /// Of two insertions at one offset, the earlier in this list comes first.
    pub(super) always: VecDeque<(usize, String)>,
    /// These keep indexes from being used, so they are made only if one of `numerals` has text that spells a number.
    pub(super) for_numerals: Vec<(usize, String)>,
    pub numerals: Vec<usize>,
    /// These come after all other insertions at their offset, directly before the token there.
    pub(super) prefixes: Vec<(usize, String)>,
    /// The placeholders whose text must be a number or a time.
    pub expected: Vec<(usize, Domain)>,
    /// The scale of each column of the result, as far as it is known.
    pub scales: Vec<Option<u8>>,
    /// Whether a cast has been replaced by a function of wasmboot's.
    pub has_casts: bool,
    /// The ranges that an insertion at their end replaces.
    pub(super) removed: Vec<Range<usize>>,
    /// Why the statement cannot give the right result.
    pub refusal: Option<String>,
    pub compares_times: bool,
    pub compares_uuids: bool,
    /// Whether it needs the collation for UUIDs, which other programs lack.
    pub collates_uuids: bool,
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.always.is_empty() && self.prefixes.is_empty()
    }

    /// Rounds an expression, outside any other insertions at its ends.
    pub fn round(&mut self, expression: Range<usize>, scale: i64) {
        self.always
            .push_front((expression.start, " wasmboot_round(".to_owned()));
        self.always.push_back((expression.end, format!(", {scale}) ")));
    }

    pub fn apply(&self, text: &str, has_numerals: bool) -> String {
        let for_numerals = self.for_numerals.iter().filter(|_| has_numerals);
        let (ends, starts): (Vec<_>, Vec<_>) = for_numerals.partition(|(_, insertion)| insertion == ")");
        // The insertions for numerals surround a single placeholder, and so are innermost.
        let mut insertions: Vec<_> = ends
            .into_iter()
            .chain(&self.always)
            .chain(starts)
            .chain(&self.prefixes)
            .collect();
        insertions.sort_by_key(|(at, _)| *at);
        let removed: HashMap<_, _> = self.removed.iter().map(|range| (range.end, range.start)).collect();
        let mut rewritten = String::new();
        let mut copied = 0;
        for (at, insertion) in insertions {
            let end = removed.get(at).map_or(*at, |start| copied.max(*start));
            rewritten.push_str(&text[copied..end]);
            rewritten.push_str(insertion);
            copied = *at;
        }
        rewritten + &text[copied..]
    }
}
