//! Traces, as an OTLP collector receives them.

use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use prost::Message;

use super::hex;
use crate::support::{App, Mock, Running, answer, assert_contains, eventually, free_address, get, send};

crate::trials![
    a_request_its_calls_and_their_statements_are_one_trace,
    a_trace_propagates_to_the_next_service,
    a_trace_that_is_not_sampled_is_only_in_the_log,
    otel_variables_configure_tracing,
    a_test_exports_nothing_whatever_the_otel_variables_say,
    an_unreachable_collector_loses_only_spans,
    a_rejected_batch_is_logged_with_the_collectors_message_and_not_retried,
];

const TRACE: &str = "0123456789abcdef0123456789abcdef";
const CLERKS: &str = "app.name = 'till'\n[beans.front]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nfunctions.perform.route = 'GET /do/{script}'\n\
    [beans.back]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nfunctions.perform.transactional = true\nfunctions.post.asynchronous = true";

/// A mock collector. It refuses the first batch, as a busy one would.
struct Collector {
    url: String,
    argument: String,
    /// The heads of the requests, and the spans.
    received: Arc<Mutex<(String, Vec<Span>)>>,
}

impl Collector {
    fn new() -> Self {
        let received = Arc::<Mutex<(String, Vec<Span>)>>::default();
        let shared = received.clone();
        let mut is_busy = true;
        let mock = Mock::new(move |head, body| {
            if std::mem::take(&mut is_busy) {
                return answer("503 Service Unavailable", "");
            }
            let batch = ExportTraceServiceRequest::decode(&body[..])
                .unwrap()
                .resource_spans
                .remove(0);
            let mut received = shared.lock().unwrap();
            received.0 += &format!("{head}{:?}", batch.resource);
            received
                .1
                .extend(batch.scope_spans.into_iter().flat_map(|scope| scope.spans));
            answer("200 OK", "")
        });
        let url = format!("http://{}", mock.address);
        let argument = format!("--management.otlp.tracing.endpoint={url}");
        Self {
            url,
            argument,
            received,
        }
    }

    fn spans(&self, count: usize) -> Vec<Span> {
        eventually("the spans arrive", || self.received.lock().unwrap().1.len() >= count);
        self.received.lock().unwrap().1.clone()
    }
}

fn text(span: &Span, key: &str) -> String {
    match span
        .attributes
        .iter()
        .find(|attribute| attribute.key == key)
        .and_then(|attribute| attribute.value.clone()?.value)
    {
        Some(Value::StringValue(text)) => text,
        other => format!("{other:?}"),
    }
}

/// Draws the spans below `parent`, in the order they began. `!` marks an error.
fn tree(spans: &[Span], parent: &str) -> String {
    let mut children: Vec<_> = spans
        .iter()
        .filter(|span| hex(&span.parent_span_id) == parent)
        .collect();
    children.sort_by_key(|span| span.start_time_unix_nano);
    let draw = |span: &&Span| {
        format!(
            "{}{}({})",
            span.name,
            if span.status.is_some() { "!" } else { "" },
            tree(spans, &hex(&span.span_id))
        )
    };
    Vec::from_iter(children.iter().map(draw)).join(" ").replace("()", "")
}

fn traced(flags: &str) -> String {
    format!("traceparent: 00-{TRACE}-00000000000000aa-{flags}")
}

