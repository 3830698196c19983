//! Gives each call of one function a span.

use async_trait::async_trait;

use super::{SpanKind, Tracer};
use wasmboot_config::diagnostics::Trace;
use wasmboot_core::context::{Call, Failure, Interceptor, Reply};

pub(super) struct TracingInterceptor {
    pub tracer: Tracer,
    pub bean: String,
    pub function: String,
}

#[async_trait]
impl Interceptor for TracingInterceptor {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let parent = call.caller.get::<Trace>();
        // No span of this trace is exported, so the call needs no id of its own.
        if let Some(parent) = parent.filter(|parent| !parent.is_sampled) {
            return parent.clone().scope(call.proceed()).await;
        }
        let name = || format!("{}.{}", self.bean, self.function);
        let mut span = self.tracer.start_span(parent, SpanKind::Internal, name);
        span.set_name_attribute("wasmboot.bean", &self.bean)
            .set_name_attribute("wasmboot.interface", call.interface())
            .set_name_attribute("wasmboot.function", call.function());
        call.caller = span.attach_to(call.caller.clone());

        let outcome = span.trace.clone().scope(call.proceed()).await;
        let error = match &outcome {
            // An error's payload may hold personal data, so only its case is recorded.
            Ok(reply) if reply.is_err() => {
                let case = reply.error_cases().into_iter().next().unwrap_or("err".to_owned());
                span.set_error_type(&case);
                Some(case)
            }
            Ok(_) => None,
            Err(failure) => Some(failure.to_string()),
        };
        span.end(error);
        outcome
    }
}
