//! Watches the call of a filter or a handler until it has a response.
//!
//! The call waits in the [`queue`] while its route is congested. Until a guest runs for it, it is given up if its client
//! has gone or it has waited for too long. From then on it runs to its end.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::{CallKind, HandlerCall, RequestContext};
use crate::queue::{self, Entry, QueueTimer, RouteQueue};
use crate::responses::HttpError;
use wasmboot_core::context::{CallFuture, Caller, Failure, Queue};
use wasmboot_sandbox::Values;

pub(crate) struct CallWatch<'a> {
    request: &'a RequestContext,
    /// The outermost call has the request's invocation to itself. Any other may go on beside that, and so has a fork.
    fork: Option<Caller>,
    may_give_up: bool,
    entry: Option<Entry<'a>>,
    timer: QueueTimer,
}

pub(crate) enum CallProgress<T> {
    /// The call has sent its response, and is still running.
    Responded(T),
    /// The call has ended, perhaps just after it has sent a response.
    Returned(Result<Values, Failure>),
}

impl<'a> CallWatch<'a> {
    pub fn new(request: &'a RequestContext, kind: &CallKind) -> Self {
        let is_error_handler = matches!(kind, CallKind::ErrorHandler(_));
        let is_outermost = !is_error_handler && request.caller.get::<HandlerCall>().is_none();
        Self {
            request,
            fork: (!is_outermost).then(|| request.caller.forked()),
            may_give_up: !is_error_handler,
            entry: None,
            timer: QueueTimer::default(),
        }
    }

    /// Returns the caller to make the call with.
    pub fn caller(&self) -> &Caller {
        self.fork.as_ref().unwrap_or(&self.request.caller)
    }

    /// Only the outermost call is queued, since the filters around any other hold instances already.
    fn route_queue(&self) -> Option<&'a RouteQueue> {
        if self.fork.is_some() {
            return None;
        }
        self.request.exchange.site.dispatcher.route_queue(self.request)
    }

    fn can_give_up(&self) -> bool {
        self.may_give_up && !self.caller().has_run_guest()
    }

    /// Waits until the call may begin.
    pub async fn admit(&mut self) -> Result<(), HttpError> {
        let exchange = &*self.request.exchange;
        if exchange.has_client_gone() && self.can_give_up() {
            return Err(HttpError::client_gone());
        }
        if exchange.site.queue.is_congested()
            && let Some(route) = self.route_queue().filter(|route| !route.is_open())
        {
            self.entry = Box::pin(queue::wait(exchange, Some(route), &mut self.timer)).await?;
        }
        Ok(())
    }

    /// Runs the call until it ends or `poll_response` is ready. After an error, the call must be dropped.
    pub fn run<T>(
        &mut self,
        call: &mut CallFuture,
        mut poll_response: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Result<CallProgress<T>, HttpError>> {
        poll_fn(move |context| {
            // The instance that the call waits for may have become free, and the next poll would then begin it.
            if self.is_abandoned() {
                return Poll::Ready(Err(HttpError::client_gone()));
            }
            if let Poll::Ready(outcome) = Pin::new(&mut *call).poll(context) {
                return Poll::Ready(Ok(CallProgress::Returned(outcome)));
            }
            if let Poll::Ready(response) = poll_response(context) {
                return Poll::Ready(Ok(CallProgress::Responded(response)));
            }
            self.poll_wait(context).map(Err)
        })
    }

    fn is_abandoned(&self) -> bool {
        self.request.exchange.has_client_gone() && self.caller().queued_at().is_some() && self.can_give_up()
    }

    /// Records what the call waits for. It is ready if the call is to be given up.
    fn poll_wait(&mut self, context: &mut Context<'_>) -> Poll<HttpError> {
        let exchange = &*self.request.exchange;
        let queued_at = self.caller().queued_at();
        // A wait for one session's instance says nothing about the route's other requests.
        if queued_at != Some(Queue::Shared) {
            self.entry = None;
        } else if self.entry.is_none() {
            self.entry = self.route_queue().map(|route| Entry::take(&exchange.site.queue, route));
        }
        if queued_at.is_none() || !self.can_give_up() {
            Poll::Pending
        } else if exchange.has_client_gone() {
            Poll::Ready(HttpError::client_gone())
        } else if self.timer.has_expired(exchange.limits(), context) {
            Poll::Ready(queue::timeout_error(exchange))
        } else {
            Poll::Pending
        }
    }
}

impl Drop for CallWatch<'_> {
    fn drop(&mut self) {
        if self.fork.is_some() {
            self.request.caller.stop_awaiting();
        }
    }
}
