//! Metrics, once an endpoint shows them. Requests, calls and the beans' own are recorded here as they happen; all else
//! is read from the beans and the services when it is asked for.

mod exposition;
mod guests;
mod readings;
mod timer;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use async_trait::async_trait;
pub use exposition::{PROMETHEUS_TEXT, describe, names, to_prometheus};
use http::{Method, StatusCode};
use indexmap::IndexMap;
pub use readings::read_all;
use timer::Timer;

use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Properties;
use wasmboot_core::context::{
    Bootstrap, Call, Extensions, Failure, Initializer, Interceptor, Meter, Position, Reading, Reply, Round, Service,
    lock,
};
use wasmboot_core::plan::interfaces::METRICS;

const REQUESTS: Meter = Meter::new("http.server.requests", "seconds", "The time until a response begins.");
const CALLS: Meter = Meter::new(
    "wasmboot.calls",
    "seconds",
    "The time of a call, with its advice and its wait for an instance.",
);
const OUTCOMES: [&str; 3] = ["success", "error", "failure"];

/// Holds nothing while metrics are off.
#[derive(Clone, Default)]
pub struct Metrics(Option<Arc<Recorded>>);

/// A request's method, the pattern of its route, and its status.
type RequestKind = (&'static str, String, StatusCode);

#[derive(Default)]
struct Recorded {
    requests: Mutex<IndexMap<RequestKind, Arc<Timer>>>,
    functions: Mutex<Vec<Arc<Timed>>>,
    own: guests::Own,
}

/// One function's calls, by outcome.
struct Timed {
    bean: String,
    function: String,
    timers: [OnceLock<Timer>; OUTCOMES.len()],
}

/// A call under way. One that is cut short counts as a failure.
struct Timing<'a> {
    timed: &'a Timed,
    began: Instant,
    outcome: usize,
}

/// A client can make methods up, and each would be a series.
pub fn method_name(method: &Method) -> &'static str {
    let known = [
        "GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "TRACE", "CONNECT",
    ];
    known.into_iter().find(|name| method == name).unwrap_or("OTHER")
}

impl Metrics {
    pub fn new(is_on: bool) -> Self {
        Self(is_on.then(Arc::default))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// `route` is the pattern that it matched. A path is never a tag, since a client chooses it.
    pub fn record_request(&self, method: &Method, route: Option<&str>, status: StatusCode, began: Instant) {
        let Some(recorded) = &self.0 else { return };
        let route = route.unwrap_or(match status.as_u16() {
            404 => "NOT_FOUND",
            300..400 => "REDIRECTION",
            _ => "UNKNOWN",
        });
        let timer = lock(&recorded.requests)
            .entry((method_name(method), route.to_owned(), status))
            .or_default()
            .clone();
        timer.record_since(began);
    }
}

impl Initializer for Metrics {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        extensions.host_interfaces.insert(METRICS, Arc::new(self.clone()));
        extensions.services.extend(self.0.clone().map(|recorded| recorded as _));
        Ok(())
    }
}

impl Service for Recorded {
    fn plan(&self, round: &mut Round<'_>) {
        round.watch_calls(Position::Metrics, |bean, function| {
            let timed = Arc::new(Timed {
                bean: bean.name().to_owned(),
                function,
                timers: Default::default(),
            });
            lock(&self.functions).push(timed.clone());
            timed
        });
    }

    fn measure(&self, readings: &mut Vec<Reading>) {
        for ((method, route, status), timer) in lock(&self.requests).iter() {
            let outcomes = [
                "INFORMATIONAL",
                "SUCCESS",
                "REDIRECTION",
                "CLIENT_ERROR",
                "SERVER_ERROR",
            ];
            let outcome = outcomes
                .get(usize::from(status.as_u16() / 100 - 1))
                .unwrap_or(&"UNKNOWN");
            let tags = [
                ("method", *method),
                ("outcome", outcome),
                ("status", status.as_str()),
                ("uri", route),
            ];
            readings.push(REQUESTS.reading(&tags, timer.read()));
        }
        for timed in lock(&self.functions).iter() {
            readings.extend(timed.timers.iter().zip(OUTCOMES).filter_map(|(timer, outcome)| {
                let tags = [
                    ("bean", &*timed.bean),
                    ("function", &timed.function),
                    ("outcome", outcome),
                ];
                Some(CALLS.reading(&tags, timer.get()?.read()))
            }));
        }
        self.own.measure(readings);
    }
}

#[async_trait]
impl Interceptor for Timed {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let mut timing = Timing {
            timed: self,
            began: Instant::now(),
            outcome: 2,
        };
        call.proceed()
            .await
            .inspect(|reply| timing.outcome = reply.is_err().into())
    }
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        self.timed.timers[self.outcome]
            .get_or_init(Timer::default)
            .record_since(self.began);
    }
}
