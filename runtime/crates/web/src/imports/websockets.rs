//! Implements `wasmboot:web/websockets`.

use tokio_tungstenite::tungstenite::Message;

use super::{ImportCall, ImportResult};
use crate::responses::Redactor;
use crate::sockets::{Hub, current_socket};
use wasmboot_sandbox::ValueRef;

pub(super) fn call(import: &ImportCall<'_>, hub: &Hub) -> ImportResult {
    import.with_arguments(|arguments| match (import.name, arguments) {
        ("send", [socket, message]) => {
            let sent = hub.send(socket.integer() as u64, to_message(import, *message));
            import.return_result(sent.map_err(Into::into))
        }
        ("broadcast", [path, message]) => {
            let count = hub.broadcast(path.text(), &to_message(import, *message));
            import.return_result(count.map_err(Into::into))
        }
        ("close", [socket, code, reason]) => {
            let reason = Redactor::apply(&import.caller, reason.text().to_owned(), Redactor::redact_text);
            hub.close(socket.integer() as u64, code.integer() as u16, &reason);
            import.return_value(())
        }
        _ => import.return_value(current_socket(&import.caller)),
    })
}

fn to_message(import: &ImportCall<'_>, value: ValueRef<'_>) -> Message {
    let message = match value.case() {
        ("text", Some(text)) => Message::text(text.text()),
        (_, bytes) => Message::binary(bytes.map(ValueRef::bytes).unwrap_or_default().to_vec()),
    };
    Redactor::apply(&import.caller, message, Redactor::redact_socket_message)
}
