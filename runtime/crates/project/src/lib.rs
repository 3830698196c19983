//! The developer's tools: scaffolding, toolchains, building what is stale, watching, tests, packages and registries.

mod cargo;
mod command;
pub mod management;
pub mod packaging;
pub mod registry;
pub mod scaffold;
mod scripts;
mod sdk;
mod stamp;
pub mod testing;
mod toolchain;
mod tree;
pub mod watch;
mod wit;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Mutex;

use scripts::Script;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files;
use wasmboot_core::context::lock;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

/// The folder in an application for what wasmboot installs and builds there.
const OWN_FOLDER: &str = ".wasmboot";

pub struct Projects {
    /// The application's.
    folder: PathBuf,
    /// The files and folders that the sources asked for so far are made from.
    inputs: Mutex<Vec<PathBuf>>,
    lock: registry::Lock,
}

impl Projects {
    /// `manifest` may be its folder.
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

    /// Resolves each tag in a registry anew.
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
        let component = |request: &&SourceRequest| match (&request.command, Script::find(&request.path)) {
            _ if let Some(reference) = request.reference() => registry::pull_component(reference, &self.lock),
            (Some((command, folder)), _) => command::build(command, folder, &request.path),
            _ if is_cargo(request) => built[request.path.as_path()].clone(),
            (_, Some(script)) => script.build(&self.folder),
            _ if request.path.is_dir() => Err(not_a_project(&request.path)),
            _ => Ok(request.path.clone()),
        };
        lock(&self.inputs).extend(requests.iter().flat_map(|request| inputs(request)));
        requests.iter().map(component).collect()
    }

    /// A `build` command may as well download or compose what it makes.
    fn is_own(&self, request: &SourceRequest, _: &Path) -> bool {
        request.command.is_none() && request.path.is_dir()
    }
}

fn inputs(request: &SourceRequest) -> Vec<PathBuf> {
    let own = request
        .path
        .parent()
        .filter(|_| request.command.is_some())
        .unwrap_or(&request.path);
    let Some(folder) = files::identity(own).filter(|own| own.is_dir()) else {
        return vec![own.to_owned()];
    };
    wasmboot_wit::folder_of(&folder)
        .into_iter()
        .chain(stamp::inputs(&folder))
        .chain([folder])
        .collect()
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

/// Standard output is for results, so a tool's own goes to standard error with the log.
fn to_stderr() -> Stdio {
    io::stderr().into()
}

/// For wasmboot's own files. One that has this text already keeps its time, so nothing is rebuilt for it.
fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Problem> {
    if std::fs::read(path).is_ok_and(|known| known == contents.as_ref()) {
        return Ok(());
    }
    files::write_whole(path, 0o666, |file| file.write_all(contents.as_ref()))
}
