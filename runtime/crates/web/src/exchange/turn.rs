//! One bean's call for a request, which may begin the response before it returns.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::{mpsc, oneshot};

use super::{Draft, Exchange, Rejected, Visit};
use crate::answers::Fault;
use crate::body::Body;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Bean, Call, Caller, Context, Failure, RouteReport, lock};
use wasmboot_sandbox::{BoxFuture, FunctionId, Type, Values};

/// A function that requests go to. It holds its bean weakly, as the context holds the server.
#[derive(Clone)]
pub(crate) struct Target {
    bean: Weak<Bean>,
    pub function: FunctionId,
    pub bean_name: Arc<str>,
    pub function_name: String,
}

impl Target {
    pub fn new(bean: &Arc<Bean>, function: FunctionId) -> Self {
        let function_name = bean.definition.world.exported(function).0.to_owned();
        Self {
            bean: Arc::downgrade(bean),
            function,
            bean_name: bean.definition.name.clone(),
            function_name,
        }
    }

    /// That function of each bean that exports the interface, in the beans' order.
    pub fn all(context: &Context, interface: &str, function: &str) -> Vec<Self> {
        let mut beans = context.exporting(interface);
        beans.sort_by_key(|bean| bean.definition.order());
        let target = |bean: &Arc<Bean>| {
            Some(Self::new(
                bean,
                bean.definition.world.exported_function(interface, function)?,
            ))
        };
        beans.iter().filter_map(target).collect()
    }

    pub fn bean(&self) -> Result<Arc<Bean>, Fault> {
        self.bean
            .upgrade()
            .ok_or_else(|| Fault::overloaded("the application has closed"))
    }

