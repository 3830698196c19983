//! Notices when a connection is idle, or when its client has stopped reading its responses.
//!
//! A request reads no clock. It only counts its progress, and the connection's timer notices when that count stands still.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::request::Held;
use crate::body::Body;
use crate::budget::Reservation;
use crate::exchange::OnSent;
use crate::settings::{ServerLimits, nonzero};
use wasmboot_config::diagnostics::BoxError;

/// hyper asks for the next chunk only when it has room, so with small chunks each poll shows progress.
const MAX_CHUNK_SIZE: usize = 64 << 10;

pub(super) struct Activity {
    connected_at: Instant,
    /// Grows with each step of a response.
    progress: AtomicU64,
    /// The value of `progress` at the timer's last look, and when it first saw that.
    seen: Mutex<(u64, Instant)>,
    open_requests: AtomicUsize,
    /// Counts the responses that have given hyper a chunk and have not been asked for the next.
    blocked_responses: AtomicUsize,
    has_had_a_request: AtomicBool,
}

/// A request on the connection, until the client has read its response.
pub(super) struct OpenRequest {
    activity: Arc<Activity>,
    is_blocked: bool,
}

impl Activity {
    pub fn new() -> Self {
        let connected_at = Instant::now();
        Self {
            connected_at,
            progress: AtomicU64::new(0),
            seen: Mutex::new((0, connected_at)),
            open_requests: AtomicUsize::new(0),
            blocked_responses: AtomicUsize::new(0),
            has_had_a_request: AtomicBool::new(false),
        }
    }

    /// Waits briefly on a new connection. Its client is about to send a request, and would not repeat that elsewhere.
    pub async fn wait_for_first_request(&self) {
        const MAX_WAIT: Duration = Duration::from_millis(500);
        while !self.has_had_a_request.load(Ordering::Relaxed) && self.connected_at.elapsed() < MAX_WAIT {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn begin_request(self: &Arc<Self>) -> OpenRequest {
        self.has_had_a_request.store(true, Ordering::Relaxed);
        self.open_requests.fetch_add(1, Ordering::Relaxed);
        OpenRequest {
            activity: self.clone(),
            is_blocked: false,
        }
    }

    /// Waits until the connection has been idle or stalled for too long.
    pub async fn timed_out(&self, limits: &ServerLimits) {
        self.wait_for_timeout(nonzero(limits.idle_timeout), nonzero(limits.stall_timeout))
            .await;
    }

    /// Like `timed_out`, for a connection that expects no further request. Its last response may still be in transit.
    pub async fn timed_out_while_closing(&self, limits: &ServerLimits) {
        let stall = nonzero(limits.stall_timeout);
        let is_unused = self.progress.load(Ordering::Relaxed) == 0;
        let idle = if is_unused {
            Some(Duration::from_secs(1))
        } else {
            shorter(nonzero(limits.idle_timeout), stall)
        };
        self.wait_for_timeout(idle, stall).await;
    }

    async fn wait_for_timeout(&self, idle: Option<Duration>, stall: Option<Duration>) {
        let interval = shorter(idle, stall)
            .map_or(Duration::MAX, |timeout| timeout / 4)
            .max(Duration::from_millis(10));
        loop {
            let timeout = if self.open_requests.load(Ordering::Acquire) == 0 {
                idle
            } else if self.blocked_responses.load(Ordering::Acquire) > 0 {
                stall
            } else {
                None
            };
            // This is read last, since a request counts its progress before it changes the other counters.
            let quiet_for = self.quiet_for();
            if timeout.is_some_and(|timeout| quiet_for >= timeout) {
                return;
            }
            tokio::time::sleep(interval).await;
        }
    }

    /// Returns for how long there has been no progress, less up to one of the timer's intervals.
    fn quiet_for(&self) -> Duration {
        let progress = self.progress.load(Ordering::Relaxed);
        let mut seen = self.seen.lock();
        if seen.0 != progress {
            *seen = (progress, Instant::now());
        }
        seen.1.elapsed()
    }
}

fn shorter(first: Option<Duration>, second: Option<Duration>) -> Option<Duration> {
    first.into_iter().chain(second).min()
}

impl OpenRequest {
    fn record_progress(&mut self, is_blocked: bool) {
        let activity = &self.activity;
        activity.progress.fetch_add(1, Ordering::Relaxed);
        if is_blocked && !self.is_blocked {
            activity.blocked_responses.fetch_add(1, Ordering::Release);
        } else if self.is_blocked && !is_blocked {
            activity.blocked_responses.fetch_sub(1, Ordering::Relaxed);
        }
        self.is_blocked = is_blocked;
    }

    /// The body holds `held` and `reservation` until it has been sent or dropped.
    pub fn respond_with(
        mut self,
        body: Body,
        held: Held,
        reservation: Option<Reservation>,
        on_sent: Option<OnSent>,
    ) -> OutgoingBody {
        self.record_progress(true);
        OutgoingBody {
            body,
            unsent: Bytes::new(),
            bytes_sent: 0,
            request: self,
            _held: held,
            _reservation: reservation,
            on_sent,
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.record_progress(false);
        self.activity.open_requests.fetch_sub(1, Ordering::Release);
    }
}

/// A response's body on its way to the client.
pub(super) struct OutgoingBody {
    body: Body,
    /// The rest of the current frame.
    unsent: Bytes,
    bytes_sent: u64,
    request: OpenRequest,
    _held: Held,
    _reservation: Option<Reservation>,
    on_sent: Option<OnSent>,
}

impl http_body::Body for OutgoingBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.unsent.is_empty() {
            match Pin::new(&mut self.body).poll_frame(context) {
                Poll::Ready(Some(Ok(frame))) if frame.is_data() => self.unsent = frame.into_data().unwrap_or_default(),
                no_data => {
                    self.request.record_progress(false);
                    return no_data;
                }
            }
        }
        let length = self.unsent.len().min(MAX_CHUNK_SIZE);
        self.bytes_sent += length as u64;
        self.request.record_progress(true);
        Poll::Ready(Some(Ok(Frame::data(self.unsent.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.unsent.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(size) => SizeHint::with_exact(size + self.unsent.len() as u64),
            None => SizeHint::new(),
        }
    }
}

impl Drop for OutgoingBody {
    fn drop(&mut self) {
        if let Some(on_sent) = self.on_sent.take() {
            on_sent(self.bytes_sent);
        }
    }
}
