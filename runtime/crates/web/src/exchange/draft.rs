//! The response that a bean is putting together.

use http::header::{
    CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION, SET_COOKIE, TE, TRANSFER_ENCODING,
    UPGRADE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::body::{Body, empty};
use wasmboot_sandbox::Flaw;

const MOST_HEADER_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Draft {
    pub status: Option<StatusCode>,
    pub headers: HeaderMap,
    /// The headers whose last change was `add-header`.
    pub added: Vec<HeaderName>,
    pub body: Option<Body>,
    pub view: Option<String>,
    /// Where it redirects to, ready for the header.
    pub location: Option<String>,
    pub flaws: Vec<Flaw>,
}

/// Sets, adds or removes a header as a bean asks. The connection's own headers are the server's.
pub(crate) fn change_header(
    headers: &mut HeaderMap,
    name: &str,
    value: Option<&str>,
    is_added: bool,
) -> Result<(), String> {
    let name =
        HeaderName::from_bytes(name.as_bytes()).map_err(|_| format!("`{name}` cannot be the name of a header"))?;
    if [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE].contains(&name) || name == "keep-alive" {
        return Err(format!("only the server sets the header `{name}`"));
    }
    // In HTTP/2, blanks around a value make the whole message malformed.
    let value = value
        .map(|value| HeaderValue::from_str(value.trim_matches([' ', '\t'])))
        .transpose()
        .map_err(|_| format!("the value of the header `{name}` has a line break or another control character"))?;
    let size = |(name, value): (&HeaderName, &HeaderValue)| name.as_str().len() + value.len() + 32;
    if headers
        .iter()
        .chain(value.iter().map(|value| (&name, value)))
        .map(size)
        .sum::<usize>()
        > MOST_HEADER_BYTES
    {
        return Err("the headers would be larger than 64 KiB".to_owned());
    }
    match value {
        Some(value) if is_added => _ = headers.append(name, value),
        Some(value) => _ = headers.insert(name, value),
        None => _ = headers.remove(name),
    }
    Ok(())
}

impl Draft {
    pub fn change_header(&mut self, name: &str, value: Option<&str>, is_added: bool) -> Result<(), String> {
        change_header(&mut self.headers, name, value, is_added)?;
        self.added.retain(|added| added != name);
        if is_added {
            self.added.extend(HeaderName::from_bytes(name.as_bytes()));
        }
        Ok(())
    }

    /// Whether the bean has given the answer itself, so that its function's result is not written.
    pub fn is_answer(&self) -> bool {
        self.body.is_some() || self.location.is_some()
    }

    /// For a filter that has proceeded. What it set before stays, unless the handler has set it too. What it added
    /// stays beside the handler's, where a header can have several values.
    pub fn take_over(&mut self, response: Response<Body>) {
        let (head, body) = response.into_parts();
        let earlier = std::mem::replace(&mut self.headers, head.headers);
        let is_single =
            |name: &HeaderName| [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION].contains(name);
        let is_joined =
            |name: &HeaderName| [SET_COOKIE, VARY].contains(name) || (self.added.contains(name) && !is_single(name));
        let kept: Vec<_> = earlier
            .iter()
            .filter(|(name, _)| is_joined(name) || !self.headers.contains_key(*name))
            .collect();
        kept.into_iter()
            .for_each(|(name, value)| _ = self.headers.append(name, value.clone()));
        (self.status, self.body, self.location) = (Some(head.status), Some(body), None);
    }

    /// Puts what the bean has set over a response.
    pub fn apply_to(mut self, mut response: Response<Body>) -> Response<Body> {
        *response.status_mut() = self.status.unwrap_or(response.status());
        if self.added.contains(&VARY) {
            for value in response.headers().get_all(VARY) {
                self.headers.append(VARY, value.clone());
            }
        }
        response.headers_mut().extend(self.headers);
        if let Some(body) = self.body {
            *response.body_mut() = body;
        }
        if let Some(location) = self.location.and_then(|location| HeaderValue::try_from(location).ok()) {
            *response.status_mut() = self
                .status
                .filter(StatusCode::is_redirection)
                .unwrap_or(StatusCode::SEE_OTHER);
            *response.body_mut() = Body::default();
            response.headers_mut().insert(LOCATION, location);
            response.headers_mut().remove(CONTENT_TYPE);
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        response
    }

    /// A body without a type is never left to a browser's guess.
    pub fn into_response(self, status: StatusCode, media: Option<HeaderValue>) -> Response<Body> {
        let mut response = empty(status);
        if self
            .body
            .as_ref()
            .is_some_and(|body| !http_body::Body::is_end_stream(body))
        {
            response.headers_mut().extend(media.map(|media| (CONTENT_TYPE, media)));
        }
        self.apply_to(response)
    }
}
