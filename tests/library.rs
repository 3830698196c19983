//! wasmboot as a library: host beans, host extensions, and contexts that stop, start and nest.

use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::json;
use wasmboot::{
    BeanDefinition, BeanInstance, BeanPostProcessor, Bootstrap, BoxError, Call, Condition, DefinitionPostProcessor,
    Definitions, EnvironmentPostProcessor, Event, Order, Properties, Rank, RegistryPostProcessor, Scope, Step,
    Treatment, Verdict, async_trait,
};

use crate::support::{App, Trace, assert_contains, block_on, get, perform};

#[path = "library_example.rs"]
mod example;

crate::trials![
    the_documented_example_runs,
    a_web_application_publishes_its_events_in_springs_order,
    the_bootstrap_context_makes_each_object_once_and_closes,
    environment_post_processors_run_in_order_and_add_at_any_rank,
    host_extensions_shape_the_plan,
    a_host_interceptor_changes_repeats_and_skips_calls,
    a_host_post_processor_vetoes_an_instance,
    a_custom_scope_has_an_instance_for_each_key,
    a_stopped_application_starts_again_on_its_port,
    a_child_context_sees_only_shared_beans_and_its_events_reach_the_parent,
    a_bean_of_the_application_scope_lives_until_its_last_context_closes,
    code_overrides_a_definition_only_where_that_is_allowed,
];

const ACTOR: &str = "[beans.a]\nsource = 'actor.wasm'\n";

fn the_documented_example_runs() {
    let app = App::new(
        "[beans.owner]\nsource = 'owner.wasm'\n[beans.middle]\nsource = 'middle.wasm'\n[beans.client]\nsource = 'client.wasm'\nwire.add = 'adder'",
    );
    app.write(
        "application.toml",
        "logging.level.root = 'off'\napp.banner-mode = 'off'",
    );
    assert_eq!(block_on(example::run(app.folder())).unwrap(), "42");
    let read = |file| std::fs::read_to_string(crate::support::repository().join(file)).unwrap();
    assert_contains(&read("docs/library.md"), &read("tests/library_example.rs"));
}

fn a_web_application_publishes_its_events_in_springs_order() {
    let app = App::new("[beans.web]\nsource = 'handler.wasm'");
    let trace = Trace::default();
    let shared = trace.clone();
    let listener = move |event: &Event, _: &Bootstrap| {
        shared.push(format!("{} {}", event.name, event.payload["port"]).replace(" null", ""))
    };
    let port = block_on(async {
        let application = app.builder().listener(listener).start().await.unwrap();
        let port = application.address().unwrap().port();
        application.close().await;
        port
    });
    let expected = format!(
        "application-starting, application-environment-prepared, application-context-initialized, bootstrap-closed, \
         application-prepared, web-server-initialized {port}, context-refreshed, application-started, liveness-correct, \
         application-ready, readiness-accepting-traffic, readiness-refusing-traffic, context-closed"
    );
    assert_eq!(trace.take().join(", "), expected);
}

fn the_bootstrap_context_makes_each_object_once_and_closes() {
    static MADE: AtomicU32 = AtomicU32::new(0);
    let app = App::new("");
    let trace = Trace::default();
    let shared = trace.clone();
    let listener = move |event: &Event, bootstrap: &Bootstrap| match event.name.as_str() {
        "application-starting" => {
            bootstrap.register(|| MADE.fetch_add(1, Ordering::Relaxed) + 1);
            bootstrap.register::<String>(|| unreachable!("nobody asks for it"));
        }
        _ => shared.push(format!("{} {:?}", event.name, bootstrap.get::<u32>())),
    };
    block_on(app.builder().listener(listener).start()).unwrap();
    assert_eq!(
        trace.take()[1..4],
        [
            "application-context-initialized Some(1)",
            "bootstrap-closed Some(1)",
            "application-prepared None"
        ]
    );
}

/// Sets a key at a rank, to the value that it finds followed by its own name.
struct Appends(&'static str, Order, Rank, &'static str);

impl EnvironmentPostProcessor for Appends {
    fn order(&self) -> Order {
        self.1
    }

    fn process(&self, properties: &mut Properties<'_>) -> Result<(), BoxError> {
        let found = properties.get(self.3)?.unwrap_or_default();
        properties.add_source(self.2, self.0, [(self.3, found + self.0)])
    }
}

fn environment_post_processors_run_in_order_and_add_at_any_rank() {
    let app = App::new("[p]\norder = ''\nrank = 'manifest'");
    app.write("application.yaml", "p.rank: file");
    let processors = [
        Appends("c", Order::Last, Rank::Manifest, "p.order"),
        Appends("b", Order::Ordered(-5), Rank::Manifest, "p.order"),
        Appends("a", Order::Priority(5), Rank::Manifest, "p.order"),
        Appends(" weak", Order::Last, Rank::BeanFiles, "p.rank"),
        Appends(" strong", Order::Last, Rank::Files, "p.rank"),
        Appends(" beaten", Order::Last, Rank::CommandLine, "p.override"),
    ];
    let builder = processors
        .into_iter()
        .fold(app.builder().property("p.override", "test"), |builder, next| {
            builder.environment_post_processor(next)
        });
    let application = block_on(builder.start()).unwrap();
    assert_eq!(
        ["p.order", "p.rank", "p.override"].map(|key| application.property(key).unwrap().unwrap()),
        ["abc", "file strong", "test"]
    );
}

