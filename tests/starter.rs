//! Features that are added from outside the core, through the `Starter` trait alone.

use std::sync::Arc;

use serde_json::json;
use tokio::time::Instant;
use wasmboot::starter::{Context, Declaration, Measure, Meter, OpenFor, Planning, Problems, Setup, Starter};
use wasmboot::{Builder, async_trait};

use crate::support::{App, Trace, assert_contains, block_on, get, repository};

#[path = "starter_example.rs"]
mod example;

use example::Budget;

crate::trials![
    a_starter_adds_a_key_advice_a_host_interface_and_a_health_check,
    a_key_is_unknown_unless_a_starter_claims_it,
    a_starters_keys_are_checked_and_can_come_from_any_source,
    services_order_the_starters_however_they_are_registered,
    starters_that_need_each_other_stop_the_start,
    a_starter_adds_metrics,
];

/// Exports `report`, which returns what the host's `remaining` does.
const REPORTER: &str = r#"(component
  (import "example:budget/account@1.0.0" (instance $account (export "remaining" (func (result u32)))))
  (core func $remaining (canon lower (func $account "remaining")))
  (core module $code
    (import "host" "remaining" (func $remaining (result i32)))
    (func (export "report") (result i32) call $remaining))
  (core instance $code (instantiate $code (with "host" (instance (export "remaining" (func $remaining))))))
  (func (export "report") (result u32) (canon lift (core func $code "report"))))"#;

fn app(function_keys: &str) -> App {
    let app = App::new(&format!(
        "app.web = 'blocking'\napp.budget.total = 5\nmanagement.endpoint.health.show-details = 'always'\n\
         [beans.reporter]\nsource = 'own/report.wasm'\n[beans.reporter.functions.report]\n{function_keys}"
    ));
    app.write("own/report.wasm", wat::parse_str(REPORTER).unwrap());
    app
}

fn refusal(builder: Builder) -> String {
    format!("{:?}", block_on(builder.start()).err().expect("it started"))
}

