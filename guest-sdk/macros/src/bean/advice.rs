//! The attributes that put built-in advice around a function, or labels on it and its parameters.

use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, FnArg, ImplItemFn, LitStr, Meta, Result, Token};

use super::{Errors, attribute_name, keys, parameter_name};
use crate::arguments::{self, Entries, Keys, Kind};
use crate::metadata::string;

const SWITCHES: [(&str, Keys); 4] = [
    ("transactional", keys::TRANSACTIONAL),
    ("cache", keys::CACHE),
    ("retry", keys::RETRY),
    ("timed", keys::TIMED),
];
const OTHERS: [&str; 5] = ["evict", "asynchronous", "logged", "roles", "annotations"];

pub fn attributes() -> impl Iterator<Item = &'static str> {
    SWITCHES.into_iter().map(|(name, _)| name).chain(OTHERS)
}

fn in_table(table: &str, entries: Entries) -> Entries {
    entries
        .into_iter()
        .map(|(key, value)| (format!("{table}.{key}"), value))
        .collect()
}

/// Removes this module's attributes from the item. Returns the first of them, and the function's keys.
pub fn take_settings(item: &mut ImplItemFn, errors: &mut Errors) -> (Option<Attribute>, Entries) {
    let taken: Vec<_> = item
        .attrs
        .extract_if(.., |attribute| {
            attributes().any(|name| name == attribute_name(attribute))
        })
        .collect();
    let mut settings = Entries::new();
    let mut evictions = Vec::new();
    for (at, attribute) in taken.iter().enumerate() {
        let entries = match attribute_name(attribute).as_str() {
            "evict" => attribute
                .parse_args_with(eviction)
                .map(|table| evictions.push(table))
                .map(|()| Entries::new()),
            name if taken[..at].iter().any(|earlier| attribute_name(earlier) == name) => Err(Error::new_spanned(
                attribute,
                "this attribute is given twice; merge the two",
            )),
            name => read(attribute, name),
        };
        settings.extend(errors.record(entries).into_iter().flatten());
    }
    if !evictions.is_empty() {
        settings.push(("evict".to_owned(), format!("[{}]", evictions.join(", "))));
    }

    let mut first = taken.into_iter().next();
    for input in &mut item.sig.inputs {
        let FnArg::Typed(input) = input else { continue };
        let name = parameter_name(input);
        for attribute in input
            .attrs
            .extract_if(.., |attribute| attribute_name(attribute) == "annotations")
        {
            settings.extend(in_table(
                &format!("params.{}", string(&name)),
                errors.record(read(&attribute, "annotations")).unwrap_or_default(),
            ));
            first.get_or_insert(attribute);
        }
    }
    (first, settings)
}

fn read(attribute: &Attribute, name: &str) -> Result<Entries> {
    let is_bare = matches!(attribute.meta, Meta::Path(_));
    let single_entry = |key: &str, value: String| Ok(vec![(key.to_owned(), value)]);
    match (name, SWITCHES.iter().find(|(known, _)| *known == name)) {
        (_, Some(_)) if is_bare => Ok(in_table(name, arguments::with_enabled(Entries::new()))),
        (_, Some((_, keys))) => Ok(in_table(
            name,
            arguments::with_enabled(attribute.parse_args_with(|input: ParseStream<'_>| arguments::parse(input, keys))?),
        )),
        ("annotations", _) => Ok(in_table(
            name,
            attribute.parse_args_with(|input: ParseStream<'_>| arguments::parse_named(input, Kind::Text))?,
        )),
        ("roles", _) => {
            let usage = |error: Error| {
                Error::new(
                    error.span(),
                    "name the roles, of which the caller needs one: #[roles(\"admin\", \"staff\")]",
                )
            };
            let roles = attribute
                .parse_args_with(Punctuated::<LitStr, Token![,]>::parse_separated_nonempty)
                .map_err(usage)?;
            single_entry(
                name,
                format!(
                    "[{}]",
                    Vec::from_iter(roles.iter().map(|role| string(&role.value()))).join(", ")
                ),
            )
        }
        _ if !is_bare => Err(Error::new_spanned(attribute, format!("#[{name}] takes no arguments"))),

        _ => single_entry(name, "true".to_owned()),
    }
}

/// Parses `"products", key = "id"` into an inline table.
fn eviction(input: ParseStream<'_>) -> Result<String> {
    let name: LitStr = input.parse().map_err(|error| {
        Error::new(
            error.span(),
            "name the cache first: #[evict(\"products\", key = \"id\")]",
        )
    })?;
    let entries = arguments::parse_rest(input, keys::EVICT)?
        .into_iter()
        .map(|(key, value)| format!(", {key} = {value}"));
    Ok(format!(
        "{{ name = {}{} }}",
        string(&name.value()),
        entries.collect::<String>()
    ))
}

pub fn schedule(input: ParseStream<'_>) -> Result<Entries> {
    let entries = match input.parse::<Option<LitStr>>()? {
        Some(cron) => [
            vec![("cron".to_owned(), string(&cron.value()))],
            arguments::parse_rest(input, &keys::SCHEDULE[1..])?,
        ]
        .concat(),
        None => arguments::parse(input, keys::SCHEDULE)?,
    };
    if entries.is_empty() {
        Err(Error::new(
            input.span(),
            "say when: #[schedule(\"0 0 * * * *\")] or #[schedule(fixed_rate = \"10s\")]",
        ))
    } else {
        Ok(in_table("schedule", entries))
    }
}

pub fn pointcut(input: ParseStream<'_>) -> Result<String> {
    let text: LitStr = input.parse().map_err(|error| {
        Error::new(
            error.span(),
            "give the pointcut in quotes: \"execution(shop:pay/*#charge-*)\"",
        )
    })?;
    Ok(string(&text.value()))
}
