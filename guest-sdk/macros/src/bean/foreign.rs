//! Attributes that are not the SDK's, but were meant to be: Spring's, misspelt ones and misplaced ones.

use syn::{Attribute, Error, FnArg, ImplItemFn};

use super::{Errors, advice, callbacks, name_of, web};
use crate::arguments::plain;

/// Names as `plain` gives them, with what to do.
const SPRING: &[(&[&str], &str)] = &[
    (&["getmapping"], "write #[get(\"/path\")]"),
    (&["postmapping"], "write #[post(\"/path\")]"),
    (&["putmapping"], "write #[put(\"/path\")]"),
    (&["patchmapping"], "write #[patch(\"/path\")]"),
    (&["deletemapping"], "write #[delete(\"/path\")]"),
    (
        &["requestmapping"],
        "write #[route(\"GET /path\")] on a function, or #[bean(prefix = \"/path\")] on the block",
    ),
    (
        &["responsestatus"],
        "give it in the route: #[post(\"/path\", status = 201)]",
    ),
    (
        &["pathvariable", "requestparam", "requestbody"],
        "remove it; a parameter is found by its name and type, or else by #[param(from = \"…\")]",
    ),
    (
        &["requestheader"],
        "write #[param(from = \"header\", name = \"x-name\")]",
    ),
    (
        &["valid", "validated", "notblank"],
        "put each rule on the function: #[validate(user.name, not_blank)]",
    ),
    (
        &["exceptionhandler"],
        "write #[error_handler], or give a case its status: #[get(\"/path\", errors(sold_out = 409))]",
    ),
    (
        &["onopen", "onmessage", "onclose"],
        "write #[websocket(\"/path\", on = \"open\")]",
    ),
    (&["cacheable"], "write #[cache]"),
    (&["cacheevict"], "write #[evict(\"name\")]"),
    (&["retryable"], "write #[retry]"),
    (&["async"], ASYNC),
    (&["scheduled"], "write #[schedule(fixed_rate = \"10s\")]"),
    (
        &["secured", "preauthorize", "rolesallowed"],
        "write #[roles(\"admin\")]",
    ),
    (&["eventlistener"], "write #[listen(\"event-name\")]"),
    (&["postconstruct"], "write #[init]"),
    (&["predestroy"], "write #[destroy]"),
    (
        &["autowired", "inject"],
        "write `import INTERFACE;` in the bean's world, and call `INTERFACE::function()`",
    ),
    (
        &["component", "service", "repository", "controller", "restcontroller"],
        "remove it; #[bean] is all that it needs",
    ),
];

pub const ASYNC: &str = "write #[asynchronous], since `async` is a keyword";

/// Takes them off a function that no longer has the SDK's own, so that each is one error.
pub fn refuse_on_function(item: &mut ImplItemFn, errors: &mut Errors) {
    refuse(&mut item.attrs, errors, |name| match name {
        "param" => Some("#[param] belongs before a parameter: fn find(#[param(default = 1)] page: u32)".to_owned()),
        _ => unknown(name),
    });
    for input in &mut item.sig.inputs {
        let FnArg::Typed(input) = input else { continue };
        refuse(&mut input.attrs, errors, |name| match name {
            "path" | "query" | "header" | "cookie" | "body" => Some(format!(
                "there is no #[{name}] for a parameter; write #[param(from = \"{name}\")]"
            )),
            _ if own().any(|own| own == name) => Some(format!("#[{name}] belongs on the function")),
            _ => unknown(name),
        });
    }
}

pub fn refuse_on_block(attributes: &mut Vec<Attribute>, errors: &mut Errors) {
    refuse(attributes, errors, |name| match name {
        "transactional" => Some("for the whole bean, write #[bean(transactional)]".to_owned()),
        "roles" => Some("for the whole bean, write #[bean(roles = [\"admin\"])]".to_owned()),
        "route" => Some("for the whole bean, write #[bean(prefix = \"/path\")]".to_owned()),
        _ if own().any(|own| own == name) => Some(format!("#[{name}] belongs on a function")),
        _ => unknown(name),
    });
}

fn refuse(attributes: &mut Vec<Attribute>, errors: &mut Errors, reason: impl Fn(&str) -> Option<String>) {
    attributes.retain(|attribute| match reason(&name_of(attribute)) {
        Some(message) => errors
            .keep::<()>(Err(Error::new_spanned(attribute.path(), message)))
            .is_some(),
        None => true,
    });
}

fn own() -> impl Iterator<Item = &'static str> {
    web::attributes()
        .chain(advice::attributes())
        .chain(callbacks::attributes())
}

/// Another crate's attribute must pass, so only a long name counts as misspelt. One with a path always passes.
fn unknown(name: &str) -> Option<String> {
    let typed = plain(name);
    let is_near = |own: &&str| strsim::osa_distance(&typed, &plain(own)) <= usize::from(typed.len() > 6);
    let fix = match SPRING.iter().find(|(names, _)| names.contains(&&*typed)) {
        Some((_, fix)) => (*fix).to_owned(),
        None => format!("did you mean #[{}]?", own().find(is_near)?),
    };
    Some(format!("the SDK has no #[{name}]; {fix}"))
}
