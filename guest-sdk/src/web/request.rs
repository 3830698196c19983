//! The current request. Outside a request, these functions return empty values.

use std::io::{self, Cursor, Read};

use crate::Result;
use crate::host::wasmboot::web::request as host;

/// The id that the log and the response's `x-request-id` have.
pub fn id() -> String {
    host::id()
}

/// Such as `GET`.
pub fn method() -> String {
    host::method()
}

/// Still percent-encoded, and without the context path.
pub fn path() -> String {
    host::path()
}

/// The query's parameters, decoded.
pub fn query() -> Vec<(String, String)> {
    host::query()
}

/// The first value of a header.
pub fn header(name: &str) -> Option<String> {
    host::header(name)
}

/// All headers, with their names in lower case.
pub fn headers() -> Vec<(String, String)> {
    host::headers()
}

/// The value of a cookie.
pub fn cookie(name: &str) -> Option<String> {
    host::cookie(name)
}

/// The client's IP address: the peer's, or what a trusted proxy says.
pub fn client_address() -> String {
    host::client_address()
}

/// The locale of the request's messages, such as `de-CH`.
pub fn locale() -> String {
    host::locale()
}

/// The body as it arrives, if no parameter is bound to it.
pub fn body() -> impl Read {
    Chunks::new(host::read)
}

/// Returns an attribute that a bean has set earlier in this request.
pub fn attribute(name: &str) -> Option<String> {
    host::attribute(name)
}

/// Sets an attribute for the beans that this request reaches later.
pub fn set_attribute(name: &str, value: &str) -> Result<()> {
    Ok(host::set_attribute(name, value)?)
}

/// For a filter: sets a header for the later filters and the handler.
pub fn set_header(name: &str, value: &str) -> Result<()> {
    Ok(host::set_header(name, Some(value))?)
}

/// For a filter: hides a header from the later filters and the handler.
pub fn remove_header(name: &str) -> Result<()> {
    Ok(host::set_header(name, None)?)
}

/// For a filter: sends the request to another path and query.
pub fn set_target(path_and_query: &str) -> Result<()> {
    Ok(host::set_target(path_and_query)?)
}

/// For a filter: gives the later filters and the handler this body.
pub fn set_body(bytes: impl AsRef<[u8]>) -> Result<()> {
    Ok(host::set_body(bytes.as_ref())?)
}

/// Reads the chunks that the host returns. An empty one marks the end.
pub(super) struct Chunks<F> {
    next: F,
    current: Cursor<Vec<u8>>,
}

impl<F: FnMut() -> Result<Vec<u8>, String>> Chunks<F> {
    pub fn new(next: F) -> Self {
        Self {
            next,
            current: Cursor::default(),
        }
    }
}

impl<F: FnMut() -> Result<Vec<u8>, String>> Read for Chunks<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = Cursor::new((self.next)().map_err(io::Error::other)?);
        }
        self.current.read(buffer)
    }
}
