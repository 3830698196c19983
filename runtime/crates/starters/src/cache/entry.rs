//! What a store holds under a key.
//!
//! A result that depends on nothing but the key is stored under that key. Otherwise the key holds an `Index`, and each
//! result is under a key that is derived from the index and the values of its inputs. So evicting the one key takes the
//! results of all users with it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blake3::Hash;
use serde::{Deserialize, Serialize};

use super::inputs::{ImportCall, Input, Reader};
use super::recording::MAX_INPUTS;
use super::store::derive_key;

/// Part of a function's name in Redis, so that entries of another layout are never read.
pub(super) const FORMAT: u32 = 2;

// An entry's first byte.
const RESULT: u8 = 0;
/// The changes follow as one line of JSON, and then the values.
const RESULT_WITH_CHANGES: u8 = 1;
const INDEX: u8 = 2;

pub(super) struct CachedResult<'a> {
    pub changes: Vec<ImportCall>,
    pub values: &'a [u8],
}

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
    /// It keeps the inputs of the index that it replaces, or two branches of a function would keep replacing each other's.
    pub fn new(read: &BTreeMap<Input, Hash>, replaced: Option<Self>) -> Self {
        let mut inputs: BTreeSet<_> = read.keys().cloned().collect();
        if let Some(replaced) = replaced.filter(|replaced| replaced.inputs.union(&inputs).count() <= MAX_INPUTS) {
            inputs.extend(replaced.inputs);
        }
        Self {
            id: fastrand::u64(..),
            inputs,
        }
    }

    pub fn covers(&self, read: &BTreeMap<Input, Hash>) -> bool {
        read.keys().all(|input| self.inputs.contains(input))
    }

    /// The key of one call's result. `private` is from `Key::private_part`, and `known` has the inputs that the call has read.
    pub async fn key_of_result(
        &self,
        own_key: &Hash,
        private: Option<Hash>,
        known: &BTreeMap<Input, Hash>,
        reader: Reader<'_>,
    ) -> Option<Hash> {
        let mut values = self.id.to_le_bytes().to_vec();
        values.extend(private.iter().flat_map(Hash::as_bytes));
        for input in &self.inputs {
            let digest = match known.get(input) {
                Some(digest) => *digest,
                None => reader.read(input).await?,
            };
            values.extend(digest.as_bytes());
        }
        Some(derive_key(own_key, &values))
    }

    pub fn encode(&self) -> Option<Arc<[u8]>> {
        let mut entry = vec![INDEX];
        serde_json::to_writer(&mut entry, self).ok()?;
        Some(entry.into())
    }

    pub fn decode(entry: &[u8]) -> Option<Self> {
        serde_json::from_slice(entry.strip_prefix(&[INDEX])?).ok()
    }
}
