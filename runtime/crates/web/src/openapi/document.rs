//! Builds the OpenAPI 3.1 document of the routed functions.

use std::collections::{HashMap, HashSet};

use http::Method;
use serde_json::{Map, Value, json};

use super::operation::{Operation, problem_response};
use super::schema::Schemas;
use crate::binding::Parameter;
use crate::exchange::HandlerFunction;
use crate::routing::{RequestPath, Route};
use crate::settings::Origin;
use crate::site::Site;
use wasmboot_sandbox::camel_case;

/// A route that takes every method is described with these.
const USUAL_METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];

pub(super) fn build(title: &str, site: &Site) -> Value {
    let schemes = site.access.security_schemes(&site.settings.session.cookie.name);
    let mut paths = Map::new();
    let mut schemas = Schemas::default();
    let mut operation_ids = HashSet::new();
    // OpenAPI forbids two paths that differ only in the names of their variables, so the first route names them for all.
    let mut variables_by_form = HashMap::new();

    let endpoints = site.dispatcher.routes.endpoints.iter();
    let mut routed: Vec<_> = endpoints
        .filter_map(|endpoint| Some((endpoint, endpoint.route()?)))
        .collect();
    // Among routes that differ only in their regular expressions, the most general gives the operation its parameters.
    routed.sort_by_key(|(endpoint, _)| endpoint.pattern.constraints());
    for (endpoint, route) in routed {
        let pattern = &endpoint.pattern;
        let Ok(bean) = route.target.bean() else { continue };
        let Some(form) = pattern.expand(|_, _| "{}".to_owned()) else {
            continue;
        };
        let variables: &[(String, _)] = variables_by_form.entry(form).or_insert(&pattern.variables[..]);
        let path = pattern
            .expand(|index, _| format!("{{{}}}", variables[index].0))
            .unwrap_or_default();
        let methods = if endpoint.methods.is_empty() {
            &USUAL_METHODS[..]
        } else {
            &endpoint.methods
        };
        for method in methods {
            let described = Operation {
                pattern,
                variables,
                route,
                world: &bean.definition.world,
                schemas: &mut schemas,
            };
            let mut operation = described.build(method);
            operation["operationId"] = json!(unique_operation_id(&route.target, &mut operation_ids));
            let is_guarded =
                site.access
                    .requires_authentication(&route.target, method, RequestPath::parse(&path).as_ref());
            add_security(&mut operation, route, is_guarded, &schemes);
            if !site.presentation.error_handlers.is_empty() {
                allow_any_error_body(&mut operation);
            }
            let path_item = paths.entry(&path).or_insert(json!({}));
            merge(&mut path_item[method.as_str().to_lowercase()], operation);
        }
    }
    paths.sort_keys();
    schemas.named.insert("Problem".to_owned(), problem_schema());

    let mut components = json!({ "schemas": schemas.named });
    if !schemes.is_empty() {
        components["securitySchemes"] = schemes.into();
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": title, "version": site.settings.openapi.version },
        "paths": paths,
        "components": components,
    })
}

/// Tries the function's name, then that with the bean's name before it, and then adds a number.
fn unique_operation_id(function: &HandlerFunction, taken: &mut HashSet<String>) -> Option<String> {
    let short = camel_case(&function.function_name);
    let qualified = camel_case(&format!("{}-{}", function.bean_name, function.function_name));
    let numbered = (2..).map(|number| format!("{qualified}{number}"));
    let mut candidates = [short, qualified.clone()].into_iter().chain(numbered);
    candidates.find(|id| taken.insert(id.clone()))
}

fn add_security(operation: &mut Value, route: &Route, is_guarded: bool, schemes: &Map<String, Value>) {
    let requirements = schemes.keys().map(|name| json!({ name: [] }));
    let parameters = &route.parameters.all;
    if is_guarded || parameters.iter().any(Parameter::needs_a_principal) {
        operation["responses"]["401"] = problem_response("Unauthorized");
        operation["responses"]["403"] = problem_response("Forbidden");
        operation["security"] = requirements.collect();
    } else if !schemes.is_empty() && parameters.iter().any(|parameter| parameter.origin == Origin::Principal) {
        // Without a requirement, a client would not send its credentials. The empty one makes them optional.
        operation["security"] = requirements.chain([json!({})]).collect();
    }
}

/// An error handler may answer with any content type.
fn allow_any_error_body(operation: &mut Value) {
    let responses = operation["responses"].as_object_mut().into_iter().flatten();
    for (_, response) in responses.filter(|(status, _)| status.starts_with(['4', '5'])) {
        response["content"]["*/*"] = json!({});
    }
}

/// Routes that differ only in their media types are one operation. Where both have a value, the existing one stays.
fn merge(existing: &mut Value, added: Value) {
    match (existing, added) {
        (existing @ Value::Null, added) => *existing = added,
        (Value::Object(existing), Value::Object(added)) => {
            for (key, value) in added {
                match existing.get_mut(&key) {
                    Some(_) if key == "schema" => {}
                    Some(inner) => merge(inner, value),
                    None => _ = existing.insert(key, value),
                }
            }
        }
        _ => {}
    }
}

fn problem_schema() -> Value {
    let text = json!({ "type": "string" });
    let field_error = json!({
        "type": "object",
        "properties": { "field": text, "message": text },
        "required": ["field", "message"],
    });
    json!({
        "type": "object",
        "description": "A problem as RFC 9457 has it.",
        "properties": {
            "type": text,
            "title": text,
            "status": { "type": "integer" },
            "detail": text,
            "instance": text,
            "code": text,
            "requestId": text,
            "errors": { "type": "array", "items": field_error },
            "error": { "description": "The payload of the function's error." },
        },
        "required": ["type", "title", "status", "detail", "code", "requestId"],
    })
}
