//! The open WebSockets, and the messages that wait for each.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, mpsc};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::budget::{Budget, Share};
use crate::settings::SocketLimits;
use wasmboot_config::tenancy::{self, Charge, Exceeded};
use wasmboot_core::context::lock;

const MOST_WAITING_WHEN_SHORT: usize = 2;
/// What a socket takes without any message.
const SOCKET_BYTES: u64 = 16 << 10;

/// All the sockets that wait for one broadcast have its bytes in common, and so its share.
pub(super) type Queued = (Message, Arc<Share>);

pub(crate) struct Hub {
    limits: SocketLimits,
    budget: Arc<Budget>,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, Outbox>,
    by_path: HashMap<String, HashSet<u64>>,
}

struct Outbox {
    queue: mpsc::Sender<Queued>,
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

impl Hub {
    pub fn new(limits: SocketLimits, budget: Arc<Budget>) -> Self {
        Self {
            limits,
            budget,
            open: Mutex::default(),
        }
    }

    fn queued(&self, message: Message) -> Queued {
        let share = self.budget.share(message.len());
        (message, Arc::new(share))
    }

    /// A client that misses a message must not go on as if it had not. When memory is short, those that lag go
    /// first, so that half of it is left for requests.
    fn put(&self, outbox: &Outbox, queued: Queued) -> bool {
        let lags = outbox.queue.capacity() + MOST_WAITING_WHEN_SHORT <= outbox.queue.max_capacity();
        let has_fitted = !(lags && self.budget.is_half_used()) && outbox.queue.try_send(queued).is_ok();
        if !has_fitted {
            outbox.overflow.notify_one();
        }
        has_fitted
    }

    /// Counts a socket of a tenant's as a handle, and with the message that a client may leave unfinished in it.
    pub(super) fn charge(&self) -> Result<Option<[Charge; 2]>, Exceeded> {
        let Some(tenancy) = tenancy::current() else {
            return Ok(None);
        };
        let bytes = self.limits.message_size.0.saturating_add(SOCKET_BYTES);
        Ok(Some([tenancy.handles.charge(1)?, tenancy.memory.charge(bytes)?]))
    }

    /// `None` if it is full.
    pub(super) fn join(self: &Arc<Self>, path: String) -> Option<(Seat, mpsc::Receiver<Queued>)> {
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
            .is_some_and(|outbox| self.put(outbox, self.queued(message)))
            .then_some(())
            .ok_or_else(|| "the socket has closed".to_owned())
    }

    pub fn broadcast(&self, path: &str, message: &Message) -> Result<usize, String> {
        self.check(message)?;
        let (queued, open) = (self.queued(message.clone()), lock(&self.open));
        Ok(open
            .by_path
            .get(path)
            .into_iter()
            .flatten()
            .filter(|id| self.put(&open.by_id[id], queued.clone()))
            .count())
    }

    pub fn close(&self, id: u64, code: u16, reason: &str) {
        lock(&self.open)
            .by_id
            .get(&id)
            .map(|outbox| self.put(outbox, self.queued(closing(code, reason))));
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
