//! Sends spans in batches, by OTLP over HTTP. No call waits for that: spans that find the queue full are dropped.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use http_body_util::{BodyExt, Full};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::settings::ExportSettings;
use super::span::attribute;
use crate::context::{deadline_after, lock, until};
use crate::diagnostics::Problem;
use crate::environment;
use crate::sandbox::{Grants, Outbound};
use crate::starters::logging;

const QUEUE: usize = 16_384;
const BATCH: usize = 1024;
/// How long a batch that is not full waits for more.
const PAUSE: Duration = Duration::from_millis(500);
const ATTEMPTS: u32 = 3;
const LONGEST_FLUSH: Duration = Duration::from_secs(5);

pub(super) struct Exporter {
    queue: mpsc::Sender<Span>,
    collector: Arc<Collector>,
    waiting: Mutex<Option<mpsc::Receiver<Span>>>,
    task: Mutex<Option<JoinHandle<()>>>,
}

struct Collector {
    url: Uri,
    headers: HeaderMap,
    timeout: environment::Duration,
    resource: Resource,
    dropped: AtomicU64,
    closing: CancellationToken,
}

/// Why a batch was not taken, with the pause after which it may be sent again.
struct Refusal(String, Option<Duration>);

impl Exporter {
    pub fn new(service: &str, settings: &ExportSettings) -> Result<Option<Self>, Problem> {
        settings
            .headers
            .0
            .values()
            .for_each(|value| logging::secrets().add(value));
        if settings.endpoint.is_empty() {
            return Ok(None);
        }
        let is_url = |url: &Uri| {
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.authority().is_some_and(|host| !host.as_str().contains('@'))
        };
        let mut url = settings.endpoint.parse::<Uri>().ok().filter(is_url).ok_or_else(|| {
            Problem::error(
                "invalid-value",
                "`management.otlp.tracing.endpoint` is not an HTTP URL without a user",
            )
            .at(&settings.endpoint.place)
            .fix("write one such as http://localhost:4318/v1/traces, and put credentials in its `headers`")
        })?;
        if url.path() == "/" {
            url = format!("{}/v1/traces", settings.endpoint.trim_end_matches('/'))
                .parse()
                .unwrap_or(url);
        }
        let mut headers = HeaderMap::new();
        for (name, value) in &settings.headers.0 {
            let header = HeaderName::try_from(name)
                .ok()
                .zip(HeaderValue::try_from(&value.value).ok());
            headers.extend([header.ok_or_else(|| {
                Problem::error("invalid-value", format!("`{name}` and its value cannot be a header"))
                    .at(&value.place)
                    .fix("use printable ASCII, without spaces in the name")
            })?]);
        }
        headers.extend(
            url.authority()
                .and_then(|host| Some((HOST, host.as_str().parse().ok()?))),
        );
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        let about = [
            ("service.name", service.to_owned()),
            ("service.instance.id", format!("{:032x}", fastrand::u128(..))),
        ];
        let resource = Resource {
            attributes: about.map(|(key, text)| attribute(key, Value::StringValue(text))).into(),
            ..Resource::default()
        };
        let (queue, waiting) = mpsc::channel(QUEUE);
        Ok(Some(Self {
            queue,
            collector: Arc::new(Collector {
                url,
                headers,
                timeout: settings.timeout,
                resource,
                dropped: AtomicU64::new(0),
                closing: CancellationToken::new(),
            }),
            waiting: Mutex::new(Some(waiting)),
            task: Mutex::default(),
        }))
    }

    pub fn start(&self) {
        if let Some(queue) = lock(&self.waiting).take() {
            *lock(&self.task) = Some(tokio::spawn(self.collector.clone().work_off(queue)));
        }
    }

    pub fn send(&self, span: Span) {
        if self.queue.try_send(span).is_err() {
            self.collector.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub async fn flush(&self) {
        self.collector.closing.cancel();
        let Some(mut task) = lock(&self.task).take() else {
            return;
        };
        if tokio::time::timeout(LONGEST_FLUSH, &mut task).await.is_err() {
            tracing::warn!(
                "The last spans are lost, since {} is slow to take them",
                self.collector.url
            );
            task.abort();
        }
    }
}

impl Collector {
    /// It warns once of each spell of trouble.
    async fn work_off(self: Arc<Self>, mut queue: mpsc::Receiver<Span>) {
        let mut is_in_trouble = false;
        while let Some(first) = self
            .closing
            .run_until_cancelled(queue.recv())
            .await
            .flatten()
            .or_else(|| queue.try_recv().ok())
        {
            if queue.len() < BATCH {
                self.closing.run_until_cancelled(tokio::time::sleep(PAUSE)).await;
            }
            let more = std::iter::from_fn(|| queue.try_recv().ok());
            let outcome = self
                .deliver(self.encode([first].into_iter().chain(more).take(BATCH).collect()))
                .await;
            let trouble = outcome.err().or_else(|| {
                (self.dropped.swap(0, Ordering::Relaxed) > 0).then(|| {
                    "they come faster than it takes them; lower `management.tracing.sampling.probability`".to_owned()
                })
            });
            if let Some(reason) = trouble.as_ref().filter(|_| !is_in_trouble) {
                tracing::warn!("Spans for {} are lost: {reason}", self.url);
            }
            is_in_trouble = trouble.is_some();
        }
    }

    fn encode(&self, spans: Vec<Span>) -> Bytes {
        let scope = InstrumentationScope {
            name: "wasmboot".to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ..InstrumentationScope::default()
        };
        let scope_spans = vec![ScopeSpans {
            scope: Some(scope),
            spans,
            ..ScopeSpans::default()
        }];
        let resource_spans = vec![ResourceSpans {
            resource: Some(self.resource.clone()),
            scope_spans,
            ..ResourceSpans::default()
        }];
        ExportTraceServiceRequest { resource_spans }.encode_to_vec().into()
    }

    async fn deliver(&self, batch: Bytes) -> Result<(), String> {
        let mut attempt = 1;
        loop {
            let late = || Err(Refusal("there was no answer in time".to_owned(), Some(Duration::ZERO)));
            match until(deadline_after(self.timeout), self.post(batch.clone()))
                .await
                .unwrap_or_else(late)
            {
                Err(Refusal(_, Some(pause))) if attempt < ATTEMPTS && !self.closing.is_cancelled() => {
                    self.closing
                        .run_until_cancelled(tokio::time::sleep(pause.max(PAUSE * attempt)))
                        .await;
                }
                outcome => return outcome.map_err(|refusal| refusal.0),
            }
            attempt += 1;
        }
    }

    async fn post(&self, batch: Bytes) -> Result<(), Refusal> {
        let length = batch.len();
        let mut request = Request::new(Full::new(batch).map_err(|never| match never {}).boxed_unsync());
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (Method::POST, self.url.clone(), self.headers.clone());
        request.headers_mut().insert(CONTENT_LENGTH, length.into());
        let outbound = Outbound::new("otlp".into(), Arc::new(Grants::for_server(&self.url)));
        let sent = outbound.send(request, Default::default()).await;
        let (response, _connection) =
            sent.map_err(|error| Refusal(format!("it cannot be reached ({error})"), Some(Duration::ZERO)))?;
        let asked = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|seconds| seconds.to_str().ok()?.parse().ok());
        let (status, pause) = (response.status(), Duration::from_secs(asked.unwrap_or(0).min(30)));
        match status.as_u16() {
            200..300 => Ok(()),
            code => Err(Refusal(
                format!("it answered {status}"),
                [429, 502, 503, 504].contains(&code).then_some(pause),
            )),
        }
    }
}
