//! Reads a request's body as bytes or as a form, within the limits.

use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http::header::ACCEPT_ENCODING;
use http_body::Body as _;

use super::charset::{self, Charset};
use super::fields::{FieldValue, Fields};
use super::multipart::read_multipart;
use super::{Parameter, Parameters};
use crate::body::{Body, BodyLimitError, full, next_chunk};
use crate::exchange::{Exchange, RequestContext};
use crate::responses::HttpError;
use crate::routing::media;
use wasmboot_sandbox::FieldError;

/// A form's memory is reserved in steps of this size, so that a usual query or form is served even when memory is short.
const RESERVATION_STEP: usize = 16 << 10;

/// A request's body, as far as it has been read.
#[derive(Default)]
pub enum Content {
    #[default]
    Absent,
    Bytes(Bytes),
    Form(Form),
}

/// The fields of a form or a query.
#[derive(Default)]
pub struct Form {
    pub(super) fields: Fields,
    /// The text fields as they were sent, so that a page can show them again.
    pub texts: Vec<(String, String)>,
    field_count: u32,
    unreserved_bytes: usize,
}

impl Form {
    /// Parses a request's URL-encoded body.
    pub fn from_body(encoded: &[u8], request: &RequestContext) -> Result<Self, HttpError> {
        let declared = Charset::from_media(media::content_type(&request.head.headers).as_ref())?;
        Self::parse(encoded, declared, &request.exchange)
    }

    pub(super) fn parse(encoded: &[u8], declared: Option<Charset>, exchange: &Exchange) -> Result<Self, HttpError> {
        let mut form = Self::default();
        for pair in charset::pairs(encoded, declared)? {
            let (name, text) = pair?;
            form.count_field(exchange)?;
            form.add_text(&name, &text, exchange)?;
        }
        Ok(form)
    }

    /// Gives the invalid fields the names that they were sent with.
    pub(crate) fn restore_field_names(&self, field_errors: &mut [FieldError]) {
        for field_error in field_errors {
            field_error.field = self.fields.name_as_sent(&field_error.field);
        }
    }

    pub(super) fn count_field(&mut self, exchange: &Exchange) -> Result<(), HttpError> {
        let max = exchange.limits().fields.get();
        self.field_count += 1;
        if self.field_count > max {
            return Err(HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("There are more than {max} fields."),
            ));
        }
        Ok(())
    }

    pub(super) fn add_text(&mut self, name: &str, text: &str, exchange: &Exchange) -> Result<(), HttpError> {
        self.texts.push((name.to_owned(), text.to_owned()));
        let overhead = self.fields.add(name, FieldValue::Text(text.to_owned()));
        self.reserve_memory(overhead + 2 * (name.len() + text.len()), exchange)
    }

    pub(super) fn reserve_memory(&mut self, bytes: usize, exchange: &Exchange) -> Result<(), HttpError> {
        self.unreserved_bytes += bytes;
        if self.unreserved_bytes > RESERVATION_STEP {
            exchange.reserve_memory(std::mem::take(&mut self.unreserved_bytes))?;
        }
        Ok(())
    }
}

/// Reads a whole body into memory, within `server.limits.body-size` and the memory budget.
pub async fn collect(mut body: Body, exchange: &Exchange) -> Result<Bytes, HttpError> {
    let max_size = exchange.limits().body_size;
    if body.size_hint().lower() > max_size.0 {
        return Err(BodyLimitError::TooLarge(max_size).into());
    }
    let mut collected = BytesMut::new();
    while let Some(chunk) = next_chunk(&mut body).await.map_err(HttpError::from_body_error)? {
        if (collected.len() + chunk.len()) as u64 > max_size.0 {
            return Err(BodyLimitError::TooLarge(max_size).into());
        }
        exchange.reserve_memory(chunk.len())?;
        // Most bodies are a single chunk, which needs no copy.
        if collected.is_empty() && body.is_end_stream() {
            return Ok(chunk);
        }
        collected.extend_from_slice(&chunk);
    }
    Ok(collected.freeze())
}

impl Parameters {
    /// Reads a form that no parameter is bound to, for its CSRF token. Also returns the same body again.
    pub async fn peek_form(&self, request: &RequestContext, body: Body) -> Result<(Content, Body), HttpError> {
        let exchange = &request.exchange;
        let bytes = collect(body, exchange).await?;
        let form = match media::content_type(&request.head.headers) {
            Some(media) if media.type_() == mime::MULTIPART => {
                read_multipart(full(bytes.clone()), &media, self, exchange).await?
            }
            _ => Form::parse(&bytes, Some(Charset::ANY_BYTES), exchange)?,
        };
        Ok((Content::Form(form), full(bytes)))
    }

    /// Whether any parameter is bound to the body.
    pub fn needs_body(&self) -> bool {
        self.parses_body() || self.body().is_some_and(Parameter::is_raw)
    }

    /// Reads the body if a parameter needs it. Also returns the body that the function can still read itself.
    pub async fn read(&self, request: &RequestContext, body: Body) -> Result<(Content, Body), HttpError> {
        let exchange = &request.exchange;
        let headers = &request.head.headers;
        let form_type = media::content_type(headers).filter(|media| media::is_form(media) && self.parses_body());
        if body.is_end_stream() || !self.needs_body() {
            let content = form_type.map_or(Content::Absent, |_| Content::Form(Form::default()));
            return Ok((content, body));
        }
        if let Some(coding) = media::content_encoding(headers) {
            let detail = format!("A body cannot be sent with the Content-Encoding {coding}.");
            let error = HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail);
            return Err(error.with_header(ACCEPT_ENCODING, "identity"));
        }
        if let Some(media) = form_type.as_ref().filter(|media| media.type_() == mime::MULTIPART) {
            let form = Box::pin(read_multipart(body, media, self, exchange)).await?;
            return Ok((Content::Form(form), Body::default()));
        }
        let bytes = collect(body, exchange).await?;
        let content = match form_type {
            // curl's `-d` declares any body as a form.
            Some(_) if bytes.starts_with(b"{") || bytes.starts_with(b"[") => {
                let detail = "The body looks like JSON, but its Content-Type says that it is a form.";
                return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
            }
            Some(_) => Content::Form(Form::from_body(&bytes, request)?),
            None if bytes.is_empty() => Content::Absent,
            None => Content::Bytes(bytes.clone()),
        };
        Ok((content, full(bytes)))
    }
}