fn a_request_its_calls_and_their_statements_are_one_trace() {
    let collector = Collector::new();
    let app = App::new(CLERKS);
    let server = app.serve_with(&[
        &collector.argument,
        "--management.otlp.tracing.headers.x-team=blue",
        "--logging.structured.format.console=json",
    ]);
    let script = "call back [rows select $1 <- private] | try [call back [sql nonsense]] | call back post [say later]";
    let path = percent_encoding::utf8_percent_encode(script, percent_encoding::NON_ALPHANUMERIC);
    assert_eq!(
        send(server.address, &format!("GET /do/{path}"), &[&traced("01")], b"")
            .unwrap()
            .status,
        200
    );
    get(server.address, "/actuator/health");

    let spans = collector.spans(9);
    assert_eq!(
        tree(&spans, "00000000000000aa"),
        "GET /do/{script}(front.perform(back.perform(SELECT COMMIT) back.perform!(NONSENSE! ROLLBACK) back.post))"
    );
    assert!(
        spans
            .iter()
            .all(|span| hex(&span.trace_id) == TRACE && span.end_time_unix_nano > span.start_time_unix_nano)
    );
    let named = |name: &str| spans.iter().find(|span| span.name.starts_with(name)).unwrap();
    assert_eq!(
        [named("GET").kind(), named("front").kind(), named("SELECT").kind()],
        [SpanKind::Server, SpanKind::Internal, SpanKind::Client]
    );
    assert_eq!(
        [
            text(named("SELECT"), "db.system.name"),
            text(named("GET"), "http.route")
        ],
        ["sqlite", "/do/{script}"]
    );
    assert!(
        text(named("SELECT"), "db.query.text").starts_with("select ?1")
            && !format!("{:?}", named("SELECT")).contains("private")
    );
    let has_a_type = |span: &Span| span.attributes.iter().any(|attribute| attribute.key == "error.type");
    assert!(spans.iter().all(|span| has_a_type(span) == span.status.is_some()));
    for part in [
        "POST /v1/traces ",
        "content-type: application/x-protobuf",
        "x-team: blue",
        "user-agent: wasmboot/",
        "\"telemetry.sdk.language\"",
        "\"service.name\"",
        "\"till\"",
    ] {
        assert_contains(&collector.received.lock().unwrap().0, part);
    }

    // Spans that are still queued are sent at shutdown.
    get(server.address, "/do/count");
    assert_contains(
        &server.stop(),
        &format!(
            r#""message":"later","bean":"back","traceId":"{TRACE}","spanId":"{}""#,
            hex(&named("back.post").span_id)
        ),
    );
    assert_eq!(tree(&collector.spans(0), ""), "GET /do/{script}(front.perform)");
}

fn a_trace_propagates_to_the_next_service() {
    let collector = Collector::new();
    let app = App::new("[beans.web]\nsource = 'handler.wasm'\nallow.http = ['http://127.0.0.1:*']");
    let next = App::new(CLERKS);
    let [first, second] = [&app, &next].map(|app| app.serve_with(&[&collector.argument]));
    send(
        first.address,
        &format!("GET /fetch?http://{}/do/count", second.address),
        &[&traced("01"), "tracestate: a=b"],
        b"",
    )
    .unwrap();
    let spans = collector.spans(4);
    assert_eq!(
        tree(&spans, "00000000000000aa"),
        "GET /**(web.handle(GET /do/{script}(front.perform)))"
    );
    assert!(spans.iter().all(|span| span.trace_state == "a=b"));
}

fn a_trace_that_is_not_sampled_is_only_in_the_log() {
    let collector = Collector::new();
    let app = App::new(CLERKS);
    let server = app.serve_with(&[&collector.argument, "--management.tracing.sampling.probability=0"]);
    for headers in [
        traced("00"),
        "traceparent: nonsense-01".to_owned(),
        traced("01").replace("aa-", "bb-"),
    ] {
        send(server.address, "GET /do/log%20[say%20noted]", &[&headers], b"").unwrap();
    }
    assert_eq!(
        tree(&collector.spans(2), "00000000000000bb"),
        "GET /do/{script}(front.perform)"
    );
    let log = server.stop();
    assert_eq!(
        (
            collector.spans(0).len(),
            log.matches("] noted").count(),
            log.matches(TRACE).count()
        ),
        (2, 3, 2)
    );

    let untraced = app.serve();
    send(untraced.address, "GET /do/log%20[say%20noted]", &[&traced("01")], b"").unwrap();
    assert!(!untraced.stop().contains(TRACE));
}

