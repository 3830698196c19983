//! From a request to a function's arguments, with no `Val` and no JSON tree in between.

pub(super) mod charset;
mod content;
mod fields;
#[cfg(test)]
mod fuzz;
mod parameters;

mod uploads;
mod validation;

use http::{Method, StatusCode};
use mime::Mime;

pub use content::{Content, Form, collect};
pub(super) use parameters::{Parameter, Parameters, choose_from};
pub(super) use uploads::{UploadSpool, is_upload};
pub(super) use validation::{Measure, Rule};

use super::body::{Body, full};
use super::exchange::{RequestContext, cookies};
use super::responses::HttpError;
use super::routing::media;
use charset::Charset;
use fields::Fields;
use wasmboot_config::diagnostics::Lookalike;
use wasmboot_config::tenancy;
use wasmboot_core::plan::web::Origin;
use wasmboot_sandbox::{Builder, Flaw, JsonError, TooLarge, Trail, Type, Values};

/// How many times larger than `limits.body-size` the values that a body stands for may be.
const MOST_GROWTH: usize = 16;
pub(super) const MAX_FIELD_ERRORS: usize = 100;

impl Parameters {
    /// Reads a form that no parameter is bound to, and gives the same body again.
    pub async fn peek_form(&self, request: &RequestContext, body: Body) -> Result<(Content, Body), HttpError> {
        let (exchange, bytes) = (&*request.exchange, collect(body, &request.exchange).await?);
        let form = match media::content_type(&request.head.headers).filter(|media| media.type_() == mime::MULTIPART) {
            Some(media) => content::read_multipart(full(bytes.clone()), &media, self, exchange).await?,
            None => Form::parse(&bytes, Some(Charset::ANY_BYTES), exchange)?,
        };
        Ok((Content::Form(form), full(bytes)))
    }

