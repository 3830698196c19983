//! Keeps a few large buffers for the process. The allocator would give their pages back to the kernel, and the page faults
//! of a fresh megabyte take about as long as writing JSON into it.

use std::ops::RangeInclusive;

use parking_lot::Mutex;

pub(super) const CAPACITIES: RangeInclusive<usize> = 128 << 10..=4 << 20;
const MAX_TOTAL_CAPACITY: usize = 8 << 20;

pub(super) static LARGE_SPARES: LargeSpares = LargeSpares::empty();

/// The oldest comes first.
pub(super) struct LargeSpares(Mutex<Vec<Vec<u8>>>);

impl LargeSpares {
    const fn empty() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Returns an empty buffer with one of these capacities. The upper bound keeps a value from being charged for a far larger one.
    pub fn take(&self, capacities: RangeInclusive<usize>) -> Option<Vec<u8>> {
        let mut spares = self.0.lock();
        let newest = spares
            .iter()
            .rposition(|spare| capacities.contains(&spare.capacity()))?;
        Some(spares.remove(newest))
    }

    /// The oldest spares give way, so that those follow the sizes that are in use.
    pub fn put(&self, mut buffer: Vec<u8>) {
        buffer.clear();
        let mut evicted = Vec::new();
        let mut spares = self.0.lock();
        spares.push(buffer);
        while spares.iter().map(Vec::capacity).sum::<usize>() > MAX_TOTAL_CAPACITY {
            evicted.push(spares.remove(0));
        }
        // Freeing takes a system call, which must not hold up other threads.
        drop(spares);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_spare_is_empty_and_is_taken_only_for_a_size_that_it_fits() {
        let spares = LargeSpares::empty();
        spares.put(vec![7; MIB]);
        assert_eq!(spares.take(MIB / 4..=MIB / 2), None);
        assert_eq!(spares.take(MIB + 1..=2 * MIB), None);
        let spare = spares.take(MIB..=2 * MIB).unwrap();
        assert_eq!((spare.len(), spare.capacity()), (0, MIB));
        assert_eq!(spares.take(0..=usize::MAX), None);
    }

    #[test]
    fn the_oldest_spares_are_freed_beyond_the_total() {
        let spares = LargeSpares::empty();
        for mebibytes in [1, 2, 3, 4] {
            spares.put(Vec::with_capacity(mebibytes * MIB));
        }
        let kept = std::iter::from_fn(|| spares.take(0..=usize::MAX));
        assert_eq!(Vec::from_iter(kept.map(|spare| spare.capacity() / MIB)), [4, 3]);
    }
}
