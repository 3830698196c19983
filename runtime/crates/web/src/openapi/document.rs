//! The OpenAPI 3.1 document of the routed functions.

use std::collections::{HashMap, HashSet};

use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::schema::{Pending, Schemas};
use crate::binding::Parameter;
use crate::routing::{Endpoint, RequestPath, Route, RouteTable, has_body, media};
use crate::site::Site;
use wasmboot_core::plan::interfaces::RESPONSE;
use wasmboot_core::plan::web::Origin;
use wasmboot_sandbox::{Shape, Type, World, camel_case};

/// Whether OpenAPI can express any. It has no wildcards.
pub(super) fn has_routes(table: &RouteTable) -> bool {
    table
        .0
        .iter()
        .any(|endpoint| endpoint.route().is_some() && !endpoint.pattern.has_wildcards())
}

pub(super) fn describe(title: &str, site: &Site) -> Value {
    let table = &site.dispatcher.routes;
    let settings = &site.settings;
    let schemes = site.access.security_schemes(&settings.session.cookie.name);
    // OpenAPI forbids two paths that differ only in their variables' names, so the first names them.
    let mut names_by_form = HashMap::new();
    let (mut paths, mut schemas, mut ids) = (Map::new(), Schemas::default(), HashSet::new());
    let mut routed = Vec::from_iter(
        table
            .0
            .iter()
            .filter_map(|endpoint| Some((endpoint, endpoint.route()?))),
    );
    // Of routes that only regular expressions tell apart, the most general gives the operation its parameters.
    routed.sort_by_key(|(endpoint, _)| endpoint.pattern.constraints());
    for (endpoint, route) in routed {
        let (Ok(bean), Some(form)) = (route.target.bean(), endpoint.pattern.expand(|_, _| "{}".to_owned())) else {
            continue;
        };
        let names: &[(String, _)] = names_by_form.entry(form).or_insert(&endpoint.pattern.variables[..]);
        let path = endpoint
            .pattern
            .expand(|at, _| format!("{{{}}}", names[at].0))
            .unwrap_or_default();
        let any = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        for method in if endpoint.methods.is_empty() {
            &any[..]
        } else {
            &endpoint.methods
        } {
            let mut operation = Operation {
                endpoint,
                names,
                route,
                world: &bean.definition.world,
                schemas: &mut schemas,
            }
            .describe(method);
            let known = &mut paths.entry(&path).or_insert(json!({}))[method.as_str().to_lowercase()];
            let (own, full) = (
                camel_case(&route.target.function_name),
                camel_case(&format!("{}-{}", bean.name(), route.target.function_name)),
            );
            let mut candidates = [own, full.clone()]
                .into_iter()
                .chain((2..).map(|number| format!("{full}{number}")));
            operation["operationId"] = json!(candidates.find(|id| ids.insert(id.clone())));
            if route.parameters.each.iter().any(Parameter::needs_a_principal)
                || site
                    .access
                    .requires_authentication(&route.target, method, RequestPath::parse(&path).as_ref())
            {
                secure(&mut operation, &schemes);
            } else if !schemes.is_empty() && route.parameters.each.iter().any(|it| it.origin == Origin::Principal) {
                // Without this, a client would keep its credentials to itself. The empty one makes them optional.
                operation["security"] = requirements(&schemes).chain([json!({})]).collect();
            }
            if !site.presentation.error_handlers.is_empty() {
                allow_other_errors(&mut operation);
            }
            merge(known, operation);
        }
    }
    paths.sort_keys();
    schemas.named.insert("Problem".to_owned(), problem_schema());

    let mut components = json!({ "schemas": schemas.named });
    if !schemes.is_empty() {
        components["securitySchemes"] = schemes.into();
    }
    json!({ "openapi": "3.1.0", "info": { "title": title, "version": settings.openapi.version }, "paths": paths, "components": components })
}

