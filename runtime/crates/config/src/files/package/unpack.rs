//! Puts a package's files in the cache, in a folder named after its digest. Each start checks them all, and that
//! the folder has nothing else.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use zip::ZipArchive;
use zip::read::ZipFile;

use super::Entries;
use super::seal::{damaged, verify};
use crate::diagnostics::Problem;
use crate::files::{in_the_cache, remove_strays, unwritable, write_whole};
use crate::policy::Policy;

const MOST_BYTES: u64 = 8 << 30;
const MOST_ENTRIES: usize = 200_000;
const MOST_DEPTH: usize = 64;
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
    let mut names = Vec::new();
    for at in 0..archive.len() {
        names.push(name_of(path, &archive.by_index_raw(at).map_err(broken)?)?);
    }
    let folder = in_the_cache("packages", |cache| {
        let folder = cache.join(&digest.to_hex()[..32]);
        hold(&folder)
            .and_then(|()| remove_strays(&folder, names.iter().map(String::as_str)))
            .map_err(|error| unwritable(&folder, &error))?;
        remove_unused(cache);
        for (at, name) in names.iter().enumerate() {
            let (mut entry, target) = (archive.by_index(at).map_err(broken)?, folder.join(name));
            if entry.is_dir() {
                fs::create_dir_all(&target).map_err(|error| unwritable(&target, &error))?;
            } else if checksum(&target).ok() != Some((entry.size(), entry.crc32())) {
                let contents = contents_of(path, name, &mut entry)?;
                write_whole(&target, 0o444, |file| file.write_all(&contents))?;
            }
        }
        Ok(folder)
    })?;
    Ok((folder, names))
}

/// All of it in memory, and nothing in the cache. `None` if it has more than so many bytes or entries.
pub fn read_entries(path: &Path, most_bytes: u64, most_entries: usize) -> Result<Option<Entries>, Problem> {
    let broken = |error: zip::result::ZipError| damaged(path, &error.to_string());
    let mut archive = ZipArchive::new(Cursor::new(verify(path)?.0)).map_err(broken)?;
    if archive.len() > most_entries || archive.decompressed_size().is_none_or(|size| size > most_bytes.into()) {
        return Ok(None);
    }
    let mut entries = Entries::new();
    for at in 0..archive.len() {
        let mut entry = archive.by_index(at).map_err(broken)?;
        let name = name_of(path, &entry)?;
        let contents = contents_of(path, &name, &mut entry)?;
        entries.insert(name, contents);
    }
    Ok(Some(entries))
}

fn name_of(path: &Path, entry: &ZipFile<'_, impl Read>) -> Result<String, Problem> {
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
    if name.matches('/').count() > MOST_DEPTH {
        return Err(damaged(
            path,
            &format!("one of its entries is more than {MOST_DEPTH} folders deep"),
        ));
    }
    Ok(name)
}

fn contents_of(path: &Path, name: &str, entry: &mut ZipFile<'_, impl Read>) -> Result<Vec<u8>, Problem> {
    let (size, mut contents) = (entry.size(), Vec::new());
    let read = entry.take(size + 1).read_to_end(&mut contents);
    match read.map_err(|error| damaged(path, &format!("{name}: {error}")))? as u64 == size {
        true => Ok(contents),
        false => Err(damaged(path, &format!("{name} is not of its stated size"))),
    }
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
    for folder in Policy::process()
        .list(cache)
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
