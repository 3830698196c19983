//! Writes a function's arguments from a request's path, query, headers and body.

use std::borrow::Cow;

use http::{Method, StatusCode};
use mime::Mime;

use super::fields::Fields;
use super::{Content, Form, Parameter, Parameters};
use crate::exchange::{RequestContext, cookies};
use crate::responses::HttpError;
use crate::routing::media;
use crate::settings::Origin;
use wasmboot_config::diagnostics::Lookalike;
use wasmboot_sandbox::{FieldError, FieldPath, JsonError, TooLarge, Type, Values, ValuesBuilder};

/// The values that a body stands for may be this many times larger than `limits.body-size`.
const MAX_GROWTH: usize = 16;
/// Arguments up to this size do not count against the memory budget. The limits on requests bound their total.
const MAX_UNCOUNTED_SIZE: usize = 1 << 10;

/// The parts of one request that parameters are bound from.
struct Input<'a> {
    request: &'a RequestContext,
    /// The values of the path's variables.
    variables: &'a [String],
    content: &'a Content,
    query: Fields,
    /// A route may take both GET and POST. For a method without a body, the query stands in for the body.
    is_bodiless: bool,
}

impl Parameters {
    /// `variables` are the values of the path's variables. The error lists every invalid field.
    pub fn bind(&self, request: &RequestContext, variables: &[String], content: &Content) -> Result<Values, HttpError> {
        if self.all.is_empty() {
            return Ok(Values::default());
        }
        let exchange = &request.exchange;
        let limits = exchange.limits();
        let max_body_size = usize::try_from(limits.body_size.0.max(64 << 10)).unwrap_or(usize::MAX);
        let mut builder = ValuesBuilder::new(&self.shape, max_body_size.saturating_mul(MAX_GROWTH));

        let is_bodiless = [Method::GET, Method::HEAD, Method::DELETE].contains(&request.head.method);
        let reads_query = (is_bodiless && self.parses_body())
            || self
                .all
                .iter()
                .any(|parameter| matches!(parameter.origin, Origin::Query | Origin::Field));
        let query = request.head.uri.query().filter(|_| reads_query).unwrap_or_default();
        let input = Input {
            request,
            variables,
            content,
            query: Form::parse(query.as_bytes(), None, exchange)?.fields,
            is_bodiless,
        };
        let found_in_json = match content {
            Content::Bytes(json) if self.parses_body() => self.put_json(&mut builder, json, limits.json_depth.get())?,
            _ => Vec::new(),
        };
        let mut found_in_json = found_in_json.into_iter();
        for parameter in &self.all {
            if !(parameter.is_in_body() && found_in_json.next() == Some(true)) {
                input.put(&mut builder, parameter)?;
            }
        }

        let field_errors = self.validate(&mut builder, exchange.policy());
        if !field_errors.is_empty() {
            return Err(HttpError::invalid(field_errors));
        }
        let values = builder.finish();
        if values.size() > MAX_UNCOUNTED_SIZE {
            exchange.reserve_memory(values.size())?;
        }
        Ok(values)
    }

    /// Writes the parameters that are in the body. Returns for each of them whether the JSON had it.
    fn put_json(&self, builder: &mut ValuesBuilder, json: &[u8], max_depth: u32) -> Result<Vec<bool>, HttpError> {
        if let Some(offset) = find_excess_nesting(json, max_depth) {
            let detail = format!("The JSON is nested more than {max_depth} deep, at byte {offset}.");
            return Err(HttpError::new(StatusCode::BAD_REQUEST, detail));
        }
        let found = match self.body() {
            Some(body) => builder
                .put_json(&body.shape, body.offset, json, FieldPath::Root)
                .map(|()| Some(vec![true])),
            None => builder.put_members(&self.members, json),
        };
        match found {
            Ok(Some(found)) => Ok(found),
            Ok(None) => Err(HttpError::invalid(vec![FieldError {
                field: String::new(),
                code: "type",
                message: "must be an object".to_owned(),
                argument: String::new(),
            }])),
            Err(JsonError::TooLarge) => Err(TooLarge.into()),
            Err(JsonError::Malformed(error)) => {
                let mut detail = format!("The body is not valid JSON: {error}.");
                if let Some(lookalike) = std::str::from_utf8(json).ok().and_then(Lookalike::outside_strings) {
                    detail += &format!(" It has {}.", lookalike.description());
                }
                Err(HttpError::new(StatusCode::BAD_REQUEST, detail).with_code("malformed-json"))
            }
        }
    }
}

