//! OCI registries: pulling components and packages, and pushing those and images.

mod answers;
mod artifact;
mod client;
mod credentials;
mod digest;
mod lock;
mod manifest;

use std::path::{Path, PathBuf};

pub(super) use artifact::{Artifact, Blob, MANIFEST_TYPE};
use client::Repository;
use digest::is_digest_of;
pub(super) use digest::{is_digest, sha256};
pub(super) use lock::Lock;
use manifest::{Kind, MOST_MIB};
use oci_client::RegistryOperation;

use super::packaging::read_layout;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::files::{self, package};
use wasmboot_sandbox::Binary;

/// The part of the cache, which has blobs by their digests. Each is checked whenever it is used.
const BLOBS: &str = "registry";

fn file_name(digest: &str, ending: &str) -> String {
    format!("{}.{ending}", digest.replace(':', "-"))
}

fn cached(digest: &str, ending: &str) -> Option<(PathBuf, Vec<u8>)> {
    files::find_cached(BLOBS, |folder| {
        let path = folder.join(file_name(digest, ending));
        let bytes = files::read(&path, MOST_MIB).ok()?;
        is_digest_of(digest, &bytes).then_some((path, bytes))
    })
}

fn keep(digest: &str, ending: &str, bytes: &[u8]) -> Result<PathBuf, Problem> {
    files::in_the_cache(BLOBS, |folder| {
        let path = folder.join(file_name(digest, ending));
        files::write_whole(&path, 0o644, |file| file.write_all(bytes)).map(|()| path)
    })
}

/// Gives the digest of the manifest, and the file of its layer. With a digest whose blobs are in the cache, it asks nobody.
async fn pull(reference: &str, pinned: Option<&str>, kind: Kind) -> Result<(String, PathBuf), Problem> {
    let repository = Repository::new(reference, RegistryOperation::Pull)?;
    let pinned = repository.digest().or(pinned);
    let manifest = match pinned.and_then(|digest| cached(digest, "json")) {
        Some((_, manifest)) => manifest,
        None => repository.manifest(pinned).await?,
    };
    let layer = manifest::only_layer(reference, &manifest, kind)?;
    let path = match cached(&layer.digest, kind.ending()) {
        Some((path, _)) => path,
        None => {
            tracing::info!("Pulling {reference}");
            keep(&layer.digest, kind.ending(), &repository.layer(&layer).await?)?
        }
    };
    let digest = pinned.map_or_else(|| sha256(&manifest), str::to_owned);
    if cached(&digest, "json").is_none() {
        keep(&digest, "json", &manifest)?;
    }
    Ok((digest, path))
}

/// For callers that cannot wait, on whichever thread they are. The client panics at some answers, such as a token that
/// cannot be a header or a `Location` that does not begin with a slash or a scheme.
fn blocking<T: Send>(reference: &str, work: impl AsyncFnOnce() -> Result<T, Problem> + Send) -> Result<T, Problem> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(|error| Problem::error("system", format!("cannot start a thread: {error}")))?
            .block_on(work())
    };
    std::thread::scope(|scope| scope.spawn(run).join()).unwrap_or_else(|_| {
        let message = format!("the registry of {reference} has given an answer that cannot be followed");
        Err(Problem::error("registry", message).fix("see to the registry, and to any proxy before it"))
    })
}

/// A tag is resolved once, and then stays at that digest until the lock is updated.
pub(super) fn pull_component(reference: &str, lock: &Lock) -> Result<PathBuf, Problem> {
    let pinned = lock.pinned(reference)?;
    let (digest, path) = blocking(reference, async || {
        pull(reference, pinned.as_deref(), Kind::Component).await
    })?;
    if pinned.is_none() && !reference.contains('@') {
        lock.pin(reference, &digest)?;
    }
    Ok(path)
}

pub fn pull_package(reference: &str) -> Result<PathBuf, Problem> {
    blocking(reference, async || pull(reference, None, Kind::Package).await).map(|(_, path)| path)
}

/// Gives the reference with the digest that it has there.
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
        Artifact::of_package(&name, package::archive_of(path)?)
    } else if path
        .extension()
        .is_some_and(|ending| ending.eq_ignore_ascii_case("wasm"))
    {
        let bytes = files::read(path, MOST_MIB)?;
        Artifact::of_component(&Binary::new(path, bytes.clone())?.world, bytes)
    } else {
        read_layout(path)?
    };
    let digest = artifact.manifest.digest.clone();
    blocking(reference, async || repository.push(artifact).await).map(|()| format!("{reference}@{digest}"))
}
