//! The future of a response, as hyper polls it.
//!
//! A request is served in its connection's task, or in HTTP/2 in that of its stream. It moves to a task of its own only if
//! hyper drops it, so that a client that hangs up cuts no call short.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::activity::{OpenRequest, OutgoingBody};
use super::batching::Boundary;
use super::connection::Allowance;
use super::forwarded::Peer;
use super::handover;
use super::request::{Answer, ReceivedRequest, Serving};
use crate::load::InFlight;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::Policy;

pub(super) struct ResponseFuture {
    state: State,
    /// It is `None` once the request has passed it.
    before_handler: Option<Boundary>,
}

enum State {
    Serving(Serving),
    /// A tenant serves it, in a task that its policy schedules.
    HandedOver(oneshot::Receiver<Response<OutgoingBody>>),
    Ended,
}

impl ResponseFuture {
    pub fn new(
        work: InFlight,
        open: OpenRequest,
        request: Request<Incoming>,
        peer: &Peer,
        allowance: Allowance,
    ) -> Self {
        let request = ReceivedRequest::new(request, open, peer, &work.site().settings);
        if allowance == Allowance::AllRequests
            && let Some(tenant) = handover::find_tenant(work.site(), &request)
        {
            return Self {
                state: State::HandedOver(handover::hand_over(work, tenant, request)),
                before_handler: None,
            };
        }
        Self {
            state: State::Serving(Serving::begin(work, request, allowance)),
            before_handler: Some(Boundary::default()),
        }
    }
}

impl Future for ResponseFuture {
    type Output = Result<Response<OutgoingBody>, BoxError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if let State::HandedOver(response) = &mut self.state {
            return Pin::new(response).poll(context).map_err(BoxError::from);
        }
        if let Some(boundary) = &mut self.before_handler {
            ready!(boundary.poll_pass(context));
            self.before_handler = None;
        }
        // The state is taken out while the request runs, so that one that has panicked is not resumed.
        let State::Serving(mut serving) = std::mem::replace(&mut self.state, State::Ended) else {
            return Poll::Pending;
        };
        match serving.poll_answer(context) {
            Poll::Pending => {
                self.state = State::Serving(serving);
                Poll::Pending
            }
            Poll::Ready(None) => Poll::Ready(Err("the server has cut the request off".into())),
            Poll::Ready(Some(Answer { response, completion })) => {
                if let Some(mut completion) = completion
                    && completion.as_mut().poll(context).is_pending()
                {
                    Policy::process().spawn(completion);
                }
                Poll::Ready(Ok(response))
            }
        }
    }
}

impl Drop for ResponseFuture {
    fn drop(&mut self) {
        if let State::Serving(serving) = std::mem::replace(&mut self.state, State::Ended) {
            Policy::process().try_spawn(serving.finish_without_client());
        }
    }
}
