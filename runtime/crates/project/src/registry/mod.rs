//! Pulls components and packages from OCI registries, and pushes components, packages and images to them.

mod artifact;
mod client;
mod credentials;
mod digest;
mod errors;
mod lock;
mod manifest;

use std::path::{Path, PathBuf};

pub(super) use artifact::{Artifact, Blob, MANIFEST_TYPE};
use client::Repository;
use digest::is_digest_of;
pub(super) use digest::{is_digest, sha256};
pub(super) use lock::Lock;
use manifest::{ArtifactKind, MAX_LAYER_MIB};
use oci_client::RegistryOperation;

use super::packaging::read_layout;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::files::{self, package};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Binary;

/// Blobs are cached here by their digests, and each is verified whenever it is used.
const CACHE_SUBFOLDER: &str = "registry";

fn file_name(digest: &str, extension: &str) -> String {
    format!("{}.{extension}", digest.replace(':', "-"))
}

fn cached(digest: &str, extension: &str) -> Option<(PathBuf, Vec<u8>)> {
    files::find_cached(CACHE_SUBFOLDER, |folder| {
        let path = folder.join(file_name(digest, extension));
        let bytes = Policy::process().read(&path, MAX_LAYER_MIB).ok()?;
        is_digest_of(digest, &bytes).then_some((path, bytes))
    })
}

fn store_in_cache(digest: &str, extension: &str, bytes: &[u8]) -> Result<PathBuf, Problem> {
    files::with_cache_folder(CACHE_SUBFOLDER, |folder| {
        let path = folder.join(file_name(digest, extension));
        files::write_atomically(&path, 0o644, |file| file.write_all(bytes)).map(|()| path)
    })
}

/// Returns the manifest's digest, and the path of its layer. It sends no request if a pinned digest's blobs are cached.
async fn pull(reference: &str, pinned: Option<&str>, kind: ArtifactKind) -> Result<(String, PathBuf), Problem> {
    let repository = Repository::new(reference, RegistryOperation::Pull)?;
    let pinned = repository.digest().or(pinned);
    let manifest = match pinned.and_then(|digest| cached(digest, "json")) {
        Some((_, manifest)) => manifest,
        None => repository.manifest(pinned).await?,
    };
    let layer = manifest::only_layer(reference, &manifest, kind)?;
    let path = match cached(&layer.digest, kind.extension()) {
        Some((path, _)) => path,
        None => {
            tracing::info!("Pulling {reference}");
            store_in_cache(&layer.digest, kind.extension(), &repository.layer(&layer).await?)?
        }
    };
    let digest = pinned.map_or_else(|| sha256(&manifest), str::to_owned);
    if cached(&digest, "json").is_none() {
        store_in_cache(&digest, "json", &manifest)?;
    }
    Ok((digest, path))
}

/// Runs async work on a thread and a runtime of its own, so that any synchronous caller can use it. This also contains the
/// panics of the OCI client, as for a token that is not a valid header, or a `Location` without a leading slash or a scheme.
fn block_on<T: Send>(reference: &str, work: impl AsyncFnOnce() -> Result<T, Problem> + Send) -> Result<T, Problem> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(|error| Problem::error("system", format!("cannot start a thread: {error}")))?
            .block_on(work())
    };
    std::thread::scope(|scope| scope.spawn(run).join()).unwrap_or_else(|_| {
        let message = format!("the registry of {reference} has sent an answer that cannot be followed");
        Err(Problem::error("registry", message).fix("check the registry, and any proxy in front of it"))
    })
}

/// A tag is resolved once, and then stays at that digest until the lock is updated.
pub(super) fn pull_component(reference: &str, lock: &Lock) -> Result<PathBuf, Problem> {
    let pinned = lock.pinned(reference)?;
    let (digest, path) = block_on(reference, async || {
        pull(reference, pinned.as_deref(), ArtifactKind::Component).await
    })?;
    if pinned.is_none() && !reference.contains('@') {
        lock.pin(reference, &digest)?;
    }
    Ok(path)
}

pub fn pull_package(reference: &str) -> Result<PathBuf, Problem> {
    block_on(reference, async || pull(reference, None, ArtifactKind::Package).await).map(|(_, path)| path)
}

/// Pushes a file, and returns the reference with its digest.
pub fn push(path: &Path, reference: &str) -> Result<String, Problem> {
    let repository = Repository::new(reference, RegistryOperation::Push)?;
    if repository.digest().is_some() {
        return Err(Problem::error(
            "invalid-value",
            format!("{reference} has a digest, which follows from what is pushed"),
        )
        .fix("give a tag, such as :1.2.0"));
    }
    let artifact = if package::is_package(path) {
        let name = package::Package::open(path)?.index.name;
        Artifact::from_package(&name, package::read_archive(path)?)
    } else if path
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("wasm"))
    {
        let bytes = Policy::process().read(path, MAX_LAYER_MIB)?;
        Artifact::from_component(&Binary::new(path, bytes.clone())?.world, bytes)
    } else {
        read_layout(path)?
    };
    let digest = artifact.manifest.digest.clone();
    block_on(reference, async || repository.push(artifact).await)?;
    Ok(format!("{reference}@{digest}"))
}
