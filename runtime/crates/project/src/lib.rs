//! The developer's tools: scaffolding, toolchains, building stale beans, watching files, tests, packages and registries.
//!
//! This crate depends on no feature crate. What packaging needs to know of the server is passed in by the command.

mod cargo;
mod command;
pub mod packaging;
pub mod registry;
pub mod scaffold;
mod scripts;
mod sdk;
mod source_files;
mod stamp;
pub mod testing;
mod toolchain;
pub mod watch;
mod wit;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files;
use wasmboot_config::policy::Policy;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

use scripts::Script;

/// The folder in an application for what wasmboot installs and builds there.
const WORK_FOLDER: &str = ".wasmboot";

/// Turns the sources that a manifest names into components, by building or pulling them.
pub struct Projects {
    /// The application's folder.
    folder: PathBuf,
    /// The files and folders that the requested sources are built from.
    inputs: Mutex<Vec<PathBuf>>,
    lock: registry::Lock,
}

impl Projects {
    /// `manifest` is the manifest or its folder.
    pub fn new(manifest: &Path) -> Self {
        let folder = if manifest.is_dir() {
            manifest
        } else {
            manifest.parent().unwrap_or(Path::new(""))
        };
        Self {
            folder: folder.to_owned(),
            inputs: Mutex::default(),
            lock: registry::Lock::new(folder),
        }
    }

    /// Resolves each tag in a registry again, and ignores the digests in the lock file.
    pub fn updating(mut self) -> Self {
        self.lock.is_updating = true;
        self
    }
}

impl SourceBuilder for Projects {
    fn is_project(&self, folder: &Path) -> bool {
        cargo::is_package(folder) || Script::find(folder).is_some()
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        let is_cargo = |request: &SourceRequest| request.command.is_none() && request.path.join("Cargo.toml").is_file();
        let projects: Vec<&Path> = requests
            .iter()
            .filter(|request| is_cargo(request))
            .map(|request| request.path.as_path())
            .collect();
        let built = cargo::build(&projects);
        self.inputs
            .lock()
            .extend(requests.iter().flat_map(|request| inputs(request)));
        let build_one = |request: &SourceRequest| {
            if let Some(reference) = request.reference() {
                registry::pull_component(reference, &self.lock)
            } else if let Some((command, folder)) = &request.command {
                command::build(command, folder, &request.path)
            } else if let Some(component) = built.get(request.path.as_path()) {
                component.clone()
            } else if let Some(script) = Script::find(&request.path) {
                script.build(&self.folder)
            } else if request.path.is_dir() {
                Err(not_a_project(&request.path))
            } else {
                Ok(request.path.clone())
            }
        };
        requests.iter().map(|request| build_one(request)).collect()
    }

    /// The output of a `build` command does not count, since the command may download or compose it.
    fn is_own(&self, request: &SourceRequest, _: &Path) -> bool {
        request.command.is_none() && request.path.is_dir()
    }
}

/// Returns the files and folders that a source is built from.
fn inputs(request: &SourceRequest) -> Vec<PathBuf> {
    let source = match request.path.parent() {
        Some(folder) if request.command.is_some() => folder,
        _ => &request.path,
    };
    let Some(folder) = Policy::process().canonicalize(source).filter(|source| source.is_dir()) else {
        return vec![source.to_owned()];
    };
    let mut inputs = Vec::from_iter(wasmboot_wit::folder_of(&folder));
    inputs.extend(stamp::inputs(&folder));
    inputs.push(folder);
    inputs
}

fn not_a_project(folder: &Path) -> Problem {
    Problem::error(
        "not-a-project",
        format!(
            "{} has no Cargo.toml, bean.js, bean.ts or bean.py",
            display_path(folder)
        ),
    )
    .fix("for another language, name the .wasm in `source`, and the command that makes it in `build`")
}

/// Standard output is for results, so a tool's output goes to standard error with the log.
fn to_stderr() -> Stdio {
    io::stderr().into()
}

/// Writes a generated file. An unchanged one keeps its modification time, so that nothing is rebuilt because of it.
fn write_if_changed(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Problem> {
    if std::fs::read(path).is_ok_and(|existing| existing == contents.as_ref()) {
        return Ok(());
    }
    files::write_atomically(path, 0o666, |file| file.write_all(contents.as_ref()))
}
