//! `wasmboot:web/request`.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::uri::PathAndQuery;

use super::{Answer, Import};
use crate::answers::Fault;
use crate::binding::charset;
use crate::body::{full, next_piece};
use crate::exchange::{Turn, change_header, cookies};
use wasmboot_config::diagnostics::io_reason;

const MOST_READ: usize = 1 << 20;

pub(super) fn text(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}

pub(super) async fn answer(import: &Import<'_>) -> Answer {
    let turn = import.turn();
    let (exchange, head) = (
        turn.as_ref().ok().map(|turn| &turn.exchange),
        turn.as_ref().ok().map(|turn| turn.state().head.clone()),
    );
    let (head, name) = (head.as_deref(), || import.arguments().map(|(name,): (String,)| name));
    match import.name {
        "id" => import.value(exchange.map_or("", |exchange| &exchange.id)),
        "method" => import.value(head.map_or("", |head| head.method.as_str())),
        "path" => import.value(head.map_or("", |head| head.uri.path())),
        "query" => import.value(turn.as_ref().ok().map(|turn| query(turn)).unwrap_or_default()),
        "header" => import.value(
            head.zip(Some(name()?))
                .and_then(|(head, name)| head.headers.get(name))
                .map(text),
        ),
        "headers" => import.value(Vec::from_iter(
            head.into_iter()
                .flat_map(|head| &head.headers)
                .map(|(name, value)| (name.as_str(), text(value))),
        )),
        "cookie" => import.value(
            head.zip(Some(name()?))
                .and_then(|(head, name)| cookies::get(&head.headers, &name)),
        ),
        "client-address" => import.value(
            exchange
                .map(|exchange| exchange.address.to_string())
                .unwrap_or_default(),
        ),
        "locale" => import.value(exchange.map_or("", |exchange| &exchange.locale)),
        "attribute" => import.value(
            exchange
                .zip(Some(name()?))
                .and_then(|(exchange, name)| exchange.state().attributes.get(&name).cloned()),
        ),
        "read" => import.bytes_outcome(async { read(turn?).await }.await),
        "read-upload" => {
            let (id, offset, length): (usize, u64, usize) = import.arguments()?;
            let reading = async {
                let uploads = turn?.exchange.uploads.get().ok_or("this request has no uploads")?;
                uploads
                    .read(id, offset, length.min(MOST_READ))
                    .await
                    .map_err(|error| io_reason(&error))
            };
            import.bytes_outcome(reading.await)
        }
        "set-attribute" => {
            let (name, value): (String, String) = import.arguments()?;
            import.outcome(turn.and_then(|turn| {
                turn.exchange
                    .hold(name.len() + value.len() + 64)
                    .map_err(|fault| fault.reason())?;
                turn.exchange.state().attributes.insert(name, value);
                Ok(())
            }))
        }
        _ => import.outcome(import.filter().and_then(|filter| change(import, filter))),
    }
}

/// One that cannot be decoded is the client's fault, whatever the function makes of getting no parameters.
fn query(turn: &Turn) -> Vec<(String, String)> {
    let head = turn.state().head.clone();
    let pairs = charset::pairs(head.uri.query().unwrap_or_default().as_bytes(), None).and_then(|pairs| {
        let owned = pairs.map(|pair| pair.map(|(name, value)| (name.into_owned(), value.into_owned())));
        owned.collect::<Result<Vec<_>, _>>()
    });
    pairs.map_err(|fault| turn.note_fault(fault)).unwrap_or_default()
}

async fn read(turn: &Turn) -> Result<Bytes, String> {
    let mut body = turn
        .state()
        .body
        .take()
        .ok_or("the body has been passed on, or could not be read")?;
    let piece = next_piece(&mut body).await;
    // Whatever the function makes of the error, the client is to hear of its own fault.
    let piece = piece.map_err(|error| turn.note_fault(Fault::of_body(error)))?;
    turn.state().body = Some(body);
    Ok(piece.unwrap_or_default())
}

fn change(import: &Import<'_>, filter: &Turn) -> Result<(), String> {
    let mut state = filter.state();
    let head = Arc::make_mut(&mut state.head);
    match import.name {
        "set-header" => {
            let (name, value): (String, Option<String>) = import.arguments()?;
            change_header(&mut head.headers, &name, value.as_deref(), false)?;
        }
        "set-target" => {
            let (target,): (String,) = import.arguments()?;
            let parsed = target.parse::<PathAndQuery>().ok().filter(|_| target.starts_with('/'));
            head.uri = parsed
                .ok_or("a target starts with a slash, and is percent-encoded")?
                .into();
        }
        _ => {
            let bytes = import.bytes();
            filter.exchange.hold(bytes.len()).map_err(|fault| fault.reason())?;
            head.headers.insert(CONTENT_LENGTH, bytes.len().into());
            [CONTENT_ENCODING, TRANSFER_ENCODING]
                .into_iter()
                .for_each(|name| _ = head.headers.remove(name));
            state.body = Some(full(bytes));
        }
    }
    Ok(())
}