    pub fn report(&self, method: &str, path: &str) -> RouteReport {
        RouteReport {
            method: method.to_owned(),
            path: path.to_owned(),
            bean: self.bean_name.to_string(),
            function: self.function_name.clone(),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` of `{}`", self.function_name, self.bean_name)
    }
}

#[derive(Clone)]
pub(crate) enum Role {
    /// With the status and the media type that its route declares.
    Handler(Option<StatusCode>, Option<HeaderValue>),
    /// With its place among the filters.
    Filter(usize),
    Socket(u64),
}

/// What `wasmboot:web` reaches during the call. It is attached to the call's invocation.
pub(crate) struct Turn {
    pub exchange: Arc<Exchange>,
    pub bean: Arc<str>,
    pub role: Role,
    pub rejected: Option<Arc<Rejected>>,
    state: Mutex<TurnState>,
    /// Whether the call has returned without an error, so that a streamed body is complete.
    is_whole: Arc<AtomicBool>,
}

pub(crate) struct TurnState {
    pub head: Arc<Parts>,
    /// Taken while it is read, and once it has been passed on.
    pub body: Option<Body>,
    pub draft: Draft,
    pub has_proceeded: bool,
    /// For a stock component, which got the body along with the request.
    pub had_body: bool,
    /// What is to be answered whatever the function makes of it.
    fault: Option<Fault>,
    begun: Option<oneshot::Sender<Response<Body>>>,
    stream: Option<mpsc::Sender<Bytes>>,
}

pub(crate) enum Ending {
    Streaming(Response<Body>),
    Returned(Values, Box<Draft>),
}

impl Turn {
    /// The turn, and the caller for its call.
    pub fn begin(visit: &Visit, target: &Target, role: Role, body: Option<Body>) -> (Arc<Self>, Caller) {
        let state = TurnState {
            head: visit.head.clone(),
            body,
            draft: Draft::default(),
            has_proceeded: false,
            had_body: false,
            fault: None,
            begun: None,
            stream: None,
        };
        let turn = Arc::new(Self {
            exchange: visit.exchange.clone(),
            bean: target.bean_name.clone(),
            role,
            rejected: visit.rejected.clone(),
            state: Mutex::new(state),
            is_whole: Arc::default(),
        });
        (turn.clone(), visit.caller.fork([turn as _]))
    }

    pub async fn run(
        visit: &Visit,
        target: &Target,
        role: Role,
        arguments: Values,
        body: Body,
    ) -> Result<Ending, Fault> {
        let (bean, (turn, caller), (begun, response)) = (
            target.bean()?,
            Self::begin(visit, target, role, Some(body)),
            oneshot::channel(),
        );
        turn.state().begun = Some(begun);
        let can_fail = matches!(bean.signature(target.function).result, Some(Type::Result(_)));
        let call = Call::new(bean, target.function, arguments, caller).run();
        let (theirs, visited) = (turn.clone(), visit.clone());
        let outcome = until_begun(visit, call, response, move |outcome| {
            theirs.end_stream(&visited, outcome, can_fail)
        })
        .await;
        Ok(match outcome {
            Ok(response) => Ending::Streaming(response),
            Err(outcome) => {
                let mut state = turn.state();
                state.begun = None;
                state.fault.take().map_or(Ok(()), Err)?;
                Ending::Returned(outcome?, Box::new(std::mem::take(&mut state.draft)))
            }
        })
    }

    pub fn state(&self) -> MutexGuard<'_, TurnState> {
        lock(&self.state)
    }

    /// The request as it now stands, for whatever this turn passes it on to.
    pub fn visit(&self, caller: &Caller) -> Visit {
        Visit {
            exchange: self.exchange.clone(),
            caller: caller.clone(),
            head: self.state().head.clone(),
            rejected: self.rejected.clone(),
        }
    }

    pub fn status(&self) -> StatusCode {
        if let Role::Handler(Some(status), _) = self.role {
            status
        } else {
            StatusCode::OK
        }
    }

    /// The media type that its route declares, or else this one.
    pub fn media(&self, usual: &'static str) -> HeaderValue {
        if let Role::Handler(_, Some(declared)) = &self.role {
            declared.clone()
        } else {
            HeaderValue::from_static(usual)
        }
    }

    pub fn next_filter(&self) -> usize {
        if let Role::Filter(at) = self.role {
            at + 1
        } else {
            usize::MAX
        }
    }

    /// Gives the fault's words, for the bean.
    pub fn note_fault(&self, fault: Fault) -> String {
        self.state().fault.insert(fault).reason()
    }

    /// Begins the response, unless it has begun. `media` is for one whose type nobody has declared.
    pub fn stream(&self, media: &'static str) -> Result<mpsc::Sender<Bytes>, String> {
        let mut state = self.state();
        if let Some(begun) = state.begun.take() {
            let ((sender, mut pieces), is_whole) = (mpsc::channel(2), self.is_whole.clone());
            let frames = futures_util::stream::poll_fn(move |context| {
                pieces.poll_recv(context).map(|piece| match piece {
                    None if !is_whole.swap(true, Ordering::AcqRel) => Some(Err(BoxError::from("the function failed"))),
                    piece => piece.map(|piece| Ok(Frame::data(piece))),
                })
            });
            let draft = Draft {
                body: Some(StreamBody::new(frames).boxed_unsync()),
                location: None,
                ..std::mem::take(&mut state.draft)
            };

            _ = begun.send(draft.into_response(self.status(), Some(self.media(media))));
            state.stream = Some(sender);
        }
        state
            .stream
            .clone()
            .ok_or_else(|| "there is no response to write to".to_owned())
    }

    /// A body that a failure cuts short breaks the connection, so that it does not look complete.
    fn end_stream(&self, visit: &Visit, outcome: Result<Values, Failure>, can_fail: bool) {
        let stream = self.state().stream.take();
        let is_expected = stream.as_ref().is_some_and(mpsc::Sender::is_closed) || self.exchange.site.is_draining();
        match outcome {
            Err(failure) => failure.log_after(&visit.lead()),
            Ok(results) if can_fail && results.is_err() && !is_expected => {
                tracing::error!(
                    bean = &*self.bean,
                    "{}it returned an error after it had begun the response",
                    visit.lead()
                );
            }
            Ok(results) => self.is_whole.store(!(can_fail && results.is_err()), Ordering::Release),
        }
    }
}

impl TurnState {
    pub fn draft(&mut self) -> Result<&mut Draft, String> {
        if self.stream.is_some() {
            Err("the response has begun".to_owned())
        } else {
            Ok(&mut self.draft)
        }
    }
}

/// Runs a call until it has begun its response, and then lets it go on beside the request, to end in
/// `then`. The error is the outcome of a call that began none.
pub(crate) async fn until_begun<T>(
    visit: &Visit,
    mut call: BoxFuture<'static, Result<Values, Failure>>,
    mut begun: oneshot::Receiver<T>,
    then: impl FnOnce(Result<Values, Failure>) + Send + 'static,
) -> Result<T, Result<Values, Failure>> {
    let ending = tokio::select! {
        biased;
        outcome = &mut call => match begun.try_recv() {
            Ok(response) => {
                then(outcome);
                Ok(response)
            }
            Err(_) => Err(outcome),
        },
        Ok(response) = &mut begun => {
            visit.exchange.spawn(async move { then(call.await) });
            Ok(response)
        }
    };
    visit.caller.stop_awaiting();
    ending
}
