//! WebSockets. What a `#[websocket]` function returns is sent back without any of this.

use serde::Serialize;

use crate::Result;
use crate::host::wasmboot::web::websockets as host;

/// An open WebSocket. It can be kept, to send to it in a later call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Socket(u64);

/// Text or bytes. A string and a byte vector convert to it.
#[derive(Debug, Clone)]
pub struct Message(host::Message);

impl Message {
    /// A value as JSON text.
    pub fn json(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(serde_json::to_string(value)?.into())
    }
}

impl From<String> for Message {
    fn from(text: String) -> Self {
        Self(host::Message::Text(text))
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<Vec<u8>> for Message {
    fn from(bytes: Vec<u8>) -> Self {
        Self(host::Message::Binary(bytes))
    }
}

/// The socket whose event led to this call.
pub fn current() -> Option<Socket> {
    host::current().map(Socket)
}

/// Queues a message for every socket that is open at a path, such as `/rooms/7`, and returns their number. It works in
/// any call, also outside a request. It fails if the message is too large.
pub fn broadcast(path: &str, message: impl Into<Message>) -> Result<u32> {
    Ok(host::broadcast(path, &message.into().0)?)
}

impl Socket {
    /// Its number, as `wasmboot:web/websockets` has it, for passing it to another bean.
    pub fn id(self) -> u64 {
        self.0
    }

    /// The socket with this [`id`](Self::id).
    pub fn from_id(id: u64) -> Self {
        Self(id)
    }

    /// Queues a message. It fails if the socket has closed.
    pub fn send(self, message: impl Into<Message>) -> Result<()> {
        Ok(host::send(self.0, &message.into().0)?)
    }

    /// Closes it after the messages that are queued for it. 1000 is the code of a normal end.
    pub fn close(self, code: u16, reason: &str) {
        host::close(self.0, code, reason);
    }
}
