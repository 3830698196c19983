//! Runs an application's own tests: calls and requests with their expected outcomes, each test in a fresh context.

mod failure;
mod file;
mod session;

use std::path::Path;

use wasmboot_config::diagnostics::Problems;
use wasmboot_core::application::{Application, Builder};

use super::source_files;
use file::{Step, StubResult};
use session::Session;

pub use failure::{StepFailure, TestFailure};
pub use file::Test;

/// Reads the tests in `tests/**/*.toml` beside the manifest.
pub fn find(folder: &Path, problems: &mut Problems) -> Vec<Test> {
    let root = folder.join("tests");
    let files = source_files::list(&root, &|path| {
        !path.is_dir() && path.extension().is_none_or(|extension| extension != "toml")
    });
    let tests = files.iter().filter_map(|(path, _)| {
        let name = path.strip_prefix(&root).unwrap_or(path).with_extension("");
        problems.capture(file::read(path, &name.to_string_lossy().replace(['/', '\\'], "::")))
    });
    tests.flatten().collect()
}

impl Test {
    pub async fn run(&self, builder: Builder) -> Result<(), Box<TestFailure>> {
        let started = self.configure(builder.for_test()).start().await;
        let application = started.map_err(|error| TestFailure::Start {
            place: self.place.clone(),
            has_stubs: !self.stubs.is_empty(),
            error,
        })?;
        let outcome = self.run_steps(&application).await;
        application.close().await;
        outcome
    }

    /// Applies the test's properties and stubs.
    fn configure(&self, mut builder: Builder) -> Builder {
        for (key, value) in &self.properties {
            builder = builder.property(key, value);
        }
        for (bean, functions) in &self.stubs {
            // The bean becomes a stub even if none of its functions returns a result.
            builder = builder.stub(bean, [("", ""); 0]);
            for (function, result) in functions {
                builder = match result {
                    StubResult::Returns(result) => builder.stub(bean, [(function, result)]),
                    StubResult::Fails { fails } => builder.property(
                        &format!("beans.{bean}.functions.{function}.fails"),
                        fails.replace("${", "\\${"),
                    ),
                };
            }
        }
        builder
    }

    async fn run_steps(&self, application: &Application) -> Result<(), Box<TestFailure>> {
        if application.exit_code() != 0 {
            return Err(TestFailure::RunnerExited(application.exit_code()).into());
        }
        let mut session = Session::default();
        for (step, place) in &self.steps {
            let (action, outcome) = match (&step.call, &step.request) {
                (Some(text), _) => (text, call(application, &session, text, step).await),
                (_, Some(text)) => (text, session.request(application, text, step).await),
                _ => continue,
            };
            outcome.map_err(|failure| TestFailure::Step {
                place: place.clone(),
                action: action.clone(),
                failure,
            })?;
        }
        Ok(())
    }
}

/// Splits `bean.function(arguments)` into its three parts.
fn parse_call(text: &str) -> Option<(&str, &str, &str)> {
    let (name, arguments) = text.trim().strip_suffix(')')?.split_once('(')?;
    let (bean, function) = name.trim().split_once('.')?;
    Some((bean, function, arguments))
}

/// Runs a call. Without any expectation, it must neither fail nor return an error.
async fn call(application: &Application, session: &Session, text: &str, step: &Step) -> Result<(), StepFailure> {
    let expect = &step.expect;
    let text = session.substitute(text)?;
    let (bean, function, arguments) = parse_call(&text).ok_or(StepFailure::InvalidCall)?;
    let result = match (application.call_in_wave(bean, function, arguments).await, &expect.fails) {
        (Err(error), Some(part)) if error.is_call_failure() && error.to_string().contains(part) => return Ok(()),
        (Err(error), Some(part)) => return Err(StepFailure::differs("the failure", part, error)),
        (Err(error), None) => return Err(error.into()),
        (Ok(result), Some(_)) => return Err(StepFailure::DidNotFail(result)),
        (Ok(result), None) => result,
    };
    if let Some(expected) = &expect.returns {
        let expected = application.normalize_result(bean, function, &session.substitute(expected)?)?;
        if expected != result {
            return Err(StepFailure::differs("the result", expected, result));
        }
    } else if expect.contains.all().is_empty() && (result == "err" || result.starts_with("err(")) {
        return Err(StepFailure::ReturnedError(result));
    }
    session.check_text(expect, &result)
}