struct PlanEditor(String);

#[async_trait]
impl RegistryPostProcessor for PlanEditor {
    async fn process_registry(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        definitions.remove("a");
        definitions.add("kept", [("source", &*self.0), ("when.verdict", "by-name")]);
        definitions.add("refused", [("source", &*self.0), ("when.verdict", "by-name")]);
        Ok(())
    }
}

#[async_trait]
impl DefinitionPostProcessor for PlanEditor {
    async fn process_definitions(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        let names: Vec<_> = definitions.beans().iter().map(|bean| bean.name.clone()).collect();
        definitions.set("kept", "config.seen", &names.join(" "));
        Ok(())
    }
}

#[async_trait]
impl Condition for PlanEditor {
    async fn judge(&self, bean: &BeanDefinition, _: &[BeanDefinition]) -> Result<Verdict, BoxError> {
        Ok(Verdict::new(bean.name == "kept", "by its name"))
    }
}

fn host_extensions_shape_the_plan() {
    let app = App::new(&format!("{ACTOR}[beans.kept]\nconfig.from = 'manifest'"));
    let editor = || PlanEditor(app.path("actor.wasm").display().to_string());
    block_on(async {
        let builder = app.builder().extend(|extensions| {
            extensions
                .registry_post_processor(editor())
                .definition_post_processor(editor())
                .condition("by-name", editor());
        });
        let application = builder.start().await.unwrap();
        assert_eq!(
            perform(&application, "kept", "config seen; config from").await.unwrap(),
            "kept; manifest"
        );
    });
}

struct TestPostProcessor;

#[async_trait]
impl BeanPostProcessor for TestPostProcessor {
    async fn treat(&self, bean: &BeanDefinition) -> Result<Treatment, BoxError> {
        let interceptor = |mut call: Call| async move {
            match call.arguments()?[0].as_str() {
                Some("skip") => return call.reply(json!({ "ok": "skipped" })),
                Some("wrong") => return call.reply(json!(7)),
                Some("twice") => call.set_arguments(&[json!("count")])?,
                _ => return call.proceed().await,
            }
            call.try_clone().unwrap().proceed().await?;
            call.proceed().await
        };
        Ok(Treatment::default()
            .watch()
            .wrap(if bean.name == "a" { "first.perform" } else { "*" }, interceptor))
    }

    async fn on_step(&self, instance: &BeanInstance<'_>, step: Step) -> Result<(), BoxError> {
        if instance.bean() == "unwelcome" && step == Step::AfterInit {
            Err("not on my watch".into())
        } else {
            Ok(())
        }
    }
}

fn a_host_interceptor_changes_repeats_and_skips_calls() {
    let app = App::new(&format!("{ACTOR}[beans.b]\nsource = 'actor.wasm'\nwire.first = 'a'"));
    block_on(async {
        let application = app
            .builder()
            .extend(|extensions| _ = extensions.bean_post_processor(TestPostProcessor))
            .start()
            .await
            .unwrap();
        assert_eq!(
            perform(&application, "b", "first skip; first twice; first count")
                .await
                .unwrap(),
            "skipped; 2; 3"
        );
        assert_contains(
            &perform(&application, "a", "wrong").await.unwrap_err(),
            "the result does not fit",
        );
    });
}

fn a_host_post_processor_vetoes_an_instance() {
    let app = App::new("[beans.unwelcome]\nsource = 'actor+lifecycle.wasm'");
    let trace = Trace::default();
    let builder = app.builder().extend(|extensions| {
        trace.add_to(extensions.bean_post_processor(TestPostProcessor), |line| {
            Some(line.to_owned())
        })
    });
    let error = block_on(builder.start()).err().unwrap();
    assert_contains(
        &error.to_string(),
        "`unwelcome` failed in a post-processor: not on my watch",
    );
    assert_eq!(trace.take(), ["init unwelcome", "destroy unwelcome"]);
}

struct ByCustomer(Arc<AtomicU32>);

impl Scope for ByCustomer {
    fn key(&self, _: &Call) -> Option<String> {
        Some(self.0.load(Ordering::Relaxed))
            .filter(|customer| *customer > 0)
            .map(|customer| customer.to_string())
    }
}

