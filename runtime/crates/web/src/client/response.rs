//! Reads a call's result from a response.

use std::borrow::Cow;

use http::StatusCode;
use mime::Mime;
use serde_json::Value;

use super::{BufferedResponse, ClientError, ClientFunction};
use crate::routing::media;
use wasmboot_sandbox::{FieldPath, Part, Shape, Type, Values, ValuesBuilder};

impl ClientFunction {
    pub(super) fn read_result(&self, response: &BufferedResponse) -> Result<Values, ClientError> {
        let Some(shape) = &self.returns.shape else {
            if response.status.is_success() {
                return Ok(Values::default());
            }
            return Err(ClientError::Status(response.status));
        };
        let mut builder = ValuesBuilder::new(shape, self.max_response_bytes);
        self.put_result(&mut builder, shape, response)?;
        if let Some(field_error) = builder.errors.first() {
            let field = if field_error.field.is_empty() {
                "it"
            } else {
                &field_error.field
            };
            return Err(ClientError::Mismatch {
                field: field.to_owned(),
                message: field_error.message.clone(),
            });
        }
        Ok(builder.finish())
    }

    /// A builder begins as all zeros, which means `none` or `ok(none)`.
    fn put_result(
        &self,
        builder: &mut ValuesBuilder,
        shape: &Shape,
        response: &BufferedResponse,
    ) -> Result<(), ClientError> {
        let status = response.status;
        let error_case = self.returns.errors.iter().find(|(_, mapped)| *mapped == status);
        let payload = match error_case {
            Some((case, _)) => builder
                .put_case(shape, 0, 1)
                .and_then(|(error, offset)| put_named_case(builder, error, offset, case)),
            None if status == StatusCode::NOT_FOUND && self.returns.ok().is_some_and(Shape::is_optional) => None,
            None if !status.is_success() => return Err(ClientError::Status(status)),
            None if matches!(shape.ty, Type::Result(_)) => builder.put_case(shape, 0, 0),
            None => Some((shape, 0)),
        };
        let content_type = response.content_type.as_ref();
        let Some((shape, offset)) = payload.filter(|(shape, _)| !is_none(shape, status, content_type, &response.body))
        else {
            return Ok(());
        };
        match &self.returns.envelope {
            Some(key) if error_case.is_none() => put_from_envelope(builder, shape, offset, key, &response.body),
            _ => put_body(builder, shape, offset, response, error_case.is_some()),
        }
    }
}

/// The payload of an error is taken from a JSON problem's `detail` if it is text, and otherwise from its `error`.
fn put_body(
    builder: &mut ValuesBuilder,
    shape: &Shape,
    offset: usize,
    response: &BufferedResponse,
    is_error: bool,
) -> Result<(), ClientError> {
    let (shape, offset) = builder.put_some(shape, offset);
    let content_type = response.content_type.as_ref();
    let is_json = content_type.is_some_and(media::is_json);
    let is_text = shape.ty == Type::String;
    let mut json = Value::Null;
    if is_json && (is_text || is_error) {
        json = serde_json::from_slice(&response.body).unwrap_or_default();
    }
    if is_text {
        let in_json = json.as_str().or(json["detail"].as_str().filter(|_| is_error));
        let text = in_json
            .map(Cow::from)
            .or_else(|| media::decode(content_type, &response.body));
        let text = text.ok_or_else(|| ClientError::NotText(media::charset(content_type).to_owned()))?;
        builder
            .put_bytes(offset, text.as_bytes())
            .map_err(|_| ClientError::TooLarge)
    } else if let Some(payload) = json.get("error") {
        Ok(builder.put_value(shape, offset, payload, FieldPath::Root)?)
    } else if shape.is_bytes() && !is_json {
        builder
            .put_bytes(offset, &response.body)
            .map_err(|_| ClientError::TooLarge)
    } else {
        Ok(builder.put_json(shape, offset, &response.body, FieldPath::Root)?)
    }
}

fn put_from_envelope(
    builder: &mut ValuesBuilder,
    shape: &Shape,
    offset: usize,
    key: &str,
    body: &[u8],
) -> Result<(), ClientError> {
    let member = Part {
        name: key.to_owned(),
        key: key.to_owned(),
        offset,
        shape: Some(shape.clone()),
    };
    match builder.put_members(&[member], body)?.as_deref() {
        Some([is_present]) if *is_present || shape.is_optional() => Ok(()),
        _ => Err(ClientError::MissingMember(key.to_owned())),
    }
}

/// Whether a response means `none`. Text or bytes that are not sent as JSON may well be empty, or the word `null`.
fn is_none(shape: &Shape, status: StatusCode, content_type: Option<&Mime>, body: &[u8]) -> bool {
    let is_raw = (shape.required().ty == Type::String || shape.required().is_bytes())
        && content_type.is_some_and(|media| !media::is_json(media));
    shape.is_optional() && (status == StatusCode::NO_CONTENT || (!is_raw && matches!(body.trim_ascii(), b"" | b"null")))
}

/// Selects a case of an error, or of an error nested in it. Returns the shape and the offset of its payload.
fn put_named_case<'a>(
    builder: &mut ValuesBuilder,
    shape: &'a Shape,
    offset: usize,
    case: &str,
) -> Option<(&'a Shape, usize)> {
    if let Some(index) = shape.position(case) {
        return builder.put_case(shape, offset, index);
    }
    let index = shape.parts.iter().position(|part| payload_has_case(part, case))?;
    let (inner, offset) = builder.put_case(shape, offset, index)?;
    put_named_case(builder, inner, offset, case)
}

fn payload_has_case(part: &Part, case: &str) -> bool {
    part.shape.as_ref().is_some_and(|payload| {
        matches!(payload.ty, Type::Variant(_) | Type::Enum(_))
            && payload
                .parts
                .iter()
                .any(|inner| inner.name == case || payload_has_case(inner, case))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn optional_text_may_be_empty_or_the_word_null() {
        let shape = Shape::of(&Type::Option(Type::String.into()));
        let text = Some(mime::TEXT_PLAIN);
        let json = Some(mime::APPLICATION_JSON);
        for (status, media, body, expected) in [
            (StatusCode::OK, text.as_ref(), "null", false),
            (StatusCode::OK, text.as_ref(), "", false),
            (StatusCode::OK, json.as_ref(), "null\n", true),
            (StatusCode::OK, None, "", true),
            (StatusCode::NO_CONTENT, text.as_ref(), "", true),
        ] {
            assert_eq!(
                is_none(&shape, status, media, body.as_bytes()),
                expected,
                "{media:?} {body:?}"
            );
        }
    }
}
