//! The attributes of a routed function: its route or socket, its parameters, and their rules.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, FnArg, Ident, ImplItemFn, LitStr, Meta, Result, Token};
use syn::{ImplItem, ItemImpl};

use super::{Errors, attribute_name, keys, parameter_name};
use crate::arguments::{self, Entries, kebab, unknown};
use crate::metadata::{string, summary};

const METHODS: [&str; 5] = ["get", "post", "put", "patch", "delete"];

pub fn attributes() -> impl Iterator<Item = &'static str> {
    METHODS.into_iter().chain(["route", "websocket", "validate"])
}

/// Removes this module's attributes from the item. Returns the first of them, and the function's keys.
pub fn take_settings(item: &mut ImplItemFn, errors: &mut Errors) -> Option<(Attribute, Entries)> {
    let mut settings = Entries::new();
    let mut names = Vec::new();
    let mut details = Vec::new();
    for input in &mut item.sig.inputs {
        let FnArg::Typed(input) = input else { continue };
        let name = parameter_name(input);
        for attribute in input
            .attrs
            .extract_if(.., |attribute| attribute.path().is_ident("param"))
        {
            let entries =
                errors.record(attribute.parse_args_with(|input: ParseStream<'_>| arguments::parse(input, keys::PARAM)));
            settings.extend(
                entries
                    .into_iter()
                    .flatten()
                    .map(|(key, value)| (format!("params.{}.{key}", string(&name)), value)),
            );
            details.push(attribute);
        }
        names.push(name);
    }

    let mut route = None;
    let mut rules = Vec::new();
    for attribute in item.attrs.extract_if(.., |attribute| {
        attributes().any(|name| name == attribute_name(attribute))
    }) {
        let name = attribute_name(&attribute);
        if name == "validate" {
            rules.extend(errors.record(attribute.parse_args_with(|input: ParseStream<'_>| rule(input, &names))));
            details.push(attribute);
        } else if route.is_some() {
            errors.push(Error::new_spanned(
                attribute,
                "a function has one route; for several methods, write #[route(\"GET,POST /path\")]",
            ));
        } else {
            let entries = match attribute.meta {
                Meta::List(_) => attribute.parse_args_with(|input: ParseStream<'_>| target(input, &name)),
                _ => Err(Error::new_spanned(&attribute, usage(&name))),
            };
            settings.extend(errors.record(entries).into_iter().flatten());
            route = Some(attribute);
        }
    }
    if let Some(detail) = details.first().filter(|_| route.is_none()) {
        errors.push(Error::new_spanned(
            detail,
            "this applies to requests, so the function needs a route, such as #[post(\"/path\")]",
        ));
    }
    if !rules.is_empty() {
        settings.push(("validate".to_owned(), format!("[{}]", rules.join(", "))));
    }
    settings.extend(summary(&item.attrs).map(|text| ("summary".to_owned(), text)));
    route.map(|attribute| (attribute, settings))
}

/// Moves each rule of a block to its routed functions that have the rule's parameter.
pub fn share_rules(block: &mut ItemImpl, errors: &mut Errors) {
    for rule in block
        .attrs
        .extract_if(.., |attribute| attribute_name(attribute) == "validate")
    {
        let first = rule
            .parse_args_with(|input: ParseStream<'_>| Ok((Ident::parse_any(input)?, input.parse::<TokenStream>()?).0));
        let Some(parameter) = errors.record(first).as_ref().map(kebab) else {
            continue;
        };
        let mut is_used = false;
        for item in &mut block.items {
            if let ImplItem::Fn(function) = item
                && function
                    .attrs
                    .iter()
                    .map(attribute_name)
                    .any(|name| name != "validate" && attributes().any(|own| own == name))
                && function
                    .sig
                    .inputs
                    .iter()
                    .any(|input| matches!(input, FnArg::Typed(input) if parameter_name(input) == parameter))
            {
                function.attrs.push(rule.clone());
                is_used = true;
            }
        }
        if !is_used {
            let message = format!(
                "no routed function of this block has a parameter `{}`; name one, or remove the rule",
                parameter.replace('-', "_")
            );
            errors.push(Error::new_spanned(rule, message));
        }
    }
}

fn usage(attribute: &str) -> String {
    let example = if attribute == "route" {
        "GET /orders/{id}"
    } else {
        "/orders/{id}"
    };
    format!("give the path first: #[{attribute}(\"{example}\")]")
}

fn target(input: ParseStream<'_>, attribute: &str) -> Result<Entries> {
    let literal: LitStr = input
        .parse()
        .map_err(|error| Error::new(error.span(), usage(attribute)))?;
    let path = literal.value();
    if attribute != "route" && !(path.is_empty() || path.starts_with(['/', '$'])) {
        return Err(Error::new(
            literal.span(),
            format!("a path starts with a slash: \"/{path}\""),
        ));
    }
    if path.matches('{').count() != path.matches('}').count() {
        return Err(Error::new(
            literal.span(),
            "the braces of this path do not match; write a variable as {name}",
        ));
    }
    if attribute == "websocket" {
        let entries = [("path".to_owned(), string(&path))]
            .into_iter()
            .chain(arguments::parse_rest(input, keys::WEBSOCKET)?);
        return Ok(entries
            .map(|(key, value)| (format!("websocket.{key}"), value))
            .collect());
    }
    let route = if attribute == "route" {
        path
    } else {
        format!("{} {path}", attribute.to_uppercase())
    };
    Ok([("route".to_owned(), string(&route))]
        .into_iter()
        .chain(arguments::parse_rest(input, keys::ROUTE)?)
        .collect())
}

/// Parses `cart.items.quantity, min = 1` into an inline table.
fn rule(input: ParseStream<'_>, parameters: &[String]) -> Result<String> {
    let path =
        Punctuated::<Ident, Token![.]>::parse_separated_nonempty_with(input, Ident::parse_any).map_err(|error| {
            Error::new(
                error.span(),
                "name the parameter or its field first: #[validate(user.name, max = 80)]",
            )
        })?;
    let field: Vec<String> = path.iter().map(kebab).collect();
    if !parameters.contains(&field[0]) {
        let known: Vec<String> = parameters.iter().map(|name| name.replace('-', "_")).collect();
        return Err(unknown(
            path[0].span(),
            "parameter",
            &path[0].to_string(),
            known.iter().map(String::as_str),
        ));
    }
    let entries = arguments::parse_rest(input, keys::VALIDATE)?;
    if entries.iter().all(|(key, _)| key == "message" || key == "each") {
        return Err(Error::new_spanned(
            path,
            "say what must hold: `min`, `max`, `pattern`, `email`, `not_blank` or `not_null`",
        ));
    }
    let entries = entries.iter().map(|(key, value)| format!(", {key} = {value}"));
    Ok(format!(
        "{{ field = {}{} }}",
        string(&field.join(".")),
        entries.collect::<String>()
    ))
}
