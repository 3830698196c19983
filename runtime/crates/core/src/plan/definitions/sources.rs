//! Builds and reads the component that a definition's `source` names.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexSet;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Binary;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SourceRequest {
    pub path: PathBuf,
    /// The definition's `build`, and the folder to run it in.
    pub command: Option<(String, PathBuf)>,
}

impl SourceRequest {
    /// Returns its reference, if it is in a registry.
    pub fn reference(&self) -> Option<&str> {
        reference(&self.path)
    }
}

pub(super) fn reference(path: &Path) -> Option<&str> {
    path.to_str().filter(|text| text.starts_with("oci://"))
}

/// Makes components from projects. A higher layer implements it.
pub trait SourceBuilder: Send + Sync {
    fn is_project(&self, folder: &Path) -> bool;

    /// Returns the component of each source, which is built if it is stale. All sources come in one call, so that one
    /// run of a compiler can build many.
    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>>;

    /// Whether `component`, which `build` returned for a source that is in no registry, is the application's own code.
    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool;

    /// Whether `component` belongs to a package or a tenant's version of format 1, in which every component counts as its own code.
    fn is_format_1_component(&self, _component: &Path) -> bool {
        false
    }
}

#[derive(Clone)]
pub(super) struct Loaded {
    pub binary: Arc<Binary>,
    pub is_own: bool,
}

/// Each source is built and read once, however many beans are made from it.
#[derive(Default)]
pub(super) struct Sources {
    by_request: HashMap<SourceRequest, Result<Loaded, Problem>>,
    by_file: HashMap<PathBuf, Arc<Binary>>,
}

impl Sources {
    pub fn load(
        &mut self,
        requests: impl Iterator<Item = SourceRequest>,
        builder: &dyn SourceBuilder,
        policy: &Arc<Policy>,
    ) {
        let missing: IndexSet<_> = requests
            .filter(|request| !self.by_request.contains_key(request))
            .collect();
        let built = builder.build(&missing.iter().collect::<Vec<_>>());
        for (request, path) in missing.into_iter().zip(built) {
            let loaded = path.and_then(|path| {
                Ok(Loaded {
                    binary: self.read(&path, policy)?,
                    is_own: builder.is_format_1_component(&path)
                        || (request.reference().is_none() && builder.is_own(&request, &path)),
                })
            });
            self.by_request.insert(request, loaded);
        }
    }

    fn read(&mut self, path: &Path, policy: &Arc<Policy>) -> Result<Arc<Binary>, Problem> {
        let identity = policy.canonicalize(path).unwrap_or_else(|| path.to_owned());
        if let Some(binary) = self.by_file.get(&identity) {
            return Ok(binary.clone());
        }
        let binary = Arc::new(Binary::load(path, policy)?);
        self.by_file.insert(identity, binary.clone());
        Ok(binary)
    }

    pub fn get(&self, request: &SourceRequest) -> Result<Loaded, Problem> {
        self.by_request[request].clone()
    }
}
