//! A tenant's components. Nothing is built for it, and nothing is pulled but what the host has granted.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::store::Version;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::{self, package::COMPONENT};
use wasmboot_config::tenancy;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};
use wasmboot_sandbox::Ceilings;

pub(super) struct Sources {
    /// Its own, and the template.
    pub versions: Vec<Arc<Version>>,
    pub host: Arc<dyn SourceBuilder>,
}

impl Sources {
    fn component(&self, request: &SourceRequest) -> Result<PathBuf, Problem> {
        let path = &request.path;
        if let Some(carried) = self.versions.iter().find_map(|version| version.carried(path)) {
            return Ok(carried);
        }
        if let Some(reference) = request.reference() {
            return self.pull(reference);
        }
        files::check_fence(path)?;
        if let Some(component) = files::package::built_component(path) {
            return Ok(component);
        }
        match path.metadata() { Err(error) if request.command.is_none() => Err(files::unreadable(path, &error)),
            _ => Err(Problem::error("refused", format!("{} is not built, and the host builds nothing for a tenant", display_path(path)))
                .fix("send it with `wasmboot tenant deploy`, which builds projects first, or as a package, or name a .wasm file")),
        }
    }

    fn pull(&self, reference: &str) -> Result<PathBuf, Problem> {
        let tenancy = tenancy::current().ok_or_else(|| Problem::error("refused", "no tenant is starting"))?;
        let (name, ceilings) = (
            reference.trim_start_matches("oci://"),
            tenancy.account.parts.get_or(Ceilings::default),
        );
        if !ceilings.registries.iter().any(|granted| covers(granted, name)) {
            let registry = name.split('/').next().unwrap_or_default();
            return Err(Problem::error("refused", format!("the host has not granted {reference}"))
                .fix(format!("put the component in the tenant's folder; or the host can add tenants.allow.registries = [\"{registry}\"]")));
        }
        if !name.contains("@sha256:") {
            return Err(Problem::error(
                "refused",
                format!("{reference} has no digest, and a tenant's version must not change"),
            )
            .fix("add @sha256:…, as `wasmboot push` prints it"));
        }
        let request = SourceRequest {
            path: reference.into(),
            command: None,
        };
        // The cache of what is pulled is the host's, and so outside the fence.
        let pull = || std::thread::scope(|scope| scope.spawn(|| self.host.build(&[&request]).remove(0)).join());
        let pulled = tenancy::block_here(pull);
        let pulled = pulled.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        tenancy.fence.admit(pulled.clone());
        Ok(pulled)
    }
}

/// `granted` is a registry, or a repository or a namespace in one.
fn covers(granted: &str, name: &str) -> bool {
    let granted = granted.trim_start_matches("oci://").trim_end_matches('/');
    let ends: &[char] = if granted.contains('/') {
        &['/', ':', '@']
    } else {
        &['/']
    };
    name.strip_prefix(granted).is_some_and(|rest| rest.starts_with(ends)) && !name.contains("..") && !name.contains('%')
}

impl SourceBuilder for Sources {
    fn is_project(&self, folder: &Path) -> bool {
        // One that is not built counts too, so that a scan says so and does not pass it by.
        [COMPONENT, "Cargo.toml", "bean.js", "bean.ts", "bean.py"]
            .iter()
            .any(|file| folder.join(file).is_file())
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        requests.iter().map(|request| self.component(request)).collect()
    }

    /// One that is in no version has been pulled for one of them.
    fn is_of_format_1(&self, component: &Path) -> bool {
        match self
            .versions
            .iter()
            .find(|version| component.starts_with(&version.folder))
        {
            Some(version) => version.format() == 1,
            None => self.versions.iter().any(|version| version.format() == 1),
        }
    }

    /// All that a tenant brings is its own. What the template brings is judged as in any application.
    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool {
        let is_brought = self
            .versions
            .first()
            .is_some_and(|own| component.starts_with(&own.folder));
        is_brought || files::package::is_of_project(&request.path, component)
    }
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_grant_covers_whole_names_only() {
        assert!(covers("registry.example.com", "registry.example.com/a/b@sha256:0"));
        assert!(covers(
            "oci://registry.example.com/a/",
            "registry.example.com/a:1@sha256:0"
        ));
        for other in [
            "registry.example.com.evil.example/a",
            "registry.example.com:81/a",
            "registry.example.com@evil.example/a",
        ] {
            assert!(!covers("registry.example.com", other), "{other}");
        }
        for other in ["registry.example.com/ab", "registry.example.com/a/../b"] {
            assert!(!covers("registry.example.com/a", other), "{other}");
        }
    }
}
