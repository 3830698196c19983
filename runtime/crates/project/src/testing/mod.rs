//! An application's own tests: calls and requests with what they must come to, each against a fresh context.

mod browser;
mod file;

use std::path::Path;

pub use file::Test;

use super::tree;
use browser::Browser;
use file::{Answer, Expected, Step};
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::application::{Application, Builder};

/// The tests in `tests/**/*.toml` beside the manifest.
pub fn find(folder: &Path, problems: &mut Problems) -> Vec<Test> {
    let root = folder.join("tests");
    let files = tree::sources(&root, &|path| {
        !path.is_dir() && path.extension().is_none_or(|ending| ending != "toml")
    });
    let tests = files.iter().filter_map(|(path, _)| {
        let name = path.strip_prefix(&root).unwrap_or(path).with_extension("");
        problems.keep(file::read(path, &name.to_string_lossy().replace(['/', '\\'], "::")))
    });
    tests.flatten().collect()
}

impl Test {
    /// The error says what went wrong, and where.
    pub async fn run(&self, builder: Builder) -> Result<(), String> {
        let mut builder = self
            .properties
            .iter()
            .fold(builder.for_test(), |builder, (key, value)| builder.property(key, value));
        for (bean, functions) in &self.stubs {
            builder =
                functions.iter().fold(
                    builder.stub(bean, [("", ""); 0]),
                    |builder, (function, answer)| match answer {
                        Answer::Returns(result) => builder.stub(bean, [(function, result)]),
                        Answer::Fails { fails } => builder.property(
                            &format!("beans.{bean}.functions.{function}.fails"),
                            fails.replace("${", "\\${"),
                        ),
                    },
                );
        }
        let application = builder.start().await.map_err(|error| {
            let stubs = if self.stubs.is_empty() {
                ""
            } else {
                " with this test's `stubs`"
            };
            format!("{}: the application does not start{stubs}:\n{error}", self.place)
        })?;
        let outcome = self.perform(&application).await;
        application.close().await;
        outcome
    }

    async fn perform(&self, application: &Application) -> Result<(), String> {
        if application.exit_code() != 0 {
            return Err(format!(
                "a runner ended the application with the exit code {}",
                application.exit_code()
            ));
        }
        let mut browser = Browser::default();
        for (step, place) in &self.steps {
            let (action, outcome) = match (&step.call, &step.request) {
                (Some(text), _) => (text, call(application, &browser, text, step).await),
                (_, Some(text)) => (text, browser.request(application, text, step).await),
                _ => continue,
            };
            outcome.map_err(|reason| format!("{place}: {action}\n{reason}"))?;
        }
        Ok(())
    }
}

fn differs(what: &str, expected: impl std::fmt::Display, found: impl std::fmt::Display) -> String {
    format!("{what} differs\nexpected: {expected}\n   found: {found}")
}

/// Without any expectation, a call must neither fail nor return an error.
async fn call(application: &Application, browser: &Browser, text: &str, step: &Step) -> Result<(), String> {
    let (
        text,
        Expected {
            returns,
            fails,
            contains,
            ..
        },
    ) = (browser.fill(text)?, &step.expect);
    let parts = text
        .trim()
        .strip_suffix(')')
        .and_then(|call| call.split_once('('))
        .and_then(|(name, arguments)| Some((name.trim().split_once('.')?, arguments)));
    let ((bean, function), arguments) = parts.ok_or("write a call as bean.function(arguments)")?;
    let result = match (application.call_in_wave(bean, function, arguments).await, fails) {
        (Err(error), Some(part)) if error.is_of_a_call() && error.to_string().contains(part) => return Ok(()),
        (Err(error), Some(part)) => return Err(differs("the failure", part, error)),
        (Err(error), None) => return Err(error.to_string()),
        (Ok(result), Some(_)) => return Err(format!("it was to fail, and returned {result}")),
        (Ok(result), None) => result,
    };
    match returns {
        Some(expected) => {
            let expected = application
                .plain_result(bean, function, &browser.fill(expected)?)
                .map_err(|error| error.to_string())?;
            (expected == result)
                .then_some(())
                .ok_or_else(|| differs("the result", expected, &result))?;
        }
        None if contains.all().is_empty() && (result == "err" || result.starts_with("err(")) => {
            return Err(format!("it returned {result}"));
        }
        None => {}
    }
    browser.check_text(&step.expect, &result)
}
