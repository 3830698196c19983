//! The bodies of requests and responses, and the limits on a body that a client sends.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body::{Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep};
use wasmtime_wasi_http::{Error as WasiError, WasiBody};

use crate::recycling;
use crate::settings::{ServerLimits, nonzero};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Size;

/// A client earns another second of pauses for each so many bytes, so that it cannot trickle a body for ever.
const MIN_BYTES_PER_SECOND: u64 = 1024;

/// The body of a request or a response. It streams as an [`http_body::Body`], and the default one is empty.
pub struct Body(Source);

enum Source {
    /// These bytes are all that is left.
    Bytes(Bytes),
    Stream(UnsyncBoxBody<Bytes, BoxError>),
}

impl Body {
    /// Wraps another body, which is streamed.
    pub fn new(body: impl http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(Source::Stream(body.map_err(Into::into).boxed_unsync()))
    }

    /// Creates a body from bytes or text.
    pub fn full(bytes: impl Into<Bytes>) -> Self {
        Self(Source::Bytes(bytes.into()))
    }

    /// Reads the whole body. A request's body fails beyond `server.limits.upload-size`.
    pub async fn into_bytes(self) -> Result<Bytes, BoxError> {
        Ok(self.collect().await?.to_bytes())
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::full(Bytes::new())
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match &mut self.0 {
            Source::Bytes(bytes) if bytes.is_empty() => Poll::Ready(None),
            Source::Bytes(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Source::Stream(body) => Pin::new(body).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Bytes(bytes) => bytes.is_empty(),
            Source::Stream(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Bytes(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Stream(body) => body.size_hint(),
        }
    }
}

/// Returns a body that has these bytes.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Body::full(bytes)
}

/// Returns a response whose body has these bytes.
pub fn respond(status: StatusCode, content_type: HeaderValue, bytes: impl Into<Bytes>) -> Response<Body> {
    let mut response = empty(status);
    *response.body_mut() = full(bytes);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

/// Returns a response without a body.
pub fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    *response.headers_mut() = recycling::header_map();
    response
}

pub(crate) fn to_wasi(body: Body) -> WasiBody {
    if http_body::Body::is_end_stream(&body) {
        return WasiBody::default();
    }
    let convert = |error: BoxError| match error.downcast_ref() {
        Some(BodyLimitError::TooLarge(size)) => WasiError::HttpRequestBodySize(Some(size.0)),
        Some(BodyLimitError::TooSlow) => WasiError::ConnectionReadTimeout,
        None => error.downcast().map_or(WasiError::ConnectionTerminated, |error| *error),
    };
    body.map_err(convert).boxed_unsync()
}

/// Turns a streamed body into a whole one, if it is a single chunk that is there already. Its response then has a length,
/// and is not compressed if it is small.
pub(crate) fn settle(mut body: Body) -> Body {
    if http_body::Body::size_hint(&body).exact().is_some() {
        return body;
    }
    let context = &mut Context::from_waker(Waker::noop());
    let mut poll = || http_body::Body::poll_frame(Pin::new(&mut body), context);
    let first = match poll() {
        Poll::Pending => return body,
        Poll::Ready(None) => return Body::default(),
        Poll::Ready(Some(first)) => first,
    };
    let Some(chunk) = first.as_ref().ok().and_then(Frame::data_ref) else {
        // Nothing follows an error or the trailers.
        return Body::new(StreamBody::new(stream::iter([first])));
    };
    let second = match poll() {
        Poll::Ready(None) => return Body::full(chunk.clone()),
        Poll::Ready(second) => second,
        Poll::Pending => None,
    };
    let taken = stream::iter([first].into_iter().chain(second));
    Body::new(StreamBody::new(taken.chain(BodyStream::new(body))))
}

/// Returns the next chunk that is not empty, skipping trailers.
pub(crate) async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, BoxError> {
    while let Some(frame) = body.frame().await {
        if let Ok(chunk) = frame?.into_data()
            && !chunk.is_empty()
        {
            return Ok(Some(chunk));
        }
    }
    Ok(None)
}

/// The limit that a client's body has exceeded.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(crate) enum BodyLimitError {
    #[error("the body is larger than the limit of {0}")]
    TooLarge(Size),
    #[error("the body arrived too slowly")]
    TooSlow,
}

/// Wraps a request's body so that it fails beyond `upload-size` and `stall-timeout`.
pub(crate) fn limited(body: Incoming, limits: &ServerLimits) -> Body {
    if http_body::Body::is_end_stream(&body) {
        return Body::default();
    }
    let limited = LimitedBody {
        body,
        max_size: limits.upload_size,
        stall_timeout: nonzero(limits.stall_timeout),
        received: 0,
        waited: Duration::ZERO,
        pause: None,
    };
    Body::new(limited)
}

struct LimitedBody {
    body: Incoming,
    max_size: Size,
    stall_timeout: Option<Duration>,
    received: u64,
    /// The sum of the earlier pauses. Only the time in which a reader waited for the client counts.
    waited: Duration,
    /// The start of the current pause, and the timer that ends it.
    pause: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl LimitedBody {
    /// Is ready once the client has paused for too long, at one time or in all.
    fn poll_timeout(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Some(stall_timeout) = self.stall_timeout else {
            return Poll::Pending;
        };
        let allowance = stall_timeout.saturating_add(Duration::from_secs(self.received / MIN_BYTES_PER_SECOND));
        let remaining = allowance.saturating_sub(self.waited).min(stall_timeout);
        let start_pause = || (Instant::now(), Box::pin(tokio::time::sleep(remaining)));
        let (_, timer) = self.pause.get_or_insert_with(start_pause);
        timer.as_mut().poll(context)
    }
}

impl http_body::Body for LimitedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            return self
                .poll_timeout(context)
                .map(|()| Some(Err(BodyLimitError::TooSlow.into())));
        };
        if let Some((paused_at, _)) = self.pause.take() {
            self.waited += paused_at.elapsed();
        }
        if let Some(Ok(frame)) = &frame {
            self.received += frame.data_ref().map_or(0, |chunk| chunk.len() as u64);
        }
        if self.received > self.max_size.0 {
            return Poll::Ready(Some(Err(BodyLimitError::TooLarge(self.max_size).into())));
        }
        Poll::Ready(frame.map(|frame| Ok(frame?)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
