//! What a function's result means in HTTP.

use std::collections::BTreeMap;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use mime::Mime;
use serde::Serialize;

use super::json::{to_json, to_tree};
use super::{HttpError, Page, Withholding, status};
use crate::binding::choose_from;
use crate::body::{Body, empty, respond};
use crate::exchange::{RequestContext, ResponseDraft};
use crate::routing::{Route, media};
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::plan::FunctionSettings;
use wasmboot_sandbox::{Shape, Signature, Type, ValueRef, Values, is_same_name};

pub(crate) struct Returns {
    subject: String,
    /// Of the one result, if there is one.
    pub shape: Option<Shape>,
    pub status: Option<StatusCode>,
    /// The cases of its error that have a status, at any depth.
    pub errors: Vec<(String, StatusCode)>,
    /// The member that holds a success.
    pub envelope: Option<String>,
}

impl Returns {
    pub fn new(subject: &str, signature: &Signature, settings: &FunctionSettings) -> Result<Self, Problem> {
        let status = |number: &wasmboot_config::environment::Located<u16>, least: u16| {
            let problem = || {
                Problem::error(
                    "invalid-value",
                    format!("{} cannot be a status of {subject}", number.value),
                )
                .at(&number.place)
            };
            StatusCode::from_u16(number.value)
                .ok()
                .filter(|_| (least..600).contains(number))
                .ok_or_else(|| problem().fix(format!("use one from {least} to 599")))
        };
        let mut returns = Self {
            subject: subject.to_owned(),
            shape: signature.result.as_ref().map(Shape::of),
            status: settings.status.as_ref().map(|number| status(number, 200)).transpose()?,
            errors: Vec::new(),
            envelope: settings.envelope().cloned(),
        };
        let known = Vec::from_iter(signature.error_cases().into_iter().map(str::to_owned));
        for (typed, number) in settings.errors.iter().rev() {
            let case = known.iter().find(|case| is_same_name(case, typed)).ok_or_else(|| {
                Problem::error("invalid-route", format!("the error of {subject} has no case `{typed}`"))
                    .at(&number.place)
                    .fix(choose_from(typed, &known))
            })?;
            returns.errors.push((case.clone(), status(number, 400)?));
        }
        returns.errors.extend(
            known
                .into_iter()
                .filter_map(|case| status::named(&case).map(|status| (case, status))),
        );
        Ok(returns)
    }

    /// What it gives without an error, which may be an option.
    pub fn ok(&self) -> Option<&Shape> {
        self.shape.as_ref().and_then(|shape| {
            if matches!(shape.ty, Type::Result(_)) {
                shape.parts[0].shape.as_ref()
            } else {
                Some(shape)
            }
        })
    }

    /// What the body of a success is written from.
    pub fn success(&self) -> Option<&Shape> {
        self.ok().map(Shape::required)
    }

    /// What the function gave without an error. `chosen` is a status that it set.
    pub fn ok_value<'a>(
        &'a self,
        results: &'a Values,
        chosen: Option<StatusCode>,
    ) -> Result<Option<ValueRef<'a>>, HttpError> {
        match self.shape.as_ref().map(|shape| results.view(shape)) {
            Some(value) if matches!(value.shape.ty, Type::Result(_)) => match value.case() {
                ("ok", value) => Ok(value),
                (_, error) => Err(self.fault(error, chosen.filter(|status| status.as_u16() >= 400))),
            },
            value => Ok(value),
        }
    }

    /// An error without a status may hold anything, such as the text of a trap, so only the log gets it.
    fn fault(&self, error: Option<ValueRef<'_>>, chosen: Option<StatusCode>) -> HttpError {
        let (mut code, mut payload, mut status) = ("", error, None);
        while let Some(value) =
            payload.filter(|value| status.is_none() && matches!(value.shape.ty, Type::Variant(_) | Type::Enum(_)))
        {
            (code, payload) = value.case();
            status = self
                .errors
                .iter()
                .find(|(case, _)| case == code)
                .map(|(_, status)| *status);
        }
        let json = payload.and_then(|payload| to_tree(&payload));
        let status = chosen.or(status).filter(|status| {
            code != "internal" && !is_internal(payload) && *status != StatusCode::INTERNAL_SERVER_ERROR
        });
        let mut fault = match (status, &json) {
            (Some(status), Some(serde_json::Value::String(text)))
                if payload.is_some_and(|text| text.shape.ty == Type::String) =>
            {
                HttpError::new(status, text)
            }
            (Some(status), _) => HttpError::from_status(status),
            (None, _) => {
                let shown = to_tree(&error).map_or("a very large value".to_owned(), |error| error.to_string());
                let advice = if ["", "internal"].contains(&code) || is_internal(payload) {
                    String::new()
                } else {
                    let status = if code.contains("invalid") { 422 } else { 409 };
                    format!("; to tell the client, give the case a status in its route: errors.{code} = {status}")
                };
                HttpError::internal(format!("{} returned the error {shown}{advice}", self.subject))
            }
        };
        fault.error = json;
        if code.is_empty() {
            fault
        } else {
            fault.with_code(code.to_owned())
        }
    }
}