    /// Reads the body if a parameter needs it. Also gives what is left for the function to read.
    pub async fn read(&self, request: &RequestContext, body: Body) -> Result<(Content, Body), HttpError> {
        let (exchange, given) = (&*request.exchange, media::content_type(&request.head.headers));
        let is_raw = self.body().is_some_and(Parameter::is_raw);
        let form = given.filter(|given| media::is_form(given) && self.parses_body());
        if http_body::Body::is_end_stream(&body) || !(is_raw || self.parses_body()) {
            return Ok((form.map_or(Content::Absent, |_| Content::Form(Form::default())), body));
        }
        if let Some(coding) = media::coding(&request.head.headers) {
            let detail = format!("A body cannot be sent with the Content-Encoding {coding}.");
            return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail)
                .with_header(http::header::ACCEPT_ENCODING, "identity"));
        }
        if let Some(media) = form.as_ref().filter(|media| media.type_() == mime::MULTIPART) {
            return Ok((
                Content::Form(content::read_multipart(body, media, self, exchange).await?),
                Body::default(),
            ));
        }
        let bytes = collect(body, exchange).await?;
        let content = match form {
            // curl's `-d` calls any body a form.
            Some(_) if bytes.starts_with(b"{") | bytes.starts_with(b"[") => {
                return Err(HttpError::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "The body looks like JSON, but its Content-Type says that it is a form.",
                ));
            }
            Some(_) => Content::Form(Form::from_body(&bytes, request)?),
            None if bytes.is_empty() => Content::Absent,
            None => Content::Bytes(bytes.clone()),
        };
        Ok((content, full(bytes)))
    }

    /// `variables` are the path's. The fault has every field that is wrong.
    pub fn bind(&self, request: &RequestContext, variables: &[String], content: &Content) -> Result<Values, HttpError> {
        let limits = request.exchange.limits();
        let mut builder = Builder::new(
            &self.shape,
            usize::try_from(limits.body_size.0.max(64 << 10))
                .unwrap_or(usize::MAX)
                .saturating_mul(MOST_GROWTH),
        );
        // A route may take both a GET and a POST.
        let is_bodiless = [Method::GET, Method::HEAD, Method::DELETE].contains(&request.head.method);
        let has_query = is_bodiless && self.parses_body()
            || self
                .each
                .iter()
                .any(|parameter| matches!(parameter.origin, Origin::Query | Origin::Field));
        let query = Form::parse(
            request
                .head
                .uri
                .query()
                .filter(|_| has_query)
                .unwrap_or_default()
                .as_bytes(),
            None,
            &request.exchange,
        )?
        .fields;
        let mut in_json = match content {
            Content::Bytes(json) if self.parses_body() => self.put_json(&mut builder, json, limits.json_depth.get())?,
            _ => Vec::new(),
        }
        .into_iter();

        let none = Fields::default();
        for parameter in &self.each {
            let Parameter { key, shape, .. } = parameter;
            let own;
            let given = match (parameter.origin, content) {
                (Origin::Body | Origin::Field, _) if in_json.next() == Some(true) => continue,
                (Origin::Body, Content::Bytes(bytes)) => {
                    put_raw(
                        &mut builder,
                        parameter,
                        bytes,
                        media::content_type(&request.head.headers),
                    )?;
                    continue;
                }
                (Origin::Body, Content::Form(form)) => Some(&form.fields),
                (Origin::Body, Content::Absent) if is_bodiless && !parameter.is_raw() => match shape.required().ty {
                    Type::Record(_) => Some(&query),
                    _ => query.get(key).or(Some(&none)),
                },
                (Origin::Body, Content::Absent) => None,
                (Origin::Field, Content::Form(form)) => form.fields.get(key).or_else(|| query.get(key)),
                (Origin::Query, _) if parameter.is_spread() => Some(&query).filter(|query| query.has_any_of(shape)),
                (Origin::Query | Origin::Field, _) => query.get(key),
                (Origin::Principal, _) if put_principal(&mut builder, parameter, request)? => continue,
                (Origin::Principal, _) => None,
                (origin, _) => {
                    own = text_of(request, variables, parameter, origin)?.map(|text| Fields::of_text(&text, shape));
                    own.as_ref()
                }
            };
            let default = given
                .is_none_or(Fields::is_blank)
                .then(|| parameter.default_fields())
                .flatten();
            let is_optional_in_form = !matches!(content, Content::Bytes(_)) || parameter.origin != Origin::Field;
            match default.as_ref().or(given) {
                Some(fields) => fields.put(&mut builder, shape, parameter.offset, parameter.trail())?,
                None if shape.is_optional() => {}
                None if is_optional_in_form && parameter.origin != Origin::Body => {
                    none.put(&mut builder, shape, parameter.offset, parameter.trail())?
                }
                None => builder.missing(parameter.trail()),
            }
        }

        let flaws = self.validate(&mut builder);
        if !flaws.is_empty() {
            return Err(HttpError::invalid(flaws));
        }
        let values = builder.finish();
        request.exchange.reserve_memory(values.size())?;
        Ok(values)
    }

    /// Gives for each parameter in the body whether the JSON had it.
    fn put_json(&self, builder: &mut Builder, json: &[u8], most_depth: u32) -> Result<Vec<bool>, HttpError> {
        if let Some(at) = too_deep(json, most_depth) {
            return Err(HttpError::new(
                StatusCode::BAD_REQUEST,
                format!("The JSON is nested more than {most_depth} deep, at byte {at}."),
            ));
        }
        let seen = match self.body() {
            Some(body) => builder
                .put_json(&body.shape, body.offset, json, Trail::Root)
                .map(|()| Some(vec![true])),
            None => builder.put_members(&self.members, json),
        };
        match seen {
            Ok(Some(seen)) => Ok(seen),
            Ok(None) => Err(HttpError::invalid(vec![Flaw {
                field: String::new(),
                code: "type",
                message: "must be an object".to_owned(),
                argument: String::new(),
            }])),
            Err(JsonError::TooLarge) => Err(TooLarge.into()),
            Err(JsonError::Malformed(error)) => {
                let lookalike = std::str::from_utf8(json).ok().and_then(Lookalike::outside_strings);
                let cause = lookalike.map(|found| format!(" It has {}.", found.described()));
                let detail = format!("The body is not valid JSON: {error}.{}", cause.unwrap_or_default());
                Err(HttpError::new(StatusCode::BAD_REQUEST, detail).with_code("malformed-json"))
            }
        }
    }

    /// A field that could not be read is zero, so no rule is applied to it.
    fn validate(&self, builder: &mut Builder) -> Vec<Flaw> {
        let mut flaws = std::mem::take(&mut builder.flaws);
        for (parameter, (_, value)) in self.each.iter().zip(builder.view(&self.shape).fields()) {
            validation::refuse_nuls(value, parameter.trail(), &mut flaws);
        }
        let unread = flaws.len();
        let tenancy = self.rules.first().and_then(|_| tenancy::current());
        let deadline = tenancy.and_then(|tenancy| std::time::Instant::now().checked_add(tenancy.bounds().timeout));
        for rule in self.rules.iter().take_while(|_| !validation::is_late(deadline)) {
            let Some(value) = builder.view(&self.shape).field(rule.parameter) else {
                continue;
            };
            rule.check(
                value,
                &rule.path,
                self.each[rule.parameter].trail(),
                deadline,
                &mut |flaw| {
                    let covers = |known: &Flaw| {
                        flaw.field.strip_prefix(&known.field).is_some_and(|rest| {
                            known.field.is_empty() || rest.is_empty() || rest.starts_with(['.', '['])
                        })
                    };
                    if flaws.len() < MAX_FIELD_ERRORS && !flaws[..unread].iter().any(covers) {
                        flaws.push(flaw);
                    }
                },
            );
        }
        if validation::is_late(deadline) {
            flaws.push(Flaw {
                field: String::new(),
                code: "too-slow",
                message: "takes longer to check than the tenant's time limit".to_owned(),
                argument: String::new(),
            });
        }
        flaws
    }
}

