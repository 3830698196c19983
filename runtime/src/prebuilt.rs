//! The sources of beans in a build without the feature `project`: components that exist already.

use std::path::{Path, PathBuf};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

pub(crate) struct Prebuilt;

impl SourceBuilder for Prebuilt {
    /// A scan then reports a project, where it would otherwise leave out a bean in silence.
    fn is_project(&self, folder: &Path) -> bool {
        let main_files = ["Cargo.toml", "bean.js", "bean.ts", "bean.py"];
        main_files.iter().any(|file| folder.join(file).is_file())
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        requests.iter().map(|request| component(request)).collect()
    }

    fn is_own(&self, _: &SourceRequest, _: &Path) -> bool {
        false
    }
}

fn component(request: &SourceRequest) -> Result<PathBuf, Problem> {
    if request.command.is_none() && request.reference().is_none() && !request.path.is_dir() {
        return Ok(request.path.clone());
    }
    let source = display_path(&request.path);
    let message = format!("{source} must be built or pulled, and this program was compiled without that feature");
    Err(Problem::error("unsupported", message)
        .fix("start it from a package, name a .wasm file, or turn on the feature `project` of the crate `wasmboot`"))
}
