//! Implements `wasmboot:web/response`. Whatever can reach the client is redacted first.

use std::fmt::Write;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use http::{HeaderValue, StatusCode};
use http_body::Body as _;

use super::request::header_text;
use super::{ImportCall, ImportError, ImportResult};
use crate::binding::{MAX_FIELD_ERRORS, collect};
use crate::body::full;
use crate::exchange::add_header;
use crate::exchange::cookies::Cookie;
use crate::responses::{HttpError, Redactor};
use crate::urls;
use wasmboot_sandbox::{FieldError, camel_case};

pub(super) async fn call(import: &ImportCall<'_>) -> ImportResult {
    let handler = import.handler().ok();
    match import.name {
        "status" => {
            let status = handler.map(|handler| handler.state().draft().status.unwrap_or(handler.default_status()));
            import.return_value(status.map_or(0, |status| status.as_u16()))
        }
        "header" => {
            let name = import.text_argument()?;
            import.return_value(handler.and_then(|handler| handler.state().draft().headers.get(name).map(header_text)))
        }
        "body" => import.return_bytes(buffer_body(import).await),
        "write" => import.return_result(write(import).await),
        "send-event" => import.return_result(send_event(import).await),
        _ => import.return_result(change_draft(import)),
    }
}

fn change_draft(import: &ImportCall<'_>) -> ImportResult<()> {
    let handler = import.handler()?;
    let exchange = &handler.exchange;
    let mut state = handler.state();
    let draft = state.open_draft()?;
    let redact_header = |value| Redactor::apply(&import.caller, value, Redactor::redact_header);
    match import.name {
        "set-status" => {
            let (number,): (u16,) = import.arguments()?;
            match StatusCode::from_u16(number) {
                Ok(status) if (200..600).contains(&number) => draft.status = Some(status),
                _ => return Err(ImportError::other("a status is from 200 to 599")),
            }
        }
        "set-header" => {
            let (name, value): (String, Option<String>) = import.arguments()?;
            draft.set_header(&name, value.map(redact_header).as_deref())?;
        }
        "add-header" => {
            let (name, value): (String, String) = import.arguments()?;
            draft.add_header(&name, &redact_header(value))?;
        }
        "set-cookie" => {
            let (mut cookie,): (Cookie,) = import.arguments()?;
            cookie.value = redact_header(cookie.value);
            add_header(
                &mut draft.headers,
                "set-cookie",
                &header_text(&cookie.to_header(exchange)?),
            )?;
        }
        "redirect" => {
            let target = redact_header(import.text_argument()?);
            draft.location = Some(urls::location(&exchange.base_path, &target));
        }
        "set-view" => draft.view = Some(import.text_argument()?),
        "reject" if draft.field_errors.len() < MAX_FIELD_ERRORS => {
            let (field, message): (String, String) = import.arguments()?;
            draft.field_errors.push(FieldError {
                field: json_field_name(&field),
                code: "own",
                message,
                argument: String::new(),
            });
        }
        "set-body" => {
            let bytes = Redactor::apply(&import.caller, import.bytes_argument(), Redactor::redact_body);
            exchange.reserve_memory(bytes.len())?;
            // These headers described the body that is being replaced.
            if draft.body.replace(full(bytes)).is_some() {
                for name in [CONTENT_LENGTH, CONTENT_ENCODING, ETAG] {
                    draft.headers.remove(name);
                }
            }
            let default_type = || handler.content_type_or("text/plain; charset=utf-8");
            draft.headers.entry(CONTENT_TYPE).or_insert_with(default_type);
        }
        _ => {}
    }
    Ok(())
}

/// Converts each level of a field's name to camel case, whichever convention the guest's language has.
fn json_field_name(field: &str) -> String {
    let convert = |level: &str| {
        if level.contains(['-', '_']) {
            camel_case(&level.replace('_', "-"))
        } else {
            level.to_owned()
        }
    };
    let levels: Vec<String> = field.split('.').map(convert).collect();
    levels.join(".")
}

/// Reads the draft's body into memory, and leaves a copy in the draft.
async fn buffer_body(import: &ImportCall<'_>) -> ImportResult<Bytes> {
    let handler = import.handler()?;
    let max_size = handler.exchange.limits().body_size;
    let body = {
        let mut state = handler.state();
        let draft = state.open_draft()?;
        if draft.body.is_none() {
            return Ok(Bytes::new());
        }
        let body = draft.body.take_if(|body| body.size_hint().lower() <= max_size.0);
        body.ok_or_else(|| ImportError::Other(format!("the body is larger than the limit of {max_size}")))?
    };
    match collect(body, &handler.exchange).await {
        Ok(bytes) => {
            handler.state().draft().body = Some(full(bytes.clone()));
            Ok(bytes)
        }
        // A stream that turns out to be too long has been used up, so the request has to fail.
        Err(error) => {
            let cause = format!(
                "`{}` cannot hold the response back: {}",
                import.caller.bean().map_or("", |bean| bean.name()),
                error.reason()
            );
            Err(ImportError::Other(handler.force_error(HttpError::internal(cause))))
        }
    }
}

/// The body redacts its chunks as they are sent, since a message may be split among them.
async fn write(import: &ImportCall<'_>) -> ImportResult<()> {
    let chunk = import.bytes_argument();
    Ok(import.handler()?.write(chunk, "application/octet-stream").await?)
}

/// Each line of the data gets a field of its own, so that no text can end the event or begin another.
async fn send_event(import: &ImportCall<'_>) -> ImportResult<()> {
    let (data, name, id): (String, Option<String>, Option<String>) = import.arguments()?;
    let handler = import.handler()?;
    if handler.exchange.site.load.is_draining() {
        return Err(ImportError::other("the server is closing"));
    }
    let mut event = String::new();
    for (field, value) in [("event", name), ("id", id)] {
        let Some(value) = value else { continue };
        let value = Redactor::apply(&import.caller, value, Redactor::redact_text);
        if value.contains(['\r', '\n', '\0']) {
            return Err(ImportError::Other(format!(
                "the `{field}` of an event cannot have a line break"
            )));
        }
        _ = writeln!(event, "{field}: {value}");
    }
    let data = Redactor::apply(&import.caller, data, Redactor::redact_message);
    for line in data.replace("\r\n", "\n").split(['\r', '\n']) {
        _ = writeln!(event, "data: {line}");
    }
    event.push('\n');
    if let Ok(draft) = handler.state().open_draft() {
        draft
            .headers
            .entry(CACHE_CONTROL)
            .or_insert(HeaderValue::from_static("no-cache"));
    }
    Ok(handler.write(event.into(), "text/event-stream").await?)
}
