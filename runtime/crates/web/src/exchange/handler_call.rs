//! One bean's call for a request, which may begin the response before it returns.
//!
//! A function that streams goes on running after its response's head has left, and so does a filter that waits for it.
//! So each call runs on a fork of the request's invocation, which shares the request's scopes and waits on its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, oneshot};

use super::{Exchange, HandlerFunction, RejectedForm, RequestContext, ResponseDraft};
use crate::body::Body;
use crate::responses::HttpError;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Call, CallFuture, CallLocal, Caller, Failure};
use wasmboot_sandbox::{Type, Values};

/// What a bean is called as.
#[derive(Clone)]
pub enum CallKind {
    /// Holds the status and the content type that its route declares.
    Handler(Option<StatusCode>, Option<HeaderValue>),
    /// Holds its index among the filters.
    Filter(usize),
    /// Holds the WebSocket's id.
    Socket(u64),
}

/// The call-local value through which the imports of `wasmboot:web` reach the request and the response.
pub struct HandlerCall {
    pub(crate) exchange: Arc<Exchange>,
    pub(crate) bean_name: Arc<str>,
    pub(crate) kind: CallKind,
    rejected: Option<Arc<RejectedForm>>,
    state: Mutex<HandlerCallState>,
    /// Set when the call has returned without an error, which means that a streamed body is complete.
    has_succeeded: Arc<AtomicBool>,
}

impl CallLocal for HandlerCall {
    const IS_REQUEST_WIDE: bool = true;
}

pub(crate) struct HandlerCallState {
    pub head: Arc<Parts>,
    /// This is `None` while the body is being read, and once it has been passed on.
    pub body: Option<Body>,
    pub draft: ResponseDraft,
    pub has_proceeded: bool,
    /// Whether the request had a body. A `wasi:http` handler gets that with the request, and not through `body`.
    pub had_body: bool,
    /// An error that the client gets whatever the function returns.
    forced_error: Option<HttpError>,
    /// Takes the response if the function begins to stream.
    response_sender: Option<oneshot::Sender<Response<Body>>>,
    stream: Option<mpsc::Sender<Bytes>>,
}

pub(crate) enum CallOutcome {
    /// The function has begun its response, and may still be running.
    Streaming(Response<Body>),
    Returned(Values, Box<ResponseDraft>),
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
    /// Returns the state of a new call, and the caller to make that call with.
    pub fn begin(
        request: &RequestContext,
        function: &HandlerFunction,
        kind: CallKind,
        body: Option<Body>,
    ) -> (Arc<Self>, Caller) {
        let state = HandlerCallState {
            head: request.head.clone(),
            body,
            draft: ResponseDraft::default(),
            has_proceeded: false,
            had_body: false,
            forced_error: None,
            response_sender: None,
            stream: None,
        };
        let this = Arc::new(Self {
            exchange: request.exchange.clone(),
            bean_name: function.bean_name.clone(),
            kind,
            rejected: request.rejected.clone(),
            state: Mutex::new(state),
            has_succeeded: Arc::default(),
        });
        let caller = request.caller.forked().with(this.clone());
        (this, caller)
    }

    /// Calls a function until it returns or begins to stream.
    pub(crate) async fn run(
        request: &RequestContext,
        function: &HandlerFunction,
        kind: CallKind,
        arguments: Values,
        body: Body,
    ) -> Result<CallOutcome, HttpError> {
        let bean = function.bean()?;
        let returns_result = matches!(bean.signature(function.function).result, Some(Type::Result(_)));
        let (this, caller) = Self::begin(request, function, kind, Some(body));
        let (response_sender, response) = oneshot::channel();
        this.state().response_sender = Some(response_sender);
        let call = Call::new(bean, function.function, arguments, caller).run();
        let on_end = {
            let this = this.clone();
            let request = request.clone();
            move |outcome| this.end_stream(&request, outcome, returns_result)
        };
        let outcome = match run_until_response(request, call, response, on_end).await {
            CallProgress::Responded(response) => return Ok(CallOutcome::Streaming(response)),
            CallProgress::Returned(outcome) => outcome,
        };
        let mut state = this.state();
        state.response_sender = None;
        if let Some(error) = state.forced_error.take() {
            return Err(error);
        }
        Ok(CallOutcome::Returned(
            outcome?,
            Box::new(std::mem::take(&mut state.draft)),
        ))
    }

    /// Returns the current call if it is a filter's, and the filter itself is calling. The beans that a filter calls can
    /// neither change the request nor pass it on in the filter's place.
    pub(crate) fn calling_filter(caller: &Caller) -> Option<&Self> {
        let this = caller.get::<Self>()?;
        let is_calling = caller.bean().is_some_and(|bean| *bean.name() == *this.bean_name);
        (matches!(this.kind, CallKind::Filter(_)) && is_calling).then_some(this)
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
            CallKind::Handler(Some(status), _) => status,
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
        if let Some(response_sender) = state.response_sender.take() {
            let (stream, chunks) = mpsc::channel(2);
            let draft = ResponseDraft {
                body: Some(streamed_body(chunks, self.has_succeeded.clone())),
                location: None,
                ..std::mem::take(&mut state.draft)
            };
            let content_type = self.content_type_or(default_type);
            _ = response_sender.send(draft.into_response(self.default_status(), Some(content_type)));
            state.stream = Some(stream);
        }
        state.stream.clone()
    }

    /// The sender is dropped only at the end, so that the body finds `has_succeeded` set when its channel closes.
    fn end_stream(&self, request: &RequestContext, outcome: Result<Values, Failure>, returns_result: bool) {
        let stream = self.state().stream.take();
        let was_interrupted =
            stream.as_ref().is_some_and(mpsc::Sender::is_closed) || self.exchange.site.load.is_draining();
        match outcome {
            Err(failure) => failure.log_with_prefix(&request.log_prefix()),
            Ok(results) if returns_result && results.is_err() => {
                if !was_interrupted {
                    tracing::error!(
                        bean = &*self.bean_name,
                        "{}it returned an error after it had begun the response",
                        request.log_prefix()
                    );
                }
            }
            Ok(_) => self.has_succeeded.store(true, Ordering::Release),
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
    StreamBody::new(frames).boxed_unsync()
}

impl HandlerCallState {
    /// Returns the draft if it can still be changed.
    pub fn open_draft(&mut self) -> Result<&mut ResponseDraft, StreamError> {
        if self.stream.is_some() {
            return Err(StreamError::HasBegun);
        }
        Ok(&mut self.draft)
    }
}

pub(crate) enum CallProgress<T> {
    Responded(T),
    /// The call has ended without sending a response.
    Returned(Result<Values, Failure>),
}

/// Runs a call until it has sent its response. It then goes on beside the request, and `on_end` gets its outcome.
pub(crate) async fn run_until_response<T>(
    request: &RequestContext,
    mut call: CallFuture,
    mut response: oneshot::Receiver<T>,
    on_end: impl FnOnce(Result<Values, Failure>) + Send + 'static,
) -> CallProgress<T> {
    let progress = tokio::select! {
        biased;
        outcome = &mut call => match response.try_recv() {
            Ok(response) => {
                on_end(outcome);
                CallProgress::Responded(response)
            }
            Err(_) => CallProgress::Returned(outcome),
        },
        Ok(response) = &mut response => {
            request.exchange.spawn(async move { on_end(call.await) });
            CallProgress::Responded(response)
        }
    };
    request.caller.stop_awaiting();
    progress
}