fn secure(operation: &mut Value, schemes: &Map<String, Value>) {
    let problem = json!({ "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } });
    for (status, description) in [("401", "Unauthorized"), ("403", "Forbidden")] {
        operation["responses"][status] = json!({ "description": description, "content": problem });
    }
    operation["security"] = requirements(schemes).collect();
}

fn requirements(schemes: &Map<String, Value>) -> impl Iterator<Item = Value> {
    schemes.keys().map(|name| json!({ name: [] }))
}

/// Two of a function's parameters may read the same value, which OpenAPI allows to be listed only once.
fn each_once(parameters: Vec<Value>) -> Vec<Value> {
    let mut kept = Vec::<Value>::new();
    for parameter in parameters {
        let is_same = |known: &&mut Value| known["name"] == parameter["name"] && known["in"] == parameter["in"];
        match kept.iter_mut().find(is_same) {
            Some(known) if parameter["required"] == true => *known = parameter,
            Some(_) => {}
            None => kept.push(parameter),
        }
    }
    kept
}

/// An error handler may answer in any form.
fn allow_other_errors(operation: &mut Value) {
    let responses = operation["responses"].as_object_mut().into_iter().flatten();
    for (_, response) in responses.filter(|(status, _)| status.starts_with(['4', '5'])) {
        response["content"]["*/*"] = json!({});
    }
}

/// Routes that differ only in their media types are one operation.
fn merge(known: &mut Value, more: Value) {
    match (known, more) {
        (known @ Value::Null, more) => *known = more,
        (Value::Object(known), Value::Object(more)) => {
            more.into_iter().for_each(|(key, value)| match known.get_mut(&key) {
                Some(_) if key == "schema" => {}
                Some(inner) => merge(inner, value),
                None => _ = known.insert(key, value),
            });
        }
        _ => {}
    }
}

fn problem_schema() -> Value {
    let text = json!({ "type": "string" });
    let flaw =
        json!({ "type": "object", "properties": { "field": text, "message": text }, "required": ["field", "message"] });
    json!({
        "type": "object",
        "description": "A problem as RFC 9457 has it.",
        "properties": {
            "type": text, "title": text, "status": { "type": "integer" }, "detail": text, "instance": text, "code": text, "requestId": text,
            "errors": { "type": "array", "items": flaw }, "error": { "description": "The payload of the function's error." },
        },
        "required": ["type", "title", "status", "detail", "code", "requestId"],
    })
}

struct Operation<'a> {
    endpoint: &'a Endpoint,
    /// The path's variables, by the names that the document has for them.
    names: &'a [(String, Option<String>)],
    route: &'a Route,
    world: &'a World,
    schemas: &'a mut Schemas,
}

impl<'a> Operation<'a> {
    fn describe(mut self, method: &Method) -> Value {
        let mut operation = json!({ "tags": [&*self.route.target.bean_name], "parameters": self.parameters(), "responses": self.responses() });
        if let Some(summary) = &self.route.settings.summary {
            operation["summary"] = json!(summary);
        }
        if let Some(body) = self
            .body()
            .filter(|_| has_body(std::slice::from_ref(method)) || method == Method::DELETE)
        {
            operation["requestBody"] = body;
        }
        operation
    }

    fn each(&self, wanted: fn(Origin) -> bool) -> Vec<(&'a Parameter, Vec<Pending<'a>>)> {
        let parameters = &self.route.parameters;
        let rules = |at| {
            parameters
                .rules
                .iter()
                .filter(move |rule| rule.parameter == at)
                .map(|rule| (rule, &rule.path[..]))
        };
        let each = parameters
            .each
            .iter()
            .enumerate()
            .filter(|(_, parameter)| wanted(parameter.origin));
        each.map(|(at, parameter)| (parameter, rules(at).collect())).collect()
    }

    fn parameters(&mut self) -> Vec<Value> {
        let mut parameters = Vec::new();
        for (at, (_, regex)) in self.endpoint.pattern.variables.iter().enumerate() {
            let bound = self
                .each(|origin| origin == Origin::Path)
                .into_iter()
                .find(|(parameter, _)| parameter.variable == Some(at));
            let mut schema = bound.map_or(json!({ "type": "string" }), |(parameter, rules)| {
                self.in_text(&parameter.shape, &rules)
            });
            if let Some(regex) = regex.as_ref().filter(|_| schema["type"] == "string") {
                schema["pattern"] = json!(format!("^(?:{regex})$"));
            }
            parameters.push(json!({ "name": self.names[at].0, "in": "path", "required": true, "schema": schema }));
        }
        for (parameter, rules) in self.each(|origin| matches!(origin, Origin::Query | Origin::Header | Origin::Cookie))
        {
            let is_needed = !parameter.shape.is_optional() && parameter.default.is_none();
            match parameter.is_spread() {
                true => self.spread("", parameter.shape.required(), &rules, is_needed, &mut parameters),
                false => parameters.push(self.parameter(
                    &parameter.key,
                    parameter.origin,
                    &parameter.shape,
                    &rules,
                    is_needed,
                )),
            }
            if let Some((default, last)) = parameter
                .default
                .as_ref()
                .zip(parameters.last_mut())
                .filter(|_| !parameter.is_spread())
            {
                last["description"] = json!(format!("The default is {}.", default.value));
            }
        }
        each_once(parameters)
    }

    fn spread(
        &mut self,
        prefix: &str,
        record: &Shape,
        rules: &[Pending<'_>],
        is_needed: bool,
        parameters: &mut Vec<Value>,
    ) {
        for (at, (part, field)) in record.fields().enumerate() {
            let rules: Vec<_> = rules
                .iter()
                .filter_map(|(rule, path)| Some((*rule, path.strip_prefix(&[at])?)))
                .collect();
            let (name, is_needed) = (format!("{prefix}{}", part.key), is_needed && !field.is_optional());
            match field.required().ty {
                Type::Record(_) => self.spread(&format!("{name}."), field.required(), &rules, is_needed, parameters),
                _ => parameters.push(self.parameter(&name, Origin::Query, field, &rules, is_needed)),
            }
        }
    }

    /// Without a value, a list is empty and a bool is false.
    fn parameter(
        &mut self,
        name: &str,
        origin: Origin,
        shape: &Shape,
        rules: &[Pending<'_>],
        is_needed: bool,
    ) -> Value {
        let (shape, schema) = (shape.required(), self.in_text(shape, rules));
        let is_list = matches!(shape.ty, Type::List(_) | Type::Flags(_)) && !shape.is_bytes();
        let mut parameter = json!({ "name": name, "in": origin, "required": is_needed && shape.ty != Type::Bool && (!is_list || schema["minItems"].as_u64() > Some(0)) });
        match shape.is_scalar() || shape.is_bytes() || (is_list && shape.inner().is_none_or(Shape::is_scalar)) {
            true => parameter["schema"] = schema,
            false => parameter["content"] = json!({ "application/json": { "schema": schema } }),
        }
        // OpenAPI's default is a cookie for each item, and here commas separate them.
        if is_list && origin == Origin::Cookie && parameter.get("schema").is_some() {
            parameter["explode"] = json!(false);
        }
        parameter
    }

    /// Text has no null, and no words for the floats that are not numbers.
    fn in_text(&mut self, shape: &Shape, rules: &[Pending<'_>]) -> Value {
        let mut schema = self.schemas.of(shape.required(), self.world, rules);
        schema.get_mut("anyOf").map(|forms| forms[0].take()).unwrap_or(schema)
    }

    fn body(&mut self) -> Option<Value> {
        let (accepted, in_body) = (
            self.route.accepted_types(),
            self.each(|origin| matches!(origin, Origin::Body | Origin::Field)),
        );
        let is_needed = |parameter: &Parameter| !parameter.shape.is_optional() && parameter.default.is_none();
        let binary = json!({ "type": "string", "format": "binary" });
        let (schema, usual) = match &in_body[..] {
            [] if accepted.is_empty() => return None,
            [] => (binary, ""),
            [(whole, _)] if whole.is_raw() && whole.shape.required().is_bytes() => (binary, "application/octet-stream"),
            [(whole, rules)] if whole.origin == Origin::Body => {
                (self.schemas.of(whole.shape.required(), self.world, rules), "text/plain")
            }
            members => {
                let properties = Map::from_iter(members.iter().map(|(member, rules)| {
                    (
                        member.key.clone(),
                        self.schemas.member(&member.shape, self.world, rules),
                    )
                }));
                let required: Vec<_> = members
                    .iter()
                    .filter(|(member, _)| is_needed(member))
                    .map(|(member, _)| &member.key)
                    .collect();
                (
                    json!({ "type": "object", "properties": properties, "required": required }),
                    "",
                )
            }
        };
        // A form is described only where it is flat, since OpenAPI has no words for `items[0].id`.
        let is_flat = |shape: &Shape| {
            shape.required().is_scalar()
                || (shape.required().inner().is_some_and(Shape::is_scalar) && !shape.required().is_bytes())
        };
        let fits_form = in_body.iter().all(|(it, _)| {
            if it.origin == Origin::Body {
                it.shape.required().fields().all(|(_, field)| is_flat(field))
            } else {
                is_flat(&it.shape)
            }
        });
        let is_implied = self.route.consumes.is_empty() && accepted.len() > 1;
        let described = accepted
            .iter()
            .filter(|media| !is_implied || media::is_json(media) || (fits_form && media.type_() == mime::APPLICATION));
        let content = described
            .map(ToString::to_string)
            .chain(accepted.is_empty().then(|| usual.to_owned()))
            .map(|media| match media.starts_with("multipart/form-data") {
                true => (media, json!({ "schema": self.schemas.in_parts(&schema) })),
                false => (media, json!({ "schema": schema })),
            });
        Some(
            json!({ "required": in_body.iter().any(|(parameter, _)| is_needed(parameter)), "content": Map::from_iter(content) }),
        )
    }

    fn responses(&mut self) -> Value {
        let (route, returns) = (self.route, &self.route.returns);
        let problem = |description: &str| json!({ "description": description, "content": { "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } } });
        let status = route.status().unwrap_or(if route.media().is_some() {
            StatusCode::OK
        } else {
            StatusCode::NO_CONTENT
        });
        let mut success = json!({ "description": status.canonical_reason().unwrap_or("Success") });
        if let Some(media) = route.media() {
            let is_json = route.settings.view.is_none() && route.produces.as_ref().is_none_or(media::is_json);
            let schema = match returns.success().zip(returns.envelope.as_ref()) {
                Some((shape, key)) => {
                    json!({ "type": "object", "properties": { key: self.schemas.of(shape, self.world, &[]) }, "required": [key] })
                }
                None => match returns.success() {
                    Some(shape) if is_json && shape.ty != Type::String => self.schemas.of(shape, self.world, &[]),
                    _ if is_json && route.produces.is_some() => json!({}),
                    _ => json!({ "type": "string" }),
                },
            };
            success["content"] = json!({ media: { "schema": schema } });
        }
        let mut responses = json!({ status.as_str(): success });
        if returns.ok().is_some_and(Shape::is_optional) {
            responses["404"] = problem("There is none");
        }
        for (_, status) in &returns.errors {
            let cases: Vec<&str> = returns
                .errors
                .iter()
                .filter(|(_, other)| other == status)
                .map(|(case, _)| case.as_str())
                .collect();
            responses[status.as_str()] = problem(&cases.join(", "));
        }
        responses["4XX"] = problem("The request is wrong");
        responses["5XX"] = problem("The server failed, or has too much to do");
        if self.world.imports.iter().any(|port| port.name.is_called(RESPONSE)) {
            responses["default"] = json!({ "description": "A response that the function sets itself" });
        }
        responses
    }
}
