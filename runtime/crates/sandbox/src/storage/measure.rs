//! What a folder counts for in `tenants.limits.storage`.

use std::path::Path;

use cap_std::fs::Dir;

/// What each file and folder counts for beside its length, since even an empty one takes an inode and a name.
pub(super) const ENTRY: u64 = 4096;

/// No tenant's folder lies deeper than this, so that whatever walks or removes them needs little stack.
pub(super) const MOST_DEPTH: usize = 32;

/// All that is in a folder. Links are not followed, and a folder that is missing is empty.
pub fn measure_folder(folder: &Path) -> u64 {
    Dir::open_ambient_dir(folder, cap_std::ambient_authority()).map_or(0, |folder| measure(&folder, 0))
}

fn measure(folder: &Dir, depth: usize) -> u64 {
    let sizes = folder.entries().into_iter().flatten().flatten().map(|entry| {
        let contents = match entry.metadata() {
            Ok(metadata) if metadata.is_file() => metadata.len(),
            Ok(metadata) if metadata.is_dir() && depth < MOST_DEPTH => {
                entry.open_dir().map_or(0, |inner| measure(&inner, depth + 1))
            }
            _ => 0,
        };
        contents.saturating_add(ENTRY)
    });
    sizes.fold(0, u64::saturating_add)
}
