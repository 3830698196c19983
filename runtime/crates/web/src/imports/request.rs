//! Implements `wasmboot:web/request`. Outside a request, the functions that only read return empty values.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::uri::PathAndQuery;

use super::{ImportCall, ImportError, ImportResult};
use crate::binding::charset;
use crate::body::{full, next_chunk};
use crate::exchange::{HandlerCall, cookies, set_header};
use crate::responses::HttpError;
use wasmboot_config::diagnostics::io_reason;

/// One call of `read-upload` returns at most this many bytes.
const MAX_UPLOAD_READ: usize = 1 << 20;

pub(super) fn header_text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}

pub(super) async fn call(import: &ImportCall<'_>) -> ImportResult {
    let handler = import.handler().ok();
    let exchange = handler.map(|handler| &handler.exchange);
    let head = handler.map(|handler| handler.state().head.clone());
    let head = head.as_deref();
    match import.name {
        "id" => import.return_value(exchange.map_or("", |exchange| exchange.id.as_str())),
        "method" => import.return_value(head.map_or("", |head| head.method.as_str())),
        "path" => import.return_value(head.map_or("", |head| head.uri.path())),
        "query" => import.return_value(handler.map(query).unwrap_or_default()),
        "header" => {
            let name = import.text_argument()?;
            import.return_value(head.and_then(|head| head.headers.get(name)).map(header_text))
        }
        "headers" => {
            let headers = head.into_iter().flat_map(|head| &head.headers);
            let pairs: Vec<_> = headers
                .map(|(name, value)| (name.as_str(), header_text(value)))
                .collect();
            import.return_value(pairs)
        }
        "cookie" => {
            let name = import.text_argument()?;
            import.return_value(head.and_then(|head| cookies::get(&head.headers, &name)))
        }
        "client-address" => {
            let address = exchange.map(|exchange| exchange.client_address.to_string());
            import.return_value(address.unwrap_or_default())
        }
        "locale" => import.return_value(exchange.map_or("", |exchange| &exchange.locale)),
        "attribute" => {
            let name = import.text_argument()?;
            import.return_value(exchange.and_then(|exchange| exchange.state().attributes.as_ref()?.get(&name).cloned()))
        }
        "read" => import.return_bytes(read(import).await),
        "read-upload" => import.return_bytes(read_upload(import).await),
        "set-attribute" => import.return_result(set_attribute(import)),
        _ => import.return_result(change_request(import)),
    }
}

/// A query that cannot be decoded fails the request, whatever the function makes of getting no parameters.
fn query(handler: &HandlerCall) -> Vec<(String, String)> {
    let head = handler.state().head.clone();
    let pairs = charset::pairs(head.uri.query().unwrap_or_default().as_bytes(), None).and_then(|pairs| {
        let owned = pairs.map(|pair| pair.map(|(name, value)| (name.into_owned(), value.into_owned())));
        owned.collect::<Result<Vec<_>, _>>()
    });
    pairs.unwrap_or_else(|error| {
        handler.force_error(error);
        Vec::new()
    })
}

/// A body that cannot be read fails the request as the client's error, whatever the function makes of it.
async fn read(import: &ImportCall<'_>) -> ImportResult<Bytes> {
    let handler = import.handler()?;
    let body = handler.state().body.take();
    let mut body = body.ok_or_else(|| ImportError::other("the body has been passed on, or could not be read"))?;
    match next_chunk(&mut body).await {
        Ok(chunk) => {
            handler.state().body = Some(body);
            Ok(chunk.unwrap_or_default())
        }
        Err(error) => Err(ImportError::Other(
            handler.force_error(HttpError::from_body_error(error)),
        )),
    }
}

async fn read_upload(import: &ImportCall<'_>) -> ImportResult<Vec<u8>> {
    let (id, offset, length): (usize, u64, usize) = import.arguments()?;
    let Some(uploads) = import.handler()?.exchange.uploads.get() else {
        return Err(ImportError::other("this request has no uploads"));
    };
    let bytes = uploads.read(id, offset, length.min(MAX_UPLOAD_READ)).await;
    bytes.map_err(|error| ImportError::other(io_reason(&error)))
}

fn set_attribute(import: &ImportCall<'_>) -> ImportResult<()> {
    let (name, value): (String, String) = import.arguments()?;
    let exchange = &import.handler()?.exchange;
    exchange.reserve_memory(name.len() + value.len() + 64)?;
    exchange.state().attributes.get_or_insert_default().insert(name, value);
    Ok(())
}

/// Implements `set-header`, `set-target` and `set-body`, which only a filter may call.
fn change_request(import: &ImportCall<'_>) -> ImportResult<()> {
    let filter = import.filter()?;
    let mut state = filter.state();
    let head = Arc::make_mut(&mut state.head);
    match import.name {
        "set-header" => {
            let (name, value): (String, Option<String>) = import.arguments()?;
            set_header(&mut head.headers, &name, value.as_deref())?;
        }
        "set-target" => {
            let target = import.text_argument()?;
            match target.parse::<PathAndQuery>() {
                Ok(parsed) if target.starts_with('/') => head.uri = parsed.into(),
                _ => {
                    return Err(ImportError::other(
                        "a target starts with a slash, and is percent-encoded",
                    ));
                }
            }
        }
        _ => {
            let bytes = import.bytes_argument();
            filter.exchange.reserve_memory(bytes.len())?;
            head.headers.insert(CONTENT_LENGTH, bytes.len().into());
            head.headers.remove(CONTENT_ENCODING);
            head.headers.remove(TRANSFER_ENCODING);
            state.body = Some(full(bytes));
        }
    }
    Ok(())
}