/// Whether it is the case `internal`, at any depth. A status for a case around that must not carry its text to the client.
fn is_internal(mut error: Option<ValueRef<'_>>) -> bool {
    while let Some(value) = error.filter(|value| matches!(value.shape.ty, Type::Variant(_))) {
        let (case, payload) = value.case();
        if case == "internal" {
            return true;
        }
        error = payload;
    }
    false
}

/// Text is always UTF-8 here.
pub(crate) fn content_type(media: &Mime) -> Option<HeaderValue> {
    let charset = if media.type_() == mime::TEXT && media.get_param(mime::CHARSET).is_none() {
        "; charset=utf-8"
    } else {
        ""
    };
    HeaderValue::try_from(format!("{media}{charset}")).ok()
}

/// The response of a function that has returned without streaming one.
pub(crate) fn write(
    request: &RequestContext,
    route: &Route,
    results: &Values,
    mut draft: ResponseDraft,
) -> Result<Response<Body>, HttpError> {
    let outcome = match route.returns.ok_value(results, draft.status) {
        _ if !draft.flaws.is_empty() => Err(HttpError::invalid(std::mem::take(&mut draft.flaws))),
        Ok(Some(value))
            if value.present().is_none() && !draft.is_complete() && draft.view.is_none() && draft.status.is_none() =>
        {
            Err(HttpError::not_found())
        }
        outcome => outcome,
    };
    let value = match outcome {
        Ok(value) => value.and_then(ValueRef::present),
        Err(mut fault) if fault.cause.is_none() => {
            let about_body = |name: &http::HeaderName| name.as_str().starts_with("content-");
            draft
                .headers
                .iter()
                .filter(|(name, _)| !about_body(name))
                .for_each(|(name, value)| _ = fault.headers.append(name, value.clone()));
            return Err(fault);
        }
        Err(fault) => return Err(fault),
    };
    let (status, declared) = (
        route.status().unwrap_or(StatusCode::OK),
        route.produces.as_ref().and_then(content_type),
    );
    let view = draft
        .view
        .as_deref()
        .or(route.settings.view.as_ref().map(|view| view.as_str()));
    let quotes_a_database = request.caller.quotes_a_database(results.bytes());
    let mut response = match (view, value) {
        _ if draft.is_complete() => return Ok(draft.into_response(status, declared)),
        (Some(view), Some(value)) if quotes_a_database => {
            Page::from_json(request, &cleaned(request, value)?).render(view, status)?
        }
        (Some(view), _) => Page::new(request, value).render(view, status)?,
        (None, Some(value)) => write_value(
            request,
            value,
            status,
            declared.is_some() || draft.headers.contains_key(CONTENT_TYPE),
            route,
            quotes_a_database,
        )?,
        (None, None) => return Ok(draft.apply_to(empty(route.status().unwrap_or(StatusCode::NO_CONTENT)))),
    };
    if let Some(declared) = declared {
        response.headers_mut().insert(CONTENT_TYPE, declared);
    }
    Ok(draft.apply_to(response))
}

/// With a media type of the user's own, text and bytes are sent as they are.
fn write_value(
    request: &RequestContext,
    value: ValueRef<'_>,
    status: StatusCode,
    has_own_type: bool,
    route: &Route,
    quotes_a_database: bool,
) -> Result<Response<Body>, HttpError> {
    let is_raw = match value.shape.ty {
        _ if route.returns.envelope.is_some() => false,
        Type::String => has_own_type || media::quality(&request.head.headers, "text/plain").0 > 0,
        _ => value.shape.is_bytes() && has_own_type && !route.produces.as_ref().is_some_and(media::is_json),
    };
    if is_raw {
        let mut body = value.bytes().to_vec().into();
        if quotes_a_database {
            let mut withholding = Withholding::new(&request.caller);
            withholding.clean_body(&mut body);
            withholding.log(|| request.log_prefix());
        }
        return Ok(respond(
            status,
            HeaderValue::from_static("text/plain; charset=utf-8"),
            body,
        ));
    }
    let json = if quotes_a_database {
        in_envelope(route, cleaned(request, value)?)?
    } else {
        in_envelope(route, value)?
    };
    Ok(respond(status, HeaderValue::from_static("application/json"), json))
}

fn in_envelope(route: &Route, value: impl Serialize) -> Result<String, HttpError> {
    let json = match &route.returns.envelope {
        Some(key) => to_json(&BTreeMap::from([(key, value)])),
        None => to_json(&value),
    };
    json.map_err(HttpError::internal)
}

fn cleaned(request: &RequestContext, value: ValueRef<'_>) -> Result<serde_json::Value, HttpError> {
    let too_large = || HttpError::internal("the result quotes a database's message, and is too large to take that out");
    let mut tree = to_tree(&value).ok_or_else(too_large)?;
    let mut withholding = Withholding::new(&request.caller);
    withholding.clean_tree(&mut tree);
    withholding.log(|| request.log_prefix());
    Ok(tree)
}
