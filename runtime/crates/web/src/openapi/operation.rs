//! Describes one route as an OpenAPI operation: its parameters, its request body and its responses.

use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::schema::{PendingRule, Schemas, rules_within};
use crate::binding::Parameter;
use crate::interfaces::RESPONSE;
use crate::routing::{Pattern, Route, has_body, media};
use crate::settings::Origin;
use wasmboot_sandbox::{Shape, Type, World};

pub(super) struct Operation<'a> {
    pub pattern: &'a Pattern,
    /// The path's variables, by the names that they have in the document.
    pub variables: &'a [(String, Option<String>)],
    pub route: &'a Route,
    pub world: &'a World,
    pub schemas: &'a mut Schemas,
}

type ParameterWithRules<'a> = (&'a Parameter, Vec<PendingRule<'a>>);

pub(super) fn problem_response(description: &str) -> Value {
    json!({
        "description": description,
        "content": { "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } },
    })
}

impl<'a> Operation<'a> {
    pub fn build(mut self, method: &Method) -> Value {
        let mut operation = json!({
            "tags": [&*self.route.target.bean_name],
            "parameters": self.parameters(),
            "responses": self.responses(),
        });
        if let Some(summary) = &self.route.settings.summary {
            operation["summary"] = json!(summary);
        }
        if let Some(body) = self.request_body()
            && (has_body(std::slice::from_ref(method)) || method == Method::DELETE)
        {
            operation["requestBody"] = body;
        }
        operation
    }

    fn parameters_from(&self, origins: &[Origin]) -> Vec<ParameterWithRules<'a>> {
        let parameters = &self.route.parameters;
        let mut found = Vec::new();
        for (index, parameter) in parameters.all.iter().enumerate() {
            if origins.contains(&parameter.origin) {
                let rules = parameters.rules.iter().filter(|rule| rule.parameter == index);
                found.push((parameter, rules.map(|rule| (rule, &rule.path[..])).collect()));
            }
        }
        found
    }

    fn parameters(&mut self) -> Vec<Value> {
        let mut described = self.path_parameters();
        for (parameter, rules) in self.parameters_from(&[Origin::Query, Origin::Header, Origin::Cookie]) {
            let Parameter { key, origin, shape, .. } = parameter;
            if parameter.is_spread() {
                self.add_record_fields("", shape.required(), &rules, parameter.is_required(), &mut described);
                continue;
            }
            let mut one = self.parameter(key, *origin, shape, &rules, parameter.is_required());
            if let Some(default) = &parameter.default {
                one["description"] = json!(format!("The default is {}.", default.value));
            }
            described.push(one);
        }
        deduplicate(described)
    }

    fn path_parameters(&mut self) -> Vec<Value> {
        let bound = self.parameters_from(&[Origin::Path]);
        let mut described = Vec::new();
        for (index, (_, regex)) in self.pattern.variables.iter().enumerate() {
            let mut schema = match bound.iter().find(|(parameter, _)| parameter.variable == Some(index)) {
                Some((parameter, rules)) => self.text_schema(&parameter.shape, rules),
                None => json!({ "type": "string" }),
            };
            if let Some(regex) = regex.as_ref().filter(|_| schema["type"] == "string") {
                schema["pattern"] = json!(format!("^(?:{regex})$"));
            }
            described
                .push(json!({ "name": self.variables[index].0, "in": "path", "required": true, "schema": schema }));
        }
        described
    }

    /// Describes each field of a record in the query as a parameter of its own, with dots for nested records.
    fn add_record_fields(
        &mut self,
        prefix: &str,
        record: &Shape,
        rules: &[PendingRule<'_>],
        is_required: bool,
        described: &mut Vec<Value>,
    ) {
        for (index, (part, field)) in record.fields().enumerate() {
            let rules = rules_within(rules, index);
            let name = format!("{prefix}{}", part.key);
            let is_required = is_required && !field.is_optional();
            if matches!(field.required().ty, Type::Record(_)) {
                self.add_record_fields(&format!("{name}."), field.required(), &rules, is_required, described);
            } else {
                described.push(self.parameter(&name, Origin::Query, field, &rules, is_required));
            }
        }
    }

    fn parameter(
        &mut self,
        name: &str,
        origin: Origin,
        shape: &Shape,
        rules: &[PendingRule<'_>],
        is_required: bool,
    ) -> Value {
        let schema = self.text_schema(shape, rules);
        let shape = shape.required();
        let is_list = matches!(shape.ty, Type::List(_) | Type::Flags(_)) && !shape.is_bytes();
        // An absent bool is false, and an absent list is empty.
        let may_be_absent = shape.ty == Type::Bool || (is_list && schema["minItems"].as_u64().unwrap_or(0) == 0);
        let mut parameter = json!({ "name": name, "in": origin, "required": is_required && !may_be_absent });
        let is_plain_text =
            shape.is_scalar() || shape.is_bytes() || (is_list && shape.inner().is_none_or(Shape::is_scalar));
        if !is_plain_text {
            parameter["content"] = json!({ "application/json": { "schema": schema } });
            return parameter;
        }
        parameter["schema"] = schema;
        // OpenAPI's default is a cookie for each item, but here commas separate the items.
        if is_list && origin == Origin::Cookie {
            parameter["explode"] = json!(false);
        }
        parameter
    }

    /// Returns the schema of a value in text, which has no null, and no words for NaN and the infinities.
    fn text_schema(&mut self, shape: &Shape, rules: &[PendingRule<'_>]) -> Value {
        let mut schema = self.schemas.of(shape.required(), self.world, rules);
        schema.get_mut("anyOf").map(|forms| forms[0].take()).unwrap_or(schema)
    }

    fn request_body(&mut self) -> Option<Value> {
        let accepted = self.route.accepted_types();
        let in_body = self.parameters_from(&[Origin::Body, Origin::Field]);
        if in_body.is_empty() && accepted.is_empty() {
            return None;
        }
        let schema = self.body_schema(&in_body);
        let mut content = Map::new();
        if accepted.is_empty() {
            // Only a body of text or bytes accepts every content type.
            let is_bytes = in_body
                .iter()
                .any(|(parameter, _)| parameter.shape.required().is_bytes());
            let media = if is_bytes {
                "application/octet-stream"
            } else {
                "text/plain"
            };
            content.insert(media.to_owned(), json!({ "schema": schema }));
        }
        // A form that is not declared is described only if it is flat, since OpenAPI cannot express `items[0].id`.
        let is_implied = self.route.consumes.is_empty() && accepted.len() > 1;
        let fits_a_form = in_body.iter().all(|(parameter, _)| fits_a_flat_form(parameter));
        for media in &accepted {
            if is_implied && !media::is_json(media) && !(fits_a_form && media.type_() == mime::APPLICATION) {
                continue;
            }
            let schema = if media.essence_str() == "multipart/form-data" {
                self.schemas.for_multipart(&schema)
            } else {
                schema.clone()
            };
            content.insert(media.to_string(), json!({ "schema": schema }));
        }
        let is_required = in_body.iter().any(|(parameter, _)| parameter.is_required());
        Some(json!({ "required": is_required, "content": content }))
    }

    fn body_schema(&mut self, in_body: &[ParameterWithRules<'_>]) -> Value {
        let binary = json!({ "type": "string", "format": "binary" });
        match in_body {
            [] => binary,
            [(body, _)] if body.is_raw() && body.shape.required().is_bytes() => binary,
            [(body, rules)] if body.origin == Origin::Body => self.schemas.of(body.shape.required(), self.world, rules),
            members => {
                let mut properties = Map::new();
                let mut required = Vec::new();
                for (member, rules) in members {
                    properties.insert(
                        member.key.clone(),
                        self.schemas.of_member(&member.shape, self.world, rules),
                    );
                    if member.is_required() {
                        required.push(&member.key);
                    }
                }
                json!({ "type": "object", "properties": properties, "required": required })
            }
        }
    }

    fn responses(&mut self) -> Value {
        let route = self.route;
        let default_status = if route.media().is_some() {
            StatusCode::OK
        } else {
            StatusCode::NO_CONTENT
        };
        let status = route.status().unwrap_or(default_status);
        let mut success = json!({ "description": status.canonical_reason().unwrap_or("Success") });
        if let Some(media) = route.media() {
            success["content"] = json!({ media: { "schema": self.success_schema() } });
        }
        let mut responses = json!({ status.as_str(): success });
        if route.returns.ok().is_some_and(Shape::is_optional) {
            responses["404"] = problem_response("There is none");
        }
        for (_, status) in &route.returns.errors {
            let with_this_status = route.returns.errors.iter().filter(|(_, other)| other == status);
            let cases: Vec<&str> = with_this_status.map(|(case, _)| case.as_str()).collect();
            responses[status.as_str()] = problem_response(&cases.join(", "));
        }
        responses["4XX"] = problem_response("The request is wrong");
        responses["5XX"] = problem_response("The server failed, or has too much to do");
        if self.world.imports.iter().any(|import| import.name.matches(RESPONSE)) {
            responses["default"] = json!({ "description": "A response that the function sets itself" });
        }
        responses
    }

    fn success_schema(&mut self) -> Value {
        let route = self.route;
        let is_json = route.settings.view.is_none() && route.produces.as_ref().is_none_or(media::is_json);
        match (route.returns.success(), &route.returns.envelope) {
            (Some(shape), Some(key)) => {
                let schema = self.schemas.of(shape, self.world, &[]);
                json!({ "type": "object", "properties": { key: schema }, "required": [key] })
            }
            (Some(shape), None) if is_json && shape.ty != Type::String => self.schemas.of(shape, self.world, &[]),
            // The function writes the JSON itself, so it may be anything.
            _ if is_json && route.produces.is_some() => json!({}),
            _ => json!({ "type": "string" }),
        }
    }
}

fn fits_a_flat_form(parameter: &Parameter) -> bool {
    let is_flat = |shape: &Shape| {
        let shape = shape.required();
        shape.is_scalar() || (shape.inner().is_some_and(Shape::is_scalar) && !shape.is_bytes())
    };
    if parameter.origin == Origin::Body {
        parameter.shape.required().fields().all(|(_, field)| is_flat(field))
    } else {
        is_flat(&parameter.shape)
    }
}

/// Two of a function's parameters may read the same value, which OpenAPI allows to be listed only once. A required one wins.
fn deduplicate(parameters: Vec<Value>) -> Vec<Value> {
    let mut unique = Vec::<Value>::new();
    for parameter in parameters {
        let is_same = |other: &&mut Value| other["name"] == parameter["name"] && other["in"] == parameter["in"];
        match unique.iter_mut().find(is_same) {
            Some(other) if parameter["required"] == true => *other = parameter,
            Some(_) => {}
            None => unique.push(parameter),
        }
    }
    unique
}
