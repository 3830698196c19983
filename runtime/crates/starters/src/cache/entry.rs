//! The encoding of a store's entries.
//!
//! A result that depends on nothing but the key is stored under that key. Otherwise the key holds an `Index`, and each
//! result is under a key that is derived from the index and the values of its inputs. So evicting the one key also
//! invalidates the results of all users.
//!
//! Most keys are asked for in only one spelling. So an index without inputs holds its first result itself, which then takes
//! one entry and one look-up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blake3::Hash;
use serde::{Deserialize, Serialize};

use super::inputs::{ImportCall, Input, Replayer};
use super::recording::MAX_INPUTS;
use super::stripe::derive_key;

/// The version of this encoding. It is part of a function's key in Redis, so entries of another version are never read.
pub(super) const FORMAT: u32 = 3;

// An entry's first byte is one of these tags.
const RESULT: u8 = 0;
/// The changes follow as one line of JSON, and then the values.
const RESULT_WITH_CHANGES: u8 = 1;
const INDEX: u8 = 2;
/// The index's id follows, then the private part of its first result's key, and then that result's entry.
const INDEX_WITH_RESULT: u8 = 3;

struct IndexWithResult<'a> {
    id: u64,
    private: Hash,
    result: &'a [u8],
}

impl<'a> IndexWithResult<'a> {
    fn decode(entry: &'a [u8]) -> Option<Self> {
        let (id, rest) = entry.strip_prefix(&[INDEX_WITH_RESULT])?.split_first_chunk()?;
        let (private, result) = rest.split_first_chunk()?;
        Some(Self {
            id: u64::from_le_bytes(*id),
            private: Hash::from_bytes(*private),
            result,
        })
    }
}

/// Returns a new index that holds the result of the calls with this private part.
pub(super) fn index_with_result(private: Hash, result: &[u8]) -> Arc<[u8]> {
    let id = fastrand::u64(..).to_le_bytes();
    [&[INDEX_WITH_RESULT], &id[..], private.as_bytes(), result]
        .concat()
        .into()
}

/// Whether an entry that is directly under a base key holds the result of the calls with this private part.
pub(super) fn has_result_for(entry: &[u8], private: Option<Hash>) -> bool {
    match IndexWithResult::decode(entry) {
        Some(index) => private == Some(index.private),
        None => private.is_none() && !entry.starts_with(&[INDEX]),
    }
}

pub(super) struct CachedResult<'a> {
    /// The imports with which the load changed the response.
    pub changes: Vec<ImportCall>,
    /// The function's results, in their memory layout.
    pub values: &'a [u8],
}

/// The inputs on which the results of one key depend.
#[derive(Serialize, Deserialize)]
pub(super) struct Index {
    /// Random, so that the results of an index that has been evicted are not found through a later one.
    id: u64,
    inputs: BTreeSet<Input>,
}

impl<'a> CachedResult<'a> {
    pub fn encode(&self) -> Option<Arc<[u8]>> {
        if self.changes.is_empty() {
            return Some([&[RESULT], self.values].concat().into());
        }
        let changes = serde_json::to_vec(&self.changes).ok()?;
        Some(
            [&[RESULT_WITH_CHANGES], &changes[..], b"\n", self.values]
                .concat()
                .into(),
        )
    }

    pub fn decode(entry: &'a [u8]) -> Option<Self> {
        let entry = IndexWithResult::decode(entry).map_or(entry, |index| index.result);
        match entry.split_first()? {
            (&RESULT, values) => Some(Self {
                changes: Vec::new(),
                values,
            }),
            (&RESULT_WITH_CHANGES, rest) => {
                let end = rest.iter().position(|byte| *byte == b'\n')?;
                Some(Self {
                    changes: serde_json::from_slice(&rest[..end]).ok()?,
                    values: &rest[end + 1..],
                })
            }
            _ => None,
        }
    }
}

impl Index {
    /// The inputs of the `previous` index are included. Otherwise two branches of a function that read different inputs
    /// would keep replacing each other's index.
    pub fn new(read: &BTreeMap<Input, Hash>, previous: Option<Self>) -> Self {
        let mut inputs: BTreeSet<_> = read.keys().cloned().collect();
        if let Some(previous) = previous
            && previous.inputs.union(&inputs).count() <= MAX_INPUTS
        {
            inputs.extend(previous.inputs);
        }
        Self {
            id: fastrand::u64(..),
            inputs,
        }
    }

    pub fn covers(&self, read: &BTreeMap<Input, Hash>) -> bool {
        read.keys().all(|input| self.inputs.contains(input))
    }

    /// Returns the key of one call's result, or `None` if an input cannot be read.
    ///
    /// `private` comes from `KeyGenerator::private_part`, and `known` holds the inputs that the call has read already.
    pub async fn result_key(
        &self,
        index_key: &Hash,
        private: Option<Hash>,
        known: &BTreeMap<Input, Hash>,
        replayer: Replayer<'_>,
    ) -> Option<Hash> {
        let mut values = self.id.to_le_bytes().to_vec();
        values.extend(private.iter().flat_map(Hash::as_bytes));
        for input in &self.inputs {
            let digest = match known.get(input) {
                Some(digest) => *digest,
                None => replayer.read(input).await?,
            };
            values.extend(digest.as_bytes());
        }
        Some(derive_key(index_key, &values))
    }

    pub fn encode(&self) -> Option<Arc<[u8]>> {
        let mut entry = vec![INDEX];
        serde_json::to_writer(&mut entry, self).ok()?;
        Some(entry.into())
    }

    pub fn decode(entry: &[u8]) -> Option<Self> {
        if let Some(IndexWithResult { id, .. }) = IndexWithResult::decode(entry) {
            let inputs = BTreeSet::new();
            return Some(Self { id, inputs });
        }
        serde_json::from_slice(entry.strip_prefix(&[INDEX])?).ok()
    }
}