impl Input<'_> {
    /// Writes one parameter that no JSON body has supplied.
    fn put(&self, builder: &mut ValuesBuilder, parameter: &Parameter) -> Result<(), HttpError> {
        let Parameter { key, shape, .. } = parameter;
        let no_fields = Fields::default();
        let from_text;
        let given = match (parameter.origin, self.content) {
            (Origin::Body, Content::Bytes(bytes)) => {
                let content_type = media::content_type(&self.request.head.headers);
                return Ok(put_raw(builder, parameter, bytes, content_type)?);
            }
            (Origin::Body, Content::Form(form)) => Some(&form.fields),
            (Origin::Body, Content::Absent) if self.is_bodiless && !parameter.is_raw() => match shape.required().ty {
                Type::Record(_) => Some(&self.query),
                _ => self.query.get(key).or(Some(&no_fields)),
            },
            (Origin::Body, Content::Absent) => None,
            (Origin::Field, Content::Form(form)) => form.fields.get(key).or_else(|| self.query.get(key)),
            (Origin::Query, _) if parameter.is_spread() => Some(&self.query).filter(|query| query.has_any_of(shape)),
            (Origin::Query | Origin::Field, _) => self.query.get(key),
            (Origin::Principal, _) => match self.request.caller.principal() {
                Some(principal) => return put_principal(builder, parameter, &principal.name),
                None if parameter.needs_a_principal() => {
                    return Err(self.request.exchange.site.access.denial(self.request));
                }
                None => None,
            },
            (Origin::Path | Origin::Header | Origin::Cookie, _) => {
                from_text = self.text(parameter)?.map(|text| Fields::from_text(&text, shape));
                from_text.as_ref()
            }
        };
        let default = if given.is_none_or(Fields::is_blank) {
            parameter.default_fields()
        } else {
            None
        };
        // Outside JSON, an absent list is empty and an absent bool is false, as in a form.
        let must_be_present = parameter.origin == Origin::Body
            || (parameter.origin == Origin::Field && matches!(self.content, Content::Bytes(_)));
        match default.as_ref().or(given) {
            Some(fields) => fields.put(builder, shape, parameter.offset, parameter.field_path())?,
            None if shape.is_optional() => {}
            None if must_be_present => builder.add_missing_error(parameter.field_path()),
            None => no_fields.put(builder, shape, parameter.offset, parameter.field_path())?,
        }
        Ok(())
    }

    /// Returns the text of a parameter that is in the path, a header or a cookie.
    fn text(&self, parameter: &Parameter) -> Result<Option<Cow<'_, str>>, HttpError> {
        let headers = &self.request.head.headers;
        match parameter.origin {
            Origin::Cookie => Ok(cookies::get(headers, &parameter.key).map(Cow::from)),
            Origin::Header => {
                let values = headers.get_all(&parameter.key).iter();
                let values: Result<Vec<_>, _> = values.map(|value| std::str::from_utf8(value.as_bytes())).collect();
                let Ok(values) = values else {
                    let detail = format!("The header {} is not valid UTF-8.", parameter.key);
                    return Err(HttpError::new(StatusCode::BAD_REQUEST, detail));
                };
                Ok((!values.is_empty()).then(|| values.join(", ").into()))
            }
            _ => Ok(parameter
                .variable
                .and_then(|index| self.variables.get(index))
                .map(Cow::from)),
        }
    }
}

/// A caller whose name is not of the parameter's type, such as a number, is not one of the function's users.
fn put_principal(builder: &mut ValuesBuilder, parameter: &Parameter, name: &str) -> Result<(), HttpError> {
    let (shape, offset) = builder.put_some(&parameter.shape, parameter.offset);
    if builder.put_text(shape, offset, name)? {
        return Ok(());
    }
    Err(HttpError::new(
        StatusCode::FORBIDDEN,
        "This is for another kind of user.",
    ))
}

/// Writes a whole body as bytes, or as text in the charset of its content type.
fn put_raw(
    builder: &mut ValuesBuilder,
    parameter: &Parameter,
    bytes: &[u8],
    content_type: Option<Mime>,
) -> Result<(), TooLarge> {
    let (shape, offset) = builder.put_some(&parameter.shape, parameter.offset);
    if shape.is_bytes() {
        return builder.put_bytes(offset, bytes);
    }
    match media::decode(content_type.as_ref(), bytes) {
        Some(text) => builder.put_bytes(offset, text.as_bytes())?,
        None => builder.add_error(FieldPath::Root, "type", || {
            format!("must be text in {}", media::charset(content_type.as_ref()))
        }),
    }
    Ok(())
}

/// Returns the offset at which JSON is nested deeper than `max_depth`, if it is.
fn find_excess_nesting(json: &[u8], max_depth: u32) -> Option<usize> {
    let mut depth = 0_u32;
    let mut is_in_string = false;
    let mut is_escaped = false;
    json.iter().position(|byte| {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_in_string = !is_in_string,
            b'[' | b'{' if !is_in_string => depth += 1,
            b']' | b'}' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > max_depth
    })
}