fn otel_variables_configure_tracing() {
    let collector = Collector::new();
    let app = App::new(CLERKS);
    let mut command = app.command(&["run", "--server.port=0"]);
    command.envs([
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*format!("{}/base/", collector.url)),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-team=team%2Dof%2Dblue"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "soon"),
        ("OTEL_SERVICE_NAME", "checkout"),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.version=4.2"),
        ("OTEL_TRACES_SAMPLER", "always_on"),
    ]);
    let server = Running::serving(command);
    // This sampler overrules the parent, which is not sampled.
    send(
        server.address,
        "GET /do/log%20[say%20team-of-blue]",
        &[&traced("00")],
        b"",
    )
    .unwrap();

    assert_eq!(
        tree(&collector.spans(2), "00000000000000aa"),
        "GET /do/{script}(front.perform)"
    );
    let received = collector.received.lock().unwrap().0.clone();
    for part in [
        "POST /base/v1/traces ",
        "x-team: team-of-blue",
        "\"checkout\"",
        "\"service.version\"",
        "\"4.2\"",
    ] {
        assert_contains(&received, part);
    }
    let log = server.stop();
    assert_contains(&log, "`OTEL_EXPORTER_OTLP_TIMEOUT` is ignored");
    assert_contains(&log, "] ******");
    assert!(!log.contains("team-of-blue"), "{log}");
}

fn a_test_exports_nothing_whatever_the_otel_variables_say() {
    let collector = Mock::new(|_, _| answer("200 OK", ""));
    let app = App::new(CLERKS);
    app.write(
        ".env",
        format!("OTEL_EXPORTER_OTLP_ENDPOINT=http://{}", collector.address),
    );
    let request_and_close = |builder: wasmboot::Builder| {
        crate::support::block_on(async {
            let application = builder.start().await.unwrap();
            let request = http::Request::get("/do/count").body("").unwrap();
            assert_eq!(application.request(request).await.unwrap().status(), 200);
            application.close().await;
        });
    };
    request_and_close(app.builder().for_test());
    assert_eq!(collector.heads().len(), 0);
    request_and_close(app.builder());
    assert_eq!(collector.heads().len(), 1);
}

fn an_unreachable_collector_loses_only_spans() {
    let app = App::new(CLERKS);
    let mut server = app.serve_with(&[&format!(
        "--management.otlp.tracing.endpoint=http://{}/v1/traces",
        free_address()
    )]);
    assert_eq!(get(server.address, "/do/count").1, "1");
    assert_contains(&server.wait_for("Spans for"), "are lost: it cannot be reached");
    assert_eq!(get(server.address, "/do/count").1, "2");
    assert_eq!(server.stop().matches("are lost").count(), 1);
}

fn a_rejected_batch_is_logged_with_the_collectors_message_and_not_retried() {
    let partial = ExportTraceServiceResponse {
        partial_success: Some(ExportTracePartialSuccess {
            rejected_spans: 1,
            error_message: "too old".to_owned(),
        }),
    };
    // A `google.rpc.Status` with a code, a message and details.
    let status = b"\x08\x03\x12\x09no tenant\x1a\x03\x0a\x01a";
    let app = App::new("beans.bean.source = 'tally.wasm'\nbeans.bean.functions.next.route = 'GET /next'");
    for (response, reason) in [
        (
            answer("200 OK", partial.encode_to_vec()),
            "it rejected 1 of them: too old",
        ),
        (
            answer("400 Bad Request", status),
            "it answered 400 Bad Request: no tenant",
        ),
        (
            answer("200 OK\r\ncontent-type: text/html", "<html>"),
            "it is not a collector",
        ),
    ] {
        let batches = Arc::<Mutex<Vec<Vec<u8>>>>::default();
        let shared = batches.clone();
        let collector = Mock::new(move |_, body| {
            shared.lock().unwrap().push(body);
            response.clone()
        });
        let endpoint = format!(
            "--management.otlp.tracing.endpoint=http://{}?key=private",
            collector.address
        );
        let mut server = app.serve_with(&[&endpoint]);
        get(server.address, "/next");
        assert_contains(&server.wait_for("/v1/traces are lost"), reason);
        server.stop();
        assert_contains(&collector.heads()[0], "POST /v1/traces?key=private ");
        assert!(batches.lock().unwrap().windows(2).all(|pair| pair[0] != pair[1]));
    }
}
