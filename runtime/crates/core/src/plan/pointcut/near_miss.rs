//! Finds the misspelt name in a pointcut that matches nothing.

use std::collections::BTreeSet;

use super::Pointcut;
use crate::plan::Definition;
use wasmboot_config::diagnostics::nearest;

/// Splits a name or a pattern at its wildcards and at the punctuation of WIT's names.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let without_version = text.split(['@', '=']).next().unwrap_or_default();
    let words = without_version.split(['*', ':', '/', '#']);
    words
        .map(|word| word.trim_matches(['-', ' ']))
        .filter(|word| !word.is_empty())
}

fn names_in(definition: &Definition) -> Vec<&str> {
    let world = &definition.world;
    let mut names: Vec<&str> = definition.names().collect();
    names.extend(world.exports.iter().flat_map(|port| words(port.name.as_str())));
    names.extend(world.exported_functions().map(|function| world.exported(function).0));
    let of_functions = definition.functions.values().map(|function| &function.annotations);
    for annotations in of_functions.chain([&definition.settings.annotations]) {
        names.extend(annotations.0.keys().map(String::as_str));
    }
    names
}

impl Pointcut {
    /// Returns a word of its own that names nothing, and the similar name that does.
    ///
    /// `absent` are the beans that conditions have left out. Only their names are known, so if there are any, only a
    /// pattern for a bean's name can be known to be wrong.
    pub(crate) fn near_miss(&self, definitions: &[Definition], absent: &[&str]) -> Option<(String, String)> {
        let mut known: BTreeSet<&str> = definitions.iter().flat_map(names_in).collect();
        known.extend(absent);
        let mut patterns = Vec::new();
        self.collect_patterns(!absent.is_empty(), &mut patterns);
        patterns.into_iter().flat_map(words).find_map(|word| {
            // Beside a wildcard, a word is only a part of a name.
            if known.iter().any(|name| name.contains(word)) {
                return None;
            }
            let parts = known.iter().flat_map(|name| name.split('-'));
            let similar = nearest(word, known.iter().copied().chain(parts))?;
            Some((word.to_owned(), similar.to_owned()))
        })
    }

    /// A mistake in a negated pattern makes the pointcut match more, so those are left out.
    fn collect_patterns<'a>(&'a self, only_beans: bool, patterns: &mut Vec<&'a str>) {
        match self {
            Self::Any(parts) | Self::All(parts) => {
                for part in parts {
                    part.collect_patterns(only_beans, patterns);
                }
            }
            Self::Bean(pattern) => patterns.push(pattern),
            _ if only_beans => {}
            Self::Execution(interface, function) => patterns.extend([interface.as_str(), function]),
            Self::Within(pattern)
            | Self::This(pattern)
            | Self::Target(pattern)
            | Self::Annotation(pattern)
            | Self::AnnotatedWithin(pattern)
            | Self::AnnotatedTarget(pattern) => patterns.push(pattern),
            Self::Not(_) | Self::Args(_) | Self::AnnotatedArgs(_) => {}
        }
    }
}
