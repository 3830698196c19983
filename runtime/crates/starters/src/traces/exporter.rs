//! Sends spans in batches from a background task. No call waits for it: a span that finds the queue full is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexMap;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::collector::{Collector, ExportError};
use super::span::attribute;
use wasmboot_config::policy::Policy;

const MAX_QUEUED_SPANS: usize = 16_384;
const MAX_BATCH_SPANS: usize = 1024;
/// How long a batch that is not full waits for more spans.
const BATCH_DELAY: Duration = Duration::from_millis(500);
const MAX_ATTEMPTS: u32 = 4;
const INITIAL_BACKOFF: Duration = Duration::from_millis(500);
/// The limit for a delay that a collector asks for.
const MAX_BACKOFF: Duration = Duration::from_secs(300);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Exporter {
    sender: mpsc::Sender<Span>,
    /// The task takes it when it starts.
    receiver: Mutex<Option<mpsc::Receiver<Span>>>,
    worker: Arc<Worker>,
    task: Mutex<Option<JoinHandle<()>>>,
}

struct Worker {
    collector: Collector,
    resource: Resource,
    has_overflowed: AtomicBool,
    /// Once it is cancelled, the worker empties the queue without any delay, and ends.
    flushing: CancellationToken,
}

impl Exporter {
    /// `resource` holds the attributes that describe the application.
    pub fn new(collector: Collector, resource: IndexMap<String, String>) -> Self {
        let attributes = resource
            .into_iter()
            .map(|(key, text)| attribute(&key, Value::StringValue(text)));
        let worker = Worker {
            collector,
            resource: Resource {
                attributes: attributes.collect(),
                ..Resource::default()
            },
            has_overflowed: AtomicBool::new(false),
            flushing: CancellationToken::new(),
        };
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_SPANS);
        Self {
            sender,
            receiver: Mutex::new(Some(receiver)),
            worker: Arc::new(worker),
            task: Mutex::default(),
        }
    }

    pub fn start(&self, policy: &Arc<Policy>) {
        if let Some(queue) = self.receiver.lock().take() {
            *self.task.lock() = Some(policy.spawn(self.worker.clone().run(queue)));
        }
    }

    pub fn enqueue(&self, span: Span) {
        if self.sender.try_send(span).is_err() {
            self.worker.has_overflowed.store(true, Ordering::Relaxed);
        }
    }

    /// Sends the queued spans, and ends the task.
    pub async fn flush(&self) {
        self.worker.flushing.cancel();
        let Some(mut task) = self.task.lock().take() else {
            return;
        };
        if tokio::time::timeout(FLUSH_TIMEOUT, &mut task).await.is_err() {
            let collector = &self.worker.collector;
            tracing::warn!("The last spans are lost, since {collector} did not accept them in time");
            task.abort();
        }
    }
}

impl Worker {
    async fn run(self: Arc<Self>, mut queue: mpsc::Receiver<Span>) {
        // A run of batches with losses is logged only once.
        let mut was_losing_spans = false;
        while let Some(spans) = self.next_batch(&mut queue).await {
            let error = self.export_with_retries(self.encode(spans)).await.err();
            let loss = match &error {
                Some(error) => Some(error.to_string()),
                None if self.has_overflowed.swap(false, Ordering::Relaxed) => {
                    Some("the queue is full; lower `management.tracing.sampling.probability`".to_owned())
                }
                None => None,
            };
            if let Some(reason) = &loss
                && !was_losing_spans
            {
                tracing::warn!("Spans for {} are lost: {reason}", self.collector);
            }
            was_losing_spans = loss.is_some();
            // The delay that the collector asked for also applies to the next batch.
            if let Some(delay) = error.and_then(|error| error.retry_after()) {
                self.sleep(delay).await;
            }
        }
    }

    /// Returns `None` once a flush has emptied the queue.
    async fn next_batch(&self, queue: &mut mpsc::Receiver<Span>) -> Option<Vec<Span>> {
        let first = match self.flushing.run_until_cancelled(queue.recv()).await {
            Some(span) => span?,
            None => queue.try_recv().ok()?,
        };
        if queue.len() < MAX_BATCH_SPANS {
            self.sleep(BATCH_DELAY).await;
        }
        let mut spans = vec![first];
        spans.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(MAX_BATCH_SPANS - 1));
        Some(spans)
    }

    /// A flush ends the sleep.
    async fn sleep(&self, duration: Duration) {
        let sleep = tokio::time::sleep(duration.min(MAX_BACKOFF));
        self.flushing.run_until_cancelled(sleep).await;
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

    /// The back-off doubles, and has jitter so that replicas do not all retry at the same moment.
    async fn export_with_retries(&self, batch: Bytes) -> Result<(), ExportError> {
        let mut backoff = INITIAL_BACKOFF;
        for _ in 1..MAX_ATTEMPTS {
            let Err(error) = self.collector.post(batch.clone()).await else {
                return Ok(());
            };
            let Some(min_delay) = error.retry_after().filter(|_| !self.flushing.is_cancelled()) else {
                return Err(error);
            };
            let jittered = backoff.mul_f64(0.75 + fastrand::f64() / 2.0);
            self.sleep(jittered.max(min_delay)).await;
            backoff *= 2;
        }
        self.collector.post(batch).await
    }
}
