//! Measures how much a folder counts against `tenants.limits.storage`.

use std::path::Path;

use cap_std::fs::Dir;

/// Each file and folder is charged this in addition to its length, since even an empty one takes an inode and a name.
pub(super) const ENTRY_BYTES: u64 = 4096;

/// No tenant's folder is nested deeper than this, so that traversing or removing it needs little stack.
pub(super) const MAX_DEPTH: usize = 32;

/// Returns the storage that a folder's contents use. Links are not followed, and a missing folder counts as empty.
pub fn measure_folder(folder: &Path) -> u64 {
    Dir::open_ambient_dir(folder, cap_std::ambient_authority()).map_or(0, |folder| measure(&folder, 0))
}

fn measure(folder: &Dir, depth: usize) -> u64 {
    let sizes = folder.entries().into_iter().flatten().flatten().map(|entry| {
        let contents = match entry.metadata() {
            Ok(metadata) if metadata.is_file() => metadata.len(),
            Ok(metadata) if metadata.is_dir() && depth < MAX_DEPTH => {
                entry.open_dir().map_or(0, |inner| measure(&inner, depth + 1))
            }
            _ => 0,
        };
        contents.saturating_add(ENTRY_BYTES)
    });
    sizes.fold(0, u64::saturating_add)
}
