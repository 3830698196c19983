//! The interceptors that log a call's duration, and its arguments and result.

use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::format::{format_arguments, format_value};
use wasmboot_config::diagnostics::{MASK, is_secret_key};
use wasmboot_core::context::{Call, Failure, Interceptor, Reply};
use wasmboot_sandbox::{Shape, Signature, Type};

/// The interceptor of `timed`.
pub(super) struct TimedInterceptor {
    /// Only slower calls are logged, as warnings. With zero, every call is logged.
    pub threshold: Duration,
}

/// The interceptor of `logged`.
pub(super) struct LoggedInterceptor {
    /// The parameters as the fields of a record.
    parameters: Shape,
    result: Option<Shape>,
    /// Set if the function's name suggests that it returns a secret, as `make-token` does.
    masks_result: bool,
}

#[async_trait]
impl Interceptor for TimedInterceptor {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let bean = call.bean.clone();
        let function = call.function().to_owned();
        let started = Instant::now();
        let outcome = call.proceed().await;
        let elapsed = started.elapsed();
        let millis = elapsed.as_secs_f64() * 1e3;
        if self.threshold.is_zero() {
            tracing::info!(bean = bean.name(), "`{function}` took {millis:.3} ms");
        } else if elapsed > self.threshold {
            tracing::warn!(bean = bean.name(), "`{function}` took {millis:.3} ms");
        }
        outcome
    }
}

impl LoggedInterceptor {
    pub fn new(function: &str, signature: &Signature) -> Self {
        let fields = signature.names.iter().cloned().zip(signature.params.iter().cloned());
        Self {
            parameters: Shape::of(&Type::Record(fields.collect())),
            result: signature.result.as_ref().map(Shape::of),
            masks_result: is_secret_key(function),
        }
    }
}

#[async_trait]
impl Interceptor for LoggedInterceptor {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let bean = call.bean.clone();
        let function = call.function().to_owned();
        let arguments = format_arguments(call.arguments.view(&self.parameters));
        let outcome = call.proceed().await;
        let summary = match (&outcome, &self.result) {
            (Err(failure), _) => format!("failed: {failure}"),
            (Ok(_), None) => "returned".to_owned(),
            (Ok(reply), Some(_)) if self.masks_result && !reply.is_err() => format!("returned {MASK}"),
            (Ok(reply), Some(shape)) => format!("returned {}", format_value(reply.values.view(shape))),
        };
        tracing::info!(bean = bean.name(), "{function}{arguments} {summary}");
        outcome
    }
}
