//! Every property with its origin and what it overrode, as `wasmboot env` prints it.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;

use super::cursor::Found;
use super::key::index;
use super::{Environment, Key, Kind, View};
use crate::diagnostics::escape_controls;

impl Environment {
    pub fn listing(&self) -> String {
        let view = self.all().masked();
        let filled = view.sources().filter(|source| !source.root.children.is_empty());
        let mut names: Vec<&str> = filled.map(|source| source.name.as_str()).collect();
        names.dedup();
        let mut text = escape_controls(&format!("# Sources, strongest first: {}", names.join(", "))).into_owned();
        _ = writeln!(text, "\n# Profiles: {}\n", self.profiles.effective().join(", "));
        let mut listed = HashSet::new();
        let written = view.sources().filter(|source| source.kind != Kind::Variables);
        let mut keys = BTreeMap::new();
        for (key, _) in written.flat_map(|source| source.properties()) {
            // Items sort by number. The weakest source spells the key.
            let order: Vec<_> = key
                .uniform()
                .into_iter()
                .map(|element| (index(&element), element))
                .collect();
            keys.insert(order, key);
        }
        for key in keys.values() {
            let values: Vec<Found<'_>> = view.root().at(key).values().collect();
            listed.extend(values.iter().map(|found| std::ptr::from_ref(found.property)));
            self.describe(&mut text, &key.to_string(), &values, replacing_list(view, key));
        }
        let mut variables: BTreeMap<&str, Vec<Found<'_>>> = BTreeMap::new();
        for source in view.sources().filter(|source| source.kind == Kind::Variables) {
            for (_, property) in source.properties() {
                if !listed.contains(&std::ptr::from_ref(property)) {
                    variables
                        .entry(&property.name)
                        .or_default()
                        .push(Found { source, property });
                }
            }
        }
        if !variables.is_empty() {
            text.push_str("\n# Other variables. A_B is the property a.b.\n");
        }
        for (name, values) in variables {
            self.describe(&mut text, name, &values, None);
        }
        text
    }

    fn describe(&self, text: &mut String, key: &str, values: &[Found<'_>], replaced_by: Option<Found<'_>>) {
        let view = self.all().masked();
        let show = |text: &str| escape_controls(&self.secrets.mask_value(text)).into_owned();
        let Some((winner, overridden)) = values.split_first() else {
            return;
        };
        let origin = |found: &Found<'_>| escape_controls(&found.property.place.to_string()).into_owned();
        let value = |found: &Found<'_>| match view.resolve(*found) {
            Ok(value) => show(&value),
            Err(problem) => show(&format!("{} ({})", found.property.text, problem.message)),
        };
        _ = writeln!(
            text,
            "{} = {}  # {}",
            escape_controls(key),
            value(winner),
            origin(winner)
        );
        if let Some(list) = replaced_by {
            _ = writeln!(text, "    not in force: the whole list comes from {}", origin(&list));
        }
        for found in overridden {
            _ = writeln!(text, "    overrides {}  # {}", value(found), origin(found));
        }
    }
}

/// If a stronger source replaces the whole list that this key is an item of, returns a value of that source.
fn replacing_list<'a>(view: View<'a>, key: &Key) -> Option<Found<'a>> {
    let (last, parent) = key.elements().split_last()?;
    index(last)?;
    let list = parent.iter().fold(view.root(), |cursor, element| cursor.child(element));
    let first = list.child("0").value()?;
    let source = list.strongest_value().unwrap_or(first);
    let own = list.child(last).value()?;
    Some(source).filter(|source| !std::ptr::eq(source.source, own.source))
}
