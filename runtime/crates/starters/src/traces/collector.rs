//! Gives a collector one batch of spans, by OTLP over HTTP, and reads its answer.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, RETRY_AFTER, USER_AGENT};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use http_body_util::{BodyExt, Full, Limited};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTracePartialSuccess, ExportTraceServiceResponse};
use prost::Message;

use super::settings::ExportSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment;
use wasmboot_core::context::{deadline_after, until};
use wasmboot_sandbox::{Grants, Outbound};

const RETRYABLE: [u16; 4] = [429, 502, 503, 504];
const GRPC_PORT: u16 = 4317;
const LONGEST_ANSWER: usize = 64 << 10;
const LONGEST_WORDS: usize = 300;

pub(super) struct Collector {
    url: Uri,
    headers: HeaderMap,
    timeout: environment::Duration,
}

/// Why a batch was not taken whole.
pub(super) struct Refusal {
    pub reason: String,
    /// The least pause after which it may be sent again, if it may.
    pub retry_after: Option<Duration>,
}

impl Refusal {
    fn lasting(reason: String) -> Self {
        Self {
            reason,
            retry_after: None,
        }
    }

    fn passing(reason: String) -> Self {
        Self {
            reason,
            retry_after: Some(Duration::ZERO),
        }
    }
}

/// Without a path, it gets the usual one.
fn url_of(endpoint: &str) -> Option<Uri> {
    let url: Uri = endpoint.parse().ok()?;
    let scheme = url.scheme_str().filter(|scheme| ["http", "https"].contains(scheme))?;
    let host = url.authority().filter(|host| !host.as_str().contains('@'))?;
    let path = Some(url.path()).filter(|path| *path != "/").unwrap_or("/v1/traces");
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{host}{path}{query}").parse().ok()
}

impl Collector {
    pub fn new(settings: &ExportSettings) -> Result<Self, Problem> {
        let url = url_of(&settings.endpoint).ok_or_else(|| {
            Problem::error(
                "invalid-value",
                "`management.otlp.tracing.endpoint` is not an HTTP URL without a user",
            )
            .at(&settings.endpoint.place)
            .fix("write one such as http://localhost:4318/v1/traces, and put credentials in its `headers`")
        })?;
        let mut headers = HeaderMap::new();
        let agent = concat!("wasmboot/", env!("CARGO_PKG_VERSION"));
        headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        for (name, value) in &settings.headers.0 {
            let header = HeaderName::try_from(name)
                .ok()
                .zip(HeaderValue::try_from(&value.value).ok());
            let (name, value) = header.ok_or_else(|| {
                Problem::error("invalid-value", format!("`{name}` and its value cannot be a header"))
                    .at(&value.place)
                    .fix("use printable ASCII, without spaces in the name")
            })?;
            headers.insert(name, value);
        }
        if let Some(host) = url.authority().and_then(|host| host.as_str().parse().ok()) {
            headers.entry(HOST).or_insert(host);
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        Ok(Self {
            url,
            headers,
            timeout: settings.timeout,
        })
    }

    pub async fn post(&self, batch: Bytes) -> Result<(), Refusal> {
        let length = batch.len();
        let mut request = Request::new(Full::new(batch).map_err(|never| match never {}).boxed_unsync());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.url.clone();
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().insert(CONTENT_LENGTH, length.into());
        let outbound = Outbound::new("otlp".into(), Arc::new(Grants::for_server(&self.url)));
        let deadline = deadline_after(self.timeout);
        let (response, _connection) = until(deadline, outbound.send(request, Default::default()))
            .await
            .ok_or_else(|| Refusal::passing("there was no answer in time".to_owned()))?
            .map_err(|error| {
                let hint = match self.url.port_u16() {
                    Some(GRPC_PORT) => "; that port is usually gRPC's, and OTLP over HTTP is at 4318",
                    _ => "",
                };
                Refusal::passing(format!("it cannot be reached ({error}){hint}"))
            })?;
        // The status decides, so a body that is late or too long only leaves the collector's words out.
        let (head, body) = response.into_parts();
        let body = until(deadline, Limited::new(body, LONGEST_ANSWER).collect()).await;
        let body = body.and_then(Result::ok).map(|body| body.to_bytes());
        judge(&head, &body.unwrap_or_default())
    }
}

/// Without its query, which may hold a key.
impl std::fmt::Display for Collector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.url.to_string().split('?').next().unwrap_or_default())
    }
}

fn judge(head: &Parts, body: &[u8]) -> Result<(), Refusal> {
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
    if !head.status.is_success() {
        // The body is a `google.rpc.Status`, whose first two fields are laid out as these are.
        let status = ExportTracePartialSuccess::decode(body).unwrap_or_default();
        return Err(Refusal {
            reason: format!("it answered {}{}", head.status, quoted(&status.error_message)),
            retry_after: RETRYABLE
                .contains(&head.status.as_u16())
                .then(|| header(RETRY_AFTER).and_then(pause).unwrap_or_default()),
        });
    }
    if header(CONTENT_TYPE).is_some_and(|media| media.starts_with("text/html")) {
        return Err(Refusal::lasting(
            "it answered with a page, so it is no collector".to_owned(),
        ));
    }
    let answer = ExportTraceServiceResponse::decode(body).unwrap_or_default();
    let partial = answer.partial_success.unwrap_or_default();
    if partial.rejected_spans > 0 {
        let (count, words) = (partial.rejected_spans, quoted(&partial.error_message));
        return Err(Refusal::lasting(format!("it rejected {count} of them{words}")));
    }
    if !partial.error_message.is_empty() {
        tracing::debug!(
            "The collector took the spans, with a warning{}",
            quoted(&partial.error_message)
        );
    }
    Ok(())
}

/// `Retry-After` is a number of seconds, or a date.
fn pause(text: &str) -> Option<Duration> {
    let until_then = || {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(until_then)
}

fn quoted(words: &str) -> String {
    match words {
        "" => String::new(),
        _ => format!(": {}", &words[..words.floor_char_boundary(LONGEST_WORDS)]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn retry_after(status: u16, header: &str) -> Option<u64> {
        let response = http::Response::builder().status(status).header(RETRY_AFTER, header);
        let refusal = judge(&response.body(()).unwrap().into_parts().0, b"").err()?;
        refusal.retry_after.map(|pause| pause.as_secs())
    }

    #[test]
    fn only_four_statuses_are_tried_again_and_after_the_pause_that_they_ask_for() {
        let retried = Vec::from_iter((200..600).filter(|status| retry_after(*status, "").is_some()));
        assert_eq!(retried, [429, 502, 503, 504]);
        assert_eq!(retry_after(429, "90"), Some(90));
        assert_eq!(retry_after(503, "Sun, 06 Nov 1994 08:49:37 GMT"), Some(0));
        let tomorrow = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(86_400));
        assert!(retry_after(503, &tomorrow) > Some(80_000));
    }

    #[test]
    fn an_endpoint_without_a_path_gets_the_usual_one() {
        for (endpoint, url) in [
            ("http://c:4318", "http://c:4318/v1/traces"),
            ("https://c/?key=1", "https://c/v1/traces?key=1"),
            ("http://c/otlp", "http://c/otlp"),
        ] {
            assert_eq!(url_of(endpoint).unwrap(), url);
        }
        assert_eq!(
            ["c:4318", "grpc://c", "http://ada:key@c"].map(url_of),
            [None, None, None]
        );
    }
}
