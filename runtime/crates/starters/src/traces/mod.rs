//! OpenTelemetry traces, once `management.otlp.tracing.endpoint` is set. Until then no call passes through here.

mod collector;
mod export;
mod settings;
mod span;

use std::sync::Arc;

use async_trait::async_trait;
use export::Exporter;
pub use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
pub use settings::{OtlpSettings, TracingSettings};
pub use span::Span;

use wasmboot_config::diagnostics::{Problem, Problems, Trace};
use wasmboot_core::context::{Call, Failure, Interceptor, Occasion, Position, Reply, Round, Service};

/// It is carried with each traced call, so that what the call leads to can add spans.
#[derive(Clone)]
pub struct Tracer(Arc<Shared>);

struct Shared {
    exporter: Exporter,
    /// The share of new traces that is recorded.
    probability: f64,
}

/// Gives each call of one function a span.
struct Traced {
    tracer: Tracer,
    bean: String,
    function: String,
}

impl Tracer {
    pub fn new(service: &str, tracing: &TracingSettings, otlp: &OtlpSettings) -> Result<Option<Self>, Problem> {
        let probability = &tracing.sampling.probability;
        if !(0.0..=1.0).contains(&probability.value) {
            let problem = Problem::error("invalid-value", format!("{} is not a probability", probability.value));
            return Err(problem
                .at(&probability.place)
                .fix("write a number from 0 to 1, such as 0.1 for every tenth trace"));
        }
        let exporter = Exporter::new(service, &otlp.tracing)?.filter(|_| tracing.enabled);
        Ok(exporter.map(|exporter| {
            Self(Arc::new(Shared {
                exporter,
                probability: probability.value,
            }))
        }))
    }
}

#[async_trait]
impl Service for Tracer {
    fn plan(&self, round: &mut Round<'_>) {
        round.watch_calls(Position::Trace, |bean, function| {
            Arc::new(Traced {
                tracer: self.clone(),
                bean: bean.name().to_owned(),
                function,
            })
        });
    }

    async fn open(&self, occasion: Occasion, _: &mut Problems) {
        if occasion == Occasion::Start {
            self.0.exporter.start();
        }
    }

    async fn close(&self) {
        self.0.exporter.flush().await;
    }
}

#[async_trait]
impl Interceptor for Traced {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let mut span = self
            .tracer
            .span(call.caller.carried::<Trace>().next(), SpanKind::Internal, || {
                format!("{}.{}", self.bean, self.function)
            });
        span.text("wasmboot.bean", &self.bean)
            .text("wasmboot.interface", call.interface())
            .text("wasmboot.function", call.function());
        call.caller = span.carry(call.caller.clone());
        let outcome = span.trace.clone().during(call.proceed()).await;
        // The values of an error may be anyone's data, so only its case is told.
        let error = match &outcome {
            Ok(reply) if reply.is_err() => {
                let case = reply.error_cases().into_iter().next().unwrap_or("err".to_owned());
                span.error_type(&case);
                Some(case)
            }
            Ok(_) => None,
            Err(failure) => Some(failure.to_string()),
        };
        span.end(error);
        outcome
    }
}
