//! Implements `wasmboot:web/session`.

use super::{ImportCall, ImportResult};
use crate::csrf;
use crate::responses::Redactor;

pub(super) fn call(import: &ImportCall<'_>) -> ImportResult {
    match import.name {
        "get" => import.return_value(get(import)?),
        "set" => import.return_result(set(import)),
        "flash" => import.return_result(flash(import)),
        "renew" => import.return_result(renew(import)),
        _ => {
            if let Ok(handler) = import.handler() {
                handler.exchange.end_session();
            }
            import.return_value(())
        }
    }
}

/// This function has no error case, so a session that cannot be read fails the whole call.
fn get(import: &ImportCall<'_>) -> ImportResult<Option<String>> {
    let Ok(handler) = import.handler() else {
        return Ok(None);
    };
    handler.exchange.require_session()?;
    let name = import.text_argument()?;
    Ok(handler.exchange.session().and_then(|session| session.get(&name)))
}

fn set(import: &ImportCall<'_>) -> ImportResult<()> {
    let (name, value): (String, Option<String>) = import.arguments()?;
    let exchange = &import.handler()?.exchange;
    if let Some(value) = value {
        return Ok(exchange.get_or_create_session()?.set(name, value)?);
    }
    if let Some(session) = exchange.session() {
        session.remove(&name);
    }
    Ok(exchange.require_session()?)
}

fn flash(import: &ImportCall<'_>) -> ImportResult<()> {
    let (name, message) = import.arguments()?;
    let message = Redactor::apply(&import.caller, message, Redactor::redact_text);
    let session = import.handler()?.exchange.get_or_create_session()?;
    Ok(session.flash(name, message)?)
}

fn renew(import: &ImportCall<'_>) -> ImportResult<()> {
    let exchange = &import.handler()?.exchange;
    exchange.renew_session()?;
    Ok(csrf::renew(exchange)?)
}
