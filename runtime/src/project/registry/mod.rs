//! OCI registries: pulling components and packages, and pushing those and images.

mod artifact;
mod client;
mod lock;

use std::path::{Path, PathBuf};

pub(super) use artifact::{Artifact, Blob, MANIFEST_TYPE, sha256};
use artifact::{COMPONENT_TYPES, PACKAGE_TYPE};
use client::Repository;
pub(super) use lock::Lock;
use serde_json::Value;

use super::packaging::read_image;
use crate::diagnostics::Problem;
use crate::files::{self, package};
use crate::sandbox::Binary;

const MOST_MIB: u64 = 512;

/// Blobs by their digests. Each is checked whenever it is used.
struct Blobs(PathBuf);

impl Blobs {
    fn path(&self, digest: &str, ending: &str) -> PathBuf {
        self.0
            .join(digest.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
            .with_extension(ending)
    }

    fn get(&self, digest: &str, ending: &str) -> Option<Vec<u8>> {
        files::read(&self.path(digest, ending), MOST_MIB)
            .ok()
            .filter(|bytes| sha256(bytes) == digest)
    }

    fn put(&self, bytes: &[u8], ending: &str) -> Result<(), Problem> {
        files::write_whole(&self.path(&sha256(bytes), ending), 0o644, |file| file.write_all(bytes))
    }
}

/// Gives the digest of the manifest, and the file of its layer of one of these types. With a digest whose blobs are in
/// the cache, it asks nobody.
async fn pull(
    reference: &str,
    pinned: Option<&str>,
    types: &[&str],
    ending: &str,
) -> Result<(String, PathBuf), Problem> {
    let (repository, blobs) = (Repository::new(reference)?, Blobs(files::needed_cache("registry")?));
    let pinned = repository.digest().or(pinned);
    let manifest = match pinned.and_then(|digest| blobs.get(digest, "json")) {
        Some(manifest) => manifest,
        None => repository.manifest(pinned).await?,
    };
    let parts: Value = serde_json::from_slice(&manifest).unwrap_or_default();
    let layers = parts["layers"].as_array().into_iter().flatten();
    let fitting: Vec<_> = layers
        .clone()
        .filter(|layer| types.iter().any(|media| layer["mediaType"] == *media))
        .collect();
    let [layer] = fitting[..] else {
        let found = Vec::from_iter(layers.filter_map(|layer| layer["mediaType"].as_str()));
        let (what, fix) = match found[..] {
            [PACKAGE_TYPE] => (
                "is a package, and not a component".to_owned(),
                "give it to a command in place of the manifest",
            ),
            [only] if COMPONENT_TYPES.contains(&only) => (
                "is a component, and not a package".to_owned(),
                "name it as a bean's `source`",
            ),
            _ => (
                format!("does not have one layer of {}, but [{}]", types[0], found.join(", ")),
                "name a component or a package, and not a container's image",
            ),
        };
        return Err(Problem::error("invalid-artifact", format!("{reference} {what}")).fix(fix));
    };
    let digest = layer["digest"].as_str().unwrap_or_default();
    if blobs.get(digest, ending).is_none() {
        tracing::info!("Pulling {reference}");
        blobs.put(&repository.blob(digest, MOST_MIB).await?, ending)?;
    }
    if blobs.get(&sha256(&manifest), "json").is_none() {
        blobs.put(&manifest, "json")?;
    }
    Ok((sha256(&manifest), blobs.path(digest, ending)))
}

/// For callers that cannot wait, on whichever thread they are.
fn blocking<T: Send>(work: impl AsyncFnOnce() -> Result<T, Problem> + Send) -> Result<T, Problem> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(|error| Problem::error("system", format!("cannot start a thread: {error}")))?
            .block_on(work())
    };
    std::thread::scope(|scope| scope.spawn(run).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A tag is resolved once, and then stays at that digest until the lock is updated.
pub(super) fn pull_component(reference: &str, lock: &Lock) -> Result<PathBuf, Problem> {
    let pinned = lock.pinned(reference)?;
    let (digest, path) = blocking(async || pull(reference, pinned.as_deref(), &COMPONENT_TYPES, "wasm").await)?;
    if pinned.is_none() && !reference.contains('@') {
        lock.pin(reference, &digest)?;
    }
    Ok(path)
}

pub(crate) fn pull_package(reference: &str) -> Result<PathBuf, Problem> {
    blocking(async || pull(reference, None, &[PACKAGE_TYPE], "wapp").await).map(|(_, path)| path)
}

/// Gives the reference with the digest that it has there.
pub(crate) async fn push(path: &Path, reference: &str) -> Result<String, Problem> {
    let repository = Repository::new(reference)?;
    if repository.digest().is_some() {
        return Err(Problem::error(
            "invalid-value",
            format!("{reference} has a digest, which follows from what is pushed"),
        )
        .fix("give a tag, such as :1.2.0"));
    }
    let artifact = if package::is_package(path) {
        let name = package::Package::open(path)?.index.name;
        Artifact::of_package(&name, package::archive_of(path)?)
    } else if path
        .extension()
        .is_some_and(|ending| ending.eq_ignore_ascii_case("wasm"))
    {
        let bytes = files::read(path, MOST_MIB)?;
        Artifact::of_component(&Binary::new(path, bytes.clone())?.world, bytes)
    } else {
        read_image(path)?
    };
    let digest = artifact.manifest.digest.clone();
    repository
        .push(artifact)
        .await
        .map(|()| format!("{reference}@{digest}"))
}
