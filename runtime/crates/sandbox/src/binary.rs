//! A component's file, read and understood.

use std::collections::VecDeque;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use blake3::Hash;

use super::engine::Code;
use super::interned::Interned;
use super::{World, cache, compiler};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Size;
use wasmboot_config::files;
use wasmboot_config::tenancy::{self, Tenancy};

const MAX_COMPONENT_MIB: u64 = 512;
const MOST_STAMPS: usize = 64;

static WORLDS: LazyLock<Interned<Hash, World>> = LazyLock::new(Interned::default);

/// One context's view of a component. What follows from its contents alone is shared with all others.
pub struct Binary {
    pub path: PathBuf,
    pub digest: Hash,
    pub world: Arc<World>,
    /// Let go of once it is compiled, since a Python guest is tens of megabytes. A tenant's are never kept.
    bytes: Mutex<Option<Vec<u8>>>,
    /// A failure is kept here and not by digest, since it may be down to this tenant's limits.
    pub(super) code: OnceLock<Result<Arc<Code>, Problem>>,
}

impl Binary {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        match tenancy::current() {
            Some(tenancy) => Self::read_for(&tenancy, path),
            None => Self::new(path, files::read(path, MAX_COMPONENT_MIB)?),
        }
    }

    /// For bytes that the host trusts.
    pub fn new(path: &Path, bytes: Vec<u8>) -> Result<Self, Problem> {
        let digest = blake3::hash(&bytes);
        let world = WORLDS
            .get(&digest)
            .map_or_else(|| read_world(path, digest, &bytes), Ok)?;
        Ok(Self::of(path, digest, world, Some(bytes)))
    }

    fn of(path: &Path, digest: Hash, world: Arc<World>, bytes: Option<Vec<u8>>) -> Self {
        Self {
            path: path.to_owned(),
            digest,
            world,
            bytes: Mutex::new(bytes),
            code: OnceLock::new(),
        }
    }

    fn read_for(tenancy: &Tenancy, path: &Path) -> Result<Self, Problem> {
        if !tenancy.fence.may_read(path) {
            return Err(tenancy.fence.refusal(path));
        }
        let metadata = path.metadata().map_err(|error| files::unreadable(path, &error))?;
        check_size(tenancy, path, metadata.len())?;
        let (stamps, stamp) = (
            tenancy.account.parts.get_or(Stamps::default),
            stamp(tenancy, path, &metadata),
        );
        if let Some(digest) = stamp.and_then(|stamp| stamps.digest(stamp))
            && let Some(world) = WORLDS.get(&digest)
        {
            return Ok(Self::of(path, digest, world, None));
        }
        let (digest, world) = tenancy::block_here(|| Self::inspect(tenancy, path))?;
        stamp.into_iter().for_each(|stamp| stamps.note(stamp, digest));
        Ok(Self::of(path, digest, world, None))
    }

    fn inspect(tenancy: &Tenancy, path: &Path) -> Result<(Hash, Arc<World>), Problem> {
        let bytes = files::read(path, MAX_COMPONENT_MIB)?;
        check_size(tenancy, path, bytes.len() as u64)?;
        let digest = blake3::hash(&bytes);
        let world = match WORLDS.get(&digest) {
            Some(world) => world,
            None if cache::is_inspected(&digest) => read_world(path, digest, &bytes)?,
            None => {
                compiler::inspect(tenancy, path, &bytes)?;
                read_world(path, digest, &bytes).inspect(|_| cache::note_inspected(&digest))?
            }
        };
        Ok((digest, world))
    }

    /// Its contents, read again if they were not kept.
    pub(super) fn take_bytes(&self) -> Result<Vec<u8>, Problem> {
        if let Some(bytes) = self.forget_bytes() {
            return Ok(bytes);
        }
        let bytes = files::read(&self.path, MAX_COMPONENT_MIB)?;
        if blake3::hash(&bytes) != self.digest {
            let message = format!("{} changed during the start", display_path(&self.path));
            return Err(Problem::error("unreadable", message).fix("start again"));
        }
        Ok(bytes)
    }

    pub(super) fn forget_bytes(&self) -> Option<Vec<u8>> {
        self.bytes.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

fn read_world(path: &Path, digest: Hash, bytes: &[u8]) -> Result<Arc<World>, Problem> {
    Ok(WORLDS.insert(digest, World::read(bytes, &display_path(path))?))
}

fn check_size(tenancy: &Tenancy, path: &Path, size: u64) -> Result<(), Problem> {
    let most = Size(tenancy.bounds().component_size);
    if size <= most.0 {
        return Ok(());
    }
    let message = format!(
        "{} is larger than `tenants.limits.component-size`, {most}",
        display_path(path)
    );
    Err(Problem::error("too-large", message)
        .fix("build it for release and without debug information, or have the host raise the limit"))
}

/// Stands for the contents of a copy that the host made. The files that the tenant writes and the folders that the host
/// lends have none, since they can change twice within one tick of the file system's clock.
fn stamp(tenancy: &Tenancy, path: &Path, metadata: &Metadata) -> Option<Hash> {
    if path.starts_with(tenancy.account.files()) || !path.iter().any(|name| name == "versions") {
        return None;
    }
    let mut stamp = blake3::Hasher::new();
    let changed = [metadata.ctime(), metadata.ctime_nsec()].map(i64::cast_unsigned);
    for number in [metadata.dev(), metadata.ino(), metadata.len()]
        .into_iter()
        .chain(changed)
    {
        stamp.update(&number.to_le_bytes());
    }
    Some(stamp.update(path.as_os_str().as_encoded_bytes()).finalize())
}

/// The digests of a tenant's latest files by their stamps, so that it reads none of them when it wakes.
#[derive(Default)]
struct Stamps(Mutex<VecDeque<(Hash, Hash)>>);

impl Stamps {
    fn digest(&self, stamp: Hash) -> Option<Hash> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known
            .iter()
            .find(|(known, _)| *known == stamp)
            .map(|(_, digest)| *digest)
    }

    fn note(&self, stamp: Hash, digest: Hash) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|(known, _)| *known != stamp);
        known.truncate(MOST_STAMPS - 1);
        known.push_front((stamp, digest));
    }
}
