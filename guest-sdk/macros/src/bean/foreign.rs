//! Errors for attributes that the SDK does not accept: Spring's, misspelt ones and misplaced ones.

use syn::{Attribute, Error, FnArg, ImplItemFn};

use super::{Errors, advice, attribute_name, callbacks, web};
use crate::arguments::normalize;

/// Spring's annotations, as `normalize` spells them, each with what to write instead.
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

/// Reports and removes such attributes, so that each causes one error. The SDK's own must have been removed before.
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
            _ if sdk_attributes().any(|known| known == name) => Some(format!("#[{name}] belongs on the function")),
            _ => unknown(name),
        });
    }
}

pub fn refuse_on_block(attributes: &mut Vec<Attribute>, errors: &mut Errors) {
    refuse(attributes, errors, |name| match name {
        "transactional" => Some("for the whole bean, write #[bean(transactional)]".to_owned()),
        "roles" => Some("for the whole bean, write #[bean(roles = [\"admin\"])]".to_owned()),
        "route" => Some("for the whole bean, write #[bean(prefix = \"/path\")]".to_owned()),
        _ if sdk_attributes().any(|known| known == name) => Some(format!("#[{name}] belongs on a function")),
        _ => unknown(name),
    });
}

fn refuse(attributes: &mut Vec<Attribute>, errors: &mut Errors, reason: impl Fn(&str) -> Option<String>) {
    attributes.retain(|attribute| match reason(&attribute_name(attribute)) {
        Some(message) => {
            errors.push(Error::new_spanned(attribute.path(), message));
            false
        }
        None => true,
    });
}

fn sdk_attributes() -> impl Iterator<Item = &'static str> {
    web::attributes()
        .chain(advice::attributes())
        .chain(callbacks::attributes())
}

/// Another crate's attribute must be accepted, so only a long name can count as misspelt. One with a path never does.
fn unknown(name: &str) -> Option<String> {
    let written = normalize(name);
    let is_near = |known: &&str| strsim::osa_distance(&written, &normalize(known)) <= usize::from(written.len() > 6);
    let fix = match SPRING.iter().find(|(names, _)| names.contains(&&*written)) {
        Some((_, fix)) => (*fix).to_owned(),
        None => format!("did you mean #[{}]?", sdk_attributes().find(is_near)?),
    };
    Some(format!("the SDK has no #[{name}]; {fix}"))
}
