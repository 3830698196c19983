//! Metrics, which are recorded only while an endpoint exposes them. Otherwise no call passes through here.
//!
//! Requests, calls and the beans' custom metrics are recorded as they happen. Whatever is counted anyway, such as
//! instances, connections and cache hits, is read when an endpoint asks, so no other starter needs to know the actuator.

mod calls;
mod custom;
mod exposition;
mod per_thread;
mod readings;
mod requests;
mod timer;

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use http::{Method, StatusCode};
use parking_lot::Mutex;

pub use exposition::{PROMETHEUS_TEXT, describe, names, to_prometheus};
pub use readings::read_all;
pub use requests::method_name;

use calls::FunctionMetrics;
use custom::CustomMetrics;
use requests::RequestTimers;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{HostCall, HostInterface, Purpose, Reading};
use wasmboot_core::starter::{Planning, Setup, Starter};
use wasmboot_sandbox::Values;

const INTERFACE: &str = "wasmboot:actuator/metrics@0.1.0";
/// Among the observers of a call, it is inside the trace.
const ORDER: i32 = 1;

/// The metrics starter, which is also the service that records requests. It holds nothing while metrics are off.
#[derive(Clone)]
pub struct Metrics(Option<Arc<Registry>>);

/// A starter that exposes metrics provides this service. Without it, nothing is recorded.
pub struct MetricsReader;

#[derive(Default)]
struct Registry {
    requests: RequestTimers,
    functions: Mutex<Vec<Arc<FunctionMetrics>>>,
    custom: CustomMetrics,
}

impl Starter for Metrics {
    const NAME: &'static str = "metrics";

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn new(_: &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let is_enabled = setup.application.purpose == Purpose::Run && setup.service::<MetricsReader>().is_some();
        let metrics = Arc::new(Self(is_enabled.then(Arc::default)));
        // Beans may import the interface while metrics are off. Their values are then discarded.
        setup.host_interface(INTERFACE, metrics.clone());
        if let Some(registry) = metrics.0.clone() {
            setup.metrics(move |readings| registry.measure(readings));
        }
        Some(metrics)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        let Some(registry) = &self.0 else { return };
        plan.time_calls(ORDER, |bean, function| {
            let timer = Arc::new(FunctionMetrics::new(bean.name(), function));
            registry.functions.lock().push(timer.clone());
            timer
        });
    }
}

impl Metrics {
    pub fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    /// `route` is the pattern that the request matched, never its path.
    pub fn record_request(&self, method: &Method, route: Option<&str>, status: StatusCode, started: Instant) {
        if let Some(registry) = &self.0 {
            registry.requests.record(method, route, status, started);
        }
    }
}

#[async_trait]
impl HostInterface for Metrics {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        if let Some(registry) = &self.0
            && let Some(bean) = call.caller.bean()
        {
            registry.custom.record(bean, &call);
        }
        Ok(Values::default())
    }
}

impl Registry {
    fn measure(&self, readings: &mut Vec<Reading>) {
        self.requests.measure(readings);
        for function in self.functions.lock().iter() {
            function.measure(readings);
        }
        self.custom.measure(readings);
    }
}
