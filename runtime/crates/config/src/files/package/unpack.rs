//! Puts a package's files in the cache, in a folder named after its digest. Each start checks them all, and that
//! the folder has nothing else.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use zip::ZipArchive;
use zip::read::ZipFile;

use super::Entries;
use super::seal::{damaged, verify};
use crate::diagnostics::Problem;
use crate::files::{remove_unlisted, unwritable, with_cache_folder, write_atomically};
use crate::policy::Policy;

const MAX_BYTES: u64 = 8 << 30;
const MAX_ENTRIES: usize = 200_000;
const MAX_DEPTH: usize = 64;
const RETENTION: Duration = Duration::from_secs(7 * 24 * 3600);

/// The locks that keep other processes from removing what this one uses.
static IN_USE: Mutex<Vec<(PathBuf, File)>> = Mutex::new(Vec::new());

/// Returns the folder, and the names of the entries.
pub(super) fn unpack(path: &Path) -> Result<(PathBuf, Vec<String>), Problem> {
    let (bytes, digest) = verify(path)?;
    let broken = |error: zip::result::ZipError| damaged(path, &error.to_string());
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(broken)?;
    if archive.len() > MAX_ENTRIES || archive.decompressed_size().is_none_or(|size| size > MAX_BYTES.into()) {
        return Err(damaged(
            path,
            &format!("it claims more than {MAX_ENTRIES} files or 8 GiB"),
        ));
    }
    let mut names = Vec::new();
    for at in 0..archive.len() {
        names.push(entry_name(path, &archive.by_index_raw(at).map_err(broken)?)?);
    }
    let folder = with_cache_folder("packages", |cache| {
        let folder = cache.join(&digest.to_hex()[..32]);
        lock_in_use(&folder)
            .and_then(|()| remove_unlisted(&folder, names.iter().map(String::as_str)))
            .map_err(|error| unwritable(&folder, &error))?;
        remove_unused(cache);
        for (at, name) in names.iter().enumerate() {
            let mut entry = archive.by_index(at).map_err(broken)?;
            let target = folder.join(name);
            if entry.is_dir() {
                fs::create_dir_all(&target).map_err(|error| unwritable(&target, &error))?;
            } else if checksum(&target).ok() != Some((entry.size(), entry.crc32())) {
                let contents = entry_contents(path, name, &mut entry)?;
                write_atomically(&target, 0o444, |file| file.write_all(&contents))?;
            }
        }
        Ok(folder)
    })?;
    Ok((folder, names))
}

/// Reads all entries into memory, without using the cache. Returns `None` if the package exceeds either limit.
pub fn read_entries(path: &Path, max_bytes: u64, max_entries: usize) -> Result<Option<Entries>, Problem> {
    let broken = |error: zip::result::ZipError| damaged(path, &error.to_string());
    let mut archive = ZipArchive::new(Cursor::new(verify(path)?.0)).map_err(broken)?;
    if archive.len() > max_entries || archive.decompressed_size().is_none_or(|size| size > max_bytes.into()) {
        return Ok(None);
    }
    let mut entries = Entries::new();
    for at in 0..archive.len() {
        let mut entry = archive.by_index(at).map_err(broken)?;
        let name = entry_name(path, &entry)?;
        let contents = entry_contents(path, &name, &mut entry)?;
        entries.insert(name, contents);
    }
    Ok(Some(entries))
}

fn entry_name(path: &Path, entry: &ZipFile<'_, impl Read>) -> Result<String, Problem> {
    let name = entry
        .name()
        .map_err(|error| damaged(path, &error.to_string()))?
        .into_owned();
    let is_plain = !name.is_empty()
        && Path::new(&name)
            .components()
            .all(|part| matches!(part, Component::Normal(_)));
    if !is_plain || entry.is_symlink() {
        return Err(damaged(path, &format!("its entry {name:?} leads out of it")));
    }
    if name.matches('/').count() > MAX_DEPTH {
        return Err(damaged(
            path,
            &format!("one of its entries is more than {MAX_DEPTH} folders deep"),
        ));
    }
    Ok(name)
}

fn entry_contents(path: &Path, name: &str, entry: &mut ZipFile<'_, impl Read>) -> Result<Vec<u8>, Problem> {
    let size = entry.size();
    let mut contents = Vec::new();
    let read = entry.take(size + 1).read_to_end(&mut contents);
    let length = read.map_err(|error| damaged(path, &format!("{name}: {error}")))?;
    if length as u64 != size {
        return Err(damaged(path, &format!("{name} is not of its stated size")));
    }
    Ok(contents)
}

fn checksum(path: &Path) -> io::Result<(u64, u32)> {
    let mut reader = flate2::CrcReader::new(File::open(path)?);
    Ok((io::copy(&mut reader, &mut io::sink())?, reader.crc().sum()))
}

fn lock_in_use(folder: &Path) -> io::Result<()> {
    let lock = File::options()
        .create(true)
        .append(true)
        .open(folder.with_extension("lock"))?;
    lock.lock_shared()?;
    lock.set_modified(SystemTime::now())?;
    let mut in_use = IN_USE.lock();
    in_use.retain(|(known, _)| known != folder);
    in_use.push((folder.to_owned(), lock));
    Ok(())
}

/// Removes the packages that no process has used for a while. The lock file stays, since another process may be
/// waiting for it.
fn remove_unused(cache: &Path) {
    let entries = Policy::process().list(cache).unwrap_or_default();
    for folder in entries.into_iter().filter(|path| path.is_dir()) {
        let Ok(lock) = File::open(folder.with_extension("lock")) else {
            continue;
        };
        let last_used = lock.metadata().and_then(|metadata| metadata.modified());
        let is_expired = last_used.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > RETENTION));
        if is_expired && lock.try_lock().is_ok() {
            _ = fs::remove_dir_all(folder);
        }
    }
}
