//! What it costs to cross the sandbox's boundary: small calls, large lists, and records that become JSON.

use std::hint::black_box;
use std::io::{BufRead, BufReader, Read, Write};
use std::time::Instant;

use serde::Serialize;
use serde_json::json;
use tokio::runtime::Runtime;
use wasmboot::{Application, BeanDefinition, BeanPostProcessor, BoxError, Builder, Call, Treatment, async_trait};

use super::bare::{Bare, Forwarding};
use super::builds;
use super::report::{Report, Target};
use super::servers::{Database, Server};
use crate::support::connect;

#[path = "../../peers/wasmboot/beans/controller/src/entries.rs"]
mod entries;

const ROUNDS: usize = 11;
const SMALL_CALLS: u32 = 100_000;
const ENTRIES: u32 = 10_000;

struct PassThrough;

#[async_trait]
impl BeanPostProcessor for PassThrough {
    async fn treat(&self, _: &BeanDefinition) -> Result<Treatment, BoxError> {
        Ok(Treatment::default().wrap("*", |call: Call| call.proceed()))
    }
}

/// Returns the microseconds for each of `times` repetitions.
fn timed(times: u32, work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e6 / f64::from(times)
}

/// The first round is a warm-up, and is discarded.
fn alternate(mut own: impl FnMut() -> f64, mut other: impl FnMut() -> f64) -> Vec<(f64, f64)> {
    (0..=ROUNDS).map(|_| (own(), other())).skip(1).collect()
}

pub fn between_beans(report: &mut Report) {
    let [caller, callee] = ["caller", "callee"].map(|bean| builds::component("calls", bean));
    let runtime = Runtime::new().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let manifest = format!("beans.caller.source = {caller:?}\nbeans.callee.source = {callee:?}");
    std::fs::write(folder.path().join("app.toml"), manifest).unwrap();
    let builder = || Application::builder(folder.path()).property("app.banner-mode", "off");
    let start = |builder: Builder| runtime.block_on(builder.start()).unwrap();

    let plain = start(builder());
    let intercepted = start(builder().extend(|extensions| _ = extensions.bean_post_processor(PassThrough)));
    let measured = start(
        builder()
            .property("management.endpoints.web.exposure.include", "prometheus")
            .property("management.server.port", 0),
    );
    let [mut through_val, mut typed] =
        [Forwarding::ThroughVal, Forwarding::Typed].map(|way| runtime.block_on(Bare::new(&caller, &callee, way)));

    let own = |application: &Application, function: &str, times: u32| {
        let arguments = [json!(function), json!(times)];
        timed(times, || {
            assert_eq!(
                runtime
                    .block_on(application.call("caller", "repeat", &arguments))
                    .unwrap(),
                times
            )
        })
    };
    let bare = |bare: &mut Bare, function: &str, times: u32| {
        timed(times, || {
            assert_eq!(runtime.block_on(bare.repeat(function, times)), times)
        })
    };
    let small = |application| own(application, "add", SMALL_CALLS);

    let rounds = alternate(|| small(&plain), || bare(&mut through_val, "add", SMALL_CALLS));
    report.compare(
        "a small call",
        "bare wasmtime, any signature",
        "µs",
        &rounds,
        Target::AtMost(1.5),
    );
    let rounds = alternate(|| small(&plain), || bare(&mut typed, "add", SMALL_CALLS));
    report.compare(
        "a small call",
        "bare wasmtime, that signature",
        "µs",
        &rounds,
        Target::None,
    );
    for (what, application) in [("with an interceptor", &intercepted), ("with metrics", &measured)] {
        let rounds = alternate(|| small(application), || small(&plain));
        report.compare(
            &format!("a small call {what}"),
            "the plain call",
            "µs",
            &rounds,
            Target::AtMost(1.2),
        );
    }
    for (what, function) in [
        ("alone", "alone"),
        ("in a result", "in-result"),
        ("beside other parameters", "beside"),
        ("in a record", "in-record"),
    ] {
        let rounds = alternate(|| own(&plain, function, 200), || bare(&mut through_val, function, 2));
        report.compare(
            &format!("1 MiB and back, {what}"),
            "`Val`",
            "µs",
            &rounds,
            Target::AtMost(1.0 / 200.0),
        );
    }
    for application in [plain, intercepted, measured] {
        runtime.block_on(application.close());
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    id: u64,
    name: String,
    email: String,
    score: f64,
    is_active: bool,
}

fn native_entries() -> Vec<u8> {
    serde_json::to_vec(&entries::build(black_box(ENTRIES))).unwrap()
}

/// wasmboot's time is that of the whole request over loopback. The native one has no HTTP in it.
pub fn to_json(report: &mut Report) {
    const TIMES: u32 = 50;
    // glibc keeps freed memory up to the size of the largest block so far. Without one, page faults would slow the native side.
    drop(black_box(vec![0_u8; 16 << 20]));
    let database = Database::sqlite();
    let expected = native_entries();
    let server = Server::wasmboot(&database);
    let mut stream = BufReader::new(connect(server.address).unwrap());
    let mut body = vec![0; expected.len()];
    let request = format!("GET /entries/{ENTRIES} HTTP/1.1\r\nhost: bench\r\n\r\n");
    let mut fetch = || {
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        while stream.skip_until(b'\n').unwrap() > 2 {}
        stream.read_exact(&mut body).unwrap();
        assert!(body == expected, "the JSON differs");
    };
    let rounds = alternate(
        || {
            timed(TIMES, || {
                for _ in 0..TIMES {
                    fetch();
                }
            })
        },
        || {
            timed(TIMES, || {
                for _ in 0..TIMES {
                    drop(black_box(native_entries()));
                }
            })
        },
    );
    report.compare(
        "10,000 records as JSON",
        "native structs",
        "µs",
        &rounds,
        Target::AtMost(2.0),
    );
}
