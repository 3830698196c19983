//! The manifest and blobs that a registry stores under a tag. A component is laid out as the CNCF's Wasm OCI artifact is.

use serde_json::{Value, json};
use wasmboot_sandbox::{Port, World};

use super::digest::sha256;

pub(crate) const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
pub(super) const PACKAGE_TYPE: &str = "application/vnd.wasmboot.package.v1+zip";
/// The standard media type, followed by older ones that are still in use.
pub(super) const COMPONENT_TYPES: [&str; 3] = [
    "application/wasm",
    "application/vnd.wasm.content.layer.v1+wasm",
    "application/vnd.module.wasm.content.layer.v1+wasm",
];

pub(crate) struct Blob {
    media_type: String,
    pub digest: String,
    pub bytes: Vec<u8>,
}

pub(crate) struct Artifact {
    pub manifest: Blob,
    /// Its configuration, and then its layers.
    pub blobs: Vec<Blob>,
}

impl Blob {
    pub fn new(media_type: &str, bytes: Vec<u8>) -> Self {
        Self {
            media_type: media_type.to_owned(),
            digest: sha256(&bytes),
            bytes,
        }
    }

    pub fn descriptor(&self) -> Value {
        json!({ "mediaType": self.media_type, "digest": self.digest, "size": self.bytes.len() })
    }
}

impl Artifact {
    pub fn new(config: Blob, layers: Vec<Blob>) -> Self {
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST_TYPE,
            "config": config.descriptor(),
            "layers": Vec::from_iter(layers.iter().map(Blob::descriptor)),
        });
        Self {
            manifest: Blob::new(MANIFEST_TYPE, manifest.to_string().into()),
            blobs: [config].into_iter().chain(layers).collect(),
        }
    }

    /// The layout requires a creation time. A fixed one gives the same component the same digest.
    pub(super) fn from_component(world: &World, bytes: Vec<u8>) -> Self {
        let layer = Blob::new(COMPONENT_TYPES[0], bytes);
        let names = |ports: &[Port]| Vec::from_iter(ports.iter().map(|port| port.name.to_string()));
        let config = json!({
            "created": "1970-01-01T00:00:00Z",
            "architecture": "wasm",
            "os": "wasip2",
            "layerDigests": [layer.digest],
            "component": { "exports": names(&world.exports), "imports": names(&world.imports) },
        });
        Self::new(
            Blob::new("application/vnd.wasm.config.v0+json", config.to_string().into()),
            vec![layer],
        )
    }

    pub(super) fn from_package(name: &str, bytes: Vec<u8>) -> Self {
        let config = Blob::new(
            "application/vnd.wasmboot.package.config.v1+json",
            json!({ "name": name }).to_string().into(),
        );
        Self::new(config, vec![Blob::new(PACKAGE_TYPE, bytes)])
    }
}
