//! Bodies, and the limits on one that a client sends.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body::{Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep};
use wasmtime_wasi_http::{Error as WasiError, WasiBody};

use super::settings::{ServerLimits, limit};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Size;

/// The body of a request or a response.
pub type Body = UnsyncBoxBody<Bytes, BoxError>;

/// Each so many bytes earn a client another second of pauses, so that it cannot trickle for ever.
const LEAST_BYTES_A_SECOND: u64 = 1024;

pub(super) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

pub(super) fn respond(status: StatusCode, content_type: HeaderValue, bytes: impl Into<Bytes>) -> Response<Body> {
    let mut response = empty(status).map(|_| full(bytes));
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

pub(super) fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    response
}

pub(super) fn to_wasi(body: Body) -> WasiBody {
    let convert = |error: BoxError| match error.downcast_ref() {
        Some(Overrun::Size(size)) => WasiError::HttpRequestBodySize(Some(size.0)),
        Some(Overrun::Time) => WasiError::ConnectionReadTimeout,
        None => error.downcast().map_or(WasiError::ConnectionTerminated, |error| *error),
    };
    body.map_err(convert).boxed_unsync()
}

pub(super) fn from_wasi(body: WasiBody) -> Body {
    body.map_err(BoxError::from).boxed_unsync()
}

/// The next bytes that are not empty, passing over trailers.
pub(super) async fn next_piece(body: &mut Body) -> Result<Option<Bytes>, BoxError> {
    while let Some(frame) = body.frame().await {
        if let Some(bytes) = frame?.into_data().ok().filter(|bytes| !bytes.is_empty()) {
            return Ok(Some(bytes));
        }
    }
    Ok(None)
}

/// The limit that a client's body went past.
#[derive(Debug, Clone, Copy)]
pub(super) enum Overrun {
    Size(Size),
    Time,
}

impl fmt::Display for Overrun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Size(limit) => write!(f, "the body is larger than the limit of {limit}"),
            Self::Time => f.write_str("the body arrived too slowly"),
        }
    }
}

impl std::error::Error for Overrun {}

pub(super) fn limited(body: Incoming, limits: &ServerLimits) -> Body {
    if http_body::Body::is_end_stream(&body) {
        return Body::default();
    }
    Limited {
        body,
        most: limits.upload_size,
        patience: limit(limits.stall_timeout),
        received: 0,
        waited: Duration::ZERO,
        pause: None,
    }
    .boxed_unsync()
}

struct Limited {
    body: Incoming,
    most: Size,
    patience: Option<Duration>,
    received: u64,
    /// Only the time in which a reader waited for the client counts.
    waited: Duration,
    pause: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl http_body::Body for Limited {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            let Some(patience) = self.patience else {
                return Poll::Pending;
            };
            let earned = patience.saturating_add(Duration::from_secs(self.received / LEAST_BYTES_A_SECOND));
            let left = earned.saturating_sub(self.waited).min(patience);
            let (_, timer) = self
                .pause
                .get_or_insert_with(|| (Instant::now(), Box::pin(tokio::time::sleep(left))));
            return timer.as_mut().poll(context).map(|()| Some(Err(Overrun::Time.into())));
        };
        if let Some((since, _)) = self.pause.take() {
            self.waited += since.elapsed();
        }
        let bytes = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.received += bytes.map_or(0, |bytes| bytes.len() as u64);
        Poll::Ready(match self.received > self.most.0 {
            true => Some(Err(Overrun::Size(self.most).into())),
            false => frame.map(|frame| Ok(frame?)),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
