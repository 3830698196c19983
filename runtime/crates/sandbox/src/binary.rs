//! Reads a component's file, and keeps its digest and its types.

use std::collections::VecDeque;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock};

use blake3::Hash;
use parking_lot::Mutex;
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Size;
use wasmboot_config::policy::{Isolation, Policy, block_in_place};

use super::engine::CompiledComponent;
use super::weak_map::WeakMap;
use super::{World, cache, compiler};

const MAX_COMPONENT_MIB: u64 = 512;
const MAX_CACHED_DIGESTS: usize = 64;

static WORLDS: LazyLock<WeakMap<Hash, World>> = LazyLock::new(WeakMap::default);

/// One application's view of a component. What depends only on the contents is shared with all other applications.
pub struct Binary {
    pub path: PathBuf,
    pub digest: Hash,
    pub world: Arc<World>,
    /// It decides where the component is compiled, and within which limits.
    pub(super) policy: Arc<Policy>,
    /// The contents are dropped once they are compiled, since a Python guest is tens of megabytes. Those of an untrusted
    /// component are never cached.
    bytes: Mutex<Option<Vec<u8>>>,
    /// A failure is stored here and not by digest, since this policy's limits may have caused it.
    pub(super) compiled: Opaque<OnceLock<Result<Arc<CompiledComponent>, Problem>>>,
}

impl Binary {
    /// Reads a component within the confinement and the limits of a policy.
    pub fn load(path: &Path, policy: &Arc<Policy>) -> Result<Self, Problem> {
        match policy.compiler {
            Isolation::InProcess => Self::from_trusted(path, policy.read(path, MAX_COMPONENT_MIB)?, policy),
            Isolation::WorkerProcess => {
                let (digest, world) = inspect_untrusted(path, policy)?;
                Ok(Self::from_parts(path, digest, world, None, policy))
            }
        }
    }

    /// Reads a component from memory. The bytes must be trusted, since they are parsed and compiled in this process.
    pub fn new(path: &Path, bytes: Vec<u8>) -> Result<Self, Problem> {
        Self::from_trusted(path, bytes, Policy::process())
    }

    fn from_trusted(path: &Path, bytes: Vec<u8>, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let digest = blake3::hash(&bytes);
        let world = match WORLDS.get(&digest) {
            Some(world) => world,
            None => read_world(path, digest, &bytes)?,
        };
        Ok(Self::from_parts(path, digest, world, Some(bytes), policy))
    }

    fn from_parts(path: &Path, digest: Hash, world: Arc<World>, bytes: Option<Vec<u8>>, policy: &Arc<Policy>) -> Self {
        Self {
            path: path.to_owned(),
            digest,
            world,
            policy: policy.clone(),
            bytes: Mutex::new(bytes),
            compiled: Opaque::default(),
        }
    }

    /// Returns the contents, and reads them again if they are not cached.
    pub(super) fn take_bytes(&self) -> Result<Vec<u8>, Problem> {
        if let Some(bytes) = self.take_cached_bytes() {
            return Ok(bytes);
        }
        let bytes = self.policy.read(&self.path, MAX_COMPONENT_MIB)?;
        if blake3::hash(&bytes) != self.digest {
            let message = format!("{} changed during the start", display_path(&self.path));
            return Err(Problem::error("unreadable", message).fix("start again"));
        }
        Ok(bytes)
    }

    pub(super) fn take_cached_bytes(&self) -> Option<Vec<u8>> {
        self.bytes.lock().take()
    }
}

fn read_world(path: &Path, digest: Hash, bytes: &[u8]) -> Result<Arc<World>, Problem> {
    Ok(WORLDS.insert(digest, World::read(bytes, &display_path(path))?))
}

/// Returns a component's digest and types. The file is not read if it is unchanged and its types are in memory.
fn inspect_untrusted(path: &Path, policy: &Policy) -> Result<(Hash, Arc<World>), Problem> {
    policy.check_readable(path)?;
    let metadata = path.metadata().map_err(|error| policy.unreadable(path, &error))?;
    check_size(path, metadata.len(), policy)?;
    let digests = policy.account.state.get_or_insert_with(DigestCache::default);
    let fingerprint = fingerprint(path, &metadata, policy);
    if let Some(digest) = fingerprint.and_then(|fingerprint| digests.get(fingerprint))
        && let Some(world) = WORLDS.get(&digest)
    {
        return Ok((digest, world));
    }
    let (digest, world) = block_in_place(|| read_untrusted(path, policy))?;
    if let Some(fingerprint) = fingerprint {
        digests.insert(fingerprint, digest);
    }
    Ok((digest, world))
}

/// Parses the types in this process only after a worker process has shown that this is affordable.
fn read_untrusted(path: &Path, policy: &Policy) -> Result<(Hash, Arc<World>), Problem> {
    let bytes = policy.read(path, MAX_COMPONENT_MIB)?;
    check_size(path, bytes.len() as u64, policy)?;
    let digest = blake3::hash(&bytes);
    if let Some(world) = WORLDS.get(&digest) {
        return Ok((digest, world));
    }
    if cache::is_inspected(&digest) {
        return Ok((digest, read_world(path, digest, &bytes)?));
    }
    compiler::inspect(policy, path, &bytes)?;
    let world = read_world(path, digest, &bytes)?;
    cache::mark_inspected(&digest);
    Ok((digest, world))
}

fn check_size(path: &Path, size: u64, policy: &Policy) -> Result<(), Problem> {
    let max_size = Size(policy.limits.component_size);
    if size <= max_size.0 {
        return Ok(());
    }
    let message = format!(
        "{} is larger than `tenants.limits.component-size`, {max_size}",
        display_path(path)
    );
    Err(Problem::error("too-large", message)
        .fix("build it for release and without debug information, or have the host raise the limit"))
}

/// Identifies the contents of a file in a version that the host has copied, by its metadata. Files that the tenant writes
/// and the host's shared folders have no fingerprint, since they can change twice within one tick of the file system's
/// clock.
fn fingerprint(path: &Path, metadata: &Metadata, policy: &Policy) -> Option<Hash> {
    if path.starts_with(policy.account.files()) || !path.iter().any(|name| name == "versions") {
        return None;
    }
    let numbers = [
        metadata.dev(),
        metadata.ino(),
        metadata.len(),
        metadata.ctime().cast_unsigned(),
        metadata.ctime_nsec().cast_unsigned(),
    ];
    let mut hasher = blake3::Hasher::new();
    for number in numbers {
        hasher.update(&number.to_le_bytes());
    }
    Some(hasher.update(path.as_os_str().as_encoded_bytes()).finalize())
}

/// The digests of an account's most recent files by their fingerprints, so that a tenant reads none of them when it wakes.
#[derive(Default)]
struct DigestCache(Mutex<VecDeque<(Hash, Hash)>>);

impl DigestCache {
    fn get(&self, fingerprint: Hash) -> Option<Hash> {
        let entries = self.0.lock();
        let (_, digest) = entries.iter().find(|(key, _)| *key == fingerprint)?;
        Some(*digest)
    }

    fn insert(&self, fingerprint: Hash, digest: Hash) {
        let mut entries = self.0.lock();
        entries.retain(|(key, _)| *key != fingerprint);
        entries.truncate(MAX_CACHED_DIGESTS - 1);
        entries.push_front((fingerprint, digest));
    }
}
