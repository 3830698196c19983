//! The response that a bean is putting together, and the rules for the headers that a bean may set.

use http::header::{
    CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION, SET_COOKIE, TE, TRANSFER_ENCODING,
    UPGRADE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body::Body as _;

use crate::body::{Body, empty};
use wasmboot_sandbox::FieldError;

const MAX_HEADER_BYTES: usize = 64 << 10;
const SINGLE_VALUED_HEADERS: [HeaderName; 5] = [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION];

#[derive(Default)]
pub(crate) struct ResponseDraft {
    pub status: Option<StatusCode>,
    pub headers: HeaderMap,
    /// The headers whose last change was `add-header`.
    pub added_headers: Vec<HeaderName>,
    pub body: Option<Body>,
    pub view: Option<String>,
    /// The target of a redirect, ready for the header.
    pub location: Option<String>,
    pub field_errors: Vec<FieldError>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HeaderError {
    #[error("`{0}` cannot be the name of a header")]
    InvalidName(String),
    #[error("only the server sets the header `{0}`")]
    Reserved(HeaderName),
    #[error("the value of the header `{0}` has a line break or another control character")]
    InvalidValue(HeaderName),
    #[error("the headers would be larger than 64 KiB")]
    TooLarge,
}

/// Replaces a header as a bean asks, or removes it if `value` is `None`.
pub(crate) fn set_header(headers: &mut HeaderMap, name: &str, value: Option<&str>) -> Result<(), HeaderError> {
    let name = parse_name(name)?;
    let value = value.map(|value| parse_value(&name, value)).transpose()?;
    check_size(headers, &name, value.as_ref())?;
    match value {
        Some(value) => headers.insert(name, value),
        None => headers.remove(name),
    };
    Ok(())
}

/// Adds a value to a header as a bean asks.
pub(crate) fn add_header(headers: &mut HeaderMap, name: &str, value: &str) -> Result<(), HeaderError> {
    let name = parse_name(name)?;
    let value = parse_value(&name, value)?;
    check_size(headers, &name, Some(&value))?;
    headers.append(name, value);
    Ok(())
}

/// The headers that concern the connection are the server's.
fn parse_name(name: &str) -> Result<HeaderName, HeaderError> {
    let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| HeaderError::InvalidName(name.to_owned()))?;
    if [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE].contains(&name) || name == "keep-alive" {
        return Err(HeaderError::Reserved(name));
    }
    Ok(name)
}

/// In HTTP/2, blanks around a value make the whole message malformed.
fn parse_value(name: &HeaderName, value: &str) -> Result<HeaderValue, HeaderError> {
    HeaderValue::from_str(value.trim_matches([' ', '\t'])).map_err(|_| HeaderError::InvalidValue(name.clone()))
}

fn check_size(headers: &HeaderMap, name: &HeaderName, new_value: Option<&HeaderValue>) -> Result<(), HeaderError> {
    let all = headers.iter().chain(new_value.map(|value| (name, value)));
    let size: usize = all.map(|(name, value)| name.as_str().len() + value.len() + 32).sum();
    if size > MAX_HEADER_BYTES {
        return Err(HeaderError::TooLarge);
    }
    Ok(())
}

impl ResponseDraft {
    pub fn set_header(&mut self, name: &str, value: Option<&str>) -> Result<(), HeaderError> {
        set_header(&mut self.headers, name, value)?;
        self.added_headers.retain(|added| added != name);
        Ok(())
    }

    pub fn add_header(&mut self, name: &str, value: &str) -> Result<(), HeaderError> {
        add_header(&mut self.headers, name, value)?;
        if !self.added_headers.iter().any(|added| added == name) {
            self.added_headers.push(parse_name(name)?);
        }
        Ok(())
    }

    /// Whether the bean has set a body or a redirect, in which case its function's result is not written.
    pub fn is_complete(&self) -> bool {
        self.body.is_some() || self.location.is_some()
    }

    /// Merges the response that a filter has got from `chain.proceed`. A header that the filter set before stays, unless
    /// the handler has set it too. One that the filter added stays next to the handler's, if it can have several values.
    pub fn merge_inner_response(&mut self, response: Response<Body>) {
        let (head, body) = response.into_parts();
        let filter_headers = std::mem::replace(&mut self.headers, head.headers);
        for name in filter_headers.keys() {
            let is_appended = [SET_COOKIE, VARY].contains(name)
                || (self.added_headers.contains(name) && !SINGLE_VALUED_HEADERS.contains(name));
            if is_appended || !self.headers.contains_key(name) {
                for value in filter_headers.get_all(name) {
                    self.headers.append(name, value.clone());
                }
            }
        }
        self.status = Some(head.status);
        self.body = Some(body);
        self.location = None;
    }

    /// Overrides a response with what the bean has set.
    pub fn apply_to(mut self, mut response: Response<Body>) -> Response<Body> {
        if let Some(status) = self.status {
            *response.status_mut() = status;
        }
        if self.added_headers.contains(&VARY) {
            for value in response.headers().get_all(VARY) {
                self.headers.append(VARY, value.clone());
            }
        }
        if !self.headers.is_empty() {
            response.headers_mut().extend(self.headers);
        }
        if let Some(body) = self.body {
            *response.body_mut() = body;
        }
        if let Some(Ok(location)) = self.location.map(HeaderValue::try_from) {
            let chosen = self.status.filter(StatusCode::is_redirection);
            *response.status_mut() = chosen.unwrap_or(StatusCode::SEE_OTHER);
            *response.body_mut() = Body::default();
            response.headers_mut().insert(LOCATION, location);
            response.headers_mut().remove(CONTENT_TYPE);
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        response
    }

    /// `status` and `content_type` are the defaults, so that a browser never has to guess the type of a body.
    pub fn into_response(self, status: StatusCode, content_type: Option<HeaderValue>) -> Response<Body> {
        let mut response = empty(status);
        if let Some(content_type) = content_type
            && self.body.as_ref().is_some_and(|body| !body.is_end_stream())
        {
            response.headers_mut().insert(CONTENT_TYPE, content_type);
        }
        self.apply_to(response)
    }
}
