//! The open WebSockets, and the queue of outgoing messages of each.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::budget::{MemoryBudget, Reservation};
use crate::settings::SocketLimits;
use wasmboot_config::environment::Size;
use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};

/// When memory is short, a client with this many queued messages is disconnected.
const MAX_QUEUED_WHEN_MEMORY_IS_SHORT: usize = 2;
/// Roughly the bytes that a socket takes without any message.
const SOCKET_BYTES: u64 = 16 << 10;
/// A control frame has room for 125 bytes, two of which are the code.
const MAX_CLOSE_REASON_BYTES: usize = 123;

/// All the sockets that wait for one broadcast share its bytes, and so its reservation.
pub(super) type QueuedMessage = (Message, Arc<Reservation>);

#[derive(Debug, thiserror::Error)]
pub(crate) enum SendError {
    #[error("the message is larger than `server.websocket.message-size`, {0}")]
    TooLarge(Size),
    #[error("the socket has closed")]
    Closed,
}

pub(crate) struct Hub {
    limits: SocketLimits,
    budget: Arc<MemoryBudget>,
    sockets: Mutex<OpenSockets>,
}

#[derive(Default)]
struct OpenSockets {
    by_id: HashMap<u64, Outbox>,
    by_path: HashMap<String, HashSet<u64>>,
}

struct Outbox {
    queue: mpsc::Sender<QueuedMessage>,
    overflow: Arc<Notify>,
}

/// A socket's entry in the hub, which is removed when this is dropped.
pub(super) struct Membership {
    hub: Arc<Hub>,
    pub id: u64,
    path: String,
    /// Is notified when a message has found no room in the queue.
    pub overflow: Arc<Notify>,
}

/// A code that may not be sent becomes 1000, and a long reason is cut short.
pub(super) fn close_message(code: u16, reason: &str) -> Message {
    let code = CloseCode::from(code);
    Message::Close(Some(CloseFrame {
        code: if code.is_allowed() { code } else { CloseCode::Normal },
        reason: reason[..reason.floor_char_boundary(MAX_CLOSE_REASON_BYTES)].into(),
    }))
}

impl Hub {
    pub fn new(limits: SocketLimits, budget: Arc<MemoryBudget>) -> Self {
        Self {
            limits,
            budget,
            sockets: Mutex::default(),
        }
    }

    fn reserve(&self, message: Message) -> QueuedMessage {
        let reservation = self.budget.reserve(message.len());
        (message, Arc::new(reservation))
    }

    /// Returns whether the message was queued. Otherwise the client is disconnected, since it must not go on as if it had
    /// missed nothing. When memory is short, lagging clients go first, so that half of the budget is left for requests.
    fn enqueue(&self, outbox: &Outbox, message: QueuedMessage) -> bool {
        let queued = outbox.queue.max_capacity() - outbox.queue.capacity();
        let is_dropped = queued >= MAX_QUEUED_WHEN_MEMORY_IS_SHORT && self.budget.is_half_used();
        if is_dropped || outbox.queue.try_send(message).is_err() {
            outbox.overflow.notify_one();
            return false;
        }
        true
    }

    /// Counts a socket against the application's quotas: as a handle, and with the memory of a message that the client may
    /// leave unfinished.
    pub(super) fn charge_socket(&self, policy: &Policy) -> Result<[Charge; 2], QuotaExceeded> {
        let bytes = self.limits.message_size.0.saturating_add(SOCKET_BYTES);
        Ok([policy.handles.charge(1)?, policy.memory.charge(bytes)?])
    }

    /// Adds a socket, and returns its queue. Returns `None` if the hub is full.
    pub(super) fn join(self: &Arc<Self>, path: String) -> Option<(Membership, mpsc::Receiver<QueuedMessage>)> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let mut sockets = self.sockets.lock();
        if sockets.by_id.len() >= self.limits.max.get() as usize {
            return None;
        }
        let membership = Membership {
            hub: self.clone(),
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            path: path.clone(),
            overflow: Arc::default(),
        };
        let (queue, messages) = mpsc::channel(self.limits.queue.get() as usize);
        let overflow = membership.overflow.clone();
        sockets.by_id.insert(membership.id, Outbox { queue, overflow });
        sockets.by_path.entry(path).or_default().insert(membership.id);
        Some((membership, messages))
    }

    fn check_size(&self, message: &Message) -> Result<(), SendError> {
        if message.len() as u64 > self.limits.message_size.0 {
            return Err(SendError::TooLarge(self.limits.message_size));
        }
        Ok(())
    }

    pub fn send(&self, id: u64, message: Message) -> Result<(), SendError> {
        self.check_size(&message)?;
        match self.sockets.lock().by_id.get(&id) {
            Some(outbox) if self.enqueue(outbox, self.reserve(message)) => Ok(()),
            _ => Err(SendError::Closed),
        }
    }

    /// Returns the number of sockets that the message was queued for.
    pub fn broadcast(&self, path: &str, message: &Message) -> Result<usize, SendError> {
        self.check_size(message)?;
        let message = self.reserve(message.clone());
        let sockets = self.sockets.lock();
        let mut count = 0;
        for id in sockets.by_path.get(path).into_iter().flatten() {
            if self.enqueue(&sockets.by_id[id], message.clone()) {
                count += 1;
            }
        }
        Ok(count)
    }

    /// Closes a socket after the messages that are queued for it.
    pub fn close(&self, id: u64, code: u16, reason: &str) {
        if let Some(outbox) = self.sockets.lock().by_id.get(&id) {
            self.enqueue(outbox, self.reserve(close_message(code, reason)));
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut sockets = self.hub.sockets.lock();
        sockets.by_id.remove(&self.id);
        if let Some(ids) = sockets.by_path.get_mut(&self.path) {
            ids.remove(&self.id);
            if ids.is_empty() {
                sockets.by_path.remove(&self.path);
            }
        }
    }
}
