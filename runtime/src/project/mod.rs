//! The developer's tools: toolchains, and building the sources that are stale.

mod cargo;
mod command;
mod stamp;
mod toolchain;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use crate::diagnostics::{Problem, display_path};
use crate::plan::{SourceBuilder, SourceRequest};

pub(crate) struct Projects;

impl SourceBuilder for Projects {
    fn is_project(&self, folder: &Path) -> bool {
        cargo::is_package(folder)
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        let is_cargo = |request: &SourceRequest| request.command.is_none() && request.path.join("Cargo.toml").is_file();
        let projects: Vec<&Path> = requests
            .iter()
            .filter(|request| is_cargo(request))
            .map(|request| request.path.as_path())
            .collect();
        let built = cargo::build(&projects);
        let component = |request: &&SourceRequest| match &request.command {
            Some((command, folder)) => command::build(command, folder, &request.path),
            None if is_cargo(request) => built[request.path.as_path()].clone(),
            None if request.path.is_dir() => Err(not_a_project(&request.path)),
            None => Ok(request.path.clone()),
        };
        requests.iter().map(component).collect()
    }
}

fn not_a_project(folder: &Path) -> Problem {
    Problem::error(
        "not-a-project",
        format!("{} is a folder without a Cargo.toml", display_path(folder)),
    )
    .fix("for another language, name the .wasm in `source`, and the command that makes it in `build`")
}

/// Standard output is for results, so a tool's own goes to standard error with the log.
fn to_stderr() -> Stdio {
    io::stderr().into()
}
