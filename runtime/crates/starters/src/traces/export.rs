//! Sends spans in batches. No call waits for that: spans that find the queue full are dropped.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::collector::{Collector, Refusal};
use super::settings::ExportSettings;
use super::span::attribute;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::lock;
use wasmboot_core::logging;

const QUEUE: usize = 16_384;
const BATCH: usize = 1024;
/// How long a batch that is not full waits for more, and the first pause between attempts.
const PAUSE: Duration = Duration::from_millis(500);
const ATTEMPTS: u32 = 4;
/// The most that a collector can ask for.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const LONGEST_FLUSH: Duration = Duration::from_secs(5);

pub(super) struct Exporter {
    queue: mpsc::Sender<Span>,
    sender: Arc<Sender>,
    waiting: Mutex<Option<mpsc::Receiver<Span>>>,
    task: Mutex<Option<JoinHandle<()>>>,
}

struct Sender {
    collector: Collector,
    resource: Resource,
    dropped: AtomicU64,
    closing: CancellationToken,
}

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
        let about = [
            ("service.name", service),
            ("service.instance.id", &format!("{:032x}", fastrand::u128(..))),
            ("telemetry.sdk.name", "wasmboot"),
            ("telemetry.sdk.language", "rust"),
            ("telemetry.sdk.version", env!("CARGO_PKG_VERSION")),
        ];
        let resource = Resource {
            attributes: about
                .map(|(key, text)| attribute(key, Value::StringValue(text.to_owned())))
                .into(),
            ..Resource::default()
        };
        let (queue, waiting) = mpsc::channel(QUEUE);
        Ok(Some(Self {
            queue,
            sender: Arc::new(Sender {
                collector: Collector::new(settings)?,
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
            *lock(&self.task) = Some(tokio::spawn(self.sender.clone().work_off(queue)));
        }
    }

    pub fn send(&self, span: Span) {
        if self.queue.try_send(span).is_err() {
            self.sender.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub async fn flush(&self) {
        self.sender.closing.cancel();
        let Some(mut task) = lock(&self.task).take() else {
            return;
        };
        if tokio::time::timeout(LONGEST_FLUSH, &mut task).await.is_err() {
            let collector = &self.sender.collector;
            tracing::warn!("The last spans are lost, since {collector} is slow to take them");
            task.abort();
        }
    }
}

impl Sender {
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
                self.pause(PAUSE).await;
            }
            let more = std::iter::from_fn(|| queue.try_recv().ok());
            let batch = self.encode([first].into_iter().chain(more).take(BATCH).collect());
            let refusal = self.deliver(batch).await.err();
            let trouble = refusal.as_ref().map(|refusal| refusal.reason.as_str()).or_else(|| {
                (self.dropped.swap(0, Ordering::Relaxed) > 0)
                    .then_some("they come faster than it takes them; lower `management.tracing.sampling.probability`")
            });
            if let Some(reason) = trouble.filter(|_| !is_in_trouble) {
                tracing::warn!("Spans for {} are lost: {reason}", self.collector);
            }
            is_in_trouble = trouble.is_some();
            // The pause that it has asked for holds for the next batch too.
            if let Some(asked) = refusal.and_then(|refusal| refusal.retry_after) {
                self.pause(asked).await;
            }
        }
    }

    async fn pause(&self, time: Duration) {
        let sleeping = tokio::time::sleep(time.min(LONGEST_PAUSE));
        self.closing.run_until_cancelled(sleeping).await;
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

    /// The pauses double, and vary so that replicas do not all come back at once.
    async fn deliver(&self, batch: Bytes) -> Result<(), Refusal> {
        for attempt in 0..ATTEMPTS - 1 {
            match self.collector.post(batch.clone()).await {
                Err(Refusal {
                    retry_after: Some(asked),
                    ..
                }) if !self.closing.is_cancelled() => {
                    let own = (PAUSE * (1 << attempt)).mul_f64(0.75 + fastrand::f64() / 2.0);
                    self.pause(own.max(asked)).await;
                }
                outcome => return outcome,
            }
        }
        self.collector.post(batch).await
    }
}
