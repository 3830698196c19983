//! One bean's call for a request, which may begin the response before it returns.
//!
//! A function that streams goes on running after its response's head has left, and so does a filter that waits for it.
//! So each call inside another runs on a fork of the request's invocation, which shares the request's scopes and waits on
//! its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;

use super::{CallProgress, CallWatch, Exchange, HandlerFunction, RejectedForm, RequestContext, ResponseDraft};
use crate::body::Body;
use crate::responses::{HttpError, redact_stream};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Call, CallLocal, Caller, Failure};
use wasmboot_sandbox::Values;

/// What a bean is called as.
#[derive(Clone)]
pub enum CallKind {
    /// Holds the status and the content type that its route declares.
    Handler(Option<StatusCode>, Option<HeaderValue>),
    /// Holds the status of the error.
    ErrorHandler(StatusCode),
    /// Holds its index among the filters.
    Filter(usize),
    /// Holds the WebSocket's id.
    Socket(u64),
}

/// The call-local value through which the imports of `wasmboot:web` reach the request and the response.
pub struct HandlerCall {
    pub(crate) exchange: Arc<Exchange>,
    pub(crate) kind: CallKind,
    rejected: Option<Arc<RejectedForm>>,
    state: Mutex<HandlerCallState>,
}

impl CallLocal for HandlerCall {
    const IS_REQUEST_WIDE: bool = true;
}

pub(crate) struct HandlerCallState {
    pub head: Arc<Parts>,
    /// This is `None` while the body is being read, and once it has been passed on.
    pub body: Option<Body>,
    /// Most functions only return their result, and never have one.
    draft: Option<Box<ResponseDraft>>,
    pub has_proceeded: bool,
    /// Whether the request had a body. A `wasi:http` handler gets that with the request, and not through `body`.
    pub had_body: bool,
    /// An error that the client gets whatever the function returns.
    forced_error: Option<HttpError>,
    stream: Streaming,
}

enum Streaming {
    /// The call has no response of its own, or has ended.
    Impossible,
    /// Holds the waker of the request's task, since the first chunk may be written in another.
    Possible(Option<Waker>),
    Begun(Box<ResponseStream>),
}

struct ResponseStream {
    /// It is here until the request's task takes it.
    response: Option<Response<Body>>,
    chunks: mpsc::Sender<Bytes>,
    /// Set when the call has returned without an error, which means that the body is complete.
    has_succeeded: Arc<AtomicBool>,
}

