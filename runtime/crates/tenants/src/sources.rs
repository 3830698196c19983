//! Finds a tenant's components. Nothing is built for it, and nothing is pulled but what the host has granted.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::settings::Entitlements;
use crate::store::Version;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::{self, package::COMPONENT};
use wasmboot_config::policy::{Policy, block_in_place};
use wasmboot_core::plan::{SourceBuilder, SourceRequest};

pub(crate) struct TenantSources {
    /// The tenant's version, and the template if there is one.
    pub versions: Vec<Arc<Version>>,
    pub policy: Arc<Policy>,
    pub entitlements: Arc<Entitlements>,
    pub host_builder: Arc<dyn SourceBuilder>,
}

impl TenantSources {
    fn component(&self, request: &SourceRequest) -> Result<PathBuf, Problem> {
        let path = &request.path;
        if let Some(bundled) = self.versions.iter().find_map(|version| version.bundled_component(path)) {
            return Ok(bundled);
        }
        if let Some(reference) = request.reference() {
            return self.pull(reference);
        }
        self.policy.check_readable(path)?;
        if let Some(component) = files::package::built_component(path) {
            return Ok(component);
        }
        if let Err(error) = path.metadata()
            && request.command.is_none()
        {
            return Err(self.policy.unreadable(path, &error));
        }
        let message = format!(
            "{} is not built, and the host builds nothing for a tenant",
            display_path(path)
        );
        let fix =
            "send it with `wasmboot tenant deploy`, which builds projects first, or as a package, or name a .wasm file";
        Err(Problem::error("refused", message).fix(fix))
    }

    fn pull(&self, reference: &str) -> Result<PathBuf, Problem> {
        let name = reference.trim_start_matches("oci://");
        let registries = &self.entitlements.grant_limits.registries;
        if !registries.iter().any(|granted| covers(granted, name)) {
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
        // Pulling runs on a thread of its own, so that what it logs goes to the host and not to the tenant.
        let pull = || std::thread::scope(|scope| scope.spawn(|| self.host_builder.build(&[&request]).remove(0)).join());
        let pulled = block_in_place(pull).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        // The file is in the host's cache, outside the tenant's folders.
        if let Some(confinement) = self.policy.confinement() {
            confinement.allow_reading(pulled.clone());
        }
        Ok(pulled)
    }
}

/// Whether a grant covers a reference. `granted` is a registry, or a repository or a namespace in one.
fn covers(granted: &str, name: &str) -> bool {
    let granted = granted.trim_start_matches("oci://").trim_end_matches('/');
    let ends: &[char] = if granted.contains('/') {
        &['/', ':', '@']
    } else {
        &['/']
    };
    name.strip_prefix(granted).is_some_and(|rest| rest.starts_with(ends)) && !name.contains("..") && !name.contains('%')
}

impl SourceBuilder for TenantSources {
    fn is_project(&self, folder: &Path) -> bool {
        // A project that is not built counts too, so that a scan reports it and does not skip it.
        [COMPONENT, "Cargo.toml", "bean.js", "bean.ts", "bean.py"]
            .iter()
            .any(|file| folder.join(file).is_file())
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        requests.iter().map(|request| self.component(request)).collect()
    }

    /// A component that is in no version has been pulled for one of them.
    fn is_format_1_component(&self, component: &Path) -> bool {
        match self
            .versions
            .iter()
            .find(|version| component.starts_with(&version.folder))
        {
            Some(version) => version.format() == 1,
            None => self.versions.iter().any(|version| version.format() == 1),
        }
    }

    /// Every component in the tenant's version is its own. One in the template is judged as in any application.
    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool {
        let is_in_version = self
            .versions
            .first()
            .is_some_and(|own| component.starts_with(&own.folder));
        is_in_version || files::package::is_built_from_project(&request.path, component)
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
