//! Notices a connection that is idle, or whose client takes no more of its responses.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::time::Instant;

use crate::Body;
use crate::budget::Share;
use crate::settings::{ServerLimits, limit};
use crate::site::Work;
use wasmboot_config::diagnostics::BoxError;

/// hyper asks for the next piece only when it has room, so in small pieces its asking shows progress.
const PIECE: usize = 64 << 10;

pub(super) struct Activity {
    began: Instant,
    /// In milliseconds since then.
    last_progress: AtomicU64,
    requests: AtomicUsize,
    /// The responses that have given hyper a piece, and have not been asked for the next.
    waiting: AtomicUsize,
    has_had_a_request: AtomicBool,
}

/// A request on the connection, until its response has been taken.
pub(super) struct Open {
    activity: Arc<Activity>,
    is_waiting: bool,
}

impl Activity {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            last_progress: AtomicU64::new(0),
            requests: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            has_had_a_request: AtomicBool::new(false),
        }
    }

    /// A client that has only just connected is about to send its request, and would not repeat it elsewhere.
    pub async fn first_request(&self) {
        while !self.has_had_a_request.load(Ordering::Relaxed) && self.began.elapsed() < Duration::from_millis(500) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn begin(self: &Arc<Self>) -> Open {
        self.has_had_a_request.store(true, Ordering::Relaxed);
        self.requests.fetch_add(1, Ordering::Relaxed);
        Open {
            activity: self.clone(),
            is_waiting: false,
        }
    }

    /// Waits until the client has used up its time.
    pub async fn lapse(&self, limits: &ServerLimits) {
        self.lapse_after(limit(limits.idle_timeout), limit(limits.stall_timeout))
            .await;
    }

    /// The same without a next request to wait for. The last response may still be on its way.
    pub async fn lapse_while_closing(&self, limits: &ServerLimits) {
        let stall = limit(limits.stall_timeout);
        let is_unused = self.last_progress.load(Ordering::Relaxed) == 0;
        let idle = if is_unused {
            Some(Duration::from_secs(1))
        } else {
            [limit(limits.idle_timeout), stall].into_iter().flatten().min()
        };
        self.lapse_after(idle, stall).await;
    }

    async fn lapse_after(&self, idle: Option<Duration>, stall: Option<Duration>) {
        let step = idle
            .into_iter()
            .chain(stall)
            .min()
            .map_or(Duration::MAX, |shortest| shortest / 4)
            .max(Duration::from_millis(10));
        loop {
            let quiet = self
                .began
                .elapsed()
                .saturating_sub(Duration::from_millis(self.last_progress.load(Ordering::Relaxed)));
            let patience = match (
                self.requests.load(Ordering::Relaxed),
                self.waiting.load(Ordering::Relaxed),
            ) {
                (0, _) => idle,
                (_, 0) => None,
                _ => stall,
            };
            if patience.is_some_and(|patience| quiet > patience) {
                return;
            }
            tokio::time::sleep(step).await;
        }
    }
}

impl Open {
    fn note(&mut self, is_waiting: bool) {
        let activity = &self.activity;
        activity
            .last_progress
            .store((activity.began.elapsed().as_millis() as u64).max(1), Ordering::Relaxed);
        match (std::mem::replace(&mut self.is_waiting, is_waiting), is_waiting) {
            (false, true) => _ = activity.waiting.fetch_add(1, Ordering::Relaxed),
            (true, false) => _ = activity.waiting.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }

    /// `done` gets the number of bytes that were sent.
    pub fn send(
        mut self,
        body: Body,
        work: Arc<Work>,
        share: Option<Share>,
        done: Option<Box<dyn FnOnce(u64) + Send>>,
    ) -> Sending {
        self.note(true);
        Sending {
            body,
            rest: Bytes::new(),
            sent: 0,
            open: self,
            _work: work,
            _share: share,
            done,
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.note(false);
        self.activity.requests.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A response's body on its way to the client.
pub(super) struct Sending {
    body: Body,
    rest: Bytes,
    sent: u64,
    open: Open,
    _work: Arc<Work>,
    _share: Option<Share>,
    done: Option<Box<dyn FnOnce(u64) + Send>>,
}

impl http_body::Body for Sending {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.rest.is_empty() {
            self.open.note(false);
            match ready!(Pin::new(&mut self.body).poll_frame(context)).map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(bytes))) => self.rest = bytes,
                Some(Ok(Err(trailers))) => return Poll::Ready(Some(Ok(trailers))),
                Some(Err(error)) => return Poll::Ready(Some(Err(error))),
                None => return Poll::Ready(None),
            }
        }
        let length = self.rest.len().min(PIECE);
        self.sent += length as u64;
        self.open.note(true);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint().exact().map_or_else(SizeHint::new, |size| {
            SizeHint::with_exact(size + self.rest.len() as u64)
        })
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        self.done.take().into_iter().for_each(|done| done(self.sent));
    }
}
