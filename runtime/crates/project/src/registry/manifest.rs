//! Finds the component or the package in a manifest that was pulled.

use serde_json::Value;
use wasmboot_config::diagnostics::Problem;

use super::artifact::{COMPONENT_TYPES, PACKAGE_TYPE};
use super::digest::is_digest;

pub(super) const MAX_LAYER_MIB: u64 = 512;
/// An error about an index lists this many of its manifests.
const MAX_LISTED_DIGESTS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ArtifactKind {
    Component,
    Package,
}

pub(super) struct Layer {
    pub digest: String,
    pub size: u64,
}

impl ArtifactKind {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Component => "wasm",
            Self::Package => "wapp",
        }
    }
}

/// Returns the manifest's only layer. The Wasm layout requires a reader to refuse several, since the first may need the others.
pub(super) fn only_layer(reference: &str, manifest: &[u8], wanted: ArtifactKind) -> Result<Layer, Problem> {
    let invalid = |what: &str| Problem::error("invalid-artifact", format!("{reference} {what}"));
    let manifest: Value = serde_json::from_slice(manifest).unwrap_or_default();
    if let Some(listed) = manifest["manifests"].as_array() {
        let digests = listed.iter().filter_map(|entry| entry["digest"].as_str());
        let mut problem = invalid("is an index of manifests");
        for digest in digests.filter(|digest| is_digest(digest)).take(MAX_LISTED_DIGESTS) {
            problem = problem.note(format!("it has {digest}"));
        }
        return Err(problem.fix("name the one that you mean by its digest, after `@`"));
    }
    let Some(layers) = manifest["layers"].as_array().filter(|_| manifest["schemaVersion"] == 2) else {
        return Err(invalid("is not an OCI manifest of version 2").fix("check that this host is a registry"));
    };
    let types = Vec::from_iter(layers.iter().map(|layer| layer["mediaType"].as_str().unwrap_or("?")));
    let refusal = match (&types[..], wanted) {
        ([PACKAGE_TYPE], ArtifactKind::Package) => None,
        ([only], ArtifactKind::Component) if COMPONENT_TYPES.contains(only) => None,
        ([PACKAGE_TYPE], _) => {
            Some(invalid("is a package, and not a component").fix("give it to a command in place of the manifest"))
        }
        ([only], _) if COMPONENT_TYPES.contains(only) => {
            Some(invalid("is a component, and not a package").fix("name it as a bean's `source`"))
        }
        ([only], _) if only.starts_with("application/vnd.wasmboot.package.") => Some(
            Problem::error(
                "newer-format",
                format!("{reference} is a package of a later format, {only}"),
            )
            .fix("install the wasmboot that made it, or a later one"),
        ),
        _ => Some(
            invalid(&format!(
                "is not one layer with a component or a package, but [{}]",
                types.join(", ")
            ))
            .fix("name what `wasmboot push` or `wash oci push` has published, and not a container's image"),
        ),
    };
    if let Some(problem) = refusal {
        return Err(problem);
    }
    let digest = layers[0]["digest"].as_str().filter(|digest| is_digest(digest));
    match digest.zip(layers[0]["size"].as_u64()) {
        None => Err(invalid("has a layer without a size, or without a digest of SHA-2").fix("push it again")),
        Some((_, size)) if size > MAX_LAYER_MIB << 20 => Err(Problem::error(
            "too-large",
            format!("{reference} is larger than the limit of {MAX_LAYER_MIB} MiB"),
        )
        .fix("check that this is the right one")),
        Some((digest, size)) => Ok(Layer {
            digest: digest.to_owned(),
            size,
        }),
    }
}
