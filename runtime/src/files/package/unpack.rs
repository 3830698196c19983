//! Puts a package's files in the cache, in a folder named after its digest. Each start checks them all.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use zip::ZipArchive;

use super::seal::{damaged, verify};
use crate::diagnostics::Problem;
use crate::files::{self, needed_cache, unwritable, write_whole};

const MOST_BYTES: u64 = 8 << 30;
const MOST_ENTRIES: usize = 200_000;
const KEPT_UNUSED: Duration = Duration::from_secs(7 * 24 * 3600);

/// The locks that keep other processes from removing what this one uses.
static IN_USE: Mutex<Vec<(PathBuf, File)>> = Mutex::new(Vec::new());

/// Gives the folder, and the names of the entries.
pub(super) fn unpack(path: &Path) -> Result<(PathBuf, Vec<String>), Problem> {
    let (bytes, digest) = verify(path)?;
    let broken = |error: zip::result::ZipError| damaged(path, &error.to_string());
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(broken)?;
    if archive.len() > MOST_ENTRIES || archive.decompressed_size().is_none_or(|size| size > MOST_BYTES.into()) {
        return Err(damaged(
            path,
            &format!("it claims more than {MOST_ENTRIES} files or 8 GiB"),
        ));
    }
    let cache = needed_cache("packages")?;
    let (folder, mut names) = (cache.join(&digest.to_hex()[..32]), Vec::new());
    hold(&folder).map_err(|error| unwritable(&folder, &error))?;
    remove_unused(&cache);
    for at in 0..archive.len() {
        let mut entry = archive.by_index(at).map_err(broken)?;
        let (name, size) = (entry.name().map_err(broken)?.into_owned(), entry.size());
        if !Path::new(&name)
            .components()
            .all(|part| matches!(part, Component::Normal(_)))
            || entry.is_symlink()
        {
            return Err(damaged(path, &format!("its entry {name:?} leads out of it")));
        }
        let target = folder.join(&name);
        if entry.is_dir() {
            fs::create_dir_all(&target).map_err(|error| unwritable(&target, &error))?;
        } else if checksum(&target).ok() != Some((size, entry.crc32())) {
            let mut contents = Vec::new();
            (&mut entry)
                .take(size + 1)
                .read_to_end(&mut contents)
                .map_err(|error| damaged(path, &format!("{name}: {error}")))?;
            if contents.len() as u64 != size {
                return Err(damaged(path, &format!("{name} is not of its stated size")));
            }
            write_whole(&target, 0o444, |file| file.write_all(&contents))?;
        }
        names.push(name);
    }
    Ok((folder, names))
}

fn checksum(path: &Path) -> io::Result<(u64, u32)> {
    let mut reader = flate2::CrcReader::new(File::open(path)?);
    Ok((io::copy(&mut reader, &mut io::sink())?, reader.crc().sum()))
}

fn hold(folder: &Path) -> io::Result<()> {
    let lock = File::options()
        .create(true)
        .append(true)
        .open(folder.with_extension("lock"))?;
    lock.lock_shared()?;
    lock.set_modified(SystemTime::now())?;
    let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
    in_use.retain(|(known, _)| known != folder);
    in_use.push((folder.to_owned(), lock));
    Ok(())
}

/// A lock's own file stays, since another process may be waiting for it.
fn remove_unused(cache: &Path) {
    for folder in files::list(cache)
        .unwrap_or_default()
        .into_iter()
        .filter(|path| path.is_dir())
    {
        let is_old = |lock: &File| {
            lock.metadata()
                .and_then(|lock| lock.modified())
                .is_ok_and(|used| used.elapsed().is_ok_and(|age| age > KEPT_UNUSED))
        };
        if let Some(_lock) = File::open(folder.with_extension("lock"))
            .ok()
            .filter(|lock| is_old(lock) && lock.try_lock().is_ok())
        {
            _ = fs::remove_dir_all(folder);
        }
    }
}
