//! Relaxed binding of properties to typed settings, through serde.

mod access;
mod binder;
mod error;
mod guards;
mod hints;
mod shared;
mod types;

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use serde::de::DeserializeOwned;

pub use guards::asks_for_protection;
pub use shared::{Claim, SharedTable};
pub use types::{Duration, Flat, Located, Shorthand, Size, Unbound};

use super::variables::Entry;
use super::{Cursor, Key, View};
use crate::diagnostics::Problems;
use binder::Binder;

/// Each wrong value costs another pass, so a table that is wrong throughout is given up on.
const MAX_PASSES: usize = 200;

/// What the passes over one table share.
#[derive(Default)]
struct Pass {
    /// Keys with a wrong value, which count as not set from then on.
    skipped: HashSet<Key>,
    /// The problems that do not stop a pass, such as unknown keys.
    side_problems: RefCell<Problems>,
    /// The maps that have variables and whose values are tables. Serde tells that only at the first value, and the
    /// names depend on it, so each costs a pass.
    entries: RefCell<HashMap<Key, Entry>>,
}

impl<'a> View<'a> {
    /// Binds what is at a cursor. Serde stops at the first wrong value, so binding is repeated
    /// without it: every problem is reported, and the caller still gets all the values that are right.
    pub fn bind<T: DeserializeOwned + Default>(self, cursor: &Cursor<'a>, problems: &mut Problems) -> T {
        self.bind_shared(cursor, None, problems)
    }

    /// Binds one of the types that share a table. The keys of the others are not reported as unknown.
    pub fn bind_shared<T: DeserializeOwned + Default>(
        self,
        cursor: &Cursor<'a>,
        shared: Option<&SharedTable>,
        problems: &mut Problems,
    ) -> T {
        let mut pass = Pass::default();
        let mut bound = None;
        for _ in 0..MAX_PASSES {
            let mut binder = Binder::new(self, cursor.clone(), &pass);
            binder.shared = shared;
            let known_maps = pass.entries.borrow().len();
            let rejection = match T::deserialize(&binder) {
                _ if pass.entries.borrow().len() > known_maps => continue,
                Ok(value) => {
                    bound = Some(value);
                    break;
                }
                Err(error) => error.into_rejection(&binder),
            };
            problems.extend(rejection.problem);
            if rejection.key == cursor.key || !pass.skipped.insert(rejection.key) {
                break;
            }
        }
        problems.extend(pass.side_problems.into_inner());
        bound.unwrap_or_default()
    }
}
