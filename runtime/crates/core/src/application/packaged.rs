//! Starts from a package in place of a manifest. Nothing is ever built then.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Builder;
use crate::plan::{SourceBuilder, SourceRequest};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::package::{
    COMPILED, COMPONENT, Package, built_component, is_built_from_project, is_package,
};

struct PackageSources {
    package: Package,
    /// Builds a source that configuration outside the package names.
    fallback: Arc<dyn SourceBuilder>,
}

impl Builder {
    /// Opens the package, if the builder was given one. A tenant's package was unpacked when it was deployed.
    pub fn open_package(&mut self) -> Result<(), Problem> {
        if self.supervisor.is_none() && is_package(&self.inputs.manifest) {
            let package = Package::open(&self.inputs.manifest)?;
            self.precompiled = self.is_in_executable.then(|| package.folder.join(COMPILED));
            self.inputs.manifest = package.manifest();
            self.source_builder = Arc::new(PackageSources {
                package,
                fallback: self.source_builder.clone(),
            });
        }
        Ok(())
    }
}

impl PackageSources {
    fn component(&self, request: &SourceRequest) -> Result<PathBuf, Problem> {
        let path = &request.path;
        let package = &self.package;
        if let Some(entry) = package.index.sources.get(&*path.to_string_lossy()) {
            return Ok(package.folder.join(entry));
        }
        if request.reference().is_some() {
            // A component in a registry is still pulled, but no build command runs.
            let request = SourceRequest {
                command: None,
                ..request.clone()
            };
            return self.fallback.build(&[&request]).remove(0);
        }
        built_component(path).ok_or_else(|| {
            Problem::error(
                "not-packaged",
                format!(
                    "{} is not in the package, and a package builds nothing",
                    display_path(path)
                ),
            )
            .fix("name a .wasm file, or take it out of `app.package.exclude` and make the package again")
        })
    }
}

impl SourceBuilder for PackageSources {
    fn is_project(&self, folder: &Path) -> bool {
        folder.join(COMPONENT).is_file()
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        requests.iter().map(|request| self.component(request)).collect()
    }

    fn is_format_1_component(&self, component: &Path) -> bool {
        self.package.index.format == 1 && component.starts_with(&self.package.folder)
    }

    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool {
        component.starts_with(&self.package.folder) && is_built_from_project(&request.path, component)
    }
}