fn a_custom_scope_has_an_instance_for_each_key() {
    let app = App::new("[beans.a]\nsource = 'actor+lifecycle.wasm'\nscope = 'customer'");
    let trace = Trace::default();
    let customer = Arc::new(AtomicU32::new(0));
    block_on(async {
        let builder = app.builder().extend(|extensions| {
            trace.add_to(extensions.scope("customer", ByCustomer(customer.clone())), |line| {
                Some(line.to_owned())
            })
        });
        let application = builder.start().await.unwrap();
        assert_contains(
            &perform(&application, "a", "count").await.unwrap_err(),
            "its scope `customer` is not active",
        );
        for current in [1, 2, 1] {
            customer.store(current, Ordering::Relaxed);
            trace.push(perform(&application, "a", "count").await.unwrap());
        }
        application.end_scope("customer", "1").await;
        trace.push(perform(&application, "a", "count").await.unwrap());
        application.close().await;
    });
    assert_eq!(
        trace.take(),
        [
            "init a",
            "1",
            "init a",
            "1",
            "2",
            "destroy a",
            "init a",
            "1",
            "destroy a",
            "destroy a"
        ]
    );
}

fn a_stopped_application_starts_again_on_its_port() {
    let app = App::new("[beans.web]\nsource = 'handler.wasm'\nscope = 'singleton'");
    block_on(async {
        let application = app.builder().start().await.unwrap();
        let address = application.address().unwrap();
        assert_eq!(get(address, "/count").1, "1");
        application.stop().await;
        assert!(application.address().is_none() && TcpStream::connect(address).is_err());
        application.start().await.unwrap();
        assert_eq!(get(address, "/count").1, "2");
        application.close().await;
        assert_eq!(application.start().await.unwrap_err().codes(), ["closed"]);
    });
}

fn a_child_context_sees_only_shared_beans_and_its_events_reach_the_parent() {
    let parent = App::new(
        "[beans.shared]\nsource = 'actor.wasm'\nfunctions.hear.listen = 'sold'\n[beans.private]\nsource = 'actor.wasm'",
    );
    let child = App::new(&format!(
        "app.name = 'kid'\n{ACTOR}wire.first = {{ bean = '${{provider}}', optional = false }}\nfunctions.hear.listen = 'sold'"
    ));
    let trace = Trace::default();
    let traced = |app: &App| {
        app.builder()
            .extend(|extensions| trace.add_to(extensions, |line| Some(line.to_owned())))
    };
    block_on(async {
        let parent = traced(&parent).start().await.unwrap();
        let child = |provider| {
            traced(&child)
                .property("provider", provider)
                .parent(&parent, ["shared"])
                .start()
        };
        assert_eq!(child("private").await.err().unwrap().codes(), ["no-such-bean"]);
        let child = child("shared").await.unwrap();
        assert_eq!(
            perform(&child, "a", "info; first info").await.unwrap(),
            "application/kid [] []; application [] []"
        );
        child.publish("sold", json!({ "orderId": 1 })).await.unwrap();
        parent.publish("sold", json!({ "orderId": 2 })).await.unwrap();
        parent.close().await;
        assert_contains(
            &perform(&child, "a", "first name").await.unwrap_err(),
            "its context is closed",
        );
    });
    assert_eq!(
        trace.take(),
        ["heard a sold 1", "heard shared sold 1", "heard shared sold 2"]
    );
}

fn a_bean_of_the_application_scope_lives_until_its_last_context_closes() {
    let app = App::new(
        "[beans.one-for-all]\nsource = 'actor+lifecycle.wasm'\nscope = 'application'\nallow.files.'/out' = '.'\nconfig.on.destroy = 'write /out/ended yes'",
    );
    block_on(async {
        let first = app.builder().start().await.unwrap();
        let second = app.builder().start().await.unwrap();
        let with_more = app
            .builder()
            .property("beans.one-for-all.limits.memory", "1GiB")
            .start()
            .await;
        assert_eq!(with_more.err().unwrap().codes(), ["refused"]);
        assert_eq!(perform(&first, "one-for-all", "count").await.unwrap(), "1");
        first.close().await;
        assert!(!app.path("ended").exists());
        assert_eq!(perform(&second, "one-for-all", "count").await.unwrap(), "2");
        second.close().await;
        assert!(app.path("ended").exists());
    });
}

fn code_overrides_a_definition_only_where_that_is_allowed() {
    let app = App::new(&format!("{ACTOR}wire.first = 'b'\n[beans.b]\nsource = 'actor.wasm'"));
    let stub = [
        ("factory", "stub"),
        ("provides", "test:actor/first"),
        ("functions.perform.returns", "ok(\"stubbed\")"),
    ];
    let start = |is_allowed: bool| {
        app.builder()
            .property("app.allow-bean-definition-overriding", is_allowed)
            .extend(|extensions| _ = extensions.define("b", stub))
            .start()
    };
    block_on(async {
        assert_eq!(start(false).await.err().unwrap().codes(), ["duplicate-bean"]);
        assert_eq!(
            perform(&start(true).await.unwrap(), "a", "first name").await.unwrap(),
            "stubbed"
        );
    });
}
