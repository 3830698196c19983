//! The open WebSockets, and the messages that wait for each.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, mpsc};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::context::lock;
use crate::starters::web::settings::SocketLimits;

pub(in crate::starters::web) struct Hub {
    limits: SocketLimits,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, Outbox>,
    by_path: HashMap<String, HashSet<u64>>,
}

struct Outbox {
    queue: mpsc::Sender<Message>,
    overflow: Arc<Notify>,
}

/// A socket's place in the hub, which it leaves when this is dropped.
pub(super) struct Seat {
    hub: Arc<Hub>,
    pub id: u64,
    path: String,
    /// Rings when a message found no room.
    pub overflow: Arc<Notify>,
}

pub(super) fn closing(code: u16, reason: &str) -> Message {
    let code = Some(CloseCode::from(code))
        .filter(|code| code.is_allowed())
        .unwrap_or(CloseCode::Normal);
    // A control frame has room for 125 bytes.
    Message::Close(Some(CloseFrame {
        code,
        reason: reason[..reason.floor_char_boundary(123)].into(),
    }))
}

impl Outbox {
    /// A client that misses a message must not go on as if it had not.
    fn put(&self, message: Message) -> bool {
        self.queue
            .try_send(message)
            .inspect_err(|_| self.overflow.notify_one())
            .is_ok()
    }
}

impl Hub {
    pub fn new(limits: SocketLimits) -> Self {
        Self {
            limits,
            open: Mutex::default(),
        }
    }

    /// `None` if it is full.
    pub(super) fn join(self: &Arc<Self>, path: String) -> Option<(Seat, mpsc::Receiver<Message>)> {
        static IDS: AtomicU64 = AtomicU64::new(1);
        let mut open = lock(&self.open);
        if open.by_id.len() >= self.limits.max.get() as usize {
            return None;
        }
        let (id, overflow, (queue, messages)) = (
            IDS.fetch_add(1, Ordering::Relaxed),
            Arc::<Notify>::default(),
            mpsc::channel(self.limits.queue.get() as usize),
        );
        open.by_id.insert(
            id,
            Outbox {
                queue,
                overflow: overflow.clone(),
            },
        );
        open.by_path.entry(path.clone()).or_default().insert(id);
        Some((
            Seat {
                hub: self.clone(),
                id,
                path,
                overflow,
            },
            messages,
        ))
    }

    pub(super) fn check(&self, message: &Message) -> Result<(), String> {
        let most = self.limits.message_size;
        if message.len() as u64 > most.0 {
            Err(format!(
                "the message is larger than `server.websocket.message-size`, {most}"
            ))
        } else {
            Ok(())
        }
    }

    pub fn send(&self, id: u64, message: Message) -> Result<(), String> {
        self.check(&message)?;
        lock(&self.open)
            .by_id
            .get(&id)
            .is_some_and(|outbox| outbox.put(message))
            .then_some(())
            .ok_or_else(|| "the socket has closed".to_owned())
    }

    pub fn broadcast(&self, path: &str, message: &Message) -> Result<usize, String> {
        self.check(message)?;
        let open = lock(&self.open);
        Ok(open
            .by_path
            .get(path)
            .into_iter()
            .flatten()
            .filter(|id| open.by_id[id].put(message.clone()))
            .count())
    }

    pub fn close(&self, id: u64, code: u16, reason: &str) {
        lock(&self.open)
            .by_id
            .get(&id)
            .map(|outbox| outbox.put(closing(code, reason)));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut open = lock(&self.hub.open);
        open.by_id.remove(&self.id);
        if open
            .by_path
            .get_mut(&self.path)
            .is_some_and(|ids| ids.remove(&self.id) && ids.is_empty())
        {
            open.by_path.remove(&self.path);
        }
    }
}
