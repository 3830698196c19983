//! `spring/lifecycle.txt`, with a real component for every bean.
//!
//! `spring/lifecycle-differences.txt` holds wasmboot's trace for each scenario in which it differs.

mod manifest;
mod scenario;

use std::collections::HashMap;

use libtest_mimic::Trial;
use wasmboot::{
    Application, BeanDefinition, BeanInstance, BeanPostProcessor, Bootstrap, BoxError, Event, Extensions, Initializer,
    Order, Properties, Step, Treatment, async_trait,
};

use crate::support::{App, Trace, assert_contains, block_on, perform, repository};
use scenario::Scenario;

crate::trials![each_difference_is_from_a_scenario];

pub fn all() -> Vec<Trial> {
    let differences = Scenario::read_all("lifecycle-differences.txt");
    let trial = |scenario: Scenario| {
        let different = differences
            .iter()
            .find(|other| other.id == scenario.id)
            .map(|other| other.trace.clone());
        Trial::test(
            format!("spring_lifecycle::{}", scenario.id.replace('-', "_")),
            move || {
                let spring_trace = scenario.spring_trace();
                if let Some(different) = &different {
                    assert_ne!(*different, spring_trace, "this no longer differs");
                    assert_contains(
                        &std::fs::read_to_string(repository().join("docs/spring.md")).unwrap(),
                        &format!("`{}`", scenario.id),
                    );
                }
                let actual = block_on(run_scenario(&scenario));
                let expected = different.unwrap_or(spring_trace);
                assert!(
                    actual == expected,
                    "expected:\n{}\n\nfound:\n{}",
                    expected.join("\n"),
                    actual.join("\n")
                );
                Ok(())
            },
        )
    };
    Scenario::read_all("lifecycle.txt")
        .into_iter()
        .map(trial)
        .chain(trials())
        .collect()
}

fn each_difference_is_from_a_scenario() {
    let scenarios = Scenario::read_all("lifecycle.txt");
    assert_eq!(scenarios.len(), 35);
    for difference in Scenario::read_all("lifecycle-differences.txt") {
        assert!(
            scenarios.iter().any(|scenario| scenario.id == difference.id),
            "there is no scenario {}",
            difference.id
        );
    }
}

async fn run_scenario(scenario: &Scenario) -> Vec<String> {
    let trace = Trace::default();
    let mut applications: HashMap<&str, Application> = HashMap::new();
    for step in scenario.trace.iter().filter_map(|line| line.strip_prefix("> ")) {
        trace.push(format!("> {step}"));
        let words: Vec<&str> = step.split(' ').collect();
        let context = if scenario.has_parent() {
            words[words.len() - 1]
        } else {
            ""
        };
        let outcome = match (words[0], applications.get(context)) {
            ("refresh" | "run", _) => {
                start(scenario, context, applications.get("parent"), &trace)
                    .await
                    .map(|application| {
                        applications.insert(context, application);
                        String::new()
                    })
            }
            ("get", Some(application)) => get(scenario, application, words[1]).await,
            ("start", Some(application)) => application
                .start()
                .await
                .map(|()| String::new())
                .map_err(|error| error.to_string()),
            ("stop", Some(application)) => {
                application.stop().await;
                Ok(String::new())
            }
            ("close", Some(application)) => {
                application.close().await;
                Ok(String::new())
            }
            // A failed start leaves no application to close or to call.
            ("close", None) => Ok(String::new()),
            _ => Err("no-context".to_owned()),
        };
        trace.push(outcome.map_or_else(
            |code| format!("< error:{code}"),
            |name| format!("< ok {name}").trim_end().to_owned(),
        ));
    }
    let lines = trace.take();
    for application in applications.values() {
        application.close().await;
    }
    lines
}

async fn get(scenario: &Scenario, application: &Application, name: &str) -> Result<String, String> {
    let answer = perform(application, name, "name; info").await;
    let answer = answer.map_err(|error| error.split(['[', ']']).nth(1).unwrap().to_owned())?;
    let (name, info) = answer.split_once("; ").unwrap();
    let context = if scenario.has_parent() {
        info.split(' ').next().unwrap().rsplit('/').next().unwrap()
    } else {
        ""
    };
    Ok(scenario.spring_name(context, name))
}

async fn start(
    scenario: &Scenario,
    context: &str,
    parent: Option<&Application>,
    trace: &Trace,
) -> Result<Application, String> {
    let app = App::new(&manifest::write(scenario, context));
    let observer = Observer {
        scenario: scenario.clone(),
        context: context.to_owned(),
        trace: trace.clone(),
    };
    let mut builder = app.builder().initializer(observer.clone());
    builder = builder.listener(move |event: &Event, _: &Bootstrap| observer.on_event(event));
    for argument in scenario.setup["args"].as_array().into_iter().flatten() {
        let (key, value) = argument.as_str().unwrap().split_once('=').unwrap();
        builder = builder.property(&key.replace("--spring.", "app."), value);
    }
    if let Some(parent) = parent {
        builder = builder.parent(
            parent,
            scenario.beans_of("parent").map(|bean| bean["name"].as_str().unwrap()),
        );
    }
    builder.start().await.map_err(|error| error.codes().join(","))
}

/// Records the events and the instantiations of one context.
#[derive(Clone)]
struct Observer {
    scenario: Scenario,
    context: String,
    trace: Trace,
}

impl Observer {
    fn on_event(&self, event: &Event) {
        let name = &event.name;
        match self.scenario.setup["mode"].as_str().unwrap() {
            "application" if name != "bootstrap-closed" => self.trace.push(format!("event {name}")),
            "context" if name.starts_with("context-") => self.trace.push(format!("event {name}")),
            "parent-child" if name.starts_with("context-") => {
                let from = event.context.rsplit('/').next().unwrap();
                self.trace
                    .push(format!("event {name} from {from} heard-in {}", self.context));
            }
            _ => {}
        }
    }
}

impl Initializer for Observer {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        if self.scenario.setup["mode"] == "application" {
            self.trace.push("context-initializer");
        }
        let observer = self.clone();
        self.trace.add_to(extensions, move |line| {
            observer.scenario.to_spring_line(&observer.context, line)
        });
        extensions.bean_post_processor(self.clone());
        Ok(())
    }
}

/// A component has no constructor, so its instantiation is seen from outside.
#[async_trait]
impl BeanPostProcessor for Observer {
    fn order(&self) -> Order {
        Order::Priority(i32::MIN)
    }

    async fn treat(&self, _: &BeanDefinition) -> Result<Treatment, BoxError> {
        Ok(Treatment::default().watch())
    }

    async fn on_step(&self, instance: &BeanInstance<'_>, step: Step) -> Result<(), BoxError> {
        let line = self
            .scenario
            .to_spring_line(&self.context, &format!("construct {}", instance.bean()));
        if step == Step::AfterInstantiation
            && let Some(line) = line
        {
            self.trace.push(line);
        }
        Ok(())
    }
}