fn a_starter_adds_a_key_advice_a_host_interface_and_a_health_check() {
    let app = app("cost = 2\nroute = 'GET /report'");
    block_on(async {
        let builder = app.builder().starter::<Budget>().property("app.budget.total", 4);
        let application = builder.start().await.unwrap();
        let address = application.address().unwrap();
        let fetch = async |path| tokio::task::spawn_blocking(move || get(address, path)).await.unwrap();

        let (status, health) = fetch("/actuator/health").await;
        assert_eq!(status, 200, "{health}");
        assert_contains(&health, r#""budget":{"status":"UP""#);
        assert_eq!(fetch("/report").await, (200, "2".to_owned()));
        assert_eq!(application.call("reporter", "report", &[]).await.unwrap(), json!(0));

        let refused = application.call("reporter", "report", &[]).await.unwrap_err();
        assert_contains(&refused.to_string(), "the budget is spent");
        application.close().await;

        let spent = app.builder().starter::<Budget>().property("app.budget.total", 0);
        let application = spent.start().await.unwrap();
        let address = application.address().unwrap();
        let checking = tokio::task::spawn_blocking(move || get(address, "/actuator/health"));
        let (status, health) = checking.await.unwrap();
        assert_eq!(status, 503, "{health}");
        assert_contains(&health, r#""budget":{"status":"DOWN""#);
        application.close().await;
    });
    let read = |file| std::fs::read_to_string(repository().join(file)).unwrap();
    assert_contains(&read("docs/starters.md"), &read("tests/starter_example.rs"));
}

fn a_key_is_unknown_unless_a_starter_claims_it() {
    let without = refusal(app("cost = 2").builder());
    assert_contains(&without, "`app.budget` is not a known key");
    assert_contains(&without, "`beans.reporter.functions.report.cost` is not a known key");
    assert_contains(
        &without,
        "imports example:budget/account@1.0.0, and no bean provides it",
    );

    let misspelt = refusal(app("cots = 2").builder().starter::<Budget>());
    assert_contains(&misspelt, "`beans.reporter.functions.report.cots` is not a known key");
    assert_contains(&misspelt, "did you mean `cost`?");
}

fn a_starters_keys_are_checked_and_can_come_from_any_source() {
    let wrong = refusal(app("cost = 'much'").builder().starter::<Budget>());
    assert_contains(&wrong, "`beans.reporter.functions.report.cost` must be a whole number");
    assert_contains(&wrong, "app.toml:7");

    let app = app("");
    app.write("application.yaml", "beans.reporter.functions.report.cost: ${price}");
    block_on(async {
        let builder = app.builder().starter::<Budget>().property("price", 3);
        let application = builder.start().await.unwrap();
        assert_eq!(application.call("reporter", "report", &[]).await.unwrap(), json!(2));
        application.close().await;
    });
}

trait Store: Send + Sync {}

/// Writes down its steps. Number 0 needs the service of number 2. Number 1 has an earlier phase.
struct Traced<const NUMBER: usize>(Arc<Trace>);

impl<const NUMBER: usize> Store for Traced<NUMBER> {}

#[async_trait]
impl<const NUMBER: usize> Starter for Traced<NUMBER> {
    const NAME: &str = ["a-user", "early", "store"][NUMBER];
    const PHASE: i32 = [0, -1, 0][NUMBER];
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        if NUMBER == 2 {
            declaration.provides::<dyn Store>(|store| Some(store));
        }
    }

    fn new((): &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        if NUMBER == 0 {
            setup.service::<dyn Store>()?;
        }
        Some(Arc::new(Self(setup.service()?)))
    }

    fn plan(self: &Arc<Self>, _: &mut Planning<'_, Self>) {
        self.0.push(format!("plan {}", Self::NAME));
    }

    async fn open(&self, _: OpenFor, _: &mut Problems) {
        self.0.push(format!("open {}", Self::NAME));
    }

    fn start(self: &Arc<Self>, _: &Context) {
        self.0.push(format!("start {}", Self::NAME));
    }

    async fn stop(&self, _: Option<Instant>) {
        self.0.push(format!("stop {}", Self::NAME));
    }

    async fn close(&self) {
        self.0.push(format!("close {}", Self::NAME));
    }
}

fn services_order_the_starters_however_they_are_registered() {
    let add: [fn(Builder) -> Builder; 3] = [
        Builder::starter::<Traced<0>>,
        Builder::starter::<Traced<1>>,
        Builder::starter::<Traced<2>>,
    ];
    let app = App::new("");
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let trace = Arc::new(Trace::default());
        let mut builder = app.builder().service(trace.clone());
        for number in order {
            builder = add[number](builder);
        }
        block_on(async { builder.start().await.unwrap().close().await });
        let mut steps = Vec::new();
        for line in trace.take() {
            if !steps.contains(&line) {
                steps.push(line);
            }
        }
        assert_eq!(
            steps.join(", "),
            "plan a-user, plan store, plan early, open early, open store, open a-user, \
             start early, start store, start a-user, stop a-user, stop store, stop early, \
             close a-user, close store, close early",
            "{order:?}"
        );
    }
}

struct Mutual<const IS_FIRST: bool>;

impl<const IS_FIRST: bool> Starter for Mutual<IS_FIRST> {
    const NAME: &str = if IS_FIRST { "first" } else { "second" };
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn new((): &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        if IS_FIRST {
            setup.service::<Mutual<false>>();
        } else {
            setup.service::<Mutual<true>>();
        }
        Some(Arc::new(Self))
    }
}

fn starters_that_need_each_other_stop_the_start() {
    let app = App::new("");
    let builder = app.builder().starter::<Mutual<true>>().starter::<Mutual<false>>();
    assert_contains(&refusal(builder), "the starter `first` needs a service that needs it");
}

struct Thermometer;

impl Starter for Thermometer {
    const NAME: &str = "thermometer";
    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ();

    fn new((): &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        const TEMPERATURE: Meter = Meter::new("room.temperature", "celsius", "How warm it is");
        setup.metrics(|readings| readings.push(TEMPERATURE.reading(&[("room", "hall")], Measure::Gauge(21.5))));
        Some(Arc::new(Self))
    }
}

fn a_starter_adds_metrics() {
    let app = App::new("app.web = 'blocking'\nmanagement.endpoints.web.exposure.include = 'prometheus'");
    block_on(async {
        let application = app.builder().starter::<Thermometer>().start().await.unwrap();
        let address = application.address().unwrap();
        let scraping = tokio::task::spawn_blocking(move || get(address, "/actuator/prometheus"));
        assert_contains(
            &scraping.await.unwrap().1,
            "room_temperature_celsius{room=\"hall\"} 21.5",
        );
        application.close().await;
    });
}
