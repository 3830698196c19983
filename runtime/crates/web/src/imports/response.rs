//! `wasmboot:web/response`.

use std::fmt::Write;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};

use super::request::text;
use super::{Answer, Import};
use crate::answers::{Fault, Withholding};
use crate::binding::{MOST_FLAWS, collect};
use crate::body::full;
use crate::exchange::cookies::Cookie;
use crate::exchange::{Turn, change_header};
use crate::urls;
use wasmboot_sandbox::{Flaw, camel_case};

pub(super) async fn answer(import: &Import<'_>) -> Answer {
    let turn = import.turn();
    match import.name {
        "status" => import.value(turn.map_or(0, |turn| turn.state().draft.status.unwrap_or(turn.status()).as_u16())),
        "header" => {
            let (name,): (String,) = import.arguments()?;
            import.value(
                turn.ok()
                    .and_then(|turn| turn.state().draft.headers.get(name).map(text)),
            )
        }
        "body" => import.bytes_outcome(async { body(turn?).await }.await),
        "write" => {
            let chunk = Withholding::cleaned(&import.caller, import.bytes(), Withholding::clean_chunk);
            import.outcome(async { write(turn?, chunk, "application/octet-stream").await }.await)
        }
        "send-event" => {
            let (data, name, id): (String, Option<String>, Option<String>) = import.arguments()?;
            let data = Withholding::cleaned(&import.caller, data, Withholding::clean_message);
            let clean = |text| Withholding::cleaned(&import.caller, text, Withholding::clean_text);
            import.outcome(async { send_event(turn?, (data, name.map(clean), id.map(clean))).await }.await)
        }
        _ => import.outcome(turn.and_then(|turn| change(import, turn))),
    }
}

fn change(import: &Import<'_>, turn: &Turn) -> Result<(), String> {
    let mut state = turn.state();
    let (draft, exchange) = (state.draft()?, &turn.exchange);
    let clean_header = |value| Withholding::cleaned(&import.caller, value, Withholding::clean_header);
    match import.name {
        "set-status" => {
            let (status,): (u16,) = import.arguments()?;
            let known = StatusCode::from_u16(status)
                .ok()
                .filter(|_| (200..600).contains(&status));
            draft.status = Some(known.ok_or("a status is from 200 to 599")?);
        }
        name @ ("set-header" | "add-header") => {
            let (header, value): (String, Option<String>) = import.arguments()?;
            draft.change_header(&header, value.map(clean_header).as_deref(), name == "add-header")?;
        }
        "set-cookie" => {
            let (mut cookie,): (Cookie,) = import.arguments()?;
            cookie.value = clean_header(cookie.value);
            change_header(
                &mut draft.headers,
                "set-cookie",
                Some(&text(&cookie.header(exchange)?)),
                true,
            )?;
        }
        "redirect" => {
            let (target,) = import.arguments()?;
            draft.location = Some(urls::location(&exchange.base, &clean_header(target)));
        }
        "set-view" => draft.view = Some(import.arguments::<(String,)>()?.0),
        "reject" if draft.flaws.len() < MOST_FLAWS => {
            let (field, message): (String, String) = import.arguments()?;
            let levels: Vec<_> = field
                .split('.')
                .map(|level| {
                    if level.contains(['-', '_']) {
                        camel_case(&level.replace('_', "-"))
                    } else {
                        level.to_owned()
                    }
                })
                .collect();
            draft.flaws.push(Flaw {
                field: levels.join("."),
                code: "own",
                message,
                argument: String::new(),
            });
        }
        "set-body" => {
            let bytes = Withholding::cleaned(&import.caller, import.bytes(), Withholding::clean_body);
            exchange.hold(bytes.len()).map_err(|fault| fault.reason())?;
            // These described the body that is being replaced.
            if draft.body.replace(full(bytes)).is_some() {
                [CONTENT_LENGTH, CONTENT_ENCODING, ETAG]
                    .into_iter()
                    .for_each(|name| _ = draft.headers.remove(name));
            }
            draft
                .headers
                .entry(CONTENT_TYPE)
                .or_insert_with(|| turn.media("text/plain; charset=utf-8"));
        }
        _ => {}
    }
    Ok(())
}

async fn body(turn: &Turn) -> Result<Bytes, String> {
    let most = turn.exchange.limits().body_size;
    let is_known_to_fit = |body: &mut _| http_body::Body::size_hint(body).lower() <= most.0;
    let body = {
        let mut state = turn.state();
        let draft = state.draft()?;
        if draft.body.is_none() {
            return Ok(Bytes::new());
        }
        draft
            .body
            .take_if(is_known_to_fit)
            .ok_or_else(|| format!("the body is larger than the limit of {most}"))?
    };
    // A stream that turns out too long has been used up, so the request cannot be answered.
    let lost = |fault: Fault| {
        Fault::internal(format!(
            "`{}` cannot hold the response back: {}",
            turn.bean,
            fault.reason()
        ))
    };
    let bytes = collect(body, &turn.exchange)
        .await
        .map_err(|fault| turn.note_fault(lost(fault)))?;
    turn.state().draft.body = Some(full(bytes.clone()));
    Ok(bytes)
}

async fn write(turn: &Turn, bytes: Bytes, media: &'static str) -> Result<(), String> {
    turn.stream(media)?
        .send(bytes)
        .await
        .map_err(|_| "the client has gone".to_owned())
}

/// Each line of the data gets a field of its own, so that no text can end the event or begin another.
async fn send_event(turn: &Turn, (data, name, id): (String, Option<String>, Option<String>)) -> Result<(), String> {
    if turn.exchange.site.is_draining() {
        return Err("the server is closing".to_owned());
    }
    let mut event = String::new();
    for (field, value) in [("event", name), ("id", id)]
        .into_iter()
        .filter_map(|(field, value)| Some((field, value?)))
    {
        if value.contains(['\r', '\n', '\0']) {
            return Err(format!("the `{field}` of an event cannot have a line break"));
        }
        _ = writeln!(event, "{field}: {value}");
    }
    data.replace("\r\n", "\n")
        .split(['\r', '\n'])
        .for_each(|line| _ = writeln!(event, "data: {line}"));
    if let Ok(draft) = turn.state().draft() {
        draft
            .headers
            .entry(CACHE_CONTROL)
            .or_insert(http::HeaderValue::from_static("no-cache"));
    }
    write(turn, (event + "\n").into(), "text/event-stream").await
}
