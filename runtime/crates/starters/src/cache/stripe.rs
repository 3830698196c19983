//! Divides keys into stripes. Evictions are tracked for each stripe and not for each key, so that their records do not grow.

use std::ops::Range;

use blake3::Hash;

pub(super) const STRIPE_COUNT: usize = 64;

pub(super) fn stripe_of(key: &Hash) -> usize {
    usize::from(key.as_bytes()[0]) % STRIPE_COUNT
}

/// The stripes that an eviction affects. `None` is an eviction of all keys.
pub(super) fn stripes_of(key: Option<&Hash>) -> Range<usize> {
    match key.map(stripe_of) {
        Some(stripe) => stripe..stripe + 1,
        None => 0..STRIPE_COUNT,
    }
}

/// Derives a key in the same stripe, so that an eviction of `key` also keeps results out of the derived key.
pub(super) fn derive_key(key: &Hash, input: &[u8]) -> Hash {
    let mut derived = *blake3::keyed_hash(key.as_bytes(), input).as_bytes();
    derived[0] = key.as_bytes()[0];
    derived.into()
}
