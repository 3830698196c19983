//! Inline JSON, as in `APP_JSON`. Numbers stay as they were typed.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::{Budget, Document, join, lookalikes};
use crate::diagnostics::{Lookalike, Place, Problem};
use crate::environment::source::{MAX_DEPTH, Property, too_deep};

/// Flattens an object to properties below `prefix`. A null sets nothing.
pub(in crate::environment) fn parse(text: &str, prefix: &str, place: &Place) -> Result<Document, Problem> {
    let text = text.trim_start_matches('\u{feff}').trim();
    let mut document = Vec::new();
    let flattened = if text.starts_with('{') {
        flatten(text, prefix, 0, place, &mut Budget::new(), &mut document)
    } else {
        Err(invalid("it does not start with `{`"))
    };
    flattened.map_err(|problem| match Lookalike::outside_strings(text) {
        Some(found) => lookalikes::syntax_error("JSON", &found).at(place),
        None => problem.at(place),
    })?;
    Ok(document)
}

fn invalid(reason: impl std::fmt::Display) -> Problem {
    Problem::error("syntax", format!("this is not a JSON object: {reason}"))
        .fix(r#"write one such as {"server":{"port":8081}}, with straight double quotes"#)
}

fn flatten(
    json: &str,
    name: &str,
    depth: usize,
    place: &Place,
    budget: &mut Budget,
    out: &mut Document,
) -> Result<(), Problem> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    budget.spend(name.len())?;
    let mut leaf = |text: &str| out.push(Property::new(name, text, place.clone()));
    // An item of a list has no key.
    let entries: Vec<(Option<String>, &RawValue)> = match json.as_bytes().first() {
        Some(b'{') => {
            let object: IndexMap<String, &RawValue> = serde_json::from_str(json).map_err(invalid)?;
            object.into_iter().map(|(key, value)| (Some(key), value)).collect()
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(json).map_err(invalid)?;
            items.into_iter().map(|item| (None, item)).collect()
        }
        Some(b'n') => return Ok(()),
        Some(b'"') => {
            leaf(&serde_json::from_str::<String>(json).map_err(invalid)?);
            return Ok(());
        }
        _ => {
            leaf(json);
            return Ok(());
        }
    };
    if entries.is_empty() && depth > 0 {
        leaf("");
    }
    for (index, (key, value)) in entries.into_iter().enumerate() {
        let name = key.map_or_else(|| format!("{name}[{index}]"), |key| join(name, &key));
        flatten(value.get(), &name, depth + 1, place, budget, out)?;
    }
    Ok(())
}
