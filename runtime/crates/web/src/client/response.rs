//! From a response to a call's result.

use std::borrow::Cow;

use http::StatusCode;
use mime::Mime;
use serde_json::Value;

use super::Client;
use crate::routing::media;
use wasmboot_sandbox::{Builder, Part, Shape, Trail, Type};

impl Client {
    /// Writes the result for a response. The error is why there is none.
    pub(super) fn read(
        &self,
        builder: &mut Builder,
        shape: &Shape,
        status: StatusCode,
        media: Option<&Mime>,
        body: &[u8],
    ) -> Result<(), String> {
        let is_result = matches!(shape.ty, Type::Result(_));
        let mapped = self.returns.errors.iter().find(|(_, known)| *known == status);
        let target = match mapped {
            Some((case, _)) => builder
                .put_case(shape, 0, 1)
                .and_then(|(error, at)| put_named_case(builder, error, at, case)),
            None if status == StatusCode::NOT_FOUND && self.returns.ok().is_some_and(Shape::is_optional) => {
                return Ok(());
            }
            None if !status.is_success() => return Err(format!("it answered {status}")),
            None if is_result => builder.put_case(shape, 0, 0),
            None => Some((shape, 0)),
        };
        let Some((shape, at)) = target.filter(|(shape, _)| !is_none(shape, status, media, body)) else {
            return Ok(());
        };
        if let Some(key) = self.returns.envelope.as_ref().filter(|_| mapped.is_none()) {
            return open_envelope(builder, key, shape, at, body);
        }
        let (shape, at) = builder.put_some(shape, at);
        let json = || {
            media
                .filter(|media| media::is_json(media))
                .and_then(|_| serde_json::from_slice::<Value>(body).ok())
        };
        let too_large = |_| "its response is too large".to_owned();
        match (shape.ty == Type::String, mapped.and_then(|_| json())) {
            (true, _) => {
                let text = json().and_then(|json| {
                    Some(
                        json.as_str()
                            .or(json["detail"].as_str().filter(|_| mapped.is_some()))?
                            .to_owned(),
                    )
                });
                let text = text
                    .map(Cow::from)
                    .or_else(|| media::decode(media, body))
                    .ok_or_else(|| format!("its response is not text in {}", media::charset(media)))?;
                builder.put_bytes(at, text.as_bytes()).map_err(too_large)?;
            }
            (_, Some(problem)) if problem.get("error").is_some() => builder
                .put_value(shape, at, &problem["error"], Trail::Root)
                .map_err(|error| error.to_string())?,
            _ if shape.is_bytes() && !media.is_some_and(media::is_json) => {
                builder.put_bytes(at, body).map_err(too_large)?
            }
            _ => builder
                .put_json(shape, at, body, Trail::Root)
                .map_err(|error| format!("its response is not valid JSON: {error}"))?,
        }
        first_flaw(builder)
    }
}

fn open_envelope(builder: &mut Builder, key: &str, shape: &Shape, offset: usize, body: &[u8]) -> Result<(), String> {
    let member = Part {
        name: key.to_owned(),
        key: key.to_owned(),
        offset,
        shape: Some(shape.clone()),
    };
    let seen = builder
        .put_members(&[member], body)
        .map_err(|error| format!("its response is not valid JSON: {error}"))?;
    match seen.as_deref() {
        Some([is_there]) if *is_there || shape.is_optional() => first_flaw(builder),
        _ => Err(format!("its response has no member `{key}`")),
    }
}

fn first_flaw(builder: &Builder) -> Result<(), String> {
    builder.flaws.first().map_or(Ok(()), |flaw| {
        let field = if flaw.field.is_empty() { "it" } else { &flaw.field };
        Err(format!("its response does not fit: {field} {}", flaw.message))
    })
}

/// Text or bytes that are sent as they are may well be empty, or the word `null`.
fn is_none(shape: &Shape, status: StatusCode, media: Option<&Mime>, body: &[u8]) -> bool {
    let is_raw = (shape.required().ty == Type::String || shape.required().is_bytes())
        && media.is_some_and(|media| !media::is_json(media));
    shape.is_optional() && (status == StatusCode::NO_CONTENT || (!is_raw && matches!(body.trim_ascii(), b"" | b"null")))
}

/// Chooses a case of an error, or of an error inside it. Gives the place of its payload.
fn put_named_case<'a>(builder: &mut Builder, shape: &'a Shape, at: usize, case: &str) -> Option<(&'a Shape, usize)> {
    fn has(shape: &Shape, case: &str) -> bool {
        matches!(shape.ty, Type::Variant(_) | Type::Enum(_))
            && shape
                .parts
                .iter()
                .any(|part| part.name == case || part.shape.as_ref().is_some_and(|inner| has(inner, case)))
    }
    if let Some(own) = shape.position(case) {
        return builder.put_case(shape, at, own);
    }
    let outer = shape
        .parts
        .iter()
        .position(|part| part.shape.as_ref().is_some_and(|inner| has(inner, case)))?;
    builder
        .put_case(shape, at, outer)
        .and_then(|(inner, at)| put_named_case(builder, inner, at, case))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn optional_text_may_be_empty_or_the_word_null() {
        let shape = Shape::of(&Type::Option(Type::String.into()));
        let types = [mime::TEXT_PLAIN, mime::APPLICATION_JSON];
        let (text, json) = (Some(&types[0]), Some(&types[1]));
        for (status, media, body, expected) in [
            (StatusCode::OK, text, "null", false),
            (StatusCode::OK, text, "", false),
            (StatusCode::OK, json, "null\n", true),
            (StatusCode::OK, None, "", true),
            (StatusCode::NO_CONTENT, text, "", true),
        ] {
            assert_eq!(
                is_none(&shape, status, media, body.as_bytes()),
                expected,
                "{media:?} {body:?}"
            );
        }
    }
}
