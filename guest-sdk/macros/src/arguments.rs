//! The arguments of an attribute, checked against a table of keys and turned into TOML.

use heck::ToKebabCase;
use proc_macro2::Span;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::spanned::Spanned;
use syn::{Error, Expr, Ident, Lit, LitStr, Result, Token};

use crate::metadata::string;

pub type Keys = &'static [(&'static str, Kind)];

#[derive(Clone, Copy)]
pub enum Kind {
    /// `lazy` or `lazy = false`.
    Flag,
    Integer(i64, i64),
    Number,
    Text,
    /// A string. The field is an example for error messages.
    Like(&'static str),
    OneOf(&'static [&'static str]),
    /// One string, or an array of them.
    Texts,
    /// Any literal, or an array of them.
    Value,
    /// `pool(max = 4)`.
    Table(Keys),
    /// A table that may also be just its key: `transactional`, `transactional(read_only)`, `transactional = false`.
    Switch(Keys),
    /// `errors(sold_out = 409)`: names that the user chooses, each with a value of this kind.
    Named(&'static Kind),
    /// A key that is not allowed in an attribute. The field is the error message.
    Refused(&'static str),
}

/// Dotted keys with their values in TOML.
pub type Entries = Vec<(String, String)>;

pub fn kebab(name: &Ident) -> String {
    name.unraw()
        .to_string()
        .split('_')
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-")
}

/// Returns a name in lower case and without separators, so that `readOnly` and `READ_ONLY` match `read_only`.
pub fn normalize(name: &str) -> String {
    name.trim_start_matches("r#").replace(['_', '-'], "").to_lowercase()
}

/// Reads `key = value, …` to the end of the input.
pub fn parse(input: ParseStream<'_>, keys: Keys) -> Result<Entries> {
    entries(input, |input| {
        let name = Ident::parse_any(input).map_err(|error| match keys.first() {
            Some((key, _)) => Error::new(error.span(), format!("expected a key before this, such as `{key} = …`")),
            None => Error::new(error.span(), "remove this; the attribute takes no more"),
        })?;
        let written = name.unraw().to_string();
        if input.peek(Token![-]) {
            return Err(input.error("in an attribute, a key has `_` where the manifest has `-`"));
        }
        match keys.iter().find(|(key, _)| *key == written) {
            Some((_, Kind::Refused(reason))) => Err(Error::new(name.span(), format!("`{written}` {reason}"))),
            Some((key, kind)) => Ok((key.to_kebab_case(), name.span(), *kind)),
            None => {
                let allowed = keys.iter().filter(|(_, kind)| !matches!(kind, Kind::Refused(_)));
                Err(unknown(name.span(), "key", &written, allowed.map(|(key, _)| *key)))
            }
        }
    })
}

/// Reads the keys after a first argument, if there are any.
pub fn parse_rest(input: ParseStream<'_>, keys: Keys) -> Result<Entries> {
    if !input.is_empty() {
        input.parse::<Token![,]>()?;
    }
    parse(input, keys)
}

fn entries(input: ParseStream<'_>, key: impl Fn(ParseStream<'_>) -> Result<(String, Span, Kind)>) -> Result<Entries> {
    let mut entries = Entries::new();
    let mut seen = Vec::new();
    while !input.is_empty() {
        let (key, span, kind) = key(input)?;
        if seen.contains(&key) {
            return Err(Error::new(span, "this key is given twice"));
        }
        entries.extend(
            value(input, span, kind)?
                .into_iter()
                .map(|(subkey, value)| (format!("{key}{subkey}"), value)),
        );
        seen.push(key);
        if !input.is_empty() {
            input.parse::<Token![,]>()?;
        }
    }
    Ok(entries)
}

/// Parses what follows a key. Each returned entry's key is a suffix to append to that key.
fn value(input: ParseStream<'_>, key: Span, kind: Kind) -> Result<Entries> {
    let inner = match kind {
        Kind::Switch(keys) if input.peek(syn::token::Paren) => {
            let content;
            syn::parenthesized!(content in input);
            Some(with_enabled(parse(&content, keys)?))
        }
        Kind::Switch(_) => return value(input, key, Kind::Flag),
        Kind::Table(_) | Kind::Named(_) if !input.peek(syn::token::Paren) => None,
        Kind::Table(keys) => {
            let content;
            syn::parenthesized!(content in input);
            Some(parse(&content, keys)?)
        }
        Kind::Named(kind) => {
            let content;
            syn::parenthesized!(content in input);
            Some(parse_named(&content, *kind)?)
        }
        _ if input.peek(Token![=]) => {
            input.parse::<Token![=]>()?;
            let expression: Expr = input.parse()?;
            let text = literal(&expression, kind)?.ok_or_else(|| Error::new_spanned(&expression, expected(kind)))?;
            return Ok(vec![(String::new(), text)]);
        }
        Kind::Flag => return Ok(vec![(String::new(), "true".to_owned())]),
        _ => None,
    };
    let inner = inner.ok_or_else(|| Error::new(key, expected(kind)))?;
    Ok(inner
        .into_iter()
        .map(|(key, value)| (format!(".{key}"), value))
        .collect())
}

/// Adds `enabled = true` unless it is set, so that a table without other keys still exists.
pub fn with_enabled(mut entries: Entries) -> Entries {
    if !entries.iter().any(|(key, _)| key == "enabled") {
        entries.push(("enabled".to_owned(), "true".to_owned()));
    }
    entries
}

/// Parses `name = value, …`, with names that the user chooses.
pub fn parse_named(input: ParseStream<'_>, kind: Kind) -> Result<Entries> {
    entries(input, |input| user_name(input).map(|(name, span)| (name, span, kind)))
}

fn user_name(input: ParseStream<'_>) -> Result<(String, Span)> {
    if input.peek(LitStr) {
        let name: LitStr = input.parse()?;
        return Ok((string(&name.value()), name.span()));
    }
    let name = Ident::parse_any(input)?;
    Ok((string(&kebab(&name)), name.span()))
}

/// Returns the literal as TOML, or `None` if the expression is of another kind.
fn literal(expression: &Expr, kind: Kind) -> Result<Option<String>> {
    let (sign, operand) = match expression {
        Expr::Unary(syn::ExprUnary {
            op: syn::UnOp::Neg(_),
            expr,
            ..
        }) => ("-", &**expr),
        Expr::Array(array) if matches!(kind, Kind::Texts | Kind::Value) => {
            let item = if matches!(kind, Kind::Texts) { Kind::Text } else { kind };
            let items: Result<Option<Vec<_>>> = array.elems.iter().map(|element| literal(element, item)).collect();
            return Ok(items?.map(|items| format!("[{}]", items.join(", "))));
        }
        other => ("", other),
    };
    let Expr::Lit(syn::ExprLit { lit, .. }) = operand else {
        return Ok(None);
    };
    Ok(match (lit, kind) {
        (Lit::Bool(flag), Kind::Flag | Kind::Value) => Some(flag.value.to_string()),
        (Lit::Int(number), Kind::Integer(min, max)) => {
            let number = format!("{sign}{}", number.base10_digits()).parse::<i64>().ok();
            number
                .filter(|number| (min..=max).contains(number))
                .map(|number| number.to_string())
        }
        // As text, since TOML's own numbers end at 2^63.
        (Lit::Int(number), Kind::Number | Kind::Value) => Some(format!("\"{sign}{}\"", number.base10_digits())),
        (Lit::Float(number), Kind::Number | Kind::Value) => Some(format!("\"{sign}{}\"", number.base10_digits())),
        (Lit::Str(text), Kind::Text | Kind::Like(_) | Kind::Value) => Some(string(&text.value())),
        (Lit::Str(text), Kind::Texts) => Some(format!("[{}]", string(&text.value()))),
        (Lit::Str(text), Kind::OneOf(choices)) => {
            if choices.contains(&text.value().as_str()) {
                Some(string(&text.value()))
            } else {
                return Err(unknown(
                    expression.span(),
                    "value",
                    &text.value(),
                    choices.iter().copied(),
                ));
            }
        }
        _ => None,
    })
}

fn expected(kind: Kind) -> String {
    match kind {
        Kind::Flag | Kind::Switch(_) => "expected `true` or `false`, or just the key".to_owned(),
        Kind::Integer(min, max) => format!("expected a whole number from {min} to {max}"),
        Kind::Number => "expected a number".to_owned(),
        Kind::Text => "expected a string in quotes".to_owned(),
        Kind::Like(example) => format!("expected a string in quotes, such as \"{example}\""),
        Kind::Refused(reason) => reason.to_owned(),
        Kind::OneOf(choices) => format!("expected one of \"{}\"", choices.join("\", \"")),
        Kind::Texts => "expected a string in quotes, or an array of them".to_owned(),
        Kind::Value => "expected a number, a string, `true`, `false`, or an array of those".to_owned(),
        Kind::Table(keys) => format!("expected keys in parentheses, such as `({} = …)`", keys[0].0),
        Kind::Named(Kind::Table(keys)) => format!("expected names in parentheses, such as `(name({} = …))`", keys[0].0),
        Kind::Named(_) => "expected names in parentheses, such as `(name = …)`".to_owned(),
    }
}

pub fn unknown<'a>(span: Span, what: &str, written: &str, known: impl Iterator<Item = &'a str>) -> Error {
    let known: Vec<&str> = known.collect();
    let distance = |name| strsim::osa_distance(&normalize(written), &normalize(name));
    let nearest = known.iter().map(|name| (distance(name), name)).min();
    let fix = match nearest {
        Some((distance, name)) if distance <= 2 && distance < written.len() => format!("did you mean `{name}`?"),
        Some(_) => format!("use one of `{}`", known.join("`, `")),
        None => format!("remove it, since no {what} can stand here"),
    };
    Error::new(span, format!("unknown {what} `{written}`; {fix}"))
}