pub(crate) enum CallOutcome {
    /// The function has begun its response, and may still be running.
    Streaming(Response<Body>),
    Returned(Values, Option<Box<ResponseDraft>>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StreamError {
    #[error("the response has begun")]
    HasBegun,
    #[error("there is no response to write to")]
    NoResponse,
    #[error("the client has gone")]
    ClientGone,
}

impl HandlerCall {
    /// Returns the state of a new call that cannot stream, and the caller to make that call with. That is a fork of the
    /// request's caller.
    pub fn begin(request: &RequestContext, kind: CallKind) -> (Arc<Self>, Caller) {
        let this = Self::without_response(request, kind);
        let caller = request.caller.forked().with(this.clone());
        (this, caller)
    }

    /// Returns the state of a call that does not read the body or write a response through `wasmboot:web`.
    pub(crate) fn without_response(request: &RequestContext, kind: CallKind) -> Arc<Self> {
        Self::new(request, kind, None, Streaming::Impossible)
    }

    fn new(request: &RequestContext, kind: CallKind, body: Option<Body>, stream: Streaming) -> Arc<Self> {
        Arc::new(Self {
            exchange: request.exchange.clone(),
            kind,
            rejected: request.rejected.clone(),
            state: Mutex::new(HandlerCallState {
                head: request.head.clone(),
                body,
                draft: None,
                has_proceeded: false,
                had_body: false,
                forced_error: None,
                stream,
            }),
        })
    }

    /// Calls a function until it returns or begins to stream.
    pub(crate) async fn run(
        request: &RequestContext,
        function: &HandlerFunction,
        kind: CallKind,
        arguments: Values,
        body: Body,
    ) -> Result<CallOutcome, HttpError> {
        let mut watch = CallWatch::new(request, &kind);
        watch.admit().await?;
        let this = Self::new(request, kind, Some(body), Streaming::Possible(None));
        let caller = watch.caller().clone().with(this.clone());
        let mut call = Call::new(function.bean()?, function.function, arguments, caller).run();
        let outcome = match watch.run(&mut call, |context| this.poll_response(context)).await? {
            CallProgress::Returned(outcome) => outcome,
            CallProgress::Responded(response) => {
                let ending = StreamEnd::new(this, request, function);
                request.exchange.spawn(async move { ending.finish(call.await) });
                return Ok(CallOutcome::Streaming(redact_stream(&request.caller, response)));
            }
        };
        let mut state = this.state();
        if let Some(response) = state.take_response() {
            drop(state);
            StreamEnd::new(this, request, function).finish(outcome);
            return Ok(CallOutcome::Streaming(redact_stream(&request.caller, response)));
        }
        state.stream = Streaming::Impossible;
        if let Some(error) = state.forced_error.take() {
            return Err(error);
        }
        Ok(CallOutcome::Returned(outcome?, state.draft.take()))
    }

    /// Is ready once the function has begun to stream.
    fn poll_response(&self, context: &mut Context<'_>) -> Poll<Response<Body>> {
        let mut state = self.state();
        match &mut state.stream {
            Streaming::Possible(Some(waker)) => waker.clone_from(context.waker()),
            Streaming::Possible(waker) => *waker = Some(context.waker().clone()),
            Streaming::Begun(_) | Streaming::Impossible => {}
        }
        state.take_response().map_or(Poll::Pending, Poll::Ready)
    }

    /// Returns the current call if it is a filter's, and the filter itself is calling. The beans that a filter calls can
    /// neither change the request nor pass it on in the filter's place.
    pub(crate) fn calling_filter(caller: &Caller) -> Option<&Self> {
        let this = caller.get::<Self>()?;
        let CallKind::Filter(index) = this.kind else {
            return None;
        };
        let filter = this.exchange.site.dispatcher.filters.get(index)?;
        (*caller.bean()?.name() == *filter.function().bean_name).then_some(this)
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, HandlerCallState> {
        self.state.lock()
    }

    /// Returns the request with this call's changes, to pass it on.
    pub(crate) fn request_context(&self, caller: &Caller) -> RequestContext {
        RequestContext {
            exchange: self.exchange.clone(),
            caller: caller.clone(),
            head: self.state().head.clone(),
            rejected: self.rejected.clone(),
        }
    }

    /// Returns the status of the response unless the function sets another.
    pub(crate) fn default_status(&self) -> StatusCode {
        match self.kind {
            CallKind::Handler(Some(status), _) | CallKind::ErrorHandler(status) => status,
            _ => StatusCode::OK,
        }
    }

    /// Returns the content type that the route declares, or else `default`.
    pub(crate) fn content_type_or(&self, default: &'static str) -> HeaderValue {
        match &self.kind {
            CallKind::Handler(_, Some(declared)) => declared.clone(),
            _ => HeaderValue::from_static(default),
        }
    }

    /// Returns the index of the filter after this one.
    pub(crate) fn next_filter(&self) -> usize {
        match self.kind {
            CallKind::Filter(index) => index + 1,
            _ => usize::MAX,
        }
    }

    /// Makes the request fail with this error, whatever the function returns. Returns the reason, to tell the bean.
    pub(crate) fn force_error(&self, error: HttpError) -> String {
        self.state().forced_error.insert(error).reason()
    }

    /// Sends a chunk of the body, and begins the response if this is the first. `default_type` is the content type unless
    /// the route or the function has chosen one.
    pub(crate) async fn write(&self, chunk: Bytes, default_type: &'static str) -> Result<(), StreamError> {
        let stream = self.open_stream(default_type).ok_or(StreamError::NoResponse)?;
        stream.send(chunk).await.map_err(|_| StreamError::ClientGone)
    }

    fn open_stream(&self, default_type: &'static str) -> Option<mpsc::Sender<Bytes>> {
        let mut state = self.state();
        if let Streaming::Possible(waker) = &mut state.stream {
            if let Some(waker) = waker.take() {
                waker.wake();
            }
            let (chunks, receiver) = mpsc::channel(2);
            let has_succeeded = Arc::<AtomicBool>::default();
            let draft = ResponseDraft {
                body: Some(streamed_body(receiver, has_succeeded.clone())),
                location: None,
                ..*state.draft.take().unwrap_or_default()
            };
            let content_type = self.content_type_or(default_type);
            state.stream = Streaming::Begun(Box::new(ResponseStream {
                response: Some(draft.into_response(self.default_status(), Some(content_type))),
                chunks,
                has_succeeded,
            }));
        }
        match &state.stream {
            Streaming::Begun(stream) => Some(stream.chunks.clone()),
            Streaming::Possible(_) | Streaming::Impossible => None,
        }
    }
}

/// What it takes to end a streamed response once its function has returned.
struct StreamEnd {
    call: Arc<HandlerCall>,
    request: RequestContext,
    bean_name: Arc<str>,
    returns_result: bool,
}

impl StreamEnd {
    fn new(call: Arc<HandlerCall>, request: &RequestContext, function: &HandlerFunction) -> Self {
        Self {
            call,
            request: request.clone(),
            bean_name: function.bean_name.clone(),
            returns_result: function.returns_result,
        }
    }

    /// The sender is dropped only at the end, so that the body finds `has_succeeded` set when its channel closes.
    fn finish(self, outcome: Result<Values, Failure>) {
        let Streaming::Begun(stream) = std::mem::replace(&mut self.call.state().stream, Streaming::Impossible) else {
            return;
        };
        let was_interrupted = stream.chunks.is_closed() || self.request.exchange.site.load.is_draining();
        match outcome {
            Err(failure) => failure.log_with_prefix(&self.request.log_prefix()),
            Ok(results) if self.returns_result && results.is_err() => {
                if !was_interrupted {
                    tracing::error!(
                        bean = &*self.bean_name,
                        "{}it returned an error after it had begun the response",
                        self.request.log_prefix()
                    );
                }
            }
            Ok(_) => stream.has_succeeded.store(true, Ordering::Release),
        }
    }
}

/// A body that a failure cuts short ends in an error. That breaks the connection, so that it does not look complete.
fn streamed_body(mut chunks: mpsc::Receiver<Bytes>, has_succeeded: Arc<AtomicBool>) -> Body {
    let frames = futures_util::stream::poll_fn(move |context| {
        chunks.poll_recv(context).map(|chunk| match chunk {
            Some(chunk) => Some(Ok(Frame::data(chunk))),
            // Setting the flag makes the stream end after this one error.
            None if !has_succeeded.swap(true, Ordering::AcqRel) => Some(Err(BoxError::from("the function failed"))),
            None => None,
        })
    });
    Body::new(StreamBody::new(frames))
}

impl HandlerCallState {
    pub fn draft(&mut self) -> &mut ResponseDraft {
        self.draft.get_or_insert_default()
    }

    /// Returns the draft if it can still be changed.
    pub fn open_draft(&mut self) -> Result<&mut ResponseDraft, StreamError> {
        if matches!(self.stream, Streaming::Begun(_)) {
            return Err(StreamError::HasBegun);
        }
        Ok(self.draft())
    }

    fn take_response(&mut self) -> Option<Response<Body>> {
        match &mut self.stream {
            Streaming::Begun(stream) => stream.response.take(),
            Streaming::Possible(_) | Streaming::Impossible => None,
        }
    }
}
