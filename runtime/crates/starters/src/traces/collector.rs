//! Posts one batch of spans to a collector, by OTLP over HTTP, and interprets the response.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, RETRY_AFTER, USER_AGENT};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTracePartialSuccess, ExportTraceServiceResponse};
use prost::Message;

use wasmboot_config::environment;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{deadline_after, until};
use wasmboot_sandbox::HttpClient;

const RETRYABLE_STATUSES: [u16; 4] = [429, 502, 503, 504];
const GRPC_PORT: u16 = 4317;
const MAX_RESPONSE_BYTES: usize = 64 << 10;
/// How much of a collector's message is logged.
const MAX_MESSAGE_BYTES: usize = 300;

pub(super) struct Collector {
    url: Uri,
    headers: HeaderMap,
    timeout: environment::Duration,
}

/// Why a collector did not accept all of a batch.
#[derive(Debug, thiserror::Error)]
pub(super) enum ExportError {
    #[error("there was no answer in time")]
    Timeout,
    #[error("it cannot be reached ({reason}){hint}")]
    Unreachable { reason: String, hint: &'static str },
    #[error("it answered {status}{message}")]
    Status {
        status: StatusCode,
        message: CollectorMessage,
        retry_after: Option<Duration>,
    },
    #[error("it answered with a page, so it is not a collector")]
    NotACollector,
    #[error("it rejected {count} of them{message}")]
    Rejected { count: i64, message: CollectorMessage },
}

/// A collector's own explanation. Unless it is empty, it is displayed after a colon.
#[derive(Debug)]
pub(super) struct CollectorMessage(String);

impl ExportError {
    /// The minimum delay before the batch is sent again, or `None` if it must not be.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Timeout | Self::Unreachable { .. } => Some(Duration::ZERO),
            Self::Status {
                status, retry_after, ..
            } if RETRYABLE_STATUSES.contains(&status.as_u16()) => Some(retry_after.unwrap_or_default()),
            _ => None,
        }
    }
}

impl fmt::Display for CollectorMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        write!(f, ": {}", &self.0[..self.0.floor_char_boundary(MAX_MESSAGE_BYTES)])
    }
}

/// Parses an HTTP URL that has no credentials, and replaces its path with what `rewrite_path` returns for it.
/// A URL without a path has the path `/`.
pub(super) fn parse_url(text: &str, rewrite_path: impl FnOnce(&str) -> String) -> Option<Uri> {
    let url: Uri = text.parse().ok()?;
    let scheme = url.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
    let authority = url.authority().filter(|authority| !authority.as_str().contains('@'))?;
    let path = rewrite_path(url.path());
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{authority}{path}{query}").parse().ok()
}

pub(super) fn parse_header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((name.parse().ok()?, value.parse().ok()?))
}

impl Collector {
    pub fn new(url: Uri, mut headers: HeaderMap, timeout: environment::Duration) -> Self {
        let agent = concat!("wasmboot/", env!("CARGO_PKG_VERSION"));
        headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(agent));
        if let Some(host) = url.authority().and_then(|host| host.as_str().parse().ok()) {
            headers.entry(HOST).or_insert(host);
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        Self { url, headers, timeout }
    }

    pub async fn post(&self, batch: Bytes) -> Result<(), ExportError> {
        let length = batch.len();
        let mut request = Request::new(Full::new(batch).map_err(|never| match never {}).boxed_unsync());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.url.clone();
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().insert(CONTENT_LENGTH, length.into());

        let client = HttpClient::for_server("otlp", &self.url, Policy::process());
        let deadline = deadline_after(self.timeout);
        let (response, _connection) = until(deadline, client.send(request, Default::default()))
            .await
            .ok_or(ExportError::Timeout)?
            .map_err(|error| self.unreachable(error.to_string()))?;

        // The status decides. A body that is late or too long only costs the collector's message.
        let (head, body) = response.into_parts();
        let body = match until(deadline, Limited::new(body, MAX_RESPONSE_BYTES).collect()).await {
            Some(Ok(body)) => body.to_bytes(),
            _ => Bytes::new(),
        };
        check_response(&head, &body)
    }

    fn unreachable(&self, reason: String) -> ExportError {
        let hint = match self.url.port_u16() {
            Some(GRPC_PORT) => "; that port is usually gRPC's, and OTLP over HTTP is at 4318",
            _ => "",
        };
        ExportError::Unreachable { reason, hint }
    }
}

/// The URL without its query, which may hold a key.
impl fmt::Display for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.to_string().split('?').next().unwrap_or_default())
    }
}

fn check_response(head: &Parts, body: &[u8]) -> Result<(), ExportError> {
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
    if !head.status.is_success() {
        // The body is a `google.rpc.Status`, whose code and message have the same field numbers as those of this type.
        let status = ExportTracePartialSuccess::decode(body).unwrap_or_default();
        return Err(ExportError::Status {
            status: head.status,
            message: CollectorMessage(status.error_message),
            retry_after: header(RETRY_AFTER).and_then(parse_retry_after),
        });
    }
    if header(CONTENT_TYPE).is_some_and(|media_type| media_type.starts_with("text/html")) {
        return Err(ExportError::NotACollector);
    }
    let response = ExportTraceServiceResponse::decode(body).unwrap_or_default();
    let partial = response.partial_success.unwrap_or_default();
    let count = partial.rejected_spans;
    let message = CollectorMessage(partial.error_message);
    if count > 0 {
        return Err(ExportError::Rejected { count, message });
    }
    if !message.0.is_empty() {
        tracing::debug!("The collector accepted the spans, with a warning{message}");
    }
    Ok(())
}

/// `Retry-After` is a number of seconds, or a date.
fn parse_retry_after(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = httpdate::parse_http_date(text).ok()?;
    date.duration_since(SystemTime::now()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn retry_after(status: u16, header: &str) -> Option<u64> {
        let response = http::Response::builder().status(status).header(RETRY_AFTER, header);
        let error = check_response(&response.body(()).unwrap().into_parts().0, b"").err()?;
        error.retry_after().map(|delay| delay.as_secs())
    }

    #[test]
    fn only_four_statuses_are_retried_and_retry_after_sets_the_delay() {
        let retried = Vec::from_iter((200..600).filter(|status| retry_after(*status, "").is_some()));
        assert_eq!(retried, [429, 502, 503, 504]);
        assert_eq!(retry_after(429, "90"), Some(90));
        assert_eq!(retry_after(503, "Sun, 06 Nov 1994 08:49:37 GMT"), Some(0));
        let tomorrow = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(86_400));
        assert!(retry_after(503, &tomorrow) > Some(80_000));
    }
}
