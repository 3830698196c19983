//! Moves all buckets from one place to another. An entry is removed only once its copy is committed, so a move that is cut
//! off loses nothing, and the next one finishes it.

use super::storage::Storage;
use wasmboot_config::diagnostics::Problem;

#[derive(Default)]
pub(super) struct Moved {
    pub count: usize,
    /// Each bucket with the number of its keys that have another value at the destination. Those keys are not moved.
    pub conflicts: Vec<(String, usize)>,
}

/// Several replicas may run this at once. Each page is read under a lock in the SQL database, and each replica takes
/// that lock once more before it serves. So no replica can restore an entry that another has moved and a bean has then
/// deleted.
pub(super) async fn move_all(from: &mut Storage, to: &mut Storage) -> Result<Moved, Problem> {
    let locks_the_source = matches!(to, Storage::Redis(_));
    let mut moved = Moved::default();
    for bucket in from.buckets().await? {
        let mut conflicts = 0;
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            to.begin(true).await?;
            from.begin(locks_the_source).await?;
            let entries;
            (entries, cursor) = from.page(&bucket, after).await?;
            let mut copied = Vec::new();
            for entry in entries {
                if to.put(&entry, from).await? {
                    copied.push(entry);
                } else {
                    conflicts += 1;
                }
            }
            to.commit().await?;
            for entry in &copied {
                from.remove(entry).await?;
            }
            from.commit().await?;
            moved.count += copied.len();
        }
        if conflicts > 0 {
            moved.conflicts.push((bucket, conflicts));
        }
    }
    Ok(moved)
}

/// Waits until another replica has finished the page that it is moving.
pub(super) async fn wait_for_others(storage: &mut Storage) -> Result<(), Problem> {
    storage.begin(true).await?;
    storage.commit().await
}
