//! `wasmboot test`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use libtest_mimic::{Failed, Trial};
use wasmboot_config::diagnostics::{Error, Problem, Problems, display_path};
use wasmboot_config::files::package::is_package;
use wasmboot_config::policy::Policy;
use wasmboot_core::logging;
use wasmboot_project::testing::{self, Test};

use super::{Shared, error, manifest_of};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  wasmboot test\n  wasmboot test checkout --no-capture")]
pub(super) struct Arguments {
    /// The manifest, its folder, or a package [default: app.toml]
    manifest: Option<String>,
    /// Run only the tests whose names have this in them
    filter: Option<String>,
    /// List the tests without running them
    #[arg(long)]
    list: bool,
    /// Show the log of every test, not only of those that fail
    #[arg(long, alias = "nocapture")]
    no_capture: bool,
}

pub(super) async fn run(arguments: Arguments, shared: Shared) -> Result<ExitCode, Error> {
    let (manifest, filter) = super::manifest_and_word(arguments.manifest, arguments.filter);
    if let Some(file) = manifest.as_deref().filter(|path| is_test_file(path)) {
        let name = file.file_stem().unwrap_or_default().display();
        super::usage_error(&format!(
            "this takes a manifest and a word, not a file of tests; try: wasmboot test {name}::"
        ));
    }
    let manifest = manifest_of(manifest)?;
    let mut problems = Problems::default();
    // A package contains no tests, so they are read from the working folder.
    let folder = manifest
        .parent()
        .filter(|_| !is_package(&manifest))
        .unwrap_or(Path::new(""));
    let tests = testing::find(folder, &mut problems);
    if problems.has_errors() {
        return Err(Error::new(problems, &Policy::process().secrets));
    }
    if tests.is_empty() {
        let problem = Problem::error(
            "no-tests",
            format!("there are no tests in {}", display_path(&folder.join("tests"))),
        );
        return Err(error(problem.fix(
            "add a .toml file there, with a [[test]] that has a `name` and a `call` or a `request`",
        )));
    }
    if !arguments.list {
        shared.builder(Some(manifest.clone()))?.for_test().build().await?;
    }
    let shared = Arc::new(shared);
    let runtime = tokio::runtime::Handle::current();
    let trials = tests.into_iter().map(|test| {
        let shared = shared.clone();
        let manifest = manifest.clone();
        let runtime = runtime.clone();
        Trial::test(test.name.clone(), move || {
            runtime.block_on(run_one(&test, &shared, manifest, arguments.no_capture))
        })
    });
    let trials = trials.collect();
    // Tests run one at a time, since they share the log and whatever the application keeps outside its beans.
    let options = libtest_mimic::Arguments {
        filter,
        list: arguments.list,
        test_threads: Some(1),
        ..Default::default()
    };
    let has_failed = Policy::process()
        .run_blocking(move || libtest_mimic::run(&options, trials).has_failed())
        .await;
    Ok(u8::from(has_failed).into())
}

fn is_test_file(path: &Path) -> bool {
    let has_tests = |text: String| text.lines().any(|line| line.trim() == "[[test]]");
    std::fs::read_to_string(path).is_ok_and(has_tests)
}

async fn run_one(test: &Test, shared: &Shared, manifest: PathBuf, shows_log: bool) -> Result<(), Failed> {
    let builder = shared.builder(Some(manifest))?;
    logging::capture(!shows_log);
    let outcome = test.run(builder).await;
    let log = logging::capture(false);
    let log = if log.is_empty() {
        log
    } else {
        format!("\n\nthe log:\n{}", log.trim_end())
    };
    outcome.map_err(|failure| format!("{}{log}", Policy::process().secrets.mask(&failure.to_string())).into())
}