fn text_of(
    request: &RequestContext,
    variables: &[String],
    parameter: &Parameter,
    origin: Origin,
) -> Result<Option<String>, HttpError> {
    let headers = &request.head.headers;
    Ok(match origin {
        Origin::Cookie => cookies::get(headers, &parameter.key),
        Origin::Header => {
            let values = headers.get_all(&parameter.key).iter();
            let values = values.map(|value| std::str::from_utf8(value.as_bytes()));
            let values = values.collect::<Result<Vec<_>, _>>().map_err(|_| {
                let detail = format!("The header {} is not valid UTF-8.", parameter.key);
                HttpError::new(StatusCode::BAD_REQUEST, detail)
            })?;
            (!values.is_empty()).then(|| values.join(", "))
        }
        _ => parameter.variable.and_then(|at| variables.get(at)).cloned(),
    })
}

/// Gives whether there is one. A caller whose name is not of the parameter's type is none of the function's users.
fn put_principal(builder: &mut Builder, parameter: &Parameter, request: &RequestContext) -> Result<bool, HttpError> {
    let Some(principal) = request.caller.principal() else {
        return match parameter.needs_a_principal() {
            true => Err(request.exchange.site.access.denial(request)),
            false => Ok(false),
        };
    };
    let (shape, at) = builder.put_some(&parameter.shape, parameter.offset);
    let has_fitted = builder.put_text(shape, at, &principal.name)?;
    has_fitted
        .then_some(true)
        .ok_or_else(|| HttpError::new(StatusCode::FORBIDDEN, "This is for another kind of user."))
}

fn put_raw(builder: &mut Builder, parameter: &Parameter, bytes: &[u8], media: Option<Mime>) -> Result<(), TooLarge> {
    let (shape, at) = builder.put_some(&parameter.shape, parameter.offset);
    if shape.is_bytes() {
        return builder.put_bytes(at, bytes);
    }
    match media::decode(media.as_ref(), bytes) {
        Some(text) => builder.put_bytes(at, text.as_bytes())?,
        None => builder.flaw(Trail::Root, "type", || {
            format!("must be text in {}", media::charset(media.as_ref()))
        }),
    }
    Ok(())
}

/// The offset at which JSON is nested too deep, if it is.
fn too_deep(json: &[u8], most: u32) -> Option<usize> {
    let (mut depth, mut in_string, mut is_escaped) = (0_u32, false, false);
    json.iter().position(|byte| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > most
    })
}
