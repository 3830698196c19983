//! The response. Once it has begun to stream, it can only be written to.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

use super::Cookie;
use crate::Result;
use crate::host::wasmboot::web::response as host;

/// The status so far. In a filter that has proceeded, it is the handler's.
pub fn status() -> u16 {
    host::status()
}

/// Sets the status, from 200 to 599.
pub fn set_status(status: u16) -> Result<()> {
    Ok(host::set_status(status)?)
}

/// The first value of a header so far.
pub fn header(name: &str) -> Option<String> {
    host::header(name)
}

/// Sets a header in place of any of that name. It fails for a value with a line break.
pub fn set_header(name: &str, value: &str) -> Result<()> {
    Ok(host::set_header(name, Some(value))?)
}

/// Adds a header beside any of that name.
pub fn add_header(name: &str, value: &str) -> Result<()> {
    Ok(host::add_header(name, value)?)
}

/// Removes the headers of a name.
pub fn remove_header(name: &str) -> Result<()> {
    Ok(host::set_header(name, None)?)
}

/// Sets a cookie.
pub fn set_cookie(cookie: Cookie) -> Result<()> {
    Ok(host::set_cookie(&cookie.0)?)
}

/// Answers with 303, or the redirecting status that is set, in place of the function's result. A
/// location that starts with `/` is within the application, and can lead nowhere else.
pub fn redirect(location: &str) {
    host::redirect(location);
}

/// Renders this view, with the function's result as its model.
pub fn set_view(name: &str) {
    host::set_view(name);
}

/// Marks a field of the input as wrong, with a message or a message's key. The request then ends as
/// one that failed validation.
pub fn reject(field: &str, message: &str) {
    host::reject(field, message);
}

/// The body so far. In a filter that has proceeded, it is the handler's.
pub fn body() -> Result<Vec<u8>> {
    Ok(host::body()?)
}

/// Answers with these bytes, in place of the function's result.
pub fn set_body(bytes: impl AsRef<[u8]>) -> Result<()> {
    Ok(host::set_body(bytes.as_ref())?)
}

/// Answers with a value as JSON, in place of the function's result.
pub fn set_json(value: &(impl Serialize + ?Sized)) -> Result<()> {
    set_header("content-type", "application/json")?;
    set_body(serde_json::to_vec(value)?)
}

/// Makes the browser save the response as a file of this name, which may be any text.
pub fn attachment(filename: &str) -> Result<()> {
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    let encoded: String = filename.bytes().map(encode).collect();
    set_header(
        "content-disposition",
        &format!("attachment; filename*=UTF-8''{encoded}"),
    )
}

/// Streams the body. Writing waits for a slow client, and fails once the client has gone.
pub fn stream() -> impl Write {
    struct Stream;

    impl Write for Stream {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            host::write(bytes).map(|()| bytes.len()).map_err(io::Error::other)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    BufWriter::with_capacity(64 << 10, Stream)
}

/// Sends one server-sent event, with its name and id if it has them. It fails once the client has gone.
pub fn send_event(data: &str, name: Option<&str>, id: Option<&str>) -> Result<()> {
    Ok(host::send_event(data, name, id)?)
}
